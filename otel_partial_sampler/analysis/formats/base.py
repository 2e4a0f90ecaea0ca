"""What a format tells the registry. Its own module defines it, as `FORMAT`."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

from ..model.read_log import ReadLog
from ..model.table import Wanted
from .chunks import Chunk
from .records import Json, Record

_CONTROL = re.compile(rb"[\x00-\x06\x0e-\x19\x1c\x1d\x1f]")


class JsonFormat(NamedTuple):
    """Spans in JSON objects, which may stand alone, in an array, or between lines of other text."""

    name: str
    matches: Callable[[Json], bool]
    """Whether a parsed object is in this format."""
    records: Callable[[Json], Iterable[Record]]
    """Raises Malformed for bad input. `chunks.records_of` adds the place."""
    sign: str
    """A regular expression that only the raw text of such spans has, so that a broken document is
    never taken for a log line. Trace and span ids will not do, since logs carry those too."""
    opening: str = ""
    """A pattern for how a document begins. It shows where a writer began again after a crash."""
    after_prefix: str = ""
    """A pattern for how a document begins within a line, after a logger's time and level.
    Without one, such lines are refused."""
    one_line: str = ""
    """A pattern for how a document begins that its writer never spreads over several lines."""
    reported_loss: Callable[[Json], str | None] = lambda document: None
    """What a backend's answer says that it left out."""
    is_search_result: Callable[[Json], bool] = lambda document: False
    """Whether the document is a backend's answer, which has only the traces asked for."""
    lacks_zone: Callable[[Json], bool] = lambda document: False
    """Whether its times name no zone, so that they are taken as UTC."""
    decode: Callable[[str], Any] | None = None
    """Parses the document's text anew, where `json` would lose something."""
    line_chunk: Callable[[bytes, str, Wanted], Chunk | None] | None = None
    """A fast path, which gets each line and its place before the line is parsed."""


class StreamFormat(NamedTuple):
    """Spans that fill a file, and are detected from its first 1,024 bytes after decompression."""

    name: str
    matches: Callable[[bytes], bool]
    chunks: Callable[[BinaryIO, str, ReadLog], Iterator[Chunk]]
    """Takes the stream, and the file's name for messages."""


def is_binary(head: bytes) -> bool:
    return bool(_CONTROL.search(head))
