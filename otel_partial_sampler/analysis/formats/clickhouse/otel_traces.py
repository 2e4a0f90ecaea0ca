"""Rows in the columns of the ClickHouse exporter's `otel_traces` table, wherever they come from."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...model.arrays import text_bytes
from ...model.table import Wanted
from .. import fields
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, filled, text
from ..limits import Malformed
from ..records import Json, Record
from ..weights import THRESHOLD_MARK

REQUIRED = (
    *("TraceId", "SpanId", "ParentSpanId", "ServiceName", "SpanName"),
    *("SpanKind", "StatusCode", "Timestamp", "Duration"),
)
ATTRIBUTES = ("SpanAttributes", "ResourceAttributes")
ENUMS = ("SpanKind", "StatusCode")
_DICTIONARY = pa.dictionary(pa.int32(), pa.string())
_ID_DIGITS = {"TraceId": TRACE_ID_DIGITS, "SpanId": SPAN_ID_DIGITS, "ParentSpanId": SPAN_ID_DIGITS}
_ORIGIN = ("ServiceName", "ResourceAttributes", "ScopeName", "ScopeVersion")
FAILURES = ("StatusMessage", "Events")
_DETAILS = (*_ORIGIN, *FAILURES, "Links")


def needed_columns(
    names: Sequence[str], wanted: Wanted | None, *, weights: bool = True
) -> list[str]:
    """Without `weights`, the attributes are not read for the sake of spans with no threshold."""
    if missing := [name for name in REQUIRED if name not in names]:
        raise Malformed(f"these columns of otel_traces are missing: {', '.join(missing)}")
    needed = [*REQUIRED, "TraceState"]
    if wanted is None:
        needed += [*ATTRIBUTES, *_DETAILS]
    elif wanted.any_attributes or weights:
        needed += [*ATTRIBUTES, *FAILURES * wanted.failures]
    return [name for name in names if name.partition(".")[0] in needed]


def lacks_thresholds(rows: pa.RecordBatch) -> bool:
    """Whether some of these spans may have none."""
    try:
        tracestates = rows["TraceState"].cast(pa.large_binary()).fill_null(b"")
    except (KeyError, pa.ArrowException):
        return True
    return not pc.all(pc.match_substring(tracestates, THRESHOLD_MARK)).as_py()


def simplified(rows: pa.RecordBatch) -> pa.RecordBatch:
    """With one type for text and nanoseconds for times, whichever the writer chose.

    An enum's text may stay in a dictionary.
    """
    time = rows["Timestamp"].type
    if not pa.types.is_timestamp(time) and time not in (pa.int64(), pa.uint64()):
        raise Malformed(f"Timestamp has the type {time}, not a timestamp or 64 bits of nanoseconds")
    columns = {}
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        try:
            if pa.types.is_fixed_size_binary(column.type):
                column = _from_fixed_string(column, _ID_DIGITS.get(name))
            if name not in ENUMS or column.type != _DICTIONARY:
                for time in (pa.timestamp("ns", "UTC"), pa.int64()):
                    column = column.cast(_simple_type(column.type, time))
            _validate(column)
        except pa.ArrowException as error:
            raise Malformed(f"the column {name} cannot be read: {error}") from None
        columns[name] = column
    return pa.record_batch(columns)


def _validate(column: pa.Array) -> None:
    """Nothing else checks that a file's strings are UTF-8. Checking for ASCII is 5 times faster."""
    if column.type == pa.string() and len(column):
        column.view(pa.binary()).validate(full=True)
        if text_bytes(column)[0].max(initial=0) < 0x80:
            return
    column.validate(full=True)


def _from_fixed_string(column: pa.Array, digits: int | None) -> pa.Array:
    """A FixedString holds text that is padded with NULs, or an id's raw bytes."""
    if column.type.byte_width * 2 == digits:
        return pa.array([raw and raw.hex() for raw in column.to_pylist()], pa.string())
    return pc.ascii_rtrim(column.cast(pa.binary()).cast(pa.string()), "\x00")


def _simple_type(given: pa.DataType, time: pa.DataType) -> pa.DataType:
    types = pa.types
    if types.is_dictionary(given):
        return _simple_type(given.value_type, time)
    if given in (pa.binary(), pa.large_binary(), pa.large_string(), pa.string_view()):
        return pa.string()
    if types.is_fixed_size_binary(given):
        return pa.string()
    if types.is_timestamp(given):
        return time
    if types.is_decimal(given):  # how Spark holds an unsigned 64-bit integer
        return pa.uint64()
    if types.is_duration(given):
        return pa.duration("ns") if types.is_timestamp(time) else time
    if types.is_map(given):
        return pa.map_(_simple_type(given.key_type, time), _simple_type(given.item_type, time))
    if types.is_list(given) or types.is_large_list(given):
        return pa.list_(_simple_type(given.value_type, time))
    if types.is_struct(given):
        return pa.struct([(field.name, _simple_type(field.type, time)) for field in given])
    return given


