"""What is known, between a span's start and its export, of the boosts that may keep it."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from opentelemetry.trace import SpanKind

from ...policy.language.matching import Attributes, Surroundings
from ...policy.language.model import Parent
from ...policy.running.boosts import KindsByParent, ReadyBoost
from ...policy.running.limit import Clock
from ...policy.running.plan import Plan
from ...wire.attributes import Reason
from ...wire.pts import Prospect
from ...wire.threshold import NEVER
from .state import LocalTrace, SpanState


class Earned(NamedTuple):
    """A boost, and what its limit needs to know of the span that earned it."""

    boost: ReadyBoost
    bit: int
    """The boost's, in a candidate's `earned` and `charged`."""
    name: str
    kind: SpanKind
    attributes: Attributes | None
    surroundings: Surroundings
    trace: LocalTrace
    selective: bool
    """Other spans with the same status and duration may not earn it."""
    room: float | None
    """Under `unusual`, what `each` gave the span's outcome."""


class Request:
    """A local root and the spans under it, which a boost with `keep: request` keeps together."""

    spans_ended = 0
    closed = False
    """Its root has ended or it has met a bound. From then on a boost keeps only the path."""

    def __init__(self, clock: Clock) -> None:
        self.earned: dict[ReadyBoost, Earned] = {}
        self.clock, self.opened_at, self.pid = clock, clock(), os.getpid()


class BoostCandidate:
    """A span that a boost may yet keep. `parent` is the nearest such span above it."""

    boosts: Sequence[ReadyBoost]
    parent: "BoostCandidate | None"
    trace: LocalTrace
    parent_id: int
    spans_before: int
    """How many spans of its local trace had started before it."""
    ancestor: int | None
    dropped_ancestors: int
    counted_as_dropped: bool
    span_id: int | None = None
    threshold = NEVER
    """The best boost so far, the span's own or another's."""
    selective = False
    """Other spans with this one's status and duration may get no such boost."""
    earned = 0
    """A bit for each boost that this span has earned itself."""
    charged = 0
    """A bit for each boost whose limit has been charged for this span."""
    reason: Reason | None = None
    """Why this span has earned a boost itself."""
    judged = False
    """`unusual` has seen how it ended."""
    ended = False
    request: Request | None = None
    begins_request = False
    held = False
    """It has ended, and its threshold awaits the outcome of its request."""

    @property
    def is_settled(self) -> bool:
        return self.ended and not self.held

    def prospect(self) -> Prospect:
        """What a callee is told, to pick the parent that viewers see. No estimate depends on it."""
        if self.is_settled:
            return Prospect.MAYBE if self.trace.randomness >= self.threshold else Prospect.NONE
        least = self.trace.least_kept
        if any(boost.for_all_errors and boost.branch.latest >= least for boost in self.boosts):
            return Prospect.IF_IT_FAILS
        return Prospect.MAYBE


def enlist(
    plan: Plan, state: SpanState, parent: SpanState | None, kind: SpanKind | None, relation: Parent
) -> bool:
    """Gives a span a candidate and its request, if a boost may need it. Returns whether one may."""
    above = None if parent is None else parent.candidate
    if not (
        plan.records_all or _is_among(plan.boostable, kind, relation) or _in_open_request(above)
    ):
        state.candidate = above
        return False
    new = state.candidate = BoostCandidate()
    new.boosts, new.parent = plan.boosts, above
    new.trace = trace = state.trace
    new.parent_id, new.spans_before = state.parent_id, trace.spans_started - 1
    new.ancestor, new.dropped_ancestors = state.ancestor, state.dropped_ancestors
    if trace.above:
        new.ancestor, new.dropped_ancestors = state.across_segments()
    if plan.keeps_requests:
        if above is not None and above.request is not None:
            new.request = above.request
        elif _is_among(plan.begins_request, kind, relation):
            new.request, new.begins_request = Request(plan.clock), True
    new.counted_as_dropped = not state.kept and state.probability != 0.0
    return True


def _is_among(spans: KindsByParent, kind: SpanKind | None, relation: Parent) -> bool:
    return (kind or SpanKind.INTERNAL) in spans[relation]


def _in_open_request(candidate: BoostCandidate | None) -> bool:
    return candidate is not None and candidate.request is not None and not candidate.request.closed
