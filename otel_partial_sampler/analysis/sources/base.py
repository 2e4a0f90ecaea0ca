"""What every source of spans offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import pyarrow as pa

from ..formats.chunks import Chunk, batches_of, records_of
from ..formats.records import Record
from ..model.read_log import ReadLog
from ..model.table import Wanted
from ..model.times import TimeRange


class SpanSource(ABC):
    """Files, a table or a server. A server's constructor takes its URL, and does not connect."""

    name: str
    """For messages and reports, so it holds no credentials."""

    @abstractmethod
    def chunks(self, wanted: Wanted | None, times: TimeRange, log: ReadLog) -> Iterator[Chunk]:
        """Every span of each trace that has a span starting within `times`, in any order.

        Other whole traces may come too, since spans are selected by time later. `wanted` names the
        columns that will be built, and is None when whole records will. Warnings and progress go
        to `log`. A source that cannot deliver all raises InputError, at any point.
        """

    def batches(self, wanted: Wanted, times: TimeRange, log: ReadLog) -> Iterator[pa.RecordBatch]:
        for batch in self._batches(wanted, times, log):
            log.spans += batch.num_rows
            yield batch

    def records(self, times: TimeRange, log: ReadLog) -> Iterator[tuple[str, Record]]:
        """Each comes with the name of the file or server that held it."""
        for named in self._records(times, log):
            log.spans += 1
            yield named

    def _batches(self, wanted: Wanted, times: TimeRange, log: ReadLog) -> Iterator[pa.RecordBatch]:
        return batches_of(self.chunks(wanted, times, log), wanted)

    def _records(self, times: TimeRange, log: ReadLog) -> Iterator[tuple[str, Record]]:
        return ((self.name, record) for record in records_of(self.chunks(None, times, log)))


def without_credentials(url: str) -> str:
    """Leaves out the user, the password and the query, even if they are not properly escaped."""
    scheme, _, rest = url.partition("://")
    credentials, _, address = rest.rpartition("@")
    if "?" in credentials:  # The @ may be within the query, so any part may be a secret.
        address = "..."
    return f"{scheme}://{address.partition('?')[0].partition('#')[0]}"
