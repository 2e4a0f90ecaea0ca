"""Raises a span to its trace's floor, which is picked here if the span is the entry."""

from math import inf

from ...policy.language.implied import floor_spans
from ...policy.running.floors import Floors
from ...policy.running.plan import Plan
from ...wire.threshold import NEVER, mixed, probability_of
from ..state.spans import FOLLOWS, LocalTrace, SpanState


def inherited_floor(plan: Plan, trace: LocalTrace, parent: SpanState | None) -> float | None:
    """A floor ends where a long trace is cut, or would be. Else a nightly job would pass whole."""
    if trace.above is not None or trace.spans_started > plan.floor_spans:
        return 0.0
    return None if parent is None else parent.floor


def apply_floor(floors: Floors, state: SpanState, name: str, has_followers: bool) -> None:
    """For a span that has been given its own probability, and has inherited any floor."""
    trace, floor = state.trace, state.floor
    if is_entry := floor is None:
        # A power of 1/2 means the same in every process, whatever its rounding.
        rounding = trace.rounding / 2**trace.halvings
        floor = state.floor = probability_of(mixed(floors.for_entry(name), rounding))
        floors.branch.count(floor >= trace.least_kept)
        state.begins_whole_trace = floor >= trace.least_kept and not _lost_spans_above(state)
    if not floor or floor <= state.probability:
        return

    own, kept = state.threshold, state.kept
    if state.probability != FOLLOWS:
        state.probability = floors.raised(state.probability, floor)
        state.kept = state.probability >= trace.least_kept
    elif own is None and kept:
        return  # It has an unknown weight, which a floor must not make look known.
    else:
        own = NEVER if own is None else own
        if mixed(floor, trace.rounding) >= own:
            return
        threshold = min(own, mixed(floors.raised(0.0, floor), trace.rounding))
        state.follow(threshold, kept or (threshold < own and trace.randomness >= threshold))
    # All entries of one name get a floor from the same `each`. Other spans may get a lower one.
    state.before_floor, state.capped = None if is_entry else own, True
    if has_followers:  # Each child pays for its own floor, and loses it where the floor ends.
        state.passed_over, state.parent_to_follow = True, SpanState()
        state.parent_to_follow.follow(own, kept)


def stayed_whole(trace: LocalTrace) -> bool:
    """Whether the floor held for all spans here so far, as it may not under a limit."""
    return not trace.spans_dropped and trace.spans_started <= (floor_spans(trace.policy) or inf)


def _lost_spans_above(state: SpanState) -> bool:
    """A proxy that calls every request unsampled sends no `pts`, and is not taken to lose any."""
    trace = state.trace
    if state.dropped_ancestors == state.excluded_ancestors:
        return False
    return trace.caller is not None and trace.caller_threshold is not None
