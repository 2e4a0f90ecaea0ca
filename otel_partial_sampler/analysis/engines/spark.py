"""Many machines: executors read, shuffle by trace id and summarize, and only sums come back.

Spans travel as Arrow tables inside an RDD, so the JVM moves bytes and never converts a row.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyspark
from py4j.protocol import Py4JJavaError  # type: ignore[import-untyped]
from pyspark.sql import DataFrame, Row, SparkSession, functions, types
from pyspark.sql.pandas.types import to_arrow_schema

from ... import memory_cap
from ...errors import InputError
from ..formats.clickhouse.otel_traces import ATTRIBUTES, needed_columns
from ..formats.clickhouse.otel_traces_fast import to_batch
from ..formats.limits import Malformed
from ..formats.weights import THRESHOLD_MARK
from ..model.read_log import ReadLog
from ..model.table import schema
from ..result import Result
from ..sources import Location, is_url
from ..sources.files import Files
from ..sources.files.paths import SpanFile, find_files
from ..sources.files.splitting import split
from ..traces.sharing import apart_by_sharing
from .job import Job, Summary
from .shuffle import by_draw, regrouped, scatter

PIECE_BYTES = 64 << 20
_MOST_TASKS = 2_000
_FRAME_ROWS = 10_000

Reader = Callable[[Iterable[Any], ReadLog], Iterator[pa.RecordBatch]]


@dataclass
class _TaskResult:
    """What tasks return. Unlike an accumulator, it counts once however often one is retried."""

    summary: Summary = field(default_factory=Summary)
    log: ReadLog = field(default_factory=ReadLog)
    error_message: str = ""
    """That of an `InputError`. If a task raised it, Spark would retry, and show a Java trace."""

    def add(self, other: "_TaskResult") -> "_TaskResult":
        self.summary.add(other.summary)
        self.log.merge(other.log)
        self.error_message = self.error_message or other.error_message
        return self


_Sent = tuple[int, bytes | _TaskResult]
"""The number of the task that gets it, and a batch of spans or a task's result."""


@contextmanager
def session(master: str) -> Iterator[SparkSession]:
    """A session for one run of the command."""
    builder = SparkSession.builder.appName("otel-partial").master(master)
    builder = builder.config("spark.ui.showConsoleProgress", sys.stderr.isatty())
    builder = builder.config("spark.log.level", "ERROR")
    if master.startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)  # the one that has this package
        builder = builder.config("spark.ui.enabled", False)
    try:
        spark = builder.getOrCreate()
    except (pyspark.errors.PySparkRuntimeError, Py4JJavaError) as error:
        cause = getattr(error, "java_exception", "it needs a valid master, and Java 17 or later")
        if memory_cap.limit():
            cause = f"{cause}; Java may also need more memory than ulimit allows"
        raise InputError(f"Spark did not start with the master {master}: {cause}") from None
    with spark:
        yield spark


