"""What `suggest` returns. The fields are those of the command's JSON.

A `Forecast` has those fields of a `Simulation` that a sample can estimate, under the same names.
"""

from dataclasses import dataclass

from ..simulation.result import CountErrors, Errors, Simulation


@dataclass(frozen=True)
class SampleSize:
    spans: int
    """The estimated spans that were started, kept or not."""
    sampled: int
    """The distinct spans that were read."""
    traces: int
    """The sampled traces that they are in."""
    seconds: float
    duplicates: int
    skipped: int


@dataclass(frozen=True)
class Kept:
    spans: float
    error_spans: float | None
    """A share, or None if the sample has none."""


@dataclass(frozen=True)
class Forecast:
    input: SampleSize
    head_probability: float
    policy: Kept
    head: Kept
    total_error: Errors
    operation_error: Errors
    edge_error: Errors
    operations: list[CountErrors]
    edges: list[CountErrors]


@dataclass(frozen=True)
class Suggestion:
    budget: float
    """In spans per second, for all services together."""
    policy_file: str
    """Its text."""
    suggested: Simulation | Forecast
    fair_share_policy: str
    """The one limit for every service that spends the same budget."""
    fair_share: Simulation | Forecast
    warnings: list[str]
    estimated: bool = False
    """The input was a sample, so the figures are estimates, and not those of a replay."""
    note: str = ""
    """What the user's own parts of the file spend. It is printed, and is no field of the JSON."""
