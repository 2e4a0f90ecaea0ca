"""Rows whose own spans hide how they were sampled, from the real sampler to the estimate."""

from itertools import count
from math import log2

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.analysis import estimate
from tests.support.sdk import Clock, Service
from tests.support.synthetic import SECOND, kept_id, otlp_span, write

MS = SECOND // 1000


def exported(services, path):
    spans = [
        otlp_span(
            span.context.trace_id,
            span.context.span_id,
            span.parent.span_id if span.parent else 0,
            span.context.trace_state.to_header(),
            name=span.name,
            status=span.status.status_code.name.lower(),
            duration=span.end_time - span.start_time,
        )
        for service in services
        for span in service.spans
    ]
    return write(path / "spans.jsonl", spans)


def four_slow_of_40(seed):
    service = Service("1/64,slow=500ms", seed=seed)
    for duration in [10 * MS] * 36 + [700 * MS] * 4:
        service.start(start_time=SECOND).end(SECOND + duration)
    return service


def test_boosted_durations_do_not_speak_for_the_rest(tmp_path):
    truth = {"total": 3.16, "mean": 0.079, "p50": 0.01, "p95": 0.7, "p99": 0.7}
    covered, only_slow = dict.fromkeys(truth, 0), 0
    for seed in range(100):
        rows = estimate("duration", exported([four_slow_of_40(seed)], tmp_path)).rows
        only_slow += rows[0].sampled == 4
        for row in rows:
            assert row.low < row.high
            covered[row.statistic] += row.low <= truth[row.statistic] <= row.high
    assert only_slow > 40
    assert min(covered.values()) >= 93


def test_a_count_of_slow_spans_stays_narrow_under_their_boost(tmp_path):
    path = exported([four_slow_of_40(seed=1)], tmp_path)
    (row,) = estimate("spans", path, where="duration>500ms").rows
    assert row.low == row.estimate == 4 < row.high < 20


def with_errors(policy, seed=1):
    """Of 2,000 spans, 100 are slow and 40 fail. Four of those that fail are slow."""
    service = Service(policy, seed=seed)
    failed = [(10, True)] * 36 + [(700, True)] * 4
    for duration, fails in [(20, False)] * 1864 + [(600, False)] * 96 + failed:
        span = service.start(start_time=SECOND)
        span.set_status(StatusCode.ERROR if fails else StatusCode.UNSET)
        span.end(SECOND + duration * MS)
    return service


@pytest.mark.parametrize("seed", range(5))
def test_errors_that_were_boosted_as_slow_do_not_speak_for_fast_ones(tmp_path, seed):
    path = exported([with_errors("1/64,slow=500ms", seed)], tmp_path)
    (errors,) = estimate("spans", path, where="status=error").rows
    assert errors.low <= 40 <= errors.high
    (share,) = estimate("spans", path, share="status=error").rows
    assert share.low <= 0.02 <= share.high


def test_a_boost_of_errors_keeps_their_count_and_share_narrow(tmp_path):
    path = exported([with_errors("1/64,errors=1,slow=500ms")], tmp_path)
    (errors,) = estimate("spans", path, where="status=error").rows
    assert errors.low == errors.estimate == 40 < errors.high < 50
    (share,) = estimate("spans", path, share="status=error").rows
    assert share.high < 1.5 * share.estimate


def test_a_row_allows_for_the_stalls_of_its_own_service(tmp_path):
    def spans(service, name, durations):
        fields = {"state": "ot=th:f", "service": service, "name": name}
        return [otlp_span(kept_id(next(ids), 4), 1, duration=d, **fields) for d in durations]

    ids, calm = count(1), [MS + n for n in range(200)]
    stalled = spans("a", "stalled", [*calm, 30 * SECOND])
    path = write(tmp_path / "spans.jsonl", stalled + spans("a", "x", calm) + spans("b", "x", calm))
    rows = estimate("duration", path, by="service,name").rows
    totals = {tuple(row.group.values()): row for row in rows if row.statistic == "total"}
    assert totals["a", "x"].estimate == totals["b", "x"].estimate == pytest.approx(3.2, rel=0.001)
    assert totals["b", "x"].high < 4 < 30 < totals["a", "x"].high
    assert totals["a", "stalled"].low < 3.2 + 30


def job(seed, items=200):
    clock = Clock()
    service = Service("100/s", seed=seed, clock=clock)
    root = service.start("job", start_time=SECOND)
    for _ in range(items):
        clock.now += 1 / 800
        service.start("item", root, start_time=SECOND).end(SECOND + MS)
    root.end(2 * SECOND)
    return service


def cut_off_jobs(count):
    """Those that lost items, and kept only spans of probability 1."""
    found = []
    for service in map(job, range(20 * count)):
        states = [span.context.trace_state["ot"] for span in service.spans]
        if len(states) < 201 and set(states) == {"th:0"}:
            found.append(service)
        if len(found) == count:
            return found
    raise AssertionError("too few jobs were cut off")


