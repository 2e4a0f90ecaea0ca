"""The small values of a policy, as people write them. Case and spaces do not matter.

Each reader raises ValueError with the cause; the schema adds the place.
"""

import re
from collections.abc import Collection
from datetime import timedelta
from enum import Enum

from ...log import logger
from .presets import PRESETS

_NUMBER = r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?)"
_PROBABILITY = rf"(?:keep )?{_NUMBER} ?(?:(%)|(?:/|in|out of) ?{_NUMBER})?"
_PER = r"(?:spans? ?)?(?:/|per |an? )"
_LIMIT = rf"{_NUMBER} ?(?:{_PER} ?(s|sec|second|m|min|minute|h|hour))?"
_DURATION = rf"{_NUMBER} ?(us|[µμ]s|ms|s|sec|m|min|h|d)"
_SECONDS = {"us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "m": 60, "h": 3600}
_SECONDS |= {"min": 60, "minute": 60, "hour": 3600, "d": 86400}
_FLAGS = dict.fromkeys(("true", "yes", "on", "1"), True)
_FLAGS |= dict.fromkeys(("false", "no", "off", "0"), False)
_ALL_OR_NONE = _FLAGS | dict.fromkeys(("all", "keep all", "always", "always_on"), True)
_ALL_OR_NONE |= dict.fromkeys(("none", "keep none", "never", "always_off"), False)

NO_COMMA = "write numbers without a comma, as in 0.5 or 1000/s"
_MAYBE_THOUSANDS = r"[1-9][0-9]{0,2}\.[0-9]{3}"
_THOUSANDS = r"[1-9][0-9]{0,2}(?:,[0-9]{3}){1,4}"
_THOUSANDS_IN_WORDS = (
    rf"(?i)(?<=1 in ){_THOUSANDS}(?![0-9])"
    rf"|(?<![0-9./]){_THOUSANDS}(?=(?:\.[0-9]+)?(?: spans)? an? (?:second|minute|hour))"
)


def folded(value: object) -> str:
    return " ".join(str(value).split()).lower()


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def without_thousands_commas(text: str) -> str:
    """`check` says "1 in 1,024" and "1,000 spans a second". Such phrases may be pasted back."""
    return re.sub(_THOUSANDS_IN_WORDS, lambda number: number[0].replace(",", ""), text)


def separator_hint(value: object) -> str:
    """The advice for a value with a number such as 0,5 or 1 000 in it. Empty for any other."""
    if re.search(r"[0-9],[0-9]|^,[0-9]", text := folded(value)):
        return f"; {NO_COMMA}"
    if re.search(r"[0-9][ _'\u2019][0-9]{3}|[0-9]\.[0-9]{3}\.[0-9]|[0-9] ?k\b", text):
        return "; write numbers in plain digits, as in 10000/s"
    return ""


def is_dotted_power_of_two(number: str) -> bool:
    """Such as 1.024, which in much of the world is 1024."""
    digits = number.replace(".", "")
    return bool(re.fullmatch(_MAYBE_THOUSANDS, number)) and int(digits).bit_count() == 1


def ambiguous(number: str) -> str:
    decimal = number.rstrip("0").rstrip(".") if number.endswith("0") else number + "0"
    return (
        f"{number} is ambiguous, since a dot may separate thousands; "
        f"write {number.replace('.', '')} or {decimal}"
    )


def _check_dot(number: str, *, warn: bool = False) -> None:
    """Refuses 10.000: as a decimal, it would have no need of its last zero.

    A number such as 4.848 is a decimal. Programs write those, and `suggest` is one of them.
    """
    if not re.fullmatch(_MAYBE_THOUSANDS, number):
        return
    if number.endswith("0"):
        raise ValueError(ambiguous(number))
    if warn or is_dotted_power_of_two(number):
        logger.warning("%s. It is read as a decimal.", ambiguous(number))


def probability(value: object) -> float:
    match = re.fullmatch(_PROBABILITY, without_thousands_commas(folded(value)))
    if match is None:
        raise ValueError(
            f"{quoted(value)} is not a probability such as 0.1, 1/8 or 10%{_hint(value)}"
        )
    number, percent, divisor = match.groups()
    if divisor:  # Without one, 1.000 can only be 1.
        _check_dot(divisor)
        _check_dot(number)
    denominator = 100 if percent else float(divisor or 1)
    if not 0 < denominator < float("inf") or float(number) > denominator:
        hint = "" if percent or divisor else f"; did you mean {number}/s or 1/{number}?"
        raise ValueError(f"a probability is between 0 and 1, and {quoted(value)} is not{hint}")
    return float(number) / denominator


def _hint(value: object) -> str:
    separators = separator_hint(value)
    if is_limit(value):
        return separators or "; that is a limit"
    if re.match(r"[0-9].*[a-z]", folded(value)):
        return f"; a limit is written as 100/s{separators}"
    if separators:
        return separators
    if folded(value) in _ALL_OR_NONE:
        return f"; did you mean {_ALL_OR_NONE[folded(value)]:d}?"
    return suggestion(folded(value), ["parent", *PRESETS])


def is_limit(value: object) -> bool:
    """Whether the value is spelt as a limit, well or badly, and not as a fraction."""
    return re.fullmatch(rf"[-+ .,0-9e]+{_PER} ?[a-z]+", folded(value)) is not None


def limit(value: object) -> float:
    """In spans per second."""
    match = re.fullmatch(_LIMIT, without_thousands_commas(folded(value)))
    if match is None:
        hint = separator_hint(value)
        raise ValueError(f"{quoted(value)} is not a limit such as 100/s, 30/min or 5/h{hint}")
    if isinstance(value, str):
        _check_dot(match[1], warn=match[2] is not None)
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
        hint = separator_hint(value)
        raise ValueError(f"{quoted(value)} is not a duration such as 500ms, 2s or 1min{hint}")
    if _SECONDS.get(match[2], 1) < 1:  # Seconds are often written to the millisecond: 1.500s.
        _check_dot(match[1], warn=True)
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


def is_typo_of(text: str, word: str) -> bool:
    """Whether it is the word with a letter doubled or left out, two letters swapped, or an s added.

    Other near misses may be words of their own: `callee` is as near to `caller` as `calker` is.
    """
    doubled = (word[: i + 1] + word[i:] for i in range(len(word)))
    left_out = (word[:i] + word[i + 1 :] for i in range(len(word)))
    swapped = (word[:i] + word[i + 1] + word[i] + word[i + 2 :] for i in range(len(word) - 1))
    return text != word and text in (*doubled, *left_out, *swapped, word + "s")


def suggestion(text: str, choices: Collection[str], likeness: float = 0.6) -> str:
    from difflib import get_close_matches  # imported only after a mistake

    nearest = get_close_matches(text[:100], choices, n=1, cutoff=likeness)
    return f"; did you mean '{nearest[0]}'?" if nearest else ""
