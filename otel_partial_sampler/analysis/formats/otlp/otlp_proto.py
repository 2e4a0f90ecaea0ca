"""One OTLP protobuf message."""

import base64
import re
from collections.abc import Iterator
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from opentelemetry.proto.common.v1 import common_pb2
from opentelemetry.proto.resource.v1 import resource_pb2
from opentelemetry.proto.trace.v1 import trace_pb2

from ....errors import InputError
from ...model.table import Wanted
from .. import fields
from ..chunks import Chunk, Pack
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, filled
from ..limits import MAX_NESTING, Malformed
from ..records import Json, Record, plain_attributes, plain_value
from ..weights import begins_with_weights
from .columns import Dialect, cached, pack

_UNPARSABLE = f"cannot parse protobuf: it is damaged, no OTLP, or nested over {MAX_NESTING} deep"


def _with_raw_attributes() -> Any:
    """OTLP's TracesData, but with each attribute left as the bytes of its KeyValue.

    Most attributes repeat, and bytes can be looked up. Measured on the OpenTelemetry Demo's spans,
    records then take less than half the time.
    """
    pool = descriptor_pool.DescriptorPool()
    for module in (common_pb2, resource_pb2, trace_pb2):
        file = descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        for outer in file.message_type:
            for field in (f for message in (outer, *outer.nested_type) for f in message.field):
                if field.name == "attributes":
                    field.type = field.TYPE_BYTES
                    field.ClearField("type_name")
        pool.Add(file)
    name = trace_pb2.TracesData.DESCRIPTOR.full_name
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


_TracesData = _with_raw_attributes()


def chunk_of(data: bytes, place: str) -> Chunk | None:
    """None for logs or metrics, which the file exporter may write into the same stream."""
    try:
        message = _TracesData.FromString(data)
    except DecodeError:
        if _is_other_signal(data):
            return None
        raise InputError(f"{place}: {_UNPARSABLE}") from None
    # All signals have one outer shape, so the others often parse, into spans without a start.
    spans = (s for group in message.resource_spans for sc in group.scope_spans for s in sc.spans)
    first = next(spans, None)
    if first is not None and not first.start_time_unix_nano and _is_other_signal(data):
        return None
    return Chunk(place, len(data), (message, data), _records, _pack)


def _is_other_signal(data: bytes) -> bool:
    """Whether it parses as one of them with no field left over."""
    from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
    from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

    for message in (LogsData(), MetricsData()):
        try:
            message.ParseFromString(data)
        except DecodeError:
            continue
        size = message.ByteSize()
        message.DiscardUnknownFields()
        if message.ByteSize() == size and _has_points(message):
            return True
    return False


def _has_points(message: Any) -> bool:
    """A span of nothing but ids reads as a metric's name and description, but has no points."""
    groups = getattr(message, "resource_metrics", ())
    return all(m.WhichOneof("data") for g in groups for s in g.scope_metrics for m in s.metrics)


def _records(content: tuple[Any, bytes]) -> Iterator[Record]:
    message, _ = content
    for group in message.resource_spans:
        resource = filled(**_attributes(group.resource))
        for scoped in group.scope_spans:
            given = scoped.scope
            scope = filled(name=given.name, version=given.version, **_attributes(given))
            for span in scoped.spans:
                yield Record(resource, scope, _span(span))


def _pack(contents: list[tuple[Any, bytes]], wanted: Wanted) -> Pack:
    groups = []
    for message, _ in contents:
        for group in message.resource_spans:
            resource = plain_attributes(map(_attribute, group.resource.attributes[:]))
            groups += [(resource, scoped.spans[:]) for scoped in group.scope_spans]
    stored = [data for _, data in contents]
    return pack(groups, stored, _DIALECT, wanted, has_weights=any(map(begins_with_weights, stored)))


