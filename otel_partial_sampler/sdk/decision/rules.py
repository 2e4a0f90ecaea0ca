"""The decision for a span under rules, boosts or `parent`."""

from opentelemetry.trace import SpanKind

from ...policy.language.matching import Attributes
from ...policy.language.model import Parent
from ...policy.running.branch import Branch
from ...policy.running.plan import Plan
from ...wire.threshold import NEVER, halved, mixed, probability_of
from ..pitfalls.cleared_flags import ClearedFlags
from ..state.spans import LocalTrace, SpanState, Subtree
from .floors import apply_floor, inherited_floor
from .local_traces import LocalTraces
from .segments import carried_over, has_known_threshold, may_begin_segment


def decide(
    plan: Plan,
    state: SpanState,
    parent: SpanState | None,
    name: str,
    kind: SpanKind,
    attributes: Attributes,
    relation: Parent,
    local_traces: LocalTraces,
) -> tuple[Branch, bool]:
    """Sets the span's probability in `state`. Returns its branch, and whether boosts may apply."""
    subtree = parent.subtree if parent is not None else None
    rule = None
    if plan.rules and not (subtree and subtree.threshold == NEVER):
        before = subtree.rule if subtree else None
        rule = plan.first_match(name, kind, attributes, relation, state.surroundings, before)
    followed = parent
    if parent is not None and parent.has_parent_to_follow:
        followed = parent.parent_to_follow

    if subtree and rule is None:
        branch = subtree.rule.branch if subtree.rule else plan.default
        state.follow(subtree.threshold, subtree.kept)
    else:
        branch = rule.branch if rule else plan.default
        if branch.follows_parent and followed is None:
            own_limit = branch.fixed is None and plan.policy.root is None
            branch = branch if own_limit else plan.root or branch
        local_trace = state.local_trace
        is_full = local_trace.spans_started > plan.split_after
        if is_full and branch in plan.splitting and may_begin_segment(branch, subtree, state):
            local_traces.begin_segment(plan.policy, state)
            if subtree:
                threshold, kept = carried_over(
                    subtree.threshold, subtree.kept, old=local_trace, new=state.local_trace
                )
                subtree = Subtree(subtree.rule, threshold, kept)
        probability = branch.fixed
        if probability is None:
            of_parent = _parent_probability(parent, local_trace) if branch.has_function else None
            probability = branch.probability(
                name, kind, attributes, relation, state.surroundings, of_parent
            )
        if branch.follows_parent and followed is not None:
            _follow(state, followed, probability, local_trace)
            if followed is local_trace.remote_parent and (
                state.followed_threshold is None or local_traces.cleared_flags.thresholds
            ):
                _check_flag(state, followed, local_traces.cleared_flags)
            if state.followed_threshold is None and followed.kept and not state.kept:
                plan.log.warn(
                    "A limit or back pressure drops spans whose caller sent no threshold, so "
                    "their counts are too low. Use a probability or a limit without 'parent'."
                )
        else:
            state.probability, state.kept = probability, probability >= state.local_trace.least_kept

    if rule and rule.descendants:
        subtree = Subtree(rule, state.threshold, state.kept)
    state.subtree = subtree

    if plan.floors is not None:
        state.floor = inherited_floor(plan, state.local_trace, parent)
    if state.probability == 0.0 and (rule or subtree):  # No floor or boost overrides that.
        state.has_parent_to_follow, state.parent_to_follow = True, followed
        state.candidate = parent.candidate if parent is not None else None
        return branch, False
    if plan.floors is not None and has_known_threshold(branch, subtree, state.local_trace):
        apply_floor(plan.floors, state, name, plan.has_followers)
    return branch, plan.has_boosts


def _parent_probability(parent: SpanState | None, local_trace: LocalTrace) -> float | None:
    if parent is None:
        return None
    is_remote = parent is local_trace.remote_parent
    threshold = local_trace.remote_threshold if is_remote else parent.threshold
    return None if threshold is None else probability_of(threshold)


def _check_flag(state: SpanState, remote_parent: SpanState, cleared: ClearedFlags) -> None:
    local_trace = state.local_trace
    threshold = local_trace.ot.threshold
    if threshold is None or local_trace.remote_threshold not in (None, threshold):
        return  # A sampler in between has erased or raised it, as it should.
    if not remote_parent.kept and local_trace.randomness >= threshold:
        cleared.note(threshold)
    elif remote_parent.kept and threshold in cleared.thresholds:
        cleared.warn()
        state.follows_cleared_flags = state.similar_are_dropped = True


def _follow(state: SpanState, followed: SpanState, cap: float, of_parent: LocalTrace) -> None:
    """Takes the parent's threshold, unless a limit or back pressure asks for a higher one.

    `cap` is the probability that the limit allows. `of_parent` is the span's own LocalTrace,
    unless the span has just begun a segment.
    """
    local_trace = state.local_trace
    lowest = mixed(cap, local_trace.rounding) if cap < 1.0 or local_trace.halvings else 0
    threshold, kept = followed.threshold, followed.kept
    # A local parent's threshold has been halved already.
    halvings = local_trace.halvings if followed is of_parent.remote_parent else 0
    if local_trace is not of_parent:
        threshold, kept = carried_over(threshold, kept, old=of_parent, new=local_trace)
        halvings = halvings or max(local_trace.halvings - of_parent.halvings, 0)
    if threshold is not None:
        if halvings:
            threshold = halved(threshold, halvings)
        lowest = threshold = max(threshold, lowest)
    if cap < 1.0 and not lowest:
        state.similar_are_dropped = True
    state.follow(threshold, kept and local_trace.randomness >= lowest)
