import pytest

from otel_partial_sampler.policy.language.implied import MAX_SPANS_PER_REQUEST
from tests.support.captures import SERVER, by_group, simulate, span, write


@pytest.fixture
def run(tmp_path):
    def run(spans, policy):
        result = simulate(write(tmp_path / "capture.jsonl", spans), policy)
        rows = by_group(result["operations"]).items()
        return {name: row["kept"] for (_, name), row in rows}, result["warnings"]

    return run


def request(**more):
    return [
        span(1, 1, name="request", lasts=1, kind=SERVER),
        span(1, 2, 1, name="before", start=0.1),
        span(1, 3, 2, "db", name="remote", start=0.1),
        span(1, 4, 1, name="query", start=0.2, **more),
        span(1, 5, 1, name="outlives", start=0.9, lasts=1),
    ]


def boosting(**boost):
    return {"probability": "1/8", "boost": [boost]}


@pytest.mark.parametrize(
    ("query", "policy", "whole"),
    [
        ({"error": True}, "1/8,errors=1,keep=request", {"request", "before", "query"}),
        ({"events": [{"name": "exception"}]}, "1/8,exceptions=1", {"request", "query"}),
        (
            {"attributes": {"code": "429"}},
            boosting(match={"attributes": {"code": 429}}),
            {"request", "query"},
        ),
        ({}, boosting(match={"kind": "server"}), {"request"}),
        ({}, boosting(match={"service": "db"}), {"remote"}),
    ],
)
def test_each_kind_of_boost_is_replayed(run, query, policy, whole):
    kept, warnings = run(request(**query), policy)
    assert kept == {name: 1 if name in whole else 1 / 8 for name in kept}
    assert (len(kept), warnings) == (5, [])


@pytest.mark.parametrize(
    ("query", "policy", "expected"),
    [
        ({}, "1/8,exceptions=1", "exceptions are events, and the capture has none"),
        ({"events": [{"name": "retry"}]}, "1/8,exceptions=1", "so its cost does not show"),
        ({}, boosting(match={"service": "other"}), "boost[0] applied to no span"),
        ({}, boosting(match={"baggage": {"debug": 1}}), "baggage, which no capture shows"),
    ],
)
def test_what_the_capture_cannot_show_is_said(run, query, policy, expected):
    _, (warning,) = run(request(**query), policy)
    assert expected in warning


def test_a_request_that_meets_a_bound_is_reported_and_not_logged(run, caplog):
    items = (span(1, 2 + n, 1, name="item") for n in range(MAX_SPANS_PER_REQUEST))
    kept, (warning,) = run([span(1, 1, lasts=1, error=True), *items], "1/8,errors=1,keep=request")
    assert kept == {"work": 1, "item": MAX_SPANS_PER_REQUEST / 8}
    assert warning.startswith("1 request met a bound")
    assert not caplog.messages
