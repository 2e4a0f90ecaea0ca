"""Long traces are cut into segments, each with a randomness of its own."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor
from math import sqrt

import pytest
from opentelemetry.context import Context
from opentelemetry.trace import (
    NonRecordingSpan,
    SpanContext,
    StatusCode,
    TraceState,
    set_span_in_context,
)
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialSampler, PolicyError
from otel_partial_sampler.policy.checking.explain import explain
from otel_partial_sampler.policy.loading import load
from otel_partial_sampler.sdk.state.spans import LocalTrace
from otel_partial_sampler.wire.attributes import REAL_PARENT, SKIPPED_SPANS
from otel_partial_sampler.wire.exported import read_sampling
from otel_partial_sampler.wire.ot import parse_ot
from otel_partial_sampler.wire.threshold import THRESHOLDS, index_of
from tests.support.sdk import (
    Clock,
    Service,
    caller,
    entries,
    headers_of,
    id_of,
    is_kept,
    trace_id_with,
    weight,
)


def sampling(span):
    return read_sampling(span.get_span_context().trace_state.to_header())


def rv(span):
    return parse_ot(entries(span).get("ot", "")).randomness


def with_indexes(service, *indexes):
    """The service's next segments have these indexes."""
    draws = iter(indexes)
    service.sampler._local_traces._draws.draw = lambda: (THRESHOLDS[next(draws)], 1.5)
    return service


def children(service, parent, count, name="item"):
    spans = [service.start(name, parent) for _ in range(count)]
    for span in spans:
        span.end()
    return spans


def job(policy, items, per_second, seed, parent=None):
    """The weights of the items kept, from the sampler alone."""
    clock = Clock()
    service = Service(policy, seed=seed, clock=clock)
    root = service.start("job", parent)
    within, trace_id = set_span_in_context(root, Context()), root.get_span_context().trace_id
    weights = []
    for _ in range(items):
        clock.now += 1 / per_second
        result = service.sampler.should_sample(within, trace_id, "item")
        if result.decision.is_sampled():
            weights.append(weight(result.trace_state))
    return weights


@pytest.mark.parametrize("seed", range(20))
def test_a_job_of_30_seconds_at_8_times_the_limit_holds_it(seed):
    assert 0.8 * 3000 < len(job("100/s", 24_000, 800, seed)) < 1.3 * 3000


def test_uncut_the_same_job_keeps_all_or_next_to_nothing():
    kept = [len(job("100/s,split_after=never", 4000, 800, seed)) for seed in range(20)]
    assert max(kept) == 4000
    assert min(kept) < 200


@pytest.mark.parametrize(
    ("policy", "parent"),
    [
        ("100/s", None),
        ("limit=100/s,per=name", None),
        ("parent,limit=100/s", None),
        ("parent,limit=100/s", caller("ot=th:8,pts=r:3;p:1")),
        ("parent,limit=100/s", caller("pts=r:0;p:1", index=0, sampled=False)),
        ("parent,limit=100/s", caller("ot=th:0")),
        ("100/s,trust_callers=false", caller("ot=th:0")),
        ({"probability": 1, "rules": [{"match": {"name": "item"}, "limit": 100}]}, None),
        (
            {"probability": "parent", "rules": [{"match": {"name": "job"}, "probability": 0}]},
            None,
        ),
    ],
)
def test_the_limit_holds_and_weights_add_up_wherever_a_limit_applies(policy, parent):
    if isinstance(policy, str):
        policy += ",split_after=1"
    weights = job(policy, 8000, 800, 1, parent)
    assert 400 < len(weights) < 1.5 * 1000
    assert abs(sum(weights) - 8000) < 256 + 3.5 * sqrt(sum(w * (w - 1) for w in weights))


@pytest.mark.parametrize("index", [0, 9])
def test_the_cut_falls_after_256_spans_whatever_was_kept(index):
    service = Service("probability=1/8,limit=1e6/s", index=index)
    root = service.start()
    items = children(service, root, 260)
    assert [sampling(span).in_segment for span in items] == [False] * 255 + [True] * 5
    assert len({rv(span) for span in items[255:]} - {None}) == 5
    assert {span.get_span_context().trace_id for span in items} == {trace_id_with(index)}


