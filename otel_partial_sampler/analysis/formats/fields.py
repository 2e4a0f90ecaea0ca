"""Single fields in any spelling that exporters use, brought to the canonical one."""

import base64
import math
import re
import reprlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from typing import Any, TypeVar, cast

from ..model.table import KINDS, STATUSES
from .limits import MAX_NESTING, Malformed
from .records import Json

TRACE_ID_DIGITS = 32
SPAN_ID_DIGITS = 16

_HEX = re.compile(r"[0-9a-fA-F]+")
_INTEGER = re.compile(r"-?[0-9]{1,20}(\.0*)?|-?[0-9](\.[0-9]{1,20})?[eE]\+?[0-9]{1,2}")
_DATE_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:[.,](\d{1,9})\d*)?(?:Z|([+-]\d\d):?(\d\d)?)?",
    re.ASCII,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_Reader = TypeVar("_Reader", bound=Callable[..., Any])


def wrong(field: str, value: Any, expected: str) -> Malformed:
    if value is None:
        return Malformed(f"{field} is missing")
    return Malformed(f"{field} is {reprlib.repr(value)}, not {expected}")


def naming_the_span(trace_id: str, span_id: str, name: str) -> Callable[[_Reader], _Reader]:
    """For a function that reads one span's JSON, which has these keys or paths of keys.

    Its errors then say which span is bad, since a line or a document may hold thousands.
    """

    def decorate(read: _Reader) -> _Reader:
        def reading(span: Json, *more: Any) -> Any:
            try:
                return read(span, *more)
            except Malformed as error:
                labels = {"span": span_id, "trace": trace_id, "name": name}
                values = {label: _at(span, path) for label, path in labels.items()}
                known = [f"{label} {value!r:.60}" for label, value in values.items() if value]
                raise Malformed(f"{error} ({', '.join(known)})" if known else error) from None

        return cast(_Reader, reading)

    return decorate


def _at(value: Any, path: str) -> Any:
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def text(value: Any, field: str) -> str:
    if type(value) is not str:
        if value is None:
            return ""
        raise wrong(field, value, "a string")
    if value.isascii():
        return value
    # JavaScript cuts long strings inside a surrogate pair, and UTF-8 cannot hold the half.
    return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def mapping(value: Any, field: str) -> Json:
    if type(value) is dict:
        return value
    if value is None:
        return {}
    raise wrong(field, value, "an object")


def objects(value: Any, field: str) -> list[Json]:
    if type(value) is list and set(map(type, value)) <= {dict}:
        return value
    if value is None:
        return []
    raise wrong(field, value, "a list of objects")


def integer(value: Any, field: str, lowest: int = 0) -> int:
    """A 64-bit integer, given as a number or a string. One that is absent is 0."""
    number = value
    if type(value) is str:
        if value.isascii() and value.isdigit() and len(value) <= 20:
            number = int(value)
        elif _INTEGER.fullmatch(value) and Decimal(value) == int(Decimal(value)):
            number = int(Decimal(value))
    elif type(value) is float and value.is_integer():
        number = int(value)
    elif value is None:
        return 0
    if type(number) is not int or not lowest <= number < 1 << 63:
        raise wrong(field, value, f"a whole number from {lowest} to 2^63 - 1")
    return number


