"""Tests whether randomness is uniform, in the one way that matters to a sampler.

Of uniform values, 1/2 reach the threshold of probability 1/2, 1/4 that of 1/4, and so on. Each of
those counts is binomial, and Chernoff's bound says how unlikely it is. Ids that always pass 1/8
fail the test after 13 values, and ids that never pass 1/2 after 38.
"""

from bisect import bisect_left
from collections.abc import Iterable

from ...wire.threshold import THRESHOLDS, Randomness, is_implausible

_EXPONENTS = range(1, 13)
_MOST_VALUES = 1 << 16
"""After this many the test starts afresh, so that earlier good values cannot hide a change."""


class Uniformity:
    def __init__(self) -> None:
        self.values = 0
        """How many have been tested since the test last started."""
        self._reached = [0] * len(_EXPONENTS)

    def refuted_by(self, randomness: Iterable[Randomness]) -> bool:
        """Whether these values are far from uniform, alone or together with the earlier ones."""
        ordered = sorted(randomness)
        reached = [len(ordered) - bisect_left(ordered, THRESHOLDS[e]) for e in _EXPONENTS]
        self.values += len(ordered)
        self._reached = [old + new for old, new in zip(self._reached, reached, strict=True)]
        refuted = _is_skewed(reached, len(ordered)) or _is_skewed(self._reached, self.values)
        if refuted or self.values > _MOST_VALUES:
            self.values, self._reached = 0, [0] * len(_EXPONENTS)
        return refuted


def _is_skewed(reached: list[int], values: int) -> bool:
    return any(
        is_implausible(count, among=values, probability=2.0**-exponent)
        for exponent, count in zip(_EXPONENTS, reached, strict=True)
    )
