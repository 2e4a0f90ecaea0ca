"""Runs three services under `auto` with Redis, and counts how many failed traces are whole.

The front and the catalog have two gunicorn workers each, and shipping is a Celery worker. One order
in a hundred fails deep in one of them. Celery's broker is a second Redis server.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import redis
import requests

from otel_partial_sampler.analysis import estimate

FLEET = Path(__file__).with_name("fleet")
BIN = Path(sys.executable).parent
SPANS_PER_ORDER = {"front": 4, "catalog": 4, "shipping": 2}
ERROR = 2  # OTLP's status code
NO_SERVER = """This demo needs a Redis or Valkey server. Install one with any of these, and retry:
  apt-get install redis-server
  brew install redis
  conda install -c conda-forge valkey-server"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}")
        time.sleep(0.1)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def process(command, log, **options):
    """Ends with SIGTERM, at which gunicorn and Celery finish their work and export their spans."""
    with open(log, "w") as errors:
        options.setdefault("stdout", errors)
        started = subprocess.Popen(command, stderr=errors, start_new_session=True, **options)
    try:
        yield started
    finally:
        started.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            started.wait(60)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(started.pid, signal.SIGKILL)


@contextlib.contextmanager
def redis_server(log):
    """Gives its URL and its process."""
    if not (program := shutil.which("redis-server") or shutil.which("valkey-server")):
        sys.exit(NO_SERVER)
    port = free_port()
    with process(
        [program, "--bind", "127.0.0.1", "--port", str(port), "--save", ""], log
    ) as server:
        wait_for(lambda: is_listening(port), f"Redis: see {log}")
        yield f"redis://127.0.0.1:{port}", server


class Fleet(contextlib.ExitStack):
    """`settings` are variables for every service. By default, spans go to `folder/spans`."""

    def __init__(self, folder, **settings):
        super().__init__()
        self.folder, self.settings, self.processes = folder.resolve(), settings, []
        self.ports = {"front": free_port(), "catalog": free_port()}
        self.catalog_url = f"http://127.0.0.1:{self.ports['catalog']}"
        shutil.rmtree(folder / "spans", ignore_errors=True)
        (folder / "spans").mkdir(parents=True)

    def start(self):
        url, _ = self.enter_context(redis_server(self.folder / "broker.log"))
        self.broker, self._urls = redis.from_url(url), {"BROKER_URL": url}
        quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat"]
        self._run(
            "shipping", "celery", "--quiet", "--app=shipping", "worker", "--pool=solo", *quiet
        )
        for name, port in reversed(self.ports.items()):
            options = ["--workers=2", f"--bind=127.0.0.1:{port}", "--no-control-socket"]
            self._run(name, "gunicorn", *options, f"{name}:app")
        for name, port in self.ports.items():
            wait_for(lambda port=port: is_listening(port), f"{name}: see its log in {self.folder}")
        wait_for(lambda: "brpop" in str(self.broker.client_list()), f"Celery: see {self.folder}")

    def send(self, orders, per_second=float("inf")):
        """Returns once the queue of tasks is empty."""
        began = time.monotonic()

        def send_one(order):
            time.sleep(max(began + (order - orders[0]) / per_second - time.monotonic(), 0))
            url = f"http://127.0.0.1:{self.ports['front']}/order/{order}"
            assert requests.post(url, timeout=60).status_code in (200, 502)

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(send_one, orders))
        wait_for(lambda: not self.broker.exists("celery", "unacked"), "the queued tasks")
        time.sleep(2)  # for the last task to run, and for its failure to be announced

    def _run(self, name, program, *arguments):
        variables = {
            **{key: value for key, value in os.environ.items() if not key.startswith("OTEL_")},
            **self._urls,
            "CATALOG_URL": self.catalog_url,
            "OTEL_SERVICE_NAME": name,
            "OTEL_TRACES_SAMPLER": "partial",
            "OTEL_PYTHON_PARTIAL_POLICY": "auto",
            "OTEL_PROPAGATORS": "partial,baggage",
            "OTEL_TRACES_EXPORTER": "otlp_json_file",  # which writes to standard output
            "OTEL_METRICS_EXPORTER": "none",
            "OTEL_LOGS_EXPORTER": "none",
            **self.settings,
        }
        command = [BIN / "opentelemetry-instrument", BIN / program, *arguments]
        with open(self.folder / "spans" / f"{name}.jsonl", "a") as spans:
            running = process(
                command, self.folder / f"{name}.log", cwd=FLEET, env=variables, stdout=spans
            )
            self.processes.append(self.enter_context(running))


def spans_in(folder):
    """Of files in OTLP JSON Lines. Celery prints a line of its own there as it shuts down."""
    for path in folder.iterdir():
        for line in re.findall("(?m)^{.*", path.read_text()):
            for resource in json.loads(line)["resourceSpans"]:
                for scope in resource["scopeSpans"]:
                    yield from scope["spans"]


def whole_failures(folder):
    """The ids of the failed traces that have all their spans, each under its real parent."""
    traces = defaultdict(list)
    for span in spans_in(folder):
        traces[span["traceId"]].append(span)
    whole = []
    for trace_id, spans in traces.items():
        ids = {span["spanId"] for span in spans}
        is_complete = len(ids) == sum(SPANS_PER_ORDER.values())
        is_one_tree = sum(span.get("parentSpanId") not in ids for span in spans) == 1
        has_real_parents = "partial_sampler.real_parent_id" not in str(spans)
        has_failed = any(span.get("status", {}).get("code") == ERROR for span in spans)
        if is_complete and is_one_tree and has_real_parents and has_failed:
            whole.append(trace_id)
    return whole


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, default=1500)
    parser.add_argument("--output", type=Path, default=Path("demo-output", "fleet"))
    arguments = parser.parse_args()
    folder, orders = arguments.output, arguments.orders
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["no_proxy"] = "127.0.0.1"
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)

    with (
        redis_server(folder / "redis.log") as (url, _),
        Fleet(folder, OTEL_PYTHON_PARTIAL_REDIS=url) as fleet,
    ):
        fleet.start()
        print(f"Sending {orders:,} orders to front -> catalog and shipping", flush=True)
        fleet.send(range(1, orders + 1))

    spans, command = folder / "spans", os.path.relpath(BIN / "otel-partial")
    print(f"\n{'spans of':10}{'truth':>8}{'kept':>8}{'estimate':>10}   95% interval")
    for row in estimate("spans", spans, by="service").rows:
        service = row.group["service"]
        numbers = f"{orders * SPANS_PER_ORDER[service]:8,}{row.sampled:8,}{row.estimate:10,.0f}"
        print(f"{service:10}{numbers}   {row.low:,.0f} to {row.high:,.0f}")
    whole = whole_failures(spans)
    print(
        f"\n{orders // 100} orders failed, and {len(whole)} of their traces are whole.", flush=True
    )
    if whole:
        subprocess.run([command, "traces", spans, "--id", whole[-1]], check=True)
    print(f"\nTry next:\n  {command} traces {spans} --where status=error")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
