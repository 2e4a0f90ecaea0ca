"""Jaeger's remote sampling strategies as policies.

A strategy decides only for roots, and every other span follows its parent.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from . import values
from .model import Policy, Quota, SpanStart
from .schema import Place, SchemaError, read_policy

_KINDS = {
    "operationSampling": (
        "defaultSamplingProbability",
        "defaultLowerBoundTracesPerSecond",
        "perOperationStrategies",
    ),
    "probabilisticSampling": ("samplingRate",),
    "rateLimitingSampling": ("maxTracesPerSecond",),
}
"""Each kind of strategy with its fields. The first kind that is present applies."""


@dataclass(frozen=True)
class PerOperation:
    """A policy function. Rules would not do: `*` is no wildcard here, and the list may be long."""

    probabilities: Mapping[str, float]
    default: float
    lower_bound: float
    """Roots a second that each operation keeps whatever its probability, or 0."""

    def __call__(self, span: SpanStart) -> float:
        return self.probabilities.get(span.name, self.default)


def is_strategy(data: object) -> bool:
    return isinstance(data, Mapping) and any(kind in data for kind in _KINDS)


def read_strategy(data: Any) -> Policy:
    """`strategyType` is ignored: it has no value for `operationSampling`, which outranks it."""
    kind = next((kind for kind in _KINDS if data.get(kind) not in (None, "")), None)
    if kind is None:
        raise ValueError("this Jaeger strategy is empty")
    place = (kind,)
    _refuse_unknown_fields(data[kind], kind, place)
    if kind == "operationSampling":
        root = Quota(probability=_per_operation(data[kind], place))
    elif kind == "probabilisticSampling":
        root = Quota(probability=_probability(data[kind], "samplingRate", place))
    elif limit := _limit(data[kind], "maxTracesPerSecond", place):
        root = Quota(limit=limit)
    else:
        root = Quota(probability=0.0)
    return read_policy(Policy(probability="parent", root=root))


def _per_operation(data: object, place: Place) -> PerOperation:
    listed = _field(data, "perOperationStrategies", place) or []
    if not isinstance(listed, list):
        raise SchemaError("expected a list", (*place, "perOperationStrategies"))
    probabilities = {}
    for number, entry in enumerate(listed):
        at = (*place, "perOperationStrategies", number)
        sampling = _field(entry, "probabilisticSampling", at)
        _refuse_unknown_fields(sampling, "probabilisticSampling", at)
        probability = _probability(sampling, "samplingRate", (*at, "probabilisticSampling"))
        probabilities[str(_field(entry, "operation", at))] = probability
    default = _probability(data, "defaultSamplingProbability", place)
    lower_bound = _limit(data, "defaultLowerBoundTracesPerSecond", place)
    return PerOperation(probabilities, default, lower_bound)


def _refuse_unknown_fields(data: object, kind: str, place: Place) -> None:
    """A missing field means 0, so a misspelt one would silently turn tracing off."""
    if isinstance(data, Mapping) and data and not any(key in data for key in _KINDS[kind]):
        found = values.quoted(next(iter(data)))
        raise SchemaError(f"expected keys such as '{_KINDS[kind][0]}', and found {found}", place)


def _field(data: object, key: str, place: Place) -> Any:
    """Protobuf's JSON leaves out a field that is zero or empty."""
    if not isinstance(data, Mapping):
        raise SchemaError(f"expected keys such as '{key}', and found {values.quoted(data)}", place)
    return data.get(key, "")


def _probability(data: object, key: str, place: Place) -> float:
    value = _field(data, key, place) or 0
    try:
        return values.probability(value)
    except ValueError as error:
        raise SchemaError(str(error), (*place, key)) from None


def _limit(data: object, key: str, place: Place) -> float:
    value = _field(data, key, place) or 0
    try:
        return values.limit(number) if (number := float(str(value))) else 0.0
    except ValueError as error:
        raise SchemaError(str(error), (*place, key)) from None
