"""What is known, between a span's start and its export, of the boosts that may keep it."""

import os
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from opentelemetry.trace import SpanKind

from ...policy.language.matching import Attributes, Surroundings
from ...policy.running.boosts import ReadyBoost
from ...policy.running.plan import Plan
from ...wire.attributes import Reason
from ...wire.pts import Prospect
from ...wire.threshold import NEVER, Randomness
from .announcements import Announcements


class LocalTraceFields(Protocol):
    """What boosts need of a span's `LocalTrace`, which has these fields."""

    trace_id: int
    randomness: Randomness
    rounding: float
    least_kept: float
    spans_started: int
    spans_dropped: int

    @property
    def in_segment(self) -> bool: ...


class Earned(NamedTuple):
    """A boost, and what its limit needs to know of the span that earned it."""

    boost: ReadyBoost
    bit: int
    """Stands for the boost in a candidate's `earned` and `charged`."""
    name: str
    kind: SpanKind
    attributes: Attributes | None
    surroundings: Surroundings
    local_trace: LocalTraceFields
    selective: bool
    """Other spans with the same status and duration may not earn it."""
    each_probability: float | None
    """Under `unusual`, the probability that `each` gave the span's outcome."""
    probability: float | None = None
    """Set at once under `keep: trace`. Otherwise it depends on how many spans are raised."""


class Request:
    """A local root and the spans under it, which a boost with `keep: request` keeps together."""

    spans_ended = 0
    closed = False
    """Its root has ended, or it is too large or too old. A boost then keeps only the path."""

    announced = NEVER
    """The lowest threshold that is known to have been announced for its trace."""

    def __init__(self, plan: Plan, announcements: Announcements | None) -> None:
        self.earned: dict[ReadyBoost, Earned] = {}
        self.plan, self.opened_at, self.pid = plan, plan.clock(), os.getpid()
        self.announcements = announcements if plan.announced else None


class BoostCandidate:
    """A span that a boost may yet keep. `parent` is its nearest ancestor of that kind."""

    boosts: Sequence[ReadyBoost]
    parent: "BoostCandidate | None"
    local_trace: LocalTraceFields
    parent_id: int
    spans_before: int
    """How many spans of its local trace had started before it."""
    ancestor: int | None
    dropped_ancestors: int
    counted_as_dropped: bool
    """Whether it is in `spans_dropped`, from which a boost that keeps it must take it again."""
    span_id: int | None = None
    threshold = NEVER
    """That of the best boost so far, whether this span earned it or another did."""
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
    awaits_request = False
    """It has ended, and its threshold awaits the outcome of its request."""
    awaits_announcement = False
    """It has ended, and its threshold awaits any announcement of its trace."""

    @property
    def is_settled(self) -> bool:
        return self.ended and not (self.awaits_request or self.awaits_announcement)

    def prospect(self) -> Prospect:
        """What a callee is told, to pick the parent that viewers see. No estimate depends on it."""
        if self.is_settled:
            return (
                Prospect.MAYBE if self.local_trace.randomness >= self.threshold else Prospect.NONE
            )
        least = self.local_trace.least_kept
        if_it_fails = any(it.for_all_errors and it.branch.latest >= least for it in self.boosts)
        announcements = self.request and self.request.announcements
        if announcements and announcements.is_connected:
            return Prospect.IN_EITHER_CASE if if_it_fails else Prospect.IF_ANNOUNCED
        return Prospect.IF_IT_FAILS if if_it_fails else Prospect.MAYBE
