"""Any function of a trace's spans, estimated by the plain Algorithm 1."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...wire.attributes import REAL_PARENT, SKIPPED_SPANS
from ..diagnostics.check import Check
from ..diagnostics.data_quality import ANCESTRY_CHECKS
from ..model.arrays import Array, run_starts
from ..model.span import Span
from ..model.table import ALL_ATTRIBUTES, KINDS, STATUSES
from ..query.selection import Group, Groups
from ..statistics import intervals
from ..statistics.estimator import UNKEYED, Quantity, changes, keyed
from ..statistics.intervals import Intervals, Missed
from ..statistics.tally import Observed, Steps, Tallies, tally
from ..traces.chains import NONE
from ..traces.trace_batch import TraceBatch
from .base import Measure


def _in_later_segment(traces: TraceBatch) -> Array:
    return traces.segments.later


_SEGMENTS_APART = Check(
    _in_later_segment,
    "lay in later segments of their traces, and the function got each segment as if it were a "
    "trace: the total is right for a sum over spans, but not if it needs a whole trace or "
    "ancestors beyond a segment",
)


@dataclass(frozen=True)
class Function(Measure):
    """The function gets a segment's matching spans in one group, in the order of their starts."""

    quantity: Quantity = len

    checks = (*ANCESTRY_CHECKS, _SEGMENTS_APART)
    all_attributes = True

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.selection.keys, "key")  # the group of a plain number ends before it

    @property
    def grouped(self) -> bool:
        return bool(self.selection.keys)

    def gaps(self, traces: TraceBatch) -> dict[Group, float]:
        if not traces.segments.later.any():
            return {}
        rows = np.flatnonzero(self.selection.matches(traces) & traces.in_any(traces.segments.later))
        return self.selection.groups(traces, rows).least(traces.least_dropped[rows])

    def gap_key(self, group: Group) -> Group:
        return group[: len(self.selection.keys)]

    def tally(self, traces: TraceBatch) -> Tallies:
        matches = self.selection.matches(traces)
        groups = self.selection.groups(traces, np.flatnonzero(matches))
        code = np.full(len(traces), NONE)
        code[matches] = groups.code
        labels: dict[Any, int] = {}
        steps = []
        for rows, spans in _segments(traces, traces.in_segment_with(matches)):
            group_of = {
                _identity(span): groups.labels[place]
                for span, place in zip(spans, code[rows].tolist(), strict=True)
                if place != NONE
            }
            for level, label, change in changes(self._grouped(group_of), spans):
                label_code = labels.setdefault(label, len(labels))
                steps.append((traces.draw[rows[0]], label_code, level, change))
        if not steps:
            return Tallies.of_nothing()
        draw, group, levels, amounts = zip(*steps, strict=True)
        found = Groups(np.array(group), list(labels))
        exact = np.array(amounts, object)  # Python's integers never overflow
        return tally(Steps(np.array(draw), found, np.array(levels, float), exact))

    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        return {"total": intervals.total(seen, missed)}

    def _grouped(self, group_of: dict[tuple[str, str], Group]) -> Quantity:
        def quantity(spans: list[Span]) -> dict[Group, float]:
            members = defaultdict(list)
            for span in spans:
                if _identity(span) in group_of:
                    members[group_of[_identity(span)]].append(span)
            return {
                group if key is UNKEYED else (*group, key): _number(value, some[0])
                for group, some in members.items()
                for key, value in keyed(self.quantity(some)).items()
            }

        return quantity


def _identity(span: Span) -> tuple[str, str]:
    """A server span may have its client's id."""
    return span.span_id, span.kind


def _number(value: float, span: Span) -> float:
    if not isinstance(value, Real) or not isfinite(value):
        raise InputError(
            f"the function gave {value!r} for trace {span.trace_id}: "
            "it must give a finite number, or a mapping from keys to such numbers"
        )
    return value


def _segments(traces: TraceBatch, wanted: Array) -> Iterator[tuple[Array, list[Span]]]:
    """The rows and `Span`s of each wanted segment. Few are Python objects at one time."""
    rows = np.lexsort((traces.span_id, traces.numbers("start"), traces.segment))
    rows = rows[wanted[rows]]
    names = ("name", "service", "kind", "status", "start", "end", ALL_ATTRIBUTES, "span_id")
    table = pa.table({name: traces.column(name).take(rows) for name in names})
    ancestry = traces.ancestry
    for name, column in {
        "row": np.arange(len(traces)),
        "weight": traces.weight,
        "start_weight": traces.start_weight,
        "skipped": ancestry.skipped,
        "direct": ancestry.direct,
        "bridges": ancestry.bridges,
    }.items():
        table = table.append_column(name, pa.array(column[rows]))
    records = (record for batch in table.to_batches(4096) for record in batch.to_pylist())
    for own in np.split(rows, run_starts(traces.segment[rows])[1:]) if len(rows) else ():
        trace_id = traces.trace_ids[traces.trace[own[0]]].as_py()
        spans = {record.pop("row"): _span(record, trace_id) for record in islice(records, len(own))}
        for span, parent in zip(spans.values(), ancestry.parent[own].tolist(), strict=True):
            span.parent = spans.get(parent)
        yield own, list(spans.values())


def _span(record: dict[str, Any], trace_id: str) -> Span:
    attributes = json.loads(record[ALL_ATTRIBUTES] or "{}")
    for key in (SKIPPED_SPANS, REAL_PARENT):
        attributes.pop(key, None)  # they differ from level to level, so would bias a function
    record.update(kind=KINDS[record["kind"]], status=STATUSES[record["status"]])
    record.update(attributes=attributes, trace_id=trace_id)
    return Span(**record)
