"""The paper's estimators, for one trace and any function of its spans.

Over the trace's randomness, the mean of `trace_estimate` is exactly the quantity of the complete
trace. Integer quantities and weights give integers, and fractions give fractions.

    here            in the paper
    quantity        q
    weight, level   1 / sampling rate
    downsample      D
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

from ..model.span import Span, downsample, levels_of

Value = float | Mapping[Any, float]
Quantity = Callable[[list[Span]], Value]
"""Gives a number, or a number for each key, for any non-empty part of a trace."""

UNKEYED = ...
"""The key of a plain number. Unlike None, it is no key that a user would pick."""


def trace_estimate(quantity: Quantity, spans: Sequence[Span]) -> Any:
    """Algorithm 1: the unbiased estimate from the sampled spans of one trace, or 0 without any."""
    if not spans:
        return 0
    total: dict[Hashable, float] = {}
    for level, key, change in changes(quantity, spans):
        total[key] = total.get(key, 0) + change * level
    return _unkeyed(total)


def trace_variance(quantity: Quantity, spans: Sequence[Span]) -> Any:
    """The variance of `trace_estimate`, given all the spans of the complete trace."""
    total: dict[Hashable, float] = {}
    missing: dict[Hashable, float] = {}  # the complete trace's quantity less that at this level
    for level, key, change in reversed(list(changes(quantity, spans))):
        before = missing.get(key, 0)
        missing[key] = before + change
        total[key] = total.get(key, 0) + (missing[key] ** 2 - before**2) * (level - 1)
    return _unkeyed(total)


def naive_estimate(quantity: Quantity, spans: Sequence[Span], *, complete: bool) -> Any:
    """The estimate from complete traces alone. Exported spans rarely tell whether one is."""
    if not spans:
        return 0
    weight = levels_of(spans)[-1] if complete else 0
    values = keyed(quantity(list(spans)))
    return _unkeyed({key: value * weight for key, value in values.items()})


def naive_variance(quantity: Quantity, spans: Sequence[Span]) -> Any:
    """The variance of `naive_estimate`, given all the spans of the complete trace."""
    weight = levels_of(spans)[-1]
    values = keyed(quantity(list(spans)))
    return _unkeyed({key: value**2 * (weight - 1) for key, value in values.items()})


def count_spans(matches: Callable[[Span], bool], spans: Sequence[Span]) -> float:
    """The shortcut for a number of spans, each matched by its own fields alone."""
    return sum(span.weight for span in spans if matches(span))


def count_traces(matches: Callable[[list[Span]], bool], spans: Sequence[Span]) -> float:
    """The shortcut for a number of traces, where no further span can undo a match."""
    return next((level for level in levels_of(spans) if matches(downsample(spans, level))), 0)


def changes(quantity: Quantity, spans: Sequence[Span]) -> Iterator[tuple[float, Hashable, float]]:
    """Each level, lightest first, with each key and what the level adds to its quantity."""
    before: dict[Hashable, float] = {}
    for level in levels_of(spans):
        now = keyed(quantity(downsample(spans, level)))
        for key in now | before:
            yield level, key, now.get(key, 0) - before.get(key, 0)
        before = now


def keyed(value: Value) -> dict[Hashable, float]:
    values = value.items() if isinstance(value, Mapping) else [(UNKEYED, value)]
    # numpy's scalars would overflow, or refuse to subtract, where Python's do not.
    return {key: number.item() if hasattr(number, "item") else number for key, number in values}


def _unkeyed(values: dict[Hashable, float]) -> Any:
    return values.get(UNKEYED, values)
