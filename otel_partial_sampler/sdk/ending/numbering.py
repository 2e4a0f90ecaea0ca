"""Numbers the spans that a processor exports, so that a reader can tell how many were lost later.

Every exported span gets a number, since a Collector's filter may drop just one kind. The number is
left on the span's state, and becomes text in the exporter's thread. Measured on a Flask request
that keeps all its spans: making the text here costs 5%, and copying each span 9%.

There is no lock. `itertools.count` gives each number once, and a race can only shorten a lag.
"""

from bisect import bisect_left
from itertools import count
from random import Random, SystemRandom

from opentelemetry.sdk.resources import SERVICE_NAME, Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from ...wire.serial import EARLIER_FROM, LAGS, NUMBERS, with_serial
from ..internals import amended, entries_of, forks, trace_state_of
from ..state.spans import SpanState

_MOST_SERVICES = 1000
_MOST_UNNUMBERED = 100
"""If this many spans in a row lag too far, the clock was set back, and a new series begins."""


class _Series:
    """`earlier` takes the spans that started before `first_start`, if that is not 0."""

    def __init__(self, random: Random, *, first_start: int = 0, first_number: int = 0) -> None:
        self.id, self.numbers = random.randrange(1, 1 << 32), count(first_number)
        self.pid, self.first_start = forks.known_pid, first_start
        self.latest_start = self.worst_lag = self.unnumbered = 0
        self.earlier = _Series(random, first_number=EARLIER_FROM) if first_start else self


class Numbering:
    """Each service has a series of its own, so that a query for one service leaves no gaps."""

    def __init__(self, seed: int | None = None) -> None:
        # The system's generator has no state for `random.seed()` to set, or for a fork to copy.
        self._random = SystemRandom() if seed is None else Random(seed)
        self._by_service: dict[object, _Series] = {}
        self._last_used: tuple[Resource | None, _Series] = None, _Series(self._random)

    def numbered(self, span: ReadableSpan, state: SpanState) -> ReadableSpan:
        """For a sampled span, in the order of export. A second processor uses the same number."""
        if state.serial is None:
            resource, series = self._last_used
            if span.resource is not resource or series.pid != forks.known_pid:
                series = self._series_of(span)
            start_time, lag = span.start_time or 0, 0
            if start_time < series.first_start:
                series = series.earlier
            if start_time >= series.latest_start:
                series.latest_start = start_time
            elif (lag := bisect_left(LAGS, series.latest_start - start_time)) > series.worst_lag:
                if lag == len(LAGS):
                    series.unnumbered += 1
                    if series.unnumbered >= _MOST_UNNUMBERED:
                        self._series_of(span, anew=True)
                    return span
                series.worst_lag = lag
            if (number := next(series.numbers)) >= NUMBERS:
                self._series_of(span, anew=True)
                return span
            series.unnumbered = 0
            state.serial = series.id, number, lag, series.worst_lag
        old = span.context
        if old.trace_state is state:
            return span
        entries = trace_state_of(with_serial(entries_of(old.trace_state), state.serial))
        context = SpanContext(old.trace_id, old.span_id, old.is_remote, old.trace_flags, entries)
        return amended(span, context, span.parent, {})

    def _series_of(self, span: ReadableSpan, *, anew: bool = False) -> _Series:
        service = span.resource.attributes.get(SERVICE_NAME)
        series = self._by_service.get(service)
        if anew or series is None or series.pid != forks.known_pid:
            if len(self._by_service) >= _MOST_SERVICES:
                self._by_service.clear()
            series = _Series(self._random, first_start=span.start_time or 0)
            self._by_service[service] = series
        self._last_used = span.resource, series
        return series
