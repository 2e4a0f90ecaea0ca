"""Assumed: the fields of the SDK's span, and what its constructor and `end` do with them.

Most of a recorded span's cost is in three containers: its attributes, events and links. A deferred
span is the SDK's class without them. Each is built when something first reads it, so every method
that is inherited works as it always does. `tracers.py` compares the two kinds of span once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import signature
from operator import attrgetter
from sys import maxsize
from threading import RLock
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from opentelemetry.attributes import BoundedAttributes
from opentelemetry.sdk import trace as sdk
from opentelemetry.trace import SpanContext, SpanKind, Status


def names_in(function: object) -> tuple[str, ...]:
    """The attributes and globals that a function uses."""
    return getattr(getattr(function, "__code__", None), "co_names", ())


def takes_the_same(ours: Callable[..., object], theirs: Callable[..., object]) -> bool:
    """Whether two methods have the same arguments, but for those that we pass on unread."""
    unread = {"self", "tracer", "_type", "_kwargs"}
    own, other = ([n for n in signature(f).parameters if n not in unread] for f in (ours, theirs))
    return own == other


SdkSpan: Any = getattr(sdk, "_Span", sdk.Span)
_END_FREEZES = "_immutable" in names_in(SdkSpan.end)  # Older SDKs leave the attributes open.
_KEY_TYPES, _VALUE_TYPES = frozenset({str}), frozenset({str, int, float, bool})
_Lock = type(RLock())  # reentrant, since the SDK's methods read the containers while they hold it
_sdk: Any = sdk
_plain_fields = attrgetter(
    *("_name", "_kind", "_plain", "_start_time", "_end_time", "_status", "_resource"),
    *("_instrumentation_scope", "_instrumentation_info"),
)

if TYPE_CHECKING:
    _Base = Any
else:
    _Base = SdkSpan


class _BuiltOnFirstRead:
    """A field that is kept in `_built`. Instrumentations may assign it, as on the SDK's span."""

    def __init__(self, build: Callable[[Any], object]) -> None:
        self._build, self._name = build, build.__name__

    def __get__(self, span: Any, owner: object = None) -> Any:
        if span is None:
            return self
        if self._name not in span._built:
            with span._lock:
                if self._name not in span._built:
                    self.__set__(span, self._build(span))
        return span._built[self._name]

    def __set__(self, span: Any, value: object) -> None:
        with span._lock:
            span._built = {**span._built, self._name: value}
            if self._name == "_attributes":
                span._capacity = 0


class DeferredSpan(_Base):  # type: ignore[misc]
    """A span that was dropped at its start, and is recorded only in case a boost wants it."""

    _plain: dict[str, Any]
    """The attributes until `_attributes` is built. The SDK would have stored each unchanged."""
    _capacity: int
    """How many fit in `_plain`. It is 0 once the span has ended or `_attributes` is built."""
    _built: Mapping[str, Any] = MappingProxyType({})
    _end_time: int | None = None
    _status = Status()
    _trace_config = _type_value = _ending_thread = None

    # The processor reads these of every span, and the inherited properties each cost a call.
    context = property(attrgetter("_context"))
    name = property(attrgetter("_name"))
    status = property(attrgetter("_status"))
    start_time = property(attrgetter("_start_time"))
    end_time = property(attrgetter("_end_time"))

    @_BuiltOnFirstRead
    def _attributes(self) -> BoundedAttributes:
        return _bounded(self, self._plain)

    @_BuiltOnFirstRead
    def _events(self) -> Any:
        return self._new_events()

    @_BuiltOnFirstRead
    def _links(self) -> Any:
        return self._new_links(())

    @property
    def attributes(self) -> Any:
        """The view of an open span must show later changes, which may not be plain."""
        if self._end_time is None or "_attributes" in self._built:
            return super().attributes
        return MappingProxyType(self._plain)

    @property
    def events(self) -> Any:
        return super().events if "_events" in self._built else ()

    @property
    def links(self) -> Any:
        return super().links if "_links" in self._built else ()

    def set_attribute(self, key: str, value: Any) -> None:
        if type(value) in _VALUE_TYPES and type(key) is str and key:
            longest = self._limits.max_span_attribute_length
            if longest is None or type(value) is not str or len(value) <= longest:
                with self._lock:
                    plain = self._plain
                    if len(plain) < self._capacity:
                        plain.pop(key, None)  # A key that is set again moves to the end.
                        plain[key] = value
                        return
        super().set_attribute(key, value)

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        if type(attributes) is dict and _are_plain(given := attributes.copy(), self._limits):
            with self._lock:
                plain = self._plain
                if len(plain) + len(given) < self._capacity:
                    for key in plain.keys() & given.keys():
                        del plain[key]
                    plain.update(given)
                    return
        super().set_attributes(attributes)

    def end(self, end_time: int | None = None) -> None:
        """Hands on this span in place of a copy, unless a processor has been added since."""
        with self._lock:
            self._capacity = 0
            if is_usual := self._end_time is None and self.has_same_processors():
                self._end_time = _sdk.time_ns() if end_time is None else end_time
                if "_attributes" in self._built and _END_FREEZES:
                    self._attributes._immutable = True
        if not is_usual:
            super().end(end_time)
            return
        if self._record_end_metrics:
            self._record_end_metrics()
        self._front.on_end(self)

    def plain_fields(self) -> tuple[Any, ...] | None:
        """All of an ended span but its context and parent, or None if it has built any part."""
        return None if self._built or not self.has_same_processors() else _plain_fields(self)

    def has_same_processors(self) -> bool:
        """Whether the provider still has just the processors that it had at the span's start."""
        return self._span_processor._span_processors is self._listed


