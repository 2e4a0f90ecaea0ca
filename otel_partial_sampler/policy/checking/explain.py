"""A checked policy in plain words."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

from ...wire.attributes import REASON
from ..language.implied import (
    MAX_HELD_SECONDS,
    MAX_HELD_SPANS,
    MAX_SPANS_PER_REQUEST,
    Unusual,
    announced_quota,
    boosts_of,
    floor_quota,
    keeps_traces,
    matches_only_local_roots,
    root_quota,
    split_after,
    wait_seconds,
)
from ..language.jaeger import PerOperation
from ..language.keys import BUILT_IN, attribute_keys, keys_of
from ..language.model import (
    DEFAULT_LIMIT,
    PER_SERVICE,
    Boost,
    Match,
    Policy,
    Quota,
    Rule,
    written_quotas,
)
from ..language.presets import PRESETS
from .lint import lint

_PARENTS = {"none": "no parent", "remote": "a remote parent", "local": "a local parent"}
_KEPT_ALONG = {"path": "local call path", "request": "whole local request", "trace": "whole trace"}


def summary(policy: Policy) -> str:
    extras = {"rules": len(policy.rules), "boosts": len(policy.boost)}
    rates = {"whole": policy.whole, "unusual": policy.unusual}
    parts = [f"{key}: {_rate(rate)}" for key, rate in rates.items() if rate]
    parts += (f"{key}: {n}" for key, n in extras.items() if n)
    return "; ".join([_quota(policy), *parts])


def explain(policy: Policy) -> list[str]:
    """One line for each thing that the policy does, in the order in which it does them."""
    lines = []
    if policy.preset:
        keys = ",".join(map("=".join, PRESETS[policy.preset].items()))
        lines.append(f"preset: {policy.preset} is {keys}, where no other value is given.")
    lines += (f"rules[{i}]: {_rule(rule)}" for i, rule in enumerate(policy.rules))
    lines.append(f"default: {'Other' if policy.rules else 'All'} spans: {_quota(policy)}.")
    if root := root_quota(policy):
        lines.append(f"root: Spans with no parent to follow: {_quota(root)}.")
    lines += _floors(policy)
    lines += (f"{label}: {_boost(boost)}" for label, boost in boosts_of(policy).items())

    lines += _cost(policy) + _sharing(policy) + _recording(policy) + _announcements(policy)
    notes = {
        "Spans with probability 0 are outside every estimate.": any(
            quota.probability == 0 for quota in (policy, *policy.rules)
        ),
        "Callers' flags and tracestate entries are ignored.": not policy.trust_callers,
        "Roots draw their own randomness and send it as rv.": policy.draw_randomness,
        "Calls from this service carry no stamp.": not policy.send_stamp,
        "The archived ot=p;r fields are written too.": policy.write_archived,
        "A full export queue discards spans, which biases counts.": not policy.back_pressure,
    }
    lines += (f"note: {note}" for note, applies in notes.items() if applies)
    lines += _inherited_keys(policy) + _segments(policy) + _weight_attribute(policy)
    return lines + [f"warning: {warning}" for warning in lint(policy)]


def _floors(policy: Policy) -> list[str]:
    if not policy.whole:
        return []
    limit = "within that limit" if policy.limit else f"up to {_span_rate(DEFAULT_LIMIT)}"
    if policy.limit and (policy.rules or root_quota(policy)):
        limit = "within the default's limit"
    return [
        f"whole: Traces that enter here: keep about {_rate(policy.whole, 'trace')} of each name "
        f"whole, in every service that has `whole`, {limit}. Find them by {REASON}=whole."
    ]


def _cost(policy: Policy) -> list[str]:
    """The sum of all limits, shown where a preset, `whole` or `unusual` adds some of its own."""
    if not (policy.whole or policy.unusual or policy.preset):
        return []
    root = root_quota(policy)
    quotas = [policy, *policy.rules, *boosts_of(policy).values(), *([root] if root else [])]
    if policy.whole and not policy.limit:
        quotas.append(floor_quota(policy))
    quotas = [quota for quota in quotas if quota.probability != 0]
    if not all(quota.limit for quota in quotas) or any(
        rule.descendants and rule.probability != 0 for rule in policy.rules
    ):
        return ["cost: It grows with traffic, since some spans are under no limit."]
    sums: defaultdict[str, float] = defaultdict(float)
    for quota in quotas:
        sums[_unit(quota)] += quota.limit or 0
    most = " and ".join(_rate(float(f"{total:.3g}"), unit) for unit, total in sums.items())
    where = "in each process"
    if policy.shared == PER_SERVICE:
        where = "in each service (without Redis, in each process)"
    elif policy.shared:
        where = "in all (without Redis, on each host)"
    return [f"cost: At most {most} {where}, on average. `simulate` tells what your traffic needs."]


def _sharing(policy: Policy) -> list[str]:
    if not policy.shared:
        return []
    sharers, without = f"that name '{policy.shared}'", "those on one host share"
    if policy.shared == PER_SERVICE:
        sharers, without = "of one service", "nothing is shared: each process has its own"
    return [
        f"shared: With OTEL_PYTHON_PARTIAL_REDIS set, every limit and rate above is for all "
        f"processes {sharers} together, on any host. Without Redis, {without}."
    ]


def _inherited_keys(policy: Policy) -> list[str]:
    baggage = ", or else from baggage" if policy.trust_callers else ""
    return [
        f"note: A span without '{key}' takes it from how its local ancestors started{baggage}."
        for key in attribute_keys(*written_quotas(policy))
    ]


def _recording(policy: Policy) -> list[str]:
    if not (boosts := boosts_of(policy).values()):
        return []
    which = "Dropped spans"
    if all(map(matches_only_local_roots, boosts)):
        which = "Only spans of the kinds and parents that a boost matches"
        if any(boost.keep != "path" for boost in boosts):
            which += ", and those under them,"
    lines = [f"note: {which} are recorded until they end, in case a boost applies."]
    if any(boost.keep != "path" for boost in boosts):
        lines.append(
            f"note: A request's spans wait until it ends: up to {MAX_SPANS_PER_REQUEST} "
            f"of them, {MAX_HELD_SPANS:,} in all, and for {MAX_HELD_SECONDS} s. "
            "Past that, a span is kept only with its ancestors."
        )
    return lines


def _announcements(policy: Policy) -> list[str]:
    if not keeps_traces(policy):
        return []
    limit = announced_quota(policy).limit
    return [
        f"note: With OTEL_PYTHON_PARTIAL_REDIS set, all spans wait {wait_seconds(policy):g} s "
        "after their request, and are kept if any process boosts their trace"
        + (f", up to {_span_rate(limit)}." if limit else "."),
        "note: Without Redis, keep: trace keeps only the local request. A caller that does not "
        "fail too, and the other services that it called, stay sampled as usual.",
    ]


def _segments(policy: Policy) -> list[str]:
    if spans := split_after(policy):
        return [
            f"note: After {spans:,} span{'' if spans == 1 else 's'} in one process, "
            "a trace is cut into segments that are sampled on their own."
        ]
    if policy.split_after != "never":
        idle = "warning: split_after cuts nothing: spans follow their parent under no limit."
        return [idle] if policy.split_after else []
    if split_after(replace(policy, split_after=None)):
        return ["note: Traces are never cut, so a long one can exceed a limit."]
    return []


def _weight_attribute(policy: Policy) -> list[str]:
    if not (attribute := policy.weight_attribute):
        return []
    lines = [
        f"note: Kept spans carry their weight in {attribute}, "
        "which goes stale if a Collector samples them again."
    ]
    if any(quota.probability == "parent" for quota in (policy, *policy.rules)):
        lines.append(f"note: Spans that follow a caller without a threshold get no {attribute}.")
    return lines


def _unit(quota: Quota) -> str:
    """Whether its limit and its `each` count spans or traces."""
    return "trace" if isinstance(quota, Boost) and quota.keep == "trace" else "span"


def _quota(quota: Quota) -> str:
    probability, unit = quota.probability, _unit(quota)
    if probability == 0:
        return "keep none"
    if probability == "parent":
        text = "follow the parent"
    elif isinstance(probability, PerOperation):
        text = _per_operation(probability)
    elif callable(probability):
        text = f"ask {getattr(probability, '__name__', 'a function')}"
    elif isinstance(probability, float) and probability < 1:
        one_in = round(1 / max(probability, 2.0**-56), 9)
        text = f"keep 1 in {one_in:,.0f}" if one_in % 1 == 0 else f"keep {probability * 100:g}%"
    else:
        text = "keep all"
    keys = keys_of(quota)
    if quota.each:
        about = f"about {_rate(quota.each, unit)} of each {_keys(keys)}"
        text = (
            f"keep {about}, and all of a rarer one"
            if text == "keep all"
            else f"{text}, up to {about}"
        )
        return f"{text}, up to {_rate(quota.limit, unit)} in all" if quota.limit else text
    if quota.limit:
        text += f", up to {_rate(quota.limit, unit)}"
    if keys:
        text += f", shared fairly between {_keys(keys, plural=True)}"
    return text


def _keys(keys: tuple[str, ...], plural: bool = False) -> str:
    s = "s" if plural else ""
    if len(keys) > 1:
        words = (key if key in BUILT_IN else f"'{key}'" for key in keys)
        return f"combination{s} of {' and '.join(words)}"
    if keys[0] in BUILT_IN:
        return keys[0] + s
    return f"{'the values' if plural else 'value'} of the attribute '{keys[0]}'"


def _per_operation(strategy: PerOperation) -> str:
    listed = [(f"of '{name}'", p) for name, p in strategy.probabilities.items()]
    parts = [
        f"{_quota(Quota(probability=probability))} {which}"
        for which, probability in (*listed, ("of any other name", strategy.default))
    ]
    if strategy.lower_bound:
        parts.append(f"but at least {_span_rate(strategy.lower_bound)} of each name")
    return "; ".join(parts)


def _span_rate(per_second: float) -> str:
    return _rate(per_second, "span")


def _rate(per_second: float, noun: str = "") -> str:
    """In the shortest unit that makes it a whole number."""
    units = {"a second": 1, "a minute": 60, "an hour": 3600}
    unit = next((u for u in units if round(per_second * units[u], 9) % 1 == 0), "a second")
    number = f"{per_second * units[unit]:,g}"
    amount = f"{number} {noun}{'' if number == '1' else 's'}" if noun else number
    return f"{amount} {unit}"


def _rule(rule: Rule) -> str:
    text = f"Spans {_match(rule.match)}: {_quota(rule)}."
    if rule.descendants:
        return f"{text} Their descendants go with them."
    return f"{text} Their descendants are decided on their own."


def _match(match: Match) -> str:
    attributes = cast(Mapping[str, Iterable[str]], match.attributes or {})
    baggage = cast(Mapping[str, Iterable[str]], match.baggage or {})
    parts = [
        match.service and f"in the service {_either(match.service)}",
        match.name and f"named {_either(match.name)}",
        match.kind and f"of kind {' or '.join(match.kind)}",
        match.path and f"with path {_either(match.path)}",
        match.parent and f"with {' or '.join(_PARENTS[parent] for parent in match.parent)}",
        match.caller and f"called by {_either(match.caller)}",
        *(f"with {key} = {_either(patterns)}" for key, patterns in attributes.items()),
        *(f"with {key} = {_either(patterns)} in baggage" for key, patterns in baggage.items()),
    ]
    return " and ".join(str(part) for part in parts if part)


def _boost(boost: Boost) -> str:
    kept_along, unit = _KEPT_ALONG[boost.keep], _unit(boost)
    if isinstance(boost, Unusual) and boost.each and boost.limit:
        return (
            f"Spans that fail or take twice their name's median, with their {kept_along}: keep "
            f"about {_rate(boost.each)} of each name, error type and degree of slowness, and all "
            f"of a rarer one, up to {_rate(boost.limit, unit)} in all."
        )
    conditions = [f"end with status {boost.status}"] if boost.status else []
    if boost.slower_than is not None:
        conditions.append(f"take over {boost.slower_than.total_seconds() * 1000:,g} ms")
    if boost.exception is not None:
        conditions.append(f"record {'an' if boost.exception else 'no'} exception")
    spans = f"Spans {_match(boost.match)} at their end" if boost.match else "Spans"
    if conditions:
        spans += f" that {' and '.join(conditions)}"
    return f"{spans}, with their {kept_along}: {_quota(boost)}."


def _either(patterns: Iterable[str]) -> str:
    return " or ".join(f"'{pattern}'" for pattern in patterns)
