"""Finds spans that were sampled and did not arrive, by the gaps in their serial numbers.

Numbers before the first and after the last that arrived say nothing, which takes care of rotated
files, restarts and forks. A gap in between is a loss unless one of these explains it:

- A time window. The missing span may have started before the input's first span, or after its
  last. The lags in `wire/serial.py` tell exactly where that is impossible.
- A window that takes whole traces. It has only some of the spans near its ends.
- Batches that overtake each other. Near either end of the input, the missing one may be on its
  way, or in the previous file.
- A later stage that samples again, and raises the thresholds of the spans that it keeps.
- A search, which gives only the traces that match. `ReadLog.has_search_results` says so.

The second and third cannot be ruled out exactly. So gaps near the ends count only in a service
that has gaps elsewhere too.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...text import counted, format_share, listed
from ...wire.serial import EARLIER_FROM
from ..model.arrays import Array, factorize, run_starts, to_numpy
from ..model.read_log import ReadLog
from ..model.times import SECOND, TimeRange
from ..query.selection import Group
from ..result import FEW_TRACES
from ..statistics.intervals import Missed
from ..traces.trace_batch import TraceBatch
from .check import SERVICES_NAMED
from .data_quality import resampled
from .merging import merge_by
from .question import Question
from .serial_blocks import LEAST_BITS, blocks_in, merged

_LONGEST_DELAY = 60 * SECOND
"""By how much one batch may overtake another. A tail sampler holds a trace for 30 s by default."""
_RESAMPLED_UNSEEN = 10
"""A stage that keeps 1 in n may drop this many times n spans of a service, and keep none."""
_SPANS_REORDERED = 48
"""Even in a young process, a batch may be overtaken by this many spans."""
_SPANS_OF_EARLIER_TRACE = 3
"""A gap this small in the input's first half may belong to a trace from before the input."""
_SPANS_OF_LONG_TRACE = 50
"""Fewer than 30 traces of this average size are not taken for a window of whole traces.

Otherwise all their spans would be near the window's ends, and none could be checked.
"""

_Blocks = Mapping[str, Array]
"""The columns of `serial_blocks.py`, in the order of series and numbers."""


class Loss(NamedTuple):
    """What one service lost."""

    spans: int
    """How many spans are known to be lost."""
    share: float
    """Their share of the exported spans, in the stretch of time that could be checked."""
    at_most: int
    """All missing numbers, including those that a time window may explain."""


class Losses(dict[str, Loss]):
    """By service."""

    @property
    def spans(self) -> int:
        return sum(loss.spans for loss in self.values())

    @property
    def at_most(self) -> int:
        return sum(loss.at_most for loss in self.values())

    def affecting(self, measure: Question) -> "Losses":
        """Measures of traces and calls also depend on spans that they do not select."""
        if not measure.counts_spans:
            return self
        return Losses({name: self[name] for name in measure.selection.services_among(set(self))})

    def added_to(self, missed: Missed, measure: Question, groups: list[Group]) -> Missed:
        """Widens the intervals, since all that a service lost may belong in any of its rows."""
        at_most: dict[Hashable, int] = {name: loss.at_most for name, loss in self.items()}
        at_most[None] = self.at_most
        services = (measure.service_of(g) if measure.counts_spans else None for g in groups)
        lost = np.array([at_most.get(service, 0) for service in services], float)
        # What the lost spans stood for is itself uncertain, so it is allowed for twice.
        return missed._replace(unrepresented=missed.unrepresented + lost * (2 * missed.weight - 1))

    def problem(self) -> str:
        worst_first = sorted(self, key=lambda name: (-self[name].spans, name))
        shares = [f"{format_share(self[name].share)} of {name}" for name in worst_first]
        return (
            f"{counted(self.spans, 'span')} ({listed(shares, SERVICES_NAMED)}) got lost after "
            "sampling, so counts are too low: look for a full export queue, a failed export, a "
            "filter or proxy that drops spans, or a missing file"
        )


