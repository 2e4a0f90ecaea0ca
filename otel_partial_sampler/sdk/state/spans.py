"""What the sampler knows of a span. It is stored on the span's context, as its tracestate.

So it reaches children in any thread or task, outlives the span, and needs no table to clean up.
The fields that are always set are slots, which take a tenth of the time to write. The others keep
their class's default until a policy needs them. A constructor would add a sixth to a decision.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ...policy.language.matching import NO_SURROUNDINGS
from ...policy.language.model import Parent, Policy
from ...policy.running.plan import ReadyRule
from ...wire.draws import (
    CLEARED_FLAGS,
    FEWEST_REQUESTS,
    USUAL_SPLIT_AFTER,
    Arrival,
    DrawSigns,
    format_signs,
)
from ...wire.ot import Ot, format_ot
from ...wire.pts import EarlierAncestry, Prospect, format_pts
from ...wire.serial import Serial, with_serial
from ...wire.stamp import MARKER, hash_in
from ...wire.threshold import NEVER, Randomness, Threshold, index_of, mixed
from ...wire.tracestate import with_ours
from ..internals import DropResult, LazyTraceState
from ..pitfalls.blind_spots import AsStarted
from ..randomness.monitor import RandomnessMonitor
from .candidates import BoostCandidate
from .pressure import BackPressure

FOLLOWS = -1.0
"""In place of a probability, for a span that takes its threshold from an ancestor."""


class LocalTrace:
    """A span with no local parent, and its descendants in this process. See `LocalTraces.begin`."""

    policy: Policy
    """The policy in force when the top span started. It says how these spans are exported."""
    trace_id: int
    parent_id: int
    """The parent of the span at the top, which no other span here has."""
    relation: Parent
    """Whether that parent is remote, local, or none."""
    remote_parent: "SpanState | None"
    """Stands in for that parent, if it is trusted. It may also be another sampler's local span."""
    remote_threshold: Threshold | None
    """That parent's threshold from `pts`, which unlike `th` is there even if it was dropped."""
    stamp: str
    """The caller's stamp, unchecked. Checking it at once would add a tenth to the decisions."""
    spans_started: int
    spans_dropped: int
    """It leaves out spans of probability 0, and includes those of later segments."""
    randomness: Randomness
    rounding: float
    """The random number in (1, 2] by which `mixed` rounds probabilities. A halving doubles it."""
    halvings: int
    """How often back pressure halves the probability of every span here."""
    least_kept: float
    """The lowest probability at which a span here is kept."""
    inherited: Mapping[str, str]
    """The parent's tracestate, whose other vendors' entries are passed on."""
    ot: Ot
    pressure: BackPressure
    monitor: RandomnessMonitor
    cached_entries: tuple[object, dict[str, str]] | None
    """Most kept spans under kept parents share their entries, so the latest are remembered."""
    earlier_ancestry: EarlierAncestry | None
    """Only in a later segment: the parent to export for spans with no kept ancestor in it."""

    __slots__ = (
        "cached_entries",
        "earlier_ancestry",
        "halvings",
        "inherited",
        "least_kept",
        "monitor",
        "ot",
        "parent_id",
        "policy",
        "pressure",
        "randomness",
        "relation",
        "remote_parent",
        "remote_threshold",
        "rounding",
        "spans_dropped",
        "spans_started",
        "stamp",
        "trace_id",
    )

    arrival = Arrival.NOT_CUT

    @property
    def in_segment(self) -> bool:
        """Whether the randomness is that of a later segment, begun here or by a caller."""
        return self.earlier_ancestry is not None

    def caller_of(self, parent_id: int) -> str | None:
        """The hash of the service that called a span with this parent, if it sent a stamp."""
        if parent_id != self.parent_id or self.remote_parent is None or self.relation != "remote":
            return None
        return hash_in(self.stamp, parent_id) if self.stamp else None

    def is_remote(self, ancestor: int | None) -> bool:
        """Whether this ancestor is known from a header, and so lies in another process."""
        sources = self.remote_parent, self.earlier_ancestry
        named = (each.ancestor for each in sources if each is not None)
        return self.relation == "remote" and ancestor in (self.parent_id, *named)

    def signs(self, *, begins_segment: bool) -> str:
        """The fields of `wire/draws.py`, for the span at the top."""
        monitor = self.monitor
        requests = monitor.given.requests.get(self.randomness, 0)
        if not (begins_segment or requests >= FEWEST_REQUESTS or monitor.has_noticed):
            return ""
        spans = self.policy.split_after if begins_segment else None
        signs = DrawSigns(
            split_after=spans if isinstance(spans, int) else USUAL_SPLIT_AFTER,
            arrival=self.arrival,
            requests=requests,
            crowd=monitor.crowd,
            ids=monitor.ids(is_root=not self.parent_id),
        )
        return format_signs(signs)


