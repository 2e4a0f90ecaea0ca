"""Raises a span to its trace's floor, which is picked here if the span is the entry."""

from math import inf

from ...policy.language.implied import floor_spans
from ...policy.running.floors import Floors
from ...policy.running.plan import Plan
from ...wire.threshold import NEVER, mixed, probability_of
from ..state.spans import FOLLOWS, LocalTrace, SpanState


def inherited_floor(plan: Plan, local_trace: LocalTrace, parent: SpanState | None) -> float | None:
    """A floor ends where a long trace is cut, or would be. Else it would keep all of a job."""
    if local_trace.earlier_ancestry is not None or local_trace.spans_started > plan.floor_spans:
        return 0.0
    return None if parent is None else parent.floor


def apply_floor(floors: Floors, state: SpanState, name: str, has_followers: bool) -> None:
    """For a span that has been given its own probability, and has inherited any floor."""
    local_trace, floor = state.local_trace, state.floor
    if is_entry := floor is None:
        # A power of 1/2 means the same in every process, whatever its rounding.
        rounding = local_trace.rounding / 2**local_trace.halvings
        floor = state.floor = probability_of(mixed(floors.for_entry(name), rounding))
        is_reached = floor >= local_trace.least_kept
        floors.branch.count(is_reached)
        state.begins_whole_trace = is_reached and not _has_dropped_ancestors(state)
    if not floor or floor <= state.probability:
        return

    own, kept = state.threshold, state.kept
    if state.probability != FOLLOWS:
        state.probability = floors.raised(state.probability, floor)
        state.kept = state.probability >= local_trace.least_kept
    elif own is None and kept:
        return  # It has an unknown weight, which a floor must not make look known.
    else:
        own = NEVER if own is None else own
        if mixed(floor, local_trace.rounding) >= own:
            return
        threshold = min(own, mixed(floors.raised(0.0, floor), local_trace.rounding))
        state.follow(threshold, kept or (threshold < own and local_trace.randomness >= threshold))
    # All entries of one name get a floor from the same `each`. Other spans may get a lower one.
    state.before_floor, state.similar_are_dropped = None if is_entry else own, True
    if has_followers:  # Children follow the threshold before the floor, and are raised one by one.
        state.has_parent_to_follow, state.parent_to_follow = True, SpanState()
        state.parent_to_follow.follow(own, kept)


def stayed_whole(local_trace: LocalTrace) -> bool:
    """Whether the floor held for all spans here so far, as it may not under a limit."""
    if local_trace.spans_dropped:
        return False
    return local_trace.spans_started <= (floor_spans(local_trace.policy) or inf)


def _has_dropped_ancestors(state: SpanState) -> bool:
    """Without `pts` the flag is not believed, since some proxies clear it on every request."""
    local_trace = state.local_trace
    if state.dropped_ancestors == state.excluded_ancestors:
        return False
    return local_trace.remote_parent is not None and local_trace.remote_threshold is not None
