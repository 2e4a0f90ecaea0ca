"""A Parquet file of `otel_traces` rows."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryFile
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ....errors import InputError
from ...formats import limits
from ...formats.chunks import Chunk
from ...formats.clickhouse import otel_traces, otel_traces_fast
from ...formats.clickhouse.otel_traces_fast import may_have_weights
from ...formats.limits import Malformed, NotSpans
from ...formats.weights import ROWS_PROBED
from ...model.read_log import ReadLog
from ...model.table import Wanted
from .paths import SpanFile
from .streams import Blocks, opened

_ROWS = 8192
_NARROW_ROWS = 65_536
"""Rows without attributes are small. In batches of this many they need no joining."""
_FEW_VALUES = ("ServiceName", "SpanName", *otel_traces.ENUMS)
"""As dictionaries, these are decoded six times as fast."""


def stored_chunks(file: SpanFile, log: ReadLog, wanted: Wanted | None) -> Iterator[Chunk]:
    done = 0
    with opened(file, log) as handle:
        for chunk, share in _read(handle, file, wanted):
            log.advance(int(share * file.size) - done)
            done = int(share * file.size)
            yield chunk
    log.advance(file.size - done)


def streamed_chunks(blocks: Blocks, file: SpanFile, wanted: Wanted | None) -> Iterator[Chunk]:
    """Parquet is read from its end, so a pipe or compressed file has to be stored first."""
    with TemporaryFile() as handle:
        handle.writelines(blocks)
        yield from (chunk for chunk, _ in _read(handle, file, wanted))


def _read(stored: BinaryIO, file: SpanFile, wanted: Wanted | None) -> Iterator[tuple[Chunk, float]]:
    """Each chunk comes with the share of the file's rows that are then read."""
    try:
        with _open(stored) as handle:
            names, metadata = handle.schema_arrow.names, handle.metadata
            if "SpanName" not in names and "ParentSpanId" not in names:
                raise NotSpans("it is Parquet, but not in the columns of ClickHouse's otel_traces")
            sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
            groups = _own_groups(file, len(sizes))
            row = first = sum(sizes[: groups.start])
            total = sum(sizes[groups.start : groups.stop])
            for rows in _read_ahead(_batches(handle, groups, wanted)) if total else ():
                place = f"{file.name}, rows {row + 1} to {row + len(rows)}"
                row += len(rows)
                yield otel_traces_fast.chunk_of(rows, place), (row - first) / total
            if row - first != total:
                raise Malformed(f"it claims {total:,} rows, but {row - first:,} could be read")
    except (Malformed, pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{file.name}: cannot read this Parquet file: {error}") from None


def _open(stored: BinaryIO) -> pq.ParquetFile:
    metadata = pq.read_metadata(stored)
    paths = {column.path for column in metadata.schema}
    return pq.ParquetFile(
        stored,
        metadata=metadata,
        read_dictionary=[name for name in _FEW_VALUES if name in paths],
        buffer_size=limits.BLOCK,
        pre_buffer=False,
    )


def _batches(
    handle: pq.ParquetFile, groups: range, wanted: Wanted | None
) -> Iterator[pa.RecordBatch]:
    """Skips the attributes if they could only matter as weights.

    They are read if the first rows have a weight in one, or from the first span with no threshold.
    """
    names = handle.schema_arrow.names
    columns = otel_traces.needed_columns(names, wanted)
    fewer = otel_traces.needed_columns(names, wanted, weights=False)
    done = 0
    if fewer != columns and not _begins_with_weights(handle, groups, columns):
        for rows in handle.iter_batches(_NARROW_ROWS, groups, fewer, use_threads=False):
            if otel_traces.lacks_thresholds(rows):
                break
            done += len(rows)
            yield rows
        else:
            return
    for rows in handle.iter_batches(_ROWS, groups, columns, use_threads=False):
        if done < len(rows):
            yield rows[done:]
        done = max(done - len(rows), 0)


def _begins_with_weights(handle: pq.ParquetFile, groups: range, columns: list[str]) -> bool:
    attributes = [name for name in columns if name in otel_traces.ATTRIBUTES]
    first = next(handle.iter_batches(ROWS_PROBED, groups[:1], attributes, use_threads=False), None)
    try:
        return first is not None and may_have_weights(first)
    except pa.ArrowNotImplementedError:  # The column holds neither a map nor text.
        return False


def _read_ahead(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Arrow decodes without the GIL, and for about as long as we check and sort the rows."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while (rows := coming.result()) is not None:
            coming = thread.submit(next, batches, None)
            yield rows


def _own_groups(file: SpanFile, count: int) -> range:
    """A piece has the row groups that would begin in it if all were equally big."""
    if file.start is None or file.fingerprint is None:
        return range(count)
    size = file.fingerprint.size
    first, last = (-(-offset * count // size) for offset in (file.start, file.start + file.size))
    return range(first, last)
