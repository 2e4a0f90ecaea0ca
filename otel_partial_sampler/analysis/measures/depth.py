"""The mean depth of the traces that have a matching span.

A trace's depth is the number of spans in its longest chain of ancestors. No chain leaves its
segment, so a trace that was split has the depth of its first segment.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from ..diagnostics.check import Check
from ..diagnostics.data_quality import ANCESTRY_CHECKS
from ..model.arrays import Array, least_by
from ..query.selection import Group
from ..result import Row
from ..statistics import intervals
from ..statistics.intervals import Intervals, Missed
from ..statistics.tally import Observed, Tallies, tally
from ..traces.ancestry import chain_lengths
from ..traces.trace_batch import TraceBatch
from .base import Measure
from .cells import Cells, Change


def _below_cut(traces: TraceBatch) -> Array:
    return traces.segments.cut


_BELOW_CUT = Check(
    _below_cut,
    "lay in later segments of their traces, and ancestry does not lead out of a segment: such a "
    "trace has the depth of its first segment, which may be too low, and is left out if it "
    "matches only in later ones with a probability below 1",
)


@dataclass(frozen=True)
class Depth(Measure):
    checks = (*ANCESTRY_CHECKS, _BELOW_CUT)
    is_ratio = True

    def tally(self, traces: TraceBatch) -> Tallies:
        cells = Cells(self.selection, traces)
        by_chance = traces.segments.cut & (traces.weight > 1)
        enters = cells.least(np.where(by_chance, inf, traces.weight)[cells.rows])
        counted = np.flatnonzero(enters < inf)
        changes: list[Change] = []
        for level, growth in _growth(traces):
            changed = np.flatnonzero((level[cells.trace] < inf) & (enters < inf))
            trace = cells.trace[changed]
            changes.append(
                Change(changed, np.maximum(level[trace], enters[changed]), growth[trace])
            )
        return tally(cells.steps(changes, [Change(counted, enters[counted], 1)]))

    def gaps(self, traces: TraceBatch) -> dict[Group, float]:
        hidden = traces.in_any(traces.ancestry.gaps | traces.segments.cut)
        rows = np.flatnonzero(self.selection.matches(traces) & hidden)
        return self.selection.groups(traces, rows).least(traces.least_dropped[rows])

    def rows_of_nothing(self, most: int) -> list[Row]:
        return [self._zero("mean", high=inf)] if most else []  # An exact 0 has no mean.

    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        mean = intervals.mean(seen, missed, least=1)
        # Heavier spans than a row's own showed in none of its traces. By the rule of three they
        # could still be in this share of them, and make those twice as deep.
        share = (missed.heaviest > missed.weight) * np.minimum(3 * missed.heaviest / seen.y, 1)
        return {"mean": mean._replace(high=np.maximum(mean.high, mean.estimate * (1 + share)))}


def _growth(traces: TraceBatch) -> Iterator[tuple[Array, Array]]:
    """Each trace's next level, or infinity after its last, and the depth that the level adds."""
    count = len(traces.trace_ids)
    level, depth = np.zeros(count), np.zeros(count, np.int64)
    rows = np.flatnonzero(~traces.segments.cut)
    while True:
        trace, weight = traces.trace[rows], traces.weight[rows]
        start_weight = traces.start_weight[rows]
        reached = level[trace]
        ahead = np.where(
            weight > reached, weight, np.where(start_weight > reached, start_weight, inf)
        )
        level = least_by(trace, ahead, count)
        rows = rows[level[trace] < inf]
        if not len(rows):
            return
        trace = traces.trace[rows]
        lengths = chain_lengths(traces.ancestry, traces.start_weight, rows, level[trace])
        before = depth.copy()
        np.maximum.at(depth, trace, lengths * (traces.weight[rows] <= level[trace]))
        yield level, depth - before