def _span(span: Any) -> Json:
    trace_id = _id(span.trace_id.hex(), TRACE_ID_DIGITS, "trace_id")
    span_id = _id(span.span_id.hex(), SPAN_ID_DIGITS, "span_id")
    if not trace_id or not span_id:
        raise Malformed(f"the span {span.name[:60]!r} has no {'span' if trace_id else 'trace'} id")
    status = span.status
    return fields.span(
        trace_id=trace_id,
        span_id=span_id,
        name=span.name,
        kind=fields.enum(span.kind, fields.KIND_SPELLINGS, "kind"),
        start=fields.integer(span.start_time_unix_nano, "start_time_unix_nano"),
        end=fields.integer(span.end_time_unix_nano, "end_time_unix_nano"),
        parentSpanId=_id(span.parent_span_id.hex(), SPAN_ID_DIGITS, "parent_span_id"),
        traceState=span.trace_state,
        flags=span.flags,
        status=filled(
            code=fields.enum(status.code, fields.STATUS_SPELLINGS, "the status code"),
            message=status.message,
        ),
        **_attributes(span),
        events=[fields.event(e.time_unix_nano, e.name, **_attributes(e)) for e in span.events[:]],
        links=[_link(link) for link in span.links[:]],
        droppedEventsCount=span.dropped_events_count,
        droppedLinksCount=span.dropped_links_count,
    )


def _link(link: Any) -> Json:
    return filled(
        traceId=_id(link.trace_id.hex(), TRACE_ID_DIGITS, "a link's trace_id"),
        spanId=_id(link.span_id.hex(), SPAN_ID_DIGITS, "a link's span_id"),
        traceState=link.trace_state,
        flags=link.flags,
        **_attributes(link),
    )


def _id(spelled: str, digits: int, field: str) -> str:
    if len(spelled) not in (0, digits):
        raise Malformed(f"{field} has {len(spelled) // 2} bytes, not {digits // 2}")
    return spelled if spelled.strip("0") else ""


def _attributes(owner: Any) -> Json:
    # A slice is quicker than iterating over a repeated field, which ends by raising IndexError.
    pairs = list(map(_attribute, owner.attributes[:]))
    return {"attributes": pairs, "droppedAttributesCount": owner.dropped_attributes_count}


@cached
def _attribute(data: bytes) -> Json:
    try:
        return _pair(common_pb2.KeyValue.FromString(data), 0)
    except DecodeError:
        raise Malformed(_UNPARSABLE) from None


def _pair(pair: common_pb2.KeyValue, depth: int) -> Json:
    return {"key": pair.key, "value": _value(pair.value, depth)}


def _value(value: common_pb2.AnyValue, depth: int) -> Json:
    match value.WhichOneof("value"):
        case "string_value":
            return {"stringValue": value.string_value}
        case "int_value":
            return {"intValue": str(value.int_value)}
        case "bool_value":
            return {"boolValue": value.bool_value}
        case "double_value":
            return {"doubleValue": fields.double(value.double_value)}
        case "bytes_value":
            return {"bytesValue": base64.b64encode(value.bytes_value).decode()}
        case "array_value":
            items = value.array_value.values
            return {"arrayValue": {"values": [_value(v, fields.deeper(depth)) for v in items]}}
        case "kvlist_value":
            pairs = value.kvlist_value.values
            return {"kvlistValue": {"values": [_pair(p, fields.deeper(depth)) for p in pairs]}}
    return {}


def _plain_attributes(spans: list[Any], keys: set[str] | None) -> Iterator[tuple[int, str, Any]]:
    # Looking for a key's bytes spares parsing the attributes that cannot have it.
    spelled = (re.escape(key.encode(errors="replace")) for key in keys or ())
    may_be_wanted = re.compile(b"|".join(spelled)).search
    for row, span in enumerate(spans):
        for pair in map(_attribute, filter(may_be_wanted, span.attributes[:])):
            yield row, pair["key"], plain_value(pair["value"])


_DIALECT = Dialect(lambda ids: list(map(bytes.hex, ids)), _id, _plain_attributes)
