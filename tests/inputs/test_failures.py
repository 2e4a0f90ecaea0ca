"""Status messages and exceptions reach the span table, by the fast paths as by the plain one."""

import json

import pytest

from otel_partial_sampler.analysis.model.failure import Failure, parse_failure
from otel_partial_sampler.analysis.model.table import FAILURE, Wanted
from otel_partial_sampler.analysis.sources import SpanReader
from tests.support import formats
from tests.support.formats import FAILED_SPANS, json_lines, pairs, record

OTLP = {"lines": json_lines, "indented": formats.indented, "protobuf": formats.protobuf}


def parquet(records):
    def texts(event):
        return {pair["key"]: pair["value"]["stringValue"] for pair in event["attributes"]}

    events = [each.span.get("events", []) for each in records]
    columns = {
        "StatusMessage": [each.span.get("status", {}).get("message", "") for each in records],
        "Events.Name": [[event["name"] for event in own] for own in events],
        "Events.Attributes": [[json.dumps(texts(event)) for event in own] for own in events],
    }
    rows = formats.clickhouse_rows(records)
    for name, values in columns.items():
        rows = rows.append_column(name, values)
    return formats.parquet_of(rows)


def failures_in(data, tmp_path):
    (path := tmp_path / "spans").write_bytes(data)
    batches = SpanReader([path]).batches(Wanted(["a"], failures=True))
    return [
        text and parse_failure(text) for batch in batches for text in batch[FAILURE].to_pylist()
    ]


@pytest.mark.parametrize("name", [*OTLP, "parquet"])
def test_the_last_exception_and_the_status_message_are_read(name, tmp_path):
    assert failures_in((OTLP.get(name) or parquet)(FAILED_SPANS), tmp_path) == [
        None,
        Failure(status_message="no answer"),
        Failure(exception_type="KeyError", exception_message="'café'", stacktrace="a\nb"),
        None,
    ]


def test_an_opentracing_error_is_an_exception_and_a_long_stack_keeps_both_ends(tmp_path):
    fields = pairs({"error.kind": "Timeout", "stack": "first" + "x" * 10**5 + "last"})
    span = record(events=[{"timeUnixNano": "5", "name": "error", "attributes": fields}])
    (failure,) = failures_in(json_lines([span]), tmp_path)
    assert failure.exception_type == "Timeout"
    assert failure.stacktrace.replace("x", "") == "first…last"
    assert len(failure.stacktrace) == 4000
