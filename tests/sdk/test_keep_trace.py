"""`keep: trace` between services whose announcements pass in memory. tests/fleet has Redis."""

import itertools
import multiprocessing
import re
from collections import Counter
from random import Random

import pytest
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, StatusCode

from otel_partial_sampler import PartialSpanProcessor
from otel_partial_sampler.policy.language.implied import MAX_SPANS_PER_REQUEST
from otel_partial_sampler.sdk.ending import waiting
from otel_partial_sampler.sdk.ending.packing import packed
from otel_partial_sampler.sdk.internals import wrap_processors
from otel_partial_sampler.sdk.state.announcements import Announcements
from tests.sdk.test_boosts import fail, weights
from tests.sdk.test_keep_request import request_with, totals
from tests.support import sdk
from tests.support.sdk import Clock, Service, headers_of, id_of, trace_id_with

POLICY = "1/4,errors=1,keep=trace"


class InMemory(Announcements):
    is_connected = True

    def __init__(self, fleet):
        super().__init__()
        self.fleet = fleet

    def announce(self, trace_id, threshold, can_keep_spans):
        if can_keep_spans:
            self.fleet.sent += 1
            for service in self.fleet.services:
                service.announcements.hear(trace_id, threshold)

    def flush(self, seconds):
        pass


class Fleet:
    def __init__(self):
        self.clock, self.services, self.sent = Clock(), [], 0

    def add(self, policy=POLICY, name="service", **options):
        service = Service(policy, name, clock=self.clock, service=name, **options)
        service.announcements = InMemory(self)
        service.sampler._use_announcements(service.announcements)
        self.services.append(service)
        return service

    def wait(self, seconds=10):
        self.clock.now += seconds
        for service in self.services:
            service.announcements.release_due()

    def parents(self):
        spans = [span for service in self.services for span in service.spans]
        names = {span.context.span_id: span.name for span in spans}
        return {span.name: span.parent and names.get(span.parent.span_id, "?") for span in spans}


@pytest.fixture
def fleet():
    return Fleet()


def call(caller, parent, callee, name):
    """Returns the callee's span, which has yet to end."""
    with caller.start(f"call {name}", parent, kind=SpanKind.CLIENT) as client:
        return callee.start(name, headers_of(client), kind=SpanKind.SERVER)


@pytest.mark.parametrize("index", [0, 1, 2])
@pytest.mark.parametrize("root", ["1/4", "1"])
def test_a_swallowed_failure_brings_its_callers_and_earlier_siblings_as_one_tree(
    fleet, index, root
):
    rules = [{"match": {"name": "request"}, "probability": root}]
    front = fleet.add({"probability": "1/4", "errors": 1, "keep": "trace", "rules": rules}, "front")
    front.ids.trace_id, sibling, back = trace_id_with(index), fleet.add(), fleet.add()
    with front.start("request") as request:
        call(front, request, sibling, "sibling").end()
        fail(call(front, request, back, "back"))
    fleet.wait()
    assert fleet.parents() == {
        "request": None,
        "call sibling": "request",
        "sibling": "call sibling",
        "call back": "request",
        "back": "call back",
    }
    assert {w for service in fleet.services for w in weights(service).values()} == {1}
    reasons = [dict(span.attributes) for it in fleet.services for span in it.spans]
    assert list(filter(None, reasons)) == [{"partial_sampler.reason": "error"}]
    assert "dr:" not in front.exported()["request"].context.trace_state["pts"]


def test_a_callee_hangs_under_its_kept_ancestor_if_its_caller_does_not_wait(fleet):
    rules = [{"match": {"name": "request"}, "probability": 1}]
    policy = {"probability": "1/4", "errors": 1, "keep": "request", "rules": rules}
    front, sibling, back = fleet.add(policy, index=0), fleet.add(), fleet.add()
    with front.start("request") as request:
        call(front, request, sibling, "sibling").end()
        fail(back.start("task", headers_of(request)))
    fleet.wait()
    assert fleet.parents() == {"request": None, "sibling": "request", "task": "request"}


@pytest.mark.parametrize(("policy", "seconds"), [(POLICY, 10), (f"{POLICY},wait=1min", 60)])
def test_spans_leave_as_decided_at_their_start_when_the_wait_is_over(fleet, policy, seconds):
    front, back = fleet.add(policy, index=2), fleet.add()
    request = request_with(front, 1)
    task = back.start("task", headers_of(request))
    request.end()
    fleet.wait(seconds - 0.1)
    assert not front.spans
    fleet.wait(0.1)
    fail(task)
    fleet.wait(seconds)
    assert (weights(front), weights(back)) == ({"query": 4, "request": 4}, {"task": 1})


