"""All that we assume of the API and SDK beyond their public interface.

We set no upper bound on their versions, so any release may break an assumption. Each is checked
once. Where one fails, the public API takes over if it can, and one log line says what is off.
"""

from .contexts import baggage_of, current_span_fields, id_and_state_of, with_span
from .deferred import DeferredSpan, span_from
from .processors import ExportQueue, ForwardingProcessor, export_queues, wrap_processors
from .results import STATE_IS_RESULT, DropResult
from .samplers import provider_using
from .spans import amended
from .tracers import defer_later_spans
from .tracestates import LazyTraceState, entries_of, trace_state_of

__all__ = [
    "STATE_IS_RESULT",
    "DeferredSpan",
    "DropResult",
    "ExportQueue",
    "ForwardingProcessor",
    "LazyTraceState",
    "amended",
    "baggage_of",
    "current_span_fields",
    "defer_later_spans",
    "entries_of",
    "export_queues",
    "id_and_state_of",
    "provider_using",
    "span_from",
    "trace_state_of",
    "with_span",
    "wrap_processors",
]
