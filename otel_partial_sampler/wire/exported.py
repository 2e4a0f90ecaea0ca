"""What an exported span's tracestate says about how it was sampled.

This is all that the estimator knows of the wire format. Each answer holds at every randomness R
at which the span is exported. So the estimator can tell what a lower R would have exported.
"""

from enum import Enum
from typing import NamedTuple

from .attributes import SAMPLE_RATE, parse_weight
from .draws import NO_SIGNS, DrawSigns, parse_signs
from .ot import parse_ot
from .pts import Pts, parse_pts
from .stamp import has_stamp
from .threshold import BITS, NEVER, THRESHOLDS, Threshold, probability_of
from .tracestate import parse_exported

ATTRIBUTE_WEIGHT = "pts.weight"
"""Where readers put a weight from an attribute. No header can have a key with a dot."""


class Origin(Enum):
    """Who set an exported span's threshold."""

    OURS = "ours"
    """This package decided, and nothing changed the threshold afterwards."""
    PLAIN = "plain"
    """There is no readable `pts`."""
    RELAYED = "relayed"
    """Another sampler decided, and passed on its caller's `pts` unread."""
    RESAMPLED = "resampled"
    """This package decided, and a later stage such as a Collector raised the threshold."""


class Sampling(NamedTuple):
    origin: Origin
    threshold: Threshold | None
    """The span is exported when R >= threshold. None means an unknown weight."""
    start_threshold: Threshold
    """It was kept at its start, and so is an ancestor, when R >= this. NEVER if only boosted."""
    ancestor: int | None = None
    """It takes the parent's place when the parent id names no span that can be an ancestor."""
    dropped_ancestors: int = 0
    """The dropped spans between this span and that ancestor, or up to the top without one."""
    direct: bool = True
    """Whether all of those spans have probability 0."""
    unboosted: Threshold | None = None
    """On a boosted span, the threshold that it had at its start."""
    in_segment: bool = False
    """The span lies in a later segment, whose randomness is its `rv`. Descendants inherit this.

    An older release of this package passes on `rv` without it. Ancestry never leaves a segment,
    though a parent id may: that depends on another randomness, so no estimate may follow it.
    """
    begins_segment: bool = False
    """The span is the top of its segment, and its real parent lies in another.

    Another sampler's spans may repeat this from their caller, whose `rv` they then share.
    """
    dropped_descendants: int = 0
    """On a local root, at least this many spans under it were dropped, in any of its segments.

    Spans of probability 0 do not count. Unlike the other fields, this depends on the randomness,
    so it is evidence for warnings and widths, and never for an estimate.
    """
    rounded_up: bool = False
    """The span has weight 1 only by rounding, so its service does drop spans like it.

    This shows that a limit was being reached, even if no root that counts drops is exported.
    """
    redrawn: bool = False
    """A sampler of the archived `p;r` got no `r` from our caller, and drew one of its own."""
    by_attribute: bool = False
    """The span had no threshold, and this one stands for a weight in an attribute.

    Its sampler need not have compared it with the randomness, as Azure's and Honeycomb's do not.
    """
    stamped: bool = False
    """`pts` has a stamp, which names the caller if it is tied to the span's exported parent."""
    selective_boost: bool = False
    """Other spans with its status and duration may have had no such boost."""
    before_floor: Threshold | None = None
    """On a span that its trace's floor raised, about the threshold that others like it have."""
    judged: bool = False
    """Its policy has `unusual`, so failed and slow spans like it were likely to be kept."""
    signs: DrawSigns = NO_SIGNS
    """What its sampler noticed of a shared or skewed randomness."""
    later_threshold: Threshold = 0
    """What a later stage wrote on a span of unknown weight. It tells only of that stage."""
    contradicted: bool = False
    """An attribute gives another weight than the threshold, as behind a proxy that samples."""

    @property
    def bridges(self) -> bool:
        """Whether ancestry passes from and through this span to a further ancestor."""
        return self.origin in (Origin.OURS, Origin.RELAYED)


