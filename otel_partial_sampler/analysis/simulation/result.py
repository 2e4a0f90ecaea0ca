"""What a simulation returns. The fields are those of the commands' JSON.

Figures are expected values, except `busiest_second` and `sampled`, which come from the one
sampling with the given seed. An error is a relative standard error, and None where there is
nothing to estimate. `head` is head sampling that keeps as many spans as the policy, and `naive`
is the estimator that uses only the traces that the policy left whole.
"""

from dataclasses import dataclass
from math import inf, isclose


def excess(ours: float, theirs: float) -> float:
    """The difference, or 0 where it is within 5%."""
    return 0.0 if isclose(ours, theirs, rel_tol=0.05) else ours - theirs


@dataclass(frozen=True)
class CaptureSize:
    spans: int
    """Distinct spans."""
    traces: int
    bytes: int
    seconds: float
    """How long spans were arriving."""
    duplicates: int
    missing_parents: int
    skipped: int
    """Cut-off lines and messages."""


@dataclass(frozen=True)
class Cost:
    spans: float
    bytes: float
    """As OTLP JSON, without resources and scopes."""
    busiest_second: int


@dataclass(frozen=True)
class Retention(Cost):
    """The cost, and what is kept for it. The fields below are shares, from 0 to 1."""

    error_spans: float | None
    """None if the capture has none."""
    operations_seen: float
    complete_traces: float
    """Unlike `whole_traces`, without any trace that has a span of probability 0."""
    whole_traces: float | None = None


@dataclass(frozen=True)
class Pair:
    policy: float | None = None
    head: float | None = None


@dataclass(frozen=True)
class Errors:
    policy: float | None
    head: float | None
    naive: float | None


@dataclass(frozen=True)
class CountErrors:
    """The count of one operation's spans, or of one edge's calls."""

    group: dict[str, str]
    """`service` and `name`, or `from` and `to`."""
    truth: int
    estimable: int
    """What estimates come to on average: the truth, once spans of probability 0 are gone."""
    kept: float
    error: Errors
    """Relative to `estimable`."""

    @property
    def loss(self) -> float:
        """How much higher the error is than head sampling's. Infinite if the count misses spans."""
        if self.error.policy is None or self.error.head is None or self.estimable != self.truth:
            return inf
        return excess(self.error.policy, self.error.head)


@dataclass(frozen=True)
class Service:
    name: str
    description: str
    """Its policy in words."""
    limit: float | None
    """The sum of the limits that its spans met, if they met any."""
    captured: Cost
    policy: Cost
    head: Cost


@dataclass(frozen=True)
class Simulation:
    input: CaptureSize
    seed: int
    sampled: int
    """The spans that this seed kept."""
    excluded: int
    """The spans with probability 0, which are outside every estimate."""
    head_probability: float
    policy: Retention
    head: Retention
    total_error: Errors
    """Of the count of all spans."""
    operation_error: Errors
    """The mean over the operations."""
    edge_error: Errors
    """The mean over the edges."""
    services: list[Service]
    """Busiest first, as are the operations and the edges."""
    operations: list[CountErrors]
    edges: list[CountErrors]
    warnings: list[str]
    whole_entries: Pair = Pair()
    """The share of entry operations that have a whole trace."""
    whole_failures: Pair = Pair()
    """The share of the traces with an error that are whole."""
    duration_error: Pair = Pair()
    """Of an operation's total duration: the mean over the operations."""
    p99_error: Pair = Pair()
    """The median over the operations. Where just under 1% of an operation's spans time out, its
    p99 may be off a hundredfold under any policy, and a mean would show nothing else."""
