"""Assumed: what `Tracer.start_span` does, and the fields of the tracer that it reads.

A tracer that defers gets `_start_span` as an attribute of its own. No class of the SDK is changed.
That function makes the same spans as the SDK's, but a deferred one where the sampler only asks for
a record. It leaves every unusual call to the SDK's.

A span is not deferred if it is its tracer's first dropped one, if it is given SDK 1.46's
experimental `_type`, or if the provider has a processor other than ours, the batch one and the
simple one.
"""

import sys
from functools import cache
from inspect import signature
from itertools import product
from types import FrameType, MethodType, SimpleNamespace
from typing import Any

from opentelemetry.context import Context
from opentelemetry.metrics import NoOpMeterProvider
from opentelemetry.sdk import trace as sdk
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, Decision, SamplingResult
from opentelemetry.trace import (
    INVALID_SPAN,
    NonRecordingSpan,
    SpanContext,
    SpanKind,
    TraceFlags,
    TraceState,
    set_span_in_context,
)

from .checks import holds, nothing_has_failed
from .contexts import current_span_fields
from .current_spans import can_start_as_current, start_as_current_span
from .deferred import DeferredSpan, SdkSpan, deferred_span, names_in, takes_the_same
from .processors import OTHER_HOOKS, front_if_all_export, is_unpatched

_Tracer: Any = sdk.Tracer
_START_SPAN, _END = _Tracer.start_span, SdkSpan.end
_SPAN_METHODS = "__init__", "start", "set_attribute", "set_attributes", "end"
_REPLACED = _START_SPAN, *(getattr(SdkSpan, n) for n in _SPAN_METHODS if hasattr(SdkSpan, n))
_KNOWN_NAMES = {
    *("_Span", "_span_limits", "_instrumentation_scope", "_is_enabled", "_tracer_metrics"),
    *("_lock", "_start_time", "_end_time", "_attributes", "_immutable", "_set_items"),
    *("_span_processor", "_record_end_metrics", "_readable_span", *OTHER_HOOKS),
    *("_checked_span_type", "_ending_thread", "_is_mutable"),
}
"""The private names in those functions. Another would mean a feature that ours lack."""

# Older SDKs have none of these four.
_HAS_CONFIGURATION = "_is_enabled" in names_in(_START_SPAN)
_HAS_METRICS = "_tracer_metrics" in names_in(_START_SPAN)
_RANDOM_FLAG = 2 if "is_trace_id_random" in names_in(_START_SPAN) else 0
_MERGES_ATTRIBUTES = "span_attributes" in _START_SPAN.__code__.co_varnames

_FLAGS = tuple(map(TraceFlags, range(4)))
_KEEP, _RECORD = Decision.RECORD_AND_SAMPLE, Decision.RECORD_ONLY
_FRAMES_TO_THE_TRACER = 6  # the processors, the span's `start`, and `start_span`


def defer_later_spans(span: Any) -> None:
    """Makes the tracer that is starting this dropped span defer those that follow, if it may.

    A processor is not told its provider, and older providers keep no list of their tracers. So the
    tracer is taken from the call stack.
    """
    if not (isinstance(span, sdk.Span) and _can_defer()):
        return
    if front_if_all_export(getattr(span, "_span_processor", None)) is None:
        return
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_FRAMES_TO_THE_TRACER):
        if frame is None:
            return
        if frame.f_code is _START_SPAN.__code__:
            tracer = frame.f_locals.get("self")
            if type(tracer) is _Tracer and "start_span" not in (own := vars(tracer)):
                own["start_span"] = MethodType(_start_span, tracer)
                if can_start_as_current():
                    own.setdefault(
                        "start_as_current_span", MethodType(start_as_current_span, tracer)
                    )
            return
        frame = frame.f_back