@dataclass
class LostSpans:
    blocks: list[pa.Table] = field(default_factory=list)
    """In parts that are yet to be merged."""
    resampled: dict[str, float] = field(default_factory=dict)
    """By service, the greatest weight that a later stage gave to a span."""

    @classmethod
    def in_traces(cls, traces: TraceBatch, times: TimeRange) -> "LostSpans":
        blocks = blocks_in(traces, times)
        return cls(
            blocks=[] if blocks is None else [blocks],
            resampled=traces.heaviest_by_service(resampled(traces)),
        )

    def add(self, other: "LostSpans") -> None:
        parts = self.blocks
        parts += other.blocks
        if parts and sum(map(len, parts[1:])) >= 2 * len(parts[0]):
            parts[:] = [merged(parts)]
        merge_by(max, self.resampled, other.resampled)

    def losses(self, traces: int, log: ReadLog) -> Losses:
        """`traces` is their number in the input."""
        found = Losses()
        if log.has_search_results:
            return found
        unseen = _RESAMPLED_UNSEEN * max(self.resampled.values(), default=0)
        for service, blocks in self._by_service():
            loss = None if service in self.resampled else _loss_in(blocks, traces)
            if loss and loss.spans > unseen:
                found[service] = loss
        return found

    def _by_service(self) -> Iterator[tuple[str, _Blocks]]:
        """A Collector may rename some spans, so a series takes the name of its first block."""
        if not self.blocks:
            return
        table = merged(self.blocks)
        table = table.sort_by([("series", "ascending"), ("first", "ascending")])
        service, names = factorize(table["service"])
        columns = {name: to_numpy(table[name]) for name in table.column_names if name != "service"}
        service = service[np.searchsorted(columns["series"], columns["series"])]
        order = np.argsort(service, kind="stable")
        for rows in np.split(order, run_starts(service[order])[1:]):
            yield names[service[rows[0]]].as_py(), {n: own[rows] for n, own in columns.items()}


class _SerialGaps(NamedTuple):
    """The missing numbers of one series. Entries alternate: within a block, and up to the next."""

    missing: Array
    arrived: Array
    exported: Array
    """About when the missing spans were exported: the latest start up to there."""
    earliest: Array
    """No missing span started before this."""
    latest: Array
    """No missing span started after this."""

    @classmethod
    def between(cls, blocks: _Blocks) -> "_SerialGaps":
        def interleaved(within: Array, after: Array) -> Array:
            return np.column_stack((within, np.append(after, 0))).ravel()[:-1]

        first, last, spans, lag = (blocks[n] for n in ("first", "last", "spans", "worst_lag"))
        # Processes that are restored from one snapshot repeat each other's numbers.
        missing_within = (last - first + 1 - spans).clip(min=0)
        started = np.maximum.accumulate(blocks["latest"])
        reach = np.minimum.accumulate(blocks["least_reach"][::-1])[::-1]
        started_within, reach_within = blocks["earliest"].copy(), blocks["greatest_reach"].copy()
        started_within[1:] = np.maximum(started_within[1:], started[:-1])
        reach_within[:-1] = np.minimum(reach_within[:-1], reach[1:])
        return cls(
            missing=interleaved(missing_within, first[1:] - last[:-1] - 1),
            arrived=interleaved(spans, np.zeros_like(spans[1:])),
            exported=interleaved(started, started[:-1]),
            earliest=interleaved(started_within - lag, started[:-1] - lag[1:]),
            latest=interleaved(reach_within, reach[1:]),
        )


