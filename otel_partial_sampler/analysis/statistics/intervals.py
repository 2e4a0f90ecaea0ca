"""Estimates with 95% intervals, for all of a measure's rows at once.

The normal interval, estimate ± 1.96 standard errors, fails in a small sample. It reaches below
zero, has no width when nothing was seen, and is too short on the side of the traces that were
missed. The intervals here mend that, and approach the normal one as the sample grows.

Each function takes what the rows saw, as `Observed`, and what they may have missed, as `Missed`.
The fitted constants are in `calibration.py`.
"""

from math import inf, log
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, quotient
from . import calibration
from .percentiles import Distributions
from .tally import Observed

Z = 1.959964
"""A normal error stays within this many standard errors 95% of the time."""

_UNSEEN_TRACES = -log(0.025)
"""About 3.7. A Poisson count with this mean is 0 with a probability of 2.5%."""

_Z_OF_TIES = 4.5
"""An interval without width reads as certain, so it must hold at this many standard errors."""

_SHORTEST_OUTLIER = 1e6
"""1 ms. Under that, `unusual` may mistake the time spent recording a span for slowness."""

_TOTAL_WEIGHT_FACTOR = 2.0
"""A total's largest missed trace may have up to this many times the row's known weight."""

ROUNDING = 1e-12
"""A ratio's variance below this part of its numerator's is an error of floating point."""


class Missed(NamedTuple):
    """What the input says about the spans that each row did not see."""

    weight: Array
    """The greatest weight that the row's spans are known to have, whether or not one was kept."""
    plausible_weight: Array
    """The weight to allow for in a missed trace: `weight`, or more where weights spread widely."""
    heaviest: Array
    """The greatest weight in the whole input."""
    excluding: Array
    """The greatest weight of a span that can take a trace out of the row, as with `without`."""
    unrepresented: Array
    """Dropped or lost spans that may belong in the row, and that no weight stands for."""
    error_weight: Array
    """`weight` for the row's failed spans, which is less where errors are seen to be boosted."""
    service: Array
    """A number that the rows of one service share. All rows share it unless they go by service."""
    shortfall: Array
    """How many items the first segment of a long trace may lack. See `first_segments.py`."""
    judged: Array
    """Whether `unusual` kept the row's outliers, so that no missed span is both heavy and slow."""

    @property
    def nothing(self) -> Array:
        """Whether nothing suggests that a span of the row was dropped or lost."""
        return np.asarray((self.weight == 1) & (self.unrepresented == 0))

    @property
    def unseen(self) -> Array:
        """An upper bound on the row's spans of any kind that the sample has none of."""
        return np.asarray(np.maximum(_UNSEEN_TRACES * (self.weight - 1), self.unrepresented))


class Intervals(NamedTuple):
    """One statistic of every row. Sums are Python's numbers, since integers must stay exact."""

    estimate: Array
    stderr: Array
    low: Array
    high: Array

    def divided(self, unit: int) -> "Intervals":
        return Intervals(*(column / unit for column in self))

    def exact_where(self, exact: Array) -> "Intervals":
        low, high = (np.where(exact, self.estimate, end) for end in (self.low, self.high))
        return Intervals(self.estimate, np.where(exact, 0.0, self.stderr), low, high)


def total(seen: Observed, missed: Missed, stalls: Array | float = 0) -> Intervals:
    """For a sum of values that may have a long tail."""
    found, exact = _sum(
        seen,
        missed,
        tail=calibration.TOTAL_TAIL,
        caution=_tail_caution(missed),
        weight_factor=_TOTAL_WEIGHT_FACTOR,
    )
    low = np.minimum(found.low, _low_without_largest(seen))
    high = seen.x + np.hypot(found.high - seen.x, stalls)
    return found._replace(low=low, high=high).exact_where(exact)


def _low_without_largest(seen: Observed) -> Array:
    """A total's lower end if the largest trace seen is the only one of its kind."""
    sums, largest = seen.sums, seen.greatest_rise
    variance = sums.xx - largest**2 * quotient(seen.heaviest, seen.heaviest - 1)
    down, _ = _margins(
        sums.rise - largest, variance=variance, largest=largest, size=_mean_per_trace(seen)
    )
    return np.where(sums.fall > 0, inf, seen.x - largest - down)


def stalls(seen: Observed, missed: Missed) -> Array:
    """How much each row's total of durations may lack through stalls, such as timeouts.

    A few stalls can make up most of a total, and a sample without them shows a small variance.
    But they tend to affect several of a service's operations. So each row gets the variance that
    they gave the service's other rows, in proportion to the spans that it missed.
    """
    values = seen.distributions
    median = values.greatest[values.bin_at(np.full(len(missed.service), 0.5))]
    return stalls_of_others(values.variance_over(calibration.STALL_FACTOR * median), seen, missed)


