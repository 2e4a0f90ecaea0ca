"""One trace as rows to draw, each span before its children. A big trace shows a choice of spans."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...wire.attributes import REASON
from ..model.arrays import Array, to_numpy
from ..model.failure import Failure, parse_failure
from ..model.table import FAILURE, KINDS, STATUSES
from ..traces.chains import NONE, passing_over
from ..traces.trace_batch import TraceBatch
from . import wording
from .attributes import key_attributes
from .summaries import summaries
from .trees import Trees, place_in_group
from .wholeness import find_wholeness

_NO_FAILURE = Failure()
_MOST_ANCESTORS = 30
"""How many ancestors are drawn with a chosen span, so that one deep chain cannot take all rows."""


class Line(NamedTuple):
    span_id: str
    service: str
    name: str
    kind: str
    failed: bool
    offset: float
    """In seconds after the trace's start."""
    duration: float
    left: float
    """This and `width` place the span's bar, as shares of the trace's duration."""
    width: float
    depth: int
    indent: int
    """How many of the span's ancestors are drawn."""
    last: bool
    """No later line has the same parent."""
    marks: list[str]
    """Labels before the name, such as `3 skipped`, on what lies between it and its parent."""
    notes: list[str]
    """Labels after the name, such as `12 more below`, on descendants that are not drawn."""
    reason: str | None
    attributes: dict[str, str]
    failure: Failure | None

    @property
    def problem(self) -> str:
        """The exception, and the status message unless that only repeats it."""
        if self.failure is None:
            return ""
        failure, status = self.failure, self.failure.status_message
        exception = ": ".join(filter(None, (failure.exception_type, failure.exception_message)))
        repeats = status in exception or (failure.exception_message or exception) in status
        return (exception or status) if repeats else f"{exception} ({status})"


