"""Spans that were sampled and never arrived, and inputs that only look like that."""

import json
import random
import threading

import pytest
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.analysis.engines import shuffle
from otel_partial_sampler.analysis.formats.otlp import otlp_json
from tests.support.captures import as_json, command
from tests.support.formats import jaeger, line, otlp, respelled, tempo
from tests.support.losses import (
    BEGIN,
    CLEAN_PARTS,
    SECOND,
    as_jaeger_answer,
    serve,
    service_of,
    without_batches,
    write,
)
from tests.support.sdk import Service

SAID = "got lost after sampling"
SHARES = pytest.mark.parametrize("share", [0.02, 0.1, 0.5])


@pytest.fixture(scope="module")
def spans():
    return serve(1200)


@pytest.fixture(scope="module")
def held():
    return serve(1200, "1/2,errors=1,keep=request", restarts=2, seed=1)


@pytest.fixture
def ask(tmp_path):
    def ask(spans, measure="spans", **options):
        return estimate(measure, write(tmp_path / "spans.json", spans), **options)

    return ask


def warning_in(result):
    return next((warning for warning in result.warnings if SAID in warning), None)


def without_a_cache(spans):
    """The whole of one kind of span, which is a third of `web`."""
    return [span for span in spans if span.name != "cache"]


@SHARES
def test_dropped_batches(ask, spans, share):
    left = without_batches(spans, share)
    assert ask(left).input.lost == pytest.approx(len(spans) - len(left), rel=0.1)


@SHARES
def test_dropped_batches_of_held_spans_across_restarts(ask, held, share):
    left = without_batches(held, share, size=4)
    assert ask(left).input.lost == pytest.approx(len(held) - len(left), rel=0.15)


@pytest.mark.parametrize("name", ["request", "cache", "call"])
def test_a_filter_that_drops_one_kind_of_span(ask, spans, name):
    result = ask([span for span in spans if span.name != name])
    assert result.input.lost == pytest.approx(1200, rel=0.1)
    percent = float(warning_in(result).partition("(")[2].partition("% of web)")[0])
    assert percent == pytest.approx(33.3, rel=0.05)


def test_a_loss_right_after_a_start_among_slow_spans(ask, spans):
    assert ask(spans[:200] + spans[400:]).input.lost == pytest.approx(200, rel=0.05)


def test_one_span_is_enough(ask, spans):
    middle = next(span for span in spans[2000:] if span.name == "cache")
    assert ask([span for span in spans if span is not middle]).input.lost == 1


class StallingExporter(InMemorySpanExporter):
    def __init__(self):
        super().__init__()
        self.is_busy, self.may_go_on = threading.Event(), threading.Event()

    def export(self, spans):
        self.is_busy.set()
        assert self.may_go_on.wait(60)
        return super().export(spans)


@SHARES
@pytest.mark.parametrize("in_one_trace", [False, True])
def test_a_full_export_queue(ask, share, in_one_trace):
    total, capacity, batch = 1000, 100, 50
    exporter, sampler = StallingExporter(), PartialSampler("1,back_pressure=false")
    provider = TracerProvider(sampler, Resource({"service.name": "cart"}))
    queue = BatchSpanProcessor(exporter, capacity, max_export_batch_size=batch)
    provider.add_span_processor(PartialSpanProcessor(queue))
    service = Service(sampler)
    service.tracer = provider.get_tracer("test")
    root = service.start("job") if in_one_trace else None
    stalled_until = batch + capacity + round(share * total)
    for number in range(1, total + 1):
        service.start("item", root).end()
        if number == batch:
            assert exporter.is_busy.wait(60)
        if number >= stalled_until and (number - stalled_until) % batch == 0:
            exporter.may_go_on.set()
            provider.force_flush()
    provider.shutdown()

    result = ask(exporter.get_finished_spans())
    assert result.input.lost == share * total == total - result.input.spans
    assert f"({100 * share:#.3g}% of cart)" in warning_in(result)


