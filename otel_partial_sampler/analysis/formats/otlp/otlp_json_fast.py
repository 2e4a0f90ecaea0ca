"""The fast path for a line of OTLP/JSON: parse only the fields that the span table needs.

A line in any other spelling does not fit these types, and takes the plain path instead.

Measured on the same JSON Lines, spans reach the table this way in less CPU time than Arrow's JSON
reader with an explicit schema needs for parsing alone.
"""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Raw, Struct, field

from ...model.table import Wanted
from .. import fields
from ..base import JsonFormat
from ..chunks import Chunk, Pack
from ..limits import NOT_UTF8, TOO_DEEP, Malformed
from ..records import Json, Record, plain_attributes, plain_value
from ..weights import begins_with_weights
from . import otlp_json
from .columns import Dialect, cached, pack

_NULL = Raw(b"null")
_PLAIN_STRING = re.compile(rb'\{"stringValue": ?"([ !#-\[\]-~]*)"\}')  # ASCII, without escapes


class _Status(Struct, gc=False, frozen=True):
    code: int | str = 0


class _Span(Struct, gc=False, rename="camel"):
    trace_id: str
    span_id: str
    trace_state: str = ""
    parent_span_id: str = ""
    name: str = ""
    kind: int | str = 0
    start_time_unix_nano: int = 0
    end_time_unix_nano: int = 0
    status: _Status = _Status()
    # Unknown fields are passed over, which these spellings of known ones must not be.
    snake_state: Literal[""] = field(default="", name="trace_state")
    snake_parent: Literal[""] = field(default="", name="parent_span_id")
    snake_start: Literal[0] = field(default=0, name="start_time_unix_nano")
    snake_end: Literal[0] = field(default=0, name="end_time_unix_nano")


class _Pair(Struct, gc=False):
    key: str = ""
    value: Raw = _NULL


class _SpanWithAttributes(_Span, gc=False):
    attributes: tuple[_Pair, ...] = ()


class _StatusWithMessage(_Status, gc=False, frozen=True):
    message: str = ""


class _Event(Struct, gc=False):
    name: str = ""
    attributes: tuple[_Pair, ...] = ()


class _SpanWithFailure(_SpanWithAttributes, gc=False):
    status: _StatusWithMessage = _StatusWithMessage()
    events: tuple[_Event, ...] = ()


_S = TypeVar("_S")


class _ScopeSpans(Struct, Generic[_S], gc=False):
    spans: tuple[_S, ...] = ()


class _ResourceSpans(Struct, Generic[_S], gc=False, rename="camel", forbid_unknown_fields=True):
    resource: Raw = _NULL
    scope_spans: tuple[_ScopeSpans[_S], ...] = ()
    schema_url: str = ""


class _Message(Struct, Generic[_S], gc=False, rename="camel", forbid_unknown_fields=True):
    resource_spans: tuple[_ResourceSpans[_S], ...]


# Not strict, so that integers may come as strings.
_WITHOUT_ATTRIBUTES = msgspec.json.Decoder(_Message[_Span], strict=False)
_WITH_ATTRIBUTES = msgspec.json.Decoder(_Message[_SpanWithAttributes], strict=False)
_WITH_FAILURES = msgspec.json.Decoder(_Message[_SpanWithFailure], strict=False)


def chunk_of(line: bytes, place: str, wanted: Wanted) -> Chunk | None:
    has_weights = begins_with_weights(line)
    decoder = _WITH_ATTRIBUTES if wanted.any_attributes or has_weights else _WITHOUT_ATTRIBUTES
    try:
        message = (_WITH_FAILURES if wanted.failures else decoder).decode(line)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    return Chunk(
        place, len(line), (message, line), _records, _pack_weighted if has_weights else _pack
    )


def _records(content: tuple[_Message[Any], bytes]) -> Iterator[Record]:
    return otlp_json.records(_parsed(content[1]))


def _pack(
    contents: list[tuple[_Message[Any], bytes]], wanted: Wanted, has_weights: bool = False
) -> Pack:
    groups = [
        (_resource(bytes(group.resource)), scoped.spans)
        for message, _ in contents
        for group in message.resource_spans
        for scoped in group.scope_spans
    ]
    return pack(groups, (line for _, line in contents), _DIALECT, wanted, has_weights=has_weights)


_pack_weighted = partial(_pack, has_weights=True)


def _parsed(data: bytes) -> Any:
    try:
        return json.loads(data.decode())
    except UnicodeError:
        raise Malformed(NOT_UTF8) from None
    except RecursionError:
        raise Malformed(TOO_DEEP) from None
    except ValueError as error:
        raise Malformed(f"broken JSON: {error}") from None


def _attributes(spans: list[Any], keys: set[str] | None) -> list[tuple[int, str, Any]]:
    return [
        (row, pair.key, _value(bytes(pair.value)))
        for row, span in enumerate(spans)
        for pair in span.attributes
        if keys is None or pair.key in keys
    ]


@cached
def _resource(data: bytes) -> Json:
    return plain_attributes(otlp_json.resource_of(_parsed(data)).get("attributes", ()))


@cached
def _value(data: bytes) -> Any:
    # URLs and queries seldom repeat, and this reads one in a quarter of the time.
    if plain := _PLAIN_STRING.fullmatch(data):
        return plain[1].decode()
    return plain_value(otlp_json.value_of(_parsed(data), 0))


_DIALECT = Dialect(as_hex=lambda ids: ids, normalize_id=fields.optional_id, attributes=_attributes)


FORMAT = JsonFormat(
    "OTLP JSON",
    otlp_json.matches,
    otlp_json.records,
    sign=r'"(?:resource_?[sS]p|scope_?[sS]pans|instrumentation_?[lL]ibrary_?[sS]pans'
    r"|end_?[tT]ime_?[uU]nix_?[nN]ano)",
    opening=r'\{\s*(?:"(?:result|trace|data)":\s*\{\s*)?"(?:resource_?[sSlLmMpP][a-z]+|batches)":',
    after_prefix=r'\{"resource(?:Spans|_spans)":',
    one_line=r'\{"resourceSpans":\[\{"',
    reported_loss=otlp_json.reported_loss,
    is_search_result=otlp_json.is_search_result,
    line_chunk=chunk_of,
)
