"""Runs a capture's spans through the real sampler, propagator and processor, in time order.

This takes the tracer's place, because a tracer would not tell the thresholds of dropped spans. It
is the one module of the simulation that reads the sampler's private state.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf
from random import Random
from typing import Any, NamedTuple, cast

import numpy as np
from opentelemetry.context import Context
from opentelemetry.metrics import NoOpMeterProvider
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import Event, ReadableSpan, Span, SpanProcessor
from opentelemetry.sdk.trace.sampling import Decision
from opentelemetry.trace import (
    NonRecordingSpan,
    SpanContext,
    SpanKind,
    Status,
    StatusCode,
    TraceFlags,
    get_current_span,
    set_span_in_context,
)

from ...log import QuietLog
from ...policy.language.model import Policy
from ...policy.running import floors
from ...policy.running.budgets import SimulatedBudgets
from ...policy.running.limit import Limit
from ...sdk.ending.numbering import Numbering
from ...sdk.fleet.poller import POLL_SECONDS
from ...sdk.processor import PartialSpanProcessor
from ...sdk.propagator import PartialPropagator
from ...sdk.sampler import PartialSampler
from ...sdk.state.spans import SpanState
from ...wire.attributes import REAL_PARENT, REASON, SKIPPED_SPANS
from ...wire.stamp import MARKER
from ...wire.threshold import MAX_RANDOMNESS, NEVER
from ..formats.records import plain_attributes
from ..model.arrays import Array
from ..model.progress import Progress, silent
from ..model.times import SECOND
from ..traces.chains import NONE
from .announcements import MemoryAnnouncements
from .capture import Capture
from .store import StoredAttributes

_KINDS = (SpanKind.INTERNAL, *SpanKind)  # by OTLP's numbers, where 0 is unspecified
_STATUSES = [Status(code) for code in StatusCode]
_FLAGS = (TraceFlags(TraceFlags.DEFAULT), TraceFlags(TraceFlags.SAMPLED))
_RESOURCE = Resource.get_empty()
_ROOT = Context()
_EVENTS_PER_REPORT = 8192


class Export(NamedTuple):
    """What the processor changed in a kept span before its export."""

    row: int
    tracestate: dict[str, str]
    re_parented: bool
    parent: SpanContext | None
    added_attributes: dict[str, Any]


class Replay(NamedTuple):
    """The columns have every span, kept or not. No probability depends on the randomness."""

    seed: int
    policies: Sequence[Policy]
    probability: Array
    """With any boost."""
    start_probability: Array
    randomness: Array
    """The trace's, except under a service that draws its own."""
    trace_randomness: Array
    exports: list[Export]
    limits: list[float | None]
    """For each service, the sum of the limits on spans that it met, if it met any."""
    unused_branches: list[set[str]]
    """For each service, the labels of the policy's branches that none of its spans met."""
    requests_cut_short: int
    """How many requests reached a bound of `keep: request`, so that only a path was kept."""
    stamped: Array
    """Marks the spans that got a valid stamp from their caller."""


def replay(
    capture: Capture, policies: Sequence[Policy], seed: int, progress: Progress = silent
) -> Replay:
    """Takes a policy for each of the capture's services."""
    return _Fleet(capture, policies, seed).run(progress)


def weight_under_limit(
    limit: float, probability: float, seconds: Sequence[float], spans: Sequence[float]
) -> float:
    """The mean weight at one probability, where so many spans start at those times in a process."""
    now, total = 0.0, 0.0
    admit = Limit(limit, lambda: now).admit
    for now, number in zip(seconds, spans, strict=True):  # noqa: B007, the clock reads it
        total += number / admit(probability, 1.0, number)
    return total / sum(spans)


class _FaultsOnly(QuietLog):
    """Logs only errors with a traceback. The result has its own warnings for the rest."""

    def warn(self, message: str, *arguments: object, traceback: bool = False) -> None:
        if traceback:
            super().warn(message, *arguments, traceback=True)


