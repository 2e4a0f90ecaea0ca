"""Makes a starting span a candidate for boosts, if one may need it."""

from opentelemetry.trace import SpanKind

from ...policy.language.model import Parent
from ...policy.running.boosts import KindsByParent
from ...policy.running.plan import Plan
from ..state.announcements import Announcements
from ..state.candidates import BoostCandidate, Request
from ..state.spans import SpanState


def make_candidate(
    plan: Plan,
    state: SpanState,
    parent: SpanState | None,
    kind: SpanKind | None,
    relation: Parent,
    announcements: Announcements | None,
) -> bool:
    """Sets `state.candidate`. Returns whether a boost may need the span, so it must be recorded."""
    nearest = None if parent is None else parent.candidate
    if not (
        plan.records_all or _is_among(plan.boostable, kind, relation) or _in_open_request(nearest)
    ):
        state.candidate = nearest
        return False
    new = state.candidate = BoostCandidate()
    new.boosts, new.parent = plan.boosts, nearest
    new.local_trace = local_trace = state.local_trace
    new.parent_id, new.spans_before = state.parent_id, local_trace.spans_started - 1
    new.ancestor, new.dropped_ancestors = state.ancestor, state.dropped_ancestors
    if local_trace.earlier_ancestry:
        new.ancestor, new.dropped_ancestors = state.across_segments()
    if plan.keeps_requests:
        if nearest is not None and nearest.request is not None:
            new.request = nearest.request
        elif _is_among(plan.begins_request, kind, relation):
            new.request, new.begins_request = Request(plan, announcements), True
    new.counted_as_dropped = not state.kept and state.probability != 0.0
    return True


def _is_among(spans: KindsByParent, kind: SpanKind | None, relation: Parent) -> bool:
    return (kind or SpanKind.INTERNAL) in spans[relation]


def _in_open_request(candidate: BoostCandidate | None) -> bool:
    return candidate is not None and candidate.request is not None and not candidate.request.closed
