"""A replay's cost and accuracy, beside head sampling and the naive estimator."""

from collections import Counter
from collections.abc import Callable, Iterator
from math import isnan
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ...policy.checking.explain import summary
from ...policy.language.model import PER_SERVICE
from ...text import counted
from ...wire.threshold import NEVER
from ..model.arrays import Array
from ..model.table import ERROR
from ..model.times import SECOND
from ..traces.chains import NONE, passing_over
from ..traces.segments import draws_of
from .accuracy import Items, all_kept, rows_by
from .capture import Capture
from .output import added_bytes
from .replay import Replay
from .result import Cost, CountErrors, Errors, Pair, Retention, Service, Simulation
from .unreached_rules import unreached_rules
from .wholeness import Wholeness

_HEAD_TRACESTATE = len(',"traceState":"ot=th:f000"')


def compare(capture: Capture, replay: Replay) -> Simulation:
    traces, probability = capture.traces, replay.probability
    head_probability = float(probability.mean())
    draw = draws_of(traces.trace, replay.randomness)

    kept = np.zeros(len(traces), bool)
    kept[[export.row for export in replay.exports]] = True
    policy = _Sampling(
        capture,
        replay,
        probability=probability,
        draw=draw,
        kept=kept,
        added_bytes=added_bytes(replay.exports),
    )
    head_keeps = replay.trace_randomness[traces.trace] >= NEVER * (1 - head_probability)
    uniform = np.full(len(traces), head_probability)
    head = _Sampling(
        capture,
        replay,
        probability=uniform,
        draw=traces.trace,
        kept=head_keeps,
        added_bytes=_HEAD_TRACESTATE,
    )
    ones = np.ones(len(traces))
    everything = _Sampling(
        capture, replay, probability=ones, draw=draw, kept=ones > 0, added_bytes=0
    )

    def pair(figure: Callable[[_Sampling], float | None]) -> Pair:
        return Pair(figure(policy), figure(head))

    # A trace of many segments is almost never whole, so the naive estimator has no error to show.
    whole = np.where(policy.wholeness.chance < 1 / NEVER, np.nan, policy.wholeness.chance)

    def rows(labels: list[dict[str, str]], truth: Array, items: Items) -> list[CountErrors]:
        variances = (
            items.variance(),
            items.whole_trace_variance(head_probability or 1.0),
            items.whole_trace_variance(whole),
        )
        columns = truth, items.number(), items.kept(), np.sqrt(variances).T
        found = [
            CountErrors(label, true, count, kept, Errors(*(_relative(e, count) for e in stderrs)))
            for label, true, count, kept, stderrs in zip(
                labels, *(column.tolist() for column in columns), strict=True
            )
        ]
        return sorted(found, key=lambda row: (-row.truth, *row.group.values()))

    (total,) = rows([{}], np.array([len(traces)]), policy.items(np.zeros(len(traces), np.int64)))
    labels = [{"service": service, "name": name} for service, name in capture.operations]
    operations = rows(labels, np.bincount(capture.operation), policy.items(capture.operation))
    edges = rows(*_edges(capture, replay, draw))
    services = [
        Service(name, summary(given), limit, *(s.cost(own) for s in (everything, policy, head)))
        for name, given, limit, own in zip(
            capture.services, replay.policies, replay.limits, rows_by(capture.service), strict=True
        )
    ]
    return Simulation(
        input=capture.input,
        seed=replay.seed,
        sampled=len(replay.exports),
        excluded=total.truth - total.estimable,
        head_probability=head_probability,
        policy=policy.retention(),
        head=head.retention(),
        total_error=total.error,
        operation_error=mean_errors(operations),
        edge_error=mean_errors(edges),
        services=sorted(services, key=lambda service: (-service.captured.spans, service.name)),
        operations=operations,
        edges=edges,
        warnings=[
            *capture.warnings,
            *_untrusted_calls(capture, draw),
            *unreached_rules(capture, replay),
            *_requests_cut_short(replay),
            *_shared_between_services(replay),
        ],
        whole_entries=pair(lambda sampling: sampling.wholeness.of_entry_operations()),
        whole_failures=pair(lambda sampling: sampling.wholeness.of_failures()),
        duration_error=pair(_Sampling.duration_error),
        p99_error=pair(_Sampling.p99_error),
    )


