"""A policy's boosts, made ready to run: what earns each, and which spans they may need.

A span's name and attributes can change until it ends. Only its kind and its parent cannot, so they
alone tell at its start that a boost will have no use for it.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, get_args

from opentelemetry.trace import SpanKind, StatusCode

from ...wire.attributes import Reason
from ..language.implied import Unusual, matches_only_tops
from ..language.matching import Matcher
from ..language.model import Boost, Match, Parent, is_for_all_errors
from .branch import Branch
from .limit import Clock
from .outcomes import Outcomes

KindsByParent = dict[Parent, tuple[SpanKind, ...]]

_PARENTS: tuple[Parent, ...] = get_args(Parent)
_REQUESTS_PER_CHARGE = 8  # Else the limit would not hold against a job with many failing tasks.
_MAX_CHARGED_TRACES = 4096


@dataclass(slots=True)
class _Charge:
    probability: float
    room: float
    requests_left: int = _REQUESTS_PER_CHARGE - 1


class ChargedTraces:
    """What a `keep: trace` boost gave recent traces. A call that fails thrice is charged once."""

    def __init__(self) -> None:
        self._charges: dict[Hashable, _Charge] = {}

    def probability(self, trace: Hashable, room: float, charge: Callable[[], float]) -> float:
        """Calls `charge` unless the trace has been paid for. A rarer outcome has more room."""
        paid = self._charges.get(trace)
        if paid is not None and paid.requests_left > 0 and room <= paid.room:
            paid.requests_left -= 1
            return paid.probability
        if len(self._charges) >= _MAX_CHARGED_TRACES:
            self._charges = {}
        paid = self._charges[trace] = _Charge(charge(), room)
        return paid.probability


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
        """Whether it may pass over a span with the status and duration of one that earns it."""
        return self.matcher is not None or self.exception is not None


def ready_boost(boost: Boost, branch: Branch, clock: Clock) -> ReadyBoost:
    slower_than = boost.slower_than
    return ReadyBoost(
        StatusCode[boost.status.upper()] if boost.status else None,
        float("-inf") if slower_than is None else round(slower_than.total_seconds() * 1e9),
        boost.exception,
        Matcher(boost.match) if boost.match else None,
        boost.keep != "path",
        branch,
        _reason(boost),
        is_for_all_errors(boost),
        Outcomes(clock) if isinstance(boost, Unusual) else None,
        ChargedTraces() if boost.keep == "trace" else None,
    )


def _reason(boost: Boost) -> Reason:
    if boost.status == "error":
        return "error"
    if boost.exception:
        return "exception"
    return "match" if boost.slower_than is None else "slow"


def spans_needed(boosts: Iterable[Boost]) -> KindsByParent:
    """The spans that may match one of these boosts, or lie on the path above one that does."""
    needed: dict[Parent, set[SpanKind]] = {parent: set() for parent in _PARENTS}
    for boost in boosts:
        match = boost.match if boost.match and matches_only_tops(boost) else Match()
        for parent in _PARENTS:
            if parent in match.parent or not match.parent:
                needed[parent].update([SpanKind[kind.upper()] for kind in match.kind] or SpanKind)
    return {parent: tuple(kinds) for parent, kinds in needed.items()}  # An enum hashes slowly.
