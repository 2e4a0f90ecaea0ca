"""The time axis of a chart: its bucket, and the stretch of time that it shows."""

from datetime import datetime, timezone

import numpy as np

from ..model.arrays import Array

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_YEAR = 365 * _DAY
_ROUND = (
    *(1, 2, 5, 10, 15, 30),
    *(n * _MINUTE for n in (1, 2, 5, 10, 15, 30)),
    *(n * _HOUR for n in (1, 2, 3, 6, 12)),
    *(n * _DAY for n in (1, 2, 7, 14, 28, 91, 364)),
)
_TAIL = 0.05
_REACH = 3  # how far beyond the middle the chart goes, in lengths of the middle


def bucket_for(starts: Array, most: int) -> int:
    """A round number of seconds, that divides these starts into about `most` buckets or fewer."""
    extent = np.ptp(starts[in_main_period(starts, np.ones(len(starts)))]) if len(starts) else 0
    return _round_step(int(extent), most)


def ticks(first: int, last: int, most: int) -> dict[int, str]:
    """Round seconds with their labels. Midnight shows as its date."""
    step = _round_step(last - first, most)

    def label(second: int) -> str:
        spelling = "%H:%M:%S" if step < _MINUTE else "%H:%M" if second % _DAY else "%b %d"
        return datetime.fromtimestamp(second, timezone.utc).strftime(spelling)

    return {second: label(second) for second in range(first + -first % step, last + 1, step)}


def in_main_period(seconds: Array, spans: Array) -> Array:
    """Marks the times that are near the middle 90% of the spans.

    Over 5% of the spans may come from a clock that was never set. So times that are more than a
    year from the median are left out first.
    """
    near = np.abs(seconds - _quantile(seconds, spans, 0.5)) <= _YEAR
    first, last = (_quantile(seconds[near], spans[near], share) for share in (_TAIL, 1 - _TAIL))
    reach = max(_REACH * (last - first), _MINUTE)
    return np.asarray(near & (first - reach <= seconds) & (seconds <= last + reach))


def _round_step(extent: int, most: int) -> int:
    return next((step for step in _ROUND if extent <= step * most), _ROUND[-1])


def _quantile(seconds: Array, spans: Array, share: float) -> float:
    order = np.argsort(seconds)
    running = np.cumsum(spans[order])
    return float(seconds[order[np.searchsorted(running, share * running[-1], side="right")]])