def stalls_of_others(own: Array, seen: Observed, missed: Missed) -> Array:
    """`stalls`, given the variance of each row's own stalls."""
    service = missed.service
    of_others = (np.bincount(service, own)[service] - own).clip(min=0)
    unsampled = seen.y - seen.raw_y
    part = quotient(unsampled, np.bincount(service, unsampled)[service])
    return np.asarray(calibration.STALL_ERRORS * np.sqrt(part * of_others) * ~missed.judged)


def count(seen: Observed, missed: Missed) -> Intervals:
    """For a sum whose truth is a whole number."""
    found, exact = _sum(seen, missed, tail=1, caution=calibration.COUNT_CAUTION, weight_factor=1)
    low = np.minimum(found.low.round(), np.floor(seen.x)).clip(min=0)
    high = np.maximum(found.high.round(), np.maximum(np.ceil(seen.x), low + 1))
    low, high = (np.array([*map(int, end.tolist())], object) for end in (low, high))
    return found._replace(low=low, high=high).exact_where(exact)


def _sum(
    seen: Observed, missed: Missed, *, tail: float, caution: Array | float, weight_factor: float
) -> tuple[Intervals, Array]:
    """What was seen is certain, and what was missed follows a gamma distribution.

    This is Fay and Feuer's interval for weighted counts with a mid-p correction: half of one
    more trace, `tail` times the largest seen, stands for those that a sample may lack. Traces that
    lower the sum get an interval of their own. Also marks the rows that are exact.
    """
    sums, size, stretch = seen.sums, _mean_per_trace(seen), _caution(seen, caution)
    rise = tail * stretch * _rise_of_missed_trace(seen, missed, weight_factor)
    fall = stretch * np.where(seen.greatest_fall > 0, seen.greatest_fall, missed.excluding - 1)
    rise_down, rise_up = _margins(
        sums.rise, variance=sums.xx - sums.fall_xx, largest=rise, size=size
    )
    fall_down, fall_up = _margins(sums.fall, variance=sums.fall_xx, largest=fall, size=size)
    each = quotient(seen.raw_x, seen.raw_y, 1)
    rise_up = np.hypot(rise_up + missed.shortfall * each, missed.unrepresented * tail * each)
    down, up = np.hypot(rise_down, fall_up), np.hypot(rise_up, fall_down)
    low, high = seen.x - down, seen.x + up
    # If no trace is negative then neither is the truth, even if the estimate is.
    positive = sums.negatives == 0
    low, high = np.where(positive, low.clip(min=0), low), np.where(positive & (high <= 0), up, high)
    return Intervals(seen.estimate, np.sqrt(sums.xx.clip(min=0)), low, high), down + up == 0


def mean(seen: Observed, missed: Missed, least: float, stalls: Array | None = None) -> Intervals:
    """For a mean of values from `least` up: Student's t interval, corrected for skewness.

    Durations come with their `stalls`, and get an allowance for a long tail.
    """
    sums, (ratio, stderr) = seen.sums, _ratio(seen)
    third = sums.xxx - 3 * ratio * sums.xxy + 3 * ratio**2 * sums.xyy - ratio**3 * sums.yyy
    skew = quotient(third, (stderr * seen.y) ** 3).clip(-1, 1)
    student = _student_t(seen, missed)
    growth = 0 if stalls is None else calibration.SKEW_GROWTH
    down, up = (stderr * (student + _skew_correction(side * skew, growth)) for side in (-1, 1))
    # Where all values were equal, 3 in n could still differ, by the rule of three.
    if_alike = quotient(3 * np.where(ratio == 0, 1, ratio), sums.traces)
    down, up = np.where(stderr > 0, down, if_alike), np.where(stderr > 0, up, if_alike)

    # Lighter spans were kept for a reason, such as being slow, so the rest may differ.
    lighter = (seen.y_up_to(missed.weight / 2) / seen.y).clip(0, 1)
    unlike = np.maximum(missed.unseen * lighter, missed.unrepresented)
    down = np.hypot(down, (ratio - least) * quotient(unlike, seen.y + unlike))
    if stalls is not None:
        outlier = _caution(seen, _tail_caution(missed)) * _rise_of_missed_trace(
            seen, missed, _TOTAL_WEIGHT_FACTOR
        )
        outlier = calibration.MEAN_TAIL * np.maximum(outlier, missed.unrepresented * ratio)
        up = np.hypot(up, np.hypot(outlier, stalls) / seen.y)

    low = np.where(sums.traces < 2, least, (ratio - down).clip(min=least))
    high = np.where(sums.traces < 2, inf, ratio + up)
    return Intervals(ratio, stderr, low, high).exact_where(missed.nothing)


