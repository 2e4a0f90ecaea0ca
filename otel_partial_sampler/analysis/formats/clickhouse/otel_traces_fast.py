"""The fast path for `otel_traces` rows, which are nearly the span table already."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....wire.attributes import WEIGHT_ATTRIBUTES
from ...model.arrays import text_bytes
from ...model.table import Wanted, schema
from .. import fields
from ..chunks import Chunk, batches_of
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS
from ..limits import Malformed, NeedsPlainPath, refusal
from ..records import failure_of, records_to_batch
from ..weights import ATTRIBUTE_MARK, weight_in, with_weight
from . import otel_traces


def chunk_of(rows: pa.RecordBatch, place: str) -> Chunk:
    return Chunk(place, rows.get_total_buffer_size(), rows, otel_traces.records, _batch)


def to_batch(rows: pa.RecordBatch, wanted: Wanted) -> pa.RecordBatch:
    """The span table for rows that are in memory already, as a DataFrame's are."""
    place = "the table"
    try:
        rows = rows.select(otel_traces.needed_columns(rows.schema.names, wanted))
    except Malformed as error:
        raise refusal(place, error) from None
    batches = batches_of([chunk_of(rows, place)] if rows.num_rows else [], wanted)
    return pa.concat_batches([records_to_batch((), wanted), *batches])


def _batch(contents: list[pa.RecordBatch], wanted: Wanted) -> pa.RecordBatch:
    if wanted.all_attributes:
        raise NeedsPlainPath("only the plain path writes JSON")
    try:
        rows = otel_traces.simplified(pa.concat_batches(contents) if contents[1:] else contents[0])
        start = rows["Timestamp"].cast(pa.int64()).fill_null(0)
        service = _strings(rows["ServiceName"])
        end = pc.add_checked(start, rows["Duration"].cast(pa.int64()).fill_null(0))
        earliest = pc.min_element_wise(start, end)
        if pc.any(pc.or_(pc.equal(service, ""), pc.less(earliest, 0))).as_py():
            raise NeedsPlainPath("a service has no name, or a time is negative")
        columns = [
            _ids(rows["TraceId"], TRACE_ID_DIGITS, required=True),
            _ids(rows["SpanId"], SPAN_ID_DIGITS, required=True),
            _ids(rows["ParentSpanId"], SPAN_ID_DIGITS, required=False),
            _tracestates(rows),
            service,
            _strings(rows["SpanName"]),
            _enums(rows["SpanKind"], fields.KIND_SPELLINGS),
            _enums(rows["StatusCode"], fields.STATUS_SPELLINGS),
            start,
            end,
            *(_attribute(rows, key, service) for key in wanted.attributes),
            *([_failures(rows)] if wanted.failures else []),
        ]
    except pa.ArrowException as error:
        raise NeedsPlainPath(str(error)) from None
    return pa.RecordBatch.from_arrays(columns, schema=schema(wanted))


def may_have_weights(rows: pa.RecordBatch) -> bool:
    """Whether an attribute's key, or the JSON of all, has ATTRIBUTE_MARK."""
    columns = [rows[name] for name in otel_traces.ATTRIBUTES if name in rows.schema.names]
    texts = (column.keys if pa.types.is_map(column.type) else column for column in columns)
    return any(pc.any(pc.match_substring(text, ATTRIBUTE_MARK)).as_py() for text in texts)


def _tracestates(rows: pa.RecordBatch) -> pa.Array:
    """With any weight from an attribute."""
    names = rows.schema.names
    states = _strings(rows["TraceState"]) if "TraceState" in names else pa.repeat("", len(rows))
    if not may_have_weights(rows):
        return states

    def weight_attributes(name: str) -> list[dict[str, str]]:
        found: list[dict[str, str]] = [{} for _ in range(len(rows))]
        for key in WEIGHT_ATTRIBUTES if name in names else ():
            values = pc.map_lookup(rows[name], pa.scalar(key), "last")
            if values.type != pa.string():
                raise NeedsPlainPath("a map holds no strings")
            for own, value in zip(found, values.to_pylist(), strict=True):
                if value is not None:
                    own[key] = value
        return found

    weights = map(weight_in, *map(weight_attributes, otel_traces.ATTRIBUTES))
    return pa.array(map(with_weight, states.to_pylist(), weights), pa.string())


def _failures(rows: pa.RecordBatch) -> pa.Array:
    """Only the rows with a status message or an event take the plain path."""
    has_details = pa.repeat(False, len(rows))
    for name in {"StatusMessage", "Events", "Events.Name"}.intersection(rows.schema.names):
        length = pc.binary_length if name == "StatusMessage" else pc.list_value_length
        has_details = pc.or_(has_details, pc.greater(length(rows[name]), 0).fill_null(False))
    found = [failure_of(record.span) for record in otel_traces.records(rows.filter(has_details))]
    return pc.replace_with_mask(
        pa.nulls(len(rows), pa.string()), has_details, pa.array(found, pa.string())
    )


def _strings(column: pa.Array) -> pa.Array:
    if column.type not in (pa.string(), pa.null()):
        raise NeedsPlainPath("a column holds no strings")
    return column.cast(pa.string()).fill_null("")


def _ids(column: pa.Array, digits: int, *, required: bool) -> pa.Array:
    ids = _strings(column)
    lengths = np.diff(text_bytes(ids)[1])
    is_whole = (lengths == digits) | (lengths == 0) & (not required)
    if (
        not (is_whole.all() and _is_lowercase_hex(ids))
        or pc.any(pc.equal(ids, "0" * digits)).as_py()
    ):
        raise NeedsPlainPath("an id is not canonical")
    return ids


def _is_lowercase_hex(ids: pa.Array) -> bool:
    """Measured: a regular expression takes ten times as long."""
    text = text_bytes(ids)[0]
    # The bytes are unsigned, so this puts those between the digits and the letters lowest.
    between = (text - ord(":")).min(initial=0xFF) < ord("a") - ord(":")
    return not (between or text.min(initial=0xFF) < ord("0") or text.max(initial=0) > ord("f"))


def _enums(column: pa.Array, spellings: Mapping[str, int]) -> pa.Array:
    encoded = pc.dictionary_encode(column)
    values = [*encoded.dictionary.to_pylist(), None]
    numbers = pa.array([fields.enum(value, spellings, "an enum") for value in values], pa.int8())
    return numbers.take(encoded.indices.fill_null(len(values) - 1))


def _attribute(rows: pa.RecordBatch, key: str, service: pa.Array) -> pa.Array:
    found = [
        pc.map_lookup(rows[name], pa.scalar(key), "last") if name in rows.schema.names else None
        for name in otel_traces.ATTRIBUTES
    ]
    if key == "service.name":
        found[1] = service
    if any(column is not None and column.type != pa.string() for column in found):
        raise NeedsPlainPath("a map holds no strings")
    return pc.coalesce(*(c for c in found if c is not None), pa.nulls(len(rows), pa.string()))
