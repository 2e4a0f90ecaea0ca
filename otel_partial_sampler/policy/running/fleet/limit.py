"""One limit for many processes: a common throttle, and a token bucket for each one's share.

Say the limit is 100/s, and two processes start 900 and 100 spans a second. Both read a demand of
1,000/s, so both multiply their probabilities by 0.1, and their shares are 90/s and 10/s. A process
that then spends more than its share lowers its probabilities further, without waiting for Redis.

The common throttle alone would be seconds late for a burst. Shares alone would fail a large fleet,
where a share may be one span a minute, and a single request has more than that.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from math import exp, frexp, inf, log, sqrt
from typing import NamedTuple

from ..budgets import BudgetName
from ..limit import ALMOST_ONE, TINY, Clock, Limit
from .counts import FleetCounts, Reading
from .on_host import OnHost

# Demand is the sum of the spans' probabilities before the limit. Rare keys are lowered less, so it
# is counted by rarity: bin k has the spans of rarity 2^k, and the last has those never lowered.
_RAREST, _NEVER_LOWERED = 32, 33
_BINS = range(_NEVER_LOWERED + 1)
_PRESENCE = "presence"  # Each process keeps its count of this key at 1.

_SHORTEST_MEMORY, _SPANS_IN_MEMORY = 2.0, 8.0
_FIRST_SHARE = 0.1  # of the limit, until Redis first answers or fails
_LEAST_SHARE = 0.1  # of an equal share, so that a process that was idle can work through an outage
_LEAST_REST = 0.05  # of the limit, for the other spans when those never lowered exceed it
_LEAST_BURST = 64.0  # spans that one process may keep at once, if the fleet has that many to spare
_LEAST_SLOPE = 16.0
_OVERSPENDING_MEMORY = 10  # Overspending fades this many times more slowly than the counts.


class _Share(NamedTuple):
    """A span's probability is multiplied by `throttle * exp(tokens / slope)`, up to 1."""

    throttle: float
    per_second: float
    slope: float
    most_tokens: float
    granted: float
    """All tokens up to the time `at`. Those not yet spent are in the bucket."""
    at: float


