"""An ended span as it is exported: its tracestate after boosts, its parent and its attributes."""

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext, SpanKind, StatusCode, TraceFlags

from ...wire.attributes import REAL_PARENT, REASON, SKIPPED_SPANS, format_weight
from ...wire.ot import parse_ot
from ...wire.pts import Prospect
from ...wire.stamp import stamped
from ...wire.threshold import EXPONENTS, NEVER, Randomness
from ...wire.tracestate import for_collector
from ..decision.floors import stayed_whole
from ..internals import amended, entries_of, trace_state_of
from ..state.candidates import BoostCandidate
from ..state.spans import SpanState


def boosted_context(
    context: SpanContext, state: SpanState, candidate: BoostCandidate
) -> SpanContext:
    """The context to export. It is unchanged unless the boost raised the span's probability."""
    start_threshold, boost = state.threshold, candidate.threshold
    needs_no_boost = state.kept and (start_threshold is None or start_threshold <= boost)
    if needs_no_boost or state.local_trace.randomness < boost:
        return context
    if not state.kept and start_threshold != NEVER and start_threshold not in EXPONENTS:
        start_threshold = None  # A reader takes `t` beside `b` to mean "kept at the start".
    pts = state.exported_pts(start_threshold, candidate)
    flags = TraceFlags(context.trace_flags | TraceFlags.SAMPLED)
    entries = trace_state_of(state.entries_with(boost, pts))
    return SpanContext(
        context.trace_id, context.span_id, is_remote=False, trace_flags=flags, trace_state=entries
    )


def as_exported(
    span: ReadableSpan, context: SpanContext, state: SpanState, own: BoostCandidate | None
) -> ReadableSpan:
    """The span with this context and its reason, under its nearest exported ancestor."""
    parent = span.parent
    attributes: dict[str, str | int] = {}
    if state.begins_whole_trace and stayed_whole(state.local_trace):
        attributes[REASON] = "whole"
    elif own is not None and own.reason:
        attributes[REASON] = own.reason
    nearest = state.candidate if own is None else own.parent
    ancestor, dropped_ancestors = state.across_segments()
    if dropped_ancestors and parent is not None and parent.span_id == state.parent_id:
        if boosted := _boosted_ancestor(nearest, ancestor):
            ancestor = boosted.span_id
            dropped_ancestors = dropped_ancestors - boosted.dropped_ancestors - 1
        if dropped_ancestors and not _keeps_real_parent(span, context, state, nearest, ancestor):
            attributes |= {SKIPPED_SPANS: dropped_ancestors, REAL_PARENT: f"{parent.span_id:016x}"}
            remote = state.local_trace.is_remote(ancestor)
            flags = context.trace_flags
            parent = SpanContext(context.trace_id, ancestor, remote, flags) if ancestor else None
            if caller := state.local_trace.caller_of(state.parent_id):
                context = _restamped(context, caller, ancestor or 0)
    if context is span.context and not attributes:
        return span
    return amended(span, context, parent, attributes)


def _keeps_real_parent(
    span: ReadableSpan,
    context: SpanContext,
    state: SpanState,
    nearest: BoostCandidate | None,
    ancestor: int | None,
) -> bool:
    """Whether to keep the id of a parent that was dropped at its start, but may yet be boosted.

    Without an exported ancestor, the id of a missing parent is no worse than none. With one, it
    would split the trace in a viewer, so the parent must be almost certain to be exported.
    `nearest` is the candidate of the nearest ancestor that has one.
    """
    remote_parent = state.local_trace.remote_parent
    request = state.candidate and state.candidate.request
    is_announced = bool(request and state.local_trace.randomness >= request.announced)
    if remote_parent is None or state.parent_id != state.local_trace.parent_id:
        if nearest is None or nearest.span_id != state.parent_id:
            return False  # No boost can keep this local parent.
        return (ancestor is None or is_announced) and not nearest.is_settled
    if is_announced and remote_parent.prospect in (Prospect.IF_ANNOUNCED, Prospect.IN_EITHER_CASE):
        return True
    if ancestor is None:
        is_boosted = context is not span.context
        return bool(remote_parent.prospect) or (is_boosted and remote_parent.probability != 0.0)
    return (
        remote_parent.prospect in (Prospect.IF_IT_FAILS, Prospect.IN_EITHER_CASE)
        # A client span fails with its server's. Only the stamp tells that the header is its own.
        and span.kind is SpanKind.SERVER
        and span.status.status_code is StatusCode.ERROR
        and state.local_trace.caller_of(state.parent_id) is not None
    )


def _boosted_ancestor(
    candidate: BoostCandidate | None, kept_ancestor: int | None
) -> BoostCandidate | None:
    """The nearest span that a boost has kept or will keep, from here up to the kept ancestor."""
    while candidate is not None and candidate.ancestor == kept_ancestor:
        if candidate.local_trace.randomness >= candidate.threshold:
            return candidate
        candidate = candidate.parent
    return None


def _restamped(context: SpanContext, caller: str, parent_id: int) -> SpanContext:
    """For a span that is exported under another parent, to which its stamp must then be tied."""
    entries = dict(entries_of(context.trace_state))
    entries["pts"] = stamped(entries["pts"], caller, parent_id)
    state = trace_state_of(entries)
    return SpanContext(
        context.trace_id,
        context.span_id,
        is_remote=False,
        trace_flags=context.trace_flags,
        trace_state=state,
    )


def with_weight(span: ReadableSpan, attribute: str, randomness: Randomness) -> ReadableSpan:
    """Adds the weight of the exported `th`, so that the two agree whatever a boost has done."""
    context = span.context
    if not context.trace_flags.sampled:
        return span
    threshold = parse_ot(entries_of(context.trace_state).get("ot", "")).threshold
    if threshold is None:
        return span
    value = format_weight(attribute, threshold, randomness)
    return amended(span, context, span.parent, {attribute: value})


def fit_for_collector(span: ReadableSpan) -> ReadableSpan:
    old = span.context
    if not old.trace_flags.sampled:
        return span
    entries = entries_of(old.trace_state)
    fitting = for_collector(entries)
    if len(fitting) == len(entries):
        return span
    state = trace_state_of(fitting)
    context = SpanContext(old.trace_id, old.span_id, old.is_remote, old.trace_flags, state)
    return amended(span, context, span.parent, {})
