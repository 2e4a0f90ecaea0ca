"""The small sums that a row's estimate and interval need. Sums over disjoint traces add up.

A measure describes each trace as steps: "from level w on, the quantity x is greater by d".
Algorithm 1 is then the sum of d * w, and the trace's variance estimate Q[x]² - Q[x²] is

    the sum over all pairs of steps of  d1 * d2 * (heavier w) * (lighter w - 1).

A ratio has a second quantity y, its denominator, which moves in the same steps.

"Trace" here means all that one randomness decided. That is one trace, unless it was cut into
segments, or several traces shared a randomness.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from math import fsum
from typing import NamedTuple, TypeVar

import numpy as np

from ..model.arrays import (
    Array,
    greatest_by,
    least_by,
    ranks,
    run_starts,
    sorted_with_order,
    spread,
    sums_before,
)
from ..query.selection import Group, Groups
from .percentiles import Distributions, Histograms


class Steps(NamedTuple):
    """Columns with an entry for each step. A span that counts once is +1 at its own weight."""

    draw: Array
    """The number of its randomness. Steps with one number are kept or dropped together."""
    groups: Groups
    level: Array
    """The weight from which the step applies."""
    x: Array
    """The change in the quantity, which may be negative."""
    y: Array | None = None
    """The change in a ratio's denominator."""


class Sums(NamedTuple):
    """Sums over traces, each a column with a number for every group.

    A trace's *rise* is how far its estimate exceeds its raw quantity: 7 for one span of weight 8.
    Where the estimate is the smaller, the difference is its *fall*.
    """

    traces: Array
    negatives: Array
    """The traces whose raw x is below 0."""
    rise: Array
    fall: Array
    fall_xx: Array
    """The part of `xx` from traces that fall."""
    xx: Array
    """The variance of x's estimate. `xy` and `yy` complete the covariance matrix."""
    xy: Array
    yy: Array
    xxx: Array
    """This and the next three are third moments, which give the skewness of a ratio's error."""
    xxy: Array
    xyy: Array
    yyy: Array


class Amounts(NamedTuple):
    """The sum of each row's steps at each level. Weighing them last keeps integers exact."""

    row: Array = np.empty(0, np.intp)
    """In ascending order."""
    level: Array = np.empty(0)
    amount: Array = np.empty(0)

    def summed(self) -> "Amounts":
        """From entries in any order, one for each row and level."""
        rank, levels = ranks(self.level)
        code, pairs = ranks(self.row * len(levels) + rank)
        sums = np.zeros(len(pairs), self.amount.dtype)
        np.add.at(sums, code, self.amount)
        row, rank = np.divmod(pairs, len(levels))
        return Amounts(row, levels[rank], sums)

    def weighted(self, rows: int) -> list[float]:
        """Each row's estimate: an integer, if all its amounts and weights are."""
        levels = (int(level) if level.is_integer() else level for level in self.level.tolist())
        terms = [amount * level for amount, level in zip(self.amount.tolist(), levels, strict=True)]
        return [
            fsum(own) if float in map(type, own) else sum(own) for own in self._by_row(terms, rows)
        ]

    def raw(self, rows: int) -> list[float]:
        return list(map(sum, self._by_row(self.amount.tolist(), rows)))

    def _by_row(self, values: list[float], rows: int) -> list[list[float]]:
        bounds = np.searchsorted(self.row, np.arange(rows + 1)).tolist()
        return [values[start:end] for start, end in pairwise(bounds)]


@dataclass(frozen=True)
class Tallies:
    """A measure's sums over some traces, as columns. A row is a place in `groups`."""

    groups: list[Group]
    sums: Sums
    greatest_rise: Array
    greatest_fall: Array
    x: Amounts = field(default_factory=Amounts)
    y: Amounts = field(default_factory=Amounts)
    histograms: Histograms = field(default_factory=Histograms)

    @classmethod
    def of_nothing(cls, groups: Sequence[Group] = ()) -> "Tallies":
        zeros = np.zeros(len(groups))
        return cls(list(groups), Sums(*[zeros] * len(Sums._fields)), zeros, zeros)

    @classmethod
    def merged(cls, parts: Sequence["Tallies"]) -> "Tallies":
        """From those of disjoint traces."""
        parts = [part for part in parts if part.groups]
        if len(parts) < 2:
            return parts[0] if parts else cls.of_nothing()
        places: dict[Group, int] = {}
        rows = [np.array([places.setdefault(g, len(places)) for g in p.groups]) for p in parts]
        row = np.concatenate(rows)
        sums = map(np.concatenate, zip(*(part.sums for part in parts), strict=True))
        return cls(
            groups=list(places),
            sums=Sums(*(np.bincount(row, column) for column in sums)),
            greatest_rise=greatest_by(
                row, np.concatenate([p.greatest_rise for p in parts]), len(places)
            ),
            greatest_fall=greatest_by(
                row, np.concatenate([p.greatest_fall for p in parts]), len(places)
            ),
            x=_concatenated([part.x for part in parts], rows).summed(),
            y=_concatenated([part.y for part in parts], rows).summed(),
            histograms=_concatenated([part.histograms for part in parts], rows).binned(),
        )

    @property
    def size(self) -> int:
        return len(self.x.row) + len(self.histograms.row)

    def renamed(self, names: dict[Group, Group]) -> "Tallies":
        """Only the groups that have a name, in their present order."""
        kept = np.array([group in names for group in self.groups], bool)
        return Tallies(
            groups=[names[group] for group in self.groups if group in names],
            sums=Sums(*(column[kept] for column in self.sums)),
            greatest_rise=self.greatest_rise[kept],
            greatest_fall=self.greatest_fall[kept],
            x=_of_rows(self.x, kept),
            y=_of_rows(self.y, kept),
            histograms=_of_rows(self.histograms, kept),
        )


