"""Intervals under `auto`, `whole` and `unusual`."""

import random
from math import inf

import numpy as np
import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.analysis import estimate
from tests.support.fleet import export
from tests.support.manual import ROOT
from tests.support.sdk import Clock, Service
from tests.support.synthetic import SECOND, otlp_span

KEPT = 0xFF << 48


def test_failures_are_kept_from_the_first_minute_and_their_share_is_right(tmp_path):
    clock, chance = Clock(), random.Random(1)
    service, failed = Service("auto", clock=clock), set()
    for _ in range(6000):  # a minute
        clock.now += 0.01
        root = service.start("checkout", start_time=SECOND)
        service.start("query", root, start_time=SECOND).end(SECOND + 10**6)
        if chance.random() < 0.01:
            root.set_status(StatusCode.ERROR)
            failed.add(root.get_span_context().trace_id)
        root.end(SECOND + round(chance.lognormvariate(17, 0.5)))
    export(tmp_path, service)

    assert sum(span.context.trace_id in failed for span in service.spans) == 2 * len(failed)
    assert len(service.spans) < 400
    (row,) = estimate("spans", tmp_path, where="name=checkout", share="status=error").rows
    assert 0.002 < row.low < len(failed) / 6000 < row.high < 0.05
    (row,) = estimate("spans", tmp_path, where="status=error").rows
    assert row.estimate == row.low == len(failed) > row.high / 2


@pytest.mark.parametrize("service", ["a", "another"])
def test_a_storm_in_one_operation_widens_the_errors_of_others_in_its_service(run, service):
    def spans(name, state, numbers, **fields):
        return [otlp_span(KEPT + n, 1, 0, state, name=name, **fields) for n in numbers]

    failed = {"status": "error", "duration": SECOND // 2}
    quiet = spans("quiet", "ot=th:e,pts=r:8;p:3", range(32))
    quiet += spans("quiet", "ot=th:0,pts=r:8;p:3;b:0", range(40, 48), **failed)
    storm = spans("busy", "ot=th:c,pts=r:8;p:6;b:2", range(50, 90), service=service, **failed)
    about = {"where": "name=quiet", "by": "service"}
    (share,) = run("spans", quiet + storm, share="status=error", **about).rows
    (count,) = run("spans", quiet + storm, where=["name=quiet", "status=error"], by="service").rows
    assert (share.high > 0.065, count.high > 18) == (service == "a",) * 2


@pytest.fixture
def calibrate(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return __import__("calibrate")


def scores(calibrate, capture):
    (population,) = calibrate.populations(capture, ["auto"])
    found = calibrate.cases(population, 12)
    return {name: calibrate.score(found, name) for name in calibrate.STATISTICS}


def test_intervals_cover_traffic_that_they_were_not_fitted_to(calibrate, tmp_path, monkeypatch):
    monkeypatch.setattr("synthetic_traffic.ENDPOINTS", 10)
    calibrate.write_capture(tmp_path / "capture.jsonl", seed=7)
    for name, score in scores(calibrate, tmp_path / "capture.jsonl").items():
        assert (score.coverage >= 0.93, score.wrongly_certain) == (True, 0), name


def test_intervals_cover_the_demo_capture_and_are_narrow(calibrate, corpus):
    found = scores(calibrate, corpus / "astronomy.otlp.zst")
    assert min(score.coverage for score in found.values()) >= 0.93
    assert np.exp(found["total"].log_width) < 0.5


def operation(flag, name="get", span=1):
    """20 usual spans of weight 64, and an outlier that a boost kept."""
    usual = f"ot=th:fc,pts=r:8;p:6{flag}"
    about = {"name": name, "tenant": "a"}
    yield from (
        otlp_span(KEPT + n, span, 0, usual, duration=SECOND + n, **about) for n in range(20)
    )
    yield otlp_span(1, span, 0, f"ot=th:0,pts=r:0;p:6;b:0;sb:1{flag}", duration=9 * SECOND, **about)


def upper_ends(run, spans, **options):
    rows = run("duration", list(spans), **options).rows
    return {row.statistic: row.high for row in rows if row.group.get("name") != "put"}


def test_an_operations_outliers_bound_its_p99_and_its_total(run):
    stall = otlp_span(KEPT + 99, 1, 0, "ot=th:fc,pts=r:8;p:6", name="put", duration=500 * SECOND)
    other = [*operation("", "put", 2), stall]
    judged, plain = (upper_ends(run, [*operation(f), *other], by="name") for f in (";un:1", ""))
    assert (judged["p99"], plain["p99"]) == (18, inf)
    assert judged["total"] < 2 * 20 * 64 < plain["total"] / 5


@pytest.mark.parametrize("options", [{"by": "name,tenant"}, {"by": "name", "every": "1h"}, {}])
def test_other_rows_may_have_missed_outliers(run, options):
    assert upper_ends(run, operation(";un:1"), **options) == upper_ends(
        run, operation(""), **options
    )


def test_one_process_without_unusual_may_have_missed_outliers(run):
    spans = [*operation(";un:1"), otlp_span(KEPT + 99, 1, 0, "ot=th:fc,pts=r:8;p:6", name="get")]
    assert upper_ends(run, spans, by="name")["p99"] == inf


@pytest.mark.parametrize("options", [{"by": "name"}, {"where": "status=error"}])
def test_a_row_that_floors_kept_allows_for_its_spans_in_other_traces(run, options):
    state = "ot=th:0,pts=r:0;p:0;ru:1;fl:0;ow:6"
    spans = [otlp_span(n, 1, 0, state, status="error") for n in range(1, 5)]
    (row,) = run("spans", spans, **options).rows
    assert (row.estimate, row.high > 4 + 2 * 64) == (4, True)
