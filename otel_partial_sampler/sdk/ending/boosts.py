"""Raises probabilities when a span ends: its own, and those of its ancestors or its request.

A path needs no buffer: the ancestors are still open, and each reads its own boost when it ends.
A request only notes the boosts that it earns, which apply as its held spans are released.
A trace is announced as soon as a span earns its boost, since other processes wait only briefly.
No step looks at the randomness, so each span's threshold is the same whether it is kept or not.
A path or a request may lie in several segments. Each span is then decided by its own randomness.
After a change of policy, a span is judged by the boosts that were there at its start.
"""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from types import MappingProxyType
from typing import get_args

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import StatusCode

from ...policy.language.matching import Attributes
from ...policy.running.boosts import ChargedTraces, ReadyBoost
from ...wire.attributes import Reason
from ...wire.threshold import NEVER, Threshold, mixed, probability_of
from ..state.candidates import BoostCandidate, Earned, Request
from ..state.spans import SpanState

_NO_ATTRIBUTES: Attributes = MappingProxyType({})
_REASONS: tuple[Reason, ...] = get_args(Reason)


def apply_boosts(candidate: BoostCandidate, state: SpanState, span: ReadableSpan) -> None:
    """Applies every boost that an ended span has earned, or leaves it to the span's request."""
    request = candidate.request
    if request is not None and (request.closed or request.pid != os.getpid()):
        request.closed = True  # The root of a forked child's request will end in the parent.
        request = None
    duration = (span.end_time or 0) - (span.start_time or 0)
    status = span.status.status_code
    for boost in candidate.boosts:
        if boost.outcomes is not None:
            candidate.judged = True
            spans = candidate.local_trace.spans_started - candidate.spans_before
            error_type = _error_type(span)
            outcome = boost.outcomes.unusual(str(span.name), status, error_type, duration, spans)
            if outcome is None or boost.branch.each is None:
                continue
            failed = status is StatusCode.ERROR
            reason: Reason = "error" if failed else "slow" if error_type is None else "exception"
            selective, each_probability = not failed, boost.branch.each.probability_for(outcome)
        elif boost.status in (None, status) and duration > boost.slower_than:
            if not _meets_conditions(boost, span, state):
                continue
            reason, selective, each_probability = boost.reason, boost.is_selective, None
        else:
            continue
        bit = 1 << candidate.boosts.index(boost)
        candidate.earned |= bit
        candidate.reason = min(reason, candidate.reason or reason, key=_REASONS.index)
        earned = Earned(
            boost=boost,
            bit=bit,
            name=span.name,
            kind=span.kind,
            attributes=span.attributes,
            surroundings=state.surroundings,
            local_trace=state.local_trace,
            selective=selective,
            each_probability=each_probability,
        )
        if boost.traces is not None:
            earned = _for_trace(earned, boost.traces, candidate.request)
        if request is not None and boost.keeps_request:
            first = request.earned.setdefault(boost, earned)
            if (each_probability or 0.0) > (first.each_probability or 0.0):
                request.earned[boost] = earned  # The rarest outcome decides.
        else:
            _apply_boost(list(_open_path(candidate)), earned, whole_request=False)

    if candidate.request is not None and candidate.request.announcements is not None:
        candidate.awaits_announcement = True
    if request is not None:
        candidate.awaits_request = candidate.ended = True
        request.spans_ended += 1
        if candidate.begins_request:
            request.closed = True
        return
    candidate.ended = True
    if candidate.threshold != NEVER:
        settle([candidate])
    if candidate.parent is not None and candidate.parent.ended:
        candidate.parent.parent = None  # Else tasks that each start the next would never be freed.


def boost_request(request: Request, held: Sequence[BoostCandidate]) -> None:
    """Applies a request's boosts to its held spans, and to their open ancestors."""
    spans = _with_open_ancestors(held)
    for earned in list(request.earned.values()):
        _apply_boost(spans, earned, whole_request=True)


def boost_announced(request: Request, waiting: Sequence[BoostCandidate]) -> None:
    """Ends the wait of a request's spans, with the best boost announced for their trace."""
    announcements, branch = request.announcements, request.plan.announced
    if not (waiting and announcements and branch):
        return
    for candidate in waiting:
        candidate.awaits_announcement = False
    local_trace = waiting[0].local_trace
    threshold = announcements.threshold_for(local_trace.trace_id, len(waiting))
    if threshold != NEVER:
        request.announced = min(request.announced, threshold)
        if spans := [it for it in _with_open_ancestors(waiting) if it.threshold > threshold]:
            probability = probability_of(threshold)
            if branch.limit is not None:
                probability = branch.limit.admit(probability, spans=len(spans))
            branch.latest = probability
            for each in spans:
                raised = _raise_to(each, probability, selective=True)
                branch.count(each.local_trace.randomness >= raised)
    settle(it for it in waiting if it.threshold != NEVER)


