"""`each`: about so many spans a second of every key, and all of a rarer one.

A key's probability is its allowance over its count. The count is of spans started, kept or not,
and fades with time. The allowance is what `each` has granted since the key appeared, and fades
alike. Hence:

- Keys are judged apart, so services need no coordination to spend alike on every operation.
- A new key has had little time, so its allowance is as small as its count, and a cold start wastes
  little. It is still kept whole for as long as it could be a rare key that came in a clump.
- A burst raises the count at once. Over any period, a key's expected spans exceed `each` times the
  period by at most about `full allowance * (1 + ln(peak traffic / each))`.
"""

from collections import defaultdict
from collections.abc import Hashable, MutableMapping, MutableSequence
from math import exp, log2
from zlib import crc32

from .limit import ALMOST_ONE, Clock

_FULL_ALLOWANCE = 20.0
"""In spans. Counts fade by a factor of e in the time in which `each` grants as many."""
_LEAST_ALLOWANCE = 2.0
"""A new key's burst leaves about this many spans each time that its count grows by a factor of e.
With fewer, most samples would hold nothing of its later part, and their intervals would miss it."""
_LEAST_EXTRA_ALLOWANCE = 1.0
"""The same for `whole` and `unusual`. A key's first span is still kept, and the later part of its
burst is sampled by the spans' own probability, so a second span would only cost budget."""
_SHORTEST_MEMORY = 1.0  # seconds, for an `each` so large that 20 spans are a mere moment
_FORGOTTEN = 0.5  # A key whose count has faded below this is new again.
_REVIEW = 1 / 16  # A probability stands until its count, or its memory, has moved by this part.
_NEAR = 0.2
"""A probability within 2^0.2, or 15%, of a power of 1/2 becomes that power. A mix of two powers
adds variance: this lowered the mean error on the OpenTelemetry Demo by 1 to 2%."""

# The counts are a table of floats, so that processes can share them. After a header come records.
_STARTED_AT, _LAST_READ, _HEADER = range(3)
_CHECKSUM, _APPEARED_AT, _COUNTED_AT, _COUNT, _RECORD = range(5)
_PLACES, _PROBES = 4096, 8
_POOLS = 1024  # Keys that find no place are hashed into this many records, and share their counts.
CELLS = _HEADER + _RECORD * (_PLACES + _POOLS)

_Cells = MutableSequence[float] | MutableMapping[int, float]


class _LastReview:
    """A key's latest probability, and the spans that have yet to reach the table."""

    __slots__ = ("due", "given_at", "most", "room", "spans")

    def __init__(self, room: float, most: float, given_at: float, due: float) -> None:
        self.room, self.most, self.given_at, self.due, self.spans = room, most, given_at, due, 0.0


class Each:
    """Takes no lock. A race can lose spans from a count, which cannot bias an estimate."""

    __slots__ = ("_cells", "_clock", "_full", "_least", "_memory", "_reviews")

    def __init__(
        self, per_second: float, clock: Clock, shared: _Cells | None = None, is_extra: bool = False
    ) -> None:
        self._clock = clock
        self._least = _LEAST_EXTRA_ALLOWANCE if is_extra else _LEAST_ALLOWANCE
        self._memory = max(_FULL_ALLOWANCE / per_second, _SHORTEST_MEMORY)
        self._full = self._memory * per_second
        self._cells: _Cells = defaultdict(float) if shared is None else shared
        self._reviews: dict[int, _LastReview] = {}  # by hash, so that long keys take no room
        self._now()  # The allowance grows from here on, also while no span comes.

    def room(self, key: Hashable, spans: float = 1.0) -> float:
        """Counts the spans. Returns the key's probability, which exceeds 1 for a rare key."""
        last = self._reviews.get(hash(key))
        if last is not None and last.given_at <= self._clock() < last.due:
            waiting = last.spans + spans
            if waiting < last.most:
                last.spans = waiting
                return last.room
        return self._review(key, spans, last)

    def take_over_from(self, old: "Each") -> None:
        """Keys keep their traffic, in counts that are rescaled to how fast ours fade."""
        if not (isinstance(self._cells, dict) and isinstance(old._cells, dict)):
            return
        if (self._full, self._memory) == (old._full, old._memory):
            self._cells, self._reviews = old._cells, old._reviews
            return
        cells = old._cells.copy()
        for record in range(_HEADER, CELLS, _RECORD):
            if record + _COUNT in cells:
                age = cells[record + _COUNTED_AT] - cells[record + _APPEARED_AT]
                if before := old._memory * (1 - old._left(age)):
                    cells[record + _COUNT] *= self._memory * (1 - self._left(age)) / before
        self._cells = cells

    def _review(self, key: Hashable, spans: float, last: _LastReview | None) -> float:
        cells, now = self._cells, self._now()
        record = self._record_of(key, now)
        count = self._count(record, now)
        if last is not None:
            count += last.spans * self._left(now - last.given_at)
        if count < _FORGOTTEN:
            count, cells[record + _APPEARED_AT] = 0.0, now
        count += spans
        cells[record + _COUNTED_AT], cells[record + _COUNT] = now, count

        # A key that has been here from the start has this allowance, and so may a rare one's clump.
        # The square hands a key that outgrows it over to its own allowance, without a cliff.
        oldest = self._full - (self._full - self._least) * self._left(now - cells[_STARTED_AT])
        room = oldest / (count or 1.0)
        if room < 1.0:
            own = self._full * (1 - self._left(now - cells[record + _APPEARED_AT]))
            room = _toward_power(max(room * room, max(own, self._least) / count))
        if oldest < count + 1.0:  # The next span would not be kept whole.
            room = min(room, ALMOST_ONE)

        if len(self._reviews) >= _PLACES:
            self._reviews = {}
        self._reviews[hash(key)] = _LastReview(
            room, count * _REVIEW, now, now + self._memory * _REVIEW
        )
        return room

    def _record_of(self, key: Hashable, now: float) -> int:
        """The key's own record, else a forgotten key's, else a pool."""
        cells = self._cells
        checksum = crc32(
            repr(key).encode(errors="replace")
        )  # unlike hash(), alike in all processes
        places = [_HEADER + _RECORD * ((checksum + n) % _PLACES) for n in range(_PROBES)]
        for record in places:
            if cells[record + _CHECKSUM] == checksum:
                return record
        for record in places:
            if self._count(record, now) < _FORGOTTEN:
                cells[record + _CHECKSUM] = checksum
                return record
        return _HEADER + _RECORD * (_PLACES + checksum % _POOLS)

    def _count(self, record: int, now: float) -> float:
        return self._cells[record + _COUNT] * self._left(now - self._cells[record + _COUNTED_AT])

    def _left(self, seconds: float) -> float:
        """The part of a count that has not faded after so long."""
        return exp(-seconds / self._memory) if seconds > 0 else 1.0

    def _now(self) -> float:
        """If the clock has gone back, as at a reboot, the table's times are void."""
        cells = self._cells
        last_read = cells[_LAST_READ]  # before the clock, or another thread's would look later
        now = self._clock()
        if now < last_read - self._memory * _REVIEW:
            for cell in list(cells) if isinstance(cells, dict) else range(CELLS):
                cells[cell] = 0.0
        cells[_STARTED_AT], cells[_LAST_READ] = cells[_STARTED_AT] or now, now
        return now


def _toward_power(probability: float) -> float:
    exponent = log2(probability)
    return 2.0 ** round(exponent) if abs(exponent - round(exponent)) < _NEAR else probability
