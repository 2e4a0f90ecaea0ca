"""The hot path: one call for each span, which finds its nearest kept ancestor and decides on it.

Two calls are positional for speed. Keywords would add 1.7% to a decision's instructions in
`Branch.probability`, and 2.5% in `decide`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

from opentelemetry.context import Context
from opentelemetry.sdk.trace.sampling import Decision, Sampler, SamplingResult
from opentelemetry.trace import Link, SpanKind, TraceState
from opentelemetry.util.types import Attributes

from ...policy.language.model import Parent
from ...policy.running.plan import Plan
from ..internals import STATE_IS_RESULT, current_span_fields
from ..pitfalls.blind_spots import BlindSpots
from ..pitfalls.leaked_contexts import LONG_TRACE, LeakedContexts, is_http
from ..pitfalls.short_lived_processes import ShortLivedProcesses
from ..state.announcements import Announcements
from ..state.spans import SpanState
from .boostable import make_candidate
from .floors import apply_floor, inherited_floor
from .local_traces import LocalTraces
from .rules import decide
from .surroundings import called_by, surroundings_of

_NOTHING: Any = MappingProxyType({})
_INTERNAL, _CLIENT = SpanKind.INTERNAL, SpanKind.CLIENT
_KEEP, _RECORD = Decision.RECORD_AND_SAMPLE, Decision.RECORD_ONLY  # An enum lookup is slow.


class PlanSampler(Sampler):
    """Runs a plan. Where plans come from is left to `PartialSampler`."""

    _announcements: Announcements | None = None

    def __init__(self, plan: Plan, seed: int | None) -> None:
        self._log = plan.log
        self._local_traces = LocalTraces(seed, plan.clock, plan.log)
        self._pressure = self._local_traces.pressure
        self._leaks, self._processes = LeakedContexts(plan.log), ShortLivedProcesses()
        self._is_set_up = False
        self._run(plan)

    def _run(self, plan: Plan) -> None:
        self._plan, self._blind_spots = plan, BlindSpots(plan)

    @abstractmethod
    def _finish_set_up(self) -> None:
        """Is called for each new trace until it sets `_is_set_up`."""

    def should_sample(
        self,
        parent_context: Context | None,
        trace_id: int,
        name: str,
        kind: SpanKind | None = None,
        attributes: Attributes = None,
        links: Sequence[Link] | None = None,
        trace_state: TraceState | None = None,
    ) -> SamplingResult:
        state: SpanState = SpanState()
        try:
            parent: Any  # the parent's TraceState at first, and then its SpanState or None
            _, parent_id, remote, flags, parent, valid = current_span_fields(parent_context)

            if (
                type(parent) is SpanState
                and not remote
                and (local_trace := parent.local_trace).trace_id == trace_id
            ):
                relation: Parent = "local"
                local_trace.spans_started += 1
                if attributes is not None and kind is not _CLIENT and is_http(attributes):
                    self._leaks.check_http(parent_context, name, is_excluded=parent.is_excluded)
            else:
                relation = "none" if not valid else "remote" if remote else "local"
                if not self._is_set_up:
                    self._finish_set_up()
                if valid and kind is _INTERNAL and attributes and is_http(attributes):
                    self._leaks.check_http(parent_context, name, is_excluded=False)
                if trace_state is not None and not valid:
                    parent = trace_state
                local_trace = self._local_traces.begin(
                    self._plan, trace_id, parent_id, relation, trace_state=parent, flags=flags
                )
                parent = local_trace.remote_parent

            plan = self._plan
            state.local_trace = local_trace
            state.parent_id = parent_id
            state.service_hash = plan.service_hash
            if parent is None or flags & 1:
                state.ancestor = None if parent is None else parent_id
                state.dropped_ancestors = state.excluded_ancestors = 0
            else:
                state.ancestor = parent.ancestor
                state.dropped_ancestors = parent.dropped_ancestors + 1
                state.excluded_ancestors = parent.excluded_ancestors
                if parent.probability == 0.0:
                    state.excluded_ancestors += 1

            if local_trace.spans_started > plan.simple_spans or (
                parent is not None and parent.subtree
            ):
                kind, given = kind or _INTERNAL, attributes or _NOTHING
                if plan.needs_surroundings:
                    caller = local_trace.caller_of(parent_id) if remote else None
                    state.surroundings = surroundings_of(
                        plan, parent, kind, given, context=parent_context, caller=caller
                    )
                branch, boostable = decide(
                    plan, state, parent, str(name), kind, given, relation, self._local_traces
                )
            else:  # The short path. `decide` would do the same, in twice the time.
                branch = plan.default
                if remote and plan.needs_surroundings:
                    state.surroundings = called_by(local_trace.caller_of(parent_id))
                if (probability := branch.fixed) is None:
                    probability = branch.probability(
                        name, kind, attributes, relation, state.surroundings
                    )
                state.probability = probability
                state.subtree = None
                if probability >= local_trace.least_kept:
                    state.kept = True
                elif plan.can_raise:
                    state.kept = False
                else:  # Most spans end here.
                    state.kept = False
                    branch.dropped += 1
                    if probability:
                        local_trace.spans_dropped += 1
                    return state if STATE_IS_RESULT else SamplingResult(Decision.DROP, None, state)
                boostable = plan.has_boosts
                if plan.floors is not None:
                    floor = state.floor = inherited_floor(plan, local_trace, parent)
                    if floor is None or floor > probability:
                        apply_floor(plan.floors, state, str(name), has_followers=False)

            is_recorded = boostable and make_candidate(
                plan, state, parent, kind, relation, announcements=self._announcements
            )
            if state.kept:
                branch.kept += 1
                decision = _KEEP
            else:
                branch.dropped += 1
                if state.probability:
                    local_trace.spans_dropped += 1
                elif local_trace.spans_started > LONG_TRACE and state.is_excluded:
                    self._leaks.check_excluded(parent_id, name, kind)
                if not is_recorded:
                    return state if STATE_IS_RESULT else SamplingResult(Decision.DROP, None, state)
                if not self._pressure.processors and branch.dropped > 10:
                    self._log.warn("Boosts do nothing without a PartialSpanProcessor.")
                decision = _RECORD
            if local_trace.spans_started > LONG_TRACE:
                self._leaks.check_recorded(parent_context, parent_id, name, kind)
            if self._processes.is_new:
                self._processes.note_first_span(plan)
            if self._blind_spots.spans_left:
                state.as_started = self._blind_spots.started(
                    name, attributes or _NOTHING, relation, state.surroundings
                )
            return SamplingResult(decision, attributes, state)
        except Exception:
            self._log.warn("Spans are dropped after a fault, and not counted.", traceback=True)
            if not hasattr(state, "excluded_ancestors"):
                # The fault came before the ancestor was known, so there is nothing to pass on.
                return SamplingResult(Decision.DROP)
            state.follow(None, kept=False)
            state.subtree = state.candidate = None
            return SamplingResult(Decision.DROP, None, state)