def test_a_trace_is_announced_when_a_span_fails_and_not_when_its_request_ends(fleet):
    front, back = fleet.add(index=0), fleet.add()
    request = front.start("request")
    call(front, request, back, "back").end()
    fail(front.start("failed", request))
    fleet.wait(60)
    assert weights(back) == {"back": 1}


def test_later_requests_and_work_that_outlives_its_request_are_kept(fleet):
    front, back = fleet.add(index=0), fleet.add()
    request = front.start("request")
    late = front.start("late", request)
    fail(call(front, request, back, "back"))
    request.end()
    fleet.wait(3600)
    late.end()
    back.start("task", headers_of(request)).end()
    fleet.wait()
    assert fleet.parents().items() >= {"late": "request", "task": "request"}.items()


def test_the_best_announcement_holds_and_one_that_keeps_nothing_is_not_sent(fleet):
    front = fleet.add("1/64,errors=1,keep=trace", index=2)
    backs = [fleet.add(f"1/64,errors={p},keep=trace") for p in ("1/8", "1/2", "1/4")]
    with front.start("request") as request:
        for back in backs:
            fail(back.start("back", headers_of(request)))
    fleet.wait()
    assert [list(weights(service).values()) for service in fleet.services] == [[2]] * 4
    assert fleet.sent == 2


def test_only_a_policy_with_keep_trace_heeds_announcements_and_probability_0_wins(fleet):
    noise = [{"match": {"name": "noise"}, "probability": 0}]
    elsewhere = {"match": {"service": "other", "kind": "server"}, "keep": "trace"}
    deaf = fleet.add("1/4,errors=1,keep=request")
    heeds = fleet.add({"probability": "1/4", "boost": elsewhere, "rules": noise})
    request = fleet.add(index=0).start("request")
    for service in (deaf, heeds):
        with service.start("served", headers_of(request)) as served:
            service.start("noise", served).end()
    fail(request)
    fleet.wait()
    assert (weights(deaf), weights(heeds)) == ({}, {"served": 1})


def test_spans_at_probability_1_do_not_wait(fleet):
    certain, failing = fleet.add("1,errors=1,keep=trace"), fleet.add(index=0)
    request_with(certain, 1).end()
    fail(request_with(failing, 1))
    assert weights(certain) == weights(failing) == {"query": 1, "request": 1}


def test_nothing_waits_while_redis_is_away(fleet):
    service = fleet.add(index=2)
    service.start("before").end()
    service.announcements.is_connected = False
    service.start("during").end()
    assert weights(service) == {"during": 4}
    fleet.wait(0)
    assert weights(service) == {"during": 4, "before": 4}


@pytest.mark.parametrize("has_redis", [False, True])
def test_the_limit_counts_traces(fleet, has_redis):
    policy = "0,errors=20/s,keep=trace"
    service = fleet.add(policy) if has_redis else Service(policy, clock=fleet.clock)
    for _ in range(2000):
        fleet.wait(1 / 100)
        request = request_with(service, 4)
        for _ in range(3):  # retries, which come to the same process
            fail(service.start("retry", headers_of(request)))
        fail(request)
    fleet.wait()
    traces = Counter(span.context.trace_id for span in service.spans)
    assert len(traces) == pytest.approx(20 * 21, rel=0.15)
    assert set(traces.values()) == {8}
    assert totals(service.spans)["request"] == pytest.approx(2000, rel=0.2)


def test_one_announcement_raises_only_so_many_spans(fleet):
    front, worker = fleet.add(index=0), fleet.add()
    job = front.start("job")
    fail(job)
    for _ in range(2 * MAX_SPANS_PER_REQUEST):
        worker.start("task", headers_of(job)).end()
    fleet.wait()
    assert len(worker.spans) == MAX_SPANS_PER_REQUEST


def test_a_flood_of_announcements_meets_a_limit_and_counts_stay_right(fleet):
    service = fleet.add("1/64,errors=1/s,keep=trace")
    for _ in range(1000):
        fleet.wait(1 / 1000)
        with request_with(service, 9) as request:
            service.announcements.hear(request.get_span_context().trace_id, 0)
    for _ in range(12_000):
        fleet.wait(1 / 1000)
    assert 1000 < len(service.spans) < 3000  # 1,000 a second, and a burst
    assert totals(service.spans)["request"] == pytest.approx(1000, rel=0.3)