class Waterfall:
    """`spans` is the span table of one trace, with the columns of `wanted_to_draw`."""

    def __init__(self, spans: pa.Table, attributes: Sequence[str], all_arrived: bool) -> None:
        self._traces = TraceBatch(spans.combine_chunks(), attributes)
        self._trees = Trees(self._traces)
        self._wholeness = find_wholeness(self._trees)
        self.trace = summaries(self._trees, self._wholeness, np.arange(1))[0].allowing_for_losses(
            all_arrived
        )

    @property
    def contents(self) -> str:
        return wording.contents(self.trace, self._trees)

    @property
    def why_kept(self) -> str:
        return wording.why_kept(self.trace, self._trees)

    @property
    def what_is_missing(self) -> str:
        return wording.what_is_missing(self.trace, self._trees, self._wholeness)

    def lines(self, most: int, focus: str = "", more_keys: Sequence[str] = ()) -> list[Line]:
        """Up to `most` lines, which include the span whose id is `focus`."""
        traces, trees = self._traces, self._trees
        shown = self._chosen(most, focus)
        parent = passing_over(trees.parent, ~shown)
        rows = self._in_order(np.flatnonzero(shown), parent)
        undrawn = ~shown & (parent != NONE)
        hidden = np.bincount(parent[undrawn], minlength=len(traces))
        hidden_errors = np.bincount(parent[undrawn & trees.failed], minlength=len(traces))
        has_boosted = np.isinf(traces.start_weight).any()
        begins_segment = self._begins_segment()

        def marks(row: int) -> Iterator[str]:
            child_depth = trees.depth[parent[row]] + 1 if parent[row] != NONE else 0
            if between := trees.depth[row] - child_depth:
                yield f"{between:,} not shown"
            if skipped := trees.skipped[row]:
                yield f"{'up to ' if has_boosted and skipped > 1 else ''}{skipped:,} skipped"
            if begins_segment[row]:
                yield "segment"

        def notes(row: int) -> Iterator[str]:
            if self._wholeness.unanswered[row]:
                yield "no span from the other side"
            if hidden[row]:
                failed = f", {hidden_errors[row]:,} failed" if hidden_errors[row] else ""
                yield f"{hidden[row]:,} more below{failed}"

        last_child = dict(zip(parent[rows].tolist(), rows.tolist(), strict=True))
        indents, extent, lines = {NONE: -1}, max(self.trace.end - self.trace.start, 1), []
        names = ("span_id", "service", "name", "kind", "start", FAILURE)
        spans = pa.table({name: traces.column(name).take(rows) for name in names}).to_pylist()
        attributes = key_attributes(traces, rows, more_keys)
        for row, span, own in zip(rows.tolist(), spans, attributes, strict=True):
            indents[row] = indents[parent[row]] + 1
            offset, duration = span["start"] - self.trace.start, int(traces.duration[row])
            line = Line(
                span_id=span["span_id"],
                service=span["service"],
                name=span["name"],
                kind=KINDS[span["kind"]],
                failed=bool(trees.failed[row]),
                offset=offset / 1e9,
                duration=duration / 1e9,
                left=offset / extent,
                width=duration / extent,
                depth=int(trees.depth[row]),
                indent=indents[row],
                last=last_child[parent[row]] == row,
                marks=list(marks(row)),
                notes=list(notes(row)),
                reason=traces.attribute(REASON)[row].as_py(),
                attributes=own,
                failure=span[FAILURE] and parse_failure(span[FAILURE]),
            )
            lines.append(line)
        return lines

    def columns(self, more_keys: Sequence[str] = ()) -> dict[str, list[object]]:
        """Every span's fields for programs to read, in the order of the lines."""
        traces, trees = self._traces, self._trees
        rows = self._in_order(np.arange(len(traces)), trees.parent)
        start = np.datetime_as_string(
            traces.numbers("start")[rows].astype("M8[ns]"), timezone="UTC"
        )
        failures = traces.column(FAILURE).take(rows).to_pylist()
        failures = [parse_failure(text) if text else _NO_FAILURE for text in failures]
        return {
            "depth": trees.depth[rows].tolist(),
            "skipped": trees.skipped[rows].tolist(),
            **{
                key: traces.column(key).take(rows).to_pylist()
                for key in ("span_id", "service", "name")
            },
            "kind": np.array(KINDS, object)[traces.numbers("kind")[rows]].tolist(),
            "status": np.array(STATUSES, object)[traces.numbers("status")[rows]].tolist(),
            "start": start.tolist(),
            "weight": traces.weight[rows].tolist(),
            "begins_segment": self._begins_segment()[rows].tolist(),
            "duration": (traces.duration[rows] / 1e9).tolist(),
            "reason": traces.attribute(REASON).take(rows).to_pylist(),
            "unanswered": self._wholeness.unanswered[rows].tolist(),
            **{
                field: [getattr(failure, field) or None for failure in failures]
                for field in Failure.__struct_fields__
            },
            "attributes": key_attributes(traces, rows, more_keys),
        }

    def _chosen(self, most: int, focus: str) -> Array:
        """Marks the spans to draw, each with its nearest ancestors.

        First come the top, and the spans where a failure began. Then the operations take turns,
        each with its longest spans, so that 10,000 queries leave room for the one call beside them.
        """
        traces, trees = self._traces, self._trees
        if len(traces) <= most:
            return np.ones(len(traces), bool)
        longest = np.lexsort((traces.span_id, trees.depth, -traces.duration))
        has_failure = trees.failed | to_numpy(traces.column(FAILURE).is_valid())
        causes = longest[(has_failure & ~trees.has_child_among(has_failure))[longest]]

        def interleaved(rows: Array) -> Array:
            return rows[np.argsort(place_in_group(trees.operation[rows]), kind="stable")]

        in_focus = np.flatnonzero(traces.span_id == int(focus or "0", 16))
        chosen = {int(trees.top[0])}
        for row in chain(in_focus, interleaved(causes)[: 1 + most // 4], interleaved(longest)):
            for _ in range(1 + min(_MOST_ANCESTORS, most // 4)):
                if row == NONE or row in chosen or len(chosen) == most:
                    break
                chosen.add(int(row))
                row = trees.parent[row]
            if len(chosen) == most:
                break
        return np.isin(np.arange(len(traces)), list(chosen))

    def _in_order(self, rows: Array, parent: Array) -> Array:
        """Each span before its children, and those by their start."""
        traces, children = self._traces, defaultdict(list)
        latest_first = rows[np.lexsort((traces.span_id[rows], traces.numbers("start")[rows]))[::-1]]
        for row, parent_row in zip(
            latest_first.tolist(), parent[latest_first].tolist(), strict=True
        ):
            children[parent_row].append(row)
        ordered, waiting = [], children[NONE]
        while waiting:
            ordered.append(waiting.pop())
            waiting += children.get(ordered[-1], ())
        return np.array(ordered)

    def _begins_segment(self) -> Array:
        traces = self._traces
        begins = traces.states.column(lambda s: s.begins_segment) & traces.segments.cut
        # Another sampler's spans repeat the `sg` of their remote parent, and are in its segment.
        return np.asarray(begins & (traces.ancestry.parent == NONE))
