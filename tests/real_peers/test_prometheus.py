"""examples/prometheus, on a real Collector and a real Prometheus, with a service under `auto`.

A quarter of an hour's spans arrive within seconds. They all lie in the window of the queries, which
run as they are shipped. Only addresses and the intervals of flushing and scraping are changed.
"""

import contextlib
import json
import random
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import pytest
import requests
import yaml
from opentelemetry.trace import SpanKind, StatusCode

from tests.real_peers.servers import Collector, free_addresses, started
from tests.real_peers.shop import EXAMPLES
from tests.support.processes import PATIENCE, wait_until
from tests.support.sdk import Clock, Service, weight

FOLDER = EXAMPLES / "prometheus"
QUERIES = {n: (FOLDER / f"{n}.promql").read_text() for n in ("requests", "error-share", "p99")}
CONNECTORS = yaml.safe_load((FOLDER / "collector.yaml").read_text())["connectors"]
WINDOW = 900
EPOCH = 1_767_261_600
OUTAGE = range(600, 630)
"""The seconds in which checkout times out. It has had no error before, so these start a series."""


class Endpoint(NamedTuple):
    per_second: float
    median: float
    failing: float = 0


ENDPOINTS = {
    "GET /products": Endpoint(per_second=20, median=0.02, failing=0.02),
    "POST /checkout": Endpoint(per_second=4, median=0.15),
    "GET /account": Endpoint(per_second=0.2, median=0.05),
}


class Request(NamedTuple):
    start: float
    name: str
    duration: float
    failed: bool


def all_requests(seed):
    rng, found = random.Random(seed), []
    for name, endpoint in ENDPOINTS.items():
        for _ in range(round(endpoint.per_second * WINDOW)):
            start, duration = rng.uniform(0, WINDOW), endpoint.median * rng.lognormvariate(0, 0.8)
            if name == "POST /checkout" and int(start) in OUTAGE:
                found.append(Request(start, name, duration=20, failed=True))
            else:
                found.append(Request(start, name, duration, rng.random() < endpoint.failing))
    return sorted(found)


def kept_spans(served, seed):
    clock = Clock()
    service = Service("auto", "shop", seed=seed, clock=clock)
    for request in served:
        clock.now = 1000 + request.start
        start = int((EPOCH + request.start) * 1e9)
        span = service.start(request.name, kind=SpanKind.SERVER, start_time=start)
        service.start("SELECT", span, kind=SpanKind.CLIENT, start_time=start).end(start + 10**6)
        if request.failed:
            span.set_status(StatusCode.ERROR)
        span.end(start + int(request.duration * 1e9))
    service.provider.force_flush()
    return service.spans


class Prometheus:
    def __init__(self, address):
        self._url = f"http://{address}/api/v1/query"

    def results(self, query, time=None):
        try:
            answer = requests.get(self._url, {"query": query, "time": time}, timeout=PATIENCE)
        except requests.ConnectionError:
            return []
        assert answer.status_code in (200, 503), answer.text  # 503 while it starts
        return answer.json()["data"]["result"] if answer.ok else []

    def number(self, query):
        return next((float(result["value"][1]) for result in self.results(query)), None)

    def wait_for(self, spans):
        """Until both connectors' counts are the sum of these spans' weights."""
        total = sum(weight(span.context.trace_state) for span in spans)
        counts = "traces_span_metrics_calls_total", "traces_span_latency_duration_seconds_count"
        wait_until(lambda: all(self.number(f"sum({count})") == total for count in counts))


@contextlib.contextmanager
def collector_and_prometheus(folder):
    exporter, address = free_addresses(2)
    promptly = {
        "connectors": {name: {"metrics_flush_interval": "2s"} for name in CONNECTORS},
        "exporters": {"prometheus": {"endpoint": exporter}},
    }
    config = yaml.safe_load((FOLDER / "prometheus.yaml").read_text())
    config["scrape_configs"][0] |= {
        "scrape_interval": "500ms",
        "static_configs": [{"targets": [exporter]}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(config))
    options = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
    command = "prometheus", *options, f"--web.listen-address={address}"
    with (
        Collector(folder / "collector", FOLDER / "collector.yaml", promptly) as collector,
        started(*command, log=folder / "prometheus.log", cwd=folder),
    ):
        prometheus = Prometheus(address)
        wait_until(lambda: prometheus.number("up") == 1)
        yield collector, prometheus


@pytest.fixture(scope="module")
def served():
    return all_requests(seed=1)


@pytest.fixture(scope="module")
def answers(served, tmp_path_factory):
    """Each query's value for each endpoint."""
    spans = kept_spans(served, seed=1)
    assert len(spans) < len(served) / 5
    first_flush = [span for span in spans if span.start_time < (EPOCH + 30) * 10**9]
    with collector_and_prometheus(tmp_path_factory.mktemp("metrics")) as (collector, prometheus):
        collector.send(first_flush)
        prometheus.wait_for(first_flush)
        collector.send([span for span in spans if span not in first_flush])
        prometheus.wait_for(spans)
        # After the last scrape, rate() would extrapolate the burst in which the spans came.
        time = prometheus.number("max(timestamp(traces_span_metrics_calls_total))")
        return {
            name: {
                result["metric"]["span_name"]: float(result["value"][1])
                for result in prometheus.results(query, time)
            }
            for name, query in QUERIES.items()
        }


def test_requests_are_within_10_percent(answers):
    truth = {name: endpoint.per_second for name, endpoint in ENDPOINTS.items()}
    assert answers["requests"] == pytest.approx(truth, rel=0.1)


def test_error_shares_include_an_endpoint_s_first_errors(answers, served):
    truth = {name: np.mean([r.failed for r in served if r.name == name]) for name in ENDPOINTS}
    assert truth["GET /account"] == 0 < truth["POST /checkout"]
    assert answers["error-share"] == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("name", ENDPOINTS)
def test_p99_is_within_one_bucket(answers, served, name):
    texts = CONNECTORS["span_metrics/latency"]["histogram"]["explicit"]["buckets"]
    bounds = [float(t[:-2]) / 1000 if t.endswith("ms") else float(t[:-1]) for t in texts]
    truth = np.percentile([r.duration for r in served if r.name == name], 99)
    assert abs(bisect_left(bounds, answers["p99"][name]) - bisect_left(bounds, truth)) <= 1


def test_prometheus_scrapes_the_collector_more_often_than_that_flushes():
    (job,) = yaml.safe_load((FOLDER / "prometheus.yaml").read_text())["scrape_configs"]
    exporter = yaml.safe_load((FOLDER / "collector.yaml").read_text())["exporters"]["prometheus"]
    assert job["static_configs"] == [{"targets": [exporter["endpoint"]]}]
    flush = CONNECTORS["span_metrics/requests"]["metrics_flush_interval"]
    assert 2 * int(job["scrape_interval"].removesuffix("s")) <= int(flush.removesuffix("s"))


def test_the_configuration_goes_together_with_the_other_example(start_collector):
    exporter, backend = free_addresses(2)
    local = {"exporters": {"prometheus": {"endpoint": exporter}}}
    configs = FOLDER / "collector.yaml", EXAMPLES / "collector.yaml", local
    start_collector(*configs, BACKEND=f"http://{backend}").stop()


def test_the_dashboard_has_exactly_these_queries():
    panels = json.loads((FOLDER / "dashboard.json").read_text())["panels"]
    assert [target["expr"] for panel in panels for target in panel["targets"]] == [
        "\n".join(line for line in query.splitlines() if not line.startswith("#"))
        for query in QUERIES.values()
    ]
