"""What every measure has in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import ClassVar, Literal

import numpy as np

from ...errors import InputError
from ..diagnostics.check import Check
from ..diagnostics.widening.first_segments import greatest_shortfall
from ..model.arrays import Array
from ..query.conditions import CALLER, FIELDS, Condition
from ..query.selection import Group, Selection
from ..result import FEW_TRACES, Row
from ..statistics.intervals import Intervals, Missed
from ..statistics.tally import Observed, Steps, Tallies
from ..traces.trace_batch import TraceBatch

Options = dict[str, tuple[Condition, ...]]
Unit = Literal["number", "count", "seconds"]


@dataclass(frozen=True)
class Measure(ABC):
    """Tallies traces wherever an engine runs it, and makes rows of the merged tallies."""

    selection: Selection = field(default_factory=Selection)

    options: ClassVar[tuple[str, ...]] = ()
    """Which of the options `share`, `with`, `without`, `from` and `to` this measure takes."""
    unit: ClassVar[Unit] = "number"
    """How a table shows its estimates."""
    all_attributes: ClassVar[bool] = False
    caller_keys: ClassVar[tuple[str, ...]] = (CALLER,)
    """Keys that name a caller. They are tallied by the hash in its stamp, and named at the end."""
    counts_spans: ClassVar[bool] = False
    """Whether each dropped span could have added to a row, however many its trace kept."""
    sums_durations: ClassVar[bool] = False
    """Whether a span adds its duration to a row, so that a missed slow one matters most."""

    def __post_init__(self) -> None:
        for key in self.keys:
            if self.keys.count(key) > 1:
                raise InputError(f"by: these rows already have a key named '{key}'")

    @classmethod
    def from_options(cls, selection: Selection, given: Options) -> "Measure":
        """Unless a measure says otherwise, each option is a field of the same name."""
        return cls(selection, **given)

    @property
    def checks(self) -> tuple[Check, ...]:
        """The measure's own warnings. Every measure also gets those about weights."""
        return ()

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of a group's values."""
        return self.selection.keys

    @property
    def grouped(self) -> bool:
        """If not, there is a row even when nothing matches."""
        return bool(self.keys)

    @property
    def conditions(self) -> Iterable[Condition]:
        """The measure's conditions besides those of the selection."""
        return ()

    @property
    def required(self) -> tuple[Condition, ...]:
        """The conditions that a span must meet to be counted."""
        return self.selection.where

    @property
    def of_one_span(self) -> tuple[Condition, ...]:
        """The conditions that one span must meet together, if `with` could take them apart."""
        return ()

    @property
    def needs_other_spans(self) -> bool:
        """Whether a match counts only beside spans that the selection does not describe."""
        return False

    @property
    def attributes(self) -> list[str]:
        conditions = (*self.selection.where, *self.conditions)
        keys = (*self.selection.by, *(condition.key for condition in conditions))
        return [key for key in dict.fromkeys(keys) if key not in FIELDS]

    def excluding(self, traces: TraceBatch) -> Array | None:
        """Marks the spans whose presence can lower a row, if the measure has such spans.

        Intervals then allow for dropped spans like them.
        """
        return None

    def gaps(self, traces: TraceBatch) -> dict[Group, float]:
        """The groups to which dropped ancestors could have added, and those ancestors' weight.

        Such a row is not exact, although all that it counted may have had probability 1.
        """
        return {}

    def shortfalls(self, traces: TraceBatch) -> dict[Group, float]:
        """For each row, the most items that the first segment of one trace may lack."""
        if not self.counts_spans:
            return {}
        rows = np.flatnonzero(self.selection.matches(traces))
        groups = self.selection.groups(traces, rows)
        return greatest_shortfall(traces, rows, groups, traces.weight[rows])

    def gap_key(self, group: Group) -> Group:
        """A row's key among the gaps."""
        return group

    def service_of(self, group: Group) -> Hashable:
        """The service of a row's spans, or None if they may be in several."""
        return dict(zip(self.selection.keys, group, strict=False)).get("service")

    @abstractmethod
    def tally(self, traces: TraceBatch) -> Tallies:
        """Describes the traces as `Steps`, and has `statistics.tally.tally` add those up."""

    def steps_of_values(self, traces: TraceBatch, rows: Array, values: Array) -> Steps:
        """From its weight on, each of these spans adds its value to x, and 1 to y."""
        groups, ones = self.selection.groups(traces, rows), np.ones(len(rows), np.int64)
        return Steps(traces.draw[rows], groups, traces.weight[rows], x=values, y=ones)

    @property
    def is_ratio(self) -> bool:
        """Whether a statistic divides by the steps' y. A group whose y is 0 then has no rows."""
        return False

    def has_row(self, named: Group) -> bool:
        """Whether a group has rows, now that its callers have names."""
        return True

    @abstractmethod
    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        """By name. Each gives one row to every group."""

    def dominated(self, seen: Observed) -> list[bool | None]:
        """For each row, whether a few spans dominate it, or None if the measure does not tell."""
        return [None] * len(seen.x)

    def rows_of_nothing(self, most: int) -> list[Row]:
        """The answer if nothing matches, and up to `most` matches may have been dropped.

        A total is then 0, and the sample does not say how much a dropped match would have added.
        """
        return [self._zero("total", high=inf if most else 0)]

    def _zero(self, statistic: str, high: float) -> Row:
        """A row for all groups together."""
        return Row(
            group=dict.fromkeys(self.keys if self.grouped else ()),
            statistic=statistic,
            estimate=0,
            stderr=0.0,
            low=0,
            high=high,
            sampled=0,
            traces=0,
            few_traces=high > 0,
        )

    def rows(self, groups: list[Group], seen: Observed, missed: Missed) -> list[Row]:
        """By time, and then the greatest first."""
        if not groups:
            return []
        statistics = self.statistics(seen, missed)
        first = next(iter(statistics.values()))
        traces = seen.sums.traces.astype(int)
        few = (traces < FEW_TRACES) & (first.low < first.high)
        support = seen.sampled, traces.tolist(), few.tolist(), self.dominated(seen)
        values = {
            name: list(zip(*(column.tolist() for column in intervals), *support, strict=True))
            for name, intervals in statistics.items()
        }
        sizes, keys = first.estimate.astype(float).tolist(), self.keys

        def order(place: int) -> tuple[str, float, str]:
            time = str(groups[place][0]) if self.selection.every else ""
            return time, -float(f"{sizes[place]:.12g}"), repr(groups[place])

        return [
            Row(dict(zip(keys, groups[place], strict=False)), name, *found[place])
            for place in sorted(range(len(groups)), key=order)
            for name, found in values.items()
        ]
