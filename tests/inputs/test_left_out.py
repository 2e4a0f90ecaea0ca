"""A file that lacks spans says so, and a bad span is named."""

import gzip
import json

import pytest

from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.analysis.formats import registry
from otel_partial_sampler.analysis.model.read_log import ReadLog
from tests.support import formats
from tests.support.captures import command
from tests.support.formats import json_lines, line, otlp, pairs, read_rows, record

CUT = "trace has more than 2 spans, showing first 2 spans only"
SKEW = "clock skew adjustment disabled; not applying calculated delta of 1ms"


def jaeger_download(warning):
    trace = formats.jaeger_trace([record(1), record(2)])
    trace["spans"][1]["warnings"] = [warning]
    return line({"data": [trace]})


def jaeger_tag(warning):
    return formats.jaeger([record(1), record(2, attributes=pairs({"@jaeger@warnings": warning}))])


def jaeger_v3(warning):
    value = {"arrayValue": {"values": [{"stringValue": warning}]}}
    warned = record(2, attributes=[{"key": "@jaeger@warnings", "value": value}])
    return line({"result": otlp([record(1), warned])})


def warning_about(data, spans):
    """The one warning, which `strict` turns into a refusal."""
    log = ReadLog()
    assert len(read_rows(data, log=log)) == spans
    with pytest.raises(InputError):
        read_rows(data, log=ReadLog(strict=True))
    (warning,) = log.warnings
    return warning


@pytest.mark.parametrize("written", [jaeger_download, jaeger_tag, jaeger_v3])
def test_a_trace_that_jaeger_cut(written):
    assert "at 2 spans, which is its max_trace_size" in warning_about(written(CUT), spans=2)
    assert len(read_rows(written(SKEW), log=ReadLog(strict=True))) == 2


def test_a_saved_answer_of_jaeger_that_ends_in_an_error():
    data = jaeger_v3(SKEW) + line({"error": {"httpCode": 500, "message": "timeout"}})
    assert "reports an error: timeout" in warning_about(data, spans=2)


FOREIGN_KEYS = {
    "Langfuse": "id traceId type parentObservationId name startTime endTime",
    "Langfuse's root": "id traceId type name startTime endTime",
    "LangSmith": "id trace_id parent_run_id start_time end_time",
    "OpenAI's agents": "object id trace_id parent_id started_at ended_at",
    "Phoenix": "context.span_id context.trace_id parent_id start_time end_time",
    "X-Ray": "id trace_id name start_time end_time",
    "Sentry": "span_id trace_id parent_span_id start_timestamp timestamp",
    "Honeycomb": "trace.span_id trace.trace_id trace.parent_id duration_ms",
    "New Relic": "id trace.id parent.id duration.ms",
}


@pytest.mark.parametrize("writer", FOREIGN_KEYS)
def test_spans_of_another_tool_between_ours(writer):
    foreign = line(dict.fromkeys(FOREIGN_KEYS[writer].split(), "x"))
    data = json_lines([record(1)]) + foreign + json_lines([record(2)])
    assert "line 2: these spans are in a format that is not read" in warning_about(data, spans=2)


@pytest.mark.parametrize(
    "keys", ["trace_id span_id start_time duration path", "traceId spanId parentId name message"]
)
def test_a_log_with_ids_is_no_span(keys):
    data = json_lines([record(1)]) + line(dict.fromkeys(keys.split(), "x"))
    assert len(read_rows(data, log=ReadLog(strict=True))) == 1


@pytest.mark.parametrize(
    "written",
    [
        formats.indented,
        formats.json_lines,
        formats.jaeger,
        formats.console,
        formats.go_indented,
        formats.json_each_row,
        lambda records: json.dumps([*map(formats.zipkin_span, records)], indent=1).encode(),
    ],
)
def test_a_bad_span_is_named(written):
    records = [record(1), record(2, parentSpanId="00000000000badad"), record(3)]
    data = written(records).replace(b"badad", b"bad!!")
    with pytest.raises(InputError, match=r"\(span '[0x]*def2', trace '\w+', name 'op 2'"):
        read_rows(data)


@pytest.fixture
def parsed(monkeypatch):
    """Has an item for each JSON value that was tried against the formats."""
    tried, format_of = [], registry._format_of
    monkeypatch.setattr(registry, "_format_of", lambda value: tried.append(1) or format_of(value))
    return tried


@pytest.mark.parametrize(
    "junk",
    [
        b"{}\n" * 200_000,
        b'{"a":1}\r\nok\r\n\r\n[]\r\n' * 30_000,
        b"{}" * 500_000 + b"\n",
        b"[\n" + b"{},\n" * 100_000 + b"{}]\n",
    ],
    ids=["lines", "several lines", "one line", "an array"],
)
def test_masses_of_small_values_are_not_read_one_by_one(junk, parsed):
    with pytest.raises(InputError, match="not a span file"):
        read_rows(gzip.compress(junk))
    assert len(read_rows(junk + json_lines([record(1)]) + junk + json_lines([record(2)]))) == 2
    with pytest.raises(InputError, match=f"line {junk.count(10) + 1}: kind is 9"):
        read_rows(junk + json_lines([record(kind=9)]))
    assert len(parsed) < 1000


def test_times_without_a_zone_are_told_once_where_the_result_rests_on_them(tmp_path):
    rows = [json.loads(row) for row in formats.json_each_row([record(1), record(2)]).splitlines()]
    for zone in ("", "Z"):
        for number, row in enumerate(rows):
            path = tmp_path / f"{number}.jsonl"
            path.write_bytes(line(row | {"Timestamp": f"2026-03-01 14:00:00.5{zone}"}))
        for options in ({}, {"since": "2026-03-01"}, {"until": "2027-01-01", "every": "1h"}):
            told = [w for w in estimate("spans", tmp_path, **options).warnings if "as UTC" in w]
            assert len(told) == (bool(options) and not zone)
        assert ("as UTC" in command("traces", tmp_path, "--since=2026-03-01")[2]) == (not zone)
