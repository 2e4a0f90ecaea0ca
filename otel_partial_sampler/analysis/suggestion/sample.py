"""The traffic that sampled spans stand for, read as `estimate` reads them, with its warnings."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...policy.language.implied import boosts_of
from ...policy.language.model import Policy, Rule
from ...text import counted
from ...wire.stamp import hash_of, label_of
from ..engines.job import Job, Summary, assumed_weight
from ..engines.shuffle import regrouped, with_draws_together
from ..measures import ServiceGraph, Spans
from ..model.arrays import Array, run_starts
from ..model.read_log import ReadLog
from ..model.table import ERROR
from ..model.times import SECOND, TimeRange
from ..query.selection import Groups, Selection
from ..result import FEW_TRACES
from ..simulation.capture import NONE_IN_RANGE, seconds_of
from ..traces.chains import NONE
from ..traces.trace_batch import TraceBatch
from .own_rules import attributes_read, can_evaluate, rule_in_sample
from .result import SampleSize
from .traffic import Counted, Key, Traffic, codes_of


class Sample(NamedTuple):
    traffic: Traffic
    input: SampleSize
    warnings: list[str]
    rules: list[Rule]
    """Those of the user's rules to which the keys refer."""
    boosted: Array
    """The probability that a boost gave each span, or 0. All are 0 if the user has no boosts."""
    has_boosted_failures: bool
    """Whether a boost kept a failed span, whatever the user's parts are now."""


def rules_to_follow(policy: Policy) -> list[Rule]:
    return [rule for rule in policy.rules if can_evaluate(rule, is_sample=True)]


def read_sample(
    batches: Iterable[pa.RecordBatch],
    log: ReadLog,
    times: TimeRange,
    policy: Policy,
    assume_probability: float | str | None = None,
) -> Sample:
    """`policy` has the user's own parts. The batches have the attributes that its rules read."""
    selection = Selection(since=times.since, until=times.until)
    graph = ServiceGraph(selection)
    job, summary = Job([Spans(selection), graph], assume_probability), Summary()
    weight = None if assume_probability is None else assumed_weight(assume_probability)
    rules = rules_to_follow(policy)
    columns = _Columns(graph, rules, policy.trust_callers and policy.send_stamp)
    for table in with_draws_together(regrouped(batches)):
        summary.add(job.summarize(table))
        columns.add(TraceBatch(table.combine_chunks(), attributes_read(rules), weight))
    if not columns.sampled:
        raise InputError(NONE_IN_RANGE)

    spans, _ = job.results(summary, log)
    traffic, boosted = columns.traffic()
    size = SampleSize(
        spans=round(traffic.total),
        sampled=columns.sampled,
        traces=len(np.unique(traffic.spans.trace)),
        seconds=traffic.seconds,
        duplicates=spans.input.duplicates,
        skipped=spans.input.skipped,
    )
    warnings = [*spans.warnings, *summary.callers.warnings(graph), *_warnings(traffic)]
    return Sample(
        traffic,
        input=size,
        warnings=warnings,
        rules=rules,
        boosted=boosted * bool(boosts_of(policy)),
        has_boosted_failures=bool(boosted[traffic.failed].any()),
    )


