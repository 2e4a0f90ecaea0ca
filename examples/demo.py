"""Runs the shop under load, with the policy `auto` in each of its three services.

It sets estimates from the sampled spans beside the true counts, and shows two requests as trees.
"""

import argparse
import contextlib
import csv
import os
import random
import signal
import socket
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
    "GET /product/<int:product>": 65,
    "GET /cart/<int:cart>": 30,
    "POST /checkout/<int:cart>": 4,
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


def send_load(url, count):
    """Returns how many of the requests failed."""
    deadline, numbers = time.monotonic() + LOAD_SECONDS, random.Random(1)

    def send_in_time(route, number):
        return time.monotonic() < deadline and send(url, route, number)

    routes = numbers.choices(list(ROUTES), list(ROUTES.values()), k=count)
    with ThreadPoolExecutor(4) as pool:
        return sum(pool.map(send_in_time, routes, numbers.choices(range(1000), k=count)))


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
    yield "stock errors", stock.get("errors"), count("service=stock", "status=error")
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


def traces_with(command, spans, *conditions):
    where = [f"--where={condition}" for condition in conditions]
    listing = subprocess.check_output([command, "traces", spans, *where, "--format=csv"], text=True)
    return list(csv.DictReader(listing.splitlines()))


def show_requests(command, spans):
    def show_tree(title, traces):
        if traces:
            print(f"\n{title}", flush=True)
            subprocess.run([command, "traces", spans, "--id", traces[0]["trace_id"]], check=True)

    whole = traces_with(command, spans, "partial_sampler.reason=whole", "name=GET /cart/*")
    ordinary = [trace for trace in whole if trace["errors"] == "0"]
    show_tree("An ordinary request, found by partial_sampler.reason=whole:", ordinary)

    # A low index means that few of its spans would have been kept, had it not failed.
    failed = traces_with(command, spans, "partial_sampler.reason=error", "service=stock")
    failed.sort(key=lambda trace: (-int(trace["errors"]), int(trace["gaps"]), int(trace["index"])))
    show_tree("A failed request. Each service in which a span failed has kept its part:", failed)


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
        failed = send_load(urls["frontend"], arguments.requests)
        truth = {
            name: requests.get(f"{url}/health", timeout=30).json() for name, url in urls.items()
        }
    show(comparisons({**truth, "failed": failed}, spans))

    command = os.path.relpath(BIN / "otel-partial")
    show_requests(command, spans)
    subprocess.run([command, "report", spans, "-o", report], check=True, stdout=subprocess.DEVNULL)
    print(f"\nThe spans are in {spans}, and a report on them is {report}. Try next:")
    print(f"  {command} estimate spans {spans} --by service,name")
    print(f"  {command} traces {spans} --whole")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
