"""A fading count for every key: this process's own, plus the latest reading of the others'."""

from collections.abc import Callable, Hashable, Mapping
from hashlib import blake2b
from heapq import nlargest
from math import inf
from typing import NamedTuple, Protocol

from ..budgets import BudgetName
from ..counts import FORGOTTEN, MAX_KEYS, POOLS, Counts, KeyCount
from ..limit import Clock
from .on_host import OnHost

_MOST_INCREMENTS = 512  # in one round trip. The largest go first, and the rest wait.
_KEYS_READ_PER_SECOND = 100  # A table of 300 keys is exchanged every 3 s, if its memory allows.
_IDLE_INTERVAL = 2.0  # seconds, for a process that has nothing to publish
_SETTLING_SECONDS = 6.0  # All processes have reconnected within this time.
_YOUNG_SECONDS = 2.0
_NOISE = 32.0  # spans. A much smaller change in our own count says nothing about the others'.


class Reading(NamedTuple):
    """The whole fleet's counts, this process's among them."""

    counts: Mapping[str, float]
    """By `id_of` a key."""
    age: float
    """The seconds since the fleet began counting."""


class Published(Protocol):
    """A limit or a table of counts, as the thread that talks to Redis sees it."""

    @property
    def counts(self) -> "FleetCounts": ...

    def update_counts(self, now: float) -> None:
        """Is called before each publication."""

    def note_reading(self, reading: Reading, now: float) -> None: ...

    def note_failure(self) -> None: ...

    def note_fork(self) -> None: ...


class _Faded(NamedTuple):
    """One value, so that another thread never sees a count with the wrong time."""

    spans: float
    at: float


class _Own:
    __slots__ = ("appeared_at", "counted", "id", "published")

    def __init__(self, id: str, now: float) -> None:
        self.id, self.appeared_at = id, now
        self.counted = self.published = _Faded(0.0, now)


class _Others(NamedTuple):
    spans: float
    appeared_at: float
    own_spans: float
    """This process's count at the time of the reading."""


