"""What a fleet should export at each index, and what each measure then is, from the tree alone.

It shares no code with the sampler or the estimator.
"""

from collections import Counter
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import count
from math import inf

from tests.exact.boosts import kept_with

K = 3
EACH = 1_000_000  # spans a second, beside which the test's own do not count
TENANTS = {"small": 0, "medium": 1, None: 2, "large": 3}
"""The exponent of each, given the traffic that a `warmed_service` has seen."""
FLOORS = {"work": 1, "metered": 0, "poll": 3, "p0": 2, "p1": 3, "p2": 0, "p3": 2}
"""Likewise, the exponent of each entry's floor."""
RULES = [
    {"match": {"name": "health"}, "probability": 0, "descendants": True},
    {"match": {"name": "noise"}, "probability": 0},
    *({"match": {"name": f"p{p}"}, "probability": 2**-p} for p in range(K + 1)),
    {"match": {"name": "metered"}, "each": EACH, "per": "tenant"},
    {"match": {"baggage": {"debug": 1}}, "probability": 1},
    {"match": {"name": "poll"}, "probability": "1/4", "descendants": True},
]


def outcome_exponent(name, error, exception, slow):
    """Likewise, that of an outcome. Every name has a median of 1 second."""
    return (len(name) + error + 2 * exception + 3 * slow) % (K + 1)


@dataclass(eq=False)
class Node:
    service: str
    name: str
    error: bool
    seconds: int
    parent: "Node | None" = field(repr=False)
    start: float = inf  # the exponent at the start
    exported: float = inf  # and after boosts
    own: float = inf  # before the floor
    floor: "float | None" = None  # the exponent that it passes on
    segment: int = 0
    past_the_cut: bool = False  # it began a later segment, or lies in one, or in a full one
    stamped: bool = False  # its caller sent a stamp
    exception: bool = False
    code: int = 200  # an attribute that is set just before the end
    attributes: dict = field(default_factory=dict)  # at the start
    new_baggage: dict = field(default_factory=dict)  # set just before the start

    @property
    def amount(self):
        """An attribute to sum. A failure is a refund."""
        return (-10 if self.error else 3) * self.seconds + len(self.name)

    @property
    def is_server(self):
        return len(self.local_path) == 1

    @property
    def ancestors(self):
        return [self.parent, *self.parent.ancestors] if self.parent else []

    @property
    def local_path(self):
        local = self.parent and self.parent.service == self.service
        return [self, *(self.parent.local_path if local else [])]

    @property
    def baggage(self):
        return (self.parent.baggage if self.parent else {}) | self.new_baggage

    @property
    def tenant(self):
        places = [*(node.attributes for node in self.local_path), self.baggage]
        return next((place["tenant"] for place in places if "tenant" in place), None)

    @property
    def rules_exponent(self):
        """By the rules that come before that for polls. None if none of them matches."""
        if self.name[1:].isdigit():
            return int(self.name[1:])
        if self.name == "metered":
            return TENANTS[self.tenant]
        return 0 if self.baggage.get("debug") == "1" else None

    @property
    def ruled_out(self):
        return self.name == "noise" or any(n.name == "health" for n in [self, *self.ancestors])


@dataclass
class Setting:
    """One service's exponents."""

    default: "int | str"
    boosts: list
    stamps: bool = False
    whole: bool = False
    unusual: "str | None" = None  # what it keeps
    hears: "str | None" = None
    """When other services' announcements reach it: in time, never, or late, which means that its
    spans wait only until their request ends. None if it has no Redis, and so announces nothing."""

    @property
    def heeds(self):
        return self.hears and "trace" in (self.unusual, *(boost.keep for boost in self.boosts))

    @property
    def policy(self):
        follows = self.default == "parent"
        return {
            **(
                {"probability": "parent", "root": "1/2"}
                if follows
                else {"probability": 2**-self.default}
            ),
            "rules": RULES,
            "send_stamp": self.stamps,
            "boost": [boost.policy for boost in self.boosts],
            **({"whole": EACH} if self.whole else {}),
            **({"unusual": EACH, "keep": self.unusual} if self.unusual else {}),
        }


def assign_exponents(tree, settings):
    for node in tree:  # parents come first
        node.start = node.own = _start(node, settings[node.service].default)
        node.floor = node.parent and node.parent.floor
        if settings[node.service].whole:
            if node.past_the_cut:
                node.floor = inf
            if not node.ruled_out:
                node.floor = FLOORS[node.name] if node.floor is None else node.floor
                node.start = min(node.own, node.floor)
        node.exported = node.start
        is_called = node.parent is not None and node.parent.service != node.service
        node.stamped = is_called and settings[node.parent.service].stamps
    for node in tree:
        setting = settings[node.service]
        earned = [(it.keep, it.exponent) for it in setting.boosts if it.is_earned_by(node)]
        outcome = node.error, node.exception, node.seconds >= 2
        if setting.unusual and any(outcome):
            earned.append((setting.unusual, outcome_exponent(node.name, *outcome)))
        for keep, exponent in earned:
            raised = kept_with(node, tree, keep)
            if keep == "trace" and setting.hears and raised:
                raised += _reached_by_announcement(node, tree, settings)
            for each in raised:
                each.exported = min(each.exported, exponent)