@pytest.mark.parametrize("policy", ["100/s", "100/s,errors=5/s", "parent,limit=100/s"])
def test_traces_too_short_to_be_cut_keep_their_decisions_and_weights(policy):
    def decisions(policy):
        clock = Clock()
        service, spans = Service(policy, clock=clock), []
        for size in (1, 5, 40, 256) * 4:
            clock.now += 0.2
            root = service.start()
            spans += [root, *children(service, root, size - 1)]
        return [(is_kept(span), weight(entries(span)), rv(span)) for span in spans]

    found = decisions(policy)
    assert found == decisions(policy + ",split_after=never")
    assert {kept for kept, *_ in found} == {True, False}


@pytest.mark.parametrize(
    ("policy", "parent"),
    [
        ("1/2", None),
        ("parent", None),
        ("parent,split_after=4", None),
        ("100/s,split_after=never", None),
        # Such a caller sends a threshold only if it keeps its span, so a cut would bias counts.
        ("parent,limit=100/s", caller("ot=th:8")),
        ("parent,limit=100/s", caller(sampled=False)),
        ({"rules": [{"match": {"name": "job"}, "limit": 5, "descendants": True}]}, None),
        ({"rules": [{"match": {"name": "item"}, "probability": 0}]}, None),
    ],
)
def test_these_spans_are_never_cut(policy, parent):
    service = Service(policy)
    assert not any(map(rv, children(service, service.start("job", parent), 300)))


@pytest.mark.parametrize("policy", ["1/2,errors=5/s", "1/2,split_after=256"])
def test_a_limited_boost_or_a_given_number_cuts_under_a_plain_probability(policy):
    service = Service(policy)
    assert sum(bool(rv(span)) for span in children(service, service.start(), 300)) == 45


def test_ancestry_starts_afresh_and_the_viewer_still_sees_one_tree():
    rules = [{"match": {"name": "rare"}, "probability": 1}]
    policy = {"probability": 1 / 2, "split_after": 2, "rules": rules}
    service = with_indexes(Service(policy, index=0), 1, 0)
    root = service.start("rare")
    middle = service.start("middle", root)
    head = service.start("head", middle)
    dropped_head = service.start("head", middle)
    leaf = service.start("rare", dropped_head)
    head.end(), leaf.end()

    assert entries(head) == {"ot": "th:8;rv:80000000000000", "pts": "r:1;p:1;sg:2;sa:2"}
    assert entries(leaf) == {"ot": "th:0;rv:00000000000000", "pts": "r:0;p:0;d:1;sg:1"}
    shown = [(s.parent.span_id, dict(s.attributes)) for s in service.spans]
    assert shown == [
        (id_of(root), {SKIPPED_SPANS: 1, REAL_PARENT: f"{id_of(middle):016x}"}),
        (id_of(root), {SKIPPED_SPANS: 2, REAL_PARENT: f"{id_of(dropped_head):016x}"}),
    ]


@pytest.mark.parametrize("propagator", [None, TraceContextTextMapPropagator()])
@pytest.mark.parametrize("index", [0, 1])
def test_a_segment_goes_on_in_the_next_services(propagator, index):
    first = with_indexes(Service("1/2,split_after=1", index=1), index)
    root = first.start()
    client = first.start("client", root)
    between = Service("1/64").start("between", headers_of(client, propagator))
    last = Service(1)
    last.start("server", headers_of(between, propagator)).end()

    (server,) = last.spans
    assert rv(server) == THRESHOLDS[index]
    found = sampling(server)
    assert (found.in_segment, found.begins_segment) == (True, False)
    assert (found.ancestor, found.dropped_ancestors) == ((id_of(client), 1) if index else (None, 2))
    assert server.parent.span_id == id_of(client if index else root)
    assert server.parent.is_remote


