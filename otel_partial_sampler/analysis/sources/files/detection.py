"""Detects a file's layout from its content, and divides it into chunks accordingly.

Protobuf and Parquet are imported when they are met, since they add 60 ms to every start.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto

from ....errors import InputError
from ...formats import registry
from ...formats.base import is_binary
from ...formats.chunks import Chunk
from ...formats.limits import NotSpans
from ...model.read_log import ReadLog
from ...model.table import Wanted
from . import streams
from .json_text import JsonText
from .paths import SpanFile
from .rotation import Gone
from .streams import Blocks

_ARCHIVES = {
    "zip": re.compile(rb"PK\x03\x04"),
    "bzip2": re.compile(rb"BZh[1-9]1AY"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "lz4": re.compile(rb"\x04\x22\x4d\x18"),
    "tar": re.compile(rb".{257}ustar[ \x00]", re.DOTALL),
}


class Layout(Enum):
    COMPRESSED = auto()
    ARCHIVE = auto()
    PARQUET = auto()
    PREFIXED = auto()
    STREAM_FORMAT = auto()
    WIDE_TEXT = auto()
    TEXT = auto()
    UNKNOWN = auto()


def layout_of(head: bytes) -> Layout:
    if streams.compression_of(head):
        return Layout.COMPRESSED
    if _archive_of(head):
        return Layout.ARCHIVE
    if head.startswith(b"PAR1"):
        return Layout.PARQUET
    if streams.wide_encoding_of(head):
        return Layout.WIDE_TEXT
    if registry.stream_format(head):
        return Layout.STREAM_FORMAT
    if head.removeprefix(b"\xef\xbb\xbf").startswith((b"{", b"[")) or not is_binary(head):
        return Layout.TEXT
    while head.startswith(bytes(4)) and len(head) > 8:  # empty messages
        head = head[4:]
    message = head[4:]
    if message.startswith((b"\x0a", b"{")) or streams.compression_of(message):
        return Layout.PREFIXED
    return Layout.PREFIXED if head[0] == 0 and len(message) < 4 else Layout.UNKNOWN


def is_parquet(file: SpanFile) -> bool:
    """As it is stored, and so without compression. A pipe is not looked into."""
    return bool(file.size) and layout_of(streams.stored_head(file)) is Layout.PARQUET


def chunks_of(file: SpanFile, log: ReadLog, wanted: Wanted | None) -> Iterator[Chunk]:
    """`wanted` names the columns to be built, and is None when whole records are."""
    try:
        if is_parquet(file):
            from . import parquet

            yield from parquet.stored_chunks(file, log, wanted)
        else:
            yield from _stored(file, log, wanted)
    except NotSpans as reason:
        if log.strict or not file.in_folder:
            raise InputError(f"{file.name}: not a span file: {reason}") from None
        log.warn(file.name, f"left out, as it is not a span file: {reason}")
    except Gone as reason:
        if not file.in_folder:
            raise InputError(f"{file.name}: {reason}") from None
        log.incomplete(file.name, str(reason), "some or all of its spans are left out")
    except OSError as error:
        raise InputError(f"{file.name}: {error.strerror or error}") from None


def _stored(file: SpanFile, log: ReadLog, wanted: Wanted | None) -> Iterator[Chunk]:
    blocks = streams.stored_blocks(file, log)
    head, blocks = (streams.stored_head(file), blocks) if file.start else streams.peek(blocks)
    if not (compression := streams.compression_of(head)):
        yield from _uncompressed(head, blocks, file, log, wanted)
        return
    decompressor, cut_off_before = streams.Decompressor(compression, file.name), log.cut_off_count
    head, blocks = streams.peek(map(decompressor.expand, blocks))
    if head or not decompressor.inside_frame:
        yield from _uncompressed(head, blocks, file, log, wanted)
    if decompressor.inside_frame and log.cut_off_count == cut_off_before:  # one warning
        log.cut_off(file.name, f"the end of the {compression} data")


def _uncompressed(
    head: bytes, blocks: Blocks, file: SpanFile, log: ReadLog, wanted: Wanted | None
) -> Iterator[Chunk]:
    match layout_of(head):
        case Layout.TEXT | Layout.WIDE_TEXT:
            if encoding := streams.wide_encoding_of(head):
                blocks = streams.as_utf8(blocks, encoding, file.name)
            yield from _text(blocks, file, log, wanted)
        case Layout.PREFIXED:
            from . import messages

            yield from messages.prefixed_chunks(streams.as_file(blocks), file, log, wanted)
        case Layout.STREAM_FORMAT if found := registry.stream_format(head):
            yield from found.chunks(streams.as_file(blocks), file.name, log)
        case Layout.PARQUET:
            from . import parquet

            yield from parquet.streamed_chunks(blocks, file, wanted)
        case Layout.COMPRESSED:
            raise InputError(f"{file.name}: it is compressed twice, and the limit is once")
        case Layout.ARCHIVE:
            raise NotSpans(f"it is a {_archive_of(head)} archive, which has to be unpacked first")
        case Layout.UNKNOWN:
            raise NotSpans("it is binary, but not OTLP protobuf, Parquet, gzip or zstd")


def _text(blocks: Blocks, file: SpanFile, log: ReadLog, wanted: Wanted | None) -> Iterator[Chunk]:
    def place(line: int, offset: int) -> str:
        if file.start:  # a later piece cannot know its line numbers
            return f"{file.name}, byte {file.start + offset}"
        return f"{file.name}, line {line}"

    text = JsonText(streams.as_file(blocks), place, log, wanted, ends_file=file.ends_file)
    yield from text.chunks()
    may_go_on = text.saw_telemetry or file.start is not None or file.in_folder
    for other, where in text.unsupported.items():
        if log.strict or not may_go_on:
            raise InputError(f"{where}: {other.problem}: {other.advice}")
        log.warn(where, f"{other.problem}, and were left out: {other.advice}")
    if text.unsupported and not text.saw_telemetry:
        return
    if text.first_other and (text.saw_telemetry or file.start is not None):
        log.passed_over(text.first_other)
    elif text.first_other:
        raise NotSpans(f"it is text, but holds no {registry.JSON_NAMES}")
    elif not text.saw_telemetry:
        log.warn(file.name, "it is empty")


def _archive_of(head: bytes) -> str | None:
    return next((name for name, magic in _ARCHIVES.items() if magic.match(head)), None)