def test_a_job_too_short_to_be_cut_is_never_exact_and_wrong(tmp_path):
    covered = 0
    for seed in range(200):
        path = exported([job(seed)], tmp_path)
        (row,) = estimate("spans", path, where="name=item").rows
        assert row.low < row.high or row.estimate == 200
        covered += row.low <= 200 <= row.high
    assert covered >= 190


@pytest.mark.parametrize("requests", [3, 6, 9, 30, 500])
@pytest.mark.parametrize(
    "policy", ["each=20/min,per=name+caller,limit=100/s", "limit=1/s", "limit=1/s,per=name"]
)
def test_a_burst_of_requests_at_a_cold_start_is_never_exact_and_wrong(policy, requests, tmp_path):
    """No span tells of a request that was dropped whole, so the last ones kept show the risk."""
    covered = 0
    for seed in range(50):
        service = Service(policy, seed=seed, clock=(clock := Clock()))
        for _ in range(requests):
            clock.now += 1e-4
            service.start("request").end()
        (row,) = estimate("spans", exported([service], tmp_path)).rows
        assert row.low < row.high or row.estimate == requests
        covered += row.low <= requests <= row.high
    assert covered >= 42


@pytest.mark.parametrize(
    "options",
    [
        {"where": "status=error"},
        {"where": "http.response.status_code>=500"},
        {"where": "duration>1s"},
        {"by": "name,status", "every": "1d"},
    ],
    ids=str,
)
def test_failures_before_a_burst_do_not_stand_for_those_within_it(options, tmp_path):
    def request(number, tracestate, failed, name="GET"):
        code = {"http.response.status_code": 500 if failed else 200}
        outcome = {"status": "error" * failed, "duration": 2 * SECOND if failed else 1000}
        return otlp_span(2**56 - number, 1, 0, tracestate, name=name, **outcome, **code)

    early = [request(number, "ot=th:0", True) for number in (1, 2, 3)]
    burst = [request(number, "ot=th:fc", False) for number in range(4, 24)]
    path = write(tmp_path / "spans.jsonl", early + burst)
    (row,) = (row for row in estimate("spans", path, **options).rows if row.estimate == 3)
    assert row.low == 3
    assert row.high > 3 * 64  # So many would all be dropped 1 time in 20.

    burst = [request(number, "ot=th:fc", False, "other") for number in range(4, 24)]
    path = write(tmp_path / "spans.jsonl", early + burst)
    rows = estimate("spans", path, **{"by": "name"} | options).rows
    assert [row.high < 15 for row in rows if row.estimate == 3] == [True]


@pytest.mark.parametrize("jobs", [1, 10])
def test_dropped_spans_widen_and_warn_but_move_no_estimate(tmp_path, jobs):
    services = cut_off_jobs(jobs)
    kept = sum(len(service.spans) - 1 for service in services)
    path = exported(services, tmp_path)
    result = estimate("spans", path, by="name")
    items, roots = result.rows
    assert items.low == items.estimate == kept < 200 * jobs <= items.high
    assert roots.estimate == jobs <= roots.high < jobs + 20
    reported = sum(2 ** int(log2(201 - len(service.spans))) for service in services)
    assert f"local roots report at least {reported} spans dropped" in result.warnings[0]
    total = estimate("duration", path, where="name=item").rows[0]
    assert total.estimate == pytest.approx(kept / 1000)
    assert total.high >= 0.2 * jobs


def test_a_span_that_is_boosted_after_its_root_counted_it_as_dropped_causes_no_warning(tmp_path):
    rules = [{"match": {"name": "request"}, "probability": 1}]
    service = Service({"probability": "1/8", "rules": rules, "errors": 1}, index=0)
    request = service.start("request")
    late = service.start("late", request)
    request.end()
    assert ";dr:1" in service.spans[0].context.trace_state["pts"]
    (tmp_path / "root").mkdir()
    root_file = exported([service], tmp_path / "root")
    service.exporter.clear()
    late.set_status(StatusCode.ERROR)
    late.end()
    result = estimate("spans", [root_file, exported([service], tmp_path)])
    assert (result.rows[0].estimate, result.rows[0].low, result.warnings) == (2, 2, [])


def test_a_job_within_its_limit_is_exact(tmp_path):
    result = estimate("spans", exported([job(seed=1, items=20)], tmp_path))
    assert (result.rows[0].low, result.rows[0].high, result.warnings) == (21, 21, [])


def test_a_job_whose_root_has_not_ended_is_not_exact(tmp_path):
    (service,) = cut_off_jobs(1)
    items = [span for span in service.spans if span.name == "item"]
    service.exporter.clear()
    service.exporter.export(items)
    (row,) = estimate("spans", exported([service], tmp_path)).rows
    assert row.low < row.high
