"""The fast path of both OTLP forms: from parsed messages to the span table, a column at a time.

It takes protobuf's spans and `otlp_json_fast`'s alike, since their fields have the same names.

There are two steps. `pack` checks a few hundred spans and turns them into bytes while they are in
the CPU's cache. `chunks.py` then converts many packs to Arrow at once. Calling NumPy and
Arrow for each few hundred spans doubles the time of reading, and so does keeping more spans alive.
"""

import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from ....wire.attributes import WEIGHT_ATTRIBUTES
from ...model import table
from ...model.failure import EXCEPTION_EVENTS, format_failure
from ...model.table import Wanted
from .. import fields
from ..chunks import Pack
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS
from ..limits import NeedsPlainPath
from ..records import Json, as_text, service_of
from ..weights import ATTRIBUTE_MARK, THRESHOLD_MARK, weight_in, with_weight

SpansByResource = Sequence[tuple[Json, Sequence[Any]]]
"""A resource's plain attributes, and spans that have that resource."""

_T = TypeVar("_T")
_END = "\x00"
_ID_SHAPE = bytes(ord("x") if byte in b"0123456789abcdef" else bool(byte) for byte in range(256))


class Dialect(NamedTuple):
    """Where the two forms differ."""

    as_hex: Callable[[list[Any]], list[str]]
    normalize_id: Callable[[str, int, str], str]
    """Takes an id that is not canonical, as `fields.optional_id` does."""
    attributes: Callable[[list[Any], set[str] | None], Iterable[tuple[int, str, Any]]]
    """The row, key and plain value of the spans' attributes: at least those with these keys."""


def pack(
    groups: SpansByResource,
    stored: Iterable[bytes],
    dialect: Dialect,
    wanted: Wanted,
    *,
    has_weights: bool,
) -> Pack:
    """`stored` is the bytes that the spans were parsed from, which may begin with weights."""
    spans: list[Any] = []
    for _, members in groups:
        spans += members
    tracestates = [s.trace_state for s in spans]
    if has_weights:
        tracestates = list(map(with_weight, tracestates, _weights(groups, spans, dialect)))
    else:
        unweighted = [tracestate for tracestate in tracestates if THRESHOLD_MARK not in tracestate]
        if unweighted and any(ATTRIBUTE_MARK.encode() in data for data in stored):
            raise NeedsPlainPath("a span without a threshold may have its weight in an attribute")
    fixed = (
        _ids([s.trace_id for s in spans], TRACE_ID_DIGITS, dialect, required=True),
        _ids([s.span_id for s in spans], SPAN_ID_DIGITS, dialect, required=True),
        _ids([s.parent_span_id for s in spans], SPAN_ID_DIGITS, dialect, required=False),
        _strings(tracestates),
        b"".join([_strings([service_of(resource)]) * len(members) for resource, members in groups]),
        _strings([s.name for s in spans]),
        _enums([s.kind for s in spans], fields.KIND_SPELLINGS, len(table.KINDS)),
        _enums([s.status.code for s in spans], fields.STATUS_SPELLINGS, len(table.STATUSES)),
        _times([s.start_time_unix_nano for s in spans]),
        _times([s.end_time_unix_nano for s in spans]),
    )
    attributes = _attributes(groups, spans, dialect, wanted) if wanted.any_attributes else []
    if wanted.failures:
        attributes.append(
            [_failure(s, dialect) if s.status.message or s.events else None for s in spans]
        )
    size = sum(map(len, chain(fixed, filter(None, chain(*attributes)))))
    return Pack(len(spans), size, fixed, attributes)


def _strings(values: list[str]) -> bytes:
    data = _END.join([*values, ""]).encode()
    if data.count(0) != len(values):
        raise NeedsPlainPath("a string holds a NUL")
    return data


def _ids(values: list[Any], digits: int, dialect: Dialect, *, required: bool) -> bytes:
    ids = dialect.as_hex(values)
    data = _END.join([*ids, ""]).encode()
    present = ids if required else list(filter(None, ids))
    filled = data if required else _END.join([*present, ""]).encode()
    canonical = (b"x" * digits + b"\x00") * len(present)
    if filled.translate(_ID_SHAPE) == canonical and b"0" * digits not in data:
        return data
    ids = [dialect.normalize_id(spelling, digits, "an id") for spelling in ids]
    if required and not all(ids):
        raise NeedsPlainPath("an id is missing")
    return _strings(ids)


def _enums(values: list[Any], spellings: Mapping[str, int], count: int) -> bytes:
    try:
        data = bytes(values)  # several times as quick as looking each one up
    except (TypeError, ValueError):
        numbers = {value: fields.enum(value, spellings, "an enum") for value in set(values)}
        data = bytes(map(numbers.__getitem__, values))
    if data.translate(None, bytes(range(count))):
        raise NeedsPlainPath("an enum is unknown")
    return data


def _times(values: list[int]) -> bytes:
    try:
        data = struct.pack(f"<{len(values)}q", *values)
    except struct.error:
        raise NeedsPlainPath("a time is too late") from None
    if not data[7::8].isascii():  # the bytes that hold the signs
        raise NeedsPlainPath("a time is negative")
    return data


def _weights(groups: SpansByResource, spans: list[Any], dialect: Dialect) -> list[float | None]:
    own: dict[int, Json] = {}
    for row, key, value in dialect.attributes(spans, set(WEIGHT_ATTRIBUTES)):
        if value is not None and key in WEIGHT_ATTRIBUTES:
            own.setdefault(row, {})[key] = value
    weights: list[float | None] = []
    for resource, members in groups:
        weights += [weight_in({}, resource)] * len(members)
    for row, values in own.items():
        weights[row] = weight_in(values, {})
    return weights


def _attributes(
    groups: SpansByResource, spans: list[Any], dialect: Dialect, wanted: Wanted
) -> list[list[str | None]]:
    columns: dict[str, list[str | None]] = {key: [] for key in wanted.attributes}
    whole: list[Json] = []
    for resource, members in groups:
        for key, column in columns.items():
            column += [as_text(resource.get(key))] * len(members)
        if wanted.all_attributes:
            whole += [resource.copy() for _ in members]
    for row, key, value in dialect.attributes(spans, None if whole else set(columns)):
        if value is not None and key in columns:
            columns[key][row] = as_text(value)
        if value is not None and whole:
            whole[row][key] = value
    texts = [columns[key] for key in wanted.attributes]
    return [*texts, list(map(as_text, whole))] if wanted.all_attributes else texts


def _failure(span: Any, dialect: Dialect) -> str | None:
    last = [event for event in span.events if event.name in EXCEPTION_EVENTS][-1:]
    found = {key: value for _, key, value in dialect.attributes(last, None) if value is not None}
    return format_failure(span.status.message, found if last else None)


def cached(read: Callable[[bytes], _T]) -> Callable[[bytes], _T]:
    """Resources and attributes repeat, so this keeps up to 4,096 results for short inputs."""
    return _Cache(read).__getitem__


class _Cache(dict[bytes, _T]):
    def __init__(self, read: Callable[[bytes], _T]) -> None:
        self._read = read

    def __missing__(self, data: bytes) -> _T:
        value = self._read(data)
        if len(self) >= 4096:
            self.clear()
        if len(data) <= 4096:
            self[data] = value
        return value
