"""Calls: spans counted by their ancestors, or by the service that called them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from math import inf
from typing import ClassVar

import numpy as np

from ...errors import InputError
from ..diagnostics.check import Check, OfMeasure
from ..diagnostics.data_quality import ANCESTRY_CHECKS
from ..diagnostics.widening.first_segments import greatest_shortfall
from ..model.arrays import Array
from ..query.conditions import CALLER, Condition, all_match, values_of
from ..query.selection import Group, Groups, Selection
from ..statistics.tally import Tallies
from ..traces.ancestry import ancestor_levels
from ..traces.chains import NONE, find_rows
from ..traces.trace_batch import TraceBatch
from .base import Measure, Options
from .counts import Count

_BELOW_CUT = (
    "met --to in later segments of their traces, and ancestry does not lead out of a segment: "
    "calls from above the cut are left out, so the count may be far too low"
)


@dataclass(frozen=True)
class Calls(Count):
    """Spans that match `to` and have an ancestor that matches `from_`, over any number of hops."""

    from_: tuple[Condition, ...] = ()
    to: tuple[Condition, ...] = ()

    options = ("share", "from", "to")

    @classmethod
    def from_options(cls, selection: Selection, given: Options) -> Measure:
        share = given.get("share", ())
        if "from" in given and "to" in given:
            return cls(selection, share, from_=given["from"], to=given["to"])
        if "from" in given or "to" in given:
            raise InputError("calls takes both 'from' and 'to', or neither for the service graph")
        return ServiceGraph(selection, share)

    @property
    def checks(self) -> tuple[Check, ...]:
        return (*ANCESTRY_CHECKS, Check(OfMeasure(Calls._below_cut, self), _BELOW_CUT))

    @property
    def conditions(self) -> Iterable[Condition]:
        return (*self.share, *self.from_, *self.to)

    @property
    def required(self) -> tuple[Condition, ...]:
        return (*self.selection.where, *self.to)

    def _matches_and_levels(self, traces: TraceBatch) -> tuple[Array, Array]:
        """Marks the spans that match `to`, and gives the level at which each reaches `from_`."""
        level = ancestor_levels(traces.ancestry, traces.start_weight, all_match(self.from_, traces))
        return self.selection.matches(traces) & all_match(self.to, traces), level

    def _below_cut(self, traces: TraceBatch) -> Array:
        """Marks the spans whose matching ancestor, if they have one, is in an earlier segment."""
        if not traces.segments.later.any():
            return traces.segments.later
        matches, level = self._matches_and_levels(traces)
        return np.asarray(matches & (level == inf) & traces.segments.later)

    def gaps(self, traces: TraceBatch) -> dict[Group, float]:
        matches, level = self._matches_and_levels(traces)
        hidden = traces.in_any(traces.ancestry.gaps) | traces.segments.later
        rows = np.flatnonzero(matches & (level == inf) & hidden)
        return self.selection.groups(traces, rows).least(traces.least_dropped[rows])

    def tally(self, traces: TraceBatch) -> Tallies:
        matches, level = self._matches_and_levels(traces)
        rows = np.flatnonzero(matches & (level < inf))
        groups = self.selection.groups(traces, rows)
        return self.count(traces, rows, groups, np.maximum(level, traces.weight)[rows])


def _caller_beyond_cut(traces: TraceBatch) -> Array:
    """An edge passes over spans of probability 0, but not out of a segment."""
    ancestry = traces.ancestry
    first_in_segment = (ancestry.parent == NONE) & ancestry.direct & (ancestry.skipped > 0)
    first_in_segment |= traces.states.column(lambda s: s.signs.arrival)
    return np.asarray(traces.segments.cut & first_in_segment & (traces.callers.stamped == NONE))


def _on_boosted_path(traces: TraceBatch, service: Array) -> Array:
    """Marks the spans of probability 0 that a boost kept together with their local parent.

    Ancestry passes over that parent, so each would count as one more call.
    """
    boosted: Array = traces.start_weight == inf
    if not boosted.any():
        return boosted
    (parent,) = find_rows(traces.trace, traces.span_id, np.where(boosted, traces.parent_id, 0))
    return np.asarray((parent != NONE) & (service == service[parent]))


_CALLER_BEYOND_CUT = Check(
    _caller_beyond_cut,
    "began a segment, or had only ancestors of probability 0 in it, and ancestry does not lead "
    "out of a segment: if another service called them, the graph lacks those calls. Set "
    "OTEL_PROPAGATORS=partial,baggage in that service",
)


@dataclass(frozen=True)
class ServiceGraph(Count):
    """Spans whose own parent is in another service. A more distant ancestor makes no edge.

    A call with a stamp shows whenever its callee is kept, and any other when both ends are.
    """

    caller_keys: ClassVar[tuple[str, ...]] = (CALLER, "from")
    checks = (*ANCESTRY_CHECKS, _CALLER_BEYOND_CUT)

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.selection.keys, "from", "to")

    def gaps(self, traces: TraceBatch) -> dict[Group, float]:
        """Without a stamp, a span whose parent was dropped may have had any caller."""
        service, names = values_of("service", traces)
        hidden = traces.ancestry.gaps & (traces.callers.stamped == NONE)
        hidden |= _caller_beyond_cut(traces)
        rows = np.flatnonzero(hidden & self.selection.matches(traces))
        groups = self.selection.groups(traces, rows).split(service[rows], names.to_pylist())
        return groups.least(traces.least_dropped[rows])

    def gap_key(self, group: Group) -> Group:
        return (*group[:-2], group[-1])

    def service_of(self, group: Group) -> Hashable:
        return group[-1]

    def has_row(self, named: Group) -> bool:
        """A service that stamps another name than its own may turn out to have called itself."""
        return named[-2] != named[-1]

    def shortfalls(self, traces: TraceBatch) -> dict[Group, float]:
        return greatest_shortfall(traces, *self.calls(traces))

    def tally(self, traces: TraceBatch) -> Tallies:
        return self.count(traces, *self.calls(traces))

    def calls(self, traces: TraceBatch) -> tuple[Array, Groups, Array]:
        """The called spans, their edges, and the level at which each call shows."""
        service, names = values_of("service", traces)
        callers, parent = traces.callers, traces.ancestry.parent
        stamped = callers.stamped != NONE
        by_both_ends = traces.under_another_service & ~_on_boosted_path(traces, service)
        edges = np.where(stamped, callers.stamped != callers.own, by_both_ends)
        rows = np.flatnonzero(edges & self.selection.matches(traces))
        caller = np.where(stamped, callers.stamped, callers.own[parent])
        groups = self.selection.groups(traces, rows).split(caller[rows], list(callers.labels))
        level = np.maximum(traces.weight, np.where(stamped, 1, traces.start_weight[parent]))
        return rows, groups.split(service[rows], names.to_pylist()), level[rows]
