"""Requests that share a randomness, or whose trace ids are not random."""

import os
import random
from copy import deepcopy
from math import sqrt

import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace import SpanKind

from otel_partial_sampler import PartialIdGenerator, PartialSampler
from otel_partial_sampler.sdk.randomness.uniformity import Uniformity
from otel_partial_sampler.wire.attributes import REAL_PARENT
from otel_partial_sampler.wire.draws import NO_SIGNS, Arrival, DrawSigns, Ids
from otel_partial_sampler.wire.exported import read_sampling
from otel_partial_sampler.wire.ot import parse_ot
from tests.support.draws import NOT_RANDOM, from_gateway, in_session
from tests.support.sdk import Clock, Service, caller, entries, headers_of, id_of, weight


def sampling(span):
    return read_sampling(span.get_span_context().trace_state.to_header())


def rv(span):
    return parse_ot(entries(span).get("ot", "")).randomness


def serve(policy, requests, context_of, children=0):
    """The spans kept, at 500 spans a second."""
    clock = Clock()
    service = Service(policy, clock=clock)
    for number in range(requests):
        clock.now += (1 + children) / 500
        span = service.tracer.start_span("task", context_of(number), SpanKind.CONSUMER)
        for _ in range(children):
            service.start("step", span).end()
        span.end()
    return service.spans


def assert_adds_up(weights, truth, slack):
    assert abs(sum(weights) - truth) < slack + 3.5 * sqrt(sum(w * (w - 1) for w in weights))


LUCKY = 2**56 - 1
ONE_DRAW = {
    "a lucky trace": lambda n: from_gateway(LUCKY),
    "an unlucky trace": lambda n: from_gateway(1),
    "a lucky rv of callers": lambda n: from_gateway(n + 1, f"ot=th:0;rv:{LUCKY:014x}"),
    "a lucky rv of roots": lambda n: in_session(LUCKY),
}
LIMITS = [
    "100/s",
    "auto,each=100/s,limit=100/s",
    "parent,limit=100/s",
    {"probability": 1, "rules": [{"match": {"parent": ["remote", "none"]}, "limit": 100}]},
]


@pytest.mark.parametrize("policy", LIMITS, ids=str)
@pytest.mark.parametrize("source", ONE_DRAW)
def test_a_limit_holds_against_one_draw_in_many_requests(policy, source):
    spans = serve(policy, 1500, ONE_DRAW[source])
    assert 200 < len(spans) < 650
    weights = [weight(span.context.trace_state) for span in spans if rv(span) not in (None, LUCKY)]
    if None not in weights:  # `parent` has no weight to give behind a bare flag
        assert_adds_up(weights, 1500 - 256, slack=0)


def test_the_spans_of_those_requests_count_towards_the_cut():
    assert len(serve("100/s", 125, ONE_DRAW["a lucky trace"], children=19)) < 1000


def test_it_holds_amid_more_traces_than_the_sampler_remembers():
    service, ids = Service("limit=1e9/s"), random.Random(1)
    for _ in range(300):
        task = service.tracer.start_span("task", from_gateway(LUCKY))
        for _ in range(15):
            service.sampler.should_sample(from_gateway(1), ids.getrandbits(128), "other")
    assert sampling(task).begins_segment
    assert len(service.sampler._local_traces.monitor.given.requests) <= 2048


@pytest.mark.parametrize("index", [0, 9])
def test_the_cut_falls_at_the_same_request_whatever_was_kept(index):
    service = Service("probability=1/8,limit=1e6/s")
    tasks = [service.start("task", caller(index=index)) for _ in range(260)]
    assert [rv(task) is not None for task in tasks] == [False] * 256 + [True] * 4
    assert len({rv(task) for task in tasks[256:]}) == 4


@pytest.mark.parametrize("policy", ["1/8", "100/s,split_after=never", "parent"])
def test_a_policy_that_cuts_no_trace_logs_once_and_marks_later_spans(policy, caplog):
    clock = Clock()
    service = Service(policy, clock=clock, index=56)
    unsampled = caller("pts=r:0;p:3", index=0, sampled=False)
    tasks = [service.start("task", unsampled) for _ in range(600)]
    assert {rv(task) for task in tasks} == {None}
    assert ["all kept or all dropped" in message for message in caplog.messages] == [True]
    assert sampling(service.start()).signs == DrawSigns(crowd=512)
    clock.now += 301
    assert sampling(service.start()).signs == NO_SIGNS


