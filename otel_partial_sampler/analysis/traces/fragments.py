"""Spans that came in several records, as Zipkin's do when tags follow after the span was sent.

A fragment is a row that lacks its name, its start or its end. Rows that have all three are copies,
and are never mixed.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..formats.fields import filled
from ..formats.records import UNKNOWN_SERVICE, Record, as_text, records_to_batch
from ..model.arrays import Array, to_numpy
from ..model.table import ALL_ATTRIBUTES, NO_ATTRIBUTES, schema

_ABSENT = dict.fromkeys(schema().names, ("", 0)) | {"service": (UNKNOWN_SERVICE,)}


def is_fragment(table: pa.Table) -> Array:
    timeless = (to_numpy(table["start"]) == 0) | (to_numpy(table["end"]) == 0)
    return np.asarray(timeless | to_numpy(pc.equal(table["name"], "")))


def with_fragments_joined(table: pa.Table, spans: Sequence[Array]) -> pa.Table:
    """Replaces each row of these spans by the whole span. Each span lists its best row first."""
    rows = np.concatenate(spans)
    parts = iter(table.take(rows).to_pylist())
    whole = [_joined([next(parts) for _ in span]) for span in spans]
    source = np.arange(len(table))
    source[rows] = len(table) + np.repeat(np.arange(len(spans)), list(map(len, spans)))
    return pa.concat_tables([table, pa.Table.from_pylist(whole, table.schema)]).take(source)


def joined_record(parts: Sequence[Record]) -> Record:
    """Joins records as `with_fragments_joined` joins rows, and keeps their other fields too."""
    row = _joined(records_to_batch(parts, NO_ATTRIBUTES).to_pylist())
    spans = [part.span for part in reversed(parts)]
    attributes = {pair["key"]: pair for span in spans for pair in span.get("attributes", ())}
    whole = {name: value for span in spans for name, value in span.items()} | filled(
        name=row["name"],
        kind=row["kind"],
        startTimeUnixNano=str(row["start"]),
        endTimeUnixNano=str(row["end"]),
        status=max((span.get("status", {}) for span in spans), key=lambda s: s.get("code", 0)),
        attributes=list(attributes.values()),
        events=[event for span in spans for event in span.get("events", ())],
    )
    resource = next((part.resource for part in parts if part.resource), {})
    return Record(resource, next((part.scope for part in parts if part.scope), {}), whole)


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    span = {}
    for column, first in parts[0].items():
        absent = _ABSENT.get(column, (None,))
        span[column] = next((part[column] for part in parts if part[column] not in absent), first)
    span["status"] = max(part["status"] for part in parts)  # an error outranks the others
    if span["end"]:  # A record with a duration alone seems to start at 0.
        span["end"] = span["start"] + next(p["end"] - p["start"] for p in parts if p["end"])
        span["end"] = min(max(span["end"], 0), (1 << 63) - 1)
    if ALL_ATTRIBUTES in span:
        each = [json.loads(part[ALL_ATTRIBUTES]) for part in reversed(parts)]
        span[ALL_ATTRIBUTES] = as_text({k: v for values in each for k, v in values.items()})
    return span