_Entries = TypeVar("_Entries", Amounts, Histograms)


def _concatenated(parts: list[_Entries], rows: list[Array]) -> _Entries:
    """`rows` has a new number for each row of each part."""
    moved = (part._replace(row=row[part.row]) for part, row in zip(parts, rows, strict=True))
    return type(parts[0])(*map(np.concatenate, zip(*moved, strict=True)))


def _of_rows(entries: _Entries, kept: Array) -> _Entries:
    if kept.all():
        return entries
    moved = entries._replace(row=kept.cumsum()[entries.row] - 1)
    return type(entries)(*(column[kept[entries.row]] for column in moved))


class Observed:
    """What the finished tallies say of each row."""

    def __init__(self, tallies: Tallies):
        self._tallies, count = tallies, len(tallies.groups)
        x, y = tallies.x, tallies.y
        self.estimate = np.array(x.weighted(count), object)
        """The estimate of x, in Python's numbers, so that integers stay exact."""
        self.x = self.estimate.astype(float)
        self.y = np.array(y.weighted(count), float)
        self.raw_x = np.bincount(x.row, x.amount.astype(float), count)
        self.raw_y = np.bincount(y.row, y.amount, count)
        self.sampled = (y if len(y.row) else x).raw(count)
        self.sums = tallies.sums
        self.greatest_rise, self.greatest_fall = tallies.greatest_rise, tallies.greatest_fall
        self.lightest = least_by(x.row, x.level, count)
        self.heaviest = greatest_by(x.row, x.level, count)
        """The greatest level, or 0 in a row that saw nothing."""

    @cached_property
    def distributions(self) -> Distributions:
        return Distributions(self._tallies.histograms)

    def y_up_to(self, limit: Array) -> Array:
        """The part of y's estimate from levels up to each row's limit."""
        row, level, amount = self._tallies.y
        return np.bincount(row, amount * level * (level <= limit[row]), len(limit))


def tally(steps: Steps) -> Tallies:
    """The rows are the groups that have steps, in the order of their codes."""
    if not len(steps.draw):
        return Tallies.of_nothing()
    rank, levels = ranks(steps.level)
    shape = (len(steps.groups.labels), steps.draw.max() + 1, len(levels))
    place = np.ravel_multi_index((steps.groups.code, steps.draw, rank), shape)
    place, order = sorted_with_order(place)
    # From here on there is one step for each group, trace and level. A cell is a group's trace.
    starts = run_starts(place)
    cell, rank = np.divmod(place[starts], len(levels))
    group, weight, cells = cell // shape[1], levels[rank], run_starts(cell)
    x = np.add.reduceat(steps.x[order], starts)
    y = None if steps.y is None else np.add.reduceat(steps.y[order], starts)

    groups = run_starts(group[cells])
    codes = group[cells[groups]]
    row = spread(np.arange(len(groups)), cells[groups], len(group))
    per_cell = _per_cell(weight, cells, x.astype(float), None if y is None else y.astype(float))
    sums = [np.add.reduceat(column, groups) for column in per_cell]
    rise, fall = (np.maximum.reduceat(column, groups) for column in per_cell[2:4])
    return Tallies(
        groups=[steps.groups.labels[code] for code in codes.tolist()],
        sums=Sums(*sums, *np.zeros((len(Sums._fields) - len(sums), len(groups)))),
        greatest_rise=rise,
        greatest_fall=fall,
        x=Amounts(row, weight, x).summed(),
        y=Amounts() if y is None else Amounts(row, weight, y).summed(),
    )


def _per_cell(weight: Array, cells: Array, x: Array, y: Array | None) -> list[Array]:
    """The terms of `Sums`, in its order. Without y they end at `xx`."""

    def total(terms: Array) -> Array:
        return np.add.reduceat(terms, cells)

    x_excess = x * (weight - 1)
    x_before = sums_before(x_excess, cells)
    xx = total(x * weight * (x_excess + 2 * x_before))
    excess = total(x_excess)
    counted = (total(np.abs(x if y is None else y)) > 0).astype(float)
    negative = (total(x) < 0).astype(float)
    terms = [
        counted,
        negative,
        np.maximum(excess, 0),
        np.maximum(-excess, 0),
        xx * (excess < 0),
        xx,
    ]
    if y is None:
        return terms
    y_excess = y * (weight - 1)
    y_before = sums_before(y_excess, cells)
    xy = total(weight * (x * (y_excess + y_before) + y * x_before))
    yy = total(y * weight * (y_excess + 2 * y_before))
    deviation = np.sqrt(weight * (weight - 1))
    u, v = total(x * deviation), total(y * deviation)
    return [*terms, xy, yy, u * u * u, u * u * v, u * v * v, v * v * v]
