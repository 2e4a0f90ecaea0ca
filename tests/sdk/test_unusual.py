"""`unusual`, and the reason that a boosted span carries."""

from collections import Counter
from math import sqrt

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.policy.running.outcomes import Outcomes
from tests.support.sdk import Clock, Service, weight

REASON = "partial_sampler.reason"
MS = 10**6


class Shop(Service):
    """Keeps only what `unusual` does, unless the policy says more."""

    def __init__(self, policy="probability=0,unusual=2/min", **options):
        self.clock = Clock()
        super().__init__(policy, clock=self.clock, **options)

    def run(self, ms=10, name="get", *, times=1, every=0.1, parent=None, **outcome):
        for _ in range(times):
            self.clock.now += every
            span = self.start(name, parent, start_time=MS)
            if "error_type" in outcome:
                span.set_attribute("error.type", outcome["error_type"])
            if "exception" in outcome:
                span.record_exception(outcome["exception"])
            if outcome.get("failed"):
                span.set_status(StatusCode.ERROR)
            span.end(MS + round(ms * MS))

    def news(self):
        """The reason and the weight of each span that was exported since the last call."""
        spans = self.spans
        self.exporter.clear()
        return [(span.attributes.get(REASON), weight(span.context.trace_state)) for span in spans]


def test_each_degree_of_slowness_of_each_operation_is_kept_when_it_is_new():
    shop = Shop(index=0)
    shop.run(10, times=50), shop.run(1000, "report", times=50)
    shop.run(19.9), shop.run(1), shop.run(1990, "report")
    assert shop.news() == []
    shop.run(25, times=100, every=0.001)
    shop.news()
    shop.run(39)
    assert shop.news() == []
    shop.run(40), shop.run(5000), shop.run(2500, "report")
    assert shop.news() == [("slow", 1)] * 3


def test_a_new_kind_of_error_is_kept_in_a_storm_of_another():
    shop = Shop(index=0)
    shop.run(times=1000, every=0.001, failed=True, error_type="503")
    assert len(shop.news()) < 4
    shop.run(failed=True, error_type="500")
    shop.run(failed=True, exception=KeyError())
    shop.run(failed=True, exception=OSError())
    shop.run(name="put", failed=True, error_type="503")
    shop.run(exception=KeyError())
    assert shop.news() == [("error", 1)] * 4 + [("exception", 1)]


def test_a_storm_of_one_kind_costs_about_its_rate_and_counts_right():
    shop = Shop()
    shop.run(times=12_000, failed=True)  # 20 minutes
    weights = [weight for _, weight in shop.news()]
    assert 30 < len(weights) < 70
    assert abs(sum(weights) - 12_000) < 3.5 * sqrt(sum(w * (w - 1) for w in weights))


def test_a_storm_of_ever_new_kinds_stays_inside_the_limit():
    shop = Shop("probability=0,limit=20/s,unusual=2/min")
    for number in range(9000):  # 60 s
        shop.run(every=1 / 150, failed=True, error_type=f"kind {number}")
    assert 1000 < len(shop.news()) < 1500


def test_an_incident_stays_unusual_for_minutes_and_then_becomes_usual():
    shop = Shop(index=56)
    shop.run(10, times=1200, every=1)
    shop.run(500, times=2400)
    assert Counter(reason for reason, _ in shop.news()) == {"slow": 2400}
    shop.run(500, times=200, every=1)
    shop.news()
    shop.run(500)
    assert shop.news() == []


def test_the_time_that_keeping_spans_takes_makes_none_slow():
    shop = Shop(index=0)
    shop.run(0.005, times=50), shop.run(0.15)
    for ms in (1, 1, 1, 4):
        root = shop.start("root", start_time=MS)
        shop.run(0.005, parent=root, times=20)
        root.end(MS + ms * MS)
    assert shop.news() == []


def test_the_rarest_outcome_of_a_request_decides_for_all_of_it():
    shop = Shop("probability=0,unusual=2/min,keep=request", index=0)
    shop.run(times=1000, every=0.001, failed=True)
    shop.news()
    root = shop.start("root")
    shop.run(parent=root, failed=True), shop.run(name="query", parent=root)
    shop.run(parent=root, failed=True, error_type="new")
    root.end()
    assert shop.news() == [("error", 1), (None, 1), ("error", 1), (None, 1)]


def test_a_new_policy_takes_over_the_medians():
    shop = Shop(index=0)
    shop.run(10, times=10)
    shop.sampler.update("probability=0,unusual=3/min,errors=1")
    shop.run(50)
    assert shop.news() == [("slow", 1)]


def test_names_that_come_once_take_bounded_room_and_displace_no_operation():
    outcomes = Outcomes(Clock())
    for name in ["get"] * 5 + [f"get /{number}" for number in range(20_000)]:
        outcomes.unusual(name, StatusCode.UNSET, None, 10 * MS, 1)
    assert len(outcomes._operations) <= 4096
    assert outcomes.unusual("get", StatusCode.UNSET, None, 80 * MS, 1).doublings == 3


@pytest.mark.parametrize(
    ("boosts", "reason"),
    [
        ([{"status": "error"}], "error"),
        ([{"exception": True}], "exception"),
        ([{"slower_than": "5ms", "match": {"name": "get"}}], "slow"),
        ([{"match": {"name": "get"}}], "match"),
        ([{"slower_than": "5ms", "match": {"name": "get"}}, {"status": "error"}], "error"),
    ],
)
def test_only_the_span_that_earned_a_boost_says_why(boosts, reason):
    shop = Shop({"probability": 0, "boost": boosts})
    root = shop.start("root")
    shop.run(parent=root, failed=True, exception=KeyError())
    root.end()
    assert shop.news() == [(reason, 1), (None, 1)]
