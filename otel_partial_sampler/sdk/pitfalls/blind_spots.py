"""Logs when a policy needs what the sampler cannot see, such as an attribute that is set late.

It looks at recorded spans alone, and at the first few thousand, so dropped spans cost no more. That
is enough: a span with a rare key is the likeliest to be kept. No probability depends on any of it.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import StatusCode

from ...policy.language.conventions import names_of
from ...policy.language.jaeger import PerOperation
from ...policy.language.keys import key_reader
from ...policy.language.matching import Attributes, Matcher, Surroundings
from ...policy.language.model import Boost, Match, Parent, Rule
from ...policy.running.boosts import ReadyBoost
from ...policy.running.branch import Branch
from ...policy.running.plan import Plan

_SPANS_TO_CHECK = 10_000  # recorded spans
_ENOUGH_SPANS = 1000  # that a key decided on, before it is called missing
_ENOUGH_CASES = 10  # of recorded spans that show the same problem
_ENOUGH_FOR_BOOSTS = 5000  # recorded spans. It is higher, since boosts are meant for rare spans.
_ONLY_ON_FAILURES = r"(error|exception)\..+|db\.response\.status_code"

_NO_KEY = {
    "path": "No span has had a path at its start, so per=%s tells none apart. Use per=name.",
    "caller": (
        "No caller has stamped its calls, so per=%s tells none apart. "
        "Set OTEL_PROPAGATORS=partial,baggage in the services that call this one."
    ),
}
_NO_ATTRIBUTE = (
    "No span has had %r, so `per` tells none apart by it. Check its spelling, and pass it as the "
    "request's first span starts, or put it in baggage: an attribute set later comes too late."
)
_LATE_ATTRIBUTE = (
    "%s has matched no span, because %r is set only after a span's start. Move the match to a "
    "boost, which is judged at a span's end, or send the value in baggage and match that."
)
_NO_ATTRIBUTE_AT_END = (
    "%s has matched no span, because none has ended with %r. "
    "Unless it is just rare, check its spelling, and that an instrumentation sets it."
)
_RENAMED = (
    "Spans are renamed after their start, such as %r to %r, and the policy sees only the first "
    "name. Use per=name+path under a limit, and match by path. Or name spans at their start, as "
    "FastAPIInstrumentor does if it instruments each mounted app."
)
_NO_SERVICE = (
    "The policy matches by service, and this one has no name. "
    "Set OTEL_SERVICE_NAME, or give PartialSampler a service."
)


class AsStarted(NamedTuple):
    """How a recorded span began."""

    blind_spots: "BlindSpots"
    name: str
    lacked: list[str]
    """The attributes that rules have yet to see, and did not see here."""
    relation: Parent
    surroundings: Surroundings


class BlindSpots:
    """One for each plan. Threads may race in it, which can only delay a message."""

    def __init__(self, plan: Plan) -> None:
        self._log, branches = plan.log, plan.branches
        self._spans_before = {branch: branch.kept + branch.dropped for branch in branches}
        keys = {key for branch in branches for key in branch.keys} - {"name"}
        self._unseen_keys = {key: key_reader((key,)) for key in sorted(keys)}
        self._unseen_attributes: dict[str, Branch] = {
            key: branch
            for branch in reversed(branches)
            if isinstance(branch.quota, Rule)
            for key in branch.quota.match.attributes or ()
        }
        self._unseen_at_end = {
            (boost.branch, key): _without_attributes(boost, match, key)
            for boost in plan.boosts
            if (match := getattr(boost.branch.quota, "match", None))
            for key in match.attributes or ()
        }
        wanted = (*keys, *self._unseen_attributes, *(key for _, key in self._unseen_at_end))
        self._names = {key: names_of(key) for key in wanted}
        self._reads_names = any(map(_reads_names, branches))
        self._lacks_service = _lacks_service(plan)
        self._cases: Counter[tuple[str, str]] = Counter()
        is_needed = wanted or self._reads_names or self._lacks_service
        self.spans_left = _SPANS_TO_CHECK if is_needed else 0

    def started(
        self, name: str, attributes: Attributes, relation: Parent, surroundings: Surroundings
    ) -> AsStarted:
        self.spans_left = max(self.spans_left - 1, 0)
        if self._lacks_service:
            self._log.warn(_NO_SERVICE)
        for key, read in self._unseen_keys.copy().items():
            if read(name, None, attributes, surroundings) is not None:
                self._unseen_keys.pop(key, None)
            elif key != "caller" or relation == "remote":  # A front end rightly has no callers.
                self._note_missing(key)
        for key in self._among(attributes, self._unseen_attributes):
            self._unseen_attributes.pop(key, None)
        lacked = list(self._unseen_attributes)  # Keywords below would add over 1% to a request.
        return AsStarted(self, name, lacked, relation, surroundings)

    def ended(self, as_started: AsStarted, span: ReadableSpan) -> None:
        if self._reads_names and span.name != as_started.name and self._count_case("renamed"):
            self._log.warn(_RENAMED, as_started.name[:80], span.name[:80])
        if not (as_started.lacked or self._unseen_keys or self._unseen_at_end):
            return
        attributes = span.attributes or {}
        for key in self._among(attributes, as_started.lacked):
            rule = self._unseen_attributes.get(key)
            if rule and not self._spans_of(rule) and self._count_case("late", key):
                self._log.warn(_LATE_ATTRIBUTE, rule.label, key)
        for key in self._among(attributes, self._unseen_keys):
            if all(isinstance(branch.quota, Boost) for branch in self._users_of(key)):
                self._unseen_keys.pop(key, None)  # A boost reads its key at the end.
        for (branch, key), boost in self._unseen_at_end.copy().items():
            if self._among(attributes, [key]):
                self._unseen_at_end.pop((branch, key), None)
            elif _would_earn(boost, as_started, span):
                spans = _SPANS_TO_CHECK - self.spans_left
                if self._count_case(branch.label, key) and spans >= _ENOUGH_FOR_BOOSTS:
                    self._unseen_at_end.pop((branch, key), None)
                    self._log.warn(_NO_ATTRIBUTE_AT_END, branch.label, key)

    def _among(self, attributes: Attributes, keys: Iterable[str]) -> list[str]:
        """The keys that a span has, under the old or the stable conventions."""
        return [key for key in list(keys) if any(map(attributes.__contains__, self._names[key]))]

    def _note_missing(self, key: str) -> None:
        spans = sum(map(self._spans_of, self._users_of(key)))
        if self._count_case("missed", key) and spans >= _ENOUGH_SPANS:
            self._unseen_keys.pop(key, None)
            self._log.warn(_NO_KEY.get(key, _NO_ATTRIBUTE), key)

    def _count_case(self, problem: str, key: str = "") -> bool:
        """Counts one more span with this problem. Returns whether there are enough to warn."""
        self._cases[problem, key] += 1
        return self._cases[problem, key] >= _ENOUGH_CASES

    def _users_of(self, key: str) -> list[Branch]:
        return [branch for branch in self._spans_before if key in branch.keys]

    def _spans_of(self, branch: Branch) -> int:
        return branch.kept + branch.dropped - self._spans_before[branch]


def _without_attributes(boost: ReadyBoost, match: Match, key: str) -> ReadyBoost:
    """Picks the spans that should have the key. For `error.type`, those are the failed ones."""
    status = StatusCode.ERROR if re.fullmatch(_ONLY_ON_FAILURES, key) else boost.status
    return boost._replace(status=status, matcher=Matcher(replace(match, attributes=None)))


def _would_earn(boost: ReadyBoost, as_started: AsStarted, span: ReadableSpan) -> bool:
    if boost.matcher is None or boost.status not in (None, span.status.status_code):
        return False
    return boost.matcher.matches(
        span.name, span.kind, span.attributes or {}, as_started.relation, as_started.surroundings
    )


def _reads_names(branch: Branch) -> bool:
    quota = branch.quota
    if isinstance(quota, Boost):
        return False
    matches_names = isinstance(quota, Rule) and bool(quota.match.name)
    shares_by_name = "name" in branch.keys and "path" not in branch.keys
    return matches_names or shares_by_name or isinstance(quota.probability, PerOperation)


def _lacks_service(plan: Plan) -> bool:
    matches: list[Match | None] = [rule.match for rule in plan.policy.rules]
    matches += (boost.match for boost in plan.policy.boost)
    is_unnamed = plan.service is None or plan.service.startswith("unknown_service")
    return is_unnamed and any(match and match.service for match in matches)
