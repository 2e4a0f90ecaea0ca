"""The geometry of charts over time. `templates/charts.html` draws them, at any width.

A path's x counts buckets, and its y runs from 0 at the top to 100. A bucket in which nothing was
kept has no interval, and is left as a gap. Matplotlib takes too long for a page's 600 charts.
"""

from collections.abc import Callable, Sequence
from math import floor, isfinite, log10
from typing import NamedTuple

from ..result import Row
from . import display
from .survey import Bucket, OverTime
from .timeline import ticks

_HEADROOM = 2.5  # times the highest estimate: one very wide interval must not flatten the line
_LEAST_SHARE = 0.05  # at the top of an axis, so that a rare failure does not look like an outage


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


class Series(NamedTuple):
    name: str
    """Also its class in the style sheet."""
    line: str
    band: str


class TimeChart(NamedTuple):
    width: int
    series: list[Series]
    y_labels: dict[float, str]
    """By their place in percent, as are the `x_labels`."""
    x_labels: dict[float, str]
    tooltips: dict[int, str]


def rate_chart(over_time: OverTime, noun: str, most_labels: int = 4) -> TimeChart:
    seconds, rows = over_time.seconds, [bucket.spans for bucket in over_time.buckets]

    def per_second(spans: float) -> str:
        return display.number(spans / seconds)

    def tooltip(bucket: Bucket) -> str:
        row = bucket.spans
        rate = f"{per_second(row.estimate)} {noun}/s ({display.interval(row, per_second)})"
        return f"{rate}, from {display.count(row.sampled)} kept"

    intervals = {
        "kept": [Interval(*[row.sampled / seconds] * 3) for row in rows],
        "estimate": [Interval(*(value / seconds for value in _interval(row))) for row in rows],
    }
    return _chart(over_time, intervals, "{:,.10g}".format, tooltip, most_labels=most_labels)


def error_share_chart(over_time: OverTime) -> TimeChart:
    def tooltip(bucket: Bucket) -> str:
        return _with_interval(bucket.statistics["share"], display.share)

    intervals = {"errors": [_interval(bucket.statistics["share"]) for bucket in over_time.buckets]}
    return _chart(
        over_time,
        intervals,
        lambda share: f"{100 * share:.10g}%",
        tooltip,
        top_within=(_LEAST_SHARE, 1),
    )


def duration_chart(over_time: OverTime, percentiles: Sequence[str]) -> TimeChart:
    def tooltip(bucket: Bucket) -> str:
        return ", ".join(
            f"{p} {_with_interval(bucket.statistics[p], display.seconds)}" for p in percentiles
        )

    intervals = {p: [_interval(b.statistics[p]) for b in over_time.buckets] for p in percentiles}
    return _chart(over_time, intervals, display.round_seconds, tooltip)


def _interval(row: Row) -> Interval:
    return Interval(row.estimate, row.low, row.high)


def _with_interval(row: Row, show: Callable[[float], str]) -> str:
    interval = display.interval(row, show)
    return f"{show(row.estimate)} ({interval})" if interval else show(row.estimate)


def _chart(
    over_time: OverTime,
    intervals: dict[str, list[Interval]],
    label: Callable[[float], str],
    tooltip: Callable[[Bucket], str],
    *,
    most_labels: int = 4,
    top_within: tuple[float, float] = (1e-9, float("inf")),
) -> TimeChart:
    since, extent = over_time.since, over_time.until - over_time.since
    places = [(bucket.start - since) // over_time.seconds for bucket in over_time.buckets]
    every = [interval for own in intervals.values() for interval in own]
    highest = max(
        interval.high if isfinite(interval.high) else interval.estimate for interval in every
    )
    top = min(1.08 * highest, _HEADROOM * max(interval.estimate for interval in every))
    top = min(max(top, top_within[0]), top_within[1])

    def y(value: float) -> str:
        return f"{100 - 100 * min(max(value / top, 0), 1):.3g}"

    def series(name: str) -> Series:
        line, band, end = "", "", None
        for x, interval in zip(places, intervals[name], strict=True):
            line += f"{'V' if x == end else f'M{x} '}{y(interval.estimate)}h1"
            if interval.low < interval.high:
                band += f"M{x} {y(interval.high)}h1V{y(interval.low)}h-1z"
            end = x + 1
        return Series(name, line, band)

    power = 10.0 ** floor(log10(top / 4))
    step = next(n * power for n in (1, 2, 2.5, 5, 10) if top <= 4 * n * power)
    times = ticks(since, over_time.until, most_labels)
    return TimeChart(
        width=extent // over_time.seconds,
        series=list(map(series, intervals)),
        y_labels={float(y(n * step)): label(n * step) for n in range(int(top / step) + 1)},
        x_labels={round(100 * (time - since) / extent, 2): text for time, text in times.items()},
        tooltips={
            x: f"{display.moment(bucket.start)}: {tooltip(bucket)}"
            for x, bucket in zip(places, over_time.buckets, strict=True)
        },
    )
