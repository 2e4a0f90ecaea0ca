"""Where `each` keeps its counts: an exponentially fading count of spans for every key."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, MutableMapping, MutableSequence, Sequence
from math import exp
from typing import NamedTuple
from zlib import crc32

from .limit import Clock

MAX_KEYS = 4096
POOLS = 1024
"""Further keys are hashed into this many pools. The keys in a pool have one count."""
FORGOTTEN = 0.5
"""A key whose count has faded below this is new again."""

_STARTED_AT, _LAST_READ, _HEADER = range(3)
_CHECKSUM, _APPEARED_AT, _COUNTED_AT, _COUNT, _RECORD = range(5)
_PROBES = 8
_FIRST_POOL = _HEADER + _RECORD * MAX_KEYS
CELLS = _FIRST_POOL + _RECORD * POOLS


class KeyCount(NamedTuple):
    spans: float
    own_spans: float
    """The part of `spans` that this process, or this host, has counted itself."""
    age: float
    """The seconds since the key appeared."""
    oldest_age: float
    """The seconds since counting began."""


class Counts(ABC):
    """Every count falls by a factor of e in `memory` seconds."""

    lags = False
    """Whether other processes' spans are counted a second or so late."""

    def __init__(self, memory: float, fresh_for: float) -> None:
        self.memory = memory
        self.fresh_for = fresh_for
        """For how many seconds a count may be used before it is read again."""

    @abstractmethod
    def add(self, key: Hashable, spans: float, now: float, earlier_spans: float = 0.0) -> KeyCount:
        """Counts spans that start now, and earlier ones that have not been added yet."""

    @abstractmethod
    def take_over_from(self, old: "Counts") -> None:
        """Continues with the counts of an earlier policy, where that is possible."""

    def left(self, seconds: float) -> float:
        """The part of a count that has not faded after so long."""
        return exp(-seconds / self.memory) if seconds > 0 else 1.0

    def seconds_counted(self, age: float) -> float:
        """What a steady one span a second adds up to in that many seconds."""
        return self.memory * (1 - self.left(age))


class CountTable(Counts):
    """A hash table in an array of floats, so that processes can map it from one file.

    The array has 20,482 cells, which are all 0 at first:

        header          started at, last read
        4,096 records   checksum of the key, appeared at, counted at, count
        1,024 pools     the same four cells, with no checksum

    A key takes one of the 8 records from its checksum on, or else a pool. Times are the monotonic
    clock's, and a count is as of its `counted at`. There is no lock: a race can lose spans from a
    count, which cannot bias an estimate.
    """

    def __init__(
        self, memory: float, clock: Clock, cells: MutableSequence[float] | None = None
    ) -> None:
        super().__init__(memory, fresh_for=memory / 16)
        self._clock = clock
        self._cells: MutableSequence[float] | MutableMapping[int, float]
        self._cells = defaultdict(float) if cells is None else cells
        self._note_time(clock())  # Counting begins here, also if no span comes.

    def add(self, key: Hashable, spans: float, now: float, earlier_spans: float = 0.0) -> KeyCount:
        cells = self._cells
        self._note_time(now)
        record = self._record_of(key, now)
        count = self._count(record, now) + earlier_spans
        if count < FORGOTTEN:
            count, cells[record + _APPEARED_AT] = 0.0, now
        count += spans
        cells[record + _COUNTED_AT], cells[record + _COUNT] = now, count
        return KeyCount(count, count, now - cells[record + _APPEARED_AT], now - cells[_STARTED_AT])

    def take_over_from(self, old: Counts) -> None:
        """The counts are rescaled to this table's memory. A file has its own counts already."""
        if not isinstance(old, CountTable):
            return
        if not (isinstance(self._cells, dict) and isinstance(old._cells, dict)):
            return
        if self.memory == old.memory:
            self._cells = old._cells
            return
        cells = old._cells.copy()
        for record in range(_HEADER, CELLS, _RECORD):
            if record + _COUNT in cells:
                age = cells[record + _COUNTED_AT] - cells[record + _APPEARED_AT]
                if before := old.seconds_counted(age):
                    cells[record + _COUNT] *= self.seconds_counted(age) / before
        self._cells = cells

    def _record_of(self, key: Hashable, now: float) -> int:
        """The key's own record, else a forgotten key's, else a pool."""
        cells = self._cells
        # Unlike hash(), this is the same in all processes.
        checksum = crc32(repr(key).encode(errors="replace"))
        first = _HEADER + _RECORD * (checksum % MAX_KEYS)
        if cells[first + _CHECKSUM] == checksum:
            return first
        places: Sequence[int] = range(first, first + _RECORD * _PROBES, _RECORD)
        if places[-1] >= _FIRST_POOL:
            places = [_HEADER + _RECORD * ((checksum + n) % MAX_KEYS) for n in range(_PROBES)]
        for record in places:
            if cells[record + _CHECKSUM] == checksum:
                return record
        for record in places:
            if self._count(record, now) < FORGOTTEN:
                cells[record + _CHECKSUM] = checksum
                return record
        return _FIRST_POOL + _RECORD * (checksum % POOLS)

    def _count(self, record: int, now: float) -> float:
        return self._cells[record + _COUNT] * self.left(now - self._cells[record + _COUNTED_AT])

    def _note_time(self, now: float) -> None:
        """If the clock has gone back, as at a reboot, the table is emptied.

        The clock is read again first, since another thread may just have noted a later time.
        """
        cells = self._cells
        earliest = cells[_LAST_READ] - self.fresh_for
        if now < earliest and self._clock() < earliest:
            for cell in list(cells) if isinstance(cells, dict) else range(CELLS):
                cells[cell] = 0.0
        cells[_STARTED_AT], cells[_LAST_READ] = cells[_STARTED_AT] or now, now
