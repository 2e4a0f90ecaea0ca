"""Gathers what a policy may ask about a span beyond the span itself."""

from functools import lru_cache
from types import MappingProxyType

from opentelemetry.context import Context
from opentelemetry.trace import SpanKind

from ...policy.language.matching import NO_SURROUNDINGS, Attributes, Surroundings
from ...policy.running.plan import Plan
from ..internals import baggage_of
from ..state.spans import SpanState


def surroundings_of(
    plan: Plan,
    parent: SpanState | None,
    kind: SpanKind,
    attributes: Attributes,
    context: Context | None,
    caller: str | None,
) -> Surroundings:
    """Most spans add nothing to their parent's, and share that object."""
    of_parent = NO_SURROUNDINGS if parent is None else parent.surroundings
    _, inherited, baggage = of_parent
    for key, fallback in plan.inherited_keys:
        if (value := attributes.get(key)) is None and fallback:
            value = fallback(attributes, kind)
        if value is not None:
            inherited = {**inherited, key: value}
    # A span that is started in an extracted context does not pass the baggage on to its children.
    # So a span that has none takes its parent's.
    if plan.reads_baggage and (own := baggage_of(context)) and own != baggage:
        baggage = MappingProxyType(own)
    if (
        inherited is of_parent.inherited
        and baggage is of_parent.baggage
        and caller is of_parent.caller
    ):
        return of_parent
    return Surroundings(caller, inherited, baggage)


called_by = lru_cache(maxsize=256)(Surroundings)
"""The surroundings of a span under a policy that asks for nothing but its caller."""
