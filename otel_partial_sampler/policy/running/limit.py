"""`limit`: above so many spans a second, probabilities fall until about that many are kept.

This is a leaky bucket that is charged each span's *probability*, whether the span is kept or not.
So no decision changes a later probability, and counts stay unbiased. The bucket's content is called
the backlog, and is measured in seconds: at 100/s, a charge of 250 spans is a backlog of 2.5 s. The
first second of backlog is free. Beyond that, each probability is multiplied by a throttle, which
falls exponentially with the backlog and is never 0.

Over any period, the spans expected exceed the limit times the period by at most

    free + slope * ln(peak traffic / limit)

which at 1,000/s is 1,000 spans, and 530 more for each tenfold overload.
"""

from collections.abc import Callable, MutableSequence
from math import exp, log, sqrt

Clock = Callable[[], float]

_EMPTY_AT, _LAST_READ, LIMIT_CELLS = range(3)
TINY = 2.0**-56
ALMOST_ONE = 1 - 2.0**-32
"""The probability of the last span before sampling sets in, whose tracestate then says that it
was rounded up. Without that, a sample in which all later spans were dropped would look exact."""


class Limit:
    """Takes no lock, so a fork or a killed process leaves none held.

    Its only update under load is one addition. A race can lose that one span's charge, no more.
    """

    __slots__ = ("_cells", "_clock", "_free", "_interval", "_last_free", "_slope", "_step")

    def __init__(
        self,
        per_second: float,
        clock: Clock,
        cells: MutableSequence[float] | None = None,
        reacts_slowly: bool = False,
    ) -> None:
        """`cells` may be in shared memory. A limit that is shared `per` a key `reacts_slowly`."""
        self._clock = clock
        self._cells = [0.0, 0.0] if cells is None else cells
        self._interval = 1 / per_second
        # Both in seconds. The minimums keep a small limit from reacting to single spans.
        self._free = max(per_second, 4) / per_second
        self._slope = max(0.2 * per_second + sqrt(per_second), 2) / per_second
        if reacts_slowly:
            # Under a fair share, one trace of rare spans is a burst that is kept whole. Reacting
            # sharply to it raised the mean error on the OpenTelemetry Demo by over a quarter.
            self._slope = max(self._slope, min(3, 48 / per_second))
        self._last_free = self._free - self._interval  # the backlog that the last free span meets
        self._step = exp(self._interval / self._slope)  # what one span divides the throttle by

    def admit(self, probability: float, rarity: float = 1.0, spans: float = 1.0) -> float:
        """Multiplies a probability by the throttle, and adds it to the backlog `spans` times.

        A span whose key is `rarity` times rarer than the busiest is lowered that many times less.
        """
        cells, clock = self._cells, self._clock
        now = clock()
        if now < cells[_LAST_READ]:
            now = self._follow_clock_back()
        cells[_LAST_READ] = now
        backlog = cells[_EMPTY_AT] - now
        if backlog > self._last_free:
            throttle = rarity * exp((self._free - backlog) / self._slope) + TINY
            if throttle < 1.0:
                probability *= throttle
            elif probability == 1.0 and throttle < self._step:
                probability = ALMOST_ONE
        elif not backlog > 0.0:
            cells[_EMPTY_AT] = now  # Even after a quiet hour, only one second is free.
        cells[_EMPTY_AT] += probability * spans * self._interval
        return probability

    @property
    def backlog(self) -> float:
        """The seconds until the bucket is empty."""
        return max(self._cells[_EMPTY_AT] - max(self._clock(), self._cells[_LAST_READ]), 0.0)

    @property
    def throttle(self) -> float:
        """The factor by which the backlog lowers probabilities now."""
        return exp(min(self._free - self.backlog, 0.0) / self._slope)

    def resume(self, throttle: float, backlog: float) -> None:
        """Starts at an earlier limit's throttle, so that a reload brings no burst."""
        backlog = (
            self._free - self._slope * log(throttle) if throttle < 1 else min(backlog, self._free)
        )
        if backlog > self.backlog:
            now = self._cells[_LAST_READ] = self._clock()
            self._cells[_EMPTY_AT] = now + backlog

    def take_over_from(self, old: "Limit") -> None:
        """Does nothing here. A `FleetLimit` continues with the old limit's counts of demand."""

    def _follow_clock_back(self) -> float:
        """Usually another thread just read the clock after us. A real jump keeps the backlog."""
        last = self._cells[_LAST_READ]
        now = self._clock()
        if now < last:
            self._cells[_EMPTY_AT] -= last - now
        return now
