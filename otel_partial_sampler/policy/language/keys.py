"""A span's key, by which `limit` is shared and `each` is counted.

An attribute's value comes from the span, else from its nearest local ancestor that started with
one, else from baggage. Attributes set later cannot count: only kept spans record them, and a
probability must not depend on what was kept.

An inherited value is not copied onto the span, so `estimate --by` does not see it there.
`per: caller`, with no other key, prefers a span's own attribute of that name.
"""

from collections.abc import Callable, Hashable

from opentelemetry.trace import SpanKind

from .conventions import RENAMED_VALUES, fallback_for
from .matching import Attributes, Surroundings, path_of
from .model import Quota

KeyOf = Callable[[str, SpanKind | None, Attributes, Surroundings], Hashable]

BUILT_IN: dict[str, KeyOf] = {
    "name": lambda name, kind, attributes, surroundings: str(name),
    "path": lambda name, kind, attributes, surroundings: path_of(name, attributes),
    "caller": lambda name, kind, attributes, surroundings: surroundings.caller,
}
"""The words of `per` that are not an attribute's name."""


def keys_of(quota: Quota) -> tuple[str, ...]:
    if quota.per is None:
        return ("name",) if quota.each else ()
    return (quota.per,) if isinstance(quota.per, str) else tuple(quota.per)


def reads_caller(quota: Quota) -> bool:
    match = getattr(quota, "match", None)
    return "caller" in keys_of(quota) or bool(match and match.caller)


def attribute_keys(*quotas: Quota) -> tuple[str, ...]:
    keys = (key for quota in quotas for key in keys_of(quota) if key not in BUILT_IN)
    return tuple(dict.fromkeys(keys))


def key_reader(keys: tuple[str, ...]) -> KeyOf:
    if set(keys) == {"name", "caller"}:  # Reading this usual pair directly saves a third.
        return lambda name, kind, attributes, surroundings: (name, surroundings.caller)
    if keys == ("caller",):  # In older policies, this names an attribute.
        return lambda name, kind, attributes, surroundings: (
            str(attributes["caller"]) if "caller" in attributes else surroundings.caller
        )
    readers = [BUILT_IN.get(key) or _attribute_reader(key) for key in keys]
    if len(readers) == 1:
        return readers[0]
    return lambda *span: tuple([read(*span) for read in readers])


def _attribute_reader(key: str) -> KeyOf:
    fallback, stable = fallback_for(key), RENAMED_VALUES.get(key)

    def read(
        name: str, kind: SpanKind | None, attributes: Attributes, surroundings: Surroundings
    ) -> str | None:
        value = attributes.get(key)
        if value is None and fallback:
            value = fallback(attributes, kind)
        if value is None:
            value = surroundings.inherited.get(key)
        if value is None:
            value = surroundings.baggage.get(key)
        if value is None:
            return None
        text = str(value)  # Baggage has the tenant 7 as "7".
        return stable.get(text, text) if stable else text

    return read
