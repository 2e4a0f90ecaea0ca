"""Numbers and names as the pages show them."""

import re
from collections.abc import Callable
from datetime import datetime, timezone

from ... import text
from ..result import Row

_LONGEST_NAME = 400

count, share, error = text.format_count, text.format_share, text.format_error
number, size = text.format_number, text.format_bytes


def seconds(value: float) -> str:
    return text.format_seconds(value).replace("inf", "∞").replace("us", "µs")


def round_seconds(value: float) -> str:
    """For an axis: `20 ms`, not `20.0 ms`."""
    return re.sub(r"\.0+ |(\.\d*[1-9])0+ ", r"\1 ", seconds(value))


def period(whole_seconds: int) -> str:
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    return next(f"{whole_seconds // n} {unit}" for unit, n in units if whole_seconds % n == 0)


def moment(second: int) -> str:
    return f"{datetime.fromtimestamp(second, timezone.utc):%Y-%m-%d %H:%M:%S}"


def interval(row: Row, show: Callable[[float], str]) -> str:
    """Empty where the interval is too short to show, yet the row cannot claim to be exact."""
    low, high = show(row.low), show(row.high)
    if low != high:
        unit = high.partition(" ")[2]
        return f"{low.removesuffix(' ' + unit)} to {high}"
    exact = row.low == row.high and not row.few_traces and not row.statistic.startswith("p")
    return "exact" if exact else ""


def name(given: str) -> str:
    return text.shortened(given, _LONGEST_NAME) or "(no name)"


def pieces(given: str) -> list[str]:
    """A long name may wrap between these."""
    return re.split(r"(?<=\w[/.])(?=\w)", name(given))
