"""Jaeger's JSON, as its UI downloads it and its HTTP API answers."""

from collections.abc import Iterator
from typing import Any

from ...model.table import ERROR
from .. import fields
from ..base import JsonFormat
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, filled, mapping, microseconds, objects, text
from ..records import Json, Record
from ..tags import take_kind, take_otel, take_scope
from . import truncation
from .root_sampler import with_root_thresholds


def matches(document: Json) -> bool:
    traces = document.get("data")
    if isinstance(traces, list) and traces:
        return _is_trace(traces[0])
    return _is_trace(document) or {"data", "total", "errors"} <= document.keys()


def reported_loss(document: Json) -> str | None:
    """What the API could not deliver, such as a trace that it did not find."""
    if not (errors := objects(document.get("errors"), "errors")):
        return truncation.loss_in(_warnings(document))
    return f"Jaeger's answer reports an error: {text(errors[0].get('msg'), 'msg')[:200]}"


def records(document: Json) -> Iterator[Record]:
    for trace in _traces(document):
        yield from _trace(trace)


def _traces(document: Json) -> list[Json]:
    return [document] if _is_trace(document) else objects(document.get("data"), "data")


def _warnings(document: Json) -> Iterator[Any]:
    for trace in _traces(document):
        yield trace.get("warnings")
        for span in objects(trace.get("spans"), "spans"):
            yield span.get("warnings")
            yield from truncation.warnings_among(span.get("tags"), "tags")


def _is_trace(value: Any) -> bool:
    if not isinstance(value, dict) or not isinstance(spans := value.get("spans"), list):
        return False
    return "processes" in value or any(isinstance(s, dict) and "spanID" in s for s in spans[:1])


def _trace(trace: Json) -> list[Record]:
    processes = mapping(trace.get("processes"), "processes")
    resources = {key: _resource(process) for key, process in processes.items()}
    scopes: dict[tuple[str, str], Json] = {}
    found = []
    for given in objects(trace.get("spans"), "spans"):
        tags = _tags(given.get("tags"))
        if given.get("process") is not None:
            resource = _resource(given["process"])
        elif (key := text(given.get("processID"), "processID")) in resources:
            resource = resources[key]
        else:
            raise fields.wrong("processID", key or None, "one of the trace's processes")
        name, version = take_scope(tags)
        scope = scopes.setdefault((name, version), filled(name=name, version=version))
        found.append(Record(resource, scope, _span(given, tags)))
    return with_root_thresholds(found)


@fields.naming_the_span("traceID", "spanID", "operationName")
def _span(span: Json, tags: Json) -> Json:
    """Takes the tags that stand for fields out of `tags`."""
    trace_id = fields.required_id(span.get("traceID"), TRACE_ID_DIGITS, "traceID")
    parent_id, links = _references(span, trace_id)
    start = microseconds(span.get("startTime"), "startTime")
    kind = take_kind(tags)
    code = fields.enum(tags.pop("otel.status_code", None), fields.STATUS_SPELLINGS, "the status")
    if str(tags.get("error")).lower() == "true":
        code = ERROR
        del tags["error"]
    return fields.span(
        trace_id=trace_id,
        span_id=fields.required_id(span.get("spanID"), SPAN_ID_DIGITS, "spanID"),
        name=text(span.get("operationName"), "operationName"),
        kind=kind,
        start=start,
        end=fields.end_time(start, span.get("duration"), 1000, "duration"),
        parentSpanId=parent_id,
        traceState=text(tags.pop("w3c.tracestate", None), "w3c.tracestate"),
        status=filled(code=code, message=take_otel(tags, "status_description")),
        attributes=fields.typed_attributes(tags),
        events=[_event(log) for log in objects(span.get("logs"), "logs")],
        links=links,
    )


def _references(span: Json, trace_id: str) -> tuple[str, list[Json]]:
    """The parent and the links. As in Jaeger, a span that only follows another hangs under it."""
    references = objects(span.get("references"), "references")
    parent_id = fields.optional_id(span.get("parentSpanID"), SPAN_ID_DIGITS, "parentSpanID")
    links = []
    for reference in sorted(references, key=lambda r: r.get("refType") != "CHILD_OF"):
        trace = fields.optional_id(reference.get("traceID"), TRACE_ID_DIGITS, "traceID") or trace_id
        target = fields.optional_id(reference.get("spanID"), SPAN_ID_DIGITS, "spanID")
        if trace == trace_id and parent_id in ("", target):
            parent_id = target
        elif target:
            links.append({"traceId": trace, "spanId": target})
    return parent_id, links


def _event(log: Json) -> Json:
    values = _tags(log.get("fields"))
    name = values.pop("event") if isinstance(values.get("event"), str) else ""
    time = microseconds(log.get("timestamp"), "a log's timestamp")
    return fields.event(time, text(name, "event"), attributes=fields.typed_attributes(values))


def _resource(given: Any) -> Json:
    process = mapping(given, "a process")
    service = filled(**{"service.name": text(process.get("serviceName"), "serviceName")})
    values = service | _tags(process.get("tags")) | service
    return filled(attributes=fields.typed_attributes(values))


def _tags(tags: Any) -> Json:
    values = {}
    for tag in objects(tags, "tags"):
        value, kind = tag.get("value"), tag.get("type")
        if kind == "int64" and isinstance(value, str):  # as it writes those beyond 2^53
            value = fields.integer(value, "an int64 tag", lowest=-(1 << 63))
        elif kind == "float64":
            value = fields.as_float(value)
        values[text(tag.get("key"), "a tag's key")] = value
    return values


FORMAT = JsonFormat(
    "Jaeger JSON",
    matches,
    records,
    sign=r'"(?:CHILD_OF|FOLLOWS_FROM|spanID":\s*"\w+",\s*(?:"flags":\s*\d+,\s*)?"operationName)',
    opening=r'\{\s*"data":\s*\[\s*\{\s*"(?:traceID|spans)"',
    reported_loss=reported_loss,
    is_search_result=lambda document: True,
)
