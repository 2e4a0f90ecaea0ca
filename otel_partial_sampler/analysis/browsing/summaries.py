"""One line about each trace."""

from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa

from ...wire.attributes import Reason
from ...wire.threshold import Randomness, index_of
from ..model.arrays import Array
from .trees import Trees
from .wholeness import Verdict, Wholeness

REASONS: tuple[Reason, ...] = get_args(Reason)


class TraceSummary(NamedTuple):
    trace_id: str
    randomness: Randomness
    spans: int
    gaps: int
    """The spans whose parent is missing."""
    errors: int
    start: int
    end: int
    service: str
    """This and `name` are those of the span at the top of the tree."""
    name: str
    segments: int
    """How many of its segments have a span in the input."""
    verdict: Verdict
    missing: int
    unanswered_calls: int
    reasons: list[Reason]

    @property
    def trace_index(self) -> int:
        return index_of(self.randomness)

    def allowing_for_losses(self, all_arrived: bool) -> "TraceSummary":
        """No trace is known to be whole in an input that lost spans after they were sampled."""
        return self if all_arrived else self._replace(verdict=max(self.verdict, Verdict.NO_SIGN))

    @property
    def duration(self) -> float:
        return (self.end - self.start) / 1e9


def completeness_rank(trees: Trees) -> Array:
    """Each trace's randomness, since a higher one keeps more spans.

    A trace that was cut gets 0, because a missing segment's randomness may have been that low.
    """
    traces = trees.traces
    was_cut = trees.count(traces.segments.cut) > 0
    return np.where(was_cut, np.uint64(0), trees.greatest(traces.randomness))


def time_extents(trees: Trees) -> tuple[Array, Array]:
    """When each trace starts, and when it ends."""
    start, end = trees.traces.numbers("start"), trees.traces.numbers("end")
    return start.max() - trees.greatest(start.max() - start), trees.greatest(np.maximum(start, end))


def summaries(trees: Trees, wholeness: Wholeness, places: Array) -> list[TraceSummary]:
    """A summary of each of the traces at these places in `trace_ids`."""
    traces = trees.traces
    start, end = time_extents(trees)
    columns = {
        "trace_id": traces.trace_ids,
        "randomness": completeness_rank(trees),
        "spans": np.bincount(traces.trace),
        "gaps": trees.count(trees.skipped > 0),
        "errors": trees.count(trees.failed),
        "start": start,
        "end": end,
        "service": traces.column("service").take(trees.top),
        "name": traces.column("name").take(trees.top),
        "segments": trees.count(np.unique(traces.segment, return_index=True)[1]),
        "missing": wholeness.missing,
        "unanswered_calls": trees.count(wholeness.unanswered),
    }
    with_reason = {reason: trees.count(trees.has_reason(reason)) for reason in REASONS}
    return [
        TraceSummary(
            **fields,
            verdict=Verdict(wholeness.verdict[place]),
            reasons=[reason for reason in REASONS if with_reason[reason][place]],
        )
        for place, fields in zip(places, pa.table(columns).take(places).to_pylist(), strict=True)
    ]
