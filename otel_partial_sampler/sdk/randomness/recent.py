"""The randomness of the latest requests: how often each value came, and whether they are uniform.

Only the order of requests decides what is remembered, and never a value. So a probability that
depends on these counts does not depend on the randomness.
"""

from collections.abc import Mapping

from ...wire.threshold import Randomness
from .uniformity import Uniformity

_FIRST_VALUES = 256
"""The first values are all tested, 16 at a time, since bad ids are mostly bad from the start."""
_FIRST_STEP = 16
_LATER_SHARE = 11  # a prime, so that ids which take even turns among 2^k patterns still look even
_LATER_STEP = 256
"""Of later values, one in 11 is tested, 256 at a time. Testing all would add 3% to a decision."""


class RecentRandomness:
    """Takes no lock. A race can lose one request's count, no more."""

    __slots__ = ("_capacity", "_reviewed", "_uniformity", "_untested", "requests", "review_at")

    def __init__(self, capacity: int) -> None:
        self.requests: dict[Randomness, int] = {}
        """How many came with each value. The sampler counts here itself: a call would add 1%."""
        self.review_at = _FIRST_STEP
        """When `requests` has this many entries, `review` is due."""
        self._capacity, self._reviewed, self._uniformity = capacity, 0, Uniformity()
        self._untested: list[Randomness] = []

    @property
    def is_full(self) -> bool:
        return len(self.requests) >= self._capacity

    def review(self) -> bool:
        """Looks at the values that are new since the last review. False if they are not uniform."""
        values = list(self.requests)  # Other threads go on adding.
        is_early = self._uniformity.values < _FIRST_VALUES
        self._untested += values[self._reviewed :: 1 if is_early else _LATER_SHARE]
        self._reviewed, is_uniform = len(values), True
        if is_early or len(self._untested) >= _LATER_STEP:
            untested, self._untested = self._untested, []
            is_uniform = not self._uniformity.refuted_by(untested)
        self._schedule_review()
        return is_uniform

    def start_over(self, remembered: Mapping[Randomness, int]) -> None:
        self.requests, self._reviewed = dict(remembered), len(remembered)
        self._schedule_review()

    def _schedule_review(self) -> None:
        is_early = self._uniformity.values < _FIRST_VALUES
        step = _FIRST_STEP if is_early else self._capacity
        self.review_at = min(self._reviewed + step, self._capacity)
