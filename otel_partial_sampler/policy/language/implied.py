"""What follows from a checked policy without being written in it.

`unusual` implies a boost, for example, and a limit implies that long traces are cut. The sampler
and `check` both use this module, so `check` describes what the sampler really does.
"""

from .model import (
    DEFAULT_LIMIT,
    DEFAULT_SPLIT_AFTER,
    Boost,
    Extra,
    Match,
    Policy,
    Quota,
    Rule,
    is_limited,
)

MAX_SPANS_PER_REQUEST = 512  # Exported together, they fill a quarter of the SDK's queue.
MAX_HELD_SPANS = 8192
MAX_HELD_SECONDS = 300
DEFAULT_WAIT_SECONDS = 10.0

_SPANS_PER_TRACE = 10  # turns the policy's limit into one of traces, for `unusual`
_LEAST_ANNOUNCED_LIMIT = 1000.0  # spans a second
_ANNOUNCED_SPANS_PER_TRACE = 50

_FLOORS_SHARE_OF_LIMIT = 0.9
"""Floors may use this much of a limit, so the other spans always have a tenth of it."""


class Unusual(Boost, Extra):
    """The boost behind `unusual`. Its `each` counts outcomes, and its limit all that it keeps."""


def boosts_of(policy: Policy) -> dict[str, Boost]:
    """By the labels that `check` and the metrics give them."""
    boosts = {f"boost[{number}]": boost for number, boost in enumerate(policy.boost)}
    if policy.unusual:
        limit, keep = policy.limit or DEFAULT_LIMIT, policy.keep or "path"
        limit /= _SPANS_PER_TRACE if keep == "trace" else 1
        boosts["unusual"] = Unusual(probability=1.0, each=policy.unusual, limit=limit, keep=keep)
    return boosts


def keeps_traces(policy: Policy) -> bool:
    """Whether any boost has `keep: trace`, even one that matches only another service."""
    return any(boost.keep == "trace" for boost in boosts_of(policy).values())


def wait_seconds(policy: Policy) -> float:
    return policy.wait.total_seconds() if policy.wait else DEFAULT_WAIT_SECONDS


def announced_quota(policy: Policy) -> Extra:
    """For the spans that other processes' announcements raise, which no boost here is charged for.

    Its limit is at least 1,000/s, and only guards against overload. There is none if a
    `keep: trace` boost is unlimited.
    """
    boosts = [it for it in boosts_of(policy).values() if it.keep == "trace" and it.probability]
    if boosts and not all(map(is_limited, boosts)):
        return Extra(probability=1.0)
    spans = _ANNOUNCED_SPANS_PER_TRACE * sum(boost.limit or 0.0 for boost in boosts)
    return Extra(probability=1.0, limit=max(spans, _LEAST_ANNOUNCED_LIMIT))


def matches_only_local_roots(boost: Boost) -> bool:
    """Whether the spans that it matches begin a request, and so have no local ancestors.

    That is assumed of server spans. So a boost for `kind: server` does not keep their ancestors,
    unless its match also has `parent: [none, remote, local]`.
    """
    match = boost.match or Match()
    return "local" not in match.parent if match.parent else set(match.kind) == {"server"}


def floor_quota(policy: Policy) -> Extra:
    limit = policy.limit * _FLOORS_SHARE_OF_LIMIT if policy.limit else DEFAULT_LIMIT
    return Extra(each=policy.whole, limit=limit)


def root_quota(policy: Policy) -> Quota | None:
    """For spans with no parent to follow. None if the `parent` quota's own limit caps them."""
    if isinstance(policy.root, Quota):
        return policy.root
    quotas = (policy, *policy.rules)
    if any(quota.probability == "parent" and not is_limited(quota) for quota in quotas):
        return Quota(limit=DEFAULT_LIMIT)
    return None


def split_after(policy: Policy) -> int | None:
    """How many spans a segment may start in one process. None if no trace is ever split.

    - Spans under `limit` or `each` are split.
    - Those with a plain probability or a function are split only if `split_after` is given, or
      under `unusual` or a boost with a limit.
    - Those that follow `parent` are split only under a limit of their own.
    - Those that follow a rule's `descendants` are never split.
    """
    quotas: list[Quota] = [policy, *policy.rules]
    drops_single_spans = any(
        rule.probability == 0 and not rule.descendants for rule in policy.rules
    )
    if drops_single_spans and (root := root_quota(policy)):
        quotas.append(root)  # Children of a root with probability 0 then count as roots.
    if not any(begins_segments(policy, q) and _applies_to_local_children(q) for q in quotas):
        return None
    return policy.split_after if isinstance(policy.split_after, int) else DEFAULT_SPLIT_AFTER


def _applies_to_local_children(quota: Quota) -> bool:
    return not isinstance(quota, Rule) or "local" in (quota.match.parent or ("local",))


def floor_spans(policy: Policy) -> int | None:
    """How many of a trace's spans in one process have its floor. None if all do."""
    return None if policy.split_after == "never" else policy.split_after or DEFAULT_SPLIT_AFTER


def begins_segments(policy: Policy, quota: Quota) -> bool:
    """Whether this quota's spans begin a new segment when their parent's segment is full."""
    if policy.split_after == "never":
        return False
    if isinstance(quota, Rule) and quota.probability == 0:
        return False
    if is_limited(quota):
        return True
    asked = policy.split_after is not None or any(map(is_limited, boosts_of(policy).values()))
    return asked and quota.probability != "parent"