class _Columns:
    """Gathers a few numbers for each span, from one batch of traces after another."""

    def __init__(self, graph: ServiceGraph, rules: list[Rule], has_stamps: bool) -> None:
        self.sampled = 0
        self._graph, self._rules, self._has_stamps = graph, rules, has_stamps
        self._units = 0
        self._codes: dict[str, dict[Any, int]] = defaultdict(dict)
        self._spans: list[list[Array]] = []
        self._calls: list[list[Array]] = []

    def add(self, traces: TraceBatch) -> None:
        callers = traces.callers
        operations = Selection(by=("service", "name")).groups(traces, np.arange(len(traces)))
        stamped = (callers.stamped != NONE) & self._has_stamps
        caller = np.where(stamped & (callers.stamped != callers.own), callers.stamped + 1, 0)
        rule, places = rule_in_sample(traces, self._rules), range(len(self._rules))
        keys = operations.split(caller, ["", *callers.labels]).split(rule, [*places, NONE])
        key = self._code("keys", keys)
        trace, segment = traces.trace + self._units, traces.segment + self._units
        self._units = segment.max() + 1

        wanted = self._graph.selection.matches(traces) & np.isfinite(traces.weight)
        own = Groups(operations.code[wanted], operations.labels)
        start, end, status = map(traces.numbers, ("start", "end", "status"))
        boosted = (traces.start_weight > traces.weight) / traces.weight
        columns = key, key, trace, segment, traces.weight, start, end, status == ERROR, boosted
        self._spans.append([self._code("operations", own), *(c[wanted] for c in columns)])
        self.sampled += int(wanted.sum())

        rows, edges, level = self._graph.calls(traces)
        other_end = np.where(stamped, key, key[traces.ancestry.parent])
        of_calls = (column[rows] for column in (key, other_end, trace, segment))
        calls = self._code("edges", edges), *of_calls, level
        self._calls.append([column[np.isfinite(level)] for column in calls])

    def traffic(self) -> tuple[Traffic, Array]:
        """Everything is sorted, so that the order of the input cannot move a sum's last digit."""
        *spans, start, end, failed, boosted = map(np.concatenate, zip(*self._spans, strict=True))
        calls = [*map(np.concatenate, zip(*self._calls, strict=True))]
        names = {label_of(hash_of(service)): service for service, *_ in self._codes["keys"]}
        places = {kind: codes_of(list(known))[0] for kind, known in self._codes.items()}
        found = {kind: sorted(known) for kind, known in self._codes.items()}
        keys = [
            Key(s, name, names.get(label, label), rule) for s, name, label, rule in found["keys"]
        ]
        operations = [{"service": s, "name": name} for s, name in found["operations"]]
        edges = [{"from": names.get(label, label), "to": to} for label, to in found["edges"]]

        def in_order(kind: str, columns: list[Array], *ties: Array) -> tuple[list[Array], Array]:
            group, key, other_end, *units, weight = columns
            key, other_end = places["keys"][key], places["keys"][other_end]
            order = np.lexsort((*ties, weight, other_end, key))
            return [c[order] for c in (places[kind][group], key, other_end, *units, weight)], order

        spans, order = in_order("operations", spans, boosted)
        calls, _ = in_order("edges", calls)
        start, end, failed = start[order], end[order], failed[order]
        seen = Counted(operations, *spans)
        by_segment = np.lexsort((end, seen.segment))
        seconds = seconds_of(end, end[by_segment[run_starts(seen.segment[by_segment])]])
        start = (start - start.min()) / SECOND
        traffic = Traffic(
            keys=keys,
            spans=seen,
            calls=Counted(edges, *calls),
            start=start,
            failed=failed,
            seconds=seconds,
            is_sample=True,
        )
        return traffic, boosted[order]

    def _code(self, kind: str, groups: Groups) -> Array:
        """Numbers the groups that occur. A group has the same number in every batch."""
        known: dict[Hashable, int] = self._codes[kind]
        present, code = np.unique(groups.code, return_inverse=True)
        places = [known.setdefault(groups.labels[group], len(known)) for group in present.tolist()]
        return np.array(places, np.intp)[code]


def _warnings(traffic: Traffic) -> Iterator[str]:
    if (units := len(np.unique(traffic.spans.segment))) < FEW_TRACES:
        yield (
            f"the fit rests on {counted(units, 'trace')}, so spending may be far from the budget: "
            "read a longer period"
        )
    if unstamped := int((traffic.calls.key != traffic.calls.other_end).sum()):
        yield (
            f"{counted(unstamped, 'call')} had no stamp, so their edges show only when both ends "
            "are kept: set OTEL_PROPAGATORS=partial,baggage in their callers"
        )
