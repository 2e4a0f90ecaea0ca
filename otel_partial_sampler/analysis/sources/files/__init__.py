"""Span files: finding them, detecting their layout, and reading their documents."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from ...formats.chunks import Chunk, records_of
from ...formats.records import Record
from ...model.read_log import ReadLog
from ...model.table import Wanted
from ...model.times import TimeRange
from ..base import SpanSource
from . import workers
from .detection import chunks_of
from .paths import SpanFile


class Files(SpanSource):
    """All files of an input as one source, so that several cores can share them.

    Files have no index of times, so they are always read whole.
    """

    name = "the files"

    def __init__(self, files: Sequence[SpanFile]) -> None:
        self._files = files

    def chunks(self, wanted: Wanted | None, times: TimeRange, log: ReadLog) -> Iterator[Chunk]:
        for file in self._begin(log):
            yield from chunks_of(file, log, wanted)

    def _batches(self, wanted: Wanted, times: TimeRange, log: ReadLog) -> Iterator[pa.RecordBatch]:
        return workers.read(self._begin(log), log, wanted)

    def _records(self, times: TimeRange, log: ReadLog) -> Iterator[tuple[str, Record]]:
        for file in self._begin(log):
            yield from ((file.name, record) for record in records_of(chunks_of(file, log, None)))

    def _begin(self, log: ReadLog) -> Sequence[SpanFile]:
        log.expect(sum(file.size for file in self._files))
        return self._files
