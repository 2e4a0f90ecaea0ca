"""The warnings and counts that are collected while spans are read."""

from typing import Any

from ...errors import InputError
from .progress import Progress, silent

MAX_WARNINGS = 20


class ReadLog:
    """Collects warnings and counts over any number of sources. Call `finish` after the last.

    A pickled log loses its `progress`.
    """

    def __init__(self, strict: bool = False, progress: Progress = silent):
        self.strict = strict
        self.spans = 0
        """Spans read, duplicates included."""
        self.cut_off_count = 0
        """Cut-off lines and messages, each of which may have held many spans."""
        self.has_search_results = False
        """Some of the input is a saved answer of a backend, with only the traces asked for."""
        self.first_without_zone: str | None = None
        """The place of the first time that names no zone."""
        self.lacks_spans = False
        """Something was cut off or left out."""
        self.progress = progress
        self._done = self._total = 0
        self._warnings: dict[str, str] = {}
        self._unlisted = 0

    @property
    def warnings(self) -> list[str]:
        more = [f"and {self._unlisted:,} more warnings about the input"] if self._unlisted else []
        return [*self._warnings.values(), *more]

    def warn(self, place: str, message: str, *, once: bool = False) -> None:
        """`once` keeps only the first place that has this message."""
        text = f"{place}: {message}"
        self._keep(message if once else text, text)

    def cut_off(self, place: str, what: str) -> None:
        if self.strict:
            raise InputError(f"{place}: {what} is cut off")
        self.cut_off_count += 1
        self.lacks_spans = True
        self.warn(place, f"{what} is cut off, and was skipped")

    def incomplete(self, place: str, problem: str, note: str) -> None:
        """For spans that are known to be missing. The error under `strict` leaves out the note."""
        if self.strict:
            raise InputError(f"{place}: {problem}")
        self.lacks_spans = True
        self.warn(place, f"{problem}; {note}")

    def passed_over(self, place: str) -> None:
        self.warn(place, "passed over logs, metrics or other text, here and later on", once=True)

    def rely_on_times(self) -> None:
        """For a result that depends on the time of day. Call it once all has been read."""
        if self.first_without_zone:
            self._warnings["zone"] = (
                f"{self.first_without_zone}: these times name no zone, and were taken as UTC; if "
                "the server has another, export with SETTINGS date_time_output_format = 'iso'"
            )

    def expect(self, total: int) -> None:
        """Begins a source's progress, in any unit. With a total of 0, the unit is bytes."""
        self._done, self._total = 0, total

    def advance(self, amount: int) -> None:
        self._done += amount
        self.progress("reading", self._done, self._total)

    def merge(self, other: "ReadLog") -> "ReadLog":
        """Adds what another log collected to this one, and returns this one."""
        self.spans += other.spans
        self.cut_off_count += other.cut_off_count
        self.has_search_results |= other.has_search_results
        self.first_without_zone = self.first_without_zone or other.first_without_zone
        self.lacks_spans |= other.lacks_spans
        self._unlisted += other._unlisted
        for key, text in other._warnings.items():
            self._keep(key, text)
        return self

    def finish(self) -> None:
        """Refuses an input without a single span, which would pass for a count of zero."""
        if not self.spans:
            reasons = f" ({'; '.join(self.warnings[:3])})" if self.warnings else ""
            raise InputError(f"the input holds no spans{reasons}")

    def _keep(self, key: str, text: str) -> None:
        if key in self._warnings or len(self._warnings) < MAX_WARNINGS:
            self._warnings.setdefault(key, text)
        else:
            self._unlisted += 1

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"progress": silent}