class _Sampling:
    """One way to sample the capture. Its errors leave out the spans of probability 0."""

    def __init__(
        self,
        capture: Capture,
        replay: Replay,
        probability: Array,
        draw: Array,
        kept: Array,
        added_bytes: float,
    ) -> None:
        self._capture = capture
        self._second = capture.tree.start // SECOND
        self._probability = probability
        self._draw = draw
        self._kept = kept
        self._added_bytes = added_bytes
        self._seed, self._estimable = replay.seed, replay.probability > 0
        self._durations = capture.traces.duration[self._estimable].astype(float)
        self.wholeness = Wholeness(capture, self._estimable, draw, probability)

    def items(self, group: Array, spans: Array | None = None) -> Items:
        columns = group, self._capture.traces.trace, self._draw, self._probability
        spans = self._probability > 0 if spans is None else spans
        return Items(group.max() + 1, *(column[spans] for column in columns))

    def duration_error(self) -> float | None:
        errors = self.items(self._capture.operation, self._estimable).total_errors(self._durations)
        return float(errors.mean()) if len(errors) else None

    def p99_error(self) -> float | None:
        items = self.items(self._capture.operation, self._estimable)
        errors = items.percentile_errors(self._durations, 0.99, self._seed)
        return float(np.median(errors)) if len(errors) else None

    def cost(self, rows: Array) -> Cost:
        probability = self._probability[rows]
        _, per_second = np.unique(self._second[rows[self._kept[rows]]], return_counts=True)
        size = probability * (self._capture.store.sizes[rows] + self._added_bytes)
        return Cost(float(probability.sum()), float(size.sum()), int(per_second.max(initial=0)))

    def retention(self) -> Retention:
        capture, probability = self._capture, self._probability
        traces = capture.traces
        failed = probability[traces.numbers("status") == ERROR]
        return Retention(
            **vars(self.cost(np.arange(len(traces)))),
            error_spans=float(failed.mean()) if len(failed) else None,
            operations_seen=float(self.items(capture.operation).seen().mean()),
            complete_traces=float(all_kept(traces.trace, self._draw, probability).mean()),
            whole_traces=self.wholeness.of_traces(),
        )


class _Edges(NamedTuple):
    labels: list[dict[str, str]]
    true_calls: Array
    countable_calls: Items


def _edges(capture: Capture, replay: Replay, draw: Array) -> _Edges:
    """The edges of the service graph, the true calls on each, and those that an estimate counts.

    A call shows when the child is exported, and has a stamp or a parent that was kept at its start.
    Ancestry passes over spans of probability 0, so an estimate may have edges that the truth lacks.
    """
    service, names = capture.service, capture.services

    def calls(parent: Array, counts: Array | bool) -> tuple[Array, Array]:
        rows = np.flatnonzero((parent != NONE) & (service != service[parent]) & counts)
        return rows, service[parent[rows]] * len(names) + service[rows]

    parent, stamped = capture.tree.parent, replay.stamped
    starts_at_0 = replay.start_probability == 0
    calling_span = np.where(stamped, parent, passing_over(parent, starts_at_0))
    exported_parent = passing_over(parent, replay.probability == 0)
    on_boosted_path = starts_at_0 & (service == service[exported_parent])
    shows = stamped | (draw == draw[calling_span]) & ~on_boosted_path
    _, true_pairs = calls(parent, True)
    rows, pairs = calls(calling_span, (replay.probability > 0) & shows)
    edges = np.union1d(true_pairs, pairs)
    labels = [{"from": names[e // len(names)], "to": names[e % len(names)]} for e in edges.tolist()]
    truth = np.bincount(np.searchsorted(edges, true_pairs), minlength=len(edges))
    other_end = np.where(stamped, 1, replay.start_probability[calling_span])
    probability = np.minimum(replay.probability, other_end)[rows]
    trace = capture.traces.trace[rows]
    calls_seen = Items(len(edges), edges.searchsorted(pairs), trace, draw[rows], probability)
    return _Edges(labels, truth, calls_seen)


def _shared_between_services(replay: Replay) -> Iterator[str]:
    for name, services in Counter(policy.shared for policy in replay.policies).items():
        if services > 1 and name not in (None, PER_SERVICE):
            yield (
                f"the {services} services with shared={name} have one budget between them here, as "
                f"they would with Redis or on one host; 'shared={PER_SERVICE}' gives each its own"
            )


def _requests_cut_short(replay: Replay) -> list[str]:
    if not replay.requests_cut_short:
        return []
    return [
        f"{counted(replay.requests_cut_short, 'request')} met a bound on held spans, and fell "
        "back to the path. Here each service is one process, which all its requests share"
    ]


def _relative(stderr: float, count: int) -> float | None:
    return stderr / count if count and not isnan(stderr) else None


def mean_errors(rows: list[CountErrors]) -> Errors:
    columns = zip(*(vars(row.error).values() for row in rows if row.estimable), strict=True)
    means = [None if None in column else fmean(column) for column in columns]
    return Errors(*means) if means else Errors(None, None, None)


def _untrusted_calls(capture: Capture, draw: Array) -> list[str]:
    parent, service = capture.tree.parent, capture.service
    calls = int(((parent != NONE) & (service != service[parent]) & (draw != draw[parent])).sum())
    message = (
        f"{counted(calls, 'call')} went to a service that does not trust its callers and draws "
        "its own randomness: such calls cannot be weighted, so they count as outside the estimates"
    )
    return [message] if calls else []
