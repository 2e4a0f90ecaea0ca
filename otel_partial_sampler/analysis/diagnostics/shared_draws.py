"""Finds samples that rest on few draws of the randomness, or on one that is not uniform.

The variance allows for traces that share a randomness, but only if the sample holds some of them.
A job that hands one randomness to 5,000 tasks is mostly dropped whole. Its traces are then known
only by the signs that the sampler leaves on other spans, which `wire/draws.py` defines.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...wire.draws import FEWEST_REQUESTS, Ids
from ...wire.threshold import NEVER, is_implausible
from ..model.arrays import Array, factorize, greatest_by, least_by
from ..query.selection import Selection
from ..result import FEW_TRACES
from ..traces.trace_batch import TraceBatch
from .check import Check, listed_services
from .data_quality import resampled

MANY_TRACES = 16
"""A draw that this many traces share may get a warning."""


def _colliding(traces: TraceBatch) -> Array:
    return traces.colliding


def _sampled_by_skewed_ids(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.signs.ids == Ids.NOT_RANDOM)


COLLIDING_IDS = Check(
    _colliding,
    "had the ids of another span that started at another time, as after random.seed(). Each counts "
    "as a span, but ids collide, so counts of traces, calls and depths may be wrong: set "
    "OTEL_PYTHON_ID_GENERATOR=partial",
)
DRAW_CHECKS = (
    COLLIDING_IDS,
    Check(
        _sampled_by_skewed_ids,
        "came from a process whose callers sample by trace ids or an rv that are not random, so "
        "counts may be far off: make them random where those traces begin",
    ),
)


class DrawKind(NamedTuple):
    service: str
    requests: int
    """From `rq`: how many requests came with this randomness, or 0 for a few."""


@dataclass
class SharedDraws:
    """The evidence by service. Batches that are merged must share no randomness."""

    draws: Counter[DrawKind] = field(default_factory=Counter)
    """The number of draws that kept a span whose probability was below 1."""
    most_requests: Counter[str] = field(default_factory=Counter)
    """From `cr`: the most requests that came with one randomness and had spans dropped."""
    falling_probability: set[str] = field(default_factory=set)
    """The services in which an operation's probability fell during the requests of one draw."""
    of_many_traces: Counter[str] = field(default_factory=Counter)
    """The number of draws that at least `MANY_TRACES` traces shared."""
    tested: Counter[str] = field(default_factory=Counter)
    in_upper_half: Counter[str] = field(default_factory=Counter)
    """Of the `tested` draws, half should lie nearer to the maximum than to their threshold."""

    @classmethod
    def in_traces(cls, traces: TraceBatch) -> "SharedDraws":
        found = cls()
        service, names = traces.codes("service")
        services: list[str] = names.to_pylist()

        def one_of_each_draw(rows: Array) -> Array:
            pair, pairs = factorize(traces.draw[rows] * len(services) + service[rows])
            chosen = np.zeros(len(pairs), np.intp)
            chosen[pair] = rows
            return chosen

        if (crowd := traces.states.column(lambda s: s.signs.crowd, float)).any():
            most = greatest_by(service, crowd, len(services)).astype(int).tolist()
            found.most_requests = +Counter(dict(zip(services, most, strict=True)))
        requests = traces.states.column(lambda s: s.signs.requests, np.int64)
        if len(repeated := np.flatnonzero(requests >= FEWEST_REQUESTS)):
            found.falling_probability = set(
                traces.count_by_service(_with_falling_probability(traces, repeated))
            )
        if not len(sampled := np.flatnonzero(traces.weight > 1)):
            return found

        # This picks each draw's span with the highest `rq`, since the last assignment wins.
        chosen = one_of_each_draw(sampled[np.argsort(requests[sampled], kind="stable")])
        counts = Counter(zip(service[chosen].tolist(), requests[chosen].tolist(), strict=True))
        found.draws = Counter({DrawKind(services[s], n): count for (s, n), count in counts.items()})
        sharing = np.bincount(traces.draw_of_segment)[traces.draw[chosen]]
        found.of_many_traces = traces.count_by_service(chosen[sharing >= MANY_TRACES])
        threshold = traces.states.column(lambda s: s.threshold or 0, np.uint64)
        tested = one_of_each_draw(_lightest_of_draws(traces, threshold))
        upper = 2 * traces.randomness[tested] >= threshold[tested] + np.uint64(NEVER)
        found.tested = traces.count_by_service(tested)
        found.in_upper_half = traces.count_by_service(tested[upper])
        return found

    def add(self, other: "SharedDraws") -> None:
        self.draws += other.draws
        self.most_requests |= other.most_requests
        self.falling_probability |= other.falling_probability
        self.of_many_traces += other.of_many_traces
        self.tested += other.tested
        self.in_upper_half += other.in_upper_half

    def warnings(self, selection: Selection) -> list[str]:
        def named(services: set[str]) -> str:
            return listed_services(sorted(selection.services_among(services)))

        many_requests = {
            s for s, most in self.most_requests.items() if self._has_few_draws(s, most // 4)
        }
        many_requests |= {
            service for service in self.falling_probability if self._has_few_draws(service, 0)
        }
        few_shared = {s for s, draws in self.of_many_traces.items() if draws < FEW_TRACES}
        skewed = {
            service
            for service, draws in self.tested.items()
            if is_implausible(self.in_upper_half[service], among=draws, probability=0.5)
        }
        warnings = []
        if names := named(many_requests):
            warnings.append(
                f"one trace or one rv came as many requests ({names}), which were kept or dropped "
                "together, so counts may be too low by those that were dropped: let each task of a "
                "job begin a trace that links to the job, or set a low split_after, such as 16"
            )
        if names := named(few_shared):
            warnings.append(
                f"many traces shared each of a few values of the randomness ({names}), so they "
                "were kept or dropped together, and others may be missing altogether: give each "
                "trace an rv or a random id of its own"
            )
        if names := named(skewed):
            warnings.append(
                f"the randomness of the sampled traces is not uniform ({names}), so counts may be "
                "far off: make the last 14 digits of trace ids random, or set draw_randomness. "
                "If a later stage or a search picked these traces, estimate from before it"
            )
        return warnings

    def _has_few_draws(self, service: str, least_requests: int) -> bool:
        like = (k for k in self.draws if k.service == service and k.requests >= least_requests)
        return sum(self.draws[kind] for kind in like) < FEW_TRACES


def _with_falling_probability(traces: TraceBatch, repeated: Array) -> Array:
    """Those of these requests that show a falling probability within one randomness.

    Such a request is heavier than the first span of its operation, and started later.
    """
    (service, services), (name, names) = traces.codes("service"), traces.codes("name")
    is_unboosted = traces.start_weight == traces.weight  # A boost says nothing of a limit.
    repeated = repeated[is_unboosted[repeated]]
    rows = np.flatnonzero(np.isin(traces.randomness, traces.randomness[repeated]) & is_unboosted)
    draw, _ = factorize(traces.randomness[rows])
    cell, cells = factorize((draw * len(services) + service[rows]) * len(names) + name[rows])
    start = traces.numbers("start")
    # A probability that was rounded up to 1 lay between 1/2 and 1.
    weight = traces.weight + traces.states.column(lambda s: s.rounded_up) / 2
    order = np.lexsort((weight[rows], start[rows]))[::-1]
    first_of_cell, first = np.zeros(len(cells), np.intp), np.zeros(len(traces), np.intp)
    first_of_cell[cell[order]] = rows[order]  # The last assignment wins.
    first[rows] = first_of_cell[cell]
    return np.asarray(repeated[((weight > weight[first]) & (start > start[first]))[repeated]])


def _lightest_of_draws(traces: TraceBatch, threshold: Array) -> Array:
    """The lightest spans of each draw, from whose threshold up its randomness should be uniform.

    Where a later stage has raised thresholds it need not be. `tail_sampling.py` looks into that.
    """
    draw, count = traces.draw, len(traces.draw_of_segment)
    raised = np.bincount(draw, resampled(traces), count)
    lightest = traces.weight == least_by(draw, traces.weight, count)[draw]
    by_rule = (threshold > 0) & (threshold <= traces.randomness)
    by_rule &= ~traces.states.column(lambda s: s.by_attribute)
    return np.flatnonzero(lightest & by_rule & (raised[draw] == 0))