class _InputEdges:
    """Where one service's spans begin and end in the input, and which gaps that may explain."""

    def __init__(self, blocks: _Blocks, *, exported: int, traces: int) -> None:
        """`exported` is all that its series have numbered, in the input or before it."""
        self.begin, self.end = int(blocks["earliest"].min()), int(blocks["latest"].max())
        order = np.argsort(blocks["latest"], kind="stable")
        times, arrived = blocks["latest"][order], blocks["spans"][order].cumsum()

        # A window that takes whole traces covers at least the time from the inner begin to the
        # inner end. For a while after its begin, it may still lack the spans of earlier traces.
        self._inner_begin, self._inner_end, self._earlier_traces_last = self.begin, self.end, 0
        if traces >= FEW_TRACES or arrived[-1] < _SPANS_OF_LONG_TRACE * traces:
            self._inner_begin = int(blocks["traces_end"].min())
            self._inner_end = int(blocks["traces_begin"].max())
            longest = int(blocks["longest_trace"].max())
            self._earlier_traces_last = min(2 * longest, (self.end - self.begin) // 2)

        # A batch is late by `_LONGEST_DELAY` at most, and by no more spans than this. Otherwise a
        # short input, or one of a young process, could show no loss.
        self._reordered = min(arrived[-1] / 4, max(exported / 20, _SPANS_REORDERED))
        self._settled_from = times[np.searchsorted(arrived, self._reordered)]
        self._settled_until = times[np.searchsorted(arrived, arrived[-1] - self._reordered)]

    def may_be_outside(self, gaps: _SerialGaps, *, has_beginning: bool, is_intact: bool) -> Array:
        """Marks the gaps whose traces may lie outside a time window."""
        begin = max(
            self._inner_begin, 0 if has_beginning else self.begin + self._earlier_traces_last
        )
        too_early = gaps.earliest < begin
        if not has_beginning:  # A few spans may be of a trace longer than any in the input.
            in_first_half = gaps.earliest < self.begin + (self.end - self.begin) // 2
            too_early |= in_first_half & (gaps.missing <= _SPANS_OF_EARLIER_TRACE)
        return np.asarray(too_early & (not is_intact) | (gaps.latest > self._inner_end))

    def may_be_late(self, gaps: _SerialGaps, *, is_intact: bool) -> Array:
        """Marks the gaps whose batches may be on their way, or in the previous file."""
        at_begin = (gaps.exported <= self._settled_from) & (not is_intact)
        at_begin &= gaps.earliest < self.begin + _LONGEST_DELAY
        at_end = (gaps.exported >= self._settled_until) & (gaps.latest > self.end - _LONGEST_DELAY)
        return np.asarray((at_begin | at_end) & (gaps.missing <= self._reordered))


def _loss_in(blocks: _Blocks, traces: int) -> Loss | None:
    """The loss in all series of one service, or None if every gap can be explained."""
    starts = run_starts(blocks["series"])
    first, last = blocks["first"][starts], np.maximum.reduceat(blocks["last"], starts)
    arrived = np.add.reduceat(blocks["spans"], starts)
    missing = (last - first + 1 - arrived).clip(min=0)
    edges = _InputEdges(blocks, exported=int((last % EARLIER_FROM).sum()), traces=traces)
    lost, checked, is_certain = 0, int(arrived[missing == 0].sum()), False
    bounds = [*starts, len(blocks["series"])]
    for series in np.flatnonzero(missing):
        rows = slice(bounds[series], bounds[series + 1])
        gaps = _SerialGaps.between({name: column[rows] for name, column in blocks.items()})
        # If the input has one of the first 1% of a series' numbers, it very likely begins before
        # the series. With an intact first block it surely does, as number 0 started first.
        has_beginning = first[series] <= last[series] / 100
        is_intact = first[series] == gaps.missing[0] == 0 and gaps.arrived[0] >= 1 << LEAST_BITS
        explained = edges.may_be_outside(gaps, has_beginning=has_beginning, is_intact=is_intact)
        explained |= edges.may_be_late(gaps, is_intact=is_intact)
        is_certain |= bool(gaps.missing[~explained].any())
        counts = (has_beginning | (gaps.earliest >= edges.begin)) & (gaps.latest <= edges.end)
        lost += int(gaps.missing[counts].sum())
        checked += int(gaps.arrived[counts].sum())
    if not is_certain:
        return None
    return Loss(spans=lost, share=lost / (lost + checked), at_most=int(missing.sum()))
