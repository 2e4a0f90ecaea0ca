"""Whether the input's boosts were for errors or for slow spans, which their durations can tell."""

from math import inf
from typing import NamedTuple

from ..model.arrays import Array
from ..model.table import ERROR
from ..traces.trace_batch import TraceBatch


class BoostSigns(NamedTuple):
    shortest_error: float = inf
    """Among boosted spans, like `shortest_other`."""
    shortest_other: float = inf
    longest_unboosted: float = 0
    """Among the spans that no boost raised to probability 1."""

    @classmethod
    def in_traces(cls, traces: TraceBatch, boosted: Array) -> "BoostSigns":
        boosted = boosted & ~traces.states.column(lambda s: s.selective_boost)
        failed, duration = traces.numbers("status") == ERROR, traces.duration.astype(float)
        return cls(
            duration.min(initial=inf, where=boosted & failed),
            duration.min(initial=inf, where=boosted & ~failed),
            duration.max(initial=0, where=~boosted & (traces.weight > 1)),
        )

    def merged(self, other: "BoostSigns") -> "BoostSigns":
        return BoostSigns(
            min(self.shortest_error, other.shortest_error),
            min(self.shortest_other, other.shortest_other),
            max(self.longest_unboosted, other.longest_unboosted),
        )

    @property
    def of_errors(self) -> bool:
        """Whether an error was boosted although it was not slow."""
        return self.shortest_error < self.longest_unboosted

    @property
    def only_of_slow_spans(self) -> bool:
        """Whether errors may owe their boosts to being slow.

        A boosted span that is no longer than any boosted error is not one's ancestor: it was slow.
        """
        return self.shortest_other <= self.shortest_error and not self.of_errors
