"""What an estimate returns."""

from dataclasses import asdict, dataclass
from math import isfinite
from typing import Any

FEW_TRACES = 30


@dataclass(frozen=True)
class Row:
    group: dict[str, Any]
    """The row's value for each key. None stands for a missing attribute."""
    statistic: str
    """`count`, `share`, `total`, `mean`, `p50`, `p95` or `p99`. Durations are in seconds."""
    estimate: float
    stderr: float
    low: float
    high: float
    """`low` to `high` is a 95% interval. This is infinite where the sample sets no bound."""
    sampled: float
    """The raw number of spans, calls or traces behind the estimate."""
    traces: int
    """The sampled traces that they are in. Those that share a randomness count as one."""
    few_traces: bool
    """The row is not exact and rests on fewer than 30 traces."""
    dominated: bool | None = None
    """For `sum` only: a few spans dominate the row, so the truth may lie outside its interval."""


@dataclass(frozen=True)
class Input:
    spans: int
    """Distinct spans."""
    traces: int
    duplicates: int
    unweighted: int
    """Spans of unknown weight, which count once each."""
    skipped: int
    """Lines and messages that were cut off, and so could not be read."""
    lost: int = 0
    """Spans in the time range that were sampled, and are known not to have arrived."""


@dataclass(frozen=True)
class Result:
    rows: list[Row]
    input: Input
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As the command's JSON has it. JSON has no infinity, so an open `high` is None."""
        rows = [vars(row) | {"high": row.high if isfinite(row.high) else None} for row in self.rows]
        for row in rows:
            if row["dominated"] is None:
                del row["dominated"]
        return {"rows": rows, "input": asdict(self.input), "warnings": list(self.warnings)}
