"""What the input says about the spans that a row did not see.

A row's own spans can hide how it was sampled. If all had probability 1, others may have had less
and all been dropped. The signs of that lie elsewhere in the input, and are gathered here into the
`Missed` that each of the row's statistics takes. They widen intervals, and never move an estimate.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, TypeVar

import numpy as np

from ...text import counted, listed
from ...wire.exported import Origin
from ...wire.threshold import NEVER, Threshold, probability_of
from ..model.arrays import Array, factorize, least_by
from ..model.table import ERROR
from ..query.conditions import values_of
from ..query.selection import Group, Selection, least_duration
from ..statistics.intervals import Missed
from ..statistics.tally import Observed
from ..traces.trace_batch import TraceBatch
from .boost_signs import BoostSigns
from .question import Question

_LIGHTEST_DROPPED = 2.0
_SERVICES_NAMED = 3
REPORT_ROUNDING = 2
"""A root rounds its count of dropped spans down to a power of 2."""

_Key = TypeVar("_Key")


@dataclass
class _RowSigns:
    """The signs that concern one measure. Most go by the groups of its selection."""

    excluding: float | None = None
    """The heaviest excluding span, or 0, if the measure can have such spans."""
    gaps: dict[Group, float] = field(default_factory=dict)
    """The least weight of the dropped spans above a group's spans."""
    unboosted: dict[Group, float] = field(default_factory=dict)
    """The greatest weight that a group's spans had before a boost."""
    unboosted_errors: dict[Group, float] = field(default_factory=dict)
    """The same for errors, which stand apart if the selection goes by status."""
    shortest_boosted: dict[Group, float] = field(default_factory=dict)
    """The least duration of those spans."""
    unboosted_selectively: dict[Group, float] = field(default_factory=dict)
    """The greatest weight before a boost that went by more than status and duration."""
    before_floor: dict[Group, float] = field(default_factory=dict)
    """The greatest weight that a group's spans would have had without their trace's floor."""
    judged: dict[Group, float] = field(default_factory=dict)
    """1 if `unusual` judged all of a group's spans, for durations of groups that are operations."""
    of_any_outcome: dict[Group, float] = field(default_factory=dict)
    """The greatest weight in each group of the selection without its outcomes, if it has any."""
    dropped: dict[Group, float] = field(default_factory=dict)
    """The most spans that one trace lost beside a group's spans, beyond what weights make up."""
    shortfalls: dict[Group, float] = field(default_factory=dict)
    """The most items of a row that the first segment of one trace may lack."""

    @classmethod
    def in_traces(
        cls, traces: TraceBatch, measure: Question, weights: Array, lost: Array
    ) -> "_RowSigns":
        selection, signs = measure.selection, cls(gaps=measure.gaps(traces))
        if (excluding := measure.excluding(traces)) is not None:
            signs.excluding = float(traces.weight[excluding].max(initial=0))
        selective = traces.states.column(lambda s: s.selective_boost)
        if selective.any():
            rows = np.flatnonzero(selective & selection.matches(traces))
            signs.unboosted_selectively = selection.groups(traces, rows).greatest(weights[rows])
        if (boosted := (weights > 1) & ~selective).any():
            rows = np.flatnonzero(boosted & selection.matches(traces))
            groups = selection.groups(traces, rows)
            apart = (traces.numbers("status")[rows] == ERROR) & ("status" in _keys_of(selection))
            signs.unboosted = groups.greatest(np.where(apart, 1, weights[rows]))
            signs.unboosted_errors = groups.greatest(np.where(apart, weights[rows], 1))
            signs.shortest_boosted = groups.least(traces.duration[rows])
        own = traces.states.column(lambda s: _weight_of(s.before_floor), float)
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
        if measure.counts_spans and lost.any():
            signs.note_lost(traces, selection, lost)
        if traces.segments.cut.any():
            signs.shortfalls = measure.shortfalls(traces)
        return signs

    def note_lost(self, traces: TraceBatch, selection: Selection, lost: Array) -> None:
        """`lost` is the number of spans that were lost beside each span."""
        beside = (lost > 0) & selection.matches(traces)
        # Any other key may well tell a root from the spans that it lost.
        if _keys_of(selection) - {"service"}:
            beside &= traces.states.column(lambda s: not s.dropped_descendants)
        rows = np.flatnonzero(beside)
        self.dropped = selection.groups(traces, rows).greatest(lost[rows])

    def add(self, other: "_RowSigns") -> None:
        if other.excluding is not None:
            self.excluding = max(other.excluding, self.excluding or 0)
        _merge(min, self.gaps, other.gaps)
        _merge(max, self.unboosted, other.unboosted)
        _merge(max, self.unboosted_errors, other.unboosted_errors)
        _merge(max, self.unboosted_selectively, other.unboosted_selectively)
        _merge(min, self.shortest_boosted, other.shortest_boosted)
        _merge(max, self.before_floor, other.before_floor)
        _merge(min, self.judged, other.judged)
        _merge(max, self.of_any_outcome, other.of_any_outcome)
        _merge(max, self.dropped, other.dropped)
        _merge(max, self.shortfalls, other.shortfalls)

    @property
    def weight_in_any_group(self) -> float:
        """What these signs would say of a row without matches, if all groups were one."""
        least_gap = min(self.gaps.values(), default=1)
        return max((least_gap, *self.of_any_outcome.values(), *self.before_floor.values()))

    def weight_before_outcome(
        self, selection: Selection, groups: list[Group], after_boost: Array
    ) -> Array:
        """That of the spans that could have ended as a group's did.

        A few errors from a quiet moment all have weight 1, and say nothing of those in a burst. If
        a boost kept the group's spans, those weigh at most `after_boost`.
        """
        known = selection.without_outcomes().keys
        places = [selection.keys.index(key) for key in known]
        wider = [tuple(group[place] for place in places) for group in groups]
        boosted = _column(self.shortest_boosted, groups, inf) < inf
        weight = _column(self.of_any_outcome, wider, 1)
        return np.where(boosted, np.minimum(weight, after_boost), weight)

    def weight_without_boost(
        self, selection: Selection, groups: list[Group], boosts: BoostSigns
    ) -> Array:
        """That of each group's spans that earned no boost, or 1 if it seems to have none.

        Spans do not say from which duration on they are boosted. A selection of slow spans is taken
        to lie above it if its lower bound is at least half of the shortest boosted span.
        """
        shortest = _column(self.shortest_boosted, groups, inf)
        all_boosted = (shortest > 0) & (least_duration(selection.where) >= shortest / 2)
        weight = _column(self.unboosted, groups, 1)
        if boosts.only_of_slow_spans:  # then a row of errors lacks the fast ones
            weight = np.maximum(weight, _column(self.unboosted_errors, groups, 1))
        selectively = _column(self.unboosted_selectively, groups, 1)
        return np.maximum(np.where(all_boosted, 1, weight), selectively)


