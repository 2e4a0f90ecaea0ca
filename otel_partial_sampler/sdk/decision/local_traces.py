"""Fills in each LocalTrace: where its randomness comes from, and the back pressure it feels."""

from random import Random, SystemRandom
from types import MappingProxyType

from opentelemetry.trace import DEFAULT_TRACE_STATE, TraceState

from ...log import QuietLog
from ...policy.language.model import Parent, Policy
from ...policy.running.limit import Clock
from ...wire.ot import EMPTY, Ot, parse_ot
from ...wire.pts import Above
from ...wire.threshold import BITS, MAX_RANDOMNESS, index_of, least_kept
from ..internals import entries_of
from .caller import read_caller
from .pressure import BackPressure
from .segments import SegmentDraws
from .state import LocalTrace, Segment, SpanState

_NO_ENTRIES: MappingProxyType[str, str] = MappingProxyType({})


class LocalTraces:
    def __init__(self, seed: int | None, clock: Clock, log: QuietLog) -> None:
        # The system's generator has no state for `random.seed()` to set, or for a fork to copy.
        self._random = SystemRandom() if seed is None else Random(seed)
        self._salt = self._random.getrandbits(60)
        self._draws, self._log, self.pressure = SegmentDraws(seed), log, BackPressure(clock, log)

    def begin(
        self,
        policy: Policy,
        trace_id: int,
        parent_id: int,
        relation: Parent,
        state: TraceState,
        flags: int,
    ) -> LocalTrace:
        """For a span whose parent has no SpanState here. `state` and `flags` are the parent's."""
        trace, rounding_seed = LocalTrace(), trace_id
        trace.trace_id, trace.parent_id, trace.relation = trace_id, parent_id, relation
        if relation != "none" and (policy.trust_callers or relation == "local"):
            trace.inherited = entries = entries_of(state)
            randomness = read_caller(trace, entries, flags & 1, self._log)
        else:
            trace.caller = trace.above = None
            if state is not DEFAULT_TRACE_STATE and relation == "none" and (ot := _root_ot(state)):
                randomness = ot.randomness_for(trace_id)
                trace.ot, trace.inherited = ot, entries_of(state)
            elif policy.draw_randomness or relation == "remote":
                randomness = self._random.getrandbits(BITS)
                rounding_seed = self._random.getrandbits(BITS)
                trace.ot, trace.inherited = Ot(randomness=randomness), entries_of(state)
            else:
                randomness = trace_id & MAX_RANDOMNESS
                trace.ot, trace.inherited = EMPTY, _NO_ENTRIES
        if policy.write_archived:
            trace.ot = trace.ot._replace(archived_index=index_of(randomness))

        # A salted hash is the same each time a trace comes here, and unrelated to its randomness.
        rounding = 2.0 - (hash((rounding_seed, self._salt)) & 0x3FFFFFFF) * 2.0**-30
        self._finish(trace, policy, randomness, rounding)
        trace.spans_dropped = 0
        return trace

    def begin_segment(self, policy: Policy, state: SpanState) -> None:
        """Moves a span that is not yet decided from its parent's segment to the top of its own."""
        old, new = state.trace, Segment()
        new.first = old.first if isinstance(old, Segment) else old
        new.trace_id, new.parent_id, new.inherited = old.trace_id, state.parent_id, old.inherited
        new.caller = new.caller_threshold = None
        new.above = Above(*state.across_segments())
        randomness, rounding = self._draws.draw()
        has_index = policy.write_archived or old.ot.archived_index is not None
        new.ot = Ot(None, randomness, index_of(randomness) if has_index else None, old.ot.unknown)
        self._finish(new, policy, randomness, rounding)
        state.trace, state.ancestor = new, None
        state.dropped_ancestors = state.excluded_ancestors = 0

    def _finish(self, new: LocalTrace, policy: Policy, randomness: int, rounding: float) -> None:
        pressure, halvings = self.pressure, 0
        if pressure.processors and policy.back_pressure and (halvings := pressure.for_new_trace()):
            rounding *= 2**halvings
        new.pressure, new.halvings, new.spans_started = pressure, halvings, 1
        new.randomness, new.rounding, new.cached_entries = randomness, rounding, None
        new.least_kept, new.policy = least_kept(randomness, rounding), policy


def _root_ot(state: TraceState) -> Ot | None:
    """A root's `ot` entry, if the application has put a randomness in it."""
    ot = parse_ot(entries_of(state).get("ot", ""))
    return None if ot.randomness is None else Ot(randomness=ot.randomness, unknown=ot.unknown)
