"""Checks of each span's weight and ancestry, each with the warning that names its cause."""

import numpy as np

from ...wire.exported import Origin
from ...wire.threshold import NEVER
from ..model.arrays import Array
from ..traces.chains import NONE
from ..traces.trace_batch import TraceBatch
from .check import Check


def _unweighted(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.threshold is None)


def _by_attribute(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.by_attribute)


def _contradicted(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.contradicted)


def _sampled_by_attribute(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.by_attribute and bool(s.threshold))


def _sampled_by_another_rule(traces: TraceBatch) -> Array:
    found = _sampled_by_attribute(traces)
    return found & _threshold_exceeds_randomness(traces) if found.any() else found


def _has_unweighted_copy(traces: TraceBatch) -> Array:
    return traces.also_unweighted & traces.states.column(lambda s: bool(s.threshold))


def _relayed_unweighted(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.threshold is None and s.origin is Origin.RELAYED)


def _threshold_exceeds_randomness(traces: TraceBatch) -> Array:
    """Marks the spans that their own randomness would not keep."""
    threshold = traces.states.column(lambda s: s.threshold or 0, np.uint64)
    return np.asarray(threshold > traces.randomness)


def _decided_by_another_segment(traces: TraceBatch) -> Array:
    """The Collector's tail sampler decides a whole trace by the first `rv` that it finds in it."""
    found = resampled(traces)
    if found.any():
        found = found & _threshold_exceeds_randomness(traces) & traces.in_any(traces.segments.later)
    return found


def _inconsistent(traces: TraceBatch) -> Array:
    found = _threshold_exceeds_randomness(traces)
    if found.any():
        found &= ~_decided_by_another_segment(traces) & ~_by_attribute(traces)
        # A trace whose spans all have one weight was kept whole, and then any rule is fine.
        one_weight = np.zeros(len(traces.trace_ids))
        one_weight[traces.trace] = traces.weight
        unlike = (traces.weight != one_weight[traces.trace]) | traces.segments.later
        found &= traces.in_any(unlike)
    return found


def _followed_cleared_flags(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.signs.cleared_flags)


def _redrawn(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.redrawn)


def resampled(traces: TraceBatch) -> Array:
    """Marks the spans whose threshold a later stage raised."""
    return traces.states.column(lambda s: s.origin is Origin.RESAMPLED)


def _kept_only_by_boost(traces: TraceBatch) -> Array:
    return traces.states.column(lambda s: s.unboosted == NEVER)


def _relayed_and_heavier_than_parent(traces: TraceBatch) -> Array:
    """When such a span is dropped, `pts` names the last ancestor of ours, not the kept parent."""
    parent = traces.ancestry.parent
    relayed = traces.states.column(lambda s: s.origin is Origin.RELAYED)
    return np.asarray(
        relayed & (parent != NONE) & relayed[parent] & (traces.weight > traces.weight[parent])
    )


def _dangling(traces: TraceBatch) -> Array:
    """Also marks a span of ours that names no ancestor, though its segment's top was kept."""
    ancestry = traces.ancestry
    top = ancestry.parent == NONE
    roots = top & (ancestry.skipped == 0) & (traces.start_weight < np.inf)
    ours = traces.states.column(lambda s: s.origin is Origin.OURS)
    without_ancestor = top & ours & ~ancestry.direct & ~ancestry.cyclic
    return np.asarray(ancestry.dangling | without_ancestor & traces.in_segment_with(roots))


def _behind_unexported_hop(traces: TraceBatch) -> Array:
    """Marks server and consumer spans without their parent, in traces with a childless call."""
    found = traces.ancestry.dangling & traces.has_kind("server", "consumer")
    if not found.any():
        return np.asarray(found)
    unanswered = traces.has_kind("client", "producer")
    unanswered[traces.ancestry.parent[traces.ancestry.parent != NONE]] = False
    return np.asarray(found & traces.in_any(unanswered))


