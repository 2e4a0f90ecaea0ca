"""Packs a request whose spans were all dropped into one flat list, for as long as it waits.

Nearly all waiting requests are of this kind, and few are ever announced. A request of five spans
is 32 objects, which the garbage collector visits again and again. That added a fifth to a Flask
request, and a full collection every few thousand requests. Packed, it is four objects.
"""

from operator import attrgetter
from typing import Any, NamedTuple, cast

from opentelemetry.trace import SpanContext, TraceFlags

from ..decision.boostable import make_candidate
from ..internals import DeferredSpan, span_from
from ..state.candidates import BoostCandidate, Request
from ..state.spans import FOLLOWS, LocalTrace, SpanState
from .requests import Batch, EndedSpan

_OF_STATE = (
    *("probability", "parent_id", "ancestor", "dropped_ancestors", "excluded_ancestors"),
    *("similar_are_dropped", "floor", "before_floor"),
)
"""The fields that an exported span's tracestate needs, besides its LocalTrace and candidate."""
_of_state = attrgetter(*_OF_STATE)
_of_candidate = attrgetter("spans_before", "span_id", "judged")


class Packed(NamedTuple):
    request: Request
    local_trace: LocalTrace
    roots_parent: SpanContext | None
    flags: TraceFlags
    fields: list[Any]
    """For each span in turn, those of its candidate, of its state and of the span itself."""
    spans: int


def packed(batch: Batch) -> Packed | None:
    """None unless the batch is a whole local trace, with no boost, no event and no link."""
    request, spans = batch
    last, root = spans[-1]
    local_trace = last.local_trace
    fields: list[Any] = []
    if len(spans) != local_trace.spans_started or not last.begins_request or request.earned:
        return None
    for candidate, span in spans:
        if (
            type(span) is not DeferredSpan
            or candidate.local_trace is not local_trace
            or candidate.earned
        ):
            return None
        if (own := span.plain_fields()) is None:
            return None
        state = span.context.trace_state
        fields += _of_candidate(candidate)
        fields.append(state.followed_threshold if state.probability == FOLLOWS else None)
        fields += _of_state(state)
        fields += own
    return Packed(
        request=request,
        local_trace=cast(LocalTrace, local_trace),
        roots_parent=root.parent,
        flags=root.context.trace_flags,
        fields=fields,
        spans=len(spans),
    )


def unpacked(pack: Packed) -> Batch:
    """The same spans, in the order of their starts, and ready for a boost."""
    request, local_trace, width = pack.request, pack.local_trace, len(pack.fields) // pack.spans
    rows = (pack.fields[at : at + width] for at in range(0, len(pack.fields), width))
    contexts: dict[int, SpanContext] = {}
    spans: list[EndedSpan] = []
    for _, span_id, judged, followed_threshold, *rest in sorted(rows, key=lambda row: row[0]):
        state: SpanState = SpanState()
        for name, value in zip(_OF_STATE, rest, strict=False):
            setattr(state, name, value)
        state.local_trace, state.followed_threshold = local_trace, followed_threshold
        state.kept, state.subtree = False, None
        parent = contexts.get(state.parent_id)
        parents_state = cast(SpanState, parent.trace_state) if parent else None
        make_candidate(
            request.plan,
            state,
            parents_state,
            kind=None,
            relation=state.relation,
            announcements=request.announcements,
        )
        candidate = cast(BoostCandidate, state.candidate)
        candidate.span_id, candidate.judged, candidate.request = span_id, judged, request
        candidate.ended = candidate.awaits_announcement = True
        context = contexts[span_id] = SpanContext(
            local_trace.trace_id,
            span_id,
            is_remote=False,
            trace_flags=pack.flags,
            trace_state=state,
        )
        spans.append(
            (candidate, span_from(rest[len(_OF_STATE) :], context, parent or pack.roots_parent))
        )
    return Batch(request, spans)
