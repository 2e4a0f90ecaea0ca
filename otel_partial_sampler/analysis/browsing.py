"""Single traces: the ones that lost the least, and one of them as a tree."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..wire.attributes import REAL_PARENT, REASON, SKIPPED_SPANS
from ..wire.threshold import index_of
from .diagnostics.unmatched_filters import FilterMatches
from .engines import local
from .measures import Traces
from .model.arrays import Array, decode_ids, run_starts, to_numpy
from .model.table import ERROR, KINDS, STATUSES, Wanted
from .model.times import TimeRange
from .query.selection import Selection
from .sources import SpanReader
from .traces.chains import NONE, find_rows, on_cycles
from .traces.trace_batch import TraceBatch

_ATTRIBUTES = (SKIPPED_SPANS, REAL_PARENT, REASON)


class TraceSummary(NamedTuple):
    randomness: int
    trace_id: str
    spans: int
    gaps: int
    """The spans whose parent is missing."""
    errors: int
    start: int
    end: int
    service: str
    """With `name`, that of the first span at the top of the tree."""
    name: str
    segments: int
    """Those that have a span in the input."""

    @property
    def trace_index(self) -> int:
        return index_of(self.randomness)


class TreeLine(NamedTuple):
    depth: int
    """0 at the top of the tree."""
    last: bool
    """No later span has the same parent."""
    skipped: int
    """The spans known to be missing right above this one."""
    span_id: str
    service: str
    name: str
    kind: str
    status: str
    start: int
    end: int
    weight: float
    begins_segment: bool


def least_sampled(
    reader: SpanReader, selection: Selection, limit: int, only_whole: bool = False
) -> tuple[list[TraceSummary], int, list[str]]:
    """The matching traces that have the highest randomness, how many match in all, and warnings.

    Whole traces are taken from each entry operation in turn: a rare one's have a low randomness.
    """
    measure, seen = Traces(selection), FilterMatches()
    attributes = [*dict.fromkeys([*measure.attributes, *_ATTRIBUTES])]
    best: list[TraceSummary] = []
    found = 0
    for table in local.tables(reader, Wanted(attributes), selection.times):
        traces = TraceBatch(table, attributes)
        seen.add(FilterMatches.in_traces(traces, [measure]))
        randomness = np.zeros(len(traces.trace_ids), np.uint64)
        np.maximum.at(randomness, traces.trace, _assured_randomness(traces))
        matches = selection.matches(traces)
        if only_whole:
            matches = matches & _in_whole_trace(traces, _parents(traces)[1])
        matching = np.unique(traces.trace[matches])
        ids = traces.trace_ids.take(matching)
        ranked = pa.table({"randomness": randomness[matching], "id": ids})
        found += len(matching)
        if not only_whole:
            ranked = ranked.sort_by([("randomness", "descending"), ("id", "descending")])[:limit]
        if len(ranked):
            chosen = table.filter(pc.is_in(table["trace_id"], ranked["id"].combine_chunks()))
            best = sorted([*best, *_listed(TraceBatch(chosen, attributes))], reverse=True)
            best = (_in_turns(best) if only_whole else best)[:limit]
    return best, found, list(seen.warnings(measure))


def _in_turns(traces: list[TraceSummary]) -> list[TraceSummary]:
    """The first of each operation, then the second of each, and so on."""
    turns: defaultdict[tuple[str, str], Iterator[int]] = defaultdict(count)
    return sorted(traces, key=lambda trace: next(turns[trace.service, trace.name]))


def tree(
    reader: SpanReader, trace_id: str, times: TimeRange
) -> tuple[TraceSummary, list[TreeLine]]:
    """The trace whose id is or begins so, with each span before its children.

    `times` says where to look, which spares a server much. The trace is shown with all that it has.
    """
    digits = trace_id.strip().lower()
    if not re.fullmatch("[0-9a-f]{1,32}", digits):
        raise InputError(f"'{trace_id}' is no trace id: it has up to 32 hex digits")
    pattern = f"^(0{{16,}})?{digits}|^{digits:0>32}"  # Jaeger leaves out leading zeros
    table = pa.Table.from_batches(
        batch.filter(pc.match_substring_regex(batch["trace_id"], pattern))
        for batch in reader.batches(Wanted(_ATTRIBUTES), times)
    )
    within = np.broadcast_to(times.holds(table["start"].to_numpy()), len(table))
    found = pc.unique(table["trace_id"].filter(within)).to_pylist()
    if not found:
        raise InputError(f"no trace's id begins with {digits}" + " in this time range" * any(times))
    if len(found) > 1 and digits.zfill(32) not in found:
        raise InputError(f"the ids of {len(found):,} traces begin with {digits}: give more digits")
    chosen = found[0] if len(found) == 1 else digits.zfill(32)
    traces = TraceBatch(table.filter(pc.equal(table["trace_id"], chosen)), _ATTRIBUTES)
    return next(_listed(traces)), list(_nodes(traces))


def _assured_randomness(traces: TraceBatch) -> Array:
    """In a trace that was cut, whole segments may be missing, whose randomness was as low as 0."""
    return np.where(traces.in_any(traces.segments.cut), np.uint64(0), traces.randomness)


def _parents(traces: TraceBatch) -> tuple[Array, Array]:
    """Each span's parent in the tree, and the spans skipped on the way there.

    Unlike in `Ancestry`, this may be a span that only a boost kept. A span that was exported under
    another parent goes back to its real one, if a boost has kept that since.
    """
    ancestry = traces.ancestry
    noted = traces.attribute(REAL_PARENT)
    noted = pc.if_else(pc.match_substring_regex(noted, r"\A[0-9a-f]{16}\z"), noted, None)
    real_parent_id = decode_ids(noted.fill_null("0" * 16))
    named, real = find_rows(traces.trace, traces.span_id, traces.parent_id, real_parent_id)
    parent = np.where(named == NONE, ancestry.parent, named)
    skipped = np.where(parent == ancestry.parent, ancestry.skipped, 0)
    skipped += (parent == NONE) & traces.states.column(lambda s: s.begins_segment)
    noted = traces.attribute(SKIPPED_SPANS)
    noted = pc.if_else(pc.match_substring_regex(noted, r"\A[0-9]{1,9}\z"), noted, None)
    skipped = pc.coalesce(noted.cast(pa.int64()), pa.array(skipped)).to_numpy()
    parent, skipped = np.where(real == NONE, parent, real), np.where(real == NONE, skipped, 0)
    return np.where(on_cycles(parent), NONE, parent), skipped


def _in_whole_trace(traces: TraceBatch, skipped: Array) -> Array:
    """Marks the spans of traces that are marked `whole`, and show no gap and no dropped span."""
    marked = to_numpy(pc.equal(traces.attribute(REASON), "whole").fill_null(False))
    has_gap = (skipped > 0) & ~marked & ~traces.ancestry.direct
    lost_spans = has_gap | traces.states.column(lambda s: s.dropped > 0)
    return np.asarray(traces.in_any(marked) & ~traces.in_any(lost_spans))


def _listed(traces: TraceBatch) -> Iterator[TraceSummary]:
    parent, skipped = _parents(traces)
    start, end = traces.numbers("start"), traces.numbers("end")
    order = np.lexsort((traces.span_id, start, skipped, parent != NONE, traces.trace))
    starts = run_starts(traces.trace[order])
    tops = order[starts]
    columns = (
        np.maximum.reduceat(_assured_randomness(traces)[order], starts).tolist(),
        traces.column("trace_id").take(tops).to_pylist(),
        np.diff(starts, append=len(order)).tolist(),
        np.add.reduceat(skipped[order] > 0, starts).tolist(),
        np.add.reduceat(traces.numbers("status")[order] == ERROR, starts).tolist(),
        np.minimum.reduceat(start[order], starts).tolist(),
        np.maximum.reduceat(np.maximum(start, end)[order], starts).tolist(),
        traces.column("service").take(tops).to_pylist(),
        traces.column("name").take(tops).to_pylist(),
        np.bincount(traces.trace[np.unique(traces.segment, return_index=True)[1]]).tolist(),
    )
    return map(TraceSummary._make, zip(*columns, strict=True))


def _nodes(traces: TraceBatch) -> Iterator[TreeLine]:
    parent, skipped = (column.tolist() for column in _parents(traces))
    names = ("span_id", "service", "name", "kind", "status", "start", "end")
    spans = pa.table({name: traces.column(name) for name in names}).to_pylist()
    begins = traces.states.column(lambda s: s.begins_segment) & traces.segments.cut
    # Another sampler's spans repeat the mark of their caller, in whose segment they are.
    begins &= traces.ancestry.parent == NONE
    children = defaultdict(list)
    for row in np.lexsort((traces.span_id, traces.numbers("start"))).tolist():
        children[parent[row]].append(row)
    waiting = [(0, row) for row in reversed(children[NONE])]
    while waiting:
        depth, row = waiting.pop()
        span = spans[row]
        span |= {"kind": KINDS[span["kind"]], "status": STATUSES[span["status"]]}
        span |= {"weight": float(traces.weight[row]), "begins_segment": bool(begins[row])}
        last = row == children[parent[row]][-1]
        yield TreeLine(depth, last, skipped[row], **span)
        waiting += [(depth + 1, child) for child in reversed(children[row])]
