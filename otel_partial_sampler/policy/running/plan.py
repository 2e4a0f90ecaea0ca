"""A checked policy, made ready to run: one branch for each of its quotas."""

import sys
from collections.abc import Hashable
from typing import NamedTuple

from opentelemetry.trace import SpanKind

from ...log import QuietLog
from ...wire.stamp import hash_of
from ..language.conventions import fallback_for
from ..language.implied import (
    announced_quota,
    begins_segments,
    boosts_of,
    floor_quota,
    floor_spans,
    keeps_traces,
    matches_only_local_roots,
    root_quota,
    split_after,
    wait_seconds,
)
from ..language.jaeger import PerOperation
from ..language.keys import attribute_keys, reads_caller
from ..language.matching import Attributes, Matcher, Surroundings, is_for_service
from ..language.model import (
    PER_SERVICE,
    Boost,
    Extra,
    Match,
    Parent,
    Policy,
    Quota,
    Rule,
)
from . import floors
from .boosts import ready_boost, spans_needed
from .branch import Branch
from .budgets import BudgetName, Budgets

_NO_SPLIT = sys.maxsize
_SMALL_INT = 2**30 - 1  # CPython compares integers up to this faster, and every span needs that.


class ReadyRule(NamedTuple):
    matcher: Matcher
    branch: Branch
    descendants: bool


class Plan:
    def __init__(
        self,
        policy: Policy,
        budgets: Budgets,
        log: QuietLog,
        service: str | None = None,
        *,
        has_fleet: bool = False,
    ) -> None:
        clock = budgets.clock
        self.policy, self.clock, self.log = policy, clock, log
        self.service = service
        """The name of the service that runs it, if known. A new name needs a new plan."""
        self.service_hash = hash_of(service) if service and policy.send_stamp else None
        """What the propagator stamps on this service's calls."""
        self.branches: list[Branch] = []

        def branch(label: str, quota: Quota, shared: str | None = policy.shared) -> Branch:
            name = BudgetName(shared, service if shared == PER_SERVICE else None, part=label)
            self.branches.append(Branch(quota, budgets, name, log))
            return self.branches[-1]

        self.default = branch("default", policy)
        self.rules = tuple(
            ReadyRule(Matcher(rule.match), branch(f"rules[{i}]", rule), rule.descendants)
            for i, rule in enumerate(policy.rules)
            if is_for_service(rule.match, service)
        )
        boosts = {
            label: boost
            for label, boost in boosts_of(policy).items()
            if boost.match is None or is_for_service(boost.match, service)
        }
        self.boosts = tuple(ready_boost(b, branch(label, b), clock) for label, b in boosts.items())
        self.has_boosts = bool(boosts)
        self.outcomes = next((boost.outcomes for boost in self.boosts if boost.outcomes), None)
        """The median durations for `unusual`, if the policy has that."""
        self.boostable = spans_needed(boosts.values())
        """The spans that are recorded in case a boost applies, besides those of an open request."""
        self.begins_request = spans_needed(b for b in boosts.values() if b.keep != "path")
        # These two flags let the usual boosts skip both look-ups, which would add 5% to a decision.
        self.records_all = not all(map(matches_only_local_roots, boosts.values()))
        self.keeps_requests = any(self.begins_request.values())
        self.announced = None
        """Limits what other processes' announcements add. None if this process reads none."""
        self.wait = wait_seconds(policy)
        if has_fleet and keeps_traces(policy):  # Any span may then be wanted, with its request.
            # This limit guards one process against overload, and is no part of the budget.
            self.announced = branch("announced", announced_quota(policy), shared=None)
            self.has_boosts = self.records_all = self.keeps_requests = True
            self.begins_request = spans_needed([Boost()])
        root = root_quota(policy)
        self.root = branch("root", root) if root else None
        self.floors = None
        if policy.whole:
            of_entries = branch(floors.LABEL, floor_quota(policy))
            self.floors = floors.Floors(of_entries, self.default.limit)
        self.can_raise = bool(self.has_boosts or policy.whole)
        """Whether a boost or a floor may keep a span that its own probability drops."""
        self.floor_spans = floor_spans(policy) or _NO_SPLIT
        self.has_followers = any(each.follows_parent for each in self.branches)
        quotas = [each.quota for each in self.branches]
        self.inherited_keys = tuple((key, fallback_for(key)) for key in attribute_keys(*quotas))
        self.reads_baggage = policy.trust_callers and any(map(_reads_baggage, quotas))
        self.needs_surroundings = bool(self.inherited_keys) or self.reads_baggage
        needs_parent = self.default.follows_parent or self.default.has_function
        is_simple = not (self.rules or needs_parent or self.needs_surroundings)
        self.needs_surroundings |= any(map(reads_caller, quotas))  # The short path also reads it.
        self.simple_spans = min(split_after(policy) or _NO_SPLIT, _SMALL_INT) if is_simple else 0
        """How many of a segment's spans the default branch alone decides, by the short path."""
        self.splitting = {b for b in self.branches if begins_segments(policy, b.quota)}
        """The branches whose spans begin a segment when their parent's is full."""
        self.split_after = self.floor_spans if self.splitting else _NO_SPLIT

    def first_match(
        self,
        name: str,
        kind: SpanKind,
        attributes: Attributes,
        parent: Parent,
        surroundings: Surroundings,
        before: ReadyRule | None,
    ) -> ReadyRule | None:
        for rule in self.rules:
            if rule is before:
                break
            if rule.matcher.matches(name, kind, attributes, parent, surroundings):
                return rule
        return None

    def take_over_from(self, old: "Plan") -> None:
        """Each branch starts from the state of the old one that matched the same spans."""
        by_label = {branch.label: branch for branch in old.branches}
        by_condition = {_condition(branch): branch for branch in reversed(old.branches)}
        for branch in self.branches:
            if predecessor := by_condition.get(_condition(branch)):
                branch.take_over_from(predecessor)
            elif not isinstance(branch.quota, Boost | Extra):
                branch.take_over_from(old.default)
            if same_label := by_label.get(branch.label):  # a metric's counter must not fall
                branch.kept, branch.dropped = same_label.kept, same_label.dropped
        if self.outcomes and old.outcomes:
            self.outcomes.take_over_from(old.outcomes)


def _reads_baggage(quota: Quota) -> bool:
    match = getattr(quota, "match", None)
    is_function = callable(quota.probability) and not isinstance(quota.probability, PerOperation)
    return bool(is_function or attribute_keys(quota) or (match and match.baggage))


def _condition(branch: Branch) -> Hashable:
    quota = branch.quota
    if isinstance(quota, Boost):
        match = quota.match and _match_fields(quota.match)
        return quota.status, quota.slower_than, quota.exception, match
    return _match_fields(quota.match) if isinstance(quota, Rule) else branch.label


def _match_fields(match: Match) -> Hashable:
    return tuple(frozenset(f.items()) if isinstance(f, dict) else f for f in vars(match).values())
