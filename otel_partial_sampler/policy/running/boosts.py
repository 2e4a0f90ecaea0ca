"""A policy's boosts, made ready to run: what earns each, and which spans they may need.

A span's name and attributes can change until it ends. Only its kind and its parent cannot, so they
alone tell at its start that a boost will have no use for it.
"""

from collections.abc import Iterable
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
        boost.keep == "request",
        branch,
        _reason(boost),
        is_for_all_errors(boost),
        Outcomes(clock) if isinstance(boost, Unusual) else None,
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
