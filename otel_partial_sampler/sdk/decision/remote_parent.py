"""What a parent's flag and tracestate say, when its state did not come to us in memory.

The parent need not have written them. Another sampler passes on its own caller's `pts` unread,
and may or may not correct `th`. Contradictions give an unknown weight, never a guessed one.
"""

from collections.abc import Mapping
from functools import lru_cache

from ...log import QuietLog
from ...wire.ot import Ot, parse_ot
from ...wire.pts import EarlierAncestry, Pts, cut_ancestor, parse_shape
from ...wire.stamp import MARKER
from ...wire.threshold import MAX_RANDOMNESS, NEVER, Threshold, probability_of
from ..state.spans import FOLLOWS, LocalTrace, SpanState, Subtree

_NO_PTS = Pts(0)  # for one that is missing or void
_DROPPED_SUBTREE = Subtree(None, NEVER, False)


def read_remote_parent(
    local_trace: LocalTrace, entries: Mapping[str, str], sampled: int, log: QuietLog
) -> int:
    """Gives the trace a stand-in for its parent, and what that sent. Returns the randomness."""
    text, _, stamp = entries.get("pts", "").partition(MARKER)
    if ";" in stamp:  # a later release's fields
        stamp, _, later = stamp.partition(";")
        text += ";" + later
    shape, ancestor = cut_ancestor(text)
    ot, threshold, pts, written, local_trace.earlier_ancestry, usual = _read(
        entries.get("ot", ""), shape, sampled
    )
    if pts is _NO_PTS:
        ancestor, stamp = None, ""

    trace_id = local_trace.trace_id
    randomness = trace_id & MAX_RANDOMNESS
    if ot.randomness is not None:
        randomness = ot.randomness
    elif ot.archived_index is not None and ot.randomness_for(trace_id) != randomness:
        randomness = ot.randomness_for(trace_id)
        ot = ot._replace(randomness=randomness)  # Peers that do not read `r` then agree with us.
        if pts is not _NO_PTS:  # Its writer sent no `rv`, so it decided by the trace id.
            log.warn(
                "A sampler of the archived p;r drew its own randomness, so it keeps other traces "
                "than its caller. Set write_archived in that caller's policy."
            )

    if sampled and threshold is not None and randomness >= threshold:
        remote_parent = usual
    elif written is not None and randomness < written:
        # It was dropped, even if an `always_on` service in between has set the sampled flag.
        remote_parent = (
            _stand_in(pts, sampled, ancestor, written, False) if sampled or ancestor else usual
        )
    else:
        # A platform such as Cloud Run may clear the flag of a kept caller. Following the flag would
        # export fewer spans than their threshold says. A sampler that drops a span erases `th`,
        # or else, if it knows only the archived `p;r`, erases `p`.
        was_kept = threshold is not None and randomness >= threshold
        was_kept &= ot.archived_index is None or ot.archived_threshold is not None
        followed = threshold if was_kept else None
        remote_parent = _stand_in(pts, sampled, ancestor, followed, was_kept or bool(sampled))
        if not sampled and written is not None and (pts.dropped_ancestors or not ancestor):
            remote_parent.ancestor = None
            remote_parent.dropped_ancestors = 0
            remote_parent.excluded_ancestors = 0
            log.warn(
                "A service without this package dropped its spans, and its caller did not name "
                "itself, so ancestry ends there. "
                "Set OTEL_PROPAGATORS=partial,baggage in that caller."
            )
    local_trace.remote_parent = remote_parent
    local_trace.remote_threshold = written
    local_trace.ot = ot
    local_trace.stamp = stamp
    return randomness


@lru_cache(maxsize=1024)  # Callers send few shapes, and parsing one takes longer than a decision.
def _read(
    ot: str, shape: str, sampled: int
) -> tuple[Ot, int | None, Pts, int | None, EarlierAncestry | None, SpanState]:
    """`ot` and its threshold, `pts` and its threshold, `up`, and the usual stand-in.

    That one serves every trace whose flag agrees with its threshold, and which needs no ancestor
    from the header. Making one each time would add a twentieth to a request's decisions.
    """
    pts = parse_shape(shape) or _NO_PTS
    entry = parse_ot(ot)
    threshold = entry.threshold_since(pts.threshold)
    earlier_ancestry = (pts.earlier_ancestry or EarlierAncestry()) if pts.in_segment else None
    usual = _stand_in(pts, sampled, None, threshold if sampled else pts.threshold, bool(sampled))
    return (
        entry._replace(threshold=threshold),
        threshold,
        pts,
        pts.threshold,
        earlier_ancestry,
        usual,
    )


def _stand_in(
    pts: Pts, sampled: int, ancestor: int | None, threshold: Threshold | None, kept: bool
) -> SpanState:
    remote_parent: SpanState = SpanState()
    remote_parent.ancestor = ancestor
    remote_parent.followed_threshold = threshold
    remote_parent.kept = kept
    remote_parent.dropped_ancestors, remote_parent.excluded_ancestors = (
        pts.dropped_ancestors,
        pts.excluded_ancestors,
    )
    remote_parent.probability = 0.0 if pts.threshold == NEVER and not sampled else FOLLOWS
    remote_parent.subtree = _DROPPED_SUBTREE if pts.subtree_dropped else None
    if pts.floor is not None:
        remote_parent.floor = probability_of(pts.floor)
    remote_parent.prospect = pts.prospect
    return remote_parent
