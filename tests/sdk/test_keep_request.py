import gc
import json
import os
import sys
import threading
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from math import sqrt

import pytest
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from otel_partial_sampler import PartialSpanProcessor
from otel_partial_sampler.policy.language.implied import (
    MAX_HELD_SECONDS,
    MAX_HELD_SPANS,
    MAX_SPANS_PER_REQUEST,
)
from otel_partial_sampler.sdk.internals import wrap_processors
from tests.sdk.test_boosts import fail, weights
from tests.support.sdk import Clock, Service, entries, headers_of, id_of, weight

POLICY = "1/4,errors=1,keep=request"


def request_with(service, spans, name="query"):
    request = service.start("request")
    for _ in range(spans):
        service.start(name, request).end()
    return request


def totals(spans):
    found = Counter()
    for span in spans:
        found[span.name] += weight(span.context.trace_state)
    return found


def over_every_pattern(scenario, policy=POLICY):
    """Each name's estimate, averaged over the four equally likely top bits of the randomness."""
    spans = []
    for index in (0, 0, 1, 2):
        service = Service(policy, index=index, clock=(clock := Clock()))
        service.clock = clock
        scenario(service)
        service.provider.shutdown()
        spans += service.spans
    return {name: total / 4 for name, total in totals(spans).items()}


@pytest.mark.parametrize("index", [0, 2])
def test_a_failed_request_is_kept_whole_under_its_real_parents(index):
    service = Service(POLICY, index=index)
    request = service.start("request")
    load = service.start("load", request)
    service.start("before", load).end()
    load.end()
    fail(service.start("query", request))
    service.start("after", request).end()
    assert not service.spans
    request.end()
    assert weights(service) == dict.fromkeys(["before", "load", "query", "after", "request"], 1)
    parents = {span.name: span.parent and span.parent.span_id for span in service.spans}
    top = id_of(request)
    assert parents == {
        "before": id_of(load),
        "load": top,
        "query": top,
        "after": top,
        "request": None,
    }
    attributes = [span.attributes for span in service.spans if span.attributes]
    assert attributes == [{"partial_sampler.reason": "error"}]
    assert "dr:" not in service.exported()["request"].context.trace_state["pts"]


@pytest.mark.parametrize(("index", "expected"), [(1, {}), (2, {"query": 4, "request": 4})])
def test_a_request_that_earns_nothing_is_sampled_as_without_the_boost(index, expected):
    service = Service(POLICY, index=index)
    request_with(service, 1).end()
    assert weights(service) == expected


def test_a_path_boost_beside_it_keeps_only_the_path():
    boosts = [{"status": "error"}, {"slower_than": "1h", "keep": "request"}]
    service = Service({"probability": "1/4", "boost": boosts}, index=0)
    request = request_with(service, 1)
    fail(service.start("failed", request))
    request.end()
    assert weights(service) == {"failed": 1, "request": 1}


def test_a_callee_keeps_the_threshold_that_went_out_in_the_header():
    def scenario(service):
        callee = Service("parent")
        request = service.start("request")
        with service.start("call", request) as call:
            callee.start("served", headers_of(call)).end()
        fail(request)
        assert set(weights(callee).values()) <= {4}
        service.exporter.export(callee.spans)

    assert over_every_pattern(scenario) == {"request": 1, "call": 1, "served": 1}


def test_the_weight_attribute_follows_the_outcome():
    service = Service(f"{POLICY},weight_attribute=SampleRate", index=2)
    request_with(service, 1).end()
    fail(request_with(service, 1))
    assert [span.attributes["SampleRate"] for span in service.spans] == [4, 4, 1, 1]


def test_work_that_outlives_its_request_falls_back_to_the_path():
    service = Service(POLICY, index=0)
    request = service.start("request")
    task, idle = service.start("task", request), service.start("idle", request)
    service.start("early", task).end()
    fail(request)
    idle.end()
    task.end()  # It is the path to `early`.
    late = service.start("late", request)
    service.start("sibling", late).end()
    fail(service.start("failed", late))
    late.end()
    assert [span.name for span in service.spans] == ["early", "request", "task", "failed", "late"]