def _reached_by_announcement(source, tree, settings):
    def in_order_of_ending(node):
        children = (child for child in tree if child.parent is node)
        return [*(each for child in children for each in in_order_of_ending(child)), node]

    ended = in_order_of_ending(tree[0]).index
    for node in tree:
        setting = settings[node.service]
        if node.ruled_out or not setting.heeds:
            continue
        *_, top = kept_with(node, tree, "path")
        is_too_late = setting.hears == "late" and ended(top) < ended(source)
        if not (is_too_late or (setting.hears == "never" and node.service != source.service)):
            yield node


def _start(node, default):
    if node.ruled_out:
        return inf
    if node.rules_exponent is not None:
        return node.rules_exponent
    if any(above.name == "poll" for above in node.local_path):
        return 2
    if default != "parent":
        return default
    leaders = [above for above in node.local_path[1:] if above.name != "noise"]
    caller = node.local_path[-1].parent
    return leaders[0].own if leaders else caller.start if caller else 1


def assign_segments(tree, settings, split_after):
    """Numbers the segments in the order in which they begin, when the tree runs depth first."""
    started, numbers = Counter(), count(1)

    def start(node):
        local_root, *_ = reversed(node.local_path)
        node.segment = node.parent.segment if node.parent else 0
        full = started[local_root, node.segment] >= split_after
        if full and _has_own_probability(node, settings[node.service].default):
            node.segment = next(numbers)
        node.past_the_cut = full or node.segment > 0
        started[local_root, node.segment] += 1
        for child in tree:
            if child.parent is node:
                start(child)

    start(tree[0])
    return next(numbers)


def _has_own_probability(node, default):
    if node.ruled_out:
        return False
    if node.rules_exponent is not None:
        return True
    under_poll = any(above.name == "poll" for above in node.local_path[1:])
    return not under_poll and (node.name == "poll" or default != "parent")


def measures(tree, index):
    """Each measure's rows, for the spans that this index keeps. They are all of one segment."""
    kept = [node for node in tree if node.exported <= index]

    def ancestors(node):
        return [up for up in node.ancestors if up.start <= index and up.segment == node.segment]

    def caller(node):
        if node.stamped:
            return node.parent.service
        if node.start == inf and any(up.exported < inf for up in node.local_path[1:]):
            return node.service  # The boost kept that one too, and the call counts there.
        above = next((above for above in node.ancestors if above.start < inf), None)
        return above.service if above in ancestors(node) else node.service

    services = {node.service for node in kept}
    calls = [n for n in kept if n.service == "c" and any(up.service == "a" for up in ancestors(n))]
    seconds, amounts = Counter(), Counter()
    for node in kept:
        seconds[node.service,] += node.seconds
        amounts[node.service,] += node.amount
    return {
        "spans": Counter((node.service, node.name) for node in kept),
        "errors": Counter(() for node in kept if node.error),
        "traces": Counter((service,) for service in services),
        "a but not b": Counter({(): int("a" in services and "b" not in services)}),
        "a with b": Counter({(): int({"a", "b"} <= services)}),
        "calls": Counter(() for _ in calls),
        "graph": Counter((caller(n), n.service) for n in kept if caller(n) != n.service),
        "duration": seconds,
        "sum": amounts,
        "depth": Counter({(): max((1 + len(ancestors(node)) for node in kept), default=0)}),
    }


def shown(rows, trees):
    """The rows of the graph, where a service that exports nothing goes by its hash."""
    seen = {node.service for tree in trees for node in tree if node.exported <= K}
    return {
        (a if a in seen else "#" + sha256(a.encode()).hexdigest()[:8], b): value
        for (a, b), value in rows.items()
    }


def truth_and_variance(trees, measure):
    """For each row: the sum of the trees' quantities, and of the paper's variances."""
    truth, variance = Counter(), Counter()
    for tree in trees:
        at = [measures(tree, index)[measure] for index in range(-1, K + 1)]
        for row in set().union(*at):
            missing = [at[-1][row] - level[row] for level in at]
            truth[row] += at[-1][row]
            variance[row] += sum(
                (missing[p] ** 2 - missing[p + 1] ** 2) * (2**p - 1) for p in range(K + 1)
            )
    return truth, variance
