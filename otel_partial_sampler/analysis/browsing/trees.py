"""Traces as people read them: each span under its real parent, wherever that is in the input."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...wire.attributes import REAL_PARENT, REASON, SKIPPED_SPANS
from ..model.arrays import Array, decode_ids, greatest_by, places_in_runs, run_starts, to_numpy
from ..model.table import ERROR
from ..traces.chains import NONE, doubling_steps, on_cycles
from ..traces.trace_batch import TraceBatch


class Trees:
    """Unlike in `Ancestry`, a parent here may be a span that only a boost kept.

    These trees are for display only. An estimate that used them would be biased.
    """

    def __init__(self, traces: TraceBatch) -> None:
        self.traces = traces
        ancestry = traces.ancestry
        noted = self._attribute_matching(REAL_PARENT, "[0-9a-f]{16}")
        real_parent_id = decode_ids(noted.fill_null("0" * 16))
        named, real = traces.rows_of(traces.parent_id, real_parent_id)
        parent = np.where(named == NONE, ancestry.parent, named)
        skipped = np.where(parent == ancestry.parent, ancestry.skipped, 0)
        skipped += (parent == NONE) & traces.states.column(lambda s: s.begins_segment)
        noted = self._attribute_matching(SKIPPED_SPANS, "[0-9]{1,9}")
        skipped = pc.coalesce(noted.cast(pa.int64()), pa.array(skipped)).to_numpy()
        parent = np.where(real == NONE, parent, real)

        self.parent: Array = np.where(on_cycles(parent), NONE, parent)
        """The row of each span's nearest ancestor in the input, or NONE."""
        self.skipped: Array = np.where(real == NONE, skipped, 0)
        """The spans in between that were dropped at their start. A boost may have kept some."""
        self.real_parent_id: Array = np.where(real_parent_id, real_parent_id, traces.parent_id)
        self.failed: Array = traces.numbers("status") == ERROR

    @cached_property
    def depth(self) -> Array:
        depth: Array = (self.parent != NONE).astype(np.int64)
        for rows, ancestor in doubling_steps(self.parent):
            depth[rows] += depth[ancestor]
        return depth

    @cached_property
    def top(self) -> Array:
        """For each trace, the row of its root, or else of the span that is nearest to that."""
        traces, rows = self.traces, np.flatnonzero(self.parent == NONE)
        keys = traces.span_id, traces.numbers("start"), self.skipped, traces.trace
        rows = rows[np.lexsort([key[rows] for key in keys])]
        return np.asarray(rows[run_starts(traces.trace[rows])])

    @cached_property
    def operation(self) -> Array:
        """A number for each pair of a service and a span name."""
        (service, _), (name, names) = self.traces.codes("service"), self.traces.codes("name")
        return np.asarray(service * len(names) + name)

    def has_reason(self, reason: str) -> Array:
        return to_numpy(pc.equal(self.traces.attribute(REASON), reason).fill_null(False))

    def has_child_among(self, spans: Array) -> Array:
        found = np.zeros(len(spans) + 1, bool)  # the last entry stands for NONE
        found[self.parent[spans]] = True
        return found[:-1]

    def first_attribute(self, keys: Sequence[str]) -> pa.ChunkedArray:
        return pc.coalesce(*map(self.traces.attribute, keys))

    def count(self, spans: Array) -> Array:
        """For each trace, how many of these spans it has."""
        return np.bincount(self.traces.trace[spans], minlength=len(self.traces.trace_ids))

    def greatest(self, values: Array) -> Array:
        """For each trace, the greatest of its spans' values, or 0."""
        return greatest_by(self.traces.trace, values, len(self.traces.trace_ids))

    def _attribute_matching(self, key: str, pattern: str) -> pa.ChunkedArray:
        texts = self.traces.attribute(key)
        return pc.if_else(pc.match_substring_regex(texts, rf"\A{pattern}\z"), texts, None)


def place_in_group(groups: Array) -> Array:
    """For each item, how many earlier ones are in its group: `a a b a` gives `0 1 0 2`."""
    order = np.argsort(groups, kind="stable")
    starts = run_starts(groups[order])
    found = np.empty(len(groups), np.intp)
    found[order] = places_in_runs(starts, len(groups))
    return found
