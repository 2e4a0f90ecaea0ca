"""`whole`: the entry's floor, in every service and inside every limit."""

import random
from collections import Counter
from math import sqrt

import pytest
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialPropagator
from tests.support.sdk import Clock, Service, caller, entries, headers_of, is_kept, weight

REASON = "partial_sampler.reason"
RARELY = "1/1024,whole=2/min"


def marked(service):
    return [span for span in service.spans if span.attributes.get(REASON) == "whole"]


def with_floor(exponent, index=3):
    return caller(f"pts=r:{index};p:20;fl:{exponent}", index=index, sampled=False)


def forged(chance):
    return {
        "traceparent": f"00-{chance.getrandbits(128):032x}-{7:016x}-01",
        "tracestate": "pts=r:56;fl:0",
    }


@pytest.mark.parametrize("propagator", [PartialPropagator(), TraceContextTextMapPropagator()])
def test_a_busy_and_a_rare_entry_each_have_whole_traces_across_services(propagator):
    clock = Clock()
    front, back = (Service("probability=0,whole=2/min", n, clock=clock) for n in ("front", "back"))
    for number in range(6000):  # 20 minutes
        clock.now += 0.2
        root = front.start("rare" if number % 600 == 599 else "busy")
        call = front.start("call", root)
        served = back.start("served", headers_of(call, propagator))
        back.start("query", served).end()
        served.end(), call.end(), root.end()

    names = Counter(span.name for span in marked(front))
    assert names["rare"] == 10
    assert 30 < names["busy"] < 70
    assert not marked(back)
    sizes = Counter(span.context.trace_id for span in (*front.spans, *back.spans))
    assert sizes == {span.context.trace_id: 4 for span in marked(front)}


@pytest.mark.parametrize(
    ("policy", "floor", "expected"),
    [
        (RARELY, 3, 8),
        (RARELY, 4, None),
        ("1/2,whole=2/min", 3, 2),
        ("parent,whole=2/min", 3, 8),
        (RARELY, 63, None),
    ],
)
def test_a_span_takes_the_higher_of_the_floor_and_its_own_probability(policy, floor, expected):
    service = Service(policy)
    span = service.start(parent=with_floor(floor))
    span.end()
    assert weight(entries(span)) == expected
    assert f";fl:{floor}" in headers_of(span)["tracestate"]
    assert not marked(service)


@pytest.mark.parametrize("sampled", [True, False])
def test_a_span_behind_a_proxy_is_the_entry(sampled):
    service = Service(RARELY)
    service.start(parent=caller(index=0, sampled=sampled)).end()
    assert len(marked(service)) == 1


def test_a_trace_that_has_lost_spans_is_not_marked():
    service = Service(RARELY)
    span = service.start(parent=caller("pts=r:0;p:3", index=0, sampled=False))
    span.end()
    assert (is_kept(span), marked(service)) == (True, [])


def test_a_rules_probability_0_wins_and_leaves_the_trace_whole():
    rules = [{"match": {"name": "noise"}, "probability": 0}]
    service = Service({"probability": 0, "whole": "2/min", "rules": rules}, index=0)
    root = service.start("root")
    noise = service.start("noise", root)
    service.start("leaf", noise).end()
    noise.end(), root.end()
    assert list(service.exported()) == ["leaf", "root"]
    assert [span.name for span in marked(service)] == ["root"]


def test_the_child_of_a_root_that_a_rule_drops_is_the_entry():
    rules = [{"match": {"name": "noise"}, "probability": 0}]
    service = Service({"probability": 0, "whole": "2/min", "rules": rules}, index=0)
    service.start("work", service.start("noise")).end()
    assert [span.name for span in marked(service)] == ["work"]