class FleetCounts(Counts):
    """The application's threads call `add`, and one other publishes and reads. None takes a lock.

    The others' counts do not fade between readings, since their traffic goes on. If readings stop,
    their counts are assumed to rise and fall with ours, so this process keeps its last share.
    """

    lags = True

    def __init__(
        self,
        name: BudgetName,
        memory: float,
        clock: Clock,
        *,
        most_keys: int = MAX_KEYS,
        least_count: float = 1.5,
        on_host: Callable[[], Counts] | None = None,
    ) -> None:
        """`on_host` opens the table that the processes of this host would share without Redis."""
        super().__init__(memory, fresh_for=min(memory / 16, 1.0))
        self._salt = blake2b(ascii((name.shared, name.service)).encode()).digest()
        self.id = self.id_of(["table", name.part])
        self.most_keys, self.least_count = most_keys, least_count
        """A reading has at most so many keys, and none with a lower count."""
        self._clock, self._on_host = clock, on_host and OnHost(on_host)
        self._own: dict[int, _Own] = {}  # by hash, so that long keys take no memory
        self._others: dict[str, _Others] = {}
        self._minimums: dict[str, _Others] = {}
        self._unlisted = 0.0
        self.started_at = self.fleet_started_at = self._settled_at = clock()
        self.read_at = self.used_at = -inf
        self._interval = 1.0
        self.busiest = 0.0
        """The highest count of any key."""

    @property
    def counts(self) -> "FleetCounts":
        return self

    def id_of(self, key: object) -> str:
        """What Redis sees in place of a span's name or a tenant."""
        text = repr(key).encode(errors="replace")
        return blake2b(text, digest_size=8, key=self._salt).hexdigest()

    def add(self, key: Hashable, spans: float, now: float, earlier_spans: float = 0.0) -> KeyCount:
        own = self._own.get(hash(key)) or self._new_key(key, now)
        own_spans = self._faded(own.counted, now) + earlier_spans
        if own_spans < FORGOTTEN and spans:
            own.appeared_at = now
        own_spans += spans
        own.counted, self.used_at = _Faded(own_spans, now), now

        count, appeared_at = own_spans, own.appeared_at
        if others := self._others.get(own.id):
            growth = (own_spans + _NOISE) / (others.own_spans + _NOISE)
            count += others.spans * (growth if self._is_stale(now) else 1.0)
            appeared_at = min(appeared_at, others.appeared_at)
        elif self._unlisted:
            count, appeared_at = max(count, self._unlisted), self.fleet_started_at
        if count > self.busiest:
            self.busiest = count
        if self._on_host and self._on_host.applies:
            on_host = self._on_host.get().add(key, spans, now, earlier_spans)
            if on_host.spans > count:
                return on_host._replace(own_spans=own_spans)
        return KeyCount(count, own_spans, now - appeared_at, now - self.fleet_started_at)

    def take_over_from(self, old: Counts) -> None:
        """Rescales the old counts. The others' cannot fall until they have the new policy too."""
        is_new = not self._own and self.read_at == -inf
        if not (is_new and isinstance(old, FleetCounts) and old._salt == self._salt):
            return
        now = self._clock()

        def rescaled(spans: float, appeared_at: float) -> float:
            age = max(now - appeared_at, 1e-3)
            return spans * self.seconds_counted(age) / old.seconds_counted(age)

        for slot, was in list(old._own.items()):
            own = self._own[slot] = _Own(was.id, was.appeared_at)
            own.counted = _Faded(rescaled(old._faded(was.counted, now), was.appeared_at), now)
        self._others = {
            id: _Others(rescaled(spans, appeared_at), appeared_at, rescaled(own_spans, appeared_at))
            for id, (spans, appeared_at, own_spans) in old._others.items()
        }
        self.started_at, self.fleet_started_at = old.started_at, old.fleet_started_at
        self.read_at = old.read_at
        self._keep_others_from_falling(now)
        if self._on_host and self.read_at > -inf:
            self._on_host.note_reading(is_young=False)

    def own(self, key: Hashable, now: float) -> float:
        own = self._own.get(hash(key))
        return self._faded(own.counted, now) if own else 0.0

    def others(self, key: Hashable) -> float:
        others = self._others.get(self.id_of(key))
        return others.spans if others else 0.0

    def update_counts(self, now: float) -> None:
        """`add` keeps the counts current, so this only deletes the keys that have faded."""
        if len(self._own) > MAX_KEYS // 16:
            for slot, own in list(self._own.items()):
                if self._faded(own.counted, now) < FORGOTTEN / 2:
                    del self._own[slot]

    def is_due(self, now: float) -> bool:
        """Whether this second's round trip should include this table."""
        was_used = self.used_at >= self.read_at
        interval = self._interval if was_used else max(self._interval, _IDLE_INTERVAL)
        return self.is_young(now) or not 0 <= now - self.read_at < interval - 0.5

    def is_young(self, now: float) -> bool:
        """A process that may live for one job only should publish at every chance."""
        return 0 <= now - self.started_at < _YOUNG_SECONDS

    def unpublished(self, now: float) -> dict[str, float]:
        """What to add to the fleet's counts, by id.

        What we publish fades until our next turn, while our true count does not. So we publish a
        little more, which makes it right on average: 27% more, if a turn is half of the memory.
        """
        ahead = self._interval / self.seconds_counted(self._interval)
        found = {}
        for own in list(self._own.values()):
            due = self._faded(own.counted, now) * ahead
            if (missing := due - self._faded(own.published, now)) > due / 1000 > 1e-9:
                found[own.id] = missing
        return dict(nlargest(_MOST_INCREMENTS, found.items(), key=lambda item: item[1]))

    def has_new_keys(self, increments: Mapping[str, float]) -> bool:
        """Whether these could make the fleet's table longer than any reading."""
        return self.most_keys == MAX_KEYS and not increments.keys() <= self._others.keys()

    def note_published(self, increments: Mapping[str, float], now: float) -> None:
        for own in list(self._own.values()):
            if own.id in increments:
                own.published = _Faded(self._faded(own.published, now) + increments[own.id], now)

    def note_emptied(self, now: float) -> None:
        """The fleet's counts are gone. Every process will notice, and publish its own again."""
        for own in list(self._own.values()):
            own.published = _Faded(0.0, now)
        self._keep_others_from_falling(now)

    def note_reading(self, reading: Reading, now: float) -> None:
        is_first = self.read_at == -inf
        if self._is_stale(now):
            self._keep_others_from_falling(now)
        self.fleet_started_at = min(self.fleet_started_at, now - reading.age)
        new_at = self.fleet_started_at if is_first else self.read_at
        own_by_id = {own.id: own for own in list(self._own.values())}
        if not now < self._settled_at:
            self._minimums = {}
        others = dict(self._minimums)
        for id, spans in reading.counts.items():
            own_spans = 0.0
            if own := own_by_id.get(id):
                spans -= self._faded(own.published, now)
                own_spans = self._faded(own.counted, now)
            if spans > (others[id].spans if id in others else self.least_count / 3):
                appeared_at = self._others[id].appeared_at if id in self._others else new_at
                others[id] = _Others(spans, appeared_at, own_spans)
        is_full = len(reading.counts) >= self.most_keys
        self._unlisted = min(reading.counts.values()) if is_full else 0.0
        self._others, self.read_at = others, now
        self.busiest = max(reading.counts.values(), default=0.0)
        self._interval = max(min(len(others) / _KEYS_READ_PER_SECOND, self.memory / 8), 1.0)
        if self._on_host:
            self._on_host.note_reading(self.is_young(now))

    def note_failure(self) -> None:
        """The last reading stays in use."""

    def note_fork(self) -> None:
        """The parent's counts become those of another process."""
        now, others = self._clock(), dict(self._others)
        for own in self._own.values():
            spans, appeared_at, _ = others.get(own.id) or (0.0, own.appeared_at, 0.0)
            others[own.id] = _Others(spans + self._faded(own.counted, now), appeared_at, 0.0)
        self._own, self._others = {}, others
        self.started_at = now
        if self._on_host:
            self._on_host.note_fork()

    def _new_key(self, key: Hashable, now: float) -> _Own:
        if len(self._own) >= MAX_KEYS:
            key = ("pool", int(self.id_of(key), 16) % POOLS)
        return self._own.get(hash(key)) or self._own.setdefault(
            hash(key), _Own(self.id_of(key), now)
        )

    def _keep_others_from_falling(self, now: float) -> None:
        """Until the others have caught up, a reading may raise their counts and not lower them."""
        if not self._minimums:
            self._minimums = self._others
        self._settled_at = now + _SETTLING_SECONDS + self._interval

    def _is_stale(self, now: float) -> bool:
        return now - self.read_at > 2 * (self._interval + 1.0)

    def _faded(self, count: _Faded, now: float) -> float:
        return count.spans * self.left(now - count.at)
