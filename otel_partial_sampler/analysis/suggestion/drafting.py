"""Turns probabilities into rules, whose limits apply only when traffic outgrows what was seen.

Each rule is for one service, and its limit fits the traffic of all that service's processes.
A limit is at least 1.5 times what its rule is expected to keep.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from ..simulation.accuracy import rows_by
from ..simulation.replay import weight_under_limit
from .allocation import Targets, equal_share
from .traffic import Traffic

_HEADROOM = 1.5
_STEP = 1.25
# A limit below a rare operation's bursts costs the most: on the OpenTelemetry Demo, limits of
# only the headroom above the mean raised the mean error by three quarters.
_WEIGHT_ADDED = 0.01
_MOST_EXCESS = 0.25
"""The part of the budget that a rule may overspend, if a sample gives only a rough count for it."""
_ROUGH = 0.5  # a count's relative standard error
_RESERVE = 0.1  # of the budget, for names that the input lacks


class DraftRule(NamedTuple):
    service: str
    caller: str
    """Empty for any caller, or none."""
    names: list[str]
    traffic: float
    """In spans per second, as are limits."""
    probability: float
    limit: float


class Draft(NamedTuple):
    rules: list[DraftRule]
    """By service. Those for one caller come before those for the others."""
    limit: float
    without_rule: float
    """The spans that go to that limit."""
    probability: Array
    """Each key's, or NaN without a rule."""


def draft(
    traffic: Traffic,
    targets: Targets,
    probabilities: Array,
    *,
    budget: float,
    floor: float,
) -> Draft:
    """The budget is in spans per second.

    An operation's last rule is for any caller, so spending holds where stamps fail to come. It has
    the probability of the spans without a caller, or else that of the busiest caller's.
    """
    *named, rest_probability = probabilities.tolist()
    seconds, weight = traffic.seconds, traffic.spans.weight
    rows_of = rows_by(targets.of_key[traffic.spans.key])
    # A budget that exceeds all the traffic raises the limits, so that traffic can grow.
    headroom = _HEADROOM * max(budget * seconds / traffic.total, 1)

    usual: dict[tuple[str, str], float] = {}
    for key, probability in zip(targets.keys, named, strict=True):
        if key.operation not in usual or not key.caller:
            usual[key.operation] = probability
    alike = defaultdict(list)
    is_rough = (targets.margin > _ROUGH**2 * targets.spans).tolist()
    for target, (key, probability) in enumerate(zip(targets.keys, named, strict=True)):
        caller = "" if probability == usual[key.operation] else key.caller
        alike[key.service, not caller, probability, caller, is_rough[target]].append(target)
    rules = []
    for (service, _, probability, caller, rough), members in sorted(alike.items()):
        rows = np.concatenate([rows_of[target] for target in members])
        names = list(dict.fromkeys(targets.keys[target].name for target in members))
        limit = _passing_limit(traffic, rows, probability, headroom)
        spans = float(weight[rows].sum())
        if rough:
            spending = probability * spans / seconds
            limit = min(limit, max(headroom * spending, spending + _MOST_EXCESS * budget))
        rules.append(
            DraftRule(
                service=service,
                caller=caller,
                names=names,
                traffic=spans / seconds,
                probability=probability,
                limit=limit,
            )
        )

    has_rule = targets.of_key < len(named)
    rest = np.flatnonzero(~has_rule[traffic.spans.key])
    limit_groups = traffic.limit_groups()
    owner = limit_groups[traffic.spans.key[rest]]
    limit = _RESERVE * budget / (int(limit_groups.max()) + 1)
    if rest_probability < 1:  # Only the limit samples these names, so it gets no headroom.
        demands = np.bincount(owner, weight[rest]).tolist()
        limit = max(limit, equal_share(demands, sum(demands) * rest_probability) / seconds)
        limit = max(limit, floor * max(demands) / seconds)
    else:
        for each in np.unique(owner):
            limit = max(limit, _passing_limit(traffic, rest[owner == each], 1.0, headroom))
    by_key = np.where(has_rule, probabilities[targets.of_key], np.nan)
    return Draft(rules, limit, without_rule=float(targets.spans[-1]), probability=by_key)


def _passing_limit(traffic: Traffic, rows: Array, probability: float, headroom: float) -> float:
    """The lowest limit, from the headroom up, that raises these spans' mean weight by under 1%."""
    rows = rows[np.lexsort((traffic.spans.weight[rows], traffic.start[rows]))]
    starts, spans = traffic.start[rows].tolist(), traffic.spans.weight[rows].tolist()
    limit = headroom * probability * sum(spans) / traffic.seconds
    while weight_under_limit(limit, probability, starts, spans) * probability > 1 + _WEIGHT_ADDED:
        limit *= _STEP
    return limit