def deferred_span(
    tracer: Any,
    name: str,
    context: SpanContext,
    parent: SpanContext | None,
    kind: SpanKind,
    attributes: Mapping[str, Any],
    links: object,
    start_time: int | None,
) -> Any:
    """The SDK's constructor and `start`, but for the fields that say what to do at the end."""
    span: Any = object.__new__(DeferredSpan)
    span._name, span._context, span._parent = name, context, parent
    span._kind, span._lock, span._plain = kind, _Lock(), {}
    span._resource, span._sampler = tracer.resource, tracer.sampler
    span._instrumentation_info = tracer.instrumentation_info
    span._instrumentation_scope = tracer._instrumentation_scope
    span._span_processor = tracer.span_processor
    span._limits = limits = tracer._span_limits
    span._capacity = maxsize if (most := limits.max_span_attributes) is None else most
    if attributes:
        plain = dict(attributes.items())
        if len(plain) <= span._capacity and _are_plain(plain, limits):
            span._plain = plain
        else:
            span._attributes = _bounded(span, attributes)
    if links:
        span._links = span._new_links(links)
    span._start_time = _sdk.time_ns() if start_time is None else start_time
    return span


def span_from(
    plain_fields: Sequence[Any], context: SpanContext, parent: SpanContext | None
) -> sdk.ReadableSpan:
    """What a deferred span with these fields would have been exported as."""
    name, kind, attributes, start, end, status, resource, scope, info = plain_fields
    return sdk.ReadableSpan(
        name=name,
        context=context,
        parent=parent,
        resource=resource,
        attributes=attributes,
        kind=kind,
        instrumentation_info=info,
        status=status,
        start_time=start,
        end_time=end,
        instrumentation_scope=scope,
    )


def _are_plain(attributes: dict[str, Any], limits: sdk.SpanLimits) -> bool:
    """False if the SDK may copy, shorten, discard or log one of them."""
    values, longest = attributes.values(), limits.max_span_attribute_length
    return (
        _VALUE_TYPES.issuperset(map(type, values))
        and _KEY_TYPES.issuperset(map(type, attributes))
        and "" not in attributes
        and (longest is None or not _any_longer(values, longest))
    )


def _any_longer(values: Iterable[object], longest: int) -> bool:
    return any(type(value) is str and len(value) > longest for value in values)


def _bounded(span: DeferredSpan, attributes: Mapping[str, Any]) -> BoundedAttributes:
    limits = span._limits
    return BoundedAttributes(
        limits.max_span_attributes,
        attributes,
        immutable=span._end_time is not None and _END_FREEZES,
        max_value_len=limits.max_span_attribute_length,
    )
