"""The measures, and the choice of one from its name and options."""

from collections.abc import Iterable

from ...errors import InputError
from ..query.conditions import parse_conditions, unquoted
from ..query.selection import Selection
from ..statistics.estimator import Quantity
from .base import Measure
from .calls import Calls, ServiceGraph
from .counts import Spans, Traces
from .depth import Depth
from .duration import Duration
from .function import Function
from .sum import Sum

__all__ = [
    "Calls",
    "Depth",
    "Duration",
    "Measure",
    "ServiceGraph",
    "Spans",
    "Sum",
    "Traces",
    "choose",
]

MEASURES: dict[str, type[Measure]] = {
    "spans": Spans,
    "traces": Traces,
    "calls": Calls,
    "duration": Duration,
    "depth": Depth,
    "sum": Sum,
}


def choose(
    measure: str | Quantity,
    selection: Selection,
    options: dict[str, str | Iterable[str]],
    of: str | None = None,
) -> Measure:
    """`options` holds the conditions that only some measures take."""
    if not callable(measure) and measure not in MEASURES:
        raise InputError(f"'{measure}' is no measure: choose from {', '.join(MEASURES)}")
    given = {name: found for name, texts in options.items() if (found := parse_conditions(texts))}
    for option in given:
        takers = [name for name, kind in MEASURES.items() if option in kind.options]
        if measure not in takers:
            raise InputError(f"'{option}' goes only with {', '.join(takers)}")
    if measure == "sum":
        return Sum(selection, unquoted((of or "").strip()))
    if of is not None:
        raise InputError("'of' goes only with sum")
    if callable(measure):
        return Function(selection, measure)
    return MEASURES[measure].from_options(selection, given)
