"""One machine: one pass over the input, and a few threads that summarize batches of traces."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from ..model.read_log import ReadLog
from ..model.table import NO_ATTRIBUTES, Wanted
from ..model.times import ALL_TIME, TimeRange
from ..result import Result
from ..sources import SpanReader
from .job import Job, Summary
from .shuffle import regrouped, with_draws_together
from .threads import map_in_threads


def run(job: Job, reader: SpanReader) -> list[Result]:
    return results(job, tables(reader, job.wanted, job.times), reader.log)


def tables(
    reader: SpanReader, wanted: Wanted = NO_ATTRIBUTES, times: TimeRange = ALL_TIME
) -> Iterator[pa.Table]:
    """Span tables, each of which holds whole traces and all that share their randomness."""
    return ready_for_job(regrouped(reader.batches(wanted, times)), reader.log)


def ready_for_job(by_trace: Iterator[pa.Table], log: ReadLog) -> Iterator[pa.Table]:
    """Brings together the traces that share a randomness, and reports the progress."""
    done = 0
    for table in with_draws_together(by_trace):
        log.progress("estimating", done, log.spans)
        done += len(table)
        yield table


def results(job: Job, tables: Iterable[pa.Table], log: ReadLog) -> list[Result]:
    summary = Summary()
    for part in (map_in_threads if job.columnar else map)(job.summarize, tables):
        summary.add(part)
    return job.results(summary, log)
