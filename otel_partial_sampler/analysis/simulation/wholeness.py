"""How likely traces are to be whole: every span exported, those of probability 0 aside."""

import numpy as np

from ..model.arrays import Array
from ..model.table import ERROR
from ..traces.chains import NONE
from .accuracy import all_kept
from .capture import Capture


class Wholeness:
    """Shares among the traces with any span that the policy may keep. None if there are none."""

    def __init__(self, capture: Capture, may_be_kept: Array, draw: Array, probability: Array):
        self._capture, self._may_be_kept = capture, may_be_kept
        self.chance = all_kept(capture.traces.trace, draw, np.where(may_be_kept, probability, 1))
        """Each trace's chance of being whole."""

    def of_traces(self) -> float | None:
        return self._of_traces_with(self._may_be_kept)

    def of_failures(self) -> float | None:
        failed = self._capture.traces.numbers("status") == ERROR
        return self._of_traces_with(self._may_be_kept & failed)

    def of_entry_operations(self) -> float | None:
        """The share that has at least one whole trace."""
        traces = self._capture.traces
        entries = (self._capture.tree.context_parent == NONE) & traces.in_any(self._may_be_kept)
        if not entries.any():
            return None
        _, operation = np.unique(self._capture.operation[entries], return_inverse=True)
        none_whole = np.ones(operation.max() + 1)
        np.multiply.at(none_whole, operation, 1 - self.chance[traces.trace[entries]])
        return float(1 - none_whole.mean())

    def _of_traces_with(self, spans: Array) -> float | None:
        chances = self.chance[np.unique(self._capture.traces.trace[spans])]
        return float(chances.mean()) if len(chances) else None
