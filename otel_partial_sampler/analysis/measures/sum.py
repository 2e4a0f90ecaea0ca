"""The total of a numeric attribute over matching spans, such as tokens, bytes or money."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..diagnostics.check import Check, OfMeasure
from ..model.arrays import Array
from ..query.conditions import FIELDS, Condition, numbers_in, values_of
from ..result import Row
from ..statistics import amounts
from ..statistics.intervals import Intervals, Missed
from ..statistics.tally import Observed, Tallies, tally
from ..traces.trace_batch import TraceBatch
from .base import Measure

_TOO_LARGE = 1e100
"""Below this, a variance cannot overflow at any weight."""


@dataclass(frozen=True)
class Sum(Measure):
    """A value counts if a condition such as `tokens>5` would read it as a number, as "12" does."""

    of: str = ""

    counts_spans = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.of:
            raise InputError("sum needs an attribute, as in --of gen_ai.usage.input_tokens")
        if self.of in FIELDS:
            hint = "; the duration measure has the total" * (self.of == "duration")
            raise InputError(f"of: sum adds up an attribute, and {self.of} is none{hint}")

    @property
    def conditions(self) -> Iterable[Condition]:
        """A span meets them if it has a number to add."""
        return Condition(self.of, ">", -_TOO_LARGE), Condition(self.of, "<", _TOO_LARGE)

    @property
    def checks(self) -> tuple[Check, ...]:
        return (
            Check(
                OfMeasure(Sum._without_attribute, self),
                f"had no attribute '{self.of}', and added nothing to the sum",
            ),
            Check(
                OfMeasure(Sum._without_number, self),
                f"held no number in '{self.of}', but other text, a boolean, a list, NaN or a size "
                f"of {_TOO_LARGE:g} or more, and added nothing to the sum",
            ),
        )

    def _without_attribute(self, traces: TraceBatch) -> Array:
        missing = traces.attribute(self.of).is_null().to_numpy()
        return np.asarray(self.selection.matches(traces) & missing)

    def _without_number(self, traces: TraceBatch) -> Array:
        present = traces.attribute(self.of).is_valid().to_numpy()
        return np.asarray(self.selection.matches(traces) & present & np.isnan(self._values(traces)))

    def _values(self, traces: TraceBatch) -> Array:
        """Each span's number, or NaN."""
        codes, texts = values_of(self.of, traces)
        numbers = numbers_in(texts)
        return np.asarray(np.where(np.abs(numbers) < _TOO_LARGE, numbers, np.nan)[codes])

    def tally(self, traces: TraceBatch) -> Tallies:
        values = self._values(traces)
        rows = np.flatnonzero(self.selection.matches(traces) & ~np.isnan(values))
        return tally(self.steps_of_values(traces, rows, values[rows]))

    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        return {"total": amounts.total(seen, missed)}

    def rows_of_nothing(self, most: int) -> list[Row]:
        return [replace(row, dominated=False) for row in super().rows_of_nothing(most)]

    def dominated(self, seen: Observed) -> list[bool | None]:
        return list(amounts.dominated(seen).tolist())
