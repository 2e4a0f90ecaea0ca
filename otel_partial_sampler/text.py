"""Numbers and users' text as people read them, in a terminal or on a page."""

from collections.abc import Sequence
from math import floor, isinf, log10


def printable(text: str) -> str:
    """Spells out control characters, line breaks and direction marks as Python escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shortened(text: str, longest: int) -> str:
    """Cuts out the middle, since long names tend to differ at either end."""
    half = longest // 2
    return text if len(text) <= longest else f"{text[: longest - half - 1]}…{text[-half:]}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str], most: int) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def format_count(count: float) -> str:
    return "inf" if isinf(count) else f"{round(count):,}"


def format_number(number: float) -> str:
    """Three significant digits, or all those before the point."""
    if isinf(number):
        return "inf"
    decimals = 2 - floor(log10(abs(float(f"{number:.3g}")))) if number else 0
    return f"{number:,.{max(decimals, 0)}f}"


def format_share(share: float | None) -> str:
    return "n/a" if share is None else f"{format_number(100 * share)}%"


def format_error(error: float | None) -> str:
    return "exact" if error == 0 else format_share(error)


def format_seconds(seconds: float) -> str:
    if isinf(seconds) or not seconds:
        return format_number(seconds)
    return _in_units(seconds, {"s": 1, "ms": 1e-3, "us": 1e-6})


def format_bytes(size: float) -> str:
    if size < 999.5:
        return f"{format_count(size)} B"
    return _in_units(size, {"GB": 1e9, "MB": 1e6, "kB": 1e3})


def _in_units(value: float, units: dict[str, float]) -> str:
    unit = next((unit for unit in units if abs(value) >= 0.9995 * units[unit]), list(units)[-1])
    return f"{format_number(value / units[unit])} {unit}"
