"""Counts of spans and of traces, or the share of them that meets further conditions."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import ClassVar

import numpy as np

from ..diagnostics.check import Check, OfMeasure
from ..model.arrays import Array, least_by
from ..query.conditions import Condition, all_match, parse_conditions
from ..query.selection import Groups, Selection
from ..result import Row
from ..statistics import intervals
from ..statistics.intervals import Intervals, Missed
from ..statistics.tally import Observed, Steps, Tallies, tally
from ..traces.trace_batch import TraceBatch
from .base import Measure, Options
from .cells import Cells, Change

(_FAILED,) = parse_conditions("status=error")


@dataclass(frozen=True)
class Count(Measure):
    share: tuple[Condition, ...] = ()

    options: ClassVar[tuple[str, ...]] = ("share",)
    unit = "count"

    @property
    def conditions(self) -> Iterable[Condition]:
        return self.share

    @property
    def is_ratio(self) -> bool:
        return bool(self.share)

    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        if self.share:
            return {"share": intervals.share(seen, missed, _FAILED in self.share)}
        return {"count": intervals.count(seen, missed)}

    def rows_of_nothing(self, most: int) -> list[Row]:
        if not self.share:
            return [self._zero("count", high=most)]
        return [self._zero("share", high=1)] if most else []  # An exact 0 has no share.

    def count(self, traces: TraceBatch, rows: Array, groups: Groups, level: Array) -> Tallies:
        """Counts each of these spans from its level on."""
        ones = np.ones(len(rows), np.int64)
        if self.share:
            meets = ones * all_match(self.share, traces)[rows]
            return tally(Steps(traces.draw[rows], groups, level, x=meets, y=ones))
        return tally(Steps(traces.draw[rows], groups, level, x=ones))


@dataclass(frozen=True)
class Spans(Count):
    """Matching spans. Each counts from its own weight on, so the estimate is the weights' sum."""

    counts_spans = True

    def tally(self, traces: TraceBatch) -> Tallies:
        rows = np.flatnonzero(self.selection.matches(traces))
        return self.count(traces, rows, self.selection.groups(traces, rows), traces.weight[rows])


def _without_first_segment(traces: TraceBatch) -> Array:
    later = traces.segments.later
    return later & ~traces.in_any(~later | (traces.weight == 1)) if later.any() else later


def _in_unmarked_segment(traces: TraceBatch) -> Array:
    found: Array = traces.segments.later & ~traces.segments.cut
    return found & ~traces.in_any(traces.weight == 1) if found.any() else found


_FIRST_SEGMENT_CHECKS = (
    Check(
        _without_first_segment,
        "lay in later segments of traces whose first segment is not in the input. A trace counts "
        "by its first segment, so the count is too low if those traces began before the input does",
    ),
    Check(
        _in_unmarked_segment,
        "had another randomness than the rest of their trace, and no mark of a segment, as behind "
        "an older release or trust_callers: false, or where rv was lost: a trace of which only "
        "such spans were kept counts as one more, so the count may be too high",
    ),
)
_DECIDED_BY_CHANCE = (
    "met the conditions in later segments of their traces, which are sampled independently: the "
    "count is unbiased only where a trace meets them in one segment, or in a span of probability "
    "1. Otherwise it may be too high, or with --without or --share off either way"
)


def _level_of_any(code: Array, weight: Array, count: int, segment: Array | None) -> Array:
    """For each code, its least weight, or 1 if it has finite weights in several segments."""
    level = least_by(code, weight, count)
    if segment is not None:
        code, segment = code[weight < inf], segment[weight < inf].astype(float)
        level[least_by(code, segment, count) < -least_by(code, -segment, count)] = 1
    return level


