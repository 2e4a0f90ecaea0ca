"""Rows of `otel_traces` as ClickHouse prints them with `FORMAT JSONEachRow` or `FORMAT JSON`."""

import re
from collections.abc import Iterator
from typing import Any

from .. import fields
from ..base import JsonFormat
from ..records import Json, Record
from . import otel_traces

_TYPICAL_COLUMNS = {"SpanId", "ParentSpanId", "SpanName", "SpanKind", "Duration"}
_WITHOUT_ZONE = re.compile(r"[-0-9]{10}[T ][0-9:.,]+")
_SECONDS = re.compile(r"([0-9]{1,10})(?:\.([0-9]{1,9}))?")


def matches(document: Json) -> bool:
    rows = document.get("data")
    if isinstance(rows, list) and rows and "meta" in document:
        return _is_row(rows[0])
    return _is_row(document) or (len(document) == 1 and bool(reported_loss(document)))


def reported_loss(document: Json) -> str | None:
    """A query that fails half-way ends its rows with the error."""
    error = document.get("exception")
    if isinstance(error, str) and "DB::Exception" in error:
        return f"ClickHouse's answer ends in an error: {error[:200]!r}"
    return None


def lacks_zone(document: Json) -> bool:
    """By default ClickHouse prints times in the server's zone, and does not name it."""
    time = (_rows(document) or [{}])[0].get("Timestamp")
    return isinstance(time, str) and bool(_WITHOUT_ZONE.fullmatch(time))


def records(document: Json) -> Iterator[Record]:
    return otel_traces.records_of_rows(map(_with_nanoseconds, _rows(document)))


def _rows(document: Json) -> list[Json]:
    return [document] if _is_row(document) else fields.objects(document.get("data"), "data")


def _is_row(value: Any) -> bool:
    """Four columns suffice, so a row without the fifth gets an error. A log may have two."""
    return isinstance(value, dict) and len(value.keys() & _TYPICAL_COLUMNS) >= 4


@fields.naming_the_span("TraceId", "SpanId", "SpanName")
def _with_nanoseconds(given: Json) -> Json:
    otel_traces.needed_columns(list(given), None)  # raises if one is missing
    row = given | {"Timestamp": _time(given["Timestamp"])}
    if isinstance(times := row.get("Events.Timestamp"), list):
        row["Events.Timestamp"] = list(map(_time, times))
    if "Events" in row:
        events = fields.objects(row["Events"], "Events")
        row["Events"] = [each | {"Timestamp": _time(each.get("Timestamp"))} for each in events]
    return row


def _time(value: Any) -> int:
    """In any `date_time_output_format`, or as nanoseconds."""
    if isinstance(value, str) and (match := _SECONDS.fullmatch(value)):
        value = match[1] + (match[2] or "").ljust(9, "0")
    if isinstance(value, str) and not value.isdigit():
        return fields.date_time(value, "Timestamp")
    return fields.integer(value, "Timestamp")


FORMAT = JsonFormat(
    "ClickHouse rows",
    matches,
    records,
    sign=r'"SpanKind\\?":\s*\\?"\w*\\?",\s*\\?"ServiceName',
    opening=r'\{"Timestamp":\s*"[^"]*",\s*"TraceId":',
    one_line=r'\{"Timestamp":"[^"]*","TraceId":',
    reported_loss=reported_loss,
    lacks_zone=lacks_zone,
    decode=otel_traces.decode,
)