class FleetLimit(Limit):
    """The application's threads call `admit`, and one other talks to Redis. None takes a lock."""

    def __init__(
        self,
        per_second: float,
        clock: Clock,
        *,
        reacts_slowly: bool,
        name: BudgetName,
        on_host: Callable[[], Limit],
    ) -> None:
        """`on_host` opens the limit that the processes of this host would share without Redis."""
        super().__init__(per_second, clock, reacts_slowly=reacts_slowly)
        self._per_second, self._on_host = per_second, OnHost(on_host)
        memory = max(_SHORTEST_MEMORY, _SPANS_IN_MEMORY / per_second)
        self.counts = FleetCounts(name, memory, clock, most_keys=64, least_count=1e-4)
        self._demand, self._counted = [0.0 for _ in _BINS], [0.0 for _ in _BINS]
        self._counted_at = now = clock()
        self._spent = 0.0
        first = per_second * _FIRST_SHARE
        burst = max(first, min(self._free * per_second, _LEAST_SLOPE))
        self._share: _Share | None = _Share(
            throttle=1.0,
            per_second=first,
            slope=self._slope_for(first),
            most_tokens=burst,
            granted=burst,
            at=now,
        )

    def admit(self, probability: float, rarity: float = 1.0, spans: float = 1.0) -> float:
        demand = probability * spans
        if rarity <= 1.0:
            self._demand[0] += demand
        elif rarity < 2.0**_RAREST:  # A rarity of 5 counts as 3/4 of a 4, and 1/4 of an 8.
            mantissa, upper_bin = frexp(rarity)
            self._demand[upper_bin - 1] += demand * (2 - 2 * mantissa)
            self._demand[upper_bin] += demand * (2 * mantissa - 1)
        else:
            self._demand[_NEVER_LOWERED] += demand

        if (share := self._share) is not None:
            exponent = self._tokens(share, self._clock()) / share.slope
            throttle = rarity * share.throttle * exp(exponent if exponent < 50.0 else 50.0) + TINY
            if throttle < 1.0:
                probability *= throttle
            elif probability == 1.0 and throttle < exp(1 / share.slope):
                probability = ALMOST_ONE
        if self._on_host.applies:
            probability = self._on_host.get().admit(probability, rarity, spans)
        self._spent += probability * spans
        return probability

    @property
    def backlog(self) -> float:
        return self._on_host.get().backlog if self._on_host.applies else 0.0

    @property
    def throttle(self) -> float:
        throttle = self._on_host.get().throttle if self._on_host.applies else 1.0
        if (share := self._share) is not None:
            exponent = self._tokens(share, self._clock()) / share.slope
            throttle *= exp(min(exponent + log(share.throttle), 0.0))
        return throttle

    def resume(self, throttle: float, backlog: float) -> None:
        """This lasts until the first reading."""
        if self._share is not None and self.counts.read_at == -inf and throttle < 1.0:
            self._share = self._share._replace(throttle=max(throttle, TINY), granted=0.0)

    def take_over_from(self, old: Limit) -> None:
        if isinstance(old, FleetLimit) and self.counts.read_at == -inf:
            self.counts.take_over_from(old.counts)
            if self.counts.read_at > -inf:
                self._set_share(self.counts.read_at, is_first=True)

    def update_counts(self, now: float) -> None:
        """Moves the demand since the last call into the counts, as if it had come evenly."""
        counts, seconds = self.counts, now - self._counted_at
        left = counts.seconds_counted(seconds) / seconds if seconds > 1e-3 else 1.0
        demand = self._demand.copy()
        for number in _BINS:
            if (more := demand[number] - self._counted[number]) > 0.0:
                counts.add(number, more * left, now)
        self._counted, self._counted_at = demand, now
        used_at = counts.used_at
        counts.add(_PRESENCE, 1.0 - counts.own(_PRESENCE, now), now)
        counts.used_at = used_at

    def note_reading(self, reading: Reading, now: float) -> None:
        is_first = self.counts.read_at == -inf
        self.counts.note_reading(reading, now)
        self._set_share(now, is_first)

    def note_failure(self) -> None:
        """The last share stays. Without one, the host's limit alone applies."""
        if (share := self._share) is None:
            return
        if self.counts.read_at > -inf:  # If traffic falls meanwhile, probabilities may rise to 1.
            most_tokens = max(share.most_tokens, share.slope * (1 - log(share.throttle)))
            self._share = share._replace(most_tokens=most_tokens)
            return
        if share.throttle < 1.0:
            self._on_host.get().resume(share.throttle, 0.0)
        self._share = None

    def note_fork(self) -> None:
        self.counts.note_fork()
        self._on_host.note_fork()
        self._counted, self._counted_at = self._demand.copy(), self._clock()

    def _set_share(self, now: float, is_first: bool) -> None:
        counts, limit, old = self.counts, self._per_second, self._share
        own_seconds = self._seconds_since(counts.started_at, now)
        fleet_seconds = self._seconds_since(counts.fleet_started_at, now)
        own = [counts.own(number, now) / own_seconds for number in _BINS]
        fleet = [own[number] + counts.others(number) / fleet_seconds for number in _BINS]
        processes = 1.0 + counts.others(_PRESENCE)

        throttle, spare = _throttle_for(fleet, limit), max(limit - sum(fleet), 0.0)
        per_second = _spending(own, throttle) + spare / processes
        per_second *= min(limit / (_spending(fleet, throttle) or limit), 1.0)
        per_second = max(per_second, _LEAST_SHARE * limit / processes)
        slope = self._slope_for(per_second)
        # Bursts seldom come to all processes at once, so each may use more than its part of what
        # is spare. Its bucket still refills only at its share.
        spare_spans = spare * self._free
        burst = max(spare_spans / sqrt(processes), min(spare_spans, _LEAST_BURST))
        most_tokens = max(burst + (per_second - spare / processes) * self._free, slope / 2)

        tokens = 0.0
        if old is not None:
            tokens = self._tokens(old, now)
            if is_first:
                tokens = tokens - old.most_tokens + most_tokens if spare else min(tokens, 0.0)
            elif tokens < 0.0 or not spare:
                tokens *= counts.left((now - old.at) / _OVERSPENDING_MEMORY)
            tokens *= slope / old.slope if tokens < 0.0 else 1.0
        elif spare:
            tokens = most_tokens
        self._share = _Share(
            throttle=throttle,
            per_second=per_second,
            slope=slope,
            most_tokens=most_tokens,
            granted=self._spent + tokens,
            at=now,
        )
        self._on_host.note_reading(counts.is_young(now))

    def _tokens(self, share: _Share, now: float) -> float:
        granted = share.granted
        if now > share.at:
            granted += (now - share.at) * share.per_second
        if granted - self._spent > share.most_tokens:
            self._spent = granted - share.most_tokens  # The bucket overflows.
        return granted - self._spent

    def _slope_for(self, per_second: float) -> float:
        """In spans: a share's part of the whole limit's slope."""
        return max(self._slope * per_second, min(self._slope * self._per_second, _LEAST_SLOPE))

    def _seconds_since(self, start: float, now: float) -> float:
        """What a count is divided by to give a rate. The minimum lets the first few spans pass."""
        return max(self.counts.seconds_counted(now - start), 0.25, 4 * self._interval)


def _spending(demand: Sequence[float], throttle: float) -> float:
    lowered = sum(demand[k] * min(2.0**k * throttle, 1.0) for k in range(_RAREST + 1))
    return lowered + demand[_NEVER_LOWERED]


def _throttle_for(demand: Sequence[float], limit: float) -> float:
    """The throttle at which the spending equals the limit, or 1 if it is less even then."""
    rest = max(limit - demand[_NEVER_LOWERED], _LEAST_REST * limit)
    weighted = list(accumulate(demand[k] * 2.0**k for k in range(_RAREST + 1)))
    for k in range(_RAREST, -1, -1):  # The bins above k are kept whole, and the others lowered.
        if rest * 2.0**k < weighted[k]:
            return max(rest / weighted[k], TINY)
        rest -= demand[k]
    return 1.0
