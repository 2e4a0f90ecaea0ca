"""Which spans a measure looks at, and how they are grouped into rows."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...wire.attributes import SET_AFTER_START
from ..model.arrays import Array, factorize, least_by, ranks
from ..model.times import ALL_TIME, Time, TimeRange, format_time, parse_duration
from ..traces.trace_batch import TraceBatch
from .conditions import Condition, all_match, parse_conditions, unquoted, values_of

Group = tuple[Hashable, ...]
"""A row's value for each key."""


@dataclass(frozen=True)
class Groups:
    code: Array
    """Each item's place in `labels`."""
    labels: list[Group]

    def split(self, code: Array, values: list[Hashable]) -> "Groups":
        """These groups, divided by a further key. Each item has a code for one of its values."""
        combined, pairs = ranks(self.code * len(values) + code)
        places = (divmod(pair, len(values)) for pair in pairs.tolist())
        return Groups(combined, [(*self.labels[old], values[new]) for old, new in places])

    def least(self, values: Array) -> dict[Group, float]:
        """For each group that has items, the least of their values."""
        least = least_by(self.code, values, len(self.labels))
        return dict(zip(self.labels, least.tolist(), strict=True)) if len(values) else {}

    def greatest(self, values: Array) -> dict[Group, float]:
        return {group: -least for group, least in self.least(-values).items()}


@dataclass(frozen=True)
class Selection:
    where: tuple[Condition, ...] = ()
    by: tuple[str, ...] = ()
    since: int | None = None
    until: int | None = None
    every: int | None = None

    @classmethod
    def parse(
        cls,
        where: str | Iterable[str] = (),
        by: str | Iterable[str] = (),
        since: Time | None = None,
        until: Time | None = None,
        every: str | timedelta | None = None,
    ) -> "Selection":
        keys = [unquoted(key.strip()) for key in (by.split(",") if isinstance(by, str) else by)]
        if "" in keys:
            raise InputError("by: a key is empty")
        if "duration" in keys:
            raise InputError("by: duration is no key to group by; try the duration measure")
        selection = cls(
            parse_conditions(where),
            tuple(dict.fromkeys(keys)),
            *TimeRange.parse(since, until),
            None if every is None else parse_duration(every, "every"),
        )
        if selection.every is not None and selection.every <= 0:
            raise InputError("every: a time bucket must be longer than 0")
        return selection

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of a group's values."""
        return ("time", *self.by) if self.every else self.by

    @property
    def times(self) -> TimeRange:
        return TimeRange(self.since, self.until)

    def without_outcomes(self) -> "Selection":
        """Without what a sampler cannot know at a span's start, such as its status."""
        where = tuple(each for each in self.where if not is_outcome(each.key))
        return replace(self, where=where, by=tuple(key for key in self.by if not is_outcome(key)))

    def matches(self, traces: TraceBatch) -> Array:
        matches = all_match(self.where, traces)
        if self.times != ALL_TIME:
            matches &= self.times.holds(traces.numbers("start"))
        return matches

    def services_among(self, services: set[str]) -> set[str]:
        """The services among these that a matching span can be in."""
        names = pa.array(services, pa.string())
        for condition in self.where:
            if condition.key == "service":
                names = names.filter(condition.matches_texts(names))
        return set(names.to_pylist())

    def groups(self, traces: TraceBatch, rows: Array) -> Groups:
        groups = Groups(np.zeros(len(rows), np.intp), [()])
        if every := self.every:
            code, buckets = factorize(traces.numbers("start")[rows] // every)
            groups = groups.split(
                code, [format_time(n * every, every) for n in buckets.to_pylist()]
            )
        for key in self.by:
            code, values = values_of(key, traces)
            groups = groups.split(code[rows], values.to_pylist())
        return groups


def is_outcome(key: str) -> bool:
    return key in ("status", "duration") or bool(re.fullmatch(SET_AFTER_START, key))


def least_duration(conditions: Iterable[Condition]) -> float:
    """The lower bound that they set, in nanoseconds, or 0."""
    bounds = (c for c in conditions if c.key == "duration" and c.operator in (">", ">="))
    return max((float(bound.value) for bound in bounds), default=0)
