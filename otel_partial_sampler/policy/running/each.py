"""`each`: about so many spans a second of every key, and all of a rarer one.

With `each=20/min`, an operation that runs 2,000 times a minute keeps about 1%. The rate is an
exponential moving average of the spans that started, kept or not. In the code:

    probability = allowance / count

The count is the key's spans, and the allowance is the spans that `each` has granted since the key
appeared. Both fade at the same pace, so a key's first minute costs little more than later ones.

- Keys are judged apart, so services need no coordination to spend alike on every operation.
- A rare key is kept whole, even if up to 20 of its spans come at once.
- A burst raises the count at once. Over any period, a key's expected spans exceed `each` times the
  period by at most about `20 * (1 + ln(peak traffic / each))`.
"""

from collections.abc import Hashable
from math import log2

from .counts import MAX_KEYS, Counts
from .limit import ALMOST_ONE, Clock

_FULL_ALLOWANCE = 20.0
"""In spans. Counts fade by a factor of e in the time in which `each` grants as many."""
_LEAST_ALLOWANCE = 2.0
"""Of a new key's burst, we keep about this many spans whenever its count grows by a factor of e.
With fewer, most samples would hold nothing of its later part, and their intervals would miss it."""
_LEAST_EXTRA_ALLOWANCE = 1.0
"""The same for `whole` and `unusual`. A key's first span is still kept, and the later part of its
burst is sampled by the spans' own probability, so a second span would only cost budget."""
_SHORTEST_MEMORY = 1.0  # seconds, which applies above 20/s
_RECOMPUTE_AFTER = 1 / 16
"""A key's probability is recomputed when its count has grown by this part."""
_RECOMPUTE_IN_FLEET = 1 / 64
"""With 1/16, other processes would see the spans late, and keep 3% too many."""
_NEAR = 0.2
"""A probability within 2^0.2, or 15%, of a power of 1/2 becomes that power. A mix of two powers
adds variance: this lowered the mean error on the OpenTelemetry Demo by 1 to 2%."""


def memory_of(per_second: float) -> float:
    """The seconds in which the counts of such an `each` should fade by a factor of e."""
    return max(_FULL_ALLOWANCE / per_second, _SHORTEST_MEMORY)


class _CachedProbability:
    """A key's latest probability, and the spans not yet added to its count: fewer than `most`."""

    __slots__ = ("computed_at", "expires_at", "most", "probability", "spans")

    def __init__(
        self, probability: float, most: float, computed_at: float, expires_at: float
    ) -> None:
        self.probability, self.most, self.spans = probability, most, 0.0
        self.computed_at, self.expires_at = computed_at, expires_at


class Each:
    """Takes no lock. A race can lose spans from a count, which cannot bias an estimate."""

    __slots__ = ("_cache", "_clock", "_full", "_least", "counts")

    def __init__(
        self, per_second: float, clock: Clock, counts: Counts, is_extra: bool = False
    ) -> None:
        self._clock, self.counts = clock, counts
        self._least = _LEAST_EXTRA_ALLOWANCE if is_extra else _LEAST_ALLOWANCE
        self._full = counts.memory * per_second
        self._cache: dict[int, _CachedProbability] = {}  # by hash, since keys may be long

    def probability_for(self, key: Hashable, spans: float = 1.0) -> float:
        """Counts the spans. Returns the key's probability, which is over 1 for a rare key."""
        last = self._cache.get(hash(key))
        if last is not None and last.computed_at <= self._clock() < last.expires_at:
            waiting = last.spans + spans
            if waiting < last.most:
                last.spans = waiting
                return last.probability
        return self._recompute(key, spans, last)

    def take_over_from(self, old: "Each") -> None:
        self.counts.take_over_from(old.counts)
        if (self._full, self.counts.memory) == (old._full, old.counts.memory):
            self._cache = old._cache

    def _recompute(self, key: Hashable, spans: float, last: _CachedProbability | None) -> float:
        counts, now = self.counts, self._clock()
        waiting = last.spans * counts.left(now - last.computed_at) if last and last.spans else 0.0
        count, own_spans, age, oldest_age = counts.add(key, spans, now, waiting)

        # Up to the allowance of the oldest possible key, a key may be a rare one, and is kept
        # whole. Above that, the probability is (oldest / count)^2 until that meets allowance /
        # count. Going straight there would lower it from 1 to 0.1 between two spans.
        oldest = self._full - (self._full - self._least) * counts.left(oldest_age)
        probability = oldest / (count or 1.0)
        if probability < 1.0:
            allowance = max(self._full * (1 - counts.left(age)), self._least)
            probability = max(probability * probability, allowance / count)
            if not counts.lags:  # Late counts are some percent off already.
                probability = _toward_power(probability)
        if oldest < count + 1.0:  # The next span would not be kept whole.
            probability = min(probability, ALMOST_ONE)

        if len(self._cache) >= MAX_KEYS:
            self._cache = {}
        most = own_spans * (_RECOMPUTE_IN_FLEET if counts.lags else _RECOMPUTE_AFTER)
        self._cache[hash(key)] = _CachedProbability(probability, most, now, now + counts.fresh_for)
        return probability


def _toward_power(probability: float) -> float:
    exponent = log2(probability)
    return 2.0 ** round(exponent) if abs(exponent - round(exponent)) < _NEAR else probability
