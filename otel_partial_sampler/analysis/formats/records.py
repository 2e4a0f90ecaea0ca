"""Whole spans in canonical OTLP/JSON spelling, and the plain way from them to the span table."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyarrow as pa

from ...wire.attributes import WEIGHT_ATTRIBUTES
from ..model import table
from ..model.failure import EXCEPTION_EVENTS, format_failure
from .weights import weight_in, with_weight

Json = dict[str, Any]

UNKNOWN_SERVICE = "unknown_service"
"""The SDKs' word for a nameless service."""


class Record(NamedTuple):
    """One span. Records share their resources, scopes and attributes, so copy before changing.

    Ids are lowercase hex, enums are numbers, and 64-bit integers are decimal strings. A span always
    has `traceId`, `spanId`, `name`, `kind`, `startTimeUnixNano` and `endTimeUnixNano`. Any other
    field is left out when it is empty or zero, as `parentSpanId` is on a root.
    """

    resource: Json
    scope: Json
    span: Json


def records_to_batch(records: Iterable[Record], wanted: table.Wanted) -> pa.RecordBatch:
    rows = []
    last_resource = None
    for resource, _, span in records:
        if resource is not last_resource:
            last_resource, inherited = resource, plain_attributes(resource.get("attributes", ()))
            service = service_of(inherited)
        row = [
            span["traceId"],
            span["spanId"],
            span.get("parentSpanId", ""),
            with_weight(span.get("traceState", ""), attribute_weight(span, inherited)),
            service,
            span["name"],
            span["kind"],
            span.get("status", {}).get("code", 0),
            int(span["startTimeUnixNano"]),
            int(span["endTimeUnixNano"]),
        ]
        if wanted.any_attributes:
            values = inherited | plain_attributes(span.get("attributes", ()))
            row += [as_text(values.get(key)) for key in wanted.attributes]
            if wanted.all_attributes:
                row.append(as_text(values))
            if wanted.failures:
                row.append(failure_of(span))
        rows.append(row)
    schema = table.schema(wanted)
    return pa.record_batch(list(zip(*rows, strict=True)) or [()] * len(schema), schema=schema)


def failure_of(span: Json) -> str | None:
    exception = None
    for event in span.get("events", ()):
        if event["name"] in EXCEPTION_EVENTS:
            exception = plain_attributes(event.get("attributes", ()))
    return format_failure(span.get("status", {}).get("message", ""), exception)


def attribute_weight(span: Json, resource: Json) -> float | None:
    """By the span's `SampleRate` or `_MS.sampleRate`, else by its resource's plain attributes."""
    own = [pair for pair in span.get("attributes", ()) if pair["key"] in WEIGHT_ATTRIBUTES]
    if not own and resource.keys().isdisjoint(WEIGHT_ATTRIBUTES):
        return None
    return weight_in(plain_attributes(own), resource)


def service_of(resource: Json) -> str:
    """From a resource's plain attributes."""
    return as_text(resource.get("service.name")) or UNKNOWN_SERVICE


def plain_attributes(pairs: Iterable[Json]) -> Json:
    """Canonical attributes as Python values. Of two with one key, the last with a value counts."""
    return {pair["key"]: plain_value(pair["value"]) for pair in pairs if pair["value"]}


def plain_value(value: Json) -> Any:
    """Bytes stay in base64, and a double that is not finite stays `NaN` or `Infinity`, as text."""
    for kind, content in value.items():
        if kind == "intValue":
            return int(content)
        if kind == "arrayValue":
            return [plain_value(item) for item in content.get("values", ())]
        if kind == "kvlistValue":
            return plain_attributes(content.get("values", ()))
        return content
    return None


def as_text(value: Any) -> str | None:
    """A plain value as an attribute column holds it."""
    if value is None or isinstance(value, str):
        return value
    return str(value) if type(value) is int else _encode(value)  # the encoder is slow to start


_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
