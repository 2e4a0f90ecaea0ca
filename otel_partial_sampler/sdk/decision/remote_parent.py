"""Reads a remote parent's sampled flag and tracestate, and makes a SpanState to stand in for it.

A local parent that another sampler has decided on is read in the same way.

The parent need not have written its tracestate. Another sampler passes on its own caller's `pts`
unread, and may or may not correct `th`. Contradictions give an unknown weight, never a guessed one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from ...log import QuietLog
from ...wire.ot import Ot, parse_ot
from ...wire.pts import EarlierAncestry, Pts, cut_ancestor, parse_shape
from ...wire.stamp import MARKER
from ...wire.threshold import MAX_RANDOMNESS, NEVER, Randomness, Threshold, probability_of
from ..state.spans import FOLLOWS, LocalTrace, SpanState, Subtree

_NO_PTS = Pts(trace_index=0)  # for an entry that is missing or invalid
_DROPPED_SUBTREE = Subtree(rule=None, threshold=NEVER, kept=False)


@dataclass(frozen=True, slots=True)  # Slots are faster to read than a named tuple's fields.
class _Header:
    """What a parent's headers say, apart from the ids in them."""

    ot: Ot
    pts: Pts
    threshold: Threshold | None
    """The one in force, from `ot`."""
    written_threshold: Threshold | None
    """The one that this package wrote in `pts`."""
    sets_randomness: bool
    """Whether `ot` has an `rv`, or an archived `r`."""
    earlier_ancestry: EarlierAncestry | None
    usual_parent: SpanState
    """Stands in for every parent whose flag agrees with its threshold, and whose `a` is not needed.

    Making one for each request would add a twentieth to its decisions.
    """


def read_remote_parent(
    local_trace: LocalTrace, entries: Mapping[str, str], sampled: int, log: QuietLog
) -> Randomness:
    """Sets all fields of the LocalTrace that come from its parent. Returns the randomness."""
    text, _, stamp = entries.get("pts", "").partition(MARKER)
    if ";" in stamp:  # a later release's fields
        stamp, _, later = stamp.partition(";")
        text += ";" + later
    shape, ancestor = cut_ancestor(text)
    header = _read(entries.get("ot", ""), shape, sampled)
    ot, pts = header.ot, header.pts
    threshold, written = header.threshold, header.written_threshold
    if pts is _NO_PTS:
        ancestor, stamp = None, ""

    trace_id = local_trace.trace_id
    randomness = trace_id & MAX_RANDOMNESS
    if header.sets_randomness:
        ot, randomness = _with_randomness(header, trace_id, log)

    if sampled and threshold is not None and randomness >= threshold:
        remote_parent = header.usual_parent
    elif written is not None and randomness < written:
        # It was dropped, even if an `always_on` service in between has set the sampled flag.
        remote_parent = header.usual_parent
        if sampled or ancestor:
            remote_parent = _stand_in(pts, sampled, ancestor, written, kept=False)
    else:
        remote_parent = _stand_in(pts, sampled, ancestor, None, kept=bool(sampled))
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
    local_trace.earlier_ancestry = header.earlier_ancestry
    local_trace.ot = ot
    local_trace.stamp = stamp
    return randomness


@lru_cache(maxsize=1024)  # Callers send few shapes, and parsing one takes longer than a decision.
def _read(ot_text: str, shape: str, sampled: int) -> _Header:
    ot, pts = parse_ot(ot_text), parse_shape(shape) or _NO_PTS
    threshold = ot.threshold_since(pts.threshold)
    followed = threshold if sampled else pts.threshold
    return _Header(
        ot=ot._replace(threshold=threshold),
        pts=pts,
        threshold=threshold,
        written_threshold=pts.threshold,
        sets_randomness=ot.randomness is not None or ot.archived_index is not None,
        earlier_ancestry=(pts.earlier_ancestry or EarlierAncestry()) if pts.in_segment else None,
        usual_parent=_stand_in(pts, sampled, ancestor=None, threshold=followed, kept=bool(sampled)),
    )


def _with_randomness(header: _Header, trace_id: int, log: QuietLog) -> tuple[Ot, Randomness]:
    """The `ot` entry to pass on, and the randomness that its `rv` or archived `r` gives."""
    ot = header.ot
    if ot.randomness is not None:
        return ot, ot.randomness
    randomness = ot.randomness_for(trace_id)
    if randomness != trace_id & MAX_RANDOMNESS:
        ot = ot._replace(randomness=randomness)  # Peers that do not read `r` then agree with us.
        if header.pts is not _NO_PTS:  # Its writer sent no `rv`, so it decided by the trace id.
            log.warn(
                "A sampler of the archived p;r drew its own randomness, so it keeps other traces "
                "than its caller. Set write_archived in that caller's policy."
            )
    return ot, randomness


def _stand_in(
    pts: Pts, sampled: int, ancestor: int | None, threshold: Threshold | None, kept: bool
) -> SpanState:
    remote_parent: SpanState = SpanState()
    remote_parent.ancestor = ancestor
    remote_parent.followed_threshold = threshold
    remote_parent.kept = kept
    remote_parent.dropped_ancestors = pts.dropped_ancestors
    remote_parent.excluded_ancestors = pts.excluded_ancestors
    remote_parent.probability = 0.0 if pts.threshold == NEVER and not sampled else FOLLOWS
    remote_parent.subtree = _DROPPED_SUBTREE if pts.subtree_dropped else None
    if pts.floor is not None:
        remote_parent.floor = probability_of(pts.floor)
    remote_parent.prospect = pts.prospect
    return remote_parent
