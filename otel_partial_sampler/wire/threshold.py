"""Arithmetic on the 56-bit randomness R and the thresholds that it is compared with.

OpenTelemetry keeps a span when R >= T. The paper keeps it when index >= exponent. They agree
when T = 2^56 - 2^(56 - exponent) and the index counts the leading zeros of R's complement:

    R         e3a1f0c4d2b697    1110 0011 ...    index 3
    T at 1/8  e0000000000000    1110 0000 ...    exponent 3, kept
    T at 1/16 f0000000000000    1111 0000 ...    exponent 4, dropped
"""

from math import frexp, log
from typing import TypeAlias

Randomness: TypeAlias = int
"""The specification's randomness value R, from 0 to 2^56 - 1. A trace's spans share it."""
Threshold: TypeAlias = int
"""The specification's rejection threshold T. A span is kept when R >= T, so 0 keeps all."""

BITS = 56
MAX_RANDOMNESS: Randomness = (1 << BITS) - 1
NEVER: Threshold = 1 << BITS
"""The threshold of probability 0: no randomness reaches it."""

THRESHOLDS = tuple(NEVER - (NEVER >> exponent) for exponent in range(BITS + 1))
"""The threshold of each exponent."""

EXPONENTS = {threshold: exponent for exponent, threshold in enumerate(THRESHOLDS)}
"""The exponent of each threshold that has one."""

_BY_POWER = THRESHOLDS + THRESHOLDS[-1:] * 1024  # as far as a float goes
LEAST_KEPT = (5e-324, *(2.0 ** (bits - BITS - 1) for bits in range(1, BITS + 1)))
"""What `least_kept` gives before rounding, for the indices from 56 down to 0."""


def index_of(randomness: Randomness) -> int:
    """The largest exponent at which this randomness still keeps a span."""
    return BITS - (randomness ^ MAX_RANDOMNESS).bit_length()


def probability_of(threshold: Threshold) -> float:
    return (NEVER - threshold) / NEVER


def mixed(probability: float, rounding: float) -> Threshold:
    """The threshold of a probability that is rounded up or down to a power of 1/2.

    With `rounding` uniform in (1, 2], the result is right on average: 0.3 / rounding reaches 1/4
    one time in five, which gives 1/2, and otherwise gives 1/4. A power of 1/2 gives itself.
    Doubling `rounding` halves the result. Below 2^-56 there is only 2^-56.
    """
    return _BY_POWER[-frexp(probability / rounding)[1]] if probability else NEVER


def least_kept(randomness: Randomness, rounding: float) -> float:
    """The lowest probability that `mixed` rounds to a threshold that the randomness reaches."""
    return LEAST_KEPT[(randomness ^ MAX_RANDOMNESS).bit_length()] * rounding


def is_implausible(reached: int, *, among: int, probability: float) -> bool:
    """Whether uniform values reach a threshold this often, or this seldom, less than once in 10^11.

    By Chernoff's bound that chance is below exp(-sum), and exp(-26) is 5e-12.
    """
    outcomes = (reached, among * probability), (among - reached, among * (1 - probability))
    return sum(seen * log(seen / expected) for seen, expected in outcomes if seen) > 26


def halved(threshold: Threshold, times: int) -> Threshold:
    """The threshold whose probability is that many times halved, but never to 0."""
    return threshold if threshold == NEVER else NEVER - ((NEVER - threshold) >> times or 1)


def encode(threshold: Threshold) -> str:
    """As `th` spells it: 14 hex digits without the trailing zeros, so 1/8 is `e`."""
    return f"{threshold:014x}".rstrip("0") or "0"


def decode(digits: str) -> Threshold:
    """The reverse of `encode`, for digits that have already matched the grammar."""
    return int(digits.ljust(14, "0"), 16)
