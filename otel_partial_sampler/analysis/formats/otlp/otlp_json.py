"""OTLP/JSON in every spelling that is in use. This is the plain path, which defines the answers."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from .. import fields
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, filled, integer, mapping, objects, text
from ..records import Json, Record

_OLD_NAMES = {
    "batches": "resourceSpans",  # Tempo
    "instrumentationLibrarySpans": "scopeSpans",  # OTLP before 0.15
    "instrumentationLibrary": "scope",
}
_ENVELOPES = ("result", "trace", "data")  # Jaeger's API v3, Tempo's v2, and Aspire's dashboard


def matches(document: Json) -> bool:
    message = _unwrapped(document)
    if "resourceSpans" in message or "resource_spans" in message:
        return True
    batches = message.get("batches")  # a word that an application's own logs may use too
    return isinstance(batches, list) and all(isinstance(batch, dict) for batch in batches)


def is_search_result(document: Json) -> bool:
    """Exporters write their spans at the top, and backends put them under a key of their own."""
    return "resourceSpans" not in document and "resource_spans" not in document


def reported_loss(document: Json) -> str | None:
    """What a backend's answer says that it left out."""
    if document.get("status") in ("PARTIAL", 1):
        reason = text(document.get("message"), "message")[:200]
        return "Tempo calls this trace partial" + (f" ({reason!r})" if reason else "")
    total, returned = document.get("totalCount"), document.get("returnedCount")
    if isinstance(total, int) and isinstance(returned, int) and returned < total:
        return f"Aspire's answer is partial: it has {returned:,} of {total:,} results"
    return None


def records(document: Json) -> Iterator[Record]:
    for group in _members(_renamed(_unwrapped(document)), "resourceSpans"):
        resource = resource_of(group.get("resource"))
        for scoped in _members(group, "scopeSpans"):
            scope = _scope(_member(scoped, "scope"))
            for span in _members(scoped, "spans"):
                yield Record(resource, scope, _span(span))


def resource_of(resource: Any) -> Json:
    return _attributes(_renamed(mapping(resource, "resource")))


def _unwrapped(document: Json) -> Json:
    inner = (document.get(name) for name in _ENVELOPES)
    return next((message for message in inner if isinstance(message, dict)), {}) | document


@fields.naming_the_span("traceId", "spanId", "name")
def _span(span: Json) -> Json:
    status = _member(span, "status")
    return fields.span(
        trace_id=fields.required_id(span.get("traceId"), TRACE_ID_DIGITS, "traceId"),
        span_id=fields.required_id(span.get("spanId"), SPAN_ID_DIGITS, "spanId"),
        name=text(span.get("name"), "name"),
        kind=fields.enum(span.get("kind"), fields.KIND_SPELLINGS, "kind"),
        start=integer(span.get("startTimeUnixNano"), "startTimeUnixNano"),
        end=integer(span.get("endTimeUnixNano"), "endTimeUnixNano"),
        parentSpanId=fields.optional_id(span.get("parentSpanId"), SPAN_ID_DIGITS, "parentSpanId"),
        traceState=text(span.get("traceState"), "traceState"),
        flags=integer(span.get("flags"), "flags"),
        status=filled(
            code=fields.enum(status.get("code"), fields.STATUS_SPELLINGS, "the status code"),
            message=text(status.get("message"), "the status message"),
        ),
        **_attributes(span),
        events=[_event(event) for event in _members(span, "events")],
        links=[_link(link) for link in _members(span, "links")],
        droppedEventsCount=integer(span.get("droppedEventsCount"), "droppedEventsCount"),
        droppedLinksCount=integer(span.get("droppedLinksCount"), "droppedLinksCount"),
    )


def _scope(scope: Json) -> Json:
    name, version = text(scope.get("name"), "scope name"), text(scope.get("version"), "version")
    return filled(name=name, version=version) | _attributes(scope)


def _event(event: Json) -> Json:
    time = integer(event.get("timeUnixNano"), "timeUnixNano")
    return fields.event(time, text(event.get("name"), "an event's name"), **_attributes(event))


def _link(link: Json) -> Json:
    return filled(
        traceId=fields.optional_id(link.get("traceId"), TRACE_ID_DIGITS, "a link's traceId"),
        spanId=fields.optional_id(link.get("spanId"), SPAN_ID_DIGITS, "a link's spanId"),
        traceState=text(link.get("traceState"), "traceState"),
        flags=integer(link.get("flags"), "flags"),
    ) | _attributes(link)


def _attributes(owner: Json) -> Json:
    return filled(
        attributes=_pairs(owner.get("attributes"), 0),
        droppedAttributesCount=integer(owner.get("droppedAttributesCount"), "a dropped count"),
    )


def _pairs(pairs: Any, depth: int) -> list[Json]:
    return [
        {"key": text(pair.get("key"), "key"), "value": value_of(pair.get("value"), depth)}
        for pair in objects(pairs, "attributes")
    ]


def value_of(value: Any, depth: int) -> Json:
    for kind, content in mapping(value, "an attribute's value").items():
        if content is None:
            continue
        match kind := _canonical_name(kind):
            case "stringValue":
                return {kind: text(content, kind)}
            case "intValue":
                return {kind: str(integer(content, kind, lowest=-(1 << 63)))}
            case "boolValue":
                if not isinstance(content, bool):
                    raise fields.wrong(kind, content, "true or false")
                return {kind: content}
            case "doubleValue":
                try:
                    return {kind: fields.double(float(content))}
                except (TypeError, ValueError, OverflowError):
                    raise fields.wrong(kind, content, "a number") from None
            case "bytesValue":
                return {kind: text(content, kind)}
            case "arrayValue":
                items = objects(mapping(content, kind).get("values"), kind)
                return {kind: {"values": [value_of(item, fields.deeper(depth)) for item in items]}}
            case "kvlistValue":
                pairs = mapping(content, kind).get("values")
                return {kind: {"values": _pairs(pairs, fields.deeper(depth))}}
    return {}


def _member(owner: Json, name: str) -> Json:
    return _renamed(mapping(owner.get(name), name))


def _members(owner: Json, name: str) -> Iterator[Json]:
    return map(_renamed, objects(owner.get(name), name))


def _renamed(message: Json) -> Json:
    """Where a field has two spellings at once, the canonical one counts unless it is empty."""
    others = {_canonical_name(name): value for name, value in message.items()}
    if len(others) < len(message):
        others = {_canonical_name(name): value for name, value in message.items() if value}
        others |= {name: message[name] for name in others if message.get(name)}
    return others


@lru_cache(maxsize=256)
def _canonical_name(name: str) -> str:
    if name.islower():
        name = re.sub(r"_([a-z])", lambda match: match[1].upper(), name)
    return _OLD_NAMES.get(name, name)