class CutRequest(LocalTrace):
    """A request that begins a segment, since many before it came with the same randomness."""

    __slots__ = ("arrival",)


class Segment(LocalTrace):
    """A later segment of a long trace. It refers only to the first, so others can be freed."""

    __slots__ = ("first",)

    first: LocalTrace

    @property
    def spans_dropped(self) -> int:
        return self.first.spans_dropped

    @spans_dropped.setter
    def spans_dropped(self, count: int) -> None:
        self.first.spans_dropped = count

    def is_remote(self, ancestor: int | None) -> bool:
        return self.first.is_remote(ancestor)


class Subtree(NamedTuple):
    """The decision that a rule with `descendants` hands down from the span that it matched."""

    rule: ReadyRule | None
    """None when the rule is a caller's."""
    threshold: Threshold | None
    kept: bool


class SpanState(LazyTraceState, DropResult):
    """The decision on one span.

    It is also the SamplingResult of a dropped span, since a second object would cost a tenth more.
    """

    local_trace: LocalTrace
    probability: float
    """The policy's, before rounding. FOLLOWS if the span takes `followed_threshold` instead."""
    followed_threshold: Threshold | None
    kept: bool
    parent_id: int
    """The span's parent. Another sampler may give this same object to spans with other parents."""
    ancestor: int | None
    """The nearest ancestor that was kept at its start, which may be the parent."""
    dropped_ancestors: int
    """The spans between that ancestor and this one."""
    excluded_ancestors: int
    """How many of those have probability 0."""
    subtree: Subtree | None
    service_hash: str | None
    """Of the service's name. Two services in one process may share a LocalTrace."""
    candidate: BoostCandidate | None = None
    """The span's own or, if no boost could need the span, that of its nearest ancestor with one."""
    surroundings = NO_SURROUNDINGS
    as_started: AsStarted | None = None
    """Set on recorded spans for as long as `BlindSpots` checks them."""
    has_parent_to_follow = False
    """A rule dropped it alone, or a floor raised it, so its children follow `parent_to_follow`."""
    parent_to_follow: "SpanState | None" = None
    follows_cleared_flags = False
    """Other requests with its threshold were dropped, since their sampled flag had been cleared."""
    similar_are_dropped = False
    """Spans like it are dropped, though it took probability 1 from its parent or its floor."""
    floor: float | None = None
    """A power of 1/2, or 0 once it has ended. None until an entry has picked one."""
    before_floor: Threshold | None = None
    """The span's own threshold, if the floor raised it and it is not the entry."""
    begins_whole_trace = False
    """The span is the entry, and its trace's randomness reaches the floor."""
    prospect = Prospect.NONE
    """On the stand-in for a dropped remote parent: whether a boost may yet keep that."""
    serial: Serial | None = None
    """Given as the span is exported."""

    __slots__ = (
        "ancestor",
        "dropped_ancestors",
        "excluded_ancestors",
        "followed_threshold",
        "kept",
        "local_trace",
        "parent_id",
        "probability",
        "service_hash",
        "subtree",
    )

    @property
    def threshold(self) -> Threshold | None:
        """At the span's start, or None for an unknown weight. A decision does not need it."""
        if self.probability == FOLLOWS:
            return self.followed_threshold
        return mixed(self.probability, self.local_trace.rounding) if self.probability else NEVER

    @property
    def relation(self) -> Parent:
        local_trace = self.local_trace
        is_top = self.parent_id == local_trace.parent_id and not isinstance(local_trace, Segment)
        return local_trace.relation if is_top else "local"

    @property
    def is_excluded(self) -> bool:
        """Whether a rule has dropped this span, or an ancestor, with all its descendants."""
        return self.subtree is not None and self.subtree.threshold == NEVER

    def follow(self, threshold: Threshold | None, kept: bool) -> None:
        self.probability = 0.0 if threshold == NEVER else FOLLOWS
        self.followed_threshold, self.kept = threshold, kept

    def across_segments(self) -> tuple[int | None, int]:
        """`ancestor` and `dropped_ancestors` as they would be had the trace not been cut."""
        earlier = self.local_trace.earlier_ancestry
        if earlier is None or self.ancestor is not None:
            return self.ancestor, self.dropped_ancestors
        return earlier.ancestor, earlier.dropped_ancestors + self.dropped_ancestors

    def floor_to_send(self) -> Threshold | None:
        """A policy without `whole` applies no floor, but still passes on its caller's."""
        floor, remote_parent = self.floor, self.local_trace.remote_parent
        if floor is None and remote_parent is not None:
            floor = remote_parent.floor
        return None if floor is None else mixed(floor, 2.0)

    def exported_pts(self, threshold: Threshold | None, boost: BoostCandidate | None = None) -> str:
        """For a span with this threshold at its start, which was kept then or by this boost."""
        local_trace, candidate, own = self.local_trace, self.candidate, self.before_floor
        is_top, is_cut = self.parent_id == local_trace.parent_id, isinstance(local_trace, Segment)
        begins_segment = is_top and (is_cut or bool(local_trace.arrival))
        descendants = local_trace.spans_dropped if is_top and not is_cut else 0
        was_below_1 = 0 < self.probability < 1 or self.similar_are_dropped
        pts = format_pts(
            index_of(local_trace.randomness),
            threshold,
            ancestor=self.ancestor if self.dropped_ancestors else None,
            dropped_ancestors=self.dropped_ancestors,
            excluded_ancestors=self.excluded_ancestors,
            boost=boost.threshold if boost else None,
            in_segment=local_trace.in_segment,
            begins_segment=begins_segment,
            dropped_descendants=1 << descendants.bit_length() >> 1,  # a power of 2
            rounded_up=threshold == 0 and was_below_1,
            selective_boost=boost is not None and boost.selective,
            floor=self.floor_to_send(),
            before_floor=None if own == threshold else own,
            judged=candidate is not None and candidate.judged,
        )
        if is_top:
            pts += local_trace.signs(begins_segment=begins_segment)
        if self.follows_cleared_flags:
            pts += CLEARED_FLAGS
        return pts + MARKER + local_trace.stamp if local_trace.caller_of(self.parent_id) else pts

    def format_entries(self) -> dict[str, str]:
        entries = self._unnumbered_entries()
        return with_serial(entries, self.serial) if self.serial and self.kept else entries

    def _unnumbered_entries(self) -> dict[str, str]:
        local_trace, threshold, candidate = self.local_trace, self.threshold, self.candidate
        if self.kept:
            if self.dropped_ancestors or self.parent_id == local_trace.parent_id:
                return self.entries_with(threshold, self.exported_pts(threshold))
            # This is all in `exported_pts` that can differ between kept spans under kept parents.
            was_below_1 = 0 < self.probability < 1 or self.similar_are_dropped
            judged = candidate is not None and candidate.judged
            key = threshold, was_below_1, self.floor, self.before_floor, judged
            if (cached := local_trace.cached_entries) is None or cached[0] != key:
                entries = self.entries_with(threshold, self.exported_pts(threshold))
                cached = local_trace.cached_entries = key, entries
            return cached[1]
        is_candidate = candidate is not None and candidate.parent_id == self.parent_id
        pts = format_pts(
            index_of(local_trace.randomness),
            threshold,
            ancestor=self.ancestor,
            dropped_ancestors=self.dropped_ancestors,
            excluded_ancestors=self.excluded_ancestors,
            subtree_dropped=self.is_excluded,
            in_segment=local_trace.in_segment,
            earlier_ancestry=local_trace.earlier_ancestry if self.ancestor is None else None,
            floor=self.floor_to_send(),
            prospect=candidate.prospect() if candidate and is_candidate else Prospect.NONE,
        )
        return self.entries_with(None, pts)

    def is_final(self) -> bool:
        """A kept span's text changes until its export, and a local root's as spans are dropped."""
        return not self.kept or (
            self.serial is not None and self.parent_id != self.local_trace.parent_id
        )

    def entries_with(self, threshold: Threshold | None, pts: str) -> dict[str, str]:
        """The whole tracestate, given its `th` and `pts`."""
        local_trace = self.local_trace
        ot = format_ot(local_trace.ot, threshold, archived=local_trace.policy.write_archived)
        return with_ours(local_trace.inherited, ot, pts)