@pytest.mark.parametrize("where", ["attribute", "list", "event"])
@pytest.mark.parametrize("index", [0, 2])
def test_large_spans_leave_early_whether_kept_or_not(fleet, caplog, index, where):
    service, text = fleet.add(index=index), "x" * 100_000
    service.announcements.max_waiting_bytes = 1_000_000
    for _ in range(30):
        with service.start("chat") as span:
            if where == "event":
                span.add_event("prompt", {"text": text})
            else:
                span.set_attribute("prompt", [text] if where == "list" else text)
    (buffer,) = service.announcements.buffers
    assert (buffer.spans_waiting, buffer.released_early) == (9, 21)
    assert ["the oldest leave early" in message for message in caplog.messages] == [True]
    service.provider.shutdown()
    assert len(service.spans) == (30 if index else 0)


@pytest.mark.parametrize("wrapped", [False, True], ids=["in code", "from the environment"])
@pytest.mark.parametrize("ending", ["force_flush", "shutdown", "time"])
def test_nothing_kept_is_lost_though_more_waits_than_the_queue_takes(fleet, ending, wrapped):
    service = fleet.add(f"{POLICY},back_pressure=false", index=2, processor=False)
    batch = BatchSpanProcessor(exporter := InMemorySpanExporter(), 16, 60_000, 8)
    service.provider.add_span_processor(batch if wrapped else PartialSpanProcessor(batch))
    if wrapped:
        wrap_processors(service.provider, PartialSpanProcessor)
    for _ in range(100):
        request_with(service, 1).end()
    request_with(service, 1, "of an open request")
    assert not exporter.get_finished_spans()
    while ending == "time" and service.announcements.buffers[0].spans_waiting:
        fleet.wait()
        batch.force_flush()
    assert getattr(service.provider, "shutdown" if ending == "time" else ending)() is not False
    found = totals(exporter.get_finished_spans())
    assert found == {"query": 400, "request": 400, "of an open request": 4}


@pytest.mark.parametrize("policy", ["1/4", "parent", "1/4,whole=1/h,unusual=1/h", "each=1/h"])
def test_a_request_that_waited_packed_is_exported_as_one_that_did_not(policy, monkeypatch):
    def exported(pack):
        monkeypatch.setattr(waiting, "packed", pack)
        monkeypatch.setattr(sdk, "_span_ids", itertools.count(1))
        fleet, random = Fleet(), Random(1)
        front, back = (
            fleet.add("1/2,errors=1,keep=trace"),
            fleet.add(f"{policy},errors=1,keep=trace"),
        )
        for _ in range(60):
            request = front.start("request", start_time=1)
            spans = [back.start("served", headers_of(request), kind=SpanKind.SERVER, start_time=2)]
            for start in range(3, 7):
                parent, attributes = random.choice(spans), {"text": "a", "number": start}
                spans.append(back.start("work", parent, attributes=attributes, start_time=start))
            spans[1].set_status(StatusCode.OK)
            for span in (*random.sample(spans[1:], 4), spans[0]):
                span.end(9)
            fail(request)
        fleet.wait()
        spans = sorted(back.spans, key=lambda span: span.context.span_id)
        described = [(s.to_json(), s.instrumentation_scope, s.parent.is_remote) for s in spans]
        return [re.sub(r";sn:[^;']*", "", str(each)) for each in described]

    packs = []
    with_packing = exported(lambda batch: packs.append(packed(batch)) or packs[-1])
    assert len(list(filter(None, packs))) >= 10
    assert len(with_packing) == 300
    assert with_packing == exported(lambda _: None)


def test_two_processors_export_the_same(fleet):
    service, second = fleet.add(index=0), InMemorySpanExporter()
    service.provider.add_span_processor(PartialSpanProcessor(batch := BatchSpanProcessor(second)))
    with request_with(service, 2) as request:
        pass
    fail(fleet.add().start("task", headers_of(request)))
    fleet.wait()
    batch.shutdown()
    states = [[s.context.trace_state for s in it] for it in (service.spans, second._finished_spans)]
    assert states[0] == states[1]
    assert [span.parent and span.parent.span_id for span in service.spans] == [
        id_of(request)
    ] * 2 + [None]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_exports_its_own_spans_as_it_ends_and_none_of_its_parents(fleet, tmp_path):
    service = fleet.add(index=2)
    service.start("in the parent").end()

    def child():
        service.exporter.export = lambda spans: (tmp_path / spans[0].name).touch()
        service.start("its first request").end()
        assert (tmp_path / "its first request").exists()  # It may be a job that ends in os._exit.
        service.start("a later one").end()
        assert not (tmp_path / "a later one").exists()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    fleet.wait()
    assert process.exitcode == 0
    assert {path.name for path in tmp_path.iterdir()} == {"its first request", "a later one"}
    assert weights(service) == {"in the parent": 4}
