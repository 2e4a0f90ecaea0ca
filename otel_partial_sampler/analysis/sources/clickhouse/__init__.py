"""A table of spans in ClickHouse, on a server or in chDB."""

from collections.abc import Iterator
from typing import NamedTuple

from ....wire.attributes import WEIGHT_ATTRIBUTES
from ...formats.chunks import Chunk
from ...formats.clickhouse.otel_traces_fast import chunk_of
from ...formats.weights import ROWS_PROBED, THRESHOLD_MARK
from ...model.read_log import ReadLog
from ...model.table import Wanted
from ...model.times import ALL_TIME, TimeRange
from ..base import SpanSource
from .address import parse_address
from .connection import Connection, connect
from .layouts import TableLayout, find_layout, stored_rows, warn_of_hidden_rows
from .quoting import Parameters

_CHUNK_ROWS = 16_384
"""The plain path turns a whole chunk into Python objects at once, so it must be small."""
_LATEST = 2**63 - 1


class _Extent(NamedTuple):
    """Of the spans of a time range's traces, as far as they start within `searched`."""

    searched: TimeRange
    spans: int
    first_start: int
    last_end: int
    without_threshold: int


class ClickHouseTable(SpanSource):
    def __init__(self, url: str) -> None:
        self._address = parse_address(url)
        self.name = self._address.name

    def chunks(self, wanted: Wanted | None, times: TimeRange, log: ReadLog) -> Iterator[Chunk]:
        with connect(self._address) as connection:
            layout = find_layout(connection, self._address, log)
            stored = stored_rows(connection, self._address) if times == ALL_TIME else 0
            extent = _find_extent(connection, layout, times, self._address.margin)
            warn_of_hidden_rows(
                connection, self._address, log, stored_before=stored, seen=extent.spans
            )
            if not extent.spans:
                log.warn(self.name, nothing_found(times))
                return
            log.expect(extent.spans)
            quote = Parameters()
            weights = bool(extent.without_threshold) or begins_with_weights(
                connection, layout, times
            )
            fields = _fields(layout, wanted, weights, quote)
            # A field's own name as an alias would hide the column from the other expressions.
            values = ", ".join(f"{sql} AS field_{n}" for n, sql in enumerate(fields.values()))
            query = f"SELECT {values} {_of_traces(layout, times, extent.searched, quote)}"
            arrived = 0
            for batch in connection.stream(query, quote):
                rows = batch.rename_columns(list(fields))
                for first in range(0, len(rows), _CHUNK_ROWS):
                    yield chunk_of(rows.slice(first, _CHUNK_ROWS), self.name)
                log.advance(len(rows))
                arrived += len(rows)
            if arrived < extent.spans:  # Some may have expired since they were counted.
                left = _find_extent(connection, layout, times, self._address.margin).spans
                if arrived < left:
                    raise connection.too_few(arrived, left)


def nothing_found(times: TimeRange) -> str:
    return "the table is empty" if times == ALL_TIME else "no span starts in the time range"


def begins_with_weights(connection: Connection, layout: TableLayout, times: TimeRange) -> bool:
    """Whether one of the first spans in the time range has a weight in an attribute."""
    quote = Parameters()
    found = " OR ".join(f"{layout.attribute(key, quote)} IS NOT NULL" for key in WEIGHT_ATTRIBUTES)
    in_range = " AND ".join(layout.starts_within(times)) or "true"
    first = f"FROM {layout.table_name(quote)} WHERE {in_range} LIMIT {ROWS_PROBED}"
    (row,) = connection.rows(
        f"SELECT countIf(found) AS spans FROM (SELECT {found} AS found {first})", quote
    )
    return bool(row["spans"])


def _fields(
    layout: TableLayout, wanted: Wanted | None, weights: bool, quote: Parameters
) -> dict[str, str]:
    """The attributes are most of a table's bytes, so only those that are needed leave it."""
    if wanted is None:
        return layout.fields | layout.all_attributes() | layout.details()
    fields = layout.fields | (layout.details() if wanted.failures else {})
    if wanted.all_attributes:
        return fields | layout.all_attributes()
    if not (keys := dict.fromkeys((*wanted.attributes, *WEIGHT_ATTRIBUTES * weights))):
        return fields
    lookups = {
        "SpanAttributes": layout.span_attribute,
        "ResourceAttributes": layout.resource_attribute,
    }
    for field, lookup in lookups.items():
        pairs = ", ".join(f"{quote.string(key)}, {lookup(key, quote)}" for key in keys)
        fields[field] = f"mapFilter((key, value) -> value IS NOT NULL, map({pairs}))"
    return fields


def _find_extent(
    connection: Connection, layout: TableLayout, times: TimeRange, margin: int
) -> _Extent:
    """Searches around the range, and further while its traces reach past half of the margin.

    A table is not sorted by trace, so to search all of it would read every trace id ever stored.
    """
    fields = layout.fields
    start = f"toUnixTimestamp64Nano({fields['Timestamp']})"
    since, until = times
    while True:
        searched = TimeRange(
            None if since is None else max(since - margin, 0),
            None if until is None else min(until + margin, _LATEST),
        )
        quote = Parameters()
        found = connection.row(
            f"SELECT count() AS spans, min({start}) AS first_start, "
            f"max({start} + greatest(toInt64({fields['Duration']}), 0)) AS last_end, "
            f"countIf(position({fields['TraceState']}, '{THRESHOLD_MARK}') = 0) "
            f"AS without_threshold {_of_traces(layout, times, searched, quote)}",
            quote,
        )
        extent = _Extent(searched, **found)
        before = 0 if since is None else since - extent.first_start
        after = 0 if until is None else extent.last_end - until
        if not extent.spans or 2 * max(before, after) <= margin:
            return extent
        margin = 4 * max(before, after)


def _of_traces(
    layout: TableLayout, times: TimeRange, searched: TimeRange, quote: Parameters
) -> str:
    """FROM and WHERE for the spans within `searched` of the traces with a span within `times`."""
    table = f"FROM {layout.table_name(quote)}"
    if times == ALL_TIME:
        return table
    # The server holds 8 bytes for a trace. At worst, equal hashes bring in a part of another
    # trace, with no span in the range. GLOBAL makes it one set for all shards.
    trace = f"cityHash64({layout.fields['TraceId']})"
    in_range = f"SELECT {trace} {table} WHERE {' AND '.join(layout.starts_within(times))}"
    conditions = (*layout.starts_within(searched), f"{trace} GLOBAL IN ({in_range})")
    return f"{table} WHERE {' AND '.join(conditions)}"