def records(rows: pa.RecordBatch) -> Iterator[Record]:
    return records_of_rows(simplified(rows).to_pylist())


def records_of_rows(rows: Iterable[Json]) -> Iterator[Record]:
    """Their times are in nanoseconds."""
    by_origin: dict[str, tuple[Json, Json]] = {}
    for row in rows:
        origin = [row.get(name) for name in _ORIGIN]
        if (key := repr(origin)) not in by_origin:
            by_origin[key] = _resource_and_scope(*origin)
        yield Record(*by_origin[key], _span(row))


def _resource_and_scope(
    service: Any, attributes: Any, name: Any, version: Any
) -> tuple[Json, Json]:
    values = _values(attributes) | filled(**{"service.name": text(service, "ServiceName")})
    return (
        filled(attributes=fields.typed_attributes(values)),
        filled(name=text(name, "ScopeName"), version=text(version, "ScopeVersion")),
    )


@fields.naming_the_span("TraceId", "SpanId", "SpanName")
def _span(row: Json) -> Json:
    start = fields.integer(row["Timestamp"], "Timestamp")
    return fields.span(
        trace_id=fields.required_id(_unpadded(row["TraceId"]), TRACE_ID_DIGITS, "TraceId"),
        span_id=fields.required_id(_unpadded(row["SpanId"]), SPAN_ID_DIGITS, "SpanId"),
        name=text(row["SpanName"], "SpanName"),
        kind=fields.enum(row["SpanKind"], fields.KIND_SPELLINGS, "SpanKind"),
        start=start,
        end=fields.end_time(start, row["Duration"], 1, "Duration"),
        parentSpanId=_optional_id(row["ParentSpanId"], SPAN_ID_DIGITS, "ParentSpanId"),
        traceState=text(row.get("TraceState"), "TraceState"),
        status=filled(
            code=fields.enum(row["StatusCode"], fields.STATUS_SPELLINGS, "StatusCode"),
            message=text(row.get("StatusMessage"), "StatusMessage"),
        ),
        attributes=_attributes(row.get("SpanAttributes")),
        events=[
            fields.event(
                fields.integer(event.get("Timestamp"), "Events.Timestamp"),
                text(event.get("Name"), "Events.Name"),
                attributes=_attributes(event.get("Attributes")),
            )
            for event in _nested(row, "Events", "Timestamp", "Name", "Attributes")
        ],
        links=[
            filled(
                traceId=_optional_id(link.get("TraceId"), TRACE_ID_DIGITS, "Links.TraceId"),
                spanId=_optional_id(link.get("SpanId"), SPAN_ID_DIGITS, "Links.SpanId"),
                traceState=text(link.get("TraceState"), "Links.TraceState"),
                attributes=_attributes(link.get("Attributes")),
            )
            for link in _nested(row, "Links", "TraceId", "SpanId", "TraceState", "Attributes")
        ],
    )


def _optional_id(value: Any, digits: int, column: str) -> str:
    return fields.optional_id(_unpadded(value), digits, column)


def _unpadded(value: Any) -> Any:
    """A FixedString keeps its padding within an array, and when Spark has read it."""
    return value.rstrip("\x00") if isinstance(value, str) else value


def _nested(row: Json, column: str, *names: str) -> list[Json]:
    """ClickHouse exports a Nested column as parallel arrays, or on request as one of structs."""
    if column in row:
        return fields.objects(row[column], column)
    arrays = [row.get(f"{column}.{name}") or [] for name in names]
    if not all(isinstance(array, list) for array in arrays):
        raise Malformed(f"the columns of {column} are not arrays")
    return [dict(zip(names, values, strict=True)) for values in zip_longest(*arrays)]


def _attributes(given: Any) -> list[Json]:
    return fields.typed_attributes(_values(given))


def _values(given: Any) -> Json:
    """From a Map column, or from the JSON column of the exporter's newer schema."""
    try:
        if isinstance(given, str):
            given = fields.mapping(decode(given or "{}"), "attributes")
        return dict(_flattened(given, "", 0) if isinstance(given, dict) else given or ())
    except (ValueError, TypeError, RecursionError):
        raise fields.wrong("a column of attributes", given, "a map or a JSON object") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> Json:
    """For `db.system` and `db.system.name`, ClickHouse writes `system` twice: once as an object."""
    values = dict(pairs)
    if len(values) == len(pairs):
        return values
    values = {}
    for key, value in pairs:
        values.update(_flattened({key: value}, "", 0))
    return values


decode = json.JSONDecoder(object_pairs_hook=_without_repeats).decode


def _flattened(values: Json, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """ClickHouse's JSON type takes the dots in a key for nesting."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.", fields.deeper(depth))
        else:
            yield prefix + key, value