@dataclass
class HiddenSampling:
    """The signs in some traces. Those of disjoint traces add up."""

    heaviest: float = 1
    """The greatest weight of any span, before any boost."""
    weighted: set[str] = field(default_factory=set)
    """The services whose spans show a probability below 1, or followed a caller's flag."""
    rounded_up: set[str] = field(default_factory=set)
    """The services with a span whose probability was 1 only by the luck of its coin."""
    dropped: Counter[str] = field(default_factory=Counter)
    """The spans that each service's local roots say were dropped, at least."""
    heaviest_error: dict[Group, float] = field(default_factory=dict)
    """By service, where above 1. A storm in one operation uses up a boost's limit for them all."""
    heaviest_boosted: dict[Group, float] = field(default_factory=dict)
    boosts: BoostSigns = field(default_factory=BoostSigns)
    rows: dict[int, _RowSigns] = field(default_factory=dict)
    """By a measure's place in the job."""

    @classmethod
    def in_traces(cls, traces: TraceBatch, measures: Sequence[Question]) -> "HiddenSampling":
        followed = traces.states.column(lambda s: s.origin is Origin.OURS and s.threshold is None)
        contradicted = traces.states.column(lambda s: s.contradicted)
        unboosted = traces.states.column(lambda s: _weight_of(s.unboosted), float)
        dropped, lost = _dropped_spans(traces)
        return cls(
            float(max(traces.weight.max(), unboosted.max())),
            _services(traces, (traces.start_weight > 1) | followed | contradicted),
            _services(traces, traces.states.column(lambda s: s.rounded_up)),
            dropped,
            _heaviest_by_service(traces, traces.numbers("status") == ERROR),
            _heaviest_by_service(traces, unboosted > 1),
            BoostSigns.in_traces(traces, unboosted > 1),
            {
                place: _RowSigns.in_traces(traces, measure, unboosted, lost)
                for place, measure in enumerate(measures)
            },
        )

    def add(self, other: "HiddenSampling") -> None:
        self.heaviest = max(self.heaviest, other.heaviest)
        self.weighted |= other.weighted
        self.rounded_up |= other.rounded_up
        self.dropped += other.dropped
        _merge(max, self.heaviest_error, other.heaviest_error)
        _merge(max, self.heaviest_boosted, other.heaviest_boosted)
        self.boosts = self.boosts.merged(other.boosts)
        for place, signs in other.rows.items():
            self.rows.setdefault(place, _RowSigns()).add(signs)

    def missed(self, place: int, measure: Question, groups: list[Group], seen: Observed) -> Missed:
        selection, signs = measure.selection, self.rows.get(place, _RowSigns())
        selected = [group[: len(selection.keys)] for group in groups]
        services = [measure.service_of(group) for group in groups]
        empty = seen.heaviest == 0

        # These signs are vague, so they count only in a row that shows no sampling of its own.
        sampling = selection.services_among({*self.weighted, *self.rounded_up, *self.dropped})
        may_drop = _by_service(dict.fromkeys(sampling, 1), services) > 0
        vague = [
            np.where(may_drop, _LIGHTEST_DROPPED, 1),
            np.where(empty, self.heaviest, 1),
            _column(signs.gaps, [measure.gap_key(group) for group in groups], 1),
            _at_any_time(groups, seen.heaviest) if selection.every else seen.heaviest,
        ]
        weight = np.where(seen.heaviest > 1, seen.heaviest, np.maximum.reduce(vague))
        weight = np.maximum(weight, signs.weight_without_boost(selection, selected, self.boosts))
        weight = np.maximum(weight, _column(signs.before_floor, selected, 1))
        of_errors = _greatest_in(self.heaviest_error, selection, services)
        if signs.of_any_outcome:
            boosted = _greatest_in(self.heaviest_boosted, selection, services)
            after_boost = of_errors if "status" in _keys_of(selection) else boosted
            weight = np.maximum(
                weight, signs.weight_before_outcome(selection, selected, after_boost)
            )

        # Heavy traces are the likeliest to be missed altogether. So a row whose weights spread
        # further than the factor of 2 that one probability mixes is taken to spread as far again,
        # though no further than the input does.
        feared = np.maximum(weight, np.minimum(weight**2 / seen.lightest / 2, self.heaviest))
        # Under `unusual`, the spread comes from boosted outliers, and says nothing of missed spans.
        judged = _column(signs.judged, selected, 0) > 0

        dropped = _column(signs.dropped, selected, 0)
        if measure.counts_spans:
            # Where a service shows no weight at all, the losses of all its traces add up.
            in_all = _by_service(self._dropped_without_weights(selection), services)
            dropped = np.maximum(dropped, REPORT_ROUNDING * in_all * (empty | (dropped > 0)))

        excluding = 1 if signs.excluding is None else signs.excluding or self.heaviest
        return Missed(
            weight=weight,
            plausible_weight=np.where(judged, weight, feared),
            heaviest=np.full(len(groups), self.heaviest),
            excluding=np.full(len(groups), excluding),
            unrepresented=dropped,
            error_weight=np.minimum(weight, of_errors) if self.boosts.of_errors else weight,
            service=_codes(services),
            shortfall=_column(signs.shortfalls, groups, 0),
            judged=judged,
        )

    def _dropped_without_weights(self, selection: Selection) -> dict[str, int]:
        services = selection.services_among(set(self.dropped) - self.weighted)
        return {service: self.dropped[service] for service in sorted(services)}

    def warnings(self, measure: Question) -> list[str]:
        if not (services := self._dropped_without_weights(measure.selection)):
            return []
        dropped = counted(sum(services.values()), "span")
        names = listed([service or "no service" for service in services], _SERVICES_NAMED)
        return [
            f"local roots report at least {dropped} dropped ({names}), but every span kept there "
            "had probability 1, so none stands for them: estimates may be low. The interval allows "
            "for those spans, but not for requests that were dropped whole"
        ]


