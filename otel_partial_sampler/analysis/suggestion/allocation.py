"""Which probability each key should get, for the lowest error within a budget.

The objective is the operations' mean relative standard error, plus half of the edges'. Each
doubling of a probability gains less for each span that it costs than the one before, so we apply
the best one until the budget is spent. Powers of 1/2 also spare the sampler from mixing two of
them, which adds up to 12.5% of variance.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...wire.threshold import BITS
from ..model.arrays import Array, quotient
from .moments import Moments, moments_of, squared_estimates
from .traffic import Key, Traffic

_EDGE_IMPORTANCE = 0.5
_WORTH_FITTING = 0.05  # For a smaller gain, one probability for all is better: traces stay whole.
_FIRST_SHARE = 1 / 64  # of the budget, which all targets share alike before the first doubling

# These keep a file below the 1 MiB and the 100,000 values that a policy may have.
_MOST_TARGETS = 1000
_MOST_BYTES = 600_000
_LONGEST_NAME = 200


class Targets(NamedTuple):
    """What gets a probability: each key that has a rule, and last, all other keys together."""

    keys: list[Key]
    of_key: Array
    """The target of each of the traffic's keys."""
    spans: Array
    margin: Array
    """The further spans to plan for, which is about one more sampled segment's worth.

    Keys that a sample happens to undercount get higher probabilities, and then overspend. To first
    order, that costs as much as if each count were higher by its variance over itself.
    """


class Objective(NamedTuple):
    """The sum of each group's relative standard error times its importance."""

    moments: Moments
    importance: Array

    def error(self, probability: Array) -> float:
        return float(self.importance @ self.moments.errors(probability))


def find_targets(traffic: Traffic) -> Targets:
    """A key that gets no rule joins its operation's busiest key, if that has one.

    A name gets no rule if it was seen once, is beyond the 1,000 busiest, has over 200 characters,
    or holds a `*`.
    """
    keys, spans, operation = traffic.keys, traffic.spans_by_key(), traffic.operations()
    seen = np.bincount(traffic.spans.key, minlength=len(keys))
    operation_seen = np.bincount(traffic.spans.group)[operation]
    chosen: list[Key] = []
    of_operation: dict[int, int] = {}
    of_key, size = np.full(len(keys), -1), 0
    for place in sorted(np.flatnonzero(seen).tolist(), key=lambda k: (-spans[k], keys[k])):
        key, busiest = keys[place], of_operation.get(operation[place])
        # A name seen once may hold an id, and never recur.
        recurs = (operation_seen if busiest is None else seen)[place] > 1
        if recurs and len(chosen) < _MOST_TARGETS and size < _MOST_BYTES and _can_match(key):
            of_key[place] = len(chosen)
            of_operation.setdefault(operation[place], len(chosen))
            chosen.append(key)
            size += len(json.dumps(key.matched_texts))
        elif busiest is not None:
            of_key[place] = busiest
    of_key[of_key < 0] = len(chosen)

    count, target = len(chosen) + 1, of_key[traffic.spans.key]
    segment, weight = traffic.spans.segment, traffic.spans.weight
    moments = moments_of(groups=count, group=target, part=target, segment=segment, weight=weight)
    variance = squared_estimates(count, target, segment, weight) - moments.squares()
    return Targets(
        keys=chosen, of_key=of_key, spans=moments.number, margin=quotient(variance, moments.number)
    )


def objective_of(traffic: Traffic, targets: Targets) -> Objective:
    spans, calls = traffic.spans, traffic.calls
    target = targets.of_key[spans.key]
    # A service's names without a rule count as one operation.
    as_one = len(spans.labels) + traffic.services()[0][spans.key]
    found, operation = np.unique(
        np.where(target < len(targets.keys), spans.group, as_one), return_inverse=True
    )
    operations, edges = len(found), len(calls.labels)
    importance = np.repeat([1 / operations, _EDGE_IMPORTANCE / (edges or 1)], [operations, edges])
    # An edge that needs both ends would gain from neither's doubling alone. So it is two groups of
    # half the importance, one of which rests on each end.
    importance = np.concatenate((importance, importance[operations:]))
    importance[operations:] /= 2
    moments = moments_of(
        groups=len(importance),
        group=np.concatenate(
            (operation, operations + calls.group, operations + edges + calls.group)
        ),
        part=targets.of_key[np.concatenate((spans.key, calls.key, calls.other_end))],
        segment=np.concatenate((spans.segment, calls.segment, calls.segment)),
        weight=np.concatenate((spans.weight, calls.weight, calls.weight)),
    )
    return Objective(moments, importance)


def choose(
    objective: Objective, targets: Targets, budget: float, floor: float
) -> tuple[Array, float]:
    """The targets' probabilities, and the part of the budget that they leave as a margin.

    Where fitting lowers the error by under 5%, every target gets the same probability.
    """
    fitted = allocate(objective, targets.spans + targets.margin, budget, floor)
    alike = np.where(targets.spans > 0, np.clip(budget / targets.spans.sum(), floor, 1), 1)
    if objective.error(alike) <= objective.error(fitted) * (1 + _WORTH_FITTING):
        return alike, 0.0
    return fitted, float(fitted @ targets.margin)


def allocate(objective: Objective, spans: Array, budget: float, floor: float = 0.0) -> Array:
    """Probabilities that keep `budget` of the targets' `spans`, or all, or as the floor asks.

    The floor is a power of 1/2, and so are all probabilities but one at most.
    """
    moments = objective.moments
    first = quotient(np.full(len(spans), _FIRST_SHARE * budget / len(spans)), spans, 1)
    probability = 2 ** np.floor(np.log2(first.clip(max(floor, 2.0**-BITS), 1)))
    budget -= float(probability @ spans)

    cells, cell = np.unique(moments.group * len(spans) + moments.first, return_inverse=True)
    group, target = np.divmod(cells, len(spans))
    worth = quotient(objective.importance, moments.number)[group]
    pairs = moments.pairs * np.where(moments.first == moments.second, 1, 2)
    while budget > 0 and (probability < 1).any():
        # A pair's variance goes by its likelier item, so only that one's doubling lowers it.
        own = probability[moments.first]
        saved = np.bincount(cell, pairs * (own >= probability[moments.second]) / (2 * own))
        variance = moments.variance(probability)[group]
        gain = worth * (np.sqrt(variance) - np.sqrt((variance - saved).clip(min=0)))
        cost = probability * spans
        value = quotient(np.bincount(target, gain, len(spans)), cost)
        best = np.argmax(np.where(probability < 1, value, -1))
        probability[best] *= 1 + min(budget / cost[best], 1)
        budget -= cost[best]
    return np.asarray(probability)


def equal_share(demands: Sequence[float], total: float) -> float:
    """The one cap under which the demands come to `total`, or to as much as they can."""
    for position, demand in enumerate(sorted(demands)):
        share = total / (len(demands) - position)
        if share <= demand:
            break
        total -= demand
    return share


def _can_match(key: Key) -> bool:
    """Whether a rule can name exactly this key. In a rule, `*` is always a wildcard."""
    return (
        bool(key.name) and "*" not in key.name and max(map(len, key.matched_texts)) <= _LONGEST_NAME
    )