def test_only_the_rows_of_that_service_widen_and_they_hold_the_truth(ask, spans):
    web, db = ask(without_a_cache(spans), by="service").rows
    assert web.estimate == web.low == 2400 < 3590 < web.high < 3700
    assert db.low == db.high == 600
    assert ask(without_a_cache(spans), where="service=db", strict=True).warnings == []


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        ("spans", {"by": "name", "every": "5m", "where": "service=web"}),
        ("spans", {"share": "name=call"}),
        ("spans", {"where": "name=cache"}),
        ("traces", {"without": "name=cache", "where": "service=db"}),
        ("calls", {}),
        ("depth", {}),
        ("duration", {}),
        (len, {}),
    ],
)
def test_no_row_is_exact(ask, spans, measure, options):
    result = ask(without_a_cache(spans), measure, **options)
    assert warning_in(result)
    assert result.rows
    assert all(row.low < row.high for row in result.rows if not row.statistic.startswith("p"))


def test_the_command_and_the_report(tmp_path, spans):
    path = write(tmp_path / "spans.json", without_a_cache(spans))
    assert as_json("estimate", "spans", path)["input"]["lost"] == estimate("spans", path).input.lost
    _, table, errors = command("estimate", "spans", path)
    assert "exact" not in table
    assert "% of web) " + SAID in errors
    assert command("report", path, "--output", tmp_path / "page.html")[0] == 0
    assert (tmp_path / "page.html").read_text().count("% of web) " + SAID) == 1
    for arguments in (("estimate", "spans"), ("report", "--output", tmp_path / "no.html")):
        status, out, errors = command(*arguments, path, "--strict")
        assert (status != 0, out, SAID in errors) == (True, "", True)
    with pytest.raises(InputError, match=SAID):
        estimate("traces", path, strict=True)


def test_the_answer_is_the_same_however_the_input_is_divided(ask, spans, monkeypatch):
    left = without_batches(spans, 0.1)
    whole = ask(left)
    monkeypatch.setattr(shuffle, "TABLE_BYTES", 40_000)
    divided = ask([*reversed(left)])
    assert (divided.input, divided.warnings) == (whole.input, whole.warnings)
    assert ask(left + left).input.lost == whole.input.lost > 0


def test_a_time_range_has_only_its_own_losses(ask, spans):
    def is_lost(span):
        return span.name == "cache" and 400 < (span.start_time - BEGIN) / SECOND < 450

    left = [span for span in spans if not is_lost(span)]
    assert ask(left, until="2023-11-14T22:19:00Z").input.lost == 0
    assert ask(left, since="2023-11-14T22:16:00Z").input.lost == 100


@pytest.mark.parametrize("part", CLEAN_PARTS)
def test_a_part_of_the_spans_raises_no_alarm(ask, spans, held, part):
    draw = random.Random(1)
    for source in (spans, held, held):
        result = ask(part(draw, source))
        assert (result.input.lost, warning_in(result)) == (0, None)


@pytest.mark.parametrize("lasts", [5, 50, 200])
def test_a_burst_of_long_spans_from_before_the_window_raises_no_alarm(ask, lasts):
    service = Service("1")
    early = [service.start(start_time=BEGIN) for _ in range(300)]
    for tenth in range(1, 3000):
        time = BEGIN + tenth * SECOND // 10
        service.start(start_time=time).end(time + 1000)
        for span in early if tenth == 10 * lasts else ():
            span.end(time)
    assert ask([span for span in service.spans if span.start_time > BEGIN]).input.lost == 0


def test_the_answer_to_a_search_raises_no_alarm(tmp_path, spans):
    called = {span.context.trace_id for span in spans if service_of(span) == "db"}
    path = write(tmp_path / "spans.json", [s for s in spans if s.context.trace_id in called])
    assert estimate("spans", path).input.lost > 1000
    records = list(otlp_json.records(json.loads(path.read_text())))
    assert estimate("spans", as_jaeger_answer(path)).input.lost == 0
    for data in (jaeger(records), line(respelled(otlp(records), tempo))):
        path.write_bytes(data)
        result = estimate("spans", path)
        assert (result.input.spans, result.input.lost) == (len(records), 0)


def test_a_stage_that_samples_again_has_lost_nothing(tmp_path, spans):
    path = write(tmp_path / "spans.json", [s for s in spans if s.context.trace_id >> 55 & 1])
    assert estimate("spans", path).input.lost > 1000
    path.write_text(path.read_text().replace("ot=th:0", "ot=th:8"))
    assert estimate("spans", path, strict=True).warnings == []
