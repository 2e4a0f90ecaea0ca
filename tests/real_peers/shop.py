"""The demo's three services, exporting both to an OTLP endpoint and to files of their own."""

import contextlib
import signal
import sys
from pathlib import Path

import requests

from examples.demo import SERVICES, is_up, send_load
from otel_partial_sampler.analysis import estimate
from tests.real_peers.servers import free_addresses
from tests.support.processes import INSTRUMENT, PATIENCE, running, wait_until

EXAMPLES = Path(__file__).parents[2] / "examples"


def run_shop(folder, otlp_grpc, count=400):
    """Serves `count` requests. Leaves in `folder` the spans as the services exported them."""
    urls = {name: f"http://{a}" for name, a in zip(SERVICES, free_addresses(3), strict=True)}
    database = folder.with_name("stock.db")
    with contextlib.ExitStack() as stack:
        processes = []
        for name, url in urls.items():
            variables = {
                **{f"{other.upper()}_URL": urls[other] for other in urls},
                "PORT": url.rpartition(":")[2],
                "STOCK_DATABASE": database,
                "OTEL_SERVICE_NAME": name,
                "OTEL_TRACES_SAMPLER": "partial",
                "OTEL_PYTHON_PARTIAL_POLICY": EXAMPLES / "shop" / "policy.yaml",
                "OTEL_PROPAGATORS": "partial,baggage",
                "OTEL_TRACES_EXPORTER": "otlp,otlp_json_file",
                "OTEL_EXPORTER_OTLP_ENDPOINT": otlp_grpc,
            }
            command = INSTRUMENT, sys.executable, EXAMPLES / "shop" / f"{name}.py"
            spans = stack.enter_context(open(folder / f"{name}.jsonl", "w"))
            processes.append(
                stack.enter_context(running(*command, variables=variables, stdout=spans))
            )
        wait_until(lambda: all(map(is_up, urls.values())))
        send_load(urls["frontend"], count, database)
        served = requests.get(f"{urls['stock']}/health", timeout=PATIENCE).json()
        for process in processes:
            process.send_signal(signal.SIGINT)  # so that it exports what it still holds
        for process in processes:
            process.wait(PATIENCE)
    return served


def answers(source):
    """Estimates, with their errors, that rest on weights, status, kinds and ancestry."""
    results = {
        "spans": estimate("spans", source, by="service,name,kind,status"),
        "traces": estimate("traces", source),
        "calls": estimate("calls", source),
        "across": estimate("calls", source, from_="service=frontend", to="service=stock"),
        "depth": estimate("depth", source),
    }
    return {
        (name, *row.group.values(), row.statistic): (round(row.estimate, 6), round(row.stderr, 6))
        for name, result in results.items()
        for row in result.rows
    }


def span_counts(source):
    rows = estimate("spans", source, by="service,name").rows
    return {tuple(row.group.values()): row.estimate for row in rows}
