"""Assumed: a Context is a dict with the span under one key and the baggage under another, and a
SpanContext is a tuple.

Reading them so takes a fifth of the time of `get_current_span` and the properties.
"""

from collections.abc import Callable, Mapping
from operator import attrgetter, itemgetter
from typing import Any

from opentelemetry import baggage
from opentelemetry.context import Context, get_current
from opentelemetry.sdk.trace import Span as SdkSpan
from opentelemetry.trace import (
    INVALID_SPAN,
    INVALID_SPAN_CONTEXT,
    NonRecordingSpan,
    Span,
    SpanContext,
    TraceFlags,
    TraceState,
    get_current_span,
    set_span_in_context,
)

from .checks import holds
from .deferred import DeferredSpan

SpanFields = tuple[int, int, bool, TraceFlags, TraceState, bool]
"""The trace id, span id, whether it is remote, flags, tracestate, and whether it is valid."""


def _fields_of(span: SpanContext) -> SpanFields:
    return (
        span.trace_id,
        span.span_id,
        span.is_remote,
        span.trace_flags,
        span.trace_state,
        span.is_valid,
    )


def _public_fields(context: Context | None) -> SpanFields:
    return _fields_of(get_current_span(context).get_span_context() or INVALID_SPAN_CONTEXT)


def _direct_fields(context: Context | None) -> Any:
    """A SpanContext is a tuple of just these fields."""
    span: Any = (get_current() if context is None else context).get(_SPAN_KEY)
    if type(span) in _PLAIN_SPANS:
        return span._context or _NO_SPAN
    return _NO_SPAN if span is None else get_current_span(context).get_span_context() or _NO_SPAN


def _directly_with_span(span: Span, context: Context) -> Context:
    return Context({**context, _SPAN_KEY: span})


def _direct_baggage(context: Context | None) -> Any:
    return (get_current() if context is None else context).get(_BAGGAGE_KEY)


def _span_key() -> str:
    try:
        return next(iter(set_span_in_context(INVALID_SPAN, Context())))
    except Exception:
        return ""  # The check below then fails.


def _is_plain(kind: Any) -> bool:
    """Whether `get_span_context` just returns `_context`. If not, we only have to call it."""
    try:
        span = object.__new__(kind)
        span._context = context = SpanContext(7, 5, False)
        return kind.__module__.startswith("opentelemetry.") and span.get_span_context() is context
    except Exception:
        return False


def _direct_access_works() -> bool:
    span = NonRecordingSpan(SpanContext(7, 5, False, TraceFlags(3), TraceState([("a", "b")])))
    ours, theirs = _directly_with_span(span, Context()), set_span_in_context(span, Context())
    with_baggage = baggage.set_baggage("a", "b", Context())
    if _direct_baggage(with_baggage) != {"a": "b"}:
        return False
    return ours == theirs and tuple(_direct_fields(theirs)) == _public_fields(ours)


_NO_SPAN: Any = INVALID_SPAN_CONTEXT
_PLAIN_SPANS = set(filter(_is_plain, (NonRecordingSpan, *SdkSpan.__subclasses__())))
_PLAIN_SPANS.add(DeferredSpan)  # One is made only if the SDK's span has a `_context`.
_SPAN_KEY = _span_key()
_BAGGAGE_KEY = next(iter(baggage.set_baggage("a", "b", Context())), "")
_DIRECT = holds(_direct_access_works, "Context or SpanContext", "reading a parent is slower")

current_span_fields: Callable[[Context | None], SpanFields]
current_span_fields = _direct_fields if _DIRECT else _public_fields
id_and_state_of: Callable[[Any], tuple[int, Any]]
id_and_state_of = itemgetter(1, 4) if _DIRECT else attrgetter("span_id", "trace_state")
baggage_of: Callable[[Context | None], Mapping[str, object] | None]
baggage_of = _direct_baggage if _DIRECT else baggage.get_all
with_span = _directly_with_span if _DIRECT else set_span_in_context
