"""Which spans stand for an endpoint's requests, and the traces to show as its examples."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..browsing.search import spans_of
from ..browsing.summaries import completeness_rank
from ..browsing.trees import Trees, place_in_group
from ..browsing.waterfall import Waterfall
from ..browsing.wholeness import Verdict, find_wholeness
from ..model.arrays import Array, to_numpy
from ..model.table import ERROR, FAILURE, Wanted
from ..query.selection import Selection
from ..traces.trace_batch import TraceBatch

Purpose = Literal["failed", "slow", "whole"]

_MOST_NAMES = 400


@dataclass(frozen=True)
class Requests(Selection):
    """Server and consumer spans, and roots that are no calls, such as those of scheduled jobs."""

    names: frozenset[str] | None = None
    """If set, only spans with these names."""

    def matches(self, traces: TraceBatch) -> Array:
        # A span whose ancestors were all dropped is exported without a parent too.
        has_ancestors = traces.states.column(lambda s: s.dropped_ancestors > 0 or s.begins_segment)
        is_root = (traces.parent_id == 0) & ~has_ancestors
        is_job = is_root & ~traces.has_kind("client", "producer")
        found = traces.has_kind("server", "consumer") | is_job
        if self.names is not None:
            found &= to_numpy(pc.is_in(traces.column("name"), pa.array(self.names, pa.string())))
        return np.asarray(found & super().matches(traces))

    def narrowed(self, sample: TraceBatch) -> "Requests":
        """Of over 400 span names, as when names hold ids, keeps the busiest and most failing."""
        code, names = sample.codes("name")
        matching = self.matches(sample)
        if len(np.unique(code[matching])) <= _MOST_NAMES:
            return self
        failed = matching & (sample.numbers("status") == ERROR)
        counts = (np.bincount(code[rows], sample.weight[rows]) for rows in (matching, failed))
        first = (np.argsort(-count, kind="stable")[: _MOST_NAMES // 2] for count in counts)
        return replace(self, names=frozenset(names.take(list(chain(*first))).to_pylist()))


class EndpointName(NamedTuple):
    service: str
    name: str


@dataclass
class Example:
    rank: tuple[int, ...]
    """The greatest is the best."""
    trace_id: str
    span_id: str
    """The endpoint's own span."""
    spans: pa.Table
    """Those of this trace, and of others that were chosen along with it."""
    wanted: Wanted
    all_arrived: bool = True
    """The input is not known to have lost any span."""

    @cached_property
    def waterfall(self) -> Waterfall:
        spans = spans_of(self.trace_id, self.spans)
        return Waterfall(spans, self.wanted.attributes, all_arrived=self.all_arrived)

    @property
    def is_whole(self) -> bool:
        return self.waterfall.trace.verdict is Verdict.WHOLE


class Examples:
    """The best example so far for each endpoint and purpose."""

    def __init__(self, requests: Requests, wanted: Wanted) -> None:
        self._requests, self._wanted = requests, wanted
        self.found: dict[EndpointName, dict[Purpose, Example]] = {}

    def add(self, table: pa.Table) -> None:
        traces = TraceBatch(table.combine_chunks(), self._wanted.attributes)
        if not (matching := self._requests.matches(traces)).any():
            return
        trees, chosen = Trees(traces), []
        for purpose, keys in _ranks(trees).items():
            rows = np.flatnonzero(matching & trees.failed if purpose == "failed" else matching)
            rows = rows[np.lexsort([key[rows] for key in reversed(keys)])[::-1]]
            rows = rows[place_in_group(trees.operation[rows]) == 0]
            names = ("service", "name", "trace_id", "span_id")
            spans = pa.table({name: traces.column(name).take(rows) for name in names}).to_pylist()
            for row, span in zip(rows, spans, strict=True):
                own = self.found.setdefault(EndpointName(span["service"], span["name"]), {})
                rank = tuple(int(key[row]) for key in keys)
                if purpose not in own or rank > own[purpose].rank:
                    own[purpose] = Example(
                        rank,
                        trace_id=span["trace_id"],
                        span_id=span["span_id"],
                        spans=table,
                        wanted=self._wanted,
                    )
                    chosen.append(own[purpose])
        ids = pa.array([example.trace_id for example in chosen], pa.string())
        needed = table.filter(pc.is_in(table["trace_id"], ids))
        for example in chosen:
            example.spans = needed


def _ranks(trees: Trees) -> dict[Purpose, list[Array]]:
    """For each purpose, the sort keys of every span, with the most important first."""
    traces, trace = trees.traces, trees.traces.trace
    verdict = find_wholeness(trees).verdict[trace]
    has_details = traces.in_any(to_numpy(traces.column(FAILURE).is_valid()))
    is_ordinary = ~traces.in_any(trees.failed | trees.has_reason("slow"))
    start = traces.numbers("start")
    return {
        "failed": [-np.maximum(verdict, Verdict.NO_SIGN), has_details, start, traces.span_id],
        "slow": [traces.duration, start, traces.span_id],
        "whole": [-verdict, is_ordinary, completeness_rank(trees)[trace], start, traces.span_id],
    }