def share(seen: Observed, missed: Missed, of_errors: bool = False) -> Intervals:
    """For a share: Wilson's interval, at the sample size that would give the same variance."""
    sums, (ratio, stderr) = seen.sums, _ratio(seen)
    part = ratio.clip(0, 1)
    bernoulli_variance = part * (1 - part)
    size = np.select(
        [stderr * bernoulli_variance > 0, sums.yy > 0],
        [quotient(bernoulli_variance, stderr**2), np.minimum(quotient(seen.y**2, sums.yy), seen.y)],
        seen.y / np.maximum(missed.weight, missed.excluding),
    )
    z = np.where(sums.traces > 2, _student_t(seen, missed), 2 * Z)
    centre = (part * size + z**2 / 2) / (size + z**2)
    margin = z * np.sqrt(bernoulli_variance * size + z**2 / 4) / (size + z**2)
    unseen = missed.unseen / (seen.y + missed.unseen)  # these could all lie on either side
    low = np.minimum(centre - margin, part * (1 - unseen)).clip(min=0)
    if of_errors:
        errors = _UNSEEN_TRACES * (missed.error_weight - 1)
        unseen = np.where(missed.error_weight < missed.weight, errors / (seen.y + errors), unseen)
    high = np.maximum(centre + margin, part + (1 - part) * unseen).clip(max=1)
    return Intervals(ratio, stderr, low, high).exact_where(missed.nothing & (missed.excluding == 1))


def percentile(seen: Observed, missed: Missed, share: float) -> Intervals:
    """For a percentile: Woodruff's interval. With few spans, an end may be 0 or infinite.

    It holds the values at which the weighted share of smaller spans could still be `share`, given
    that a trace's spans are kept together.
    """
    values = seen.distributions
    at = values.bin_at(np.full(len(missed.weight), share))
    inverse_size, measured = _inverse_size(values, missed, at)

    def ends(z: float, inverse_size: Array) -> tuple[Array, Array, Array]:
        margin = z * np.sqrt(share * (1 - share) * inverse_size)
        skew = (z**2 - 1) / 6 * (1 - 2 * share) * inverse_size  # a binomial is skewed
        centre = share + skew.clip(-margin, margin)
        low = values.least[values.bin_at(centre - margin)]
        high = values.greatest[values.bin_at(centre + margin)]
        stderr = np.where(margin > 0, (high - low) / (2 * z), 0.0)
        # An end is open if, more often than the interval allows, every span would lie on one side.
        one_sided = NormalDist().cdf(-z) ** inverse_size
        low, high = np.where(1 - share > one_sided, 0, low), np.where(share > one_sided, inf, high)
        return stderr, low, high

    stderr, low, high = ends(Z, inverse_size)
    if (tied := (low == high) & ~missed.nothing).any():
        low, high = np.where(tied, ends(_Z_OF_TIES, inverse_size)[1:], (low, high))
    if missed.judged.any():
        in_tail = np.maximum(measured, (_tail_weight(values, missed, at) - 1) / values.total)
        by_tail = ends(Z, np.minimum(in_tail, inverse_size))[2]
        # A span of twice the longest duration would have been a new outcome, and so been kept.
        longest = values.greatest[values.bin_at(np.ones(len(at)))].clip(min=_SHORTEST_OUTLIER)
        bound = np.minimum(np.where(by_tail > low, by_tail, inf), 2 * longest)
        high = np.where(missed.judged, np.minimum(high, bound), high)
    return Intervals(values.greatest[at], stderr, low, high)


def _tail_weight(values: Distributions, missed: Missed, at: Array) -> Array:
    """Under `unusual`, the greatest weight that a span beyond each row's bin may have had.

    Durations within a factor of 2 can have one outcome. So this is the greatest weight from half
    the bin's duration up, or the row's known weight if that range includes the median.
    """
    half, median = values.greatest[at] / 2, values.greatest[values.bin_at(np.full(len(at), 0.5))]
    return np.where(half > median, values.weight_from(half), missed.weight)