@pytest.mark.parametrize("fails_first", [False, True])
def test_a_request_past_its_bound_falls_back_to_the_path(fails_first, caplog):
    service = Service(POLICY, index=0)
    request = service.start("request")
    if fails_first:
        fail(service.start("failed", request))
    for _ in range(MAX_SPANS_PER_REQUEST + 10):
        service.start("query", request).end()
    fail(service.start("failed", request))
    request.end()
    before = {"failed": 2, "query": MAX_SPANS_PER_REQUEST - 1} if fails_first else {}
    assert totals(service.spans) == {"failed": 1, "request": 1, **before}
    assert ["falls back to the call path" in message for message in caplog.messages] == [True]


def test_the_longest_request_that_is_kept_whole(caplog):
    service = Service(POLICY, index=0)
    fail(request_with(service, MAX_SPANS_PER_REQUEST - 1))
    assert (len(service.spans), caplog.messages) == (MAX_SPANS_PER_REQUEST, [])


class Watcher(SpanProcessor):
    """Counts the ended spans that are still alive, and those that it has been handed."""

    def __init__(self):
        self.alive, self.handed = weakref.WeakSet(), 0

    def on_end(self, span):
        self.alive.add(span)
        self.handed += 1


@pytest.mark.parametrize("index", [0, 2])
def test_open_ended_requests_hold_a_bounded_number_of_spans_kept_or_not(index):
    service, before, behind = Service(POLICY, index=index, processor=False), Watcher(), Watcher()
    provider = TracerProvider(service.sampler, shutdown_on_exit=False, id_generator=service.ids)
    provider.add_span_processor(before)
    provider.add_span_processor(PartialSpanProcessor(behind))
    service.tracer = provider.get_tracer("test")
    for _ in range(MAX_HELD_SPANS // 64 + 3):
        request_with(service, 64)
    assert (len(before.alive), behind.handed) == (MAX_HELD_SPANS, 3 * 64)
    fail(request_with(service, 2))  # The oldest give way, so a new request is still kept whole.
    assert behind.handed == 4 * 64 + 3


def too_many_spans(service, request):
    for _ in range(MAX_SPANS_PER_REQUEST):
        service.start("query", request).end()


def too_old(service, request):
    service.clock.now += MAX_HELD_SECONDS + 1
    service.start("other").end()


INTERRUPTIONS = {
    "force_flush": lambda service, _: service.provider.force_flush(),
    "too many spans": too_many_spans,
    "too old": too_old,
    "no more boosts": lambda service, _: service.sampler.update("1/4"),
    "other boosts": lambda service, _: service.sampler.update(
        "1/2,slow=1h,errors=1/2,keep=request"
    ),
}


@pytest.mark.parametrize("fails_first", [False, True])
@pytest.mark.parametrize("interruption", INTERRUPTIONS)
def test_no_interruption_biases_a_count(interruption, fails_first):
    def scenario(service):
        request = request_with(service, 2, "before")
        work = service.start("work", request)
        (fail if fails_first else type(work).end)(service.start("first", work))
        INTERRUPTIONS[interruption](service, request)
        service.start("after", work).end()
        fail(work)
        request.end()

    found = over_every_pattern(scenario)
    assert found.pop("query", 512) == 512
    assert found.pop("other", 1) == 1
    assert found == {"before": 2, "first": 1, "after": 1, "work": 1, "request": 1}


def test_a_request_that_is_too_old_lets_its_kept_spans_go():
    service = Service(POLICY, index=2, clock=(clock := Clock()))
    request_with(service, 1)
    clock.now += MAX_HELD_SECONDS
    service.start("other").end()
    assert weights(service) == {"other": 4}
    clock.now += 1
    service.start("other").end()
    assert weights(service) == {"other": 4, "query": 4}


def test_after_a_flush_the_rest_of_a_request_is_still_kept():
    service = Service(POLICY, index=0)
    request = request_with(service, 1, "flushed")
    service.provider.force_flush()
    service.start("held", request).end()
    fail(request)
    assert weights(service) == {"held": 1, "request": 1}


@pytest.mark.parametrize("wrapped", [False, True], ids=["in code", "from the environment"])
@pytest.mark.parametrize("ending", ["force_flush", "shutdown"])
def test_nothing_kept_is_lost_though_more_is_held_than_the_queue_takes(ending, wrapped):
    service, exporter = Service(POLICY, index=2, processor=False), InMemorySpanExporter()
    batch = BatchSpanProcessor(exporter, 16, 60_000, 16)
    service.provider.add_span_processor(batch if wrapped else PartialSpanProcessor(batch))
    if wrapped:
        wrap_processors(service.provider, PartialSpanProcessor)
    request_with(service, 100, "fine")
    fail(service.start("failed", request_with(service, 100, "before")))
    assert not exporter.get_finished_spans()
    assert getattr(service.provider, ending)() is not False
    assert totals(exporter.get_finished_spans()) == {"fine": 400, "before": 100, "failed": 1}


def test_the_limit_counts_every_span_of_the_request():
    clock = Clock()
    service = Service("0,errors=200/s,keep=request", clock=clock)
    for _ in range(1000):
        clock.now += 1 / 100
        request = request_with(service, 4)
        fail(service.start("failed", request))
        fail(service.start("failed", request))
        for _ in range(3):
            service.start("query", request).end()
        request.end()
    assert 0.85 < len(service.spans) / (200 * 11) < 1.2
    assert set(Counter(span.context.trace_id for span in service.spans).values()) == {10}
    found = [weight(span.context.trace_state) for span in service.spans if span.name == "request"]
    assert abs(sum(found) - 1000) < 4 * sqrt(sum(w * (w - 1) for w in found))


@pytest.mark.parametrize("nested", [False, True])
def test_two_processors_export_the_same_and_charge_once(nested):
    def run(processors):
        service, second = (
            Service("1/8,errors=20/s,keep=request", clock=Clock()),
            InMemorySpanExporter(),
        )
        if processors == 2:
            service.provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(second)))
        if nested:
            wrap_processors(service.provider, PartialSpanProcessor)
        for number in range(40):
            request = request_with(service, 2)
            if number % 3 == 0:
                service.provider.force_flush()
            fail(request)
        return [[entries(s) for s in e] for e in (service.spans, second._finished_spans)]

    (alone, _), (first, second) = run(1), run(2)
    assert len(alone) > 20
    assert alone == first == second


