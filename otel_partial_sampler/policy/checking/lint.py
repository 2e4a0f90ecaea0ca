"""Warnings about parts of a valid policy that are unlikely to do what their author meant."""

import re
from collections.abc import Iterator
from typing import cast

from ...wire.attributes import SET_AFTER_START
from ..language.implied import boosts_of
from ..language.keys import BUILT_IN, attribute_keys, keys_of, reads_caller
from ..language.model import (
    PER_SERVICE,
    Match,
    Policy,
    Quota,
    is_for_all_errors,
    is_limited,
    written_quotas,
)
from ..language.values import suggestion

_NO_ATTRIBUTES = ("kind", "status", "span.kind", "otel.status_code")
_RESOURCE_KEYS = (
    r"(?i)service([._](name|version|namespace|instance\.id))?|deployment\.environment(\.name)?"
    r"|host\.name|k8s\.(pod|namespace|deployment|node|cluster)\.name|cloud\.region"
)
_STRAY_CHARACTER = r"""["'`=;#$\[\]{}()<>*|\s]"""


def lint(policy: Policy) -> Iterator[str]:
    quotas = (policy, *policy.rules)
    late = attributes_set_too_late(policy)
    at_end = [key for boost in policy.boost if boost.match for key in boost.match.attributes or ()]
    for key in dict.fromkeys([*_read_at_start(policy), *at_end, *attribute_keys(*policy.boost)]):
        if key in _NO_ATTRIBUTES:
            yield f"'{key}' is no attribute, so the sampler never sees it."
        elif key in late:
            there = " on their spans" if late[key] else ""
            yield (
                f"'{key}' is set after a span's start{late[key]}, "
                f"so the sampler never sees it{there}."
            )
        elif re.fullmatch(_RESOURCE_KEYS, key):
            yield f"'{key}' belongs to the resource, so the sampler never sees it."
        elif stray := re.search(_STRAY_CHARACTER, key):
            yield f"'{key}' is taken as an attribute's exact name, with the {stray[0]!r} in it."
        elif key in attribute_keys(*quotas, *policy.boost) and (hint := _near_built_in(key)):
            yield f"'{key}' is taken as an attribute's name{hint}"

    for number, rule in enumerate(policy.rules):
        yield from _match(f"rules[{number}]", rule.match, rule, policy)
        if rule.match == Match(name=("*",)) and number + 1 < len(policy.rules):
            yield f"rules[{number}] matches every span, so no later rule applies."

    yield from _unbounded_keys(policy)
    if policy.shared != PER_SERVICE and re.fullmatch(r"(?i)(per.?)?service", policy.shared or ""):
        yield f"'{policy.shared}' is one name for all services; did you mean '{PER_SERVICE}'?"
    if not policy.trust_callers and any(map(reads_caller, (*quotas, *policy.boost))):
        yield "No span has a caller: stamps are ignored under trust_callers: false."

    fixed = policy.probability if not is_limited(policy) and not policy.rules else None
    boosts = boosts_of(policy)
    for label, boost in boosts.items():
        if boost.match:
            yield from _match(label, boost.match, boost, policy)
        if isinstance(fixed, float) and cast(float, boost.probability) <= fixed:
            yield f"{label} adds nothing: it can only raise a span's probability."
        if policy.preset and is_for_all_errors(boost) and boost.keep == "path" != policy.keep:
            yield (
                f"{label} takes the place of the preset's `errors`, and keeps only the path. "
                f"To keep failed {policy.keep}s whole, give it keep: {policy.keep}."
            )
    if boosts and policy.probability == 0:
        yield "With probability 0, calls and depths leave boosted spans out."
    if any(quota.probability == "parent" and is_limited(quota) for quota in quotas):
        yield "If a caller sends no threshold, the spans that the limit drops cannot be counted."


def attributes_set_too_late(policy: Policy) -> dict[str, str]:
    """The attributes that a policy reads at a span's start, but instrumentations set later.

    Where only some do so, the value is a phrase that names them.
    """
    late = {}
    for key in _read_at_start(policy):
        if re.fullmatch(SET_AFTER_START, key):
            late[key] = ""
        elif key.startswith("db."):
            late[key] = " by the DB-API, SQLAlchemy and Redis instrumentations"
    return late


def _near_built_in(key: str) -> str:
    """For a key that differs from a word of `per` by about a letter, as `calker` does."""
    alike = [word for word in BUILT_IN if abs(len(word) - len(key)) <= 1]
    return suggestion(key.lower(), alike, likeness=0.75)


def _unbounded_keys(policy: Policy) -> Iterator[str]:
    uncapped = (quota for quota in written_quotas(policy) if quota.each and quota.limit is None)
    keys = (key for quota in uncapped for key in keys_of(quota) if key not in ("name", "caller"))
    for key in dict.fromkeys(keys):
        yield f"Every new value of '{key}' gets its own `each`. Cap the total with a limit."


def _read_at_start(policy: Policy) -> list[str]:
    matched = (key for rule in policy.rules for key in rule.match.attributes or ())
    root = policy.root if isinstance(policy.root, Quota) else policy
    return list(dict.fromkeys([*matched, *attribute_keys(policy, root, *policy.rules)]))


def _match(label: str, match: Match, quota: Quota, policy: Policy) -> Iterator[str]:
    for path in match.path:
        if not path.startswith(("/", "*")):
            yield f"'{path}' matches no path: begin it with /. Only * is special in it."
    if match.baggage and not policy.trust_callers:
        yield f"{label} matches nothing: baggage is ignored under trust_callers: false."
    elif match.baggage and quota.probability != 0 and quota.limit is None:
        yield f"Any caller can send the baggage that {label} matches. Give it a limit."
