import gc
import weakref
from math import sqrt

import pytest
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode

from otel_partial_sampler import PartialSpanProcessor
from tests.support.sdk import Clock, Service, caller, entries, headers_of, id_of, weight


def fail(span):
    span.set_status(StatusCode.ERROR)
    span.end()


def weights(service):
    return {span.name: weight(span.context.trace_state) for span in service.spans}


def test_an_error_is_kept_with_its_local_call_path_and_nothing_else():
    service = Service("1/64,errors=1", index=0)
    request = service.start("request")
    service.start("sibling", request).end()
    work = service.start("work", request)
    query = service.start("query", work, attributes={"db": "x"})
    service.start("child", query).end()
    fail(query)
    work.end()
    request.end()
    spans = service.exported()
    assert weights(service) == {"query": 1, "work": 1, "request": 1}
    assert spans["query"].parent.span_id == id_of(work)
    assert spans["work"].parent.span_id == id_of(request)
    assert spans["query"].attributes == {"db": "x", "partial_sampler.reason": "error"}
    assert entries(spans["query"])["pts"] == "r:0;p:6;d:2;b:0"


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("1/8,errors=1/2", [None, 2, 2, 2]),
        ("1/2,errors=1/8", [None, 2, 2, 2]),
        ("0,errors=1/4", [None, None, 4, 4]),
    ],
)
def test_the_threshold_is_the_one_that_applied_at_every_index(policy, expected):
    for index, wanted in enumerate(expected):
        service = Service(policy, index=index)
        fail(service.start())
        assert weights(service).get("span") == wanted


def test_slow_spans_and_the_best_of_several_boosts():
    boosts = [
        {"status": "error", "probability": "1/4"},
        {"slower_than": "500ms", "probability": "1/2"},
        {"slower_than": "2s", "status": "error"},
    ]
    service = Service({"probability": "1/64", "boost": boosts}, index=3)
    for milliseconds in (500, 501, 2001):
        for status in (StatusCode.OK, StatusCode.ERROR):
            span = service.start(f"{status.name} {milliseconds}", start_time=1)
            span.set_status(status)
            span.end(1 + milliseconds * 10**6)
    expected = {"ERROR 500": 4, "OK 501": 2, "ERROR 501": 2, "OK 2001": 2, "ERROR 2001": 1}
    assert weights(service) == expected


def test_the_path_hangs_under_the_callers_kept_span():
    root = Service(1, index=0).start()
    service = Service("1/8,errors=1")
    fail(service.start(parent=headers_of(Service("1/8").start(parent=headers_of(root)))))
    assert service.spans[0].parent.span_id == id_of(root)


def test_work_that_outlives_its_request_does_not_bring_it_back():
    service = Service("1/8,errors=1", index=0)
    request = service.start("request")
    late = service.start("late", request)
    request.end()
    fail(late)
    assert [(span.name, span.parent) for span in service.spans] == [("late", None)]


def test_a_rules_zero_is_never_boosted_and_the_path_goes_round_it():
    rules = [{"match": {"name": "noise"}, "probability": 0}]
    service = Service({"probability": "1/8", "rules": rules, "errors": 1}, index=0)
    request = service.start("request")
    noise = service.start("noise", request)
    fail(service.start("query", noise))
    fail(noise)
    request.end()
    query = service.exported()["query"]
    assert weights(service) == {"query": 1, "request": 1}
    assert query.parent.span_id == id_of(request)
    assert query.attributes["partial_sampler.skipped_spans"] == 1


def test_a_boost_gives_no_weight_to_a_span_whose_weight_is_unknown():
    service = Service("parent,errors=1/2")
    fail(service.start(parent=caller()))
    assert weights(service) == {"span": None}


def test_an_outage_stays_within_the_boosts_limit_paths_included():
    clock = Clock()
    service = Service("0,errors=50/s", clock=clock)
    for _ in range(4000):
        clock.now += 1 / 200
        request = service.start("request")
        work = service.start("work", request)
        fail(service.start("query", work))
        fail(work)
        request.end()
    assert 0.85 < len(service.spans) / (50 * 21) < 1.2
    found = [weight(span.context.trace_state) for span in service.spans if span.name == "query"]
    assert abs(sum(found) - 4000) < 4 * sqrt(sum(w * (w - 1) for w in found))


def test_two_processors_export_the_same_and_charge_once():
    def run(processors):
        service = Service("0,errors=5/s", clock=Clock())
        second = InMemorySpanExporter()
        if processors == 2:
            service.provider.add_span_processor(PartialSpanProcessor(BatchSpanProcessor(second)))
        for _ in range(100):
            fail(service.start())
        service.provider.shutdown()
        return [[entries(s) for s in e] for e in (service.spans, second._finished_spans)]

    (alone, _), (first, second) = run(1), run(2)
    assert len(alone) > 3
    assert alone == first == second


def test_only_boosts_pay_for_recording():
    assert not Service("1/8", index=0).start().is_recording()
    assert Service("1/8,slow=1s", index=0).start().is_recording()


def test_boosts_without_a_processor_say_so_once(caplog):
    service = Service("0,errors=1", processor=False)
    for _ in range(100):
        fail(service.start())
    assert ["PartialSpanProcessor" in message for message in caplog.messages] == [True]


def test_an_endless_chain_of_tasks_holds_on_to_none():
    service = Service("0,errors=1")
    span = service.start()
    first = weakref.ref(span.get_span_context().trace_state.candidate)
    for _ in range(10):
        previous, span = span, service.start(parent=span)
        previous.end()
    gc.collect()
    assert first() is None
