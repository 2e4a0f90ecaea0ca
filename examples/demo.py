"""Runs the shop under load, with the policy `auto` in each of its three services.

It sets estimates from the sampled spans beside the true counts. Half-way through the load, one
endpoint begins to fail, and three commands then find out which, since when, and why.
"""

import argparse
import contextlib
import os
import random
import shlex
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import requests

from otel_partial_sampler.analysis import estimate

SHOP = Path(__file__).with_name("shop")
BIN = Path(sys.executable).parent
SERVICES = ("stock", "cart", "frontend")  # each is started before its caller
ROUTES = {
    "GET /product/<int:product>": 61,
    "GET /cart/<int:cart>": 30,
    "POST /checkout/<int:cart>": 8,
    "POST /refund/<int:cart>": 1,
}
LOAD_SECONDS = 25  # on a slow machine, the load stops early


@contextlib.contextmanager
def service(name, folder, urls, **settings):
    """Everything about sampling is in these variables."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    urls[name] = f"http://127.0.0.1:{port}"
    variables = {
        **{key: value for key, value in os.environ.items() if not key.startswith("OTEL_")},
        **{f"{other.upper()}_URL": url for other, url in urls.items()},
        "PORT": str(port),
        "STOCK_DATABASE": str(folder / "stock.db"),
        "OTEL_SERVICE_NAME": name,
        "OTEL_TRACES_SAMPLER": "partial",
        "OTEL_PYTHON_PARTIAL_POLICY": str(SHOP / "policy.yaml"),
        "OTEL_PROPAGATORS": "partial,baggage",
        "OTEL_TRACES_EXPORTER": "otlp_json_file",  # which writes to standard output
        "OTEL_METRICS_EXPORTER": "none",
        "OTEL_LOGS_EXPORTER": "none",
        **settings,
    }
    command = [BIN / "opentelemetry-instrument", sys.executable, SHOP / f"{name}.py"]
    log_path = folder / f"{name}.log"
    with open(folder / "spans" / f"{name}.jsonl", "w") as spans, open(log_path, "w") as log:
        process = subprocess.Popen(command, env=variables, stdout=spans, stderr=log)
    try:
        deadline = time.monotonic() + 60
        while not is_up(urls[name]):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{name} did not start: see {log_path}")
            time.sleep(0.1)
        yield
    finally:
        process.send_signal(signal.SIGINT)  # so that it exports what it still holds
        try:
            process.wait(15)
        finally:
            process.kill()


def is_up(url):
    with contextlib.suppress(requests.ConnectionError):
        return requests.get(f"{url}/health", timeout=30).ok
    return False


def send(url, route, number):
    """Returns whether the request failed, as one for a cart does if the stock fails."""
    method, path = route.partition("<")[0].split()
    answer = requests.request(method, f"{url}{path}{number}", timeout=30)
    if answer.status_code != 502:
        answer.raise_for_status()
    return not answer.ok


def send_load(url, count, database):
    """Returns how many requests failed. Half-way, it locks the database, as a stuck job might."""
    numbers = random.Random(1)

    def send_half():
        deadline = time.monotonic() + LOAD_SECONDS / 2

        def send_in_time(route, number):
            return time.monotonic() < deadline and send(url, route, number)

        routes = numbers.choices(list(ROUTES), list(ROUTES.values()), k=count // 2)
        with ThreadPoolExecutor(4) as pool:
            return sum(pool.map(send_in_time, routes, numbers.choices(range(1000), k=len(routes))))

    failed = send_half()
    with contextlib.closing(sqlite3.connect(database)) as stuck_job:
        stuck_job.execute("BEGIN IMMEDIATE")
        print(f"At {time.strftime('%H:%M:%S', time.gmtime())} UTC, something breaks.", flush=True)
        return failed + send_half()


def comparisons(truth, spans):
    def count(*conditions):
        return estimate("spans", spans, where=conditions)

    for route in ROUTES:
        yield f"frontend {route}", truth["frontend"].get(route), count(f"name={route}")
    failed = count("service=frontend", "kind=server", "status=error")
    yield "frontend requests that failed", truth["failed"], failed
    yield "cart requests", truth["cart"].get("requests"), count("service=cart", "kind=server")
    stock = truth["stock"]
    yield "stock requests", stock.get("requests"), count("service=stock", "kind=server")
    yield "stock queries", stock.get("queries"), count("service=stock", "name=SELECT")
    yield "stock errors", stock.get("errors"), count("service=stock", "kind=server", "status=error")
    calls = estimate("calls", spans, from_="service=frontend", to=["service=stock", "kind=server"])
    yield "frontend -> stock, across cart", stock.get("requests"), calls


def show(rows):
    print(f"\n{'':36}{'truth':>7}{'kept':>7}{'estimate':>10}   95% interval")
    for label, true_count, result in rows:
        found = f"{0:7}{0:10}"
        for row in result.rows:
            interval = "exact" if row.low == row.high else f"{row.low:,.0f} to {row.high:,.0f}"
            found = f"{row.sampled:7,}{row.estimate:10,.0f}   {interval}"
        print(f"{label:36}{true_count or 0:7,}{found}")


def investigate(command, spans, seconds):
    """Asks what an engineer on call would ask, with one command for each question."""
    checkout, every = "name=POST /checkout/<int:cart>", f"{max(round(seconds / 6), 1)}s"
    count, failed = ["estimate", "spans", spans], "status=error"
    frontend = ["--where", "service=frontend", "--where", "kind=server"]
    questions = {
        "Which endpoint fails most?": [*count, *frontend, "--by", "name", "--share", failed],
        "Since when?": [*count, "--where", checkout, "--where", failed, "--every", every],
        "What did one such failure do in every service?": [
            *("traces", spans, "--where", checkout, "--where", failed, "--open")
        ],
    }
    for question, arguments in questions.items():
        print(f"\n{question}\n$ {shlex.join([command, *map(str, arguments)])}", flush=True)
        subprocess.run([command, *arguments], check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=1500)
    parser.add_argument("--output", type=Path, default=Path("demo-output"))
    arguments = parser.parse_args()
    folder, urls = arguments.output, {}
    spans, report = folder / "spans", folder / "report.html"
    spans.mkdir(parents=True, exist_ok=True)
    os.environ["no_proxy"] = "127.0.0.1"
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)

    with contextlib.ExitStack() as running:
        for name in SERVICES:
            running.enter_context(service(name, folder, urls))
        print(f"Sending {arguments.requests:,} requests to frontend -> cart -> stock", flush=True)
        began = time.monotonic()
        failed = send_load(urls["frontend"], arguments.requests, folder / "stock.db")
        seconds = time.monotonic() - began
        truth = {
            name: requests.get(f"{url}/health", timeout=30).json() for name, url in urls.items()
        }
    show(comparisons({**truth, "failed": failed}, spans))

    command = os.path.relpath(BIN / "otel-partial")
    investigate(command, spans, seconds)
    subprocess.run([command, "report", spans, "-o", report], check=True, stdout=subprocess.DEVNULL)
    print(f"\nThe spans are in {spans}, and a report on them is {report}. Try next:")
    print(f"  {command} traces {spans} --whole")
    print(f"  {command} traces {spans} --sort slowest --open")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
