"""Assumed: the names under which a ReadableSpan keeps its context, parent and attributes."""

from collections.abc import Mapping
from typing import Any

from opentelemetry.attributes import BoundedAttributes
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from .checks import holds
from .deferred import DeferredSpan


def _copied(
    span: ReadableSpan,
    context: SpanContext,
    parent: SpanContext | None,
    attributes: Mapping[str, str | int | float],
) -> ReadableSpan:
    if type(span) is DeferredSpan:
        span = span._readable_span()
    copy = object.__new__(ReadableSpan)
    vars(copy).update(vars(span), _context=context, _parent=parent)
    if attributes:
        original: Any = span._attributes or {}
        merged = copy._attributes = BoundedAttributes()
        merged._dict = {**getattr(original, "_dict", original), **attributes}
        merged.dropped = span.dropped_attributes
    return copy


class _Rebuilt(ReadableSpan):
    """The same from the public constructor, which takes no counts of what the limits dropped."""

    dropped_attributes = dropped_events = dropped_links = 0

    def __init__(
        self,
        span: ReadableSpan,
        context: SpanContext,
        parent: SpanContext | None,
        attributes: Mapping[str, str | int | float],
    ) -> None:
        super().__init__(
            name=span.name,
            context=context,
            parent=parent,
            resource=span.resource,
            attributes={**(span.attributes or {}), **attributes},
            events=span.events,
            links=span.links,
            kind=span.kind,
            status=span.status,
            start_time=span.start_time,
            end_time=span.end_time,
            instrumentation_scope=span.instrumentation_scope,
        )
        self.dropped_attributes = span.dropped_attributes
        self.dropped_events = span.dropped_events
        self.dropped_links = span.dropped_links


def _copying_works() -> bool:
    old, context, parent = (SpanContext(1, span_id, False) for span_id in (1, 2, 3))
    attributes = BoundedAttributes(attributes={"old": 1})
    attributes.dropped = 5
    span = ReadableSpan("check", old, old, Resource.get_empty(), attributes)
    copy = _copied(span, context, parent, {"new": 2})
    return (
        copy.context is copy.get_span_context() is context
        and copy.parent is parent
        and dict(copy.attributes or {}) == {"old": 1, "new": 2}
        and copy.dropped_attributes == 5
    )


_DIRECT = holds(
    _copying_works, "ReadableSpan or its attributes", "boosts and re-parenting are slower"
)

amended = _copied if _DIRECT else _Rebuilt
"""A copy with another context and parent, and more attributes. Others still see the original."""