def optional_id(value: Any, digits: int, field: str) -> str:
    """From hex in either case, with or without leading zeros, or from base64. Zero is empty."""
    if value is None or value == "":
        return ""
    if type(value) is str:
        if len(value) <= digits and _HEX.fullmatch(value):
            return value.lower().zfill(digits) if value.strip("0") else ""
        try:
            raw = base64.b64decode(value + "=" * (-len(value) % 4), b"-_", validate=True)
        except ValueError:
            raw = b""
        if len(raw) in (digits // 2, 8):
            return raw.hex().zfill(digits) if any(raw) else ""
    raise wrong(field, value, f"{digits // 2} bytes in hex or base64")


def required_id(value: Any, digits: int, field: str) -> str:
    if found := optional_id(value, digits, field):
        return found
    raise wrong(field, value or None, "a valid id")


def _spellings(names: tuple[str, ...], *prefixes: str) -> dict[str, int]:
    return {
        spelling: number
        for number, name in enumerate(names)
        for spelling in (str(number), name, *(prefix + name for prefix in prefixes))
    } | {"": 0}


KIND_SPELLINGS = _spellings(KINDS, "span_kind_", "spankind.")
STATUS_SPELLINGS = _spellings(STATUSES, "status_code_", "statuscode.")


def enum(value: Any, spellings: Mapping[str, int], field: str) -> int:
    """From a number, `SPAN_KIND_SERVER`, `SpanKind.SERVER` or `Server`, and likewise a status."""
    number = 0 if value is None else spellings.get(str(value).lower().removesuffix(".0"))
    if number is None:
        raise wrong(field, value, "one of OpenTelemetry's")
    return number


def microseconds(value: Any, field: str) -> int:
    """Converts microseconds to nanoseconds."""
    return integer(integer(value, field) * 1000, f"{field} in nanoseconds")


def date_time(value: Any, field: str) -> int:
    """Nanoseconds since 1970 from RFC 3339, all nine digits of it. Without a zone it is UTC."""
    if value is None:
        return 0
    if match := _DATE_TIME.fullmatch(text(value, field)):
        moment, fraction, hours, minutes = match.groups()
        with suppress(ValueError):
            since = datetime.fromisoformat(f"{moment}{hours or '+00'}:{minutes or '00'}") - _EPOCH
            whole = since // timedelta(seconds=1) * 10**9
            return integer(whole + int((fraction or "").ljust(9, "0")), f"{field} in nanoseconds")
    raise wrong(field, value, "a time such as 2026-01-31T12:00:00.000000Z")


def end_time(start: int, duration: Any, unit: int, field: str) -> int:
    """From a duration in units of that many nanoseconds.

    Jaeger and ClickHouse store it unsigned, so one that a clock step made negative has wrapped.
    """
    if type(duration) is int and 1 << 63 <= duration < 1 << 64:
        duration -= 1 << 64
    return integer(start + integer(duration, field, lowest=-(1 << 63)) * unit, "the end time")


def double(number: float) -> float | str:
    """JSON has no numbers that are not finite, so OTLP/JSON spells those out."""
    if math.isfinite(number):
        return number
    return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"


def as_float(value: Any) -> Any:
    """For a value that is declared a double: Go writes `2.0` as `2`."""
    return float(value) if type(value) is int and abs(value) < 1e300 else value


def deeper(depth: int) -> int:
    if depth >= MAX_NESTING:
        raise Malformed(f"an attribute is nested more than {MAX_NESTING} deep, which is the limit")
    return depth + 1


def typed_attributes(values: Mapping[str, Any], depth: int = 0) -> list[Json]:
    """Canonical attributes from plain JSON values."""
    return [{"key": text(k, "a key"), "value": typed_value(v, depth)} for k, v in values.items()]


def typed_value(value: Any, depth: int = 0) -> Json:
    match value:
        case str():
            return {"stringValue": text(value, "a value")}
        case bool():
            return {"boolValue": value}
        case int():
            return {"intValue" if -(1 << 63) <= value < 1 << 63 else "stringValue": str(value)}
        case float():
            return {"doubleValue": double(value)}
        case list():
            return {"arrayValue": {"values": [typed_value(v, deeper(depth)) for v in value]}}
        case dict():
            return {"kvlistValue": {"values": typed_attributes(value, deeper(depth))}}
    return {}


def filled(**fields: Any) -> Json:
    """The fields that are neither empty nor zero."""
    return {name: value for name, value in fields.items() if value}


def span(
    *, trace_id: str, span_id: str, name: str, kind: int, start: int, end: int, **optional: Any
) -> Json:
    """A record's span, from values that are already canonical."""
    return {
        "traceId": trace_id,
        "spanId": span_id,
        "name": name,
        "kind": kind,
        "startTimeUnixNano": str(start),
        "endTimeUnixNano": str(end),
        **filled(**optional),
    }


def event(time: int, name: str, **optional: Any) -> Json:
    return {"timeUnixNano": str(time), "name": name, **filled(**optional)}
