"""The tree that a viewer is shown."""

import asyncio
import contextvars
import threading

import pytest
from opentelemetry.sdk.trace import SpanLimits, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_ON, ParentBased
from opentelemetry.trace import StatusCode, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from tests.support.sdk import Service, caller, headers_of, id_of, weight, without_serial

SKIPPED, REAL_PARENT = "partial_sampler.skipped_spans", "partial_sampler.real_parent_id"


def by_name(span):
    return 2**-50 if span.name == "drop" else 1


def test_a_kept_span_hangs_under_its_nearest_kept_ancestor():
    service = Service(by_name, index=3)
    root = service.start("root")
    parent = service.start("drop", service.start("drop", root))
    service.start("leaf", parent, attributes={"mine": 1}).end()
    (leaf,) = service.spans
    assert (leaf.parent.span_id, leaf.parent.is_remote) == (id_of(root), False)
    assert leaf.attributes == {"mine": 1, SKIPPED: 2, REAL_PARENT: f"{id_of(parent):016x}"}


@pytest.mark.parametrize("propagator", [None, TraceContextTextMapPropagator()])
def test_across_processes_too(propagator):
    front, middle, back = (Service(by_name, index=3) for _ in range(3))
    root = front.start()
    client = middle.start("drop", middle.start("drop", headers_of(root, propagator)))
    back.start("leaf", back.start("drop", headers_of(client, propagator))).end()
    (leaf,) = back.spans
    assert (leaf.parent.span_id, leaf.parent.is_remote) == (id_of(root), True)
    assert leaf.attributes[SKIPPED] == 3


def test_a_span_with_no_kept_ancestor_becomes_a_root():
    service = Service(by_name, index=3)
    service.start("leaf", service.start("drop")).end()
    service.start("callee", caller(sampled=False)).end()
    assert [(span.parent, span.attributes[SKIPPED]) for span in service.spans] == [(None, 1)] * 2


def test_a_parent_that_is_merely_remote_is_left_alone():
    service = Service(1)
    service.start(parent=caller()).end()
    (span,) = service.spans
    assert (span.parent.span_id, span.parent.is_remote, span.attributes) == (0xCA11, True, {})


def test_threads_tasks_and_late_work_each_find_their_own_ancestor():
    service = Service(by_name, index=3)
    tracer, requests_are_over = service.tracer, threading.Event()

    def work(name):
        with tracer.start_as_current_span("drop"):
            tracer.start_span(name).end()

    def late_work(name):
        requests_are_over.wait()
        work(name)

    async def task(name):
        with tracer.start_as_current_span("drop"):
            await asyncio.sleep(0)
            work(name)

    async def request(number):
        with tracer.start_as_current_span(f"request {number}"):
            await asyncio.gather(task(f"task {number}"), asyncio.to_thread(work, f"pool {number}"))
            run = contextvars.copy_context().run
            return threading.Thread(target=run, args=(late_work, f"late {number}"))

    async def serve():
        return await asyncio.gather(*map(request, range(5)))

    threads = asyncio.run(serve())
    for thread in threads:
        thread.start()
    requests_are_over.set()
    for thread in threads:
        thread.join()
    spans = service.exported()
    for number in range(5):
        for kind, skipped in (("task", 2), ("pool", 1), ("late", 1)):
            span = spans[f"{kind} {number}"]
            assert span.parent.span_id == spans[f"request {number}"].context.span_id
            assert span.attributes[SKIPPED] == skipped


def test_other_processors_see_the_original_and_dropped_counts_survive():
    ours, theirs = InMemorySpanExporter(), InMemorySpanExporter()
    provider = TracerProvider(PartialSampler(by_name), span_limits=SpanLimits(1, max_events=0))
    provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(ours)))
    provider.add_span_processor(SimpleSpanProcessor(theirs))
    tracer = provider.get_tracer("test")
    context = set_span_in_context(tracer.start_span("drop"))
    with tracer.start_span("leaf", context, attributes={"a": 1, "b": 2}) as span:
        span.add_event("lost")
    (amended,), (original,) = ours.get_finished_spans(), theirs.get_finished_spans()
    (survivor,) = original.attributes  # which of the two it is depends on the SDK's version
    assert original.parent is not None
    assert (amended.parent, list(amended.attributes)) == (None, [survivor, SKIPPED, REAL_PARENT])
    assert (amended.dropped_attributes, amended.dropped_events) == (1, 1)


def test_a_child_that_parent_based_decided_keeps_its_parent():
    ours = PartialSampler("1,errors=1")
    service = Service(ParentBased(ours, remote_parent_not_sampled=ours))
    server = service.start("server", caller(sampled=False))
    service.start("child", server).end()
    assert service.exported()["child"].parent.span_id == id_of(server)


def test_an_exporter_is_refused_in_place_of_a_processor():
    with pytest.raises(TypeError, match="BatchSpanProcessor"):
        PartialSpanProcessor(InMemorySpanExporter())


def vendors(count, length=1):
    return [f"v{number:02}={'x' * length}" for number in range(count)]


def others(tracestate):
    return [member for member in tracestate.split(",") if not member.startswith(("ot=", "pts="))]


OURS = "ot=th:c,pts=r:3;p:2"
FULL = [
    *vendors(7, 123),
    "last=" + "x" * 83,
]  # With OURS and its `sn`: 1,024 characters.
LEVEL_2_KEYS = ("7up", "a@", "a@@b", "a@1", "t" * 242 + "@s", "t@" + "s" * 15)
LEVEL_1 = ["7up@acme=1", "t" * 241 + "@" + "s" * 14 + "=1", "k" * 256 + "=1"]


@pytest.mark.parametrize(
    ("received", "exported"),
    [
        (vendors(29), vendors(29)),
        (vendors(30), vendors(29)),
        (FULL, FULL),
        ([*FULL[:-1], FULL[-1] + "x"], FULL[:-1]),
        ([*vendors(5, 250), "short=1"], [*vendors(3, 250), "short=1"]),
        (LEVEL_1, LEVEL_1),
        *(([f"{key}=1", "acme=1"], ["acme=1"]) for key in LEVEL_2_KEYS),
    ],
)
def test_what_the_collector_rejects_is_shed_from_the_span_and_stays_in_headers(received, exported):
    service = Service("1/4")
    span = service.start(parent=caller(",".join(received)))
    span.end()
    header = without_serial(service.spans[0].context.trace_state.to_header())
    assert header == ",".join([OURS, *exported])
    assert others(headers_of(span)["tracestate"]) == received


def test_boosted_and_reparented_spans_are_shed_too():
    service = Service("1/1024,errors=1")
    span = service.start(parent=caller(f"pts=r:3;p:9;a:{7:016x};d:1,7up=1,acme=1", sampled=False))
    span.set_status(StatusCode.ERROR)
    span.end()
    (boosted,) = service.spans
    assert list(boosted.context.trace_state) == ["ot", "pts", "acme"]
    assert (weight(boosted.context.trace_state), boosted.attributes[SKIPPED]) == (1, 2)


def test_another_samplers_span_keeps_its_weight_wherever_that_stands():
    service = Service(ParentBased(ALWAYS_ON))
    service.start(parent=caller(",".join([*vendors(31), "ot=th:c"]))).end()
    assert service.spans[0].context.trace_state.to_header() == ",".join([*vendors(30), "ot=th:c"])
