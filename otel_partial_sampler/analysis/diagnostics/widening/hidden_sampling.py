"""What the input says about the spans that a row did not see.

A row's kept spans may not show how it was sampled. If all had probability 1, others may have had
less, and all been dropped. The signs of that lie elsewhere in the input. They are gathered here
into the `Missed` that each of the row's statistics takes.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ....text import counted
from ....wire.exported import Origin
from ...model.arrays import Array, factorize, greatest_by
from ...model.table import ERROR
from ...query.selection import Group, Selection
from ...statistics.intervals import Missed
from ...statistics.tally import Observed
from ...traces.trace_batch import TraceBatch
from ..check import listed_services
from ..merging import merge_by
from ..question import Question
from .boost_signs import BoostSigns
from .row_signs import RowSigns, keys_of, looked_up, weight_of

_LIGHTEST_DROPPED = 2.0
REPORT_ROUNDING = 2
"""A root rounds its count of dropped spans down to a power of 2."""


@dataclass
class HiddenSampling:
    heaviest: float = 1
    """The greatest weight of any span, before any boost."""
    weighted: set[str] = field(default_factory=set)
    """The services whose spans show a probability below 1, or followed a remote parent's flag."""
    rounded_up: set[str] = field(default_factory=set)
    """The services with a span whose probability was 1 only because mixing rounded it up."""
    dropped_descendants: Counter[str] = field(default_factory=Counter)
    """By service, the sum of `dr`: at least this many spans were dropped under its local roots."""
    heaviest_error: dict[str, float] = field(default_factory=dict)
    """The greatest weight of a failed span, if over 1.

    It goes by service, since many errors in one operation use up a boost's limit for all.
    """
    heaviest_boosted: dict[str, float] = field(default_factory=dict)
    boosts: BoostSigns = field(default_factory=BoostSigns)
    rows: dict[int, RowSigns] = field(default_factory=dict)
    """By a measure's place in the job."""

    @classmethod
    def in_traces(cls, traces: TraceBatch, measures: Sequence[Question]) -> "HiddenSampling":
        followed = traces.states.column(lambda s: s.origin is Origin.OURS and s.threshold is None)
        contradicted = traces.states.column(lambda s: s.contradicted)
        unboosted = traces.states.column(lambda s: weight_of(s.unboosted), float)
        reported = traces.states.column(lambda s: s.dropped_descendants, float)
        unrepresented = _unrepresented(traces, reported)
        sampled = traces.weight > 1
        return cls(
            heaviest=float(max(traces.weight.max(), unboosted.max())),
            weighted=set(
                traces.count_by_service((traces.start_weight > 1) | followed | contradicted)
            ),
            rounded_up=set(traces.count_by_service(traces.states.column(lambda s: s.rounded_up))),
            dropped_descendants=traces.count_by_service(reported > 0, reported),
            heaviest_error=traces.heaviest_by_service(
                sampled & (traces.numbers("status") == ERROR)
            ),
            heaviest_boosted=traces.heaviest_by_service(sampled & (unboosted > 1)),
            boosts=BoostSigns.in_traces(traces, unboosted > 1),
            rows={
                place: RowSigns.in_traces(
                    traces, measure, unboosted=unboosted, unrepresented=unrepresented
                )
                for place, measure in enumerate(measures)
            },
        )

    def add(self, other: "HiddenSampling") -> None:
        self.heaviest = max(self.heaviest, other.heaviest)
        self.weighted |= other.weighted
        self.rounded_up |= other.rounded_up
        self.dropped_descendants += other.dropped_descendants
        merge_by(max, self.heaviest_error, other.heaviest_error)
        merge_by(max, self.heaviest_boosted, other.heaviest_boosted)
        self.boosts = self.boosts.merged(other.boosts)
        for place, signs in other.rows.items():
            self.rows.setdefault(place, RowSigns()).add(signs)

    def missed(self, place: int, measure: Question, groups: list[Group], seen: Observed) -> Missed:
        selection, signs = measure.selection, self.rows.get(place, RowSigns())
        selected = [group[: len(selection.keys)] for group in groups]
        services = [measure.service_of(group) for group in groups]
        empty = seen.heaviest == 0

        # These signs are weak, so they count only in a row that shows no sampling of its own.
        all_sampling = {*self.weighted, *self.rounded_up, *self.dropped_descendants}
        sampling = selection.services_among(all_sampling)
        may_drop = _by_service(dict.fromkeys(sampling, 1), services) > 0
        may_drop |= measure.needs_other_spans and bool(all_sampling)
        weak_signs = [
            np.where(may_drop, _LIGHTEST_DROPPED, 1),
            np.where(empty | measure.needs_other_spans, self.heaviest, 1),
            looked_up(signs.gaps, [measure.gap_key(group) for group in groups], 1),
            _at_any_time(groups, seen.heaviest) if selection.every else seen.heaviest,
        ]
        weight = np.where(seen.heaviest > 1, seen.heaviest, np.maximum.reduce(weak_signs))
        weight = np.maximum(weight, signs.weight_without_boost(selection, selected, self.boosts))
        weight = np.maximum(weight, looked_up(signs.before_floor, selected, 1))
        of_errors = _greatest_in(self.heaviest_error, selection, services)
        if signs.of_any_outcome:
            boosted = _greatest_in(self.heaviest_boosted, selection, services)
            after_boost = of_errors if "status" in keys_of(selection) else boosted
            weight = np.maximum(
                weight, signs.weight_before_outcome(selection, selected, after_boost)
            )

        # Heavy traces are the likeliest to be missed altogether. Mixing spreads one probability's
        # weights by a factor of 2, and any further spread is assumed to repeat: a row with weights
        # from 2 to 16 allows for 64, unless no span of the input is that heavy.
        plausible = np.maximum(weight, np.minimum(weight**2 / seen.lightest / 2, self.heaviest))
        # Under `unusual`, the spread comes from boosted outliers, and says nothing of missed spans.
        judged = looked_up(signs.judged, selected, 0) > 0

        unrepresented = looked_up(signs.unrepresented, selected, 0)
        if measure.counts_spans:
            # Where a service shows no weight at all, the dropped spans of all its traces add up.
            in_all = _by_service(self._dropped_without_weights(selection), services)
            in_all *= REPORT_ROUNDING * (empty | (unrepresented > 0))
            unrepresented = np.maximum(unrepresented, in_all)

        excluding = 1 if signs.excluding is None else signs.excluding or self.heaviest
        return Missed(
            weight=weight,
            plausible_weight=np.where(judged, weight, plausible),
            heaviest=np.full(len(groups), self.heaviest),
            excluding=np.full(len(groups), excluding),
            unrepresented=unrepresented,
            error_weight=np.minimum(weight, of_errors) if self.boosts.of_errors else weight,
            service=_codes(services),
            shortfall=looked_up(signs.shortfalls, groups, 0),
            judged=judged,
        )

    def _dropped_without_weights(self, selection: Selection) -> dict[str, int]:
        services = selection.services_among(set(self.dropped_descendants) - self.weighted)
        return {service: self.dropped_descendants[service] for service in sorted(services)}

    def warnings(self, measure: Question) -> list[str]:
        if not (services := self._dropped_without_weights(measure.selection)):
            return []
        dropped = counted(sum(services.values()), "span")
        names = listed_services(services)
        return [
            f"local roots report at least {dropped} dropped ({names}), but every span kept there "
            "had probability 1, so none stands for them: estimates may be low. The interval allows "
            "for those spans, but not for requests that were dropped whole"
        ]