def _inverse_size(values: Distributions, missed: Missed, at: Array) -> tuple[Array, Array]:
    """1 over the effective sample size, for the share of each row's spans up to its bin.

    The first result allows for spans that the sample missed. The second is as measured.
    """
    share, (xx, xy, yy) = values.below[at], values.covariances(at)
    unseen = calibration.PERCENTILE_TRACES * missed.weight * (missed.weight - 1)
    unseen = np.maximum(unseen, missed.unrepresented**2)
    worst = np.maximum(yy, unseen)  # each trace counts as one span
    measured = quotient((xx - 2 * share * xy + share**2 * yy).clip(min=0), share * (1 - share))
    # That measurement rests on the spans in the tail. With few, shrink it to the worst case.
    tail = quotient(np.minimum(share, 1 - share) * values.total**2, worst)
    cautious = np.maximum((measured * tail + worst) / (tail + 1), unseen)
    return cautious / values.total**2, measured / values.total**2


def _mean_per_trace(seen: Observed) -> Array:
    """The mean of the raw quantity in a trace."""
    return quotient(np.abs(seen.raw_x), seen.sums.traces, 1)


def _rise_of_missed_trace(seen: Observed, missed: Missed, weight_factor: float) -> Array:
    """What one more trace would add to the estimate, beyond its raw quantity.

    This is the greater of two cases. One is a trace as large as the largest seen, with up to
    `weight_factor` times the known weight. The other is one average span with the plausible weight.
    To allow for both at once, such as 40 spans at 16 times any weight seen, would put the upper end
    at 8 times the truth.
    """
    size = _mean_per_trace(seen)
    largest = quotient(seen.greatest_rise, seen.heaviest - 1)
    largest = np.select([largest > 0, size > 0], [largest, size], 1)
    one_span = np.minimum(largest, quotient(np.abs(seen.raw_x), seen.raw_y, 1))
    weight = np.minimum(missed.plausible_weight, weight_factor * missed.weight)
    return np.asarray(np.maximum(largest * (weight - 1), one_span * (missed.plausible_weight - 1)))


def _margins(missed: Array, *, variance: Array, largest: Array, size: Array) -> tuple[Array, Array]:
    """The lower and the upper margin of the estimated sum over missed traces."""
    variance = variance.clip(min=0)
    high = gamma_quantile(missed + largest / 2, variance + largest * (largest + size) / 2, Z)
    low = gamma_quantile(missed + quotient(variance, missed) / 4, variance, -Z)
    low -= size / 2  # a continuity correction
    return missed - low.clip(0, missed), (high - missed).clip(min=0)


def gamma_quantile(mean: Array, variance: Array, z: float) -> Array:
    """The quantile of a gamma distribution, by Wilson and Hilferty's cube root."""
    spread = quotient(variance, (3 * mean) ** 2).clip(max=1)
    return np.asarray(mean * (1 - spread + z * np.sqrt(spread)).clip(min=0) ** 3)


def _ratio(seen: Observed) -> tuple[Array, Array]:
    """The ratio of x to y, and its standard error by the delta method."""
    sums, ratio = seen.sums, seen.x / seen.y
    variance = sums.xx - 2 * ratio * sums.xy + ratio**2 * sums.yy
    variance[variance <= ROUNDING * np.abs(sums.xx)] = 0
    return ratio, np.sqrt(variance / seen.y**2)


def _student_t(seen: Observed, missed: Missed) -> Array:
    """Student's t quantile to within 3%. Traces of unequal size give fewer degrees of freedom."""
    sums = seen.sums
    equal = np.where((sums.yy > 0) & (sums.yyy > 0), quotient(sums.yy**3, sums.yyy**2), sums.traces)
    freedom = (np.sqrt(np.minimum(equal, sums.traces) * sums.traces) - 1).clip(min=1)
    t = Z + 2.372 / freedom + 2.823 / freedom**2 + 5.55 / freedom**3.5
    return np.asarray(t * np.sqrt(1 + missed.plausible_weight / missed.weight / freedom))


def _skew_correction(skew: Array, growth: float) -> Array:
    """The Cornish-Fisher term, enlarged on the side of the long tail and halved on the other."""
    stretch = np.where(skew > 0, 1 + growth * skew, 0.5)
    return np.asarray((2 * Z**2 + 1) / 6 * skew * stretch)


def _tail_caution(missed: Missed) -> Array:
    return np.where(missed.judged, calibration.JUDGED_CAUTION, calibration.TOTAL_CAUTION)


def _caution(seen: Observed, caution: Array | float) -> Array:
    """Few traces say little about how large the missed ones are."""
    traces = seen.sums.traces
    return np.where(traces > 0, 1 + caution * np.exp(-traces / calibration.CAUTION_TRACES), 1)