def _weight_of(threshold: Threshold | None) -> float:
    return 1 / probability_of(threshold) if threshold and threshold < NEVER else 1


def _keys_of(selection: Selection) -> set[str]:
    return {*selection.by, *(condition.key for condition in selection.where)}


def _heaviest_by_service(traces: TraceBatch, spans: Array) -> dict[Group, float]:
    rows = np.flatnonzero(spans & (traces.weight > 1))
    return Selection(by=("service",)).groups(traces, rows).greatest(traces.weight[rows])


def _greatest_in(
    weights: Mapping[Group, float], selection: Selection, services: Sequence[Hashable]
) -> Array:
    """The weight of each row's service. A row of any service gets the greatest that it may have."""
    by_service = {str(service or ""): weight for (service,), weight in weights.items()}
    among = map(by_service.__getitem__, selection.services_among(set(by_service)))
    return _column({None: max(among, default=1), **by_service}, services, 1)


def _goes_by_operation(selection: Selection) -> bool:
    """`unusual` keeps some of each outcome of an operation, but not of each tenant or minute."""
    keys = _keys_of(selection)
    return "name" in keys and keys <= {"name", "service", "kind"} and not selection.every


def _services(traces: TraceBatch, spans: Array) -> set[str]:
    service, names = traces.codes("service")
    return set(names.filter(np.bincount(service, spans, len(names)) > 0).to_pylist())


