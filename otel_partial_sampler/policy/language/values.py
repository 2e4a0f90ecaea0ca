"""The small values of a policy, as people write them. Case and spaces do not matter.

Each reader raises ValueError with the cause; the schema adds the place.
"""

import re
from collections.abc import Collection
from datetime import timedelta
from enum import Enum

from .presets import PRESETS

_NUMBER = r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?)"
_PROBABILITY = rf"{_NUMBER} ?(?:(%)|/ ?{_NUMBER})?"
_PER = r"(?:spans? ?)?(?:/|per |an? )"
_LIMIT = rf"{_NUMBER} ?(?:{_PER} ?(s|sec|second|m|min|minute|h|hour))?"
_DURATION = rf"{_NUMBER} ?(us|[µμ]s|ms|s|sec|m|min|h|d)"
_SECONDS = {"us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "m": 60, "h": 3600}
_SECONDS |= {"min": 60, "minute": 60, "hour": 3600, "d": 86400}
_FLAGS = dict.fromkeys(("true", "yes", "on", "1"), True)
_FLAGS |= dict.fromkeys(("false", "no", "off", "0"), False)


def folded(value: object) -> str:
    return " ".join(str(value).split()).lower()


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def probability(value: object) -> float:
    match = re.fullmatch(_PROBABILITY, folded(value))
    if match is None:
        raise ValueError(
            f"{quoted(value)} is not a probability such as 0.1, 1/8 or 10%{_hint(value)}"
        )
    number, percent, divisor = match.groups()
    whole = 100 if percent else float(divisor or 1)
    if not 0 < whole < float("inf") or float(number) > whole:
        hint = "" if percent or divisor else f"; did you mean {number}/s or 1/{number}?"
        raise ValueError(f"a probability is between 0 and 1, and {quoted(value)} is not{hint}")
    return float(number) / whole


def _hint(value: object) -> str:
    if is_limit(value):
        return "; that is a limit"
    if re.match(r"[0-9].*[a-z]", folded(value)):
        return "; a limit is written as 100/s"
    if folded(value) in _FLAGS:
        return f"; did you mean {_FLAGS[folded(value)]:d}?"
    return suggestion(folded(value), ["parent", *PRESETS])


def is_limit(value: object) -> bool:
    """Whether the value is spelt as a limit, well or badly, and not as a fraction."""
    return re.fullmatch(rf"[-+ .,0-9e]+{_PER} ?[a-z]+", folded(value)) is not None


def limit(value: object) -> float:
    """In spans per second."""
    match = re.fullmatch(_LIMIT, folded(value))
    if match is None:
        raise ValueError(f"{quoted(value)} is not a limit such as 100/s, 30/min or 5/h")
    per_second = float(match[1]) / _SECONDS.get(match[2], 1)
    if not 1e-6 <= per_second <= 1e12:
        hint = "; to keep nothing, use probability 0" if per_second == 0 else ""
        raise ValueError(f"a limit is between 1e-6/s and 1e12/s, and {quoted(value)} is not{hint}")
    return per_second


def duration(value: object) -> timedelta:
    if isinstance(value, timedelta) and value >= timedelta(0):
        return value
    match = re.fullmatch(_DURATION, folded(value))
    if match is None or float(match[1]) > 1e9:
        raise ValueError(f"{quoted(value)} is not a duration such as 500ms, 2s or 1min")
    return timedelta(seconds=float(match[1]) * _SECONDS.get(match[2], 1))


def flag(value: object) -> bool:
    if folded(value) not in _FLAGS:
        raise ValueError(f"{quoted(value)} is neither true nor false")
    return _FLAGS[folded(value)]


def word(value: object, choices: Collection[str], noun: str = "value") -> str:
    text = re.sub("[- ]", "_", folded(value.name if isinstance(value, Enum) else value))
    if text not in choices:
        hint = suggestion(text, choices) or f"; use one of {', '.join(choices)}"
        raise ValueError(f"unknown {noun} {quoted(value)}{hint}")
    return text


def suggestion(text: str, choices: Collection[str]) -> str:
    from difflib import get_close_matches  # only mistakes pay for the import

    nearest = get_close_matches(text[:100], choices, n=1)
    return f"; did you mean '{nearest[0]}'?" if nearest else ""
