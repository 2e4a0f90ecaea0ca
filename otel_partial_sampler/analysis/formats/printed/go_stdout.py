"""What the Go SDK's `stdouttrace` exporter prints: a document for each span, maybe indented."""

import json
from functools import lru_cache
from typing import Any

from .. import fields
from ..base import JsonFormat
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, filled, mapping, objects, text
from ..records import Json, Record

_NO_TIME = "0001-01-01T00:00:00Z"  # Go's zero time, which `WithoutTimestamps` prints


def matches(document: Json) -> bool:
    return isinstance(document.get("SpanContext"), dict) and {"Parent", "SpanKind"} <= set(document)


@fields.naming_the_span("SpanContext.TraceID", "SpanContext.SpanID", "Name")
def records(document: Json) -> list[Record]:
    context, parent = document["SpanContext"], mapping(document["Parent"], "Parent")
    span = fields.span(
        trace_id=fields.required_id(context.get("TraceID"), TRACE_ID_DIGITS, "TraceID"),
        span_id=fields.required_id(context.get("SpanID"), SPAN_ID_DIGITS, "SpanID"),
        name=text(document.get("Name"), "Name"),
        kind=fields.enum(document["SpanKind"], fields.KIND_SPELLINGS, "SpanKind"),
        start=_time(document.get("StartTime"), "StartTime"),
        end=_time(document.get("EndTime"), "EndTime"),
        parentSpanId=fields.optional_id(parent.get("SpanID"), SPAN_ID_DIGITS, "Parent.SpanID"),
        traceState=text(context.get("TraceState"), "TraceState"),
        status=_status(mapping(document.get("Status"), "Status")),
        attributes=_pairs(document.get("Attributes")),
        events=[_event(event) for event in objects(document.get("Events"), "Events")],
        links=[_link(link) for link in objects(document.get("Links"), "Links")],
    )
    library = document.get("InstrumentationScope") or document.get("InstrumentationLibrary")
    library = mapping(library, "InstrumentationScope")
    scope = filled(
        name=text(library.get("Name"), "Name"), version=text(library.get("Version"), "Version")
    )
    return [Record(_resource(json.dumps(document.get("Resource"))), scope, span)]


@lru_cache(maxsize=64)
def _resource(spelled: str) -> Json:
    """Every span repeats its resource, and records share theirs."""
    return filled(attributes=_pairs(json.loads(spelled)))


def _status(status: Json) -> Json:
    """Only names are taken, since Go numbers `Error` and `Ok` the other way round from OTLP."""
    code = text(status.get("Code"), "Status.Code")
    return filled(
        code=fields.enum(code, fields.STATUS_SPELLINGS, "Status.Code"),
        message=text(status.get("Description"), "Status.Description"),
    )


def _event(event: Json) -> Json:
    time, name = _time(event.get("Time"), "Time"), text(event.get("Name"), "an event's Name")
    return fields.event(time, name, attributes=_pairs(event.get("Attributes")))


def _link(link: Json) -> Json:
    context = mapping(link.get("SpanContext"), "a link's SpanContext")
    return filled(
        traceId=fields.optional_id(context.get("TraceID"), TRACE_ID_DIGITS, "a link's TraceID"),
        spanId=fields.optional_id(context.get("SpanID"), SPAN_ID_DIGITS, "a link's SpanID"),
        traceState=text(context.get("TraceState"), "TraceState"),
        attributes=_pairs(link.get("Attributes")),
    )


def _time(value: Any, field: str) -> int:
    return 0 if value == _NO_TIME else fields.date_time(value, field)


def _pairs(pairs: Any, depth: int = 0) -> list[Json]:
    """Version 1.48 prints `{"a": 1}`, where older ones have `{"Key": "a", "Value": {...}}`."""
    if isinstance(pairs, dict):
        return fields.typed_attributes(pairs, depth)
    found = []
    for pair in objects(pairs, "Attributes"):
        if pair.keys() == {"Key", "Value"}:
            found.append({"key": text(pair["Key"], "Key"), "value": _value(pair["Value"], depth)})
        else:
            found += fields.typed_attributes(pair, depth)
    return found


def _value(given: Any, depth: int) -> Json:
    typed = mapping(given, "an attribute's Value")
    value = typed.get("Value")
    match typed.get("Type"):
        case "INT64":
            value = fields.integer(value, "an INT64", lowest=-(1 << 63))
        case "FLOAT64":
            value = fields.as_float(value)
        case "FLOAT64SLICE" if isinstance(value, list):
            value = list(map(fields.as_float, value))
        case "BYTESLICE":
            return {"bytesValue": text(value, "a BYTESLICE")}
        case "SLICE":
            items = [_value(item, fields.deeper(depth)) for item in objects(value, "a SLICE")]
            return {"arrayValue": {"values": items}}
        case "MAP":
            return {"kvlistValue": {"values": _pairs(value, fields.deeper(depth))}}
    return fields.typed_value(value, depth)


FORMAT = JsonFormat(
    "Go's stdouttrace output",
    matches,
    records,
    sign=r'"(?:ChildSpanCount|Parent\\?":\s*\{(?:\s|\\[nt])*\\?"TraceID)',
    opening=r'^\{(?:\r?\n\t)?"Name":|\{\s*"Name":\s*"(?:[^"\\]|\\.)*",\s*"SpanContext"',
    one_line=r'\{"Name":"',
    after_prefix=r'\{"Name":"(?:[^"\\]|\\.)*","SpanContext":',
)
