"""One machine: one pass over the input, and a few threads that summarize batches of traces."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow as pa

from ..model.read_log import ReadLog
from ..model.table import NO_ATTRIBUTES, Wanted
from ..model.times import ALL_TIME, TimeRange
from ..result import Result
from ..sources import SpanReader
from .job import Job, Summary
from .shuffle import regrouped

_THREADS = min(os.cpu_count() or 1, 4)


def run(job: Job, reader: SpanReader) -> list[Result]:
    return results(job, tables(reader, job.wanted, job.times), reader.log)


def tables(
    reader: SpanReader, wanted: Wanted = NO_ATTRIBUTES, times: TimeRange = ALL_TIME
) -> Iterator[pa.Table]:
    """Each holds every span of the traces that it touches."""
    done = 0
    for table in regrouped(reader.batches(wanted, times)):
        reader.log.progress("estimating", done, reader.log.spans)
        done += len(table)
        yield table


def results(job: Job, tables: Iterable[pa.Table], log: ReadLog) -> list[Result]:
    summary = Summary()
    for part in (_map_in_threads if job.columnar else map)(job.summarize, tables):
        summary.add(part)
    return job.results(summary, log)


def _map_in_threads(
    summarize: Callable[[pa.Table], Summary], tables: Iterable[pa.Table]
) -> Iterator[Summary]:
    """Unlike `Executor.map`, this takes no more tables than it can work on."""
    with ThreadPoolExecutor(_THREADS) as pool:
        running: deque[Future[Summary]] = deque()
        for table in tables:
            running.append(pool.submit(summarize, table))
            if len(running) > _THREADS:
                yield running.popleft().result()
        yield from (future.result() for future in running)
