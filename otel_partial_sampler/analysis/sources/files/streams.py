"""Bytes on their way from a file to its format: counted, decompressed and brought to UTF-8."""

import codecs
import io
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any, BinaryIO

from ....errors import InputError
from ...formats import limits
from ...model.read_log import ReadLog
from . import rotation
from .paths import STDIN, SpanFile

Blocks = Iterator[bytes]

HEAD = 1024
"""The bytes at a file's start from which its format is detected."""

_MANY_LINES = 100
_REMEMBERED_LINES = 4096
_SKIPPED_AT_ONCE = 32 << 10
_SLICE = 1024  # zstd's decompressor takes no output limit, but this much gives at most 32 MiB


def stored_blocks(file: SpanFile, log: ReadLog) -> Blocks:
    """Raises `rotation.Gone` when a file's listed content is nowhere to be found."""
    blocks = _file_blocks if file.fingerprint else _pipe_blocks
    try:
        for block in blocks(file, log):
            log.advance(len(block))
            yield block
    except OSError as error:
        raise InputError(f"{file.name}: {error.strerror or error}") from None


def stored_head(file: SpanFile) -> bytes:
    """The start of the whole file, also for a piece. Not for pipes, which would lose it."""
    return b"".join(stored_blocks(replace(file, start=0, size=HEAD), ReadLog()))


@contextmanager
def opened(file: SpanFile, log: ReadLog) -> Iterator[BinaryIO]:
    """A listed file, under whatever name it has by now. Its position is arbitrary."""
    assert file.fingerprint
    with rotation.reopen(file.path, file.fingerprint) as handle:
        if handle.name != file.path:
            log.warn(
                file.name,
                f"it was rotated, and was read as {os.path.basename(handle.name)}; "
                "spans that came after the rotation are not included",
            )
        yield handle


def _pipe_blocks(file: SpanFile, _: ReadLog) -> Blocks:
    with nullcontext(sys.stdin.buffer) if file.path == STDIN else open(file.path, "rb") as handle:
        while block := handle.read(limits.BLOCK):
            yield block


def _file_blocks(file: SpanFile, log: ReadLog) -> Blocks:
    assert file.fingerprint
    if not file.fingerprint.size:
        return  # nothing would tell it from a later file of the same name
    offset = file.start or 0
    end = sys.maxsize if file.start is None else offset + file.size
    while True:
        with opened(file, log) as handle:
            while True:
                handle.seek(offset)
                block = handle.read(min(limits.BLOCK, end - offset))
                if not file.fingerprint.matches(handle):
                    break  # it was truncated while open, so go on in its copy
                if not block:
                    return
                offset += len(block)
                yield block


def peek(blocks: Blocks) -> tuple[bytes, Blocks]:
    """The head, and all the blocks again."""
    taken = b""
    while len(taken) < HEAD and (block := next(blocks, None)) is not None:
        taken += block
    return taken[:HEAD], chain([taken], blocks)


def compression_of(head: bytes) -> str | None:
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    skippable_frame = head[1:4] == b"\x2a\x4d\x18" and head[0] >> 4 == 5
    return "zstd" if head.startswith(b"\x28\xb5\x2f\xfd") or skippable_frame else None


