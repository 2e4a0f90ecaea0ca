"""For measures of traces: a trace counts once in each group where it has a matching span."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, factorize, least_by, to_numpy
from ..query.selection import Groups, Selection
from ..statistics.tally import Steps
from ..traces.trace_batch import TraceBatch


class Change(NamedTuple):
    """From their levels on, the quantity of these cells is greater by the amount."""

    cells: Array
    level: Array
    amount: Array | int


class Cells:
    """Each pair of a trace and a group is a cell."""

    def __init__(self, selection: Selection, traces: TraceBatch):
        self.rows = np.flatnonzero(selection.matches(traces))
        self._groups = selection.groups(traces, self.rows)
        count = len(traces.trace_ids)
        self.code, pairs = factorize(self._groups.code * count + traces.trace[self.rows])
        """The cell of each of the matching `rows`."""
        self._group, self.trace = np.divmod(to_numpy(pairs), count)
        self._draw = traces.draw_of_segment[self.trace]

    def least(self, values: Array) -> Array:
        """For each cell, the least of the values of its `rows`."""
        return least_by(self.code, values, len(self.trace))

    def steps(self, x: Sequence[Change], y: Sequence[Change] = ()) -> Steps:
        changes = [*x, *y]
        cell = np.concatenate([change.cells for change in changes])
        level = np.concatenate([change.level for change in changes])
        amount = np.concatenate([np.broadcast_to(c.amount, len(c.cells)) for c in changes])
        of_x = np.arange(len(cell)) < sum(len(change.cells) for change in x)
        groups = Groups(self._group[cell], self._groups.labels)
        return Steps(
            self._draw[cell], groups, level, x=amount * of_x, y=amount * ~of_x if y else None
        )
