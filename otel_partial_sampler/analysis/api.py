"""`estimate`, for use from Python."""

import os
from collections.abc import Iterable, Sequence
from datetime import timedelta
from io import IOBase
from typing import TYPE_CHECKING, cast

from ..errors import InputError
from ..extras import naming_the_extra
from .engines import local
from .engines.answer import EstimateJob
from .engines.job import Job
from .measures import choose
from .model.progress import Progress, silent
from .model.times import Time
from .query.selection import Selection
from .result import Result
from .sources import Location, SpanReader
from .statistics.estimator import Quantity

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

Texts = str | Iterable[str]


def estimate(
    measure: str | Quantity,
    source: "Location | Sequence[Location] | DataFrame",
    *,
    by: Texts = (),
    where: Texts = (),
    having: Texts = (),
    without: Texts = (),
    from_: Texts = (),
    to: Texts = (),
    share: Texts = (),
    of: str | None = None,
    since: Time | None = None,
    until: Time | None = None,
    every: str | timedelta | None = None,
    assume_probability: float | str | None = None,
    strict: bool = False,
    spark: "SparkSession | None" = None,
) -> Result:
    """Estimates what a measure would give on all spans, from those that were sampled.

    `measure` is `spans`, `traces`, `calls`, `duration`, `depth`, or `sum`, which adds up the
    attribute `of`. It can also be a function from a list of one trace's spans to a number, or to a
    mapping from keys to numbers. A function is called again for each distinct weight in a trace,
    with the spans in order of their starts. With `where` and `by`, it gets the matching spans of
    one group. Its estimate is tightest when more spans never lower its value.

    `source` is one or more files, folders, globs or URLs such as `jaeger://HOST:PORT`, or a Spark
    DataFrame in the ClickHouse exporter's columns. With `spark`, that session's executors read the
    files. The other options are the command's; `since="1h"` and `since=timedelta(hours=1)` count
    back from now.

    Raises `InputError` for input that cannot be read, and for options that make no sense.
    """
    selection = Selection.parse(where, by, since=since, until=until, every=every)
    conditions = {"having": having, "without": without, "from": from_, "to": to, "share": share}
    job = EstimateJob(choose(measure, selection, conditions, of), assume_probability)
    return run(job, source, strict, spark)


@naming_the_extra()
def run(
    job: Job,
    source: "Location | Sequence[Location] | DataFrame",
    strict: bool,
    spark: "SparkSession | None",
    progress: Progress = silent,
) -> Result:
    """Runs a job of one measure on the engine that suits the source. The command calls this too."""
    if hasattr(source, "mapInArrow"):
        from .engines.spark import run_frame

        return run_frame(job, cast("DataFrame", source), strict=strict)[0]
    if isinstance(source, IOBase):
        raise InputError("give a file's path, not the open file")
    locations = [source] if isinstance(source, str | os.PathLike) else list(source)
    if spark is not None:
        from .engines.spark import run_files

        return run_files(job, spark, locations, strict)[0]
    return local.run(job, SpanReader(locations, strict, progress))[0]
