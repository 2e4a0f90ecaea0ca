"""Cuts big files into pieces that executors can read side by side."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

from ...formats import limits
from ...model.read_log import ReadLog
from . import streams
from .detection import Layout, layout_of
from .paths import SpanFile
from .rotation import Gone

# Within a JSON document, a comma would have to stand between these braces.
_BETWEEN_DOCUMENTS = re.compile(rb"\}\r?\n(?=\{)")
_WINDOW = 64 << 10


def split(files: Sequence[SpanFile], size: int) -> list[SpanFile]:
    """Pieces of about `size` bytes. Files that are compressed as a whole, or UTF-16, stay whole."""
    pieces = []
    for file in files:
        starts = [0, *_piece_starts(file, size)] if file.size > size and file.start is None else [0]
        if len(starts) == 1:
            pieces.append(file)
            continue
        for start, end in zip(starts, [*starts[1:], file.size], strict=True):
            pieces.append(replace(file, start=start, size=end - start, ends_file=end == file.size))
    return pieces


def _piece_starts(file: SpanFile, size: int) -> Iterator[int]:
    # A file that was rotated or is gone is reported when its pieces are read.
    with suppress(Gone), streams.opened(file, ReadLog()) as handle:
        layout = layout_of(streams.stored_head(file))
        if layout is Layout.TEXT:
            yield from _between_documents(handle, file.size, size)
        elif layout is Layout.PREFIXED:
            yield from _between_messages(handle, file.size, size)
        elif layout is Layout.PARQUET:
            yield from range(size, file.size, size)


def _between_documents(handle: BinaryIO, end: int, size: int) -> Iterator[int]:
    offset = size
    while offset < end:
        handle.seek(offset)
        if found := _BETWEEN_DOCUMENTS.search(handle.read(min(_WINDOW, end - offset))):
            yield offset + found.end()
            offset += found.end() + size
        else:
            offset += _WINDOW  # a boundary that straddles two windows is not needed


def _between_messages(handle: BinaryIO, end: int, size: int) -> Iterator[int]:
    offset = last_start = 0
    while offset < end:
        if offset - last_start >= size:
            yield (last_start := offset)
        handle.seek(offset)
        length = int.from_bytes(handle.read(4), "big")
        if length > limits.MAX_MESSAGE:
            return  # whoever reads this piece will say so
        offset += 4 + length