@pytest.mark.parametrize("policy", ["probability=0", "parent,root=0", "each=1/h,probability=1e-9"])
def test_a_floor_ends_in_a_long_trace_and_its_callees(policy):
    clock = Clock()
    service, callee = Service(f"{policy},whole=2/min", index=0, clock=clock), Service(RARELY)
    job = service.start("job")
    for _ in range(1000):
        clock.now += 1
        item = service.start("item", job)
        item.end()
    job.end()
    assert len(service.spans) == 256
    assert not marked(service)
    assert not is_kept(callee.start(parent=headers_of(item)))


@pytest.mark.parametrize(
    ("policy", "limit"),
    [
        ("auto,limit=20/s", 20),
        ("limit=20/s,whole=2/min", 20),
        ("probability=0,whole=2/min", 100),
        ("parent,whole=2/min", 100),
        (
            {
                "limit": 20,
                "whole": "2/min",
                "rules": [{"match": {"name": "in"}, "probability": 1e-9, "descendants": True}],
            },
            20,
        ),
    ],
    ids=str,
)
def test_forged_floors_stay_inside_the_limit_and_count_right(policy, limit):
    clock, chance = Clock(), random.Random(1)
    service = Service(policy, clock=clock)
    for _ in range(9000):  # 60 s, at 300 spans a second
        clock.now += 1 / 150
        headers = forged(chance)
        if "parent" in policy:  # It would follow a forged flag without any floor.
            headers = {"traceparent": headers["traceparent"][:-1] + "0"}
            headers["tracestate"] = "pts=r:0;p:56;fl:0"
        root = service.start("in", headers)
        service.start("query", root, start_time=1).end(2)
        root.end(root.start_time if root.is_recording() else None)
    assert 0.8 * 60 * limit < len(service.spans) < 1.2 * 60 * limit
    weights = [weight(span.context.trace_state) for span in service.spans]
    assert abs(sum(weights) - 18_000) < 3.5 * sqrt(2 * sum(w * (w - 1) for w in weights))


@pytest.mark.parametrize("policy", ["1/1024", "1/1024,errors=1", "each=1/h,probability=1/1024"])
def test_a_policy_without_whole_heeds_no_floor_and_passes_it_on(policy):
    span = Service(policy).start(parent=with_floor(0))
    assert not is_kept(span)
    assert is_kept(Service(RARELY).start(parent=headers_of(span)))


def test_an_untrusted_floor_is_replaced_by_our_own():
    clock, chance = Clock(), random.Random(1)
    service = Service("probability=0,whole=2/min,trust_callers=false", clock=clock)
    for _ in range(600):
        clock.now += 0.1
        service.start(parent=forged(chance)).end()
    assert 0 < len(marked(service)) == len(service.spans) < 25


def test_floors_are_the_last_to_give_way():
    clock, chance = Clock(), random.Random(1)
    service = Service("limit=20/s,whole=1/h", clock=clock)
    with_floors = []
    for number in range(15_000):  # 30 s at 25 times the limit, with floors for half of it
        clock.now += 1 / 500
        if number % 50:
            service.start("other").end()
        else:
            with_floors.append(service.start("floor", forged(chance)))
            with_floors[-1].end()
    assert all(weight(entries(span)) == 1 for span in with_floors)
    assert len(service.spans) < 1.25 * 30 * 20


def test_a_follower_of_an_unknown_weight_gets_no_floor():
    """Its kept requests have no weight, so weights on the dropped ones would count twice."""
    service = Service("parent,whole=2/min")
    assert not is_kept(service.start("a", caller(sampled=False)))
    assert weight(entries(service.start("b", caller(sampled=True)))) is None


def test_a_new_policy_takes_over_the_counts_of_entries():
    service = Service("probability=0,whole=2/min", index=0, clock=Clock())
    kept = [is_kept(service.start()) for _ in range(100)]
    service.sampler.update("probability=0,whole=2/min,errors=1")
    assert (kept[0], is_kept(service.start())) == (True, False)


def test_without_the_processor_a_log_line_says_that_nothing_is_marked(caplog):
    service = Service(RARELY, processor=False)
    for number in range(20):
        service.start(f"span {number}").end()
    assert len(service.spans) == 20
    assert caplog.text.count("Whole traces are not marked") == 1
