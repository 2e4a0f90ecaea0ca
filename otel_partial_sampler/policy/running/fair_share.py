"""`per`: max-min fair shares of one limit. Rare keys are kept whole, and busy ones share the rest.

A key's rarity is the busiest key's count over its own. The limit multiplies its throttle by that,
up to 1: at a throttle of 1%, a key that is 10 times rarer keeps 10%, and so as many spans. Only the
limit holds the total, so a poor count here can be unfair, but cannot bias or overspend.

A small limit reacts over as much as 3 s, so that one trace of rare spans does not starve the
others. Without Redis, each process judges by its own traffic which keys are rare, even under
`shared`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from math import log
from zlib import crc32

from .limit import Clock

_MAX_KEYS = 2048
_POOLS = 1024  # further keys are hashed into this many pools, and share their counts


def memory_of(per_second: float) -> float:
    """The seconds in which counts fade by a factor of e: long enough to see the rare keys."""
    return _half_life(per_second) / log(2)


def _half_life(per_second: float) -> float:
    return min(max(1000 / per_second, 2), 60)


class Shares(ABC):
    @abstractmethod
    def rarity(self, key: Hashable, spans: float) -> float:
        """Counts the spans, and says how many times rarer than the busiest their key is."""

    @abstractmethod
    def take_over_from(self, old: "Shares") -> None:
        """Continues with the counts of an earlier policy, where that is possible."""


class FairShare(Shares):
    """Counts the spans of one process."""

    def __init__(self, per_second: float, clock: Clock) -> None:
        self._clock = clock
        self._half_life = _half_life(per_second)
        self._decayed_at = clock()
        self._counts: dict[int, float] = {}  # by hash, so that long keys take no memory
        self._busiest = 0.0

    def rarity(self, key: Hashable, spans: float) -> float:
        if abs(self._clock() - self._decayed_at) > self._half_life:
            self._decay()
        counts = self._counts
        text = key if type(key) is str else repr(key)
        slot = hash(text)
        if slot not in counts and len(counts) >= _MAX_KEYS:
            slot = crc32(text.encode(errors="replace")) % _POOLS  # unlike hash(), repeatable
        count = counts[slot] = counts.get(slot, 0.0) + spans
        if count >= self._busiest:
            self._busiest = count
            return 1.0
        return self._busiest / count if count else 1.0

    def take_over_from(self, old: Shares) -> None:
        if isinstance(old, FairShare):
            self._counts, self._busiest = old._counts.copy(), old._busiest
            self._decayed_at = old._decayed_at

    def _decay(self) -> None:
        then, self._decayed_at = self._decayed_at, self._clock()
        factor = 0.5 ** (abs(self._decayed_at - then) / self._half_life)
        counts = self._counts.copy()  # other threads go on counting
        left = {slot: count * factor for slot, count in counts.items() if count * factor >= 0.5}
        self._counts, self._busiest = left, max(left.values(), default=0.0)