@dataclass(frozen=True)
class Traces(Count):
    """Traces with a matching span, some span for each of `having`, and none for any of `without`.

    A trace enters the count at the least weight at which it has all the spans that it needs, and
    leaves it again at the least among its excluding spans.

    Every trace has one first segment, so without conditions that alone counts it, unbiased. With
    conditions, a trace seen in several segments counts once. Where m segments have a match, each
    of probability p, its mean count is 1 + (m - 1)(1 - p)^m. The unbiased estimate, which is
    1 - (1 - 1/p)^k for k segments seen, has too high a variance to be of use. So the count is
    unbiased only for traces that match in one segment, or in a span of probability 1.
    """

    without: tuple[Condition, ...] = ()
    having: tuple[Condition, ...] = ()

    options = ("share", "having", "without")

    @classmethod
    def from_options(cls, selection: Selection, given: Options) -> "Traces":
        share, having, without = (given.get(option, ()) for option in cls.options)
        return cls(selection, share=share, having=having, without=without)

    @property
    def conditions(self) -> Iterable[Condition]:
        return (*self.share, *self.having, *self.without)

    @property
    def required(self) -> tuple[Condition, ...]:
        return (*self.selection.where, *self.having)

    @property
    def of_one_span(self) -> tuple[Condition, ...]:
        return (*self.selection.where, *self.share)

    @property
    def needs_other_spans(self) -> bool:
        return bool(self.having)

    @property
    def checks(self) -> tuple[Check, ...]:
        if self._unconditional:
            return _FIRST_SEGMENT_CHECKS
        message = _DECIDED_BY_CHANCE + ", as it may be with --having" * bool(self.having)
        return (Check(OfMeasure(Traces._decides_by_chance, self), message),)

    @property
    def _unconditional(self) -> bool:
        return self == Traces(Selection())

    def _decides_by_chance(self, traces: TraceBatch) -> Array:
        """Marks the spans of later segments that settle what no span of probability 1 settles."""
        found = np.zeros(len(traces), bool)
        if not traces.segments.later.any():
            return found
        cells = Cells(self.selection, traces)
        weight = traces.weight[cells.rows]
        for meets in (True, all_match(self.share, traces)[cells.rows]):
            found[cells.rows] |= meets & (cells.least(np.where(meets, weight, inf)) > 1)[cells.code]
        for others in (self.excluding(traces), *(each.matches(traces) for each in self.having)):
            if others is not None:
                found |= others & ~traces.in_any(others & (traces.weight == 1))
        return np.asarray(found & traces.segments.later)

    def excluding(self, traces: TraceBatch) -> Array | None:
        matches = [condition.matches(traces) for condition in self.without]
        return np.logical_or.reduce(matches) if matches else None

    def tally(self, traces: TraceBatch) -> Tallies:
        cells = Cells(self.selection, traces)
        weight, excluding = traces.weight[cells.rows], self.excluding(traces)
        later = traces.segments.later
        segment = traces.segment if later.any() else None

        def level_of_first(spans: Array | bool) -> Array:
            """For each cell, the level from which its trace has one of these spans."""
            own = np.where(spans, traces.weight, inf)
            return _level_of_any(traces.trace, own, len(traces.trace_ids), segment)[cells.trace]

        leaves = level_of_first(False if excluding is None else excluding)
        needed = [level_of_first(condition.matches(traces)) for condition in self.having]

        def entering_level(weight: Array) -> Array:
            own = None if segment is None else segment[cells.rows]
            matched = _level_of_any(cells.code, weight, len(cells.trace), own)
            return np.asarray(np.max([matched, *needed], axis=0))

        def enter_and_leave(enters: Array) -> list[Change]:
            entered = np.flatnonzero(enters < leaves)
            left = entered[leaves[entered] < inf]
            return [Change(entered, enters[entered], 1), Change(left, leaves[left], -1)]

        if later.any() and self._unconditional:
            counted = enter_and_leave(cells.least(np.where(later & (weight > 1), inf, weight)))
        else:
            counted = enter_and_leave(entering_level(weight))
        if later.any():
            # A change of 0 records the weight, so that such a row is not called exact.
            counted.append(Change(np.arange(len(cells.trace)), cells.least(weight), 0))
        if not self.share:
            return tally(cells.steps(counted))
        meets = all_match(self.share, traces)[cells.rows]
        meeting = enter_and_leave(entering_level(np.where(meets, weight, inf)))
        # A heavier span might have met the conditions, so its level belongs in the tally too.
        return tally(cells.steps([*meeting, Change(cells.code, weight, 0)], counted))
