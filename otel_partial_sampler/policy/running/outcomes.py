"""`unusual`: compares how a span ended with how the spans of its operation usually end.

If `GET /cart` has a median of 10 ms, a span of 19 ms that ends well is usual. One of 25 ms has
doubled the median once, and one of 90 ms three times. Each number of doublings, with each status
and error type, is an outcome of its own, and `unusual=2/min` keeps about 2 a minute of each.
"""

from collections import deque
from math import frexp, inf
from typing import NamedTuple

from opentelemetry.trace import StatusCode

from .limit import Clock

RECORDING_NANOSECONDS = 200_000
"""What keeping one span may add to a duration, with a wide margin.

A kept span takes longer than a dropped one. If that alone could make a span slow, its boost would
depend on the randomness, and counts of very short spans would be far too low. On an overloaded
machine, pauses still hit kept spans a little more often, which can lower such counts slightly.
"""

_MAX_OPERATIONS = 4096
_SAMPLES = 63
_LONGEST_INTERVAL = 10.0  # seconds


class Outcome(NamedTuple):
    operation: str
    status: int
    error_type: str | None
    doublings: int


class _Durations:
    """A running median over samples that are spaced in time, and cover up to ten minutes.

    A median of the latest spans would call an incident usual within a moment. Its spans would then
    be both slow and unlikely to be kept, and totals could miss it altogether.
    """

    __slots__ = ("due", "median", "samples", "since")

    def __init__(self, now: float) -> None:
        self.samples: deque[int] = deque(maxlen=_SAMPLES)
        self.median, self.since, self.due = inf, now, now

    def add(self, duration: int, now: float) -> None:
        self.since = min(self.since, now)
        self.due = now + min(2 * (now - self.since) / _SAMPLES, _LONGEST_INTERVAL)
        self.samples.append(duration)
        ordered = sorted(self.samples.copy())  # Other threads go on adding.
        self.median = max(ordered[(len(ordered) - 1) // 2], 1)


class Outcomes:
    """Takes no lock. A race can lose a sample, which cannot bias an estimate."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._operations: dict[int, _Durations] = {}  # by hash, so that long names take no memory

    def unusual(
        self, name: str, status: StatusCode, error_type: str | None, duration: int, spans: int
    ) -> Outcome | None:
        """Notes an ended span, kept or not. None if it ended as usual.

        `spans` is how many spans of its local trace started while it ran, itself included.
        """
        now = self._clock()
        durations = self._operations.get(hash(name)) or self._new_operation(name, now)
        median = durations.median
        if not durations.due - _LONGEST_INTERVAL <= now < durations.due:
            durations.add(duration, now)
        doublings = 0
        if duration >= 2 * median and duration - median > spans * RECORDING_NANOSECONDS:
            doublings = frexp(duration / median)[1] - 1
        elif error_type is None and status is not StatusCode.ERROR:
            return None
        return Outcome(name, status.value, error_type, doublings)

    def take_over_from(self, old: "Outcomes") -> None:
        self._operations = old._operations

    def _new_operation(self, name: str, now: float) -> _Durations:
        if len(self._operations) >= _MAX_OPERATIONS:
            # Names that hold an id come once each, and must not push out the real operations.
            known = sorted(self._operations.copy().items(), key=lambda it: -len(it[1].samples))
            self._operations = dict(known[: _MAX_OPERATIONS // 2])
        durations = self._operations[hash(name)] = _Durations(now)
        return durations