def test_a_segment_is_cut_in_turn():
    service = Service("1,split_after=3")
    spans = [service.start()]
    for _ in range(8):
        spans.append(service.start("next", spans[-1]))
    assert [sampling(s).begins_segment for s in spans] == [i in (3, 6) for i in range(9)]
    assert [rv(s) for s in spans] == [None] * 3 + [rv(spans[3])] * 3 + [rv(spans[6])] * 3
    assert rv(spans[3]) != rv(spans[6])


@pytest.mark.parametrize("policy", ["100/s", "100/s,errors=1", "parent,limit=100/s"])
def test_an_endless_chain_holds_on_to_no_earlier_segment(policy):
    def local_traces():
        gc.collect()
        return sum(isinstance(each, LocalTrace) for each in gc.get_objects())

    service, before = Service(policy + ",split_after=2"), local_traces()
    span = service.start()
    for _ in range(1000):
        parent, span = span, service.start("next", span)
        parent.end()
        service.exporter.clear()
    assert local_traces() - before < 6


@pytest.mark.parametrize(("first", "later"), [(0, 0), (0, 2), (2, 0), (2, 2)])
def test_a_rules_descendants_answer_to_the_segment_they_are_in(first, later):
    rules = [
        {"match": {"name": "item"}, "limit": 1000},
        {"match": {"name": "job"}, "probability": 1 / 4, "descendants": True},
    ]
    service = with_indexes(Service({"split_after": 2, "rules": rules}, index=first), later)
    root = service.start("job")
    before = service.start("step", root)
    after = service.start("step", service.start("item", root))
    assert (is_kept(before), is_kept(after)) == (first == 2, later == 2)
    assert weight(entries(after)) == (4 if later else None)