class _Fleet(SpanProcessor):
    """One sampler for each service. It is also the last processor, where kept spans arrive."""

    def __init__(self, capture: Capture, policies: Sequence[Policy], seed: int) -> None:
        self._capture, self._policies, self._seed = capture, policies, seed
        self._now = 0.0
        random = Random(str(seed))
        # Captured ids need not be random, and each seed must sample differently.
        self._trace_ids = [random.getrandbits(128) for _ in range(capture.input.traces)]
        self._samplers = [
            PartialSampler(
                replace(policy, shared=None),  # never the limit of a live service on this host
                clock=lambda: self._now,
                seed=random.getrandbits(64),
                meter_provider=NoOpMeterProvider(),
                service=service or None,
                redis="",
            )
            for policy, service in zip(policies, capture.services, strict=True)
        ]
        self._announcements: list[MemoryAnnouncements] = []
        self._next_release = -inf
        budgets = SimulatedBudgets(lambda: self._now, _FaultsOnly())
        for sampler, policy in zip(self._samplers, policies, strict=True):
            if policy.shared:
                sampler._budgets = budgets
                sampler.update(policy)
        for sampler in self._samplers:
            sampler._use_announcements(MemoryAnnouncements(self._announcements))
            sampler._blind_spots.spans_left = 0  # The result has its own warnings.
            sampler._leaks.is_checking = sampler._processes.is_new = False
        self._processors = [PartialSpanProcessor(self) for _ in policies]
        for processor in self._processors:
            processor._requests._log = processor._traces._log = _FaultsOnly()
            processor._numbering = Numbering(seed=random.getrandbits(64))
        self._propagator = PartialPropagator()
        self._exports: list[Export] = []
        self._ended: dict[tuple[int, int], tuple[int, ReadableSpan]] = {}
        """By trace id and span id, the spans that a processor has yet to hand on."""
        self._boosts = [NEVER] * len(capture.traces)

    def run(self, progress: Progress) -> Replay:
        traces, tree, service_of = self._capture.traces, self._capture.tree, self._capture.service
        names = [name for _, name in self._capture.operations]
        ids = traces.trace, traces.span_id, traces.parent_id
        codes = service_of, self._capture.operation, *map(traces.numbers, ("kind", "status"))
        fields = np.rec.fromarrays([*ids, *codes])
        context_parents, remotes = tree.context_parent.tolist(), tree.remote.tolist()
        in_other_service = (service_of != service_of[tree.context_parent]).tolist()
        starts, ends = tree.start.tolist(), tree.end.tolist()
        children = np.bincount(
            tree.context_parent[tree.context_parent != NONE], minlength=len(traces)
        ).tolist()
        start_threshold, randomness = [0] * len(traces), [0] * len(traces)
        reads_events = [
            p.unusual or any(b.exception is not None for b in p.boost) for p in self._policies
        ]
        stamped = np.zeros(len(traces), bool)
        contexts: dict[int, SpanContext] = {}  # of spans whose children have yet to start
        recording: dict[int, tuple[ReadableSpan, SpanProcessor]] = {}

        for row in _with_progress(tree.events, progress):
            if row < 0:
                if ~row in recording:
                    self._move_clock(ends[~row] / SECOND)
                    self._end(~row, *recording.pop(~row))
                continue
            self._move_clock(starts[row] / SECOND)
            trace, span_id, parent_id, service, operation, kind, status = fields.item(row)
            parent, within = None, _ROOT
            if (parent_row := context_parents[row]) != NONE:
                children[parent_row] -= 1
                parent = contexts[parent_row] if children[parent_row] else contexts.pop(parent_row)
                parent = self._as_received(parent, parent_id, remotes[row], in_other_service[row])
                within = set_span_in_context(NonRecordingSpan(parent), _ROOT)

            trace_id, name = self._trace_ids[trace], names[operation]
            attributes = StoredAttributes(self._capture.store, row)
            result = self._samplers[service].should_sample(
                within, trace_id, name, _KINDS[kind], attributes
            )
            state = result.trace_state
            if not isinstance(state, SpanState) or state.threshold is None:
                raise RuntimeError(f"the sampler gave the span {name!r} no probability")
            start_threshold[row], randomness[row] = state.threshold, state.local_trace.randomness
            if remotes[row] and state.local_trace.caller_of(parent_id):
                stamped[row] = True

            records = result.decision is not Decision.DROP
            if records or children[row]:
                context = SpanContext(trace_id, span_id, False, _FLAGS[state.kept], state)
            if children[row]:
                contexts[row] = context
            if records:
                span = ReadableSpan(
                    name,
                    context,
                    parent,
                    _RESOURCE,
                    attributes,
                    events=self._events(row) if reads_events[service] else (),
                    kind=_KINDS[kind],
                    status=_STATUSES[status],
                    start_time=starts[row],
                    end_time=ends[row],
                )
                recording[row] = span, self._processors[service]
                self._processors[service].on_start(cast(Span, span))

        for processor in self._processors:
            processor._release_all(inf)
        return Replay(
            self._seed,
            self._policies,
            probability=(NEVER - np.minimum(start_threshold, self._boosts)) / NEVER,
            start_probability=(NEVER - np.array(start_threshold)) / NEVER,
            randomness=np.array(randomness),
            trace_randomness=np.array([i & MAX_RANDOMNESS for i in self._trace_ids]),
            exports=self._exports,
            limits=[_limits_met(sampler) for sampler in self._samplers],
            unused_branches=[_unused_branches(sampler) for sampler in self._samplers],
            requests_cut_short=sum(each._requests.cut_short for each in self._processors),
            stamped=stamped,
        )

    def on_end(self, span: ReadableSpan) -> None:
        row, original = self._ended.pop((span.context.trace_id, span.context.span_id))
        state = cast(SpanState, original.context.trace_state)
        if state.candidate and state.candidate.span_id == span.context.span_id:
            self._boosts[row] = state.candidate.threshold
        if span.context.trace_flags.sampled:
            re_parented = span.parent is not original.parent
            attributes: Mapping[str, Any] = span.attributes or {}
            added = {k: attributes[k] for k in (SKIPPED_SPANS, REAL_PARENT) if re_parented}
            if span is not original and REASON in attributes:
                added[REASON] = attributes[REASON]
            if key := state.local_trace.policy.weight_attribute:
                added[key] = attributes[key]
            tracestate = dict(span.context.trace_state.items())
            export = Export(
                row, tracestate, re_parented, parent=span.parent, added_attributes=added
            )
            self._exports.append(export)

    def _move_clock(self, now: float) -> None:
        """Also exports the spans whose wait is over, as often as a real process checks for them."""
        self._now = now
        if now >= self._next_release:
            self._next_release = now + POLL_SECONDS
            for process in self._announcements:
                process.release_due()

    def _end(self, row: int, span: ReadableSpan, processor: SpanProcessor) -> None:
        self._ended[span.context.trace_id, span.context.span_id] = row, span
        processor.on_end(span)

    def _events(self, row: int) -> list[Event]:
        events = self._capture.store.span(row).get("events", ())
        return [Event(e.get("name", ""), plain_attributes(e.get("attributes", ()))) for e in events]

    def _as_received(
        self, sent: SpanContext, parent_id: int, remote: bool, in_other_service: bool
    ) -> SpanContext:
        """The parent's context as the child's process has it."""
        if parent_is_missing := sent.span_id != parent_id:  # The root replaces a missing parent.
            sent = _local(sent, parent_id)
        if not remote and not in_other_service:
            return sent
        headers: dict[str, str] = {}
        self._propagator.inject(headers, set_span_in_context(NonRecordingSpan(sent), _ROOT))
        if parent_is_missing:  # The capture does not say which service that parent was in.
            headers["tracestate"] = headers["tracestate"].partition(MARKER)[0]
        received = get_current_span(self._propagator.extract(headers)).get_span_context()
        return received if remote else _local(received, parent_id)