class Decompressor:
    """Any number of gzip members or zstd frames. Unlike `gzip.open`, it reads a truncated file."""

    def __init__(self, compression: str, place: str) -> None:
        self._compression = compression
        self._place = place
        self._frame: Any = None
        self.frames_done = 0
        self._damage: type[Exception] = zlib.error
        self._begin: Any = lambda: zlib.decompressobj(zlib.MAX_WBITS | 16)
        if compression == "zstd":
            import zstandard

            self._damage = zstandard.ZstdError
            self._begin = zstandard.ZstdDecompressor().decompressobj

    @property
    def inside_frame(self) -> bool:
        return self._frame is not None

    def expand(self, block: bytes) -> bytes:
        """Expands a whole block, so that a decompression bomb is refused before it is parsed."""
        output = io.BytesIO()
        for offset in range(0, len(block), _SLICE):
            data = block[offset : offset + _SLICE]
            # Azure's append blobs have a line feed after each frame.
            while data := data if self._frame else data.lstrip(b"\n"):
                self._frame = self._frame or self._begin()
                try:
                    output.write(self._frame.decompress(data))
                except self._damage as error:
                    cause = f"cannot decompress {self._compression}: {error}"
                    raise InputError(f"{self._place}: {cause}") from None
                data = self._frame.unused_data
                if self._frame.eof:
                    self._frame = None
                    self.frames_done += 1
            if output.tell() > limits.MAX_MESSAGE:
                what = f"what {len(block):,} bytes of {self._compression} expand to"
                raise limits.too_big(self._place, what)
        return output.getvalue()


def wide_encoding_of(head: bytes) -> str | None:
    """UTF-16 or UTF-32 by a byte-order mark, or UTF-16 by the zero bytes in its ASCII."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:16:2], head[1:16:2]
    if len(odd) > 2 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) > 2 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def as_utf8(blocks: Blocks, encoding: str, place: str) -> Blocks:
    try:
        # Half a character at the very end is left out: the line that it belongs to is cut off.
        yield from map(str.encode, map(codecs.getincrementaldecoder(encoding)().decode, blocks))
    except UnicodeError as error:
        raise InputError(f"{place}: begins as {encoding.upper()}, but {error}") from None


def as_file(blocks: Blocks) -> io.BufferedReader:
    return io.BufferedReader(_Joined(blocks), limits.BLOCK)


class Lines:
    """A text's lines, with their place. `place` turns a line number and a byte offset into words.

    A few compressed bytes make millions of equal lines, so those are taken a block at a time.
    """

    def __init__(self, stream: io.BufferedReader, place: Callable[[int, int], str]) -> None:
        self._stream, self._place = stream, place
        self.count = self.offset = 0
        """The lines and the bytes that have been read."""
        self._blanks = self._repeats = 0
        self._spanless: set[bytes] = set()
        self._skipped = b""

    def read(self) -> bytes:
        """The next line, or many blank ones. Empty at the end."""
        line = self._stream.readline(limits.MAX_MESSAGE + 1)
        if len(line) > limits.MAX_MESSAGE:
            raise limits.too_big(self._place(self.count + 1, self.offset), "this line")
        self._blanks = self._blanks + 1 if line.isspace() else 0
        if self._blanks > _MANY_LINES:
            following = self.peek()
            blank = len(following) - len(following.lstrip())
            line += self._stream.read(following.rfind(b"\n", 0, blank) + 1)
            self.count += line.count(b"\n") - 1
        self.count += 1
        self.offset += len(line)
        return line

    def peek(self) -> bytes:
        return self._stream.peek()

    def skip_repeats_of(self, line: bytes) -> None:
        """Takes a line that had no part in any span. After many repeats, the next are skipped."""
        if (text := line.removesuffix(b"\n")) not in self._spanless:
            self._repeats = 0
            if len(self._spanless) >= _REMEMBERED_LINES:
                self._spanless.clear()
            if len(text) <= HEAD:
                self._spanless.add(text)
        elif self._repeats < _MANY_LINES:
            self._repeats += 1
        else:
            ahead = self.peek()[:_SKIPPED_AT_ONCE]
            same_again = 2 * len(self._skipped) > len(ahead) and ahead.startswith(self._skipped)
            if not same_again:
                repeats = takewhile(self._spanless.__contains__, ahead.split(b"\n")[:-1])
                self._skipped = b"\n".join([*repeats, b""])
            self.count += self._skipped.count(b"\n")
            self.offset += len(self._stream.read(len(self._skipped)))


class _Joined(io.RawIOBase):
    def __init__(self, blocks: Blocks) -> None:
        self._blocks = filter(None, blocks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size