def _dropped_spans(traces: TraceBatch) -> tuple[Counter[str], Array]:
    """What local roots report: the sum for each service, and what was lost beside each span.

    That is the most spans that its trace can have dropped in its service, less those that the
    weights of the kept ones stand for. In a trace that was cut, it is the least: there the weights
    and `first_segments.py` say more than a rounded count does.
    """
    reported = traces.states.column(lambda s: s.dropped_descendants, float)
    if not reported.any():
        return Counter(), reported
    service, names = values_of("service", traces)
    sums = np.bincount(service, reported).astype(int).tolist()
    local, _ = factorize(traces.trace * len(names) + service)
    least, weighed = np.bincount(local, reported), np.bincount(local, traces.weight - 1)
    cut = np.bincount(local, traces.segments.cut) > 0
    lost = (np.where(cut, least, REPORT_ROUNDING * least - 1) - weighed).clip(min=0)
    by_service = Counter(dict(zip(names.to_pylist(), sums, strict=True)))
    return +by_service, lost[local]


def _column(values: Mapping[Any, float], keys: Sequence[Hashable], default: float) -> Array:
    return np.array([values.get(key, default) for key in keys], float)


def _by_service(values: Mapping[str, float], services: Sequence[Hashable]) -> Array:
    """The value for each row's service. A row of any service, which is None, gets their sum."""
    return _column({None: sum(values.values()), **values}, services, 0)


def _at_any_time(groups: list[Group], weight: Array) -> Array:
    """For each row, the greatest weight among those that differ from it only in their time."""
    series = _codes([group[1:] for group in groups])
    return -least_by(series, -weight, len(groups))[series]


def _codes(values: Sequence[Hashable]) -> Array:
    codes: dict[Hashable, int] = {}
    return np.array([codes.setdefault(value, len(codes)) for value in values], np.intp)


def _merge(
    choose: Callable[[float, float], float], mine: dict[_Key, float], theirs: dict[_Key, float]
) -> None:
    for key, value in theirs.items():
        mine[key] = choose(value, mine.get(key, value))
