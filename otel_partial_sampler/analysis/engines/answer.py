"""The job of `estimate`: one measure, which has an answer even if nothing matches."""

from dataclasses import replace
from math import inf

import numpy as np

from ...text import counted, format_count, listed
from ..diagnostics.unmatched_filters import policy_advice
from ..measures import Measure, Sum
from ..model.read_log import ReadLog
from ..model.times import ALL_TIME
from ..result import Result, Row
from ..statistics import intervals
from ..statistics.tally import Observed, Tallies
from .job import Job, Summary

_ROWS_NAMED = 3


class EstimateJob(Job):
    def __init__(self, measure: Measure, assume_probability: float | str | None = None):
        super().__init__([measure], assume_probability)

    def results(self, summary: Summary, log: ReadLog) -> list[Result]:
        (measure,) = self.measures
        lacks_attribute = isinstance(measure, Sum) and measure.of not in summary.filters.attributes
        if lacks_attribute:  # The warning that no span has it says all that these would.
            for check in measure.checks:
                summary.checks.pop(check, None)
        (result,) = super().results(summary, log)
        selection = measure.selection
        is_filtered = selection.where or selection.times != ALL_TIME or list(measure.conditions)
        if is_filtered and not any(row.traces or row.estimate for row in result.rows):
            most = self._most_missed(summary)
            lost = summary.losses(log).affecting(measure).at_most
            result.rows[:] = measure.rows_of_nothing(most + round(lost * summary.hidden.heaviest))
            if most and not summary.filters.has_time_range(measure):
                # The input may not cover that time at all, so its weights give no bound.
                result.rows[:] = (
                    row if row.statistic == "share" else replace(row, high=inf)
                    for row in result.rows
                )
            # If every weight is 1, a missing call is due to broken ancestry, and no policy helps.
            by_ancestry = summary.hidden.heaviest == 1 and summary.hidden.rows[0].gaps
            if (
                most
                and not by_ancestry
                and not lacks_attribute
                and summary.filters.could_match(measure)
            ):
                result.warnings.append(
                    f"nothing in the sample matches, but up to {format_count(most)} matches may "
                    f"have been dropped: {policy_advice(measure.required)}"
                )
        if dominated := [row for row in result.rows if row.dominated]:
            result.warnings.append(_warning_of_dominated(dominated))
        return [result]

    def _most_missed(self, summary: Summary) -> int:
        """The upper end of the interval of a count of 0, for all groups together."""
        (measure,) = self.measures
        anywhere = (None,) * len(measure.keys)
        seen = Observed(Tallies.of_nothing([anywhere]))
        missed = summary.hidden.missed(0, measure, [anywhere], seen)
        weight = np.maximum(missed.weight, summary.hidden.rows[0].weight_in_any_group)
        missed = missed._replace(
            weight=weight, plausible_weight=np.maximum(missed.plausible_weight, weight)
        )
        return int(intervals.count(seen, missed).high[0])


def _warning_of_dominated(rows: list[Row]) -> str:
    names = [" ".join(str(value or "(none)") for value in row.group.values()) for row in rows]
    where = f" in {counted(len(rows), 'row')} ({listed(names, _ROWS_NAMED)})" * any(names)
    return (
        f"a few spans dominate the sum{where}. Larger ones may have been dropped, so the truth may "
        "lie outside the interval: keep more of the spans with large values, by a rule or a boost"
    )
