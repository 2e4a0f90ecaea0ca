"""Holds the shop to one budget while its traffic changes, with no server of ours.

The services poll a policy from a static file server. After each round of requests, `suggest` reads
the spans that they kept in it and replaces that file. In production, cron would run it.
"""

import argparse
import contextlib
import functools
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path

import requests
from demo import BIN, ROUTES, SERVICES, send, service, show

from otel_partial_sampler.analysis import estimate

BUDGET = "40/s"
FIRST_POLICY = "probability: 1/2\nlimit: 40/s\n"  # Refits keep it, as the default for new names.
CART_SHARES = [0.1] * 2 + [0.5] * 5  # of each round's requests; these reach all three services
REQUESTS_PER_ROUND, REQUESTS_PER_SECOND = 300, 25


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def file_server(folder):
    handler = functools.partial(QuietHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def send_round(url, cart_share, numbers):
    count = REQUESTS_PER_ROUND
    product, *to_cart = ROUTES
    carts = round(count * cart_share)
    routes = numbers.choices(to_cart, [ROUTES[route] for route in to_cart], k=carts)
    routes += [product] * (count - carts)
    numbers.shuffle(routes)
    began = time.monotonic()

    def send_on_time(position, route, number):
        time.sleep(max(began + position / REQUESTS_PER_SECOND - time.monotonic(), 0))
        send(url, route, number)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(send_on_time, range(count), routes, numbers.choices(range(1000), k=count)))


def run_rounds(url, spans, policy):
    """Returns the times between which the rounds ran."""
    times, numbers, refits = [datetime.now(timezone.utc)], random.Random(1), []
    with ThreadPoolExecutor(1) as schedule:
        for number, cart_share in enumerate(CART_SHARES, 1):
            print(f"Round {number}: {cart_share:.0%} of the requests are for carts", flush=True)
            send_round(url, cart_share, numbers)
            since = times[-1].isoformat()
            times.append(datetime.now(timezone.utc))
            command = [BIN / "otel-partial", "suggest", spans, "--since", since]
            command += ["--budget", BUDGET, "--output", policy]
            refits.append(schedule.submit(subprocess.run, command, capture_output=True, text=True))
    for refit in refits:
        if refit.result().returncode:
            sys.exit(refit.result().stderr)
    return times


def show_spending(spans, times):
    print(f"\nThe budget is {BUDGET}.")
    print(f"{'round':5}{'carts':>7}{'requests/s':>12}{'spans/s':>9}{'kept/s':>8}")
    for number, (since, until) in enumerate(pairwise(times)):
        (row,) = estimate("spans", spans, since=since, until=until).rows
        seconds = (until - since).total_seconds()
        figures = f"{REQUESTS_PER_ROUND / seconds:12.1f}"
        figures += f"{row.estimate / seconds:9.0f}{row.sampled / seconds:8.1f}"
        print(f"{number + 1:<5}{CART_SHARES[number]:7.0%}{figures}")


def comparisons(truth, spans):
    for route in ROUTES:
        found = estimate("spans", spans, where=["service=frontend", f"name={route}"])
        yield f"frontend {route}", truth["frontend"].get(route), found
    for caller, callee in (("frontend", "cart"), ("cart", "stock")):
        found = estimate("calls", spans, where=f"service={callee}")
        yield f"{caller} -> {callee}", truth[callee].get("requests"), found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("demo-output/loop"))
    arguments = parser.parse_args()
    folder, urls = arguments.output, {}
    spans, policy = folder / "spans", folder / "served" / "policy.yaml"
    spans.mkdir(parents=True, exist_ok=True)
    policy.parent.mkdir(exist_ok=True)
    policy.write_text(FIRST_POLICY)
    os.environ["no_proxy"] = "127.0.0.1"
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)

    with contextlib.ExitStack() as running:
        server = running.enter_context(file_server(policy.parent))
        settings = {
            "OTEL_PYTHON_PARTIAL_POLICY": f"{server}/{policy.name}",
            # Rounds last seconds here, where they would last minutes in production.
            "OTEL_PYTHON_PARTIAL_POLICY_INTERVAL": "500ms",
            "OTEL_BSP_SCHEDULE_DELAY": "200",
        }
        for name in SERVICES:
            running.enter_context(service(name, folder, urls, **settings))
        times = run_rounds(urls["frontend"], spans, policy)
        truth = {
            name: requests.get(f"{url}/health", timeout=30).json() for name, url in urls.items()
        }
    show_spending(spans, times)
    show(comparisons(truth, spans))
    print(f"\nThe last policy is {policy}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
