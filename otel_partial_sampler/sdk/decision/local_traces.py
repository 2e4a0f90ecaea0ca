"""Makes each LocalTrace, with its randomness and the back pressure that applies to it.

A root's randomness comes from its trace id, or is drawn under `draw_randomness`. An `rv` that the
application puts in a root's tracestate, through a parent context without valid ids, outranks both.
"""

from random import Random, SystemRandom
from types import MappingProxyType

from opentelemetry.trace import DEFAULT_TRACE_STATE, TraceState

from ...log import QuietLog
from ...policy.language.model import Parent, Policy
from ...policy.running.limit import Clock
from ...policy.running.plan import Plan
from ...wire.draws import Arrival
from ...wire.ot import EMPTY, Ot, parse_ot
from ...wire.pts import EarlierAncestry
from ...wire.threshold import BITS, LEAST_KEPT, MAX_RANDOMNESS, Randomness, index_of, least_kept
from ..internals import entries_of
from ..pitfalls.cleared_flags import ClearedFlags
from ..randomness.monitor import USUAL_REQUESTS, RandomnessMonitor, hashed_randomness
from ..state.pressure import BackPressure
from ..state.spans import CutRequest, LocalTrace, Segment, SpanState
from .remote_parent import read_remote_parent
from .segments import SegmentDraws

_NO_ENTRIES: MappingProxyType[str, str] = MappingProxyType({})
_LOGGED_REQUESTS = 256
"""A warning is logged when this many requests have come with one randomness."""


class LocalTraces:
    def __init__(self, seed: int | None, clock: Clock, log: QuietLog) -> None:
        # The system's generator has no state for `random.seed()` to set, or for a fork to copy.
        self._random = SystemRandom() if seed is None else Random(seed)
        self._salt = self._random.getrandbits(60)
        self._draws, self._log, self.pressure = SegmentDraws(seed), log, BackPressure(clock, log)
        self.monitor, self.cleared_flags = RandomnessMonitor(clock, log), ClearedFlags(log)

    def begin(
        self,
        plan: Plan,
        trace_id: int,
        parent_id: int,
        relation: Parent,
        trace_state: TraceState,
        flags: int,
    ) -> LocalTrace:
        """For a span whose parent has no SpanState. `trace_state` and `flags` are the parent's."""
        policy = plan.policy
        monitor = self.monitor
        local_trace = LocalTrace()
        rounding_seed = trace_id
        local_trace.trace_id = trace_id
        local_trace.parent_id = parent_id
        local_trace.relation = relation
        local_trace.spans_started, local_trace.spans_dropped = 1, 0
        is_given = True  # The randomness comes from a caller or from the application.
        if relation != "none" and (policy.trust_callers or relation == "local"):
            local_trace.inherited = entries = entries_of(trace_state)
            randomness = read_remote_parent(local_trace, entries, flags & 1, self._log)
            if monitor.distrusts_given_ids and _is_undecided(local_trace):
                randomness = hashed_randomness(trace_id)
                local_trace.ot = local_trace.ot._replace(randomness=randomness)
        else:
            local_trace.remote_parent = local_trace.earlier_ancestry = None
            if trace_state is not DEFAULT_TRACE_STATE and (ot := _root_ot(relation, trace_state)):
                randomness = ot.randomness_for(trace_id)
                local_trace.ot, local_trace.inherited = ot, entries_of(trace_state)
            elif policy.draw_randomness or relation == "remote" or monitor.distrusts_own_ids:
                randomness, is_given = self._random.getrandbits(BITS), False
                rounding_seed = self._random.getrandbits(BITS)
                local_trace.ot = Ot(randomness=randomness)
                local_trace.inherited = entries_of(trace_state)
            else:
                randomness, is_given = trace_id & MAX_RANDOMNESS, False
                local_trace.ot, local_trace.inherited = EMPTY, _NO_ENTRIES
                own = monitor.own
                seen = own.requests
                if randomness in seen:
                    seen[randomness] += 1
                    if seen[randomness] > USUAL_REQUESTS:
                        monitor.review_own(repeated=True)
                else:
                    seen[randomness] = 1
                    if len(seen) >= own.review_at:
                        monitor.review_own(repeated=False)
        if is_given:
            given = monitor.given
            seen = given.requests
            if randomness in seen:
                seen[randomness] = requests = seen[randomness] + 1
                if requests > USUAL_REQUESTS:
                    self._count_shared(plan, local_trace, randomness, requests)
            else:
                seen[randomness] = 1
                if len(seen) >= given.review_at:
                    monitor.review_given()
        if policy.write_archived:
            local_trace.ot = local_trace.ot._replace(archived_index=index_of(randomness))

        # A salted hash is the same each time a trace comes here, and unrelated to its randomness.
        rounding = 2.0 - (hash((rounding_seed, self._salt)) & 0x3FFFFFFF) * 2.0**-30
        # The rest repeats `_set_randomness`, as a call would add 3% to a request's decisions.
        pressure, halvings = self.pressure, 0
        if pressure.processors and policy.back_pressure and (halvings := pressure.for_new_trace()):
            rounding *= 2**halvings
        local_trace.pressure = pressure
        local_trace.halvings = halvings
        local_trace.monitor = monitor
        local_trace.randomness = randomness
        local_trace.rounding = rounding
        local_trace.cached_entries = None
        local_trace.least_kept = LEAST_KEPT[(randomness ^ MAX_RANDOMNESS).bit_length()] * rounding
        local_trace.policy = policy
        return local_trace

    def _count_shared(
        self, plan: Plan, local_trace: LocalTrace, randomness: Randomness, requests: int
    ) -> None:
        """Requests with one randomness count towards one segment.

        Once they have started `split_after` spans, each later request begins a segment of its own.
        """
        spans = self.monitor.spans_sharing(randomness, local_trace, enough=plan.floor_spans)
        if spans >= plan.floor_spans:
            local_trace.spans_started = plan.floor_spans + 1
        if requests != _LOGGED_REQUESTS:
            return
        if plan.rules or plan.default.fixed != 1 or plan.default.follows_parent:
            self._log.warn(
                "One trace, or one rv, has come as %d requests. %s "
                "If these are a job's tasks, let each begin a trace that links to the job.",
                requests,
                "Later ones are sampled one by one, as segments."
                if plan.default in plan.splitting
                else "They are all kept or all dropped, since this policy cuts no trace.",
            )

    def begin_segment(self, policy: Policy, state: SpanState) -> None:
        """Moves a span that is not yet decided from its parent's segment to the top of its own."""
        old = state.local_trace
        is_request = state.parent_id == old.parent_id and not isinstance(old, Segment)
        new = _cut_request(old) if is_request else _segment_after(old)
        new.trace_id, new.parent_id, new.inherited = old.trace_id, state.parent_id, old.inherited
        # A root is in no later segment: its trace begins with the new randomness.
        new.earlier_ancestry = (
            EarlierAncestry(*state.across_segments()) if state.parent_id else None
        )
        randomness, rounding = self._draws.draw()
        has_index = policy.write_archived or old.ot.archived_index is not None
        index = index_of(randomness) if has_index else None
        new.ot = Ot(randomness=randomness, archived_index=index, unknown=old.ot.unknown)
        self._set_randomness(new, policy, randomness, rounding)
        state.local_trace, state.ancestor = new, None
        state.dropped_ancestors = state.excluded_ancestors = 0

    def _set_randomness(
        self, new: LocalTrace, policy: Policy, randomness: Randomness, rounding: float
    ) -> None:
        pressure, halvings = self.pressure, 0
        if pressure.processors and policy.back_pressure and (halvings := pressure.for_new_trace()):
            rounding *= 2**halvings
        new.pressure, new.halvings, new.spans_started = pressure, halvings, 1
        new.randomness, new.rounding, new.cached_entries = randomness, rounding, None
        new.least_kept = least_kept(randomness, rounding)
        new.policy = policy
        new.monitor = self.monitor


