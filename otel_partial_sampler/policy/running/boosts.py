"""A policy's boosts, made ready to run: their conditions, and the spans to record for them.

A span's name and attributes can change until it ends. Only its kind and its parent cannot, so they
alone show at its start that no boost can apply to it.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, get_args

from opentelemetry.trace import SpanKind, StatusCode

from ...wire.attributes import Reason
from ..language.implied import Unusual, matches_only_local_roots
from ..language.matching import Matcher
from ..language.model import Boost, Match, Parent, is_for_all_errors
from .branch import Branch
from .limit import Clock
from .outcomes import Outcomes

KindsByParent = dict[Parent, tuple[SpanKind, ...]]

_PARENTS: tuple[Parent, ...] = get_args(Parent)
# A trace is charged again after 8 requests, or a job with many failing tasks would evade the limit.
_REQUESTS_PER_CHARGE = 8
_MAX_CHARGED_TRACES = 4096


@dataclass(slots=True)
class _Charge:
    probability: float
    each_probability: float
    """What `each` gave the outcome. It is higher for a rarer one."""
    requests_left: int = _REQUESTS_PER_CHARGE - 1


class ChargedTraces:
    """The probabilities that a `keep: trace` boost gave to recent traces.

    A call that is retried and fails three times then counts as one trace against the limit.
    """

    def __init__(self) -> None:
        self._charges: dict[Hashable, _Charge] = {}

    def probability(
        self, trace: Hashable, each_probability: float, charge: Callable[[], float]
    ) -> float:
        """Calls `charge`, unless the trace was already charged for an outcome at least as rare."""
        earlier = self._charges.get(trace)
        if earlier and earlier.requests_left > 0 and each_probability <= earlier.each_probability:
            earlier.requests_left -= 1
            return earlier.probability
        if len(self._charges) >= _MAX_CHARGED_TRACES:
            self._charges = {}
        new = self._charges[trace] = _Charge(charge(), each_probability)
        return new.probability


class ReadyBoost(NamedTuple):
    status: StatusCode | None
    slower_than: float
    """In nanoseconds."""
    exception: bool | None
    matcher: Matcher | None
    keeps_request: bool
    branch: Branch
    reason: Reason
    for_all_errors: bool
    outcomes: Outcomes | None
    """For `unusual`, in place of the conditions and the reason."""
    traces: ChargedTraces | None
    """For `keep: trace`, whose limit counts traces. Such a boost also keeps the request."""

    @property
    def is_selective(self) -> bool:
        """Whether, of two spans with the same status and duration, it may boost only one."""
        return self.matcher is not None or self.exception is not None


def ready_boost(boost: Boost, branch: Branch, clock: Clock) -> ReadyBoost:
    slower_than = boost.slower_than
    nanoseconds = -inf if slower_than is None else round(slower_than.total_seconds() * 1e9)
    return ReadyBoost(
        status=StatusCode[boost.status.upper()] if boost.status else None,
        slower_than=nanoseconds,
        exception=boost.exception,
        matcher=Matcher(boost.match) if boost.match else None,
        keeps_request=boost.keep != "path",
        branch=branch,
        reason=_reason(boost),
        for_all_errors=is_for_all_errors(boost),
        outcomes=Outcomes(clock) if isinstance(boost, Unusual) else None,
        traces=ChargedTraces() if boost.keep == "trace" else None,
    )


def _reason(boost: Boost) -> Reason:
    if boost.status == "error":
        return "error"
    if boost.exception:
        return "exception"
    return "match" if boost.slower_than is None else "slow"


def spans_needed(boosts: Iterable[Boost]) -> KindsByParent:
    """The spans that may match one of these boosts, or be an ancestor of one that does."""
    needed: dict[Parent, set[SpanKind]] = {parent: set() for parent in _PARENTS}
    for boost in boosts:
        match = boost.match if boost.match and matches_only_local_roots(boost) else Match()
        for parent in _PARENTS:
            if parent in match.parent or not match.parent:
                needed[parent].update([SpanKind[kind.upper()] for kind in match.kind] or SpanKind)
    return {parent: tuple(kinds) for parent, kinds in needed.items()}  # An enum hashes slowly.
