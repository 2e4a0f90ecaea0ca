"""The signs of hidden sampling that concern one measure's rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from ....wire.threshold import NEVER, Threshold, probability_of
from ...model.arrays import Array
from ...model.table import ERROR
from ...query.selection import Group, Selection, least_duration
from ...traces.trace_batch import TraceBatch
from ..merging import merge_by
from ..question import Question
from .boost_signs import BoostSigns


@dataclass
class RowSigns:
    """Most fields have a value for each group of the measure's selection."""

    excluding: float | None = None
    """The heaviest excluding span, or 0, if the measure can have such spans."""
    gaps: dict[Group, float] = field(default_factory=dict)
    """The least weight that a dropped ancestor of a group's spans can have had."""
    unboosted: dict[Group, float] = field(default_factory=dict)
    """The greatest weight that a group's spans had before a boost."""
    unboosted_errors: dict[Group, float] = field(default_factory=dict)
    """The same for failed spans, which are left out of `unboosted` if the selection uses status."""
    shortest_boosted: dict[Group, float] = field(default_factory=dict)
    """The least duration of a group's boosted spans."""
    unboosted_selectively: dict[Group, float] = field(default_factory=dict)
    """The greatest weight before a boost that went by more than status and duration."""
    before_floor: dict[Group, float] = field(default_factory=dict)
    """The greatest weight that a group's spans would have had without their trace's floor."""
    judged: dict[Group, float] = field(default_factory=dict)
    """1 if `unusual` judged all of a group's spans, for durations of groups that are operations."""
    of_any_outcome: dict[Group, float] = field(default_factory=dict)
    """If the selection uses status or duration, each group's greatest weight when it does not."""
    unrepresented: dict[Group, float] = field(default_factory=dict)
    """The most dropped spans in one trace that may be in a group, and have no weight standing in.
    """
    shortfalls: dict[Group, float] = field(default_factory=dict)
    """The most items of a row that the first segment of one trace may lack."""

    @classmethod
    def in_traces(
        cls, traces: TraceBatch, measure: Question, *, unboosted: Array, unrepresented: Array
    ) -> "RowSigns":
        selection, signs = measure.selection, cls(gaps=measure.gaps(traces))
        if (excluding := measure.excluding(traces)) is not None:
            signs.excluding = float(traces.weight[excluding].max(initial=0))
        selective = traces.states.column(lambda s: s.selective_boost)
        if selective.any():
            rows = np.flatnonzero(selective & selection.matches(traces))
            signs.unboosted_selectively = selection.groups(traces, rows).greatest(unboosted[rows])
        if (boosted := (unboosted > 1) & ~selective).any():
            rows = np.flatnonzero(boosted & selection.matches(traces))
            groups = selection.groups(traces, rows)
            apart = (traces.numbers("status")[rows] == ERROR) & ("status" in keys_of(selection))
            signs.unboosted = groups.greatest(np.where(apart, 1, unboosted[rows]))
            signs.unboosted_errors = groups.greatest(np.where(apart, unboosted[rows], 1))
            signs.shortest_boosted = groups.least(traces.duration[rows])
        own = traces.states.column(lambda s: weight_of(s.before_floor), float)
        if (wider := selection.without_outcomes()) != selection:
            own = np.maximum(own, traces.weight)
            rows = np.flatnonzero((own > 1) & wider.matches(traces))
            signs.of_any_outcome = wider.groups(traces, rows).greatest(own[rows])
        elif (own > 1).any():
            rows = np.flatnonzero((own > 1) & selection.matches(traces))
            signs.before_floor = selection.groups(traces, rows).greatest(own[rows])
        if measure.sums_durations and _goes_by_operation(selection):
            rows = np.flatnonzero(selection.matches(traces))
            judged = traces.states.column(lambda s: s.judged, float)
            signs.judged = selection.groups(traces, rows).least(judged[rows])
        if measure.counts_spans and unrepresented.any():
            signs.note_unrepresented(traces, selection, unrepresented)
        if traces.segments.cut.any():
            signs.shortfalls = measure.shortfalls(traces)
        return signs

    def note_unrepresented(
        self, traces: TraceBatch, selection: Selection, unrepresented: Array
    ) -> None:
        """Takes each span's count of such dropped spans in its own trace and service."""
        beside = (unrepresented > 0) & selection.matches(traces)
        # With any other key, a root is probably in another row than its dropped descendants.
        if keys_of(selection) - {"service"}:
            beside &= traces.states.column(lambda s: not s.dropped_descendants)
        rows = np.flatnonzero(beside)
        self.unrepresented = selection.groups(traces, rows).greatest(unrepresented[rows])

    def add(self, other: "RowSigns") -> None:
        if other.excluding is not None:
            self.excluding = max(other.excluding, self.excluding or 0)
        merge_by(min, self.gaps, other.gaps)
        merge_by(max, self.unboosted, other.unboosted)
        merge_by(max, self.unboosted_errors, other.unboosted_errors)
        merge_by(max, self.unboosted_selectively, other.unboosted_selectively)
        merge_by(min, self.shortest_boosted, other.shortest_boosted)
        merge_by(max, self.before_floor, other.before_floor)
        merge_by(min, self.judged, other.judged)
        merge_by(max, self.of_any_outcome, other.of_any_outcome)
        merge_by(max, self.unrepresented, other.unrepresented)
        merge_by(max, self.shortfalls, other.shortfalls)

    @property
    def weight_in_any_group(self) -> float:
        """What these signs would say of a row without matches, if all groups were one."""
        least_gap = min(self.gaps.values(), default=1)
        return max((least_gap, *self.of_any_outcome.values(), *self.before_floor.values()))

    def weight_before_outcome(
        self, selection: Selection, groups: list[Group], after_boost: Array
    ) -> Array:
        """For each group, the greatest weight of a span that could have ended as its spans did.

        A few errors from a quiet moment all have weight 1, and say nothing of those in a burst. If
        a boost kept the group's spans, those weigh at most `after_boost`.
        """
        known = selection.without_outcomes().keys
        places = [selection.keys.index(key) for key in known]
        wider = [tuple(group[place] for place in places) for group in groups]
        boosted = looked_up(self.shortest_boosted, groups, inf) < inf
        weight = looked_up(self.of_any_outcome, wider, 1)
        return np.where(boosted, np.minimum(weight, after_boost), weight)

    def weight_without_boost(
        self, selection: Selection, groups: list[Group], boosts: BoostSigns
    ) -> Array:
        """For each group, the weight of its spans that got no boost, or 1 if it seems to have none.

        Spans do not say from which duration on they are boosted. So `duration>500ms` is taken to
        select only boosted spans if the shortest boosted span took at most 1 s.
        """
        shortest = looked_up(self.shortest_boosted, groups, inf)
        all_boosted = (shortest > 0) & (least_duration(selection.where) >= shortest / 2)
        weight = looked_up(self.unboosted, groups, 1)
        if boosts.only_of_slow_spans:  # then a row of errors lacks the fast ones
            weight = np.maximum(weight, looked_up(self.unboosted_errors, groups, 1))
        selectively = looked_up(self.unboosted_selectively, groups, 1)
        return np.maximum(np.where(all_boosted, 1, weight), selectively)


def weight_of(threshold: Threshold | None) -> float:
    return 1 / probability_of(threshold) if threshold and threshold < NEVER else 1


def keys_of(selection: Selection) -> set[str]:
    return {*selection.by, *(condition.key for condition in selection.where)}


def _goes_by_operation(selection: Selection) -> bool:
    """`unusual` keeps some of each outcome of an operation, but not of each tenant or minute."""
    keys = keys_of(selection)
    return "name" in keys and keys <= {"name", "service", "kind"} and not selection.every


def looked_up(values: Mapping[Any, float], keys: Sequence[Hashable], default: float) -> Array:
    return np.array([values.get(key, default) for key in keys], float)
