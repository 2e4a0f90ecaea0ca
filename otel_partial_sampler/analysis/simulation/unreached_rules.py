"""Parts of a policy that the capture never reaches, as after a typo, or that it cannot show."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...policy.checking.lint import attributes_set_too_late
from ...policy.language.conventions import names_of
from ...policy.language.implied import boosts_of
from ...policy.language.keys import attribute_keys
from ...policy.language.model import Boost, Match, written_quotas
from .capture import Capture
from .replay import Replay
from .store import StoredAttributes


def unreached_rules(capture: Capture, replay: Replay) -> Iterator[str]:
    users = defaultdict(list)
    for service, policy in enumerate(replay.policies):
        users[id(policy)].append(service)
    for services in users.values():
        policy, first = replay.policies[services[0]], capture.services[services[0]]
        place = "the policy" if len(users) == 1 else f"the policy of {first}"
        for number, rule in enumerate(policy.rules):
            if rule is policy.rules[-1] and rule.match == Match(name=("*",)):
                continue  # It is a default, which may rightly wait for new names.
            if rule.match.baggage:
                yield f"in {place}, rules[{number}] matches baggage, which no capture shows"
            elif all(f"rules[{number}]" in replay.unused_branches[service] for service in services):
                cause = _lacking_attribute(rule.match, capture, services)
                yield f"in {place}, rules[{number}] applied to no span{cause}"
        for label, boost in boosts_of(policy).items():
            if boost.match and boost.match.baggage:
                yield f"in {place}, {label} matches baggage, which no capture shows"
            elif all(label in replay.unused_branches[service] for service in services):
                cause = _why_unused(boost, capture, services)
                yield f"in {place}, {label} applied to no span{cause}"
        for key, by_whom in attributes_set_too_late(policy).items():
            yield (
                f"in {place}, '{key}' is set after a span's start{by_whom}: a capture has it, and "
                "a service's sampler never sees it"
            )

        for key in sorted(attribute_keys(*written_quotas(policy))):
            if not _any_span_has(key, capture, services):
                yield (
                    f"in {place}, per is '{key}', and no span has an attribute of that name "
                    "(it may come in baggage, which no capture shows)"
                )


def _why_unused(boost: Boost, capture: Capture, services: list[int]) -> str:
    rows = np.flatnonzero(np.isin(capture.service, services)).tolist()
    if boost.exception and not any(capture.store.span(row).get("events") for row in rows):
        return ": exceptions are events, and the capture has none"
    return _lacking_attribute(boost.match, capture, services) or ", so its cost does not show"


def _lacking_attribute(match: Match | None, capture: Capture, services: list[int]) -> str:
    for key in (match and match.attributes) or ():
        if not _any_span_has(key, capture, services):
            return f": none has the attribute '{key}'"
    return ""


def _any_span_has(key: str, capture: Capture, services: list[int]) -> bool:
    """Under the old or the stable conventions."""
    rows, names = np.flatnonzero(np.isin(capture.service, services)).tolist(), set(names_of(key))
    return any(not names.isdisjoint(StoredAttributes(capture.store, row)) for row in rows)
