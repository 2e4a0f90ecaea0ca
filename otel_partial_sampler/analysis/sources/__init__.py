"""Where spans come from: files, or a server that a URL names."""

import os
import pkgutil
import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from ...errors import InputError
from ..formats.records import Record
from ..model.progress import Progress, silent
from ..model.read_log import ReadLog
from ..model.table import NO_ATTRIBUTES, Wanted
from ..model.times import ALL_TIME, TimeRange
from .base import SpanSource, without_credentials
from .files import Files
from .files.paths import find_files

Location = str | os.PathLike[str]
"""A file, a folder, a glob, `-`, or a source's URL."""

SCHEMES = {
    "clickhouse": "clickhouse:ClickHouseTable",
    "clickhouses": "clickhouse:ClickHouseTable",
    "chdb": "clickhouse:ClickHouseTable",
    "jaeger": "jaeger.source:JaegerSource",
    "jaegers": "jaeger.source:JaegerSource",
}
"""Each URL scheme's SpanSource, as `module:Class` in this package. It is imported when needed."""


class SpanReader:
    """One pass over all sources of an input. The log is complete when the pass is."""

    def __init__(
        self, locations: Sequence[Location], strict: bool = False, progress: Progress = silent
    ) -> None:
        urls = dict.fromkeys(filter(is_url, locations))
        self._sources = [_source_at(os.fspath(url)) for url in urls]
        if (paths := [path for path in locations if path not in urls]) or not urls:
            self._sources.insert(0, Files(find_files(paths)))
        self.log = ReadLog(strict, progress)

    def batches(
        self, wanted: Wanted = NO_ATTRIBUTES, times: TimeRange = ALL_TIME
    ) -> Iterator[pa.RecordBatch]:
        """The span table. It may hold traces outside `times`."""
        for source in self._sources:
            yield from source.batches(wanted, times, self.log)
        self._finish(times)

    def records(self, times: TimeRange = ALL_TIME) -> Iterator[tuple[str, Record]]:
        """The same spans with all that they carry, each with the name of its file or server."""
        for source in self._sources:
            yield from source.records(times, self.log)
        self._finish(times)

    def _finish(self, times: TimeRange) -> None:
        self.log.finish()
        if times != ALL_TIME:
            self.log.rely_on_times()


def is_url(location: Location) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+://", os.fspath(location)))


def name_of(location: str) -> str:
    """As it may be shown to others."""
    return _source_at(location).name if is_url(location) else location


def _source_at(url: str) -> SpanSource:
    if not (target := SCHEMES.get(url.partition(":")[0].lower())):
        known = ", ".join(f"{scheme}://" for scheme in SCHEMES)
        raise InputError(f"{without_credentials(url)}: no such source; name files, or {known}")
    source: SpanSource = pkgutil.resolve_name(f"{__name__}.{target}")(url)
    return source
