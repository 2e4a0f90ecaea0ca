"""Zipkin's v2 JSON, as reporters send it, its API answers and its UI downloads it.

Each record is read alone. Those that share an id may lie in different files, so `traces/repeats.py`
sorts them out.
"""

from functools import lru_cache

from ..model.table import ERROR, KINDS
from . import fields
from .base import JsonFormat
from .fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, filled, mapping, microseconds, objects, text
from .records import Json, Record
from .tags import take_kind, take_otel, take_scope

_FIELDS = {
    *("traceId", "id", "parentId", "name", "kind", "timestamp", "duration", "debug", "shared"),
    *("localEndpoint", "remoteEndpoint", "annotations", "tags"),
}


def matches(document: Json) -> bool:
    """A log line may have both ids too, but then it has fields of its own."""
    if "traceId" not in document or "id" not in document:
        return False
    annotations = document.get("annotations")
    is_v1 = isinstance(annotations, list) and any(
        isinstance(annotation, dict) and "endpoint" in annotation for annotation in annotations
    )
    return "localEndpoint" in document or (document.keys() <= _FIELDS and not is_v1)


@fields.naming_the_span("traceId", "id", "name")
def records(document: Json) -> list[Record]:
    tags = dict(mapping(document.get("tags"), "tags"))
    service = text(_endpoint(document, "localEndpoint"), "serviceName")
    scope = filled(**dict(zip(("name", "version"), take_scope(tags), strict=True)))
    kind = _kind(document, tags, from_opentelemetry=bool(scope))
    status = _status(tags)
    trace_state = text(tags.pop("w3c.tracestate", None), "w3c.tracestate")
    # Writers move this attribute into the endpoint. The Collector falls back on the local name.
    if (peer := _endpoint(document, "remoteEndpoint")) and peer != service:
        tags.setdefault("peer.service", peer)
    start, duration = microseconds(document.get("timestamp"), "timestamp"), document.get("duration")
    span = fields.span(
        trace_id=fields.required_id(document["traceId"], TRACE_ID_DIGITS, "traceId"),
        span_id=fields.required_id(document["id"], SPAN_ID_DIGITS, "id"),
        name=text(document.get("name"), "name"),
        kind=kind,
        start=start,
        end=0 if duration is None else fields.end_time(start, duration, 1000, "duration"),
        parentSpanId=fields.optional_id(document.get("parentId"), SPAN_ID_DIGITS, "parentId"),
        traceState=trace_state,
        status=status,
        attributes=fields.typed_attributes(tags),
        events=[_event(each) for each in objects(document.get("annotations"), "annotations")],
    )
    return [Record(_resource(service), scope, span)]


def _endpoint(document: Json, which: str) -> object:
    return mapping(document.get(which), which).get("serviceName")


@lru_cache(maxsize=64)
def _resource(service: str) -> Json:
    return filled(attributes=fields.typed_attributes(filled(**{"service.name": service})))


def _kind(document: Json, tags: Json, *, from_opentelemetry: bool) -> int:
    """Zipkin has no word for an internal span: the SDKs leave the kind out."""
    if kind := fields.enum(document.get("kind"), fields.KIND_SPELLINGS, "kind") or take_kind(tags):
        return kind
    if document.get("shared") is True:
        return KINDS.index("server")
    return KINDS.index("internal") if from_opentelemetry else 0


def _status(tags: Json) -> Json:
    """The tag `error` marks a failure by being there, and may hold the message."""
    code = fields.enum(tags.pop("otel.status_code", None), fields.STATUS_SPELLINGS, "the status")
    message = take_otel(tags, "status_description")
    if str(error := tags.get("error", False)).lower() != "false":
        code = ERROR
        del tags["error"]
        message = message or (text(error, "error") if error not in ("true", True) else "")
    return filled(code=code, message=message)


def _event(annotation: Json) -> Json:
    time = microseconds(annotation.get("timestamp"), "an annotation's timestamp")
    return fields.event(time, text(annotation.get("value"), "an annotation's value"))


FORMAT = JsonFormat(
    "Zipkin JSON",
    matches,
    records,
    sign='"localEndpoint',
    after_prefix=r'(?<=\s)\[?\{"traceId":"\w+","(?:parentId|id)":',
)