def _with_progress(events: Array, progress: Progress) -> Iterator[int]:
    for done in range(0, len(events), _EVENTS_PER_REPORT):
        progress("replaying", done, len(events))
        yield from events[done : done + _EVENTS_PER_REPORT].tolist()


def _local(context: SpanContext, span_id: int) -> SpanContext:
    return SpanContext(context.trace_id, span_id, False, context.trace_flags, context.trace_state)


def _unused_branches(sampler: PartialSampler) -> set[str]:
    plan = sampler._plan
    listed = {"rules": plan.policy.rules, "boost": plan.policy.boost}  # other services' too
    labels = {f"{key}[{number}]" for key in listed for number in range(len(listed[key]))}
    met = {branch.label for branch in plan.branches if branch.kept or branch.dropped}
    return labels.union(branch.label for branch in plan.branches) - met


def _limits_met(sampler: PartialSampler) -> float | None:
    plan = sampler._plan
    branches = [branch for branch in plan.branches if branch.kept or branch.dropped]
    of_traces = [plan.announced, *(boost.branch for boost in plan.boosts if boost.traces)]
    branches = [branch for branch in branches if branch not in of_traces]
    if plan.policy.limit:  # Floors are inside that one.
        branches = [branch for branch in branches if branch.label != floors.LABEL]
    return sum(branch.quota.limit or 0.0 for branch in branches) or None
