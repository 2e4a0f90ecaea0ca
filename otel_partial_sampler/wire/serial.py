"""The serial number in an exported span's `pts`, by which a reader knows that spans are missing.

    sn     = series number lag worst
    series = 8 lchex     drawn by each process for each of its services
    number = 6 lchex     counts the series' exported spans from 0
    lag    = 1 lchex     the span's lag, as an index into LAGS
    worst  = 1 lchex     the greatest lag in the series so far

Spans are numbered as they are exported, but readers select them by their start. A span's lag ties
the two orders together: it is how much later than this span any span with a lower number started.
`sn:5ac1e07b0003e859` is on span 1,000 of series 5ac1e07b. No earlier span started more than 16 ms
after it, and no span so far had a lag of more than 1 s.

No span of a series started before its number 0. Those that did, such as that span's parent, form a
series of their own, which counts from 0x800000.

The field goes last, once the span has ended. Like `dr`, it is never part of an estimate.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

MARKER = ";sn:"
NUMBERS = 1 << 24
"""A series ends when it has used this many numbers."""
EARLIER_FROM = NUMBERS // 2
"""The first number for the spans that started before another series' number 0."""

_MILLISECONDS = (0, 0.06, 0.25, 1, 4, 16, 64, 250, 500, 1e3, 2e3, 4e3, 8e3, 16e3, 32e3, 64e3)
LAGS = tuple(round(lag * 1e6) for lag in _MILLISECONDS)
"""In nanoseconds. A lag is rounded up to one of these. Beyond the last, a span gets no number."""


Serial = tuple[int, int, int, int]
"""The field's four parts in their order. A named tuple would add 1% to a request."""


def with_serial(entries: Mapping[str, str], serial: Serial) -> dict[str, str]:
    """A tracestate's entries, with this field at the end of `pts`. The series is not 0."""
    series, number, lag, worst_lag = serial
    digits = series << 32 | number << 8 | lag << 4 | worst_lag
    return {**entries, "pts": f"{entries['pts']};sn:{digits:016x}"}


class SerialParts(NamedTuple):
    """Numbers, or arrays of them."""

    series: Any
    number: Any
    lag: Any
    worst_lag: Any


def split_serial(digits: Any) -> SerialParts:
    """From the field's digits as a number, or from an array of those."""
    return SerialParts(digits >> 32, digits >> 8 & NUMBERS - 1, digits >> 4 & 15, digits & 15)
