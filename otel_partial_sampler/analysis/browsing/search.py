"""Picks traces from an input: the first few in some order, or one by its id."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..diagnostics.unmatched_filters import FilterMatches
from ..engines import local
from ..engines.shuffle import regrouped
from ..measures import Traces
from ..model.arrays import Array, factorize, to_numpy
from ..model.table import Wanted, schema
from ..model.times import TimeRange
from ..query.conditions import Condition
from ..query.selection import Selection
from ..sources import SpanReader
from ..traces.trace_batch import TraceBatch
from .losses import LossCheck
from .summaries import TraceSummary, completeness_rank, summaries, time_extents
from .trees import Trees, place_in_group
from .volume import Volume
from .wholeness import Verdict, Wholeness, find_wholeness

Order = Literal["fullest", "slowest", "latest"]


class Match(NamedTuple):
    rank: tuple[int, int, str]
    """The greatest comes first."""
    trace: TraceSummary
    longest: float
    """The duration of its longest matching span, in seconds."""


@dataclass
class Listing:
    matches: list[Match] = field(default_factory=list)
    volume: Volume = field(default_factory=Volume)
    """Of all traces that match, listed or not."""
    first_spans: pa.Table | None = None
    """The span table of the first trace."""
    warnings: list[str] = field(default_factory=list)
    question_is_suspect: bool = False
    """Whether a warning gives a likelier cause than sampling for an empty list."""


@dataclass(frozen=True)
class Search:
    """Lists the best `most` of the traces that have a span in the selection.

    A trace must also have some span for each condition of `having`.
    """

    selection: Selection
    most: int
    order: Order = "fullest"
    only_whole: bool = False
    having: tuple[Condition, ...] = ()

    @property
    def attributes(self) -> list[str]:
        return Traces(self.selection, having=self.having).attributes

    def run(self, reader: SpanReader, wanted: Wanted, losses: LossCheck) -> Listing:
        measure = Traces(self.selection, having=self.having)
        seen, listing = FilterMatches(), Listing()
        for table in local.tables(reader, wanted, self.selection.times):
            traces = TraceBatch(table, wanted.attributes)
            losses.add(traces)
            seen.add(FilterMatches.in_traces(traces, [measure]))
            if not (matching := self.selection.matches(traces)).any():
                continue
            matches = self._best_of(Trees(traces), matching, listing.volume)
            listing.matches = self._best_among([*listing.matches, *matches])
            if matches and matches[0] is listing.matches[0]:
                listing.first_spans = spans_of(matches[0].trace.trace_id, table)
        all_arrived = losses.all_arrived
        listing.matches = [
            m._replace(trace=m.trace.allowing_for_losses(all_arrived)) for m in listing.matches
        ]
        listing.warnings = [*seen.warnings(measure)]
        listing.question_is_suspect = seen.met_only_apart(measure) or not seen.could_match(measure)
        if self.only_whole and not listing.warnings:
            listing.warnings = _wholeness_warnings(listing)
        return listing

    def _best_of(self, trees: Trees, matching: Array, volume: Volume) -> list[Match]:
        """Also adds all the matching traces to the volume."""
        wholeness = find_wholeness(trees)
        longest = trees.greatest(np.where(matching, trees.traces.duration, 0))
        found = trees.count(matching) > 0
        for condition in self.having:
            found &= trees.count(condition.matches(trees.traces)) > 0
        if self.only_whole:
            found &= wholeness.seems_whole
        volume.add(trees, found)
        first, second = self._ranks(trees, wholeness, longest)
        ranks = pa.table({"first": first, "second": second, "id": trees.traces.trace_ids})
        places = to_numpy(
            pc.sort_indices(ranks, [(key, "descending") for key in ranks.column_names])
        )
        places = places[found[places]]
        places = places[self._listed(trees.operation[trees.top[places]])]
        return [
            Match(
                rank=(int(first[at]), int(second[at]), trace.trace_id),
                trace=trace,
                longest=int(longest[at]) / 1e9,
            )
            for at, trace in zip(places, summaries(trees, wholeness, places), strict=True)
        ]

    def _ranks(self, trees: Trees, wholeness: Wholeness, longest: Array) -> tuple[Array, Array]:
        """Two numbers for each trace, of which the second breaks ties."""
        fullness = -wholeness.verdict
        if self.order == "fullest":
            return fullness, completeness_rank(trees)
        start, end = time_extents(trees)
        if self.order == "latest":
            return start, fullness
        return longest if self.selection.where else end - start, fullness

    def _best_among(self, matches: list[Match]) -> list[Match]:
        matches.sort(key=lambda match: match.rank, reverse=True)
        operations = pa.array([repr((m.trace.service, m.trace.name)) for m in matches], pa.string())
        return [matches[place] for place in self._listed(factorize(operations)[0])]

    def _listed(self, operations: Array) -> Array:
        """The places of the traces to list, given each one's top operation in the order of rank.

        Whole traces are taken from each operation in turn, or busy ones would fill the list.
        """
        if self.only_whole and self.order == "fullest":
            return np.argsort(place_in_group(operations), kind="stable")[: self.most]
        return np.arange(len(operations))[: self.most]


def _wholeness_warnings(listing: Listing) -> list[str]:
    if not listing.matches:
        return [
            "no such trace is known to be whole: that takes `auto` or `whole` in every service, "
            "and the spans of all of them; without --whole, the fullest traces come first"
        ]
    if any(match.trace.verdict is Verdict.UNANSWERED_CALL for match in listing.matches):
        return [
            "a trace that may lack spans has a call whose other side has no span in the input: "
            "it is whole only if that side is not instrumented"
        ]
    return []


def spans_of(trace_id: str, table: pa.Table) -> pa.Table:
    return table.filter(pc.equal(table["trace_id"], trace_id))


def find_by_id(
    reader: SpanReader, trace_id: str, wanted: Wanted, times: TimeRange, losses: LossCheck
) -> pa.Table:
    """The span table of the trace whose id is `trace_id`, or begins with it.

    `times` narrows the search, which saves a server much work. The trace must have a span in that
    range, and comes with its other spans too.
    """
    digits = trace_id.strip().lower().removeprefix("0x")
    if not re.fullmatch("[0-9a-f]{1,32}", digits):
        raise InputError(f"'{trace_id}' is no trace id: it has up to 32 hex digits")
    pattern = f"^(0{{16,}})?{digits}|^{digits:0>32}"  # Jaeger leaves out leading zeros
    matching = []

    def noting_matches() -> Iterator[pa.RecordBatch]:
        for batch in reader.batches(wanted, times):
            matching.append(batch.filter(pc.match_substring_regex(batch["trace_id"], pattern)))
            yield batch.select(schema().names)

    for part in regrouped(noting_matches()):
        losses.add(TraceBatch(part))
    table = pa.Table.from_batches(matching)
    within = np.broadcast_to(times.holds(table["start"].to_numpy()), len(table))
    found = pc.unique(table["trace_id"].filter(within)).to_pylist()
    if not found:
        raise InputError(
            f"no trace's id begins with {digits}{' in this time range' * any(times)}: the trace "
            "may have been sampled out, or lie outside this input. Logs carry the ids of dropped "
            "traces too; to find one like it, use --where"
        )
    if len(found) > 1 and digits.zfill(32) not in found:
        raise InputError(f"the ids of {len(found):,} traces begin with {digits}: give more digits")
    return spans_of(found[0] if len(found) == 1 else digits.zfill(32), table)
