"""The exact test for a fleet in which some services still run the real code of 0.2.0.

Under `auto`, a probability depends on the traffic before it. So the same requests are sent to a new
fleet once for each pattern of the randomness's top bits, and the counts of all runs are added up.
"""

import importlib
import subprocess
import sys
from collections import Counter

import pytest

import otel_partial_sampler
from benchmarks.history import package_at
from otel_partial_sampler.analysis import estimate
from tests.support.fleet import BITS, EDGES, TRACES, TRUTH, Hop, estimates, export
from tests.support.sdk import Clock
from tests.support.synthetic import random_bits

COMMIT = "6a489d1"
SERVICES = ("front", "middle", "back")
REQUESTS = [
    # The route, the services that fail, and those that are slow.
    *[("in", "", "")] * 9,
    ("rare", "", ""),
    ("in", "front middle back", ""),
    ("in", "back", "front middle back"),
    ("in", "middle", "back"),
    ("in", "front", "middle"),
    *[("in", "front middle back", "")] * 3,
    ("rare", "middle back", "front"),
]
FIXED = "1/16,whole=2/min,unusual=2/min,errors=1/4,keep=request"
OLD = {
    "probability": "1/8",
    "boost": [{"status": "error", "probability": "1/2", "keep": "request"}],
}


@pytest.fixture(scope="module")
def old_release(tmp_path_factory):
    try:
        return package_at(COMMIT, tmp_path_factory.mktemp("release"))
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"0.2.0 is read with git from commit {COMMIT}, which this checkout lacks")


def fleet_of(policies, old_service, old_release):
    hops, clock = [], Clock()
    for seed, name in enumerate(reversed(SERVICES)):
        is_old = name == old_service
        package = old_release if is_old else otel_partial_sampler
        callee = hops[0] if hops else None
        hops.insert(0, Hop(name, policies[is_old], callee, package=package, clock=clock, seed=seed))
    return hops


def trace_id_of(number, pattern):
    """Its `hash` is the request's number, whatever the pattern.

    That hash decides whether a probability is rounded up or down, which must be alike in all runs.
    """
    randomness = pattern << 56 - BITS | random_bits(56 - BITS, seed=number * TRACES + pattern)
    modulus = sys.hash_info.modulus
    return (number - randomness) * pow(2**56, -1, modulus) % modulus << 56 | randomness


def send_requests(hops, run):
    """Over all runs, each request has each pattern once."""
    for number, (route, failing, slow) in enumerate(REQUESTS):
        for hop in hops:
            hop.route = route
            hop.fails, hop.milliseconds = hop.name in failing, 50 if hop.name in slow else 1
        hops[0].ids.trace_id = trace_id_of(number, pattern=(run + 5 * number) % TRACES)
        hops[0]({})


def counts(result):
    return {tuple(row.group.values()): row.estimate for row in result.rows}


@pytest.mark.parametrize(
    "policies", [("auto", "parent,root=1/4"), (FIXED, OLD)], ids=["auto", "fixed"]
)
@pytest.mark.parametrize("old_service", SERVICES)
def test_both_releases_count_a_mixed_fleet_exactly(old_release, tmp_path, old_service, policies):
    hops = []
    for run in range(TRACES):
        fleet = fleet_of(policies, old_service, old_release)
        send_requests(fleet, run)
        hops += fleet
    export(tmp_path, *hops)

    new_spans = [span for hop in hops if hop.name != old_service for span in hop.spans]
    reasons = {span.attributes.get("partial_sampler.reason") for span in new_spans}
    assert reasons == {None, "whole", "error", "slow"}
    for field in (";ow:", ";b:"):  # A floor has raised some spans, and a boost others.
        assert any(field in span.context.trace_state["pts"] for span in new_spans)

    truth = {name: count * len(REQUESTS) for name, count in TRUTH.items()} | {"depth": 6}
    errors = Counter((name,) for _, failing, _ in REQUESTS for name in failing.split())
    for read in (estimate, importlib.import_module("earlier.analysis").estimate):
        found, warnings = estimates(tmp_path, read)
        assert found == truth
        assert not any(warnings.values())
        assert counts(read("calls", tmp_path)) == {e: n * len(REQUESTS) for e, n in EDGES.items()}
        failed = read("spans", tmp_path, by="service", where=["kind=server", "status=error"])
        assert counts(failed) == {name: count * TRACES for name, count in errors.items()}


@pytest.mark.parametrize(
    ("old_service", "old_policy", "exporting"),
    [
        ("middle", "parent", "front middle"),
        ("middle", "1/8", "front"),
        ("back", "parent", "front middle back"),
        ("back", "1/8", "front middle"),
    ],
)
def test_the_old_release_neither_honours_a_floor_nor_passes_it_on(
    old_release, old_service, old_policy, exporting
):
    """The entry cannot know that, and marks its trace as whole in any case."""
    hops = fleet_of(("1/16,whole=2/min", old_policy), old_service, old_release)
    for _ in range(8):  # After these, a floor that the middle or the back picks is below 1.
        hops[0].start_trace(1)
    hops[0].route = "rare"
    for hop in hops:
        hop.exporter.clear()
    hops[0].start_trace(0)
    assert hops[0].exported()["front rare"].attributes["partial_sampler.reason"] == "whole"
    assert [hop.name for hop in hops if hop.spans] == exporting.split()