def _segment_after(old: LocalTrace) -> Segment:
    new = Segment()
    new.first = old.first if isinstance(old, Segment) else old
    new.remote_parent = new.remote_threshold = None
    return new


def _cut_request(old: LocalTrace) -> CutRequest:
    """Unlike a segment under a local span, it still knows its remote parent."""
    new = CutRequest()
    new.relation, new.remote_parent, new.spans_dropped = old.relation, old.remote_parent, 0
    new.arrival = Arrival.NOT_CUT
    if old.remote_parent is not None:
        new.remote_threshold, new.stamp = old.remote_threshold, old.stamp
        sampled = old.remote_parent.kept
        new.arrival = (
            Arrival.CUT_UNDER_SAMPLED_PARENT if sampled else Arrival.CUT_UNDER_DROPPED_PARENT
        )
    return new


def _is_undecided(local_trace: LocalTrace) -> bool:
    """Whether no caller has compared the trace id with a threshold, or has sent a randomness."""
    ot, remote_parent = local_trace.ot, local_trace.remote_parent
    if ot.randomness is not None or ot.archived_index is not None or "pts" in local_trace.inherited:
        return False
    return remote_parent is not None and not remote_parent.followed_threshold


def _root_ot(relation: Parent, trace_state: TraceState) -> Ot | None:
    """The `ot` entry, if the span is a root and the application has put a randomness in it."""
    if relation != "none":
        return None
    ot = parse_ot(entries_of(trace_state).get("ot", ""))
    return None if ot.randomness is None else Ot(randomness=ot.randomness, unknown=ot.unknown)
