"""The span processor: exports boosted spans, and re-parents spans whose parent was dropped."""

from itertools import chain
from time import monotonic

from opentelemetry.context import Context
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor

from ..log import QuietLog
from ..wire.threshold import NEVER
from ..wire.tracestate import OUR_KEYS
from .ending.boosts import apply_boosts
from .ending.exporting import as_exported, boosted_context, fit_for_collector, with_weight
from .ending.numbering import Numbering
from .ending.requests import EndedSpan, RequestBuffer
from .ending.waiting import TraceBuffer
from .internals import (
    DeferredSpan,
    ForwardingProcessor,
    defer_later_spans,
    export_queues,
    id_and_state_of,
)
from .service import check_name
from .state.candidates import BoostCandidate
from .state.spans import SpanState

_SHUTDOWN_MILLIS = 30000
_UNCHANGED = "A span is passed on unchanged after a fault."


class PartialSpanProcessor(ForwardingProcessor):
    """Hands on each span under its nearest exported ancestor, the boosted spans included.

    It holds spans only for `keep: request` and `keep: trace`. From any sampler's span it removes
    the tracestate entries of other vendors that the Collector would reject. If the next processor
    is a BatchSpanProcessor, the sampler lowers its probabilities as that queue fills.
    """

    def __init__(self, next: SpanProcessor) -> None:
        if not callable(getattr(next, "on_end", None)):
            raise TypeError(
                f"{type(next).__name__} is no span processor; "
                "wrap an exporter as in PartialSpanProcessor(BatchSpanProcessor(exporter))"
            )
        super().__init__(next)
        self._log = QuietLog()
        self._requests = RequestBuffer(self._log)
        self._numbering = Numbering()
        self._traces = TraceBuffer(
            hand_on=self._release,
            has_room=self._has_room,
            has_queue=lambda: any(export_queues(next)),
            flush=self.force_flush,
            log=self._log,
        )
        list(export_queues(next))  # A queue that cannot be read is logged now, at set-up.

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        span_id, state = id_and_state_of(span.context)
        if type(state) is SpanState:
            pressure, candidate = state.local_trace.pressure, state.candidate
            if self not in pressure.processors:
                pressure.processors += (self,)
                check_name(state.service_hash, span.resource, self._log)
            if candidate is not None and candidate.span_id is None:
                candidate.span_id = span_id
            if type(span) is DeferredSpan:
                return
            if not state.kept:
                defer_later_spans(span)
        self._next.on_start(span, parent_context=parent_context)

    def on_end(self, span: ReadableSpan) -> None:
        own = None
        try:
            span_id, state = id_and_state_of(span.context)
            if type(state) is SpanState:
                if (as_started := state.as_started) is not None:
                    state.as_started = None  # Other processors come here again.
                    as_started.blind_spots.ended(as_started, span)
                candidate = state.candidate
                if candidate is not None and candidate.span_id == span_id:
                    own = candidate
                    if not own.ended:  # Another processor may have come first.
                        apply_boosts(own, state, span)
                    if own.request is not None:
                        for batch in self._requests.add(own.request, own, span):
                            self._release(self._traces.add(batch))
                        return
                    if own.threshold == NEVER and type(span) is DeferredSpan:
                        return
        except Exception:
            self._log.warn(_UNCHANGED, traceback=True)
            self._next.on_end(span)
        else:
            self._hand_on(own, span)

    def _hand_on(self, own: BoostCandidate | None, span: ReadableSpan) -> None:
        """For a span whose threshold is final. `own` is its candidate, if it has one."""
        try:
            context = span.context
            state = context.trace_state
            if type(state) is SpanState:
                local_trace = state.local_trace
                if own is not None and own.threshold != NEVER:
                    context = boosted_context(context, state, own)
                may_differ = (
                    own
                    or state.dropped_ancestors
                    or local_trace.earlier_ancestry
                    or state.begins_whole_trace
                )
                if may_differ and context.trace_flags.sampled:
                    span = as_exported(span, context, state, own)
                if attribute := local_trace.policy.weight_attribute:
                    span = with_weight(span, attribute, local_trace.randomness)
                if context.trace_flags & 1:
                    span = self._numbering.numbered(span, state)
                inherited = local_trace.inherited
                if inherited and not OUR_KEYS.issuperset(inherited):
                    span = fit_for_collector(span)
            elif state:
                span = fit_for_collector(span)
        except Exception:
            self._log.warn(_UNCHANGED, traceback=True)
        self._next.on_end(span)

    def shutdown(self) -> None:
        self._requests.is_shut_down = self._traces.is_shut_down = True
        self._release_all(monotonic() + _SHUTDOWN_MILLIS / 1000)
        self._next.shutdown()

    def force_flush(self, timeout_millis: int = 30000) -> bool:
        if not (self._requests.holds_spans or self._traces.is_in_use):
            return self._next.force_flush(timeout_millis)
        deadline = monotonic() + timeout_millis / 1000
        return self._release_all(deadline) and self._next.force_flush(_millis_until(deadline))

    def _release_all(self, deadline: float) -> bool:
        """More spans may be held than an export queue takes, so it is flushed in between."""
        queues = list(export_queues(self._next))
        of_open_requests = map(self._traces.add, self._requests.release_all())
        for spans in chain(of_open_requests, self._traces.release_all(deadline)):
            for ended in spans:
                if any(2 * len(q.spans) > q.capacity for q in queues) and monotonic() < deadline:
                    self._next.force_flush(_millis_until(deadline))
                self._release([ended])
            if monotonic() >= deadline:
                return False
        return True

    def _has_room(self) -> bool:
        """Leaves a quarter of each export queue free, which takes the largest request."""
        queues = export_queues(self._next)
        return all(len(q.spans) < max(3 * q.capacity // 4, q.batch_size) for q in queues)

    def _release(self, spans: list[EndedSpan]) -> None:
        for candidate, span in spans:
            if (
                candidate.threshold == NEVER
                and type(span) is DeferredSpan
                and span.has_same_processors()
            ):
                continue
            try:
                self._hand_on(candidate, span)
            except Exception:  # The other spans of its request must still get out.
                self._log.warn("The next processor failed on a span that was held.", traceback=True)


def _millis_until(deadline: float) -> int:
    return max(round((deadline - monotonic()) * 1000), 1)