def read_sampling(tracestate: str) -> Sampling:
    """Never raises: what cannot be read gives an unknown weight."""
    entries = parse_exported(tracestate)
    pts = parse_pts(entries.get("pts", ""))
    ot = parse_ot(entries.get("ot", ""))
    threshold = ot.threshold_since(pts.threshold if pts else None)
    weight = parse_weight(SAMPLE_RATE, entries.get(ATTRIBUTE_WEIGHT))
    if threshold is None and weight:
        threshold = NEVER - round(NEVER / weight)
        return Sampling(Origin.PLAIN, threshold, start_threshold=threshold, by_attribute=True)
    if pts and _has_unknown_weight(pts) and ot.archived_threshold is None:
        # A Collector takes a missing `th` for `th:0`, and writes what it makes of that.
        sampling = _sampling_of(pts, None)
        if threshold:
            sampling = _resampled(sampling)._replace(later_threshold=threshold)
    else:
        sampling = _sampling_of(pts, threshold)
    if threshold is not None and weight:
        sampling = sampling._replace(contradicted=_contradicts(weight, threshold, pts))
    if sampling.origin in (Origin.OURS, Origin.RESAMPLED):
        sampling = sampling._replace(signs=parse_signs(entries["pts"]))
    if pts is not None and has_stamp(entries["pts"]):
        sampling = sampling._replace(stamped=True)
    if pts is None or pts.in_segment or ot.archived_index is None:
        return sampling
    return sampling._replace(redrawn=min(ot.archived_index, BITS) != pts.trace_index)


def _sampling_of(pts: Pts | None, threshold: Threshold | None) -> Sampling:
    exported_at = threshold or 0
    if pts is None:
        return Sampling(Origin.PLAIN, threshold, start_threshold=exported_at)

    direct = pts.dropped_ancestors == pts.excluded_ancestors
    if _is_relayed(pts, threshold):
        # The entry describes the remote parent, which is thus one more dropped ancestor.
        return Sampling(
            origin=Origin.RELAYED,
            threshold=threshold,
            start_threshold=exported_at,
            ancestor=pts.ancestor,
            dropped_ancestors=pts.dropped_ancestors + 1,
            direct=direct and pts.threshold == NEVER,
            in_segment=pts.in_segment,
        )

    ours = Sampling(
        origin=Origin.OURS,
        threshold=threshold,
        start_threshold=max(exported_at, _start_threshold(pts)),
        ancestor=pts.ancestor,
        dropped_ancestors=pts.dropped_ancestors,
        direct=direct,
        unboosted=None if pts.boost is None else pts.threshold,
        in_segment=pts.in_segment,
        begins_segment=pts.begins_segment,
        dropped_descendants=pts.dropped_descendants,
        rounded_up=pts.rounded_up,
        selective_boost=pts.selective_boost,
        before_floor=pts.before_floor,
        judged=pts.judged,
    )
    return ours if exported_at <= _written(pts) else _resampled(ours)


def _written(pts: Pts) -> Threshold:
    """The threshold with which our sampler exported the span."""
    return min((t for t in (pts.threshold, pts.boost) if t is not None), default=0)


def _resampled(ours: Sampling) -> Sampling:
    # The later stage removes ancestors without updating `a` in their descendants. As R rises, a
    # span's tie to `a` could then appear, vanish and appear again, which no estimator can weigh.
    return ours._replace(origin=Origin.RESAMPLED, ancestor=ours.ancestor if ours.direct else None)


def _has_unknown_weight(pts: Pts) -> bool:
    """Whether our sampler followed a remote parent's flag, which came without a threshold."""
    return pts.threshold is None and pts.boost is None and not pts.names_its_writer


def _contradicts(weight: float, threshold: Threshold, pts: Pts | None) -> bool:
    """An attribute may be rounded, or left as it was by a stage that raised the threshold.

    A weight of 1 is what a stage writes that drops nothing.
    """
    thresholds = threshold, min(threshold, _written(pts)) if pts else threshold
    weights = (1 / probability_of(each) for each in thresholds if each < NEVER)
    return weight > 1 and all(abs(weight - each) >= max(0.99, each / 100) for each in weights)


def _is_relayed(pts: Pts, threshold: Threshold | None) -> bool:
    """Whether the span has entries that our sampler never gives to a span that it exports."""
    if pts.names_its_writer:
        return True
    if pts.boost is not None:
        return False
    if threshold is None or pts.threshold is None:
        return threshold != pts.threshold
    return threshold < pts.threshold


def _start_threshold(pts: Pts) -> Threshold:
    if pts.boost is None:
        return pts.threshold or 0
    # A boosted span carries `t` only if it was kept at its start; `p` is compared with `r`.
    if pts.threshold is None or pts.threshold == NEVER:
        return NEVER
    was_dropped = pts.threshold in THRESHOLDS[pts.trace_index + 1 :]
    return NEVER if was_dropped else pts.threshold
