"""Tells from durations whether the input's boosts were for errors or only for slow spans."""

from math import inf
from typing import NamedTuple

from ...model.arrays import Array
from ...model.table import ERROR
from ...traces.trace_batch import TraceBatch


class BoostSigns(NamedTuple):
    shortest_error: float = inf
    """The least duration of a boosted span that failed."""
    shortest_other: float = inf
    """The least duration of a boosted span that did not fail."""
    longest_unboosted: float = 0
    """The greatest duration of a span that got no boost and has a probability below 1."""

    @classmethod
    def in_traces(cls, traces: TraceBatch, boosted: Array) -> "BoostSigns":
        boosted = boosted & ~traces.states.column(lambda s: s.selective_boost)
        failed, duration = traces.numbers("status") == ERROR, traces.duration.astype(float)
        return cls(
            shortest_error=duration.min(initial=inf, where=boosted & failed),
            shortest_other=duration.min(initial=inf, where=boosted & ~failed),
            longest_unboosted=duration.max(initial=0, where=~boosted & (traces.weight > 1)),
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
        """Whether the boosted errors may have been boosted only because they were slow.

        A boosted span that is no longer than any boosted error is not an ancestor of one. So it was
        boosted for being slow.
        """
        return self.shortest_other <= self.shortest_error and not self.of_errors