def settle(ended: Iterable[BoostCandidate]) -> None:
    """From here on, these spans' thresholds are final, unless they wait for an announcement."""
    for candidate in ended:
        candidate.awaits_request = False
        is_kept = candidate.local_trace.randomness >= candidate.threshold
        if is_kept and candidate.counted_as_dropped and not candidate.awaits_announcement:
            candidate.local_trace.spans_dropped -= 1


def _meets_conditions(boost: ReadyBoost, span: ReadableSpan, state: SpanState) -> bool:
    attributes = span.attributes or _NO_ATTRIBUTES
    if boost.matcher and not boost.matcher.matches(
        span.name, span.kind, attributes, state.relation, state.surroundings
    ):
        return False
    return boost.exception is None or boost.exception == any(
        event.name == "exception" for event in span.events
    )


def _error_type(span: ReadableSpan) -> str | None:
    """`error.type`, or else the type of the span's first exception, which may be unnamed."""
    if (named := (span.attributes or _NO_ATTRIBUTES).get("error.type")) is not None:
        return str(named)
    for event in span.events:
        if event.name == "exception":
            return str((event.attributes or _NO_ATTRIBUTES).get("exception.type", ""))
    return None


def _for_trace(earned: Earned, charged: ChargedTraces, request: Request | None) -> Earned:
    """Gives a `keep: trace` boost its probability, and announces that."""
    local_trace, each_probability = earned.local_trace, min(earned.each_probability or 1.0, 1.0)
    first = request.earned.get(earned.boost) if request else None
    if first is not None and each_probability <= (first.each_probability or 1.0):
        return earned._replace(probability=first.probability)
    probability = charged.probability(
        local_trace.trace_id, each_probability, lambda: _charge(earned, 1)
    )
    if request is not None and request.announcements is not None and probability:
        threshold = mixed(probability, local_trace.rounding)
        can_keep_spans = local_trace.randomness >= threshold or local_trace.in_segment
        request.announcements.announce(local_trace.trace_id, threshold, can_keep_spans)
        if request.announcements.is_connected:
            request.announced = min(request.announced, threshold)
    return earned._replace(probability=probability)


def _apply_boost(spans: Collection[BoostCandidate], earned: Earned, whole_request: bool) -> None:
    """Gives spans one boost's probability, and charges its limit for each of them once."""
    bit, probability = earned.bit, earned.probability
    if probability is None:
        probability = _charge(earned, sum(not each.charged & bit for each in spans))
    for each in spans:
        each.charged |= bit
        _raise_to(each, probability, earned.selective or (whole_request and not each.earned & bit))


def _charge(earned: Earned, count: int) -> float:
    """The boost's probability, for which its limit is charged `count` spans."""
    branch, local_trace = earned.boost.branch, earned.local_trace
    probability = branch.probability(
        earned.name,
        earned.kind,
        earned.attributes,
        "local",
        spans=count,
        surroundings=earned.surroundings,
        each_probability=earned.each_probability,
    )
    branch.count(local_trace.randomness >= mixed(probability, local_trace.rounding))
    return probability


def _raise_to(candidate: BoostCandidate, probability: float, selective: bool) -> Threshold:
    """Raises a span to a probability, unless it has a better boost. Returns its threshold."""
    threshold = mixed(probability, candidate.local_trace.rounding)
    if (threshold, selective) < (candidate.threshold, candidate.selective):
        candidate.threshold, candidate.selective = threshold, selective
    return candidate.threshold


def _with_open_ancestors(ended: Sequence[BoostCandidate]) -> set[BoostCandidate]:
    spans = set(ended)
    for candidate in ended:
        for ancestor in _open_path(candidate.parent):
            if ancestor in spans:
                break
            spans.add(ancestor)
    return spans


def _open_path(candidate: BoostCandidate | None) -> Iterator[BoostCandidate]:
    while candidate is not None and not candidate.ended:
        yield candidate
        candidate = candidate.parent
