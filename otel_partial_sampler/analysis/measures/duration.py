"""The total, mean and percentiles of the durations of matching spans."""

from dataclasses import dataclass, replace

import numpy as np

from ..diagnostics.data_quality import BACKWARDS
from ..model.arrays import Array
from ..model.times import SECOND
from ..statistics import intervals
from ..statistics.intervals import Intervals, Missed
from ..statistics.percentiles import histograms
from ..statistics.tally import Observed, Tallies, tally
from ..traces.trace_batch import TraceBatch
from .base import Measure

PERCENTILES = (50, 95, 99)


@dataclass(frozen=True)
class Duration(Measure):
    checks = (BACKWARDS,)
    counts_spans = True
    sums_durations = True
    is_ratio = True
    unit = "seconds"

    def tally(self, traces: TraceBatch) -> Tallies:
        rows = np.flatnonzero(self.selection.matches(traces))
        duration = traces.duration[rows].astype(float)  # an integer sum of these could overflow
        steps = self.steps_of_values(traces, rows, duration)
        # Every group has a span, so its code is its row.
        bins = histograms(steps.draw, steps.groups.code, steps.level, duration)
        return replace(tally(steps), histograms=bins)

    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        found = {
            **self.total_and_mean(seen, missed, intervals.stalls(seen, missed)),
            **{f"p{p}": intervals.percentile(seen, missed, p / 100) for p in PERCENTILES},
        }
        return {name: nanoseconds.divided(SECOND) for name, nanoseconds in found.items()}

    @staticmethod
    def total_and_mean(seen: Observed, missed: Missed, stalls: Array) -> dict[str, Intervals]:
        """In nanoseconds."""
        return {
            "total": intervals.total(seen, missed, stalls),
            "mean": intervals.mean(seen, missed, least=0, stalls=stalls),
        }