def run_files(
    job: Job, spark: SparkSession, paths: Sequence[Location], strict: bool = False
) -> list[Result]:
    """Every executor must find the files at the driver's paths."""
    if any(map(is_url, paths)):
        raise InputError("Spark reads files and DataFrames; read a URL with the local engine")
    files = find_files(paths)
    for file in files:
        if not os.path.isfile(file.path):
            raise InputError(f"{file.name}: Spark's executors can read only regular files")
    pieces = split(files, PIECE_BYTES)

    def read(own: Iterable[SpanFile], log: ReadLog) -> Iterator[pa.RecordBatch]:
        for piece in own:
            yield from Files([piece]).batches(job.wanted, job.times, log)

    size = sum(piece.size for piece in pieces)
    tasks = min(len(pieces), spark.sparkContext.defaultParallelism + size // PIECE_BYTES)
    return _run(
        job, spark.sparkContext.parallelize(pieces, min(tasks, _MOST_TASKS)), read, strict=strict
    )


def run_frame(job: Job, frame: DataFrame, *, strict: bool = False) -> list[Result]:
    """The frame has the columns of the ClickHouse exporter's `otel_traces` table."""
    try:
        names = needed_columns(frame.columns, job.wanted)
    except Malformed as error:
        raise InputError(f"the DataFrame: {error}") from None
    frame = frame.select([f"`{name}`" for name in names])
    if "TraceState" in names and not job.wanted.any_attributes:
        # The attributes then serve only for the weights of spans without a threshold.
        tracestate = functions.coalesce(frame["TraceState"].cast("string"), functions.lit(""))
        for name in set(ATTRIBUTES) & set(names):
            needed = functions.when(~tracestate.contains(THRESHOLD_MARK), frame[name])
            frame = frame.withColumn(name, needed)
    if isinstance(frame.schema["Timestamp"].dataType, types.TimestampType):
        # In a row it would be in the executor's local time, which is ambiguous once a year.
        frame = frame.withColumn("Timestamp", functions.unix_micros("Timestamp") * 1000)
    columns = to_arrow_schema(frame.schema)

    def read(rows: Iterable[Row], log: ReadLog) -> Iterator[pa.RecordBatch]:
        rows = iter(rows)
        while some := list(islice(rows, _FRAME_ROWS)):
            log.spans += len(some)
            batch = pa.record_batch(list(zip(*some, strict=True)), schema=columns)
            yield to_batch(batch, job.wanted)

    return _run(job, frame.rdd, read, strict=strict)


def _run(job: Job, items: "pyspark.RDD[Any]", read: Reader, *, strict: bool) -> list[Result]:
    parts = min(max(items.getNumPartitions(), items.context.defaultParallelism), _MOST_TASKS)
    result = (
        items.mapPartitions(partial(_read, read, strict, parts))
        .partitionBy(parts, int)
        .mapPartitionsWithIndex(partial(_summarize_by_trace, job, parts))
        .partitionBy(parts, int)
        .mapPartitions(partial(_summarize_by_draw, job))
        .treeReduce(_TaskResult.add)
    )
    if result.error_message:
        raise InputError(result.error_message)
    log = ReadLog(strict).merge(result.log)
    log.finish()
    return job.results(result.summary, log)


def _read(read: Reader, strict: bool, parts: int, items: Iterable[Any]) -> Iterator[_Sent]:
    result = _TaskResult(log=ReadLog(strict))
    try:
        for part, batch in scatter(read(items, result.log), parts):
            yield part, batch.serialize().to_pybytes()
    except InputError as error:
        result.error_message = str(error)
    yield 0, result


def _summarize_by_trace(
    job: Job, parts: int, own_part: int, received: Iterable[_Sent]
) -> Iterator[_Sent]:
    """Sends on the traces that may share a randomness with those of another task."""
    result = _TaskResult()

    def may_share() -> Iterator[pa.RecordBatch]:
        for table in regrouped(_batches(job, received, result)):
            alone, others = apart_by_sharing(table)
            result.summary.add(job.summarize(alone))
            yield from others.combine_chunks().to_batches()

    try:
        for part, batch in scatter(may_share(), parts, by_draw):
            yield part, batch.serialize().to_pybytes()
    except InputError as error:
        result.error_message = result.error_message or str(error)
    yield own_part, result


def _summarize_by_draw(job: Job, received: Iterable[_Sent]) -> list[_TaskResult]:
    result = _TaskResult()
    try:
        for table in regrouped(_batches(job, received, result), by_draw):
            result.summary.add(job.summarize(table))
    except InputError as error:
        result.error_message = result.error_message or str(error)
    return [result]


def _batches(job: Job, received: Iterable[_Sent], result: _TaskResult) -> Iterator[pa.RecordBatch]:
    """The batches that were received. Earlier tasks' results among them are added to `result`."""
    columns = schema(job.wanted)
    for _, content in received:
        if isinstance(content, bytes):
            yield pa.ipc.read_record_batch(content, columns)
        else:
            result.add(content)
