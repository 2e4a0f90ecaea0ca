"""Which spans a user's own rules decide, so that no rule is fitted to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from opentelemetry.trace import SpanKind

from ...policy.checking.lint import attributes_set_too_late
from ...policy.language.conventions import names_of
from ...policy.language.matching import PATH_KEYS, Matcher, Surroundings, is_for_service
from ...policy.language.model import Policy, Rule
from ..model.arrays import Array, factorize
from ..query.selection import Selection
from ..simulation.capture import Capture
from ..simulation.replay import replay
from ..traces.chains import NONE, passing_over
from ..traces.trace_batch import TraceBatch

_UNDECIDED = 2.0**-30  # a probability that no rule has in the replay below


def can_evaluate(rule: Rule, is_sample: bool) -> bool:
    """Whether exported spans show what the rule sees. A sample lacks many spans' parents."""
    is_late = attributes_set_too_late(Policy(rules=[rule]))
    return not (is_late or rule.match.baggage or (is_sample and rule.match.parent))


def decided_in_capture(capture: Capture, policy: Policy) -> Array:
    """Marks the spans that any of the rules decides."""
    rules = [
        Rule(match=rule.match, descendants=rule.descendants, probability=int(rule.probability != 0))
        for rule in policy.rules
        if can_evaluate(rule, is_sample=False)
    ]
    if not rules:
        return np.zeros(len(capture.traces), bool)
    marking = Policy(probability=_UNDECIDED, rules=rules, trust_callers=policy.trust_callers)
    markings = [replace(marking, send_stamp=policy.send_stamp)] * len(capture.services)
    return np.asarray(replay(capture, markings, seed=0).start_probability != _UNDECIDED)


def attributes_read(rules: Sequence[Rule]) -> list[str]:
    keys = [name for rule in rules for key in rule.match.attributes or () for name in names_of(key)]
    return list(dict.fromkeys([*keys, *PATH_KEYS * any(rule.match.path for rule in rules)]))


def rule_in_sample(traces: TraceBatch, rules: Sequence[Rule]) -> Array:
    """The index of each span's rule, or `len(rules)`. `traces` must have the `attributes_read`."""
    if not rules:
        return np.zeros(len(traces), np.intp)
    keys, callers = attributes_read(rules), traces.callers
    groups = Selection(by=("service", "name", "kind")).groups(traces, np.arange(len(traces)))
    groups = groups.split(callers.stamped + 1, [None, *(label[1:] for label in callers.labels)])
    for key in keys:
        code, texts = factorize(traces.attribute(key))
        groups = groups.split(code, texts.to_pylist())
    matchers = [Matcher(rule.match) for rule in rules]

    def first_match(service: str, name: str, kind: str, caller: str | None, *texts: str) -> int:
        attributes = {key: text for key, text in zip(keys, texts, strict=True) if text is not None}
        span = name, SpanKind.__members__.get(kind.upper(), SpanKind.INTERNAL), attributes
        for place, (rule, matcher) in enumerate(zip(rules, matchers, strict=True)):
            matches = matcher.matches(*span, "local", Surroundings(caller))
            if matches and is_for_service(rule.match, service):
                return place
        return len(rules)

    labels = cast(list[tuple[str, ...]], groups.labels)
    found = np.array([first_match(*group) for group in labels])[groups.code]
    has_descendants = np.array([*(rule.descendants for rule in rules), False])[found]
    is_0 = np.array([*(rule.probability == 0 for rule in rules), False])[found]
    ancestor = passing_over(traces.ancestry.parent, ~has_descendants)
    service, _ = traces.codes("service")
    inherits = (ancestor != NONE) & ((service[ancestor] == service) | is_0[ancestor])
    return np.where(inherits, np.minimum(found, found[ancestor]), found)
