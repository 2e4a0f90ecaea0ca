"""A policy as typed values. The fields are the keys of a policy file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from opentelemetry.trace import SpanKind

Parent = Literal["none", "remote", "local"]
Keep = Literal["path", "request", "trace"]

DEFAULT_LIMIT = 100.0
"""Spans per second, where a policy is missing or unusable, so that no mistake keeps everything."""

DEFAULT_SPLIT_AFTER = 256
"""Spans that a segment may start in one process, where a limit applies and no number is given."""

PER_SERVICE = "per service"
"""As `shared`: the processes of each service share, through Redis only. No name has a space."""


class SpanStart(NamedTuple):
    """What a policy function is told about a span."""

    name: str
    kind: "SpanKind"
    attributes: Mapping[str, object]
    parent: Parent
    parent_probability: float | None
    """Known whether or not the parent was kept, if this package sampled it. Otherwise None."""
    baggage: Mapping[str, object] = MappingProxyType({})
    """Empty under `trust_callers: false`."""


Function = Callable[[SpanStart], float]
"""Returns a span's probability. It must not look at the trace id, or at what was kept before.

If it raises, those spans are limited to 100/s. Spans that it starts itself are dropped.
"""


@dataclass(kw_only=True)
class Match:
    """Every field given must hold. A list means any of its items, and `*` any text."""

    name: str | Sequence[str] = ()
    path: str | Sequence[str] = ()
    kind: str | Sequence[str] = ()
    parent: str | Sequence[str] = ()
    attributes: Mapping[str, object] | None = None
    service: str | Sequence[str] = ()
    baggage: Mapping[str, object] | None = None
    caller: str | Sequence[str] = ()
    """Whole service names, a hash such as `#c7761e58`, or `*` for any calling service.

    Other patterns are refused, since only the hash arrives, and that cannot be matched in part.
    """


@dataclass(kw_only=True)
class Quota:
    """This probability, capped by that many spans per second, shared fairly `per` a key.

    With `each`, every key keeps about that many spans per second, under the limit if there is one.
    """

    probability: float | Literal["parent"] | Function | None = None
    limit: float | None = None
    per: str | Sequence[str] | None = None
    each: float | None = None


class Extra(Quota):
    """The quota of `whole` or `unusual`, which only add to the probabilities that others give."""


def is_limited(quota: Quota) -> bool:
    """Whether its probabilities fall as traffic rises."""
    return quota.limit is not None or quota.each is not None


@dataclass(kw_only=True)
class Rule(Quota):
    """A quota for the spans that match, and with `descendants` for the spans under them."""

    match: Match
    descendants: bool = False
    """Whether descendants in this process follow this rule, unless an earlier rule matches them.

    They do not count against its limit. If False, they are decided on their own, and the children
    of a dropped span are exported under its parent.
    """


@dataclass(kw_only=True)
class Boost(Quota):
    """A higher probability for the spans that meet every condition given when they end."""

    status: str | None = None
    slower_than: timedelta | None = None
    match: Match | None = None
    exception: bool | None = None
    keep: Keep = "path"


def is_for_all_errors(boost: Boost) -> bool:
    others = boost.slower_than, boost.match, boost.exception
    return boost.status == "error" and others == (None, None, None)


@dataclass(kw_only=True)
class Policy(Quota):
    """A quota for the spans that no rule matches, and all other settings of a sampler.

    It has `boost` in place of a file's `errors`, `exceptions` and `slow`. Rates are per second.
    """

    root: "Quota | float | str | None" = None
    shared: str | None = None
    rules: Sequence[Rule] = ()
    boost: Sequence[Boost] = ()
    back_pressure: bool = True
    trust_callers: bool = True
    draw_randomness: bool = False
    write_archived: bool = False
    split_after: int | Literal["never"] | None = None
    weight_attribute: Literal["SampleRate", "_MS.sampleRate"] | None = None
    send_stamp: bool = True
    whole: float | None = None
    """Whole traces per second of each entry operation. 0 turns off a preset's."""
    unusual: float | None = None
    """Spans per second of each failing or slow outcome per operation. 0 turns off a preset's."""
    keep: Keep | None = None
    """What `unusual`, and a preset's boost of errors, keep along with a span."""
    preset: Literal["auto"] | None = None
    """Fills in the keys that are not given."""
    wait: timedelta | None = None
    """How long a request's spans wait for an announcement, under `keep: trace` with Redis."""


def written_quotas(policy: Policy) -> list[Quota]:
    """The default, `root`, the rules and the boosts of a checked policy."""
    root = [policy.root] if isinstance(policy.root, Quota) else []
    return [policy, *root, *policy.rules, *policy.boost]
