"""The exact test: real SDK, propagator, exporter and command, with no tolerance.

Each tree runs 2^K times, once for each pattern of the randomness's top K bits. Every estimate must
then be 2^K times the truth, and its squared standard error 2^K times the paper's variance.
"""

from itertools import permutations
from math import sqrt
from random import Random

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from otel_partial_sampler import PartialPropagator
from tests.exact.boosts import every_boost
from tests.exact.model import K, Node, Setting, assign_exponents, shown, truth_and_variance
from tests.exact.running import (
    QUESTIONS,
    Transport,
    ask,
    counts_in,
    export,
    grow,
    in_each_setup,
    play,
    randomness_with,
    warmed_service,
)

WITH_AND_WITHOUT = [("in time",) * 3, ("in time", None, "in time"), (None,) * 3]


def settings_of_services(boosts, propagator):
    unusual = st.sampled_from([None, "path", "request"] if boosts else [None])
    boosts = st.lists(st.sampled_from(every_boost(range(K + 1))), max_size=3 if boosts else 0)
    stamps = st.booleans() if isinstance(propagator, PartialPropagator) else st.just(False)
    default = st.sampled_from([*range(K + 1), "parent"])
    setting = st.builds(Setting, default, boosts, stamps, st.booleans(), unusual)
    return st.fixed_dictionaries(dict.fromkeys("abc", setting))


@in_each_setup
@settings(max_examples=12, phases=[Phase.generate])  # shrinking would take minutes
@given(data=st.data(), random=st.randoms(use_true_random=True))
def test_every_count_is_exact(tmp_path_factory, processor, propagator, data, random):
    fleet = data.draw(settings_of_services(processor, propagator))
    check_counts(fleet, processor, propagator, random, tmp_path_factory.mktemp("exact"))


@pytest.mark.parametrize("hears", [*permutations(["in time", "late", "never"]), *WITH_AND_WITHOUT])
def test_counts_are_exact_whenever_announcements_come(tmp_path, hears):
    random, fleet = Random(str(hears)), {}
    for name, when in zip("abc", hears, strict=True):
        boosts = random.sample(every_boost(range(K), ["trace"]), 2)
        boosts.append(random.choice(every_boost(range(K + 1))))
        default, unusual = random.choice([1, 2, 3, 3, "parent"]), random.choice([None, "trace"])
        fleet[name] = Setting(default, boosts, True, random.random() < 0.3, unusual, when)
    check_counts(fleet, True, PartialPropagator(), random, tmp_path)


def check_counts(fleet, processor, propagator, random, folder):
    transports = []
    services = {
        name: warmed_service(
            name, it.policy, processor, it.hears and Transport(transports, it.hears)
        )
        for name, it in fleet.items()
    }
    trees = [[Node("a", "p0", False, 1, None)], *(grow(random) for _ in range(20))]
    for tree in trees:
        assign_exponents(tree, fleet)
        for pattern in range(2**K):
            trace_id = random.getrandbits(72) << 56 | randomness_with(pattern, random)
            services[tree[0].service].ids.trace_id = trace_id
            play(tree[0], tree, services, propagator)
    for service in services.values():
        service.provider.force_flush()
    path = export(services, folder / "spans.jsonl")

    for measure, question in QUESTIONS.items():
        truth, variance = truth_and_variance(trees, measure)
        rows, warnings = ask(question, path)
        expected = {
            row: (2**K * truth[row], sqrt(2**K * variance[row]))
            for row in truth
            if truth[row] or variance[row]
        }
        if measure == "duration":  # no count: its squared nanoseconds are summed as floats
            expected = {row: pytest.approx(pair, rel=1e-12) for row, pair in expected.items()}
        if measure == "graph":
            expected = shown(expected, trees)
        assert (counts_in(rows), warnings) == (expected, []), measure

    depths, _ = truth_and_variance(trees, "depth")
    traces = sum(any(node.exported <= K for node in tree) for tree in trees)
    (depth,), warnings = ask("depth", path)
    assert (depth["estimate"], warnings) == (depths[()] / traces, [])