def test_a_next_processor_that_raises_costs_only_its_span(caplog):
    class Picky(SimpleSpanProcessor):
        def on_end(self, span):
            if span.name == "query":
                raise RuntimeError
            super().on_end(span)

    service, exporter = Service(POLICY, index=0, processor=False), InMemorySpanExporter()
    service.provider.add_span_processor(PartialSpanProcessor(Picky(exporter)))
    fail(request_with(service, 2))
    assert [span.name for span in exporter.get_finished_spans()] == ["request"]
    assert len(caplog.messages) == 1


def test_threads_and_flushes_neither_lose_nor_repeat_a_span():
    service, done = Service(POLICY, index=2), threading.Event()

    def flush():
        while not done.is_set():
            service.provider.force_flush()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(5) as pool:
            flushing = pool.submit(flush)
            for _ in range(150):
                request = service.start("request")
                for span in (*(service.start("query", request) for _ in range(7)), request):
                    last = pool.submit(fail, span)
            last.result()
            done.set()
    finally:
        done.set()
        sys.setswitchinterval(interval)
    flushing.result()
    assert len(service.spans) == len({span.context.span_id for span in service.spans}) == 150 * 8
    assert totals(service.spans) == {"request": 150, "query": 150 * 7}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_neither_repeats_held_spans_nor_waits_for_the_root(tmp_path):
    service = Service(POLICY, index=2)
    request = request_with(service, 1, "in the parent")
    if not (pid := os.fork()):
        try:
            service.start("in the child", request).end()
            at_once = weights(service)
            service.provider.shutdown()
            (tmp_path / "child").write_text(json.dumps([at_once, weights(service)]))
        finally:
            os._exit(0)
    os.waitpid(pid, 0)
    fail(request)
    assert json.loads((tmp_path / "child").read_text()) == [{"in the child": 4}] * 2
    assert weights(service) == {"in the parent": 1, "request": 1}


def test_a_request_is_freed_without_the_garbage_collector():
    service = Service(POLICY, index=0, processor=False)
    provider = TracerProvider(service.sampler, shutdown_on_exit=False)
    provider.add_span_processor(PartialSpanProcessor(SpanProcessor()))
    service.tracer = provider.get_tracer("test")
    gc.disable()
    try:
        request = request_with(service, 2)
        held = weakref.ref(request.get_span_context().trace_state.candidate.request)
        fail(request)
        del request
        assert held() is None
    finally:
        gc.enable()
