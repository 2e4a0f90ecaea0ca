"""The errors that estimates will have, computed from every item's probability.

An item is a span or a call. Items with one *draw* of randomness, that of a segment, are kept
together: two of them both stay with the lower of their probabilities. So for a count, the paper's
variance formula comes to the sum of min(w, w') - 1 over all ordered pairs of a draw's weights.
For a total, each pair is multiplied by its two values.
"""

from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, run_starts, sums_before

_SAMPLINGS = 100


class Items(NamedTuple):
    """Things to count in each of `groups` groups. None has probability 0."""

    groups: int
    group: Array
    trace: Array
    draw: Array
    probability: Array

    def number(self) -> Array:
        return np.bincount(self.group, minlength=self.groups)

    def kept(self) -> Array:
        return self._sums(self.group, self.probability)

    def variance(self, values: Array | None = None) -> Array:
        """The variance of each group's count, or of its total of these values."""
        order, starts = self._runs(self.draw)
        value = np.ones(len(order)) if values is None else values[order]
        # An item has the lighter weight in its pair with itself, and in two with each rarer one.
        pairs = value * (value + 2 * sums_before(value, starts))
        return self._sums(self.group[order], pairs * (1 / self.probability[order] - 1))

    def total_errors(self, values: Array) -> Array:
        """The relative standard error of each group's total, where that is above 0."""
        return _relative(np.sqrt(self.variance(values)), self._sums(self.group, values))

    def percentile_errors(self, values: Array, share: float, seed: int) -> Array:
        """The relative error of each group's percentile, as the root mean square of 100 samplings.

        In a sampling that keeps nothing of a group, its percentile is taken as 0.
        """
        if not len(values):
            return values
        order = np.lexsort((values, self.group))
        group, draw, probability, value = (
            column[order] for column in (self.group, self.draw, self.probability, values)
        )
        truth = _percentiles(self.groups, group, np.ones(len(order)), value, share)
        random, squares = np.random.default_rng(abs(seed)), np.zeros(self.groups)
        for _ in range(_SAMPLINGS):
            kept = np.flatnonzero(random.random(draw.max() + 1)[draw] < probability)
            found = _percentiles(
                self.groups, group[kept], 1 / probability[kept], value[kept], share
            )
            squares += (found - truth) ** 2
        return _relative(np.sqrt(squares / _SAMPLINGS), truth)

    def whole_trace_variance(self, probability: Array | float) -> Array:
        """Where a trace counts whole or not at all, with one probability or one for each trace."""
        order, starts = self._runs(self.trace)
        first, sizes = order[starts], np.diff(starts, append=len(order))
        each = (
            probability[self.trace[first]] if isinstance(probability, np.ndarray) else probability
        )
        return self._sums(self.group[first], sizes**2 * (1 / each - 1))

    def seen(self) -> Array:
        """The chance that each group has a kept item."""
        order, starts = self._runs(self.draw)
        likeliest = order[np.append(starts[1:], len(order))[: len(starts)] - 1]
        missed = np.ones(self.groups)
        np.multiply.at(missed, self.group[likeliest], 1 - self.probability[likeliest])
        return 1 - missed

    def _runs(self, unit: Array) -> tuple[Array, Array]:
        """The items by group and unit, rarest first, and where each unit's items begin."""
        key = self.group * (unit.max(initial=0) + 1) + unit
        order = np.lexsort((self.probability, key))
        return order, run_starts(key[order])

    def _sums(self, group: Array, values: Array) -> Array:
        return np.bincount(group, values, minlength=self.groups).astype(float)


def _percentiles(groups: int, group: Array, weight: Array, value: Array, share: float) -> Array:
    """The items come in order of group and value."""
    starts, found = run_starts(group), np.zeros(groups)
    limit = share * np.bincount(group, weight, groups)[group]
    below = sums_before(weight, starts) < limit * (1 - 1e-12)
    np.maximum.at(found, group[below], value[below])
    return found


def _relative(errors: Array, truths: Array) -> Array:
    return np.asarray(errors[truths > 0] / truths[truths > 0])


def rows_by(code: Array) -> list[Array]:
    """The rows with each code from 0 up."""
    return np.split(np.argsort(code, kind="stable"), np.bincount(code).cumsum()[:-1])


def all_kept(trace: Array, draw: Array, probability: Array) -> Array:
    """For each trace, the chance that all of its spans are kept."""
    lowest = np.ones(draw.max() + 1)
    np.minimum.at(lowest, draw, probability)
    owner = np.zeros(len(lowest), np.int64)
    owner[draw] = trace
    chance = np.ones(trace.max() + 1)
    np.multiply.at(chance, owner, lowest)
    return chance
