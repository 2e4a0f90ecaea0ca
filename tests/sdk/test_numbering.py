"""The serial numbers on exported spans."""

import os
import random
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from otel_partial_sampler.sdk.ending import numbering
from otel_partial_sampler.wire.serial import LAGS, split_serial
from tests.support.sdk import Service, headers_of

SECOND = 10**9


def serial_of(span):
    found = re.search(r";sn:([0-9a-f]{16})$", span.context.trace_state["pts"])
    return found and split_serial(int(found[1], 16))


def numbers(spans):
    return [serial_of(span).number for span in spans]


def ended_after_starts_at(seconds):
    service = Service("1")
    for start in seconds:
        service.start(start_time=round(start * SECOND)).end()
    return [serial_of(span) for span in service.spans]


@pytest.mark.parametrize("policy", ["1/4", "1/4,errors=1", "1/4,errors=1,keep=request"])
def test_each_exported_span_gets_the_next_number(policy):
    service = Service(policy)
    while not service.spans:
        service.start().end()
    for number in range(60):
        request = service.start()
        query = service.start("query", request)
        query.set_status(StatusCode.UNSET if number % 3 else StatusCode.ERROR)
        query.end()
        request.end()
    assert 10 < len(service.spans) < 120
    assert numbers(service.spans) == list(range(len(service.spans)))
    assert len({serial_of(span).series for span in service.spans}) == 1


def test_threads_never_share_a_number():
    service = Service("1")
    service.start().end()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: service.start().end(), range(499)))
    assert sorted(numbers(service.spans)) == list(range(500))


def test_a_header_has_none_and_sending_one_does_not_keep_a_span_from_getting_its_own():
    service = Service("1")
    call = service.start("call", service.start())
    assert "sn:" not in headers_of(call, TraceContextTextMapPropagator())["tracestate"]
    call.end()
    assert "sn:" not in headers_of(call)["tracestate"]
    assert numbers(service.spans) == [0]


def test_services_that_share_a_processor_have_a_series_each():
    exporter = InMemorySpanExporter()
    processor, tracers = PartialSpanProcessor(SimpleSpanProcessor(exporter)), []
    for name in ("web", "db", "web"):
        provider = TracerProvider(PartialSampler("1"), Resource({"service.name": name}), False)
        provider.add_span_processor(processor)
        tracers.append(provider.get_tracer("test"))
    for tracer in tracers * 2:
        tracer.start_span("span").end()
    assert numbers(exporter.get_finished_spans()) == [0, 0, 1, 2, 1, 3]


def test_two_processors_export_the_same_numbers():
    service, second = Service("1/2,errors=1"), InMemorySpanExporter()
    service.provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(second)))
    for status in (StatusCode.ERROR, StatusCode.UNSET) * 10:
        span = service.start()
        span.set_status(status)
        span.end()
    states = [
        [dict(s.context.trace_state) for s in e] for e in (service.spans, second._finished_spans)
    ]
    assert states[0] == states[1]
    assert numbers(service.spans) == list(range(len(service.spans)))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_begins_a_series_of_its_own_even_if_it_seeds_random():
    service, (reading, writing) = Service("1"), os.pipe()
    service.start().end()
    for _ in range(2):
        if (pid := os.fork()) == 0:
            try:
                random.seed(1)
                service.start().end()
                os.write(writing, b"%d,%d " % serial_of(service.spans[-1])[:2])
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
    os.close(writing)
    with open(reading) as pipe:
        children = dict(map(int, pair.split(",")) for pair in pipe.read().split())
    assert list(children.values()) == [0, 0]
    assert serial_of(service.spans[0]).series not in children


def test_a_lag_is_how_much_later_an_earlier_number_started():
    serials = ended_after_starts_at([10, 110, 109.99, 107, 111, 11, 111])
    assert serials.pop(5) is None
    assert [LAGS[each.lag] / SECOND for each in serials] == [0, 0, 0.016, 4, 0, 0]
    assert [LAGS[each.worst_lag] / SECOND for each in serials] == [0, 0, 0.016, 4, 4, 4]
    assert [each.number for each in serials] == list(range(6))


def test_spans_that_started_before_number_0_have_a_series_of_their_own():
    first, parent, second = ended_after_starts_at([5, 4, 6])
    assert (first.series == second.series != parent.series, second.number) == (True, 1)
    assert parent.number == 0x800000


def test_numbering_goes_on_after_the_clock_was_set_back():
    first, *_, last = ended_after_starts_at([1, 10_000, *range(2, 104)])
    assert (last.series != first.series, last.number) == (True, 1)


def test_a_series_that_has_used_its_numbers_gives_way_to_a_new_one(monkeypatch):
    monkeypatch.setattr(numbering, "NUMBERS", 3)
    serials = list(filter(None, ended_after_starts_at(range(1, 7))))
    assert [each.number for each in serials] == [0, 1, 2, 0, 1]
    assert serials[0].series != serials[-1].series