def _greatest_in(
    by_service: Mapping[str, float], selection: Selection, services: Sequence[Hashable]
) -> Array:
    """The weight of each row's service. A row of any service gets the greatest that it may have."""
    among = map(by_service.__getitem__, selection.services_among(set(by_service)))
    return looked_up({None: max(among, default=1), **by_service}, services, 1)


def _unrepresented(traces: TraceBatch, reported: Array) -> Array:
    """For each span, the dropped spans of its trace and service that no weight stands for.

    `reported` is each span's `dr`. A root with `dr:8` had up to 15 descendants dropped, and a kept
    one of weight 4 stands for 3 of them, which leaves 12. In a trace that was cut we start from 8,
    since there the weights and `first_segments.py` say more than a rounded count does.

    `dr` also counts a span that outlived its root and was then boosted. That only widens the
    interval. It causes no warning, as such a span puts its service among the `weighted`.
    """
    if not reported.any():
        return reported
    service, names = traces.codes("service")
    local, _ = factorize(traces.trace * len(names) + service)
    least, represented = np.bincount(local, reported), np.bincount(local, traces.weight - 1)
    cut = np.bincount(local, traces.segments.cut) > 0
    dropped = np.where(cut, least, REPORT_ROUNDING * least - 1)
    return np.asarray((dropped - represented).clip(min=0)[local])


def _by_service(values: Mapping[str, float], services: Sequence[Hashable]) -> Array:
    """The value for each row's service. A row of any service, which is None, gets their sum."""
    return looked_up({None: sum(values.values()), **values}, services, 0)


def _at_any_time(groups: list[Group], weight: Array) -> Array:
    """For each row, the greatest weight among those that differ from it only in their time."""
    series = _codes([group[1:] for group in groups])
    return greatest_by(series, weight, len(groups))[series]


def _codes(values: Sequence[Hashable]) -> Array:
    codes: dict[Hashable, int] = {}
    return np.array([codes.setdefault(value, len(codes)) for value in values], np.intp)
