"""What users stored with a release opens whole, and what they wrote against it keeps working."""

import dataclasses
import json
from pathlib import Path

import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.policy.loading import load
from tests.fixtures.public_api import public_api

FIXTURES = Path(__file__).parent / "fixtures"


def recorded(name, label):
    """Runs a test for each entry in the file of that name, in every release that has one."""
    cases = [
        pytest.param(path.parent, then, id=f"{path.parent.name}-{label(then)}")
        for path in sorted(FIXTURES.glob(f"v*/{name}"))
        for then in json.loads(path.read_text())
    ]
    assert cases
    return pytest.mark.parametrize(("release", "then"), cases)


def known_then(now, then):
    """Leaves out the fields that later releases added."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: known_then(now[key], then[key]) for key in then}
    if isinstance(now, list) and isinstance(then, list):
        return [known_then(*pair) for pair in zip(now, then, strict=True)]
    return now


@recorded("estimates.json", lambda then: then["question"]["measure"])
def test_spans_give_the_same_estimates(release, then):
    """Intervals are not compared, since they may improve."""
    now = estimate(source=release / "spans.jsonl.gz", strict=True, **then["question"]).to_dict()
    assert known_then(now["input"], then["input"]) == then["input"]
    assert now["warnings"] == then["warnings"]
    assert known_then(now["rows"], then["rows"]) == [
        row | {"estimate": pytest.approx(row["estimate"], rel=1e-12)} for row in then["rows"]
    ]


@recorded("policies.json", lambda then: then["file"])
def test_policy_files_give_the_same_policies(release, then):
    policy = load(release / "policies" / then["file"])
    now = json.loads(json.dumps(dataclasses.asdict(policy), default=str))
    assert known_then(now, then["policy"]) == then["policy"]


@pytest.fixture(scope="module")
def api():
    return public_api()


@recorded("api.json", lambda then: then["name"].removeprefix("otel_partial_sampler."))
def test_the_public_api_only_grows(api, release, then):
    """New arguments and fields go last, and none of them is required."""
    now = api[then["name"]]
    for part in then.keys() - {"name"}:
        if part in ("ordered", "positional"):
            assert now[part][: len(then[part])] == then[part]
        elif part == "required":
            assert set(now[part]) <= set(then[part])
        elif isinstance(then[part], dict):
            assert known_then(now[part], then[part]) == then[part]
        else:
            assert set(now[part]) >= set(then[part])
