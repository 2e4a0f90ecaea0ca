"""What every source yields, and how that becomes records or batches of the span table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from ..model import table
from ..model.table import Wanted
from .limits import Malformed, NeedsPlainPath, refusal
from .records import Record, records_to_batch

_RUN_BYTES = 192 << 10  # as much as stays in the CPU's cache once parsed
_PLAIN_ROWS = 1024
_BATCH_ROWS = 65_536
_BATCH_BYTES = 16 << 20


class Pack(NamedTuple):
    """Rows of the span table as bytes. The two counts are named as in a RecordBatch."""

    num_rows: int
    nbytes: int
    fixed: tuple[bytes, ...]
    """The fixed columns: numbers as Arrow holds them, and strings with a NUL after each."""
    attributes: list[list[str | None]]


Part: TypeAlias = Pack | pa.RecordBatch

FastPath = Callable[[list[Any], Wanted], Part]
"""From the contents of several chunks straight to rows. Raises NeedsPlainPath when unsure."""


class Chunk(NamedTuple):
    """Spans that arrived together: a line, a document, a message or some rows."""

    place: str
    """For errors: a file and its line, say, or a server."""
    size: int
    """In bytes, roughly."""
    content: Any
    plain_path: Callable[[Any], Iterable[Record]]
    """Turns `content` into records. A fast path must agree with it, and leaves errors to it."""
    fast_path: FastPath | None = None


def records_of(chunks: Iterable[Chunk]) -> Iterator[Record]:
    for chunk in chunks:
        try:
            yield from chunk.plain_path(chunk.content)
        except (Malformed, RecursionError) as error:
            raise refusal(chunk.place, error) from None


def batches_of(chunks: Iterable[Chunk], wanted: Wanted) -> Iterator[pa.RecordBatch]:
    """Joins the small parts that read fastest into the big batches that engines take fastest."""
    waiting, rows, size = [], 0, 0
    for part in _parts_of(chunks, wanted):
        waiting.append(part)
        rows += part.num_rows
        size += part.nbytes
        if rows >= _BATCH_ROWS or size >= _BATCH_BYTES:
            yield _joined(waiting, wanted)
            waiting, rows, size = [], 0, 0
    if rows:
        yield _joined(waiting, wanted)


def _joined(parts: list[Part], wanted: Wanted) -> pa.RecordBatch:
    batches: list[pa.RecordBatch] = []
    for kind, neighbours in groupby(parts, type):
        alike = list(neighbours)
        batches += [_unpack(alike, wanted)] if kind is Pack else alike
    return pa.concat_batches(batches) if len(batches) > 1 else batches[0]


def _unpack(packs: Sequence[Pack], wanted: Wanted) -> pa.RecordBatch:
    schema, rows = table.schema(wanted), sum(one.num_rows for one in packs)
    arrays = []
    for kind, parts in zip(schema.types, zip(*(p.fixed for p in packs), strict=True), strict=False):
        data = b"".join(parts)
        buffers = _offsets_and_text(data) if kind == pa.string() else (data,)
        arrays.append(pa.Array.from_buffers(kind, rows, [None, *map(pa.py_buffer, buffers)]))
    for lists in zip(*(one.attributes for one in packs), strict=True):
        absent = all(texts.count(None) == len(texts) for texts in lists)
        arrays.append(
            pa.nulls(rows, pa.string()) if absent else pa.array(list(chain(*lists)), pa.string())
        )
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _offsets_and_text(data: bytes) -> tuple[Any, bytes]:
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == 0)
    return np.append(0, ends - np.arange(len(ends))).astype(np.int32), data.replace(b"\x00", b"")


def _parts_of(chunks: Iterable[Chunk], wanted: Wanted) -> Iterator[Part]:
    for run in _runs(chunks):
        if fast_path := run[0].fast_path:
            try:
                yield fast_path([chunk.content for chunk in run], wanted)
                continue
            except (NeedsPlainPath, Malformed):
                pass  # If the input is bad, the plain path will say where.
        records = records_of(run)
        while some := list(islice(records, _PLAIN_ROWS)):
            yield records_to_batch(some, wanted)


def _runs(chunks: Iterable[Chunk]) -> Iterator[list[Chunk]]:
    """Neighbours that share a fast path, or have none."""
    run: list[Chunk] = []
    size = 0
    for chunk in chunks:
        if run and chunk.fast_path is not run[0].fast_path:
            yield run
            run, size = [], 0
        run.append(chunk)
        size += chunk.size
        if size >= _RUN_BYTES:
            yield run
            run, size = [], 0
    if run:
        yield run