@pytest.mark.parametrize("sampled", [True, False])
def test_a_request_that_is_cut_keeps_its_caller_and_names_no_ancestor(sampled):
    rules = [{"match": {"name": "call"}, "probability": int(sampled)}]
    producer = Service({"probability": 1, "rules": rules}, "producer", service="producer")
    job = producer.start("job")
    call = producer.start("call", job)
    worker = Service("1,split_after=9")
    for _ in range(10):
        worker.start("task", headers_of(call)).end()
    last = worker.spans[-1]
    found = sampling(last)
    assert (found.begins_segment, found.ancestor, found.stamped) == (True, None, True)
    arrival = Arrival.CUT_UNDER_SAMPLED_PARENT if sampled else Arrival.CUT_UNDER_DROPPED_PARENT
    assert found.signs == DrawSigns(split_after=9, arrival=arrival)
    assert last.parent.span_id == id_of(call if sampled else job)
    assert (REAL_PARENT in last.attributes) != sampled


@pytest.mark.parametrize("kind", NOT_RANDOM)
@pytest.mark.parametrize("made_here", [True, False])
def test_ids_that_are_not_random_give_way_to_an_rv(kind, made_here, caplog):
    service, rng = Service("1/8"), random.Random(1)
    for number in range(1500):
        trace_id = NOT_RANDOM[kind](rng, number)
        service.ids.generate_trace_id = lambda made=trace_id: made
        service.tracer.start_span("request", None if made_here else from_gateway(trace_id)).end()
    assert_adds_up([8] * len(service.spans), 1500, slack=7 * 16)
    assert rv(service.spans[-1]) is not None
    assert sampling(service.spans[-1]).signs.ids == (Ids.REPLACED if made_here else Ids.TRUSTED)
    assert ["last 14 digits" in message for message in caplog.messages] == [True]


def test_services_agree_on_the_rv_of_a_callers_bad_id():
    def randomness(seed):
        service = Service("1/8", seed=seed)
        return [rv(service.tracer.start_span("a", from_gateway(n))) for n in range(1, 100)][-30:]

    assert randomness(1) == randomness(2)
    assert len(set(randomness(1))) == 30


def test_a_caller_that_has_sampled_by_bad_ids_is_followed_and_marked(caplog):
    service = Service("parent")
    for number in range(100):
        service.tracer.start_span("a", from_gateway(LUCKY - number, "ot=th:e")).end()
    assert (len(service.spans), rv(service.spans[-1])) == (100, None)
    assert sampling(service.spans[-1]).signs.ids == Ids.NOT_RANDOM
    assert "counts may be far off" in caplog.messages[-1]


def test_random_ids_raise_no_alarm_and_get_no_sign(caplog):
    sampler, rng = PartialSampler("1/8"), random.Random(2)
    for context in (None, from_gateway(1)):
        for _ in range(10_000):
            state = sampler.should_sample(context, rng.getrandbits(128), "a").trace_state
            assert state.local_trace.ot.randomness is None
        assert state.local_trace.signs(begins_segment=False) == ""
    assert not caplog.messages


def test_a_slight_skew_shows_in_time():
    test, rng = Uniformity(), random.Random(1)
    batches = ([rng.getrandbits(56) * (n % 10 > 0) for n in range(250)] for _ in range(60))
    verdicts = [test.refuted_by(batch) for batch in batches]
    assert not verdicts[0]
    assert any(verdicts)


class TestIdGenerator:
    def ids(self, generator):
        return generator.generate_trace_id(), generator.generate_span_id()

    def test_neither_seeding_nor_a_copy_of_its_state_repeats_an_id(self):
        generator, state, found = PartialIdGenerator(), random.getstate(), set()
        for _ in range(20):
            random.seed(42)
            found.update(self.ids(deepcopy(generator)))
        random.setstate(state)
        assert len(found) == 40

    def test_a_fork_repeats_none(self):
        generator, (read, write) = PartialIdGenerator(), os.pipe()
        self.ids(generator)
        if not (child := os.fork()):
            os.write(write, repr(self.ids(generator)).encode())
            os._exit(0)
        os.waitpid(child, 0)
        assert os.read(read, 200).decode() != repr(self.ids(generator))

    def test_the_sdk_takes_its_ids_as_valid_and_they_are_uniform(self):
        tracer = TracerProvider(id_generator=PartialIdGenerator()).get_tracer("test")
        contexts = [tracer.start_span("a").get_span_context() for _ in range(200)]
        assert all(context.is_valid for context in contexts)
        assert not Uniformity().refuted_by(context.trace_id & LUCKY for context in contexts)
