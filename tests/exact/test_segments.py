"""The exact test for traces that are cut: a tree runs once for each combination of its segments'
patterns. Estimates must be the truth times the runs, and the variances of segments must add up.
"""

from collections import Counter
from itertools import product
from math import sqrt
from random import Random

import pytest

from otel_partial_sampler import PartialPropagator
from tests.exact.boosts import every_boost
from tests.exact.model import K, Setting, assign_exponents, assign_segments, truth_and_variance
from tests.exact.running import (
    QUESTIONS,
    ask,
    counts_in,
    export,
    grow,
    in_each_setup,
    play,
    randomness_with,
    warmed_service,
)

SPLIT_AFTER = 2
TREES = {1: 2, 2: 8, 3: 1}
"""How many there are with each number of segments."""


def draw_setting(random, boosts):
    chosen = random.sample(every_boost(range(K + 1)), 3 if boosts else 0)
    return Setting(random.choice([*range(K + 1), "parent"]), chosen)


def draw_tree(random, fleet, segments):
    """One whose root may be dropped, so that the trace always shows that it was sampled."""
    while True:
        tree = grow(random)
        found = assign_segments(tree, fleet, SPLIT_AFTER)
        assign_exponents(tree, fleet)
        if found == segments and 0 < tree[0].start <= K:
            return tree


def segments_of(tree):
    return [[n for n in tree if n.segment == s] for s in range(max(n.segment for n in tree) + 1)]


def run_every_combination(tree, services, propagator, random):
    later = []
    for service in services.values():
        service.sampler._local_traces._draws.draw = lambda: (
            randomness_with(later.pop(), random),
            1.5,
        )
    for first, *patterns in product(range(2**K), repeat=len(segments_of(tree))):
        later[:] = patterns
        trace_id = random.getrandbits(72) << 56 | randomness_with(first, random)
        services[tree[0].service].ids.trace_id = trace_id
        play(tree[0], tree, services, propagator)
        assert not later


def runs(tree):
    return 2 ** (K * len(segments_of(tree)))


def expected(trees, measure):
    truth, variance = Counter(), Counter()
    for tree in trees:
        for total, own in zip(
            (truth, variance), truth_and_variance(segments_of(tree), measure), strict=True
        ):
            total.update({row: runs(tree) * value for row, value in own.items()})
    return {
        row: (truth[row], pytest.approx(sqrt(variance[row]), rel=1e-12))
        for row in truth
        if truth[row] or variance[row]
    }


@in_each_setup
def test_every_count_is_exact(tmp_path, processor, propagator):
    random = Random(f"{processor} {type(propagator).__name__}")
    fleet = {name: draw_setting(random, boosts=processor) for name in "abc"}
    fleet["a"].stamps = fleet["b"].stamps = isinstance(propagator, PartialPropagator)
    fleet["a"].whole = fleet["c"].whole = True
    fleet["b"].unusual = "request" if processor else None
    services = {
        name: warmed_service(name, it.policy | {"split_after": SPLIT_AFTER}, processor)
        for name, it in fleet.items()
    }
    trees = [draw_tree(random, fleet, size) for size in Counter(TREES).elements()]
    for tree in trees:
        run_every_combination(tree, services, propagator, random)
    path = export(services, tmp_path / "spans.jsonl")

    for measure in ("spans", "errors", "graph", "duration", "sum"):
        rows, warnings = ask(QUESTIONS[measure], path)
        assert (counts_in(rows), warnings) == (expected(trees, measure), []), measure

    (traces,), _ = ask("traces", path)
    assert traces["estimate"] == sum(map(runs, trees))

    # Ancestry ends at a cut, so these two count within segments, and must say what they may miss.
    rows, warnings = ask(QUESTIONS["calls"], path)
    assert counts_in(rows) == expected(trees, "calls")
    beyond = [
        node
        for tree in trees
        for node in tree
        if node.service == "c" and node.exported <= K and node.segment
        if not any(
            up.service == "a" and up.segment == node.segment and up.start <= node.exported
            for up in node.ancestors
        )
    ]
    assert ["may be far too low" in text for text in warnings] == [True] * bool(beyond)

    _, (warning,) = ask("depth", path)
    assert "has the depth of its first segment" in warning