@pytest.mark.parametrize(("first", "later"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_boost_crosses_a_cut_and_each_span_answers_to_its_own_randomness(first, later):
    service = with_indexes(Service("1/64,errors=1/2,split_after=1", index=first), later)
    root = service.start("root")
    item = service.start("item", root)
    item.set_status(StatusCode.ERROR)
    item.end(), root.end()

    found = service.exported()
    assert set(found) == {name for name, index in (("root", first), ("item", later)) if index}
    assert all(weight(span.context.trace_state) == 2 for span in found.values())
    if later:
        assert sampling(found["item"]).begins_segment
        assert found["item"].parent.span_id == id_of(root)  # which a boost could still keep
    if first:
        assert sampling(found["root"]).dropped_descendants == (0 if later else 1)


def test_a_boosts_limit_holds_in_a_long_trace():
    clock = Clock()
    service = Service("0,errors=20/s", index=9, clock=clock)
    root = service.start()
    for _ in range(4000):
        clock.now += 1 / 200
        item = service.start("item", root)
        item.set_status(StatusCode.ERROR)
        item.end()
    assert 300 < len(service.spans) < 256 + 1.3 * 20 * 20


def test_a_segment_reads_the_back_pressure_anew():
    service = with_indexes(Service("1,split_after=2", index=9), 9)
    root = service.start()
    service.sampler._pressure.for_new_trace = lambda: 3
    assert [weight(entries(span)) for span in children(service, root, 2)] == [1, 8]


def test_the_archived_index_is_the_segments():
    service = with_indexes(Service("1/2,split_after=1,write_archived=true", index=5), 2)
    span = service.start("item", service.start("job", caller("ot=r:5;xy:z,other=1")))
    assert entries(span) == {
        "ot": "th:8;rv:c0000000000000;p:1;r:2;xy:z",
        "pts": "r:2;p:1;sg:2;sa:1",
        "other": "1",
    }


def test_threads_under_one_root_get_a_segment_for_each_item():
    service = Service("1e9/s")
    root = service.start()
    with ThreadPoolExecutor(4) as pool:
        batches = list(pool.map(lambda _: children(service, root, 500), range(4)))
    drawn = [rv(span) for batch in batches for span in batch if rv(span)]
    assert len(set(drawn)) == len(drawn)
    assert 2000 - 255 <= len(drawn) <= 2000 - 255 + 3  # a thread may see another's count


def test_a_seed_repeats_the_draws():
    assert job("100/s", 1000, 800, 1) == job("100/s", 1000, 800, 1) != job("100/s", 1000, 800, 2)


def test_a_forked_worker_draws_differently_though_no_hook_ran(monkeypatch):
    segments = PartialSampler()._local_traces._draws
    copied = segments._random.getstate()
    in_parent = segments.draw()
    segments._random.setstate(copied)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert segments.draw() != in_parent


@pytest.mark.parametrize("processor", [True, False])
def test_a_root_tells_of_the_spans_dropped_under_it(processor):
    rules = [
        {"match": {"name": "job"}, "probability": 1},
        {"match": {"name": "poll"}, "probability": 0},
    ]
    policy = {"probability": 2**-40, "rules": rules, "split_after": 12}
    service = Service(policy, index=0, processor=processor)
    root = service.start("job")
    children(service, root, 5, "poll")
    assert sampling(root).dropped_descendants == 0
    children(service, root, 5)
    assert sampling(root).dropped_descendants == 4
    assert "dr" not in headers_of(root)["tracestate"]
    root.end()
    children(service, root, 11)  # in later segments, while the root waits in the export queue
    assert sampling(service.exported()["job"]).dropped_descendants == 16


def test_a_closing_limit_shows_though_the_root_has_left():
    def shows(seed):
        service = Service("100/s", index=0, seed=seed, clock=Clock())
        root = service.start()
        root.end()
        return any(sampling(s).rounded_up for s in children(service, root, 200) if is_kept(s))

    assert sum(map(shows, range(20))) >= 18


def test_a_trace_under_its_limit_shows_no_sign_of_sampling():
    service = Service("100/s", index=0, clock=Clock())
    root = service.start()
    spans = [root, *children(service, root, 50)]
    assert {entries(span)["pts"] for span in spans} == {"r:0;p:0"}


@pytest.mark.parametrize("policy", ["1/4", "1/4,draw_randomness=true", "parent,root=1/4"])
@pytest.mark.parametrize("digits", ["c0000000000000", "bfffffffffffff"])
def test_a_root_uses_the_randomness_that_the_application_gives_it(policy, digits):
    given = TraceState([("ot", f"rv:{digits}"), ("other", "1")])
    no_parent = NonRecordingSpan(SpanContext(0, 0, False, trace_state=given))
    index = index_of(int(digits, 16))
    service = Service(policy, index=0 if index == 2 else 9)
    root = service.start("root", no_parent)
    for span in (root, service.start("child", root)):
        assert is_kept(span) == (index == 2)
        assert rv(span) == int(digits, 16)
        assert entries(span)["other"] == "1"
    result = service.sampler.should_sample(Context(), 1, "root", trace_state=given)
    assert result.decision.is_sampled() == (index == 2)


def test_a_root_ignores_a_malformed_randomness():
    given = TraceState([("ot", "rv:fff")])
    no_parent = NonRecordingSpan(SpanContext(0, 0, False, trace_state=given))
    assert entries(Service("1/4", index=2).start("root", no_parent))["ot"] == "th:c"


@pytest.mark.parametrize("value", ["0", "-1", "1.5", "true", "1e99", "soon"])
def test_split_after_is_a_count_or_never(value):
    with pytest.raises(PolicyError, match=r"split_after: .* not a number of spans"):
        PartialSampler(f"100/s,split_after={value}")


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ("100/s", "note: After 256 spans in one process, a trace is cut"),
        ("1/8,split_after=1000", "note: After 1,000 spans"),
        ("100/s,split_after=never", "note: Traces are never cut"),
        ("parent,split_after=9", "warning: split_after cuts nothing"),
        ("1/8", "default:"),
    ],
)
def test_check_explains_segments(policy, words):
    assert explain(load(policy))[-1].startswith(words)
