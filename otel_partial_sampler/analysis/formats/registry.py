"""The formats that are read, and which of them a file or a JSON document is in.

Parquet and streams with length prefixes can be read in pieces, so `sources/files/` opens those.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

from ..model.read_log import ReadLog
from . import unsupported, zipkin
from .base import JsonFormat, StreamFormat
from .chunks import Chunk
from .clickhouse import json_rows
from .jaeger import jaeger_json, jaeger_v3
from .limits import Malformed
from .otlp import java_logging, otlp_json_fast, proto_stream
from .printed import console, go_stdout
from .unsupported import UnsupportedFormat

FORMATS: tuple[JsonFormat | StreamFormat, ...] = (
    jaeger_v3.FORMAT,
    otlp_json_fast.FORMAT,
    proto_stream.FORMAT,
    jaeger_json.FORMAT,
    zipkin.FORMAT,
    console.FORMAT,
    go_stdout.FORMAT,
    java_logging.FORMAT,
    json_rows.FORMAT,
)
"""The first that matches is taken."""


def _any_of(patterns: Iterable[str]) -> re.Pattern[str]:
    return re.compile("|".join(filter(None, patterns)), re.MULTILINE)


_JSON = [each for each in FORMATS if isinstance(each, JsonFormat)]
_NAMES = list(dict.fromkeys(each.name for each in _JSON))
JSON_NAMES = f"{', '.join(_NAMES[:-1])} or {_NAMES[-1]}"
LINE_CHUNKS = [each.line_chunk for each in _JSON if each.line_chunk]
OPENING = _any_of(each.opening for each in _JSON)
AFTER_PREFIX = _any_of(each.after_prefix for each in _JSON)
ONE_LINE = _any_of(each.one_line for each in _JSON)
_SIGN_OF_SPANS = _any_of(each.sign for each in _JSON)
_LONG = 1 << 16
_OTHER_SIGNAL = re.compile(
    r'\{\s*"(?:resource_?(?:[lL]ogs|[mM]etrics|[pP]rofiles)"'
    r'|body":[^\n]*\n? {0,8}"severity_number")'
)


def stream_format(head: bytes) -> StreamFormat | None:
    return next((f for f in FORMATS if isinstance(f, StreamFormat) and f.matches(head)), None)


def chunks_of(
    document: Any, text: str, place: str, log: ReadLog, not_read: dict[UnsupportedFormat, str]
) -> list[Chunk] | None:
    """None for JSON without spans that we read, and no chunks for other signals than spans.

    `not_read` collects the first place of each format that we do not read.
    """
    if is_long_and_spanless(text):
        return None
    members = _members(document)
    formats = list(map(_format_of, members))
    if decode := next((each.decode for each in formats if each and each.decode), None):
        members = _members(document := decode(text))
    chunks = []
    for member, known in zip(members, formats, strict=True):
        if known:
            chunks.append(Chunk(place, len(text) // len(members), member, known.records))
            log.has_search_results |= known.is_search_result(member) or _is_nested(document)
            if loss := known.reported_loss(member):
                log.incomplete(place, loss, "the missing spans are not counted")
            if not log.first_without_zone and known.lacks_zone(member):
                log.first_without_zone = place
        elif not is_other_signal(spelled := text if member is document else json.dumps(member)):
            if found := unsupported_format(spelled):
                not_read.setdefault(found, place)
            elif shows_spans(spelled):
                raise Malformed("this JSON holds spans, but in no supported form")
    return chunks or ([] if is_other_signal(text) else None)


def _members(document: Any) -> list[Any]:
    """Zipkin's search answers with an array of traces, each of them an array."""
    items = document if isinstance(document, list) else [document]
    return [member for item in items for member in (item if isinstance(item, list) else [item])]


def _is_nested(document: Any) -> bool:
    return isinstance(document, list) and isinstance(document[0], list)


def _format_of(member: Any) -> JsonFormat | None:
    return next((f for f in _JSON if f.matches(member)), None) if isinstance(member, dict) else None


def is_long_and_spanless(text: str) -> bool:
    """A quick way past millions of small JSON values, each of which would take microseconds."""
    if len(text) < _LONG:
        return False
    letters = text.replace("\x00", "").lower()
    return not any(word in letters for word in ("span", "trace", "resource", "exception"))


def shows_spans(text: str) -> bool:
    # Appending from PowerShell puts UTF-16 into a file of UTF-8.
    return bool(_SIGN_OF_SPANS.search(text.replace("\x00", "")))


def is_other_signal(text: str) -> bool:
    """Whether a document begins as OTLP's or the console exporters' logs and metrics do."""
    return bool(_OTHER_SIGNAL.match(text))


def unsupported_format(text: str) -> UnsupportedFormat | None:
    """Of a line or a document. Damaged text in one of our own formats has none."""
    if found := unsupported.recognize(text):
        return found
    unknown = unsupported.recognize(text, unsupported.UNKNOWN)
    return unknown if unknown and not shows_spans(text) else None