def _start_span(
    tracer: Any,
    name: str,
    context: Context | None = None,
    kind: SpanKind = SpanKind.INTERNAL,
    attributes: Any = None,
    links: Any = (),
    start_time: int | None = None,
    record_exception: bool = True,
    set_status_on_exception: bool = True,
    *,
    _type: str | None = None,
    **_kwargs: Any,
) -> Any:
    processors = tracer.span_processor
    try:
        listed, front = processors._partial_sampler_front
        parent: Any = current_span_fields(context)
        is_ordinary = (
            front is not None
            and not (_type or _kwargs)
            and listed is processors._span_processors
            and type(parent) is SpanContext
            and _Tracer.start_span is _START_SPAN  # Another package may patch these at any time.
            and SdkSpan.end is _END
            and (not _HAS_CONFIGURATION or tracer._is_enabled())
        )
    except Exception:
        is_ordinary = False
    if not is_ordinary:
        rest = links, start_time, record_exception, set_status_on_exception
        if _type:
            _kwargs["_type"] = _type
        return _Tracer.start_span(tracer, name, context, kind, attributes, *rest, **_kwargs)

    ids = tracer.id_generator
    trace_id, _, _, flags, _, is_valid = parent
    if not is_valid:
        parent, trace_id = None, ids.generate_trace_id()
        flags = _RANDOM_FLAG if _RANDOM_FLAG and ids.is_trace_id_random() else 0
    result = tracer.sampler.should_sample(context, trace_id, name, kind, attributes, links or ())
    decision = result.decision
    flags = _FLAGS[flags & _RANDOM_FLAG | (decision is _KEEP)]
    own = SpanContext(trace_id, ids.generate_span_id(), False, flags, result.trace_state)
    at_end = tracer._tracer_metrics.start_span(parent, decision) if _HAS_METRICS else None

    if _MERGES_ATTRIBUTES and attributes:
        attributes = {**attributes, **(result.attributes or {})}
    else:
        attributes = result.attributes

    if decision is _RECORD:
        # Keywords here would add 1% to a request whose spans are all deferred.
        span = deferred_span(tracer, name, own, parent, kind, attributes, links, start_time)
        span._record_exception = record_exception
        span._set_status_on_exception = set_status_on_exception
        span._record_end_metrics, span._listed, span._front = at_end, listed, front
        front.on_start(span, context)
        return span
    if decision is not _KEEP:
        return NonRecordingSpan(own)
    span = SdkSpan(
        name=name,
        context=own,
        parent=parent,
        sampler=tracer.sampler,
        resource=tracer.resource,
        attributes=attributes,
        span_processor=processors,
        kind=kind,
        links=links,
        instrumentation_info=tracer.instrumentation_info,
        record_exception=record_exception,
        set_status_on_exception=set_status_on_exception,
        limits=tracer._span_limits,
        instrumentation_scope=tracer._instrumentation_scope,
    )
    if _HAS_METRICS:
        span._record_end_metrics = at_end
    span.start(start_time, context)
    return span


@cache
def _can_defer() -> bool:
    """False without a check if the SDK is patched, or if another assumption has failed."""
    if not (nothing_has_failed() and all(map(is_unpatched, _REPLACED))):
        return False
    return holds(_deferring_works, "how a tracer makes a span", "boosts are slower")


class _FixedIds(RandomIdGenerator):
    def generate_trace_id(self) -> int:
        return 7

    def generate_span_id(self) -> int:
        return 5


def _deferring_works() -> bool:
    """Compares our spans with the SDK's on a provider of our own, for each decision and parent."""
    names = {name for each in _REPLACED if each is not SdkSpan.__init__ for name in names_in(each)}
    private = {name for name in names if name.startswith("_")}
    is_known = private <= _KNOWN_NAMES and "time_ns" in names
    if not (is_known and takes_the_same(_start_span, _START_SPAN)):
        return False
    options: dict[str, Any] = {"span_limits": sdk.SpanLimits(8, max_span_attribute_length=8)}
    if "meter_provider" in signature(sdk.TracerProvider).parameters:
        options["meter_provider"] = NoOpMeterProvider()
    provider = sdk.TracerProvider(
        ALWAYS_OFF,
        Resource.get_empty(),
        shutdown_on_exit=False,
        id_generator=_FixedIds(),
        **options,
    )
    tracer: Any = provider.get_tracer("otel_partial_sampler")
    front_if_all_export(tracer.span_processor)
    remote_parent = NonRecordingSpan(
        SpanContext(3, 2, True, TraceFlags(255), TraceState([("a", "b")]))
    )
    for decision, parent in product(Decision, (INVALID_SPAN, remote_parent)):
        result = SamplingResult(decision, {"b": "3", "e": 4})
        tracer.sampler = SimpleNamespace(should_sample=lambda *_, result=result: result)
        start = "check", set_span_in_context(parent), SpanKind.SERVER, {"a": 1, "b": "2"}, (), 1
        real, own = _START_SPAN(tracer, *start), _start_span(tracer, *start)
        kind = DeferredSpan if decision is _RECORD else type(real)
        if type(own) is not kind or _after_use(own, real) != _after_use(real, real):
            return False
    return True


def _after_use(span: Any, real: Any) -> object:
    if not span.is_recording():
        return span.get_span_context()
    span.set_attribute("a", 3.0)
    span.set_attributes({"c": True, "d": ""})
    span.end(2)
    attributes = repr(dict(span.attributes))  # before a deferred span builds them
    has_fields = [hasattr(span, name) for name in vars(real)]
    return attributes, has_fields, span.context, span.to_json(), span._attributes._immutable
