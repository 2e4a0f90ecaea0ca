"""Totals of an attribute's values, which have no known unit and may be negative."""

from copy import copy
from math import inf

import numpy as np

from ..model.arrays import Array, quotient
from . import intervals
from .intervals import Intervals, Missed
from .tally import Observed

# With these three limits, values without a long tail seldom get a warning, and under 10% of rows
# miss the truth without one. `benchmarks/sums.py` measures both.
_PART_OF_TOTAL = 0.1
_PART_OF_VARIANCE = 0.12
_SPREAD = 1.6
"""A limit on the total's relative variance divided by the count's, which is 1 for equal values."""


def total(seen: Observed, missed: Missed) -> Intervals:
    """The interval of any total. A row with negative values also allows for a long tail of those.

    Where only zeros were seen, or nothing, the sample does not say how large a missed value is.
    """
    sums, found = seen.sums, intervals.total(seen, missed)
    low, high = found.low.astype(float), found.high.astype(float)
    if (signed := (sums.negatives > 0) | (sums.fall > 0)).any():
        mirrored = intervals.total(_negated(seen), missed)
        low = np.where(signed, np.minimum(low, -mirrored.high.astype(float)), low)
        high = np.where(signed, np.maximum(high, -mirrored.low.astype(float)), high)
    no_size = (seen.raw_x == 0) & (sums.xx == 0) & ~missed.nothing
    estimate = np.array([*map(_whole_if_exact, seen.x.tolist())], object)
    return found._replace(estimate=estimate, low=low, high=np.where(no_size, inf, high))


def _whole_if_exact(number: float) -> float:
    """A total of integers stays an integer, up to 2^53, from where floats are not exact."""
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number


def dominated(seen: Observed) -> Array:
    """Marks the rows that look like a sample of values with a long tail.

    Such a sample often lacks the largest values, and then no interval is safe. Either one trace
    makes up much of the total, or it makes up much of the variance because the values spread.
    """
    sums, largest = seen.sums, np.maximum(seen.greatest_rise, seen.greatest_fall)
    missed_amount, missed_spans = sums.rise + sums.fall, seen.y - seen.raw_y
    with_seen_part = largest * quotient(seen.heaviest, seen.heaviest - 1)
    of_total = quotient(with_seen_part, missed_amount + np.abs(seen.raw_x))
    of_variance = quotient(largest**2, sums.xx)
    spread = quotient(quotient(sums.xx, missed_amount**2), quotient(sums.yy, missed_spans**2))
    by_variance = (of_variance > _PART_OF_VARIANCE) & (spread > _SPREAD)
    return np.asarray((of_total > _PART_OF_TOTAL) | by_variance)


def _negated(seen: Observed) -> Observed:
    """The rows with each value's sign reversed, in those fields that `intervals.total` reads."""
    sums, other = seen.sums, copy(seen)
    other.estimate, other.x, other.raw_x = -seen.estimate, -seen.x, -seen.raw_x
    other.greatest_rise, other.greatest_fall = seen.greatest_fall, seen.greatest_rise
    other.sums = sums._replace(
        negatives=sums.traces, rise=sums.fall, fall=sums.rise, fall_xx=sums.xx - sums.fall_xx
    )
    return other
