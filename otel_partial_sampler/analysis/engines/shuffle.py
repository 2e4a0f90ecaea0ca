"""Brings each trace's spans together: by a hash of its id, in memory or through a file.

Traces that may share their randomness are then shuffled once more, by a hash of that.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import cached_property
from itertools import chain, islice, pairwise
from tempfile import TemporaryFile
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..model.arrays import SCRAMBLE, Array, decode_ids
from ..traces.sharing import apart_by_sharing, first_draws
from .threads import map_in_threads

IN_MEMORY_BYTES = 256 << 20
"""Of the span table: about 1.7 million spans."""
TABLE_BYTES = 16 << 20
"""A job takes this much at a time. Half as much takes a tenth longer, in Python's overhead, and a
million spans at once twice as long, as their columns leave the CPU's cache."""
_BUCKETS = 256

Hashes = Callable[[pa.Table], Array]
"""Gives each span a number. Spans with the same number end up in one table."""


class _Bucketed(NamedTuple):
    """Spans in the order of a hash of their trace ids, and the row where each bucket begins."""

    spans: pa.RecordBatch
    bounds: list[int]


class _Spill:
    """Buckets in a temporary file. It has no name, and so is gone however the process ends."""

    def __init__(self) -> None:
        self._extents: list[list[tuple[int, int]]] = [[] for _ in range(_BUCKETS)]

    @cached_property
    def _file(self) -> IO[bytes]:
        return TemporaryFile()

    def write(self, held: list[_Bucketed]) -> None:
        def serialized(bucket: int) -> pa.Buffer:
            return pa.concat_batches(_buckets(held, bucket, bucket + 1)).serialize()

        try:
            for bucket, buffer in enumerate(map_in_threads(serialized, range(_BUCKETS))):
                self._extents[bucket].append((self._file.tell(), self._file.write(buffer)))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"the spans do not fit in memory, and writing them to a temporary file failed: "
                f"{error.strerror}; TMPDIR names the folder"
            ) from None

    def read(self, first: int, last: int, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        for offset, size in chain.from_iterable(self._extents[first:last]):
            self._file.seek(offset)
            yield pa.ipc.read_record_batch(self._file.read(size), schema)

    def close(self) -> None:
        if any(self._extents):
            with suppress(OSError):  # a full disk has been reported already
                self._file.close()


class _Shuffle:
    """Takes tables, and gives tables that each hold all the spans with some hashes."""

    def __init__(self, hashes: Hashes) -> None:
        self._hashes, self._spill = hashes, _Spill()
        self._held: list[_Bucketed] = []
        self._size = self._spilled = 0

    def add(self, table: pa.Table) -> None:
        if self._size - self._spilled > IN_MEMORY_BYTES:
            self._spill.write(self._held)
            self._held, self._spilled = [], self._size
        self._held.append(_in_order_of(self._hashes(table) >> np.uint64(56), _BUCKETS, table))
        self._size += table.nbytes

    def tables(self) -> Iterator[pa.Table]:
        count = min(-(-self._size // TABLE_BYTES), _BUCKETS)
        for first, last in pairwise(np.linspace(0, _BUCKETS, 1 + count, dtype=int)):
            spilled = self._spill.read(first, last, self._held[0].spans.schema)
            batches = [*spilled, *_buckets(self._held, first, last)]
            if any(map(len, batches)):
                yield pa.Table.from_batches(batches)

    def close(self) -> None:
        self._spill.close()


def by_trace(table: pa.Table) -> Array:
    words = decode_ids(table["trace_id"])
    return (words[::2] ^ words[1::2]) * SCRAMBLE


def by_draw(table: pa.Table) -> Array:
    """A hash of each trace's randomness. The table must hold whole traces."""
    return np.asarray(first_draws(table).randomness * SCRAMBLE)


def regrouped(batches: Iterable[pa.RecordBatch], hashes: Hashes = by_trace) -> Iterator[pa.Table]:
    """Tables that each hold every span of the traces that they touch."""
    with closing(_Shuffle(hashes)) as shuffle:
        for table in _gathered(batches):
            shuffle.add(table)
        yield from shuffle.tables()


def with_draws_together(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """From tables of whole traces, tables that also hold all traces that share a randomness."""
    first = list(islice(tables, 2))
    if len(first) < 2:
        yield from first
        return
    tables = chain(iter(first), tables)
    del first  # so that those two can be freed
    with closing(_Shuffle(by_draw)) as shuffle:
        for table in tables:
            alone, sharing = apart_by_sharing(table)
            if len(sharing):
                shuffle.add(sharing)
            if len(alone):
                yield alone
        yield from shuffle.tables()


def scatter(
    batches: Iterable[pa.RecordBatch], parts: int, hashes: Hashes = by_trace
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Numbered batches, such that all of a trace's spans have one number below `parts`."""
    for table in _gathered(batches):
        # Other bits of the hash than those of the buckets, so that each part still fills them all.
        part = (hashes(table) >> np.uint64(32) & np.uint64(0xFFFFFF)) % np.uint64(parts)
        spans, bounds = _in_order_of(part, parts, table)
        for number in np.flatnonzero(np.diff(bounds)).tolist():
            yield number, spans[bounds[number] : bounds[number + 1]]


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, size = [], 0
    for batch in filter(len, batches):
        held.append(batch)
        size += batch.nbytes
        if size >= TABLE_BYTES // 2:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _in_order_of(bucket: Array, count: int, table: pa.Table) -> _Bucketed:
    bucket = bucket.astype(np.uint16)  # numpy sorts these in linear time
    order = np.argsort(bucket, kind="stable")
    # A copy brings a column into the CPU's cache, after which both steps take 40% less time.
    columns = [pc.take(pa.concat_arrays(c.chunks), order, boundscheck=False) for c in table.columns]
    spans = pa.record_batch(columns, schema=table.schema)
    return _Bucketed(spans, np.searchsorted(bucket[order], np.arange(count + 1)).tolist())


def _buckets(held: list[_Bucketed], first: int, last: int) -> list[pa.RecordBatch]:
    return [spans.slice(bounds[first], bounds[last] - bounds[first]) for spans, bounds in held]
