"""Conditions on one span, such as `name=GET /cart*`, `status!=error` or `duration>500ms`."""

import operator
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...wire.stamp import LABEL, hash_meant_by, label_of
from ..formats import fields
from ..formats.limits import Malformed
from ..model.arrays import Array, factorize, to_numpy
from ..model.table import KINDS, STATUSES
from ..model.times import parse_duration
from ..traces.chains import NONE
from ..traces.trace_batch import TraceBatch

ENUMS = {"kind": KINDS, "status": STATUSES}
_ENUM_SPELLINGS = {"kind": fields.KIND_SPELLINGS, "status": fields.STATUS_SPELLINGS}
TEXTS = ("service", "name")
FIELDS = (*TEXTS, *ENUMS, "duration")
"""Any other key is an attribute's."""
CALLER = "caller"
"""A span without an attribute of this name has the label of the service that called it."""

_OTHER_NAMES = {
    **{name: name for name in (*FIELDS, CALLER)},
    "servicename": "service",
    "spanname": "name",
    "operation": "name",
    "operationname": "name",
    "spankind": "kind",
    "spanstatus": "status",
    "statuscode": "status",
}
"""What backends call the built-in keys, in lower case and without punctuation."""
_QUOTES = ("''", '""', "\u2018\u2019", "\u201c\u201d")

_CONDITION = re.compile(r"\s*([^=!<>]*[^=!<>\s])\s*(!=|<=|>=|==?|<|>)\s*(.*?)\s*", re.DOTALL)
NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?"
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    key: str
    operator: str
    value: str | float
    """A pattern for text; else a number, which for a duration is in nanoseconds."""
    quoted: str | None = field(default=None, compare=False)
    """The value with the quotes that it was typed in. They may be part of it, as of an ETag."""

    @property
    def patterns(self) -> list[str]:
        """For a condition on text. A value has to fit one of them."""
        text = str(self.value)
        found = [text] if self.key in FIELDS else sorted(spellings(text))
        return found if self.quoted is None else [*found, self.quoted]

    def matches(self, traces: TraceBatch) -> Array:
        if self.key == "duration":
            found = COMPARISONS.get(self.operator, operator.eq)(traces.duration, self.value)
            return np.asarray(found ^ (self.operator == "!="))
        codes, texts = values_of(self.key, traces)
        return np.asarray(self.matches_texts(texts)[codes])

    def matches_texts(self, texts: pa.Array) -> Array:
        if isinstance(self.value, str):
            regex = "|".join(map(_as_regex, self.patterns))
            found = pc.match_substring_regex(texts, rf"(?s)\A(?:{regex})\z")
            if self.key == CALLER and self.value != "*":
                is_label = pc.match_substring_regex(texts, rf"\A{LABEL}\z")
                is_meant = pc.equal(texts, label_of(hash_meant_by(self.value)))
                found = pc.if_else(is_label, is_meant, found)
            return np.asarray(to_numpy(found.fill_null(False)) ^ (self.operator == "!="))
        return np.asarray(COMPARISONS[self.operator](numbers_in(texts), self.value))


def numbers_in(texts: pa.Array) -> Array:
    """The number that each text spells, or NaN."""
    numbers = pc.if_else(pc.match_substring_regex(texts, rf"\A{NUMBER}\z"), texts, "nan")
    return to_numpy(numbers.cast(pa.float64()))


def spellings(value: str) -> set[str]:
    """The ways in which stores write one number: ClickHouse has `2` for the double `2.0`.

    No store writes `1.10` or `007`, so those stay the version or the code that they are.
    """
    if not re.fullmatch(NUMBER, value):
        return {value}
    shortest = repr(float(value))
    short_exponent = re.sub(r"e\+?(-?)0?", r"e\1", shortest)
    found = {shortest, short_exponent, format(Decimal(shortest).normalize(), "f")}
    return found if value in found else {value}


def built_in_key_like(attribute: str) -> str | None:
    """The key that a user may have meant: `status` for `Status`, `name` for `span_name`.

    The attribute is still what is read, since some applications do set one named `Status`.
    """
    if attribute in (CALLER, "service.name"):
        return None
    return _OTHER_NAMES.get(re.sub(r"[-_. ]", "", attribute.lower()))


def unquoted(text: str) -> str:
    """Without a pair of quotes around it, which people add as they would in SQL."""
    inner = text[1:-1]
    return inner if len(text) > 1 and text[0] + text[-1] in _QUOTES else text


def parse_conditions(texts: str | Iterable[str]) -> tuple[Condition, ...]:
    return tuple(map(_parse, [texts] if isinstance(texts, str) else texts))


def all_match(conditions: Iterable[Condition], traces: TraceBatch) -> Array:
    matches = np.ones(len(traces), bool)
    for condition in conditions:
        matches &= condition.matches(traces)
    return matches


def values_of(key: str, traces: TraceBatch) -> tuple[Array, pa.Array]:
    """Each span's code for a key, and the text of each code: null for a missing attribute."""
    if key in ENUMS:
        return traces.numbers(key).astype(np.intp), pa.array(ENUMS[key])
    if key == CALLER:
        code = traces.calling_service
        labels = pa.array(traces.callers.labels).take(pa.array(code, mask=code == NONE))
        return factorize(pc.coalesce(traces.attribute(key), labels))
    return traces.codes(key) if key in TEXTS else factorize(traces.attribute(key))


def _as_regex(pattern: str) -> str:
    return ".*".join("".join(rf"\x{{{ord(c):x}}}" for c in part) for part in pattern.split("*"))


def _parse(text: str) -> Condition:
    match = _CONDITION.fullmatch(text)
    if match and unquoted(match[1]) == match[1]:  # Windows' cmd hands on single quotes
        match = _CONDITION.fullmatch(unquoted(text))
    if match is None:
        raise InputError(
            f"'{text}' is no condition: write KEY=VALUE, KEY!=VALUE or a comparison, "
            "such as service=cart or 'duration>500ms'"
        )
    key, sign, value = unquoted(match[1]), match[2], unquoted(match[3])
    if key == "duration":
        return Condition(key, sign, parse_duration(value, f"in '{text}'"))
    if sign in COMPARISONS:
        if key in FIELDS:
            raise InputError(f"in '{text}': {key} is text, so it takes = or !=")
        if not re.fullmatch(NUMBER, value):
            hint = "; did you mean 'duration'?" if built_in_key_like(key) == "duration" else ""
            raise InputError(f"in '{text}': {sign} needs a number{hint}")
        return Condition(key, sign, float(value))
    if key in ENUMS:
        value = value.lower() if "*" in value else _enum_name(key, value, text)
    return Condition(key, sign, value, quoted=None if unquoted(match[3]) == match[3] else match[3])


def _enum_name(key: str, value: str, condition: str) -> str:
    """From any spelling that a reader takes, such as `STATUS_CODE_ERROR` or `2`."""
    if value:
        with suppress(Malformed):
            return ENUMS[key][fields.enum(value, _ENUM_SPELLINGS[key], key)]
    raise InputError(f"in '{condition}': a {key} is one of {', '.join(ENUMS[key])}")
