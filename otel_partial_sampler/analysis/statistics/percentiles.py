"""A mergeable histogram of weighted values, whose percentiles are within 0.4% of the exact ones."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, run_starts, spread, sums_before

BITS_IGNORED = 52 - 8  # a bin is a float's exponent and the first 8 bits of its mantissa
SHARE_ROUNDING = 1e-12


class Histograms(NamedTuple):
    """The bins of a measure's rows, in ascending order of row and value.

    With x the number of a row's spans up to a bin, and y that of all its spans, the running sums of
    `xx` and `xy` are the variance of x's estimate and its covariance with y's.
    """

    row: Array = np.empty(0, np.intp)
    least: Array = np.empty(0)
    greatest: Array = np.empty(0)
    weight: Array = np.empty(0)
    xx: Array = np.empty(0)
    xy: Array = np.empty(0)

    def binned(self) -> "Histograms":
        """From entries in any order, one for each row and bin."""
        key = self.row << (64 - BITS_IGNORED) | self.least.view(np.int64) >> BITS_IGNORED
        order = np.argsort(key)
        starts = run_starts(key[order])
        joins = np.minimum, np.minimum, np.maximum, np.add, np.add, np.add
        pairs = zip(joins, self, strict=True)
        return Histograms(*(join.reduceat(column[order], starts) for join, column in pairs))


class Distributions:
    """Finished histograms, in which no row is empty. Bins are numbered across all rows."""

    def __init__(self, bins: Histograms):
        self.least, self.greatest = bins.least, bins.greatest
        self._weight, self._xx, self._xy = bins.weight, bins.xx, bins.xy
        self._lengths = np.bincount(bins.row)
        self._last = self._lengths.cumsum() - 1
        self._first = self._last + 1 - self._lengths
        weight = sums_before(bins.weight, self._first) + bins.weight
        self.total = weight[self._last]
        self.below = weight / self.total.repeat(self._lengths)
        """The weighted share of its row's spans up to and including each bin."""

    def bin_at(self, share: Array) -> Array:
        """Each row's first bin that reaches its share, or its last."""
        short = self.below < (share - SHARE_ROUNDING).repeat(self._lengths)
        return np.asarray(np.minimum(self._first + self._row_sums(short), self._last))

    def covariances(self, at: Array) -> tuple[Array, Array, Array]:
        """xx, xy and yy, where x counts a row's spans up to and including its bin."""
        counted = np.arange(len(self.below)) <= at.repeat(self._lengths)
        xx, xy, yy = map(self._row_sums, (self._xx * counted, self._xy * counted, self._xy))
        return xx, xy, yy

    def variance_over(self, limit: Array) -> Array:
        """Roughly the variance of each row's total of the values that exceed its limit."""
        selected = self.least > limit.repeat(self._lengths)
        return self._row_sums(self._xx * self.greatest**2 * selected)

    def weight_from(self, limit: Array) -> Array:
        """About the greatest weight among each row's values from its limit up."""
        selected = self.greatest >= limit.repeat(self._lengths)
        return 1 + np.maximum.reduceat(self._xx / self._weight * selected, self._first)

    def _row_sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._first)


def histograms(trace: Array, row: Array, weight: Array, values: Array) -> Histograms:
    """The values are floats of at least 0."""
    cell = row * (trace.max(initial=0) + 1) + trace
    order = np.lexsort((values, cell))
    row, weight, values, cells = row[order], weight[order], values[order], run_starts(cell[order])
    # Two spans of a trace are taken to vary fully together, which is exact at equal weights and
    # otherwise errs on the wide side.
    deviation = np.sqrt(weight * (weight - 1))
    xx = deviation * (deviation + 2 * sums_before(deviation, cells))
    xy = deviation * spread(np.add.reduceat(deviation, cells), cells, len(order))
    return Histograms(row, least=values, greatest=values, weight=weight, xx=xx, xy=xy).binned()