def _parent_in_another_segment(traces: TraceBatch) -> Array:
    """Both are kept with the product of their probabilities, but get only the greater weight."""
    if not traces.segments.later.any():
        return traces.segments.later
    parent = traces.ancestry.parent
    return np.asarray((parent != NONE) & (traces.segment[parent] != traces.segment))


def _cyclic(traces: TraceBatch) -> Array:
    return traces.ancestry.cyclic


def _ends_before_start(traces: TraceBatch) -> Array:
    return traces.numbers("end") < traces.numbers("start")


UNWEIGHTED = Check(
    _unweighted,
    "had no sampling threshold, so the weight taken is 1: "
    "for sampled input, give --assume-probability",
)
WEIGHT_CHECKS = (
    Check(
        _by_attribute,
        "had no sampling threshold, so their weight is from the attribute SampleRate or "
        "_MS.sampleRate: counts are too low if a later stage sampled them again",
    ),
    Check(
        _contradicted,
        "had a SampleRate or _MS.sampleRate that disagrees with their threshold, and count by the "
        "threshold: if a proxy such as Refinery sampled them again, counts are too low, so "
        "estimate from before that stage",
    ),
    Check(
        _has_unweighted_copy,
        "came both with a threshold and without one, and count with it: if the input holds a "
        "capture beside a sample of it, counts are too high, so leave one of them out",
    ),
    Check(
        _relayed_unweighted,
        "came from a sampler that passes its caller's tracestate on, such as always_on: it also "
        "repeats a kept caller's threshold, so these services are overcounted",
    ),
    Check(
        _inconsistent,
        "had a threshold that their trace's randomness does not reach: a sampler does not follow "
        "the threshold rule, or rv was lost, so only counts of spans can be trusted",
    ),
    Check(
        _decided_by_another_segment,
        "got their threshold from a tail sampler that took one segment's randomness for the whole "
        "trace's, so counts and intervals may be far off: estimate from before that stage, or set "
        "split_after=never",
    ),
    Check(
        _followed_cleared_flags,
        "followed a sampled flag that a platform such as Cloud Run had cleared on other requests, "
        "so counts are too low: give these services a policy without 'parent'",
    ),
    Check(
        _redrawn,
        "had an r that a sampler of the archived p;r drew for itself, so their traces were not "
        "kept together and counts may be off: set write_archived in these services' callers",
    ),
)
ANOTHER_RULE = Check(
    _sampled_by_another_rule,
    "had a weight in an attribute, and were not sampled by their trace's randomness: the count is "
    "too high unless their sampler made one draw for each whole trace",
)
ANCESTRY_CHECKS = (
    Check(
        _sampled_by_attribute,
        "had a weight in an attribute, which says nothing of dropped spans above them: calls and "
        "depths are right only if whole traces were kept or dropped",
    ),
    Check(
        resampled,
        "had their threshold raised by a later stage or another sampler, which mends no ancestry: "
        "calls and depths across dropped spans may be off",
    ),
    Check(
        _relayed_and_heavier_than_parent,
        "came from another sampler that kept them less often than their parents: ancestry skips "
        "those parents when such a span is dropped, so calls from them and depths may be off",
    ),
    Check(
        _behind_unexported_hop,
        "seem to have been called through a proxy or a platform, such as Cloud Run, that puts a "
        "span of its own in between and does not export it here: calls across that hop are "
        "missing, so add its spans to the input",
    ),
    Check(
        _dangling,
        "named a parent that is not in the input, so ancestry ends at that gap: a file may be "
        "missing, another sampler dropped the parent, or the tracestate was lost, as with B3",
    ),
    Check(
        _kept_only_by_boost,
        "had probability 0 until a boost kept them, so they are no span's ancestors: calls and "
        "depths leave them out",
    ),
    Check(
        _parent_in_another_segment,
        "had another randomness than their parents, as behind trust_callers: false or where rv "
        "was lost: calls and depths across that hop may be too low",
    ),
    Check(_cyclic, "formed a cycle of parents, and counted as roots"),
)
BACKWARDS = Check(
    _ends_before_start, "ended before they started or had no end, and counted with a duration of 0"
)
