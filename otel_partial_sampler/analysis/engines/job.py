"""Several measures over one reading of the input. Engines only bring each trace's spans together.

An engine does this:

    summary = Summary()
    for table in tables:
        summary.add(job.summarize(table))  # on any machine, in any order
    results = job.results(summary, log)
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...policy.language import values
from ...text import counted
from ...wire.threshold import NEVER
from ..diagnostics.caller_names import CallerNames
from ..diagnostics.check import Check
from ..diagnostics.data_quality import UNWEIGHTED, WEIGHT_CHECKS
from ..diagnostics.lost_spans import Losses, LostSpans
from ..diagnostics.shared_draws import DRAW_CHECKS, SharedDraws
from ..diagnostics.tail_sampling import TailSampling
from ..diagnostics.unmatched_filters import FilterMatches
from ..diagnostics.widening.hidden_sampling import HiddenSampling
from ..measures.base import Measure
from ..model.read_log import ReadLog
from ..model.table import Wanted
from ..model.times import ALL_TIME
from ..result import Input, Result, Row
from ..statistics.intervals import Missed
from ..statistics.tally import Observed, Tallies
from ..traces.trace_batch import TraceBatch


@dataclass
class Summary:
    """All that results need from some traces. Measures go by their place in the job."""

    counts: Counter[str] = field(default_factory=Counter)
    filters: FilterMatches = field(default_factory=FilterMatches)
    hidden: HiddenSampling = field(default_factory=HiddenSampling)
    checks: dict[Check, Counter[str]] = field(default_factory=dict)
    tallies: dict[int, list[Tallies]] = field(default_factory=dict)
    """In parts that are yet to be merged."""
    tail_sampling: TailSampling = field(default_factory=TailSampling)
    callers: CallerNames = field(default_factory=CallerNames)
    lost: LostSpans = field(default_factory=LostSpans)
    draws: SharedDraws = field(default_factory=SharedDraws)

    def add(self, other: "Summary") -> "Summary":
        """Merges the other one into this one, and returns this one. Do not use the other again."""
        self.counts += other.counts
        self.filters.add(other.filters)
        self.tail_sampling.add(other.tail_sampling)
        self.callers.add(other.callers)
        self.draws.add(other.draws)
        self.hidden.add(other.hidden)
        self.lost.add(other.lost)
        for check, counts in other.checks.items():
            self.checks.setdefault(check, Counter()).update(counts)
        for place, tallies in other.tallies.items():
            parts = self.tallies.setdefault(place, [])
            parts += tallies
            # A merge copies all that was merged before, so it waits for twice as much that is new.
            if sum(part.size for part in parts[1:]) >= 2 * parts[0].size:
                parts[:] = [Tallies.merged(parts)]
        return self

    def losses(self, log: ReadLog) -> Losses:
        return self.lost.losses(self.counts["traces"], log)


class Evidence(NamedTuple):
    """The groups that a measure reports, what they saw, and what they may have missed."""

    tallies: Tallies
    seen: Observed
    missed: Missed


def assumed_weight(probability: float | str) -> float:
    """The weight of spans that have no threshold."""
    try:
        assumed = values.probability(probability)
    except ValueError as error:
        cause = str(error)
        if str(probability).strip().removesuffix(".0").isdecimal():  # a sample rate, as 8 for 1/8
            cause = f"a probability is between 0 and 1; did you mean 1/{probability}?"
        raise InputError(f"assume-probability: {cause}") from None
    if assumed < 1 / NEVER:
        raise InputError("assume-probability: an exported span's probability is above 0")
    return 1 / assumed


class Job:
    def __init__(self, measures: Sequence[Measure], assume_probability: float | str | None = None):
        self.measures = measures
        attributes = list(dict.fromkeys(key for m in measures for key in m.attributes))
        self.wanted = Wanted(attributes, any(measure.all_attributes for measure in measures))
        ranges = {measure.selection.times for measure in measures}
        self.times = ranges.pop() if len(ranges) == 1 else ALL_TIME
        self.columnar = not self.wanted.all_attributes
        """No user's function takes part, so threads are both safe and worthwhile."""
        self.assumed_weight = (
            None if assume_probability is None else assumed_weight(assume_probability)
        )
        self._checks = (UNWEIGHTED,) * (assume_probability is None) + WEIGHT_CHECKS + DRAW_CHECKS

    def batch_of(self, table: pa.Table) -> TraceBatch:
        return TraceBatch(table.combine_chunks(), self.wanted.attributes, self.assumed_weight)

    def summarize(self, table: pa.Table) -> Summary:
        """The table holds every span of the traces that it touches, and of their draws."""
        if not len(table):
            return Summary()
        traces = self.batch_of(table)
        checks = {*self._checks, *(check for measure in self.measures for check in measure.checks)}
        return Summary(
            counts=Counter(
                spans=len(traces), traces=len(traces.trace_ids), duplicates=traces.duplicates
            ),
            filters=FilterMatches.in_traces(traces, self.measures),
            hidden=HiddenSampling.in_traces(traces, self.measures),
            checks={check: check.by_service(traces) for check in checks},
            tail_sampling=TailSampling.in_traces(traces),
            draws=SharedDraws.in_traces(traces),
            callers=CallerNames.in_traces(traces, self.measures),
            lost=LostSpans.in_traces(traces, self.times),
            tallies={place: [measure.tally(traces)] for place, measure in enumerate(self.measures)},
        )

    def results(self, summary: Summary, log: ReadLog) -> list[Result]:
        counts = summary.counts
        unweighted = summary.checks.get(UNWEIGHTED, Counter()).total()
        losses = summary.losses(log)
        read = Input(
            spans=counts["spans"],
            traces=counts["traces"],
            duplicates=counts["duplicates"],
            unweighted=unweighted,
            skipped=log.cut_off_count,
            lost=losses.spans,
        )
        if any(m.selection.every or m.selection.times != ALL_TIME for m in self.measures):
            log.rely_on_times()
        results = []
        for place, measure in enumerate(self.measures):
            tallies, seen, missed = self.evidence(summary, place)
            warnings = log.warnings
            if lost := losses.affecting(measure):
                if log.strict:
                    raise InputError(lost.problem())
                warnings.append(lost.problem())
                missed = lost.added_to(missed, measure, tallies.groups)
            rows = measure.rows(tallies.groups, seen, missed)
            results.append(Result(rows, read, warnings + self._warnings(summary, measure, rows)))
        return results

    def evidence(self, summary: Summary, place: int) -> Evidence:
        measure = self.measures[place]
        tallies = Tallies.merged(summary.tallies.get(place, ()))
        if not tallies.groups and not measure.grouped:
            tallies = Tallies.of_nothing([()])
        groups = tallies.groups
        if measure.is_ratio:
            row, level, amount = tallies.y
            groups = list(compress(groups, np.bincount(row, amount * level, len(groups)) > 0))
        named = summary.callers.named(measure, groups)
        tallies = tallies.renamed(named)
        seen = Observed(tallies)
        return Evidence(tallies, seen, summary.hidden.missed(place, measure, list(named), seen))

    def _warnings(self, summary: Summary, measure: Measure, rows: list[Row]) -> list[str]:
        warnings = []
        if duplicates := summary.counts["duplicates"]:
            warnings.append(f"left out {counted(duplicates, 'duplicate')}: each span counts once")
        for check in (*self._checks, *measure.checks):
            if found := summary.checks.get(check):
                warnings.append(check.warning(found))
        warnings += summary.hidden.warnings(measure)
        warnings += summary.draws.warnings(measure.selection)
        warnings += summary.tail_sampling.warnings()
        warnings += summary.callers.warnings(measure)
        warnings += summary.filters.warnings(measure)
        if negative := sum(row.estimate < 0 <= row.low for row in rows):
            warnings.append(
                f"the unbiased estimate of {counted(negative, 'row')} is below 0, as can happen "
                "by chance when the truth is near 0: go by the interval"
            )
        return warnings
