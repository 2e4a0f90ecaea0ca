"""`suggest` on sampled spans. The same spans unsampled tell what is true."""

import json
import os
import random
import subprocess
import sys
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pytest

from otel_partial_sampler.analysis.simulation.accuracy import Items
from otel_partial_sampler.analysis.suggestion.moments import moments_of
from otel_partial_sampler.policy.loading import load
from otel_partial_sampler.wire.stamp import hash_of
from tests.support.captures import (
    EPOCH,
    as_json,
    by_group,
    command,
    random_traces,
    simulate,
    span,
    steady,
    write,
)

TRAFFIC = {"busy": 200, "middle": 20, "rare": 0.5}


def sampled(capture, policy, *more, seed=1):
    path = capture.with_name("sample.jsonl")
    simulate(capture, policy, "--output", path, *more, seed=seed)
    return path


def suggest(path, budget, *more):
    """The result, and the policy's path."""
    policy = path.with_name("policy.yaml")
    return as_json("suggest", path, "--budget", budget, "--output", policy, *more), str(policy)


def shares(rows):
    return {group: row["kept"] / row["truth"] for group, row in by_group(rows).items()}


def time_of(seconds):
    return datetime.fromtimestamp(EPOCH + seconds, timezone.utc).isoformat()


def two_callers():
    """`web` calls `db` 100 times a second, and `job` once."""
    for trace in range(1, 2021):
        caller, start = ("web", trace / 100) if trace <= 2000 else ("job", trace - 2001)
        yield span(trace, 1, 0, caller, "request", start)
        yield span(trace, 2, 1, "db", "query", start + 0.001, 0.005, error=trace % 10 == 0)


@pytest.fixture
def capture(tmp_path):
    return write(tmp_path / "capture.jsonl", steady(TRAFFIC))


@pytest.fixture
def calls(tmp_path):
    return write(tmp_path / "calls.jsonl", two_callers())


def test_over_all_randomness_a_sample_gives_the_true_variance():
    draw = np.random.default_rng(0)
    group, part, segment = (draw.integers(n, size=200) for n in (3, 4, 10))
    weight, new = 2.0 ** draw.integers(4, size=200), np.array([1, 0.5, 0.3, 1 / 64])
    variances = [
        moments_of(3, *(c[weight <= 8 / (8 - bits)] for c in (group, part, segment, weight)))
        for bits in range(8)
    ]
    true = Items(3, group, segment, segment, new[part]).variance()
    assert np.mean([each.variance(new) for each in variances], axis=0) == pytest.approx(true)


@pytest.mark.parametrize("policy", ["each=10/s", "limit=30/s,per=name", "1/4,errors=1"])
def test_the_estimates_are_near_what_the_policy_then_does(calls, policy):
    result, file = suggest(sampled(calls, policy), "25/s")
    predicted, actual = result["suggested"], simulate(calls, file)
    assert result["estimated"]
    assert predicted["input"]["spans"] == pytest.approx(4040, rel=0.15)
    assert predicted["policy"]["spans"] == pytest.approx(500, rel=0.05)
    assert actual["policy"]["spans"] == pytest.approx(500, rel=0.15)
    for rows in ("operations", "edges"):
        busy = actual[rows][0]
        errors = by_group(predicted[rows])[tuple(busy["group"].values())]["error"]
        for sampling in ("policy", "head"):
            assert errors[sampling] == pytest.approx(busy["error"][sampling], rel=0.2)


def test_an_operation_seen_in_one_trace_cannot_take_the_budget(tmp_path):
    state = {"traceState": "ot=th:c"}
    steady = [span(2**56 - n, 1, name="busy", start=n / 10, **state) for n in range(2, 1000)]
    clump = [span(2**56 - 1, n, name="clump", start=50, **state) for n in range(1, 11)]
    _, file = suggest(write(tmp_path / "spans", steady + clump), "8/s")
    (rule,) = (rule for rule in load(file).rules if "clump" in rule.match.name)
    assert rule.limit == pytest.approx(40 / 100 * rule.probability + 8 / 4, rel=0.01)


def test_undercounted_keys_do_not_overspend(tmp_path):
    """The sample has about eight spans of each key. A fit with no margin overspends by 18%."""
    traffic = {f"{each} {n}": each for each in (8, 64) for n in range(400)}
    states, draw = {8: "ot=th:e", 64: "ot=th:fc"}, np.random.default_rng(0)
    spans = [
        span(2**56 - draw.integers(1, 2**40), 1, name=name, start=start, traceState=states[each])
        for name, each in traffic.items()
        for start in draw.uniform(0, 8, draw.poisson(8))
    ]
    result, _ = suggest(write(tmp_path / "spans", spans), "800/s")
    found = shares(result["suggested"]["operations"])
    spent = sum(traffic[name] * share for (_, name), share in found.items())
    assert spent == pytest.approx(800, rel=0.05)


def test_it_says_that_it_estimates(capture):
    _, out, errors = command("suggest", sampled(capture, "1/4"), "--budget", "20/s")
    assert "All figures are estimates" in out
    assert "estimated from a sample" in out.replace("\n# ", " ")
    assert errors == ""
    assert "estimate" not in command("suggest", capture, "--budget", "20/s")[1]


@pytest.mark.parametrize("policy", [None, "each=10/s,per=name+caller"])
def test_a_rare_caller_gets_a_rule_of_its_own(calls, policy):
    _, file = suggest(sampled(calls, policy) if policy else calls, "25/s")
    found = shares(simulate(calls, file)["edges"])
    assert found["job", "db"] == 1
    assert found["web", "db"] < 0.2
    unstamped = simulate(calls, file, "--policy-for", "web", "1/16,send_stamp=false")
    assert shares(unstamped["operations"])["db", "query"] < 0.2


def test_a_caller_without_spans_in_the_input_goes_by_its_hash(calls):
    _, file = suggest(sampled(calls, "each=10/s,per=caller", "--policy-for", "job", "0"), "20/s")
    assert ("#" + hash_of("job"),) in [rule.match.caller for rule in load(file).rules]
    assert shares(simulate(calls, file)["edges"])["job", "db"] == 1


def test_a_call_without_a_stamp_needs_both_ends(calls):
    result, _ = suggest(sampled(calls, "1/2,send_stamp=false"), "25/s")
    operations, edges = (shares(result["suggested"][rows]) for rows in ("operations", "edges"))
    assert operations["job", "request"] > 4 * operations["db", "query"]
    assert edges["job", "db"] == pytest.approx(operations["db", "query"])
    assert "had no stamp" in result["warnings"][-1]


def test_a_busy_key_that_the_sample_missed_is_held_and_a_rare_one_is_kept(capture, tmp_path):
    _, file = suggest(sampled(capture, "1/4"), "40/s")
    later = write(tmp_path / "later", steady(TRAFFIC | {"missed": 300, "missed and rare": 0.2}))
    result = simulate(later, file)
    assert result["policy"]["spans"] / 20 < 1.25 * 40
    assert shares(result["operations"])["web", "missed and rare"] == 1


def test_names_with_ids_get_no_rules_and_keep_to_the_budget(tmp_path):
    ids = [span(n + 10_000, 1, name=f"GET /item/{n}", start=n / 100) for n in range(2000)]
    capture = write(tmp_path / "capture", [*steady({"work": 10}), *ids])
    result, file = suggest(sampled(capture, "1/4"), "20/s")
    assert "/item/" not in result["policy_file"]
    cold_start = 10 + 30 * np.log(10)  # what a limit of 10/s lets through first, of 100/s
    assert simulate(capture, file)["policy"]["spans"] == pytest.approx(400 + cold_start, rel=0.1)


def test_segments_are_drawn_apart_but_head_sampling_keeps_them_together(tmp_path):
    items = [span(1, n, 1, name="item", start=n / 200) for n in range(2, 4002)]
    capture = write(tmp_path / "capture", [span(1, 1, name="job", lasts=20.1), *items])
    result, _ = suggest(sampled(capture, "1/4,split_after=1"), "1/8", "--complete", "1%")
    errors = by_group(result["suggested"]["operations"])["web", "item"]["error"]
    assert errors["policy"] == pytest.approx((7 / 4000) ** 0.5, rel=0.1)
    assert errors["head"] == pytest.approx(7**0.5, rel=0.05)
    assert "does not hold for long traces" in result["warnings"][-1]


def test_duplicates_count_once(capture):
    sample = sampled(capture, "1/4")
    once, _ = suggest(sample, "20/s")
    sample.write_text(2 * sample.read_text())
    twice, _ = suggest(sample, "20/s")
    assert twice["policy_file"] == once["policy_file"]
    assert twice["suggested"]["input"]["duplicates"] == once["suggested"]["input"]["sampled"]


def test_a_pipe_is_read_once_and_whole(capture, tmp_path):
    """The first sign of sampling comes after more than a batch of spans."""
    whole = write(tmp_path / "both", steady({"whole": 100}, first_trace=10**6))
    whole.write_text(whole.read_text() + sampled(capture, "1/2").read_text())
    program = "from otel_partial_sampler.cli import main; exit(main())"
    arguments = [sys.executable, "-c", program, "suggest", "-", "--budget=20/s", "--format=json"]
    piped = subprocess.run(arguments, input=whole.read_bytes(), capture_output=True, check=True)
    assert json.loads(piped.stdout) == suggest(whole, "20/s")[0]


def test_weights_from_an_attribute_or_a_flag(tmp_path):
    spans = [span(n + 1, 1, start=n / 10, attributes={"SampleRate": "10"}) for n in range(100)]
    path = write(tmp_path / "spans", spans)
    assert suggest(path, "5/s")[0]["suggested"]["input"]["spans"] == 1000
    assumed, _ = suggest(path, "5/s", "--assume-probability", "1/4")
    assert assumed["suggested"]["input"]["spans"] == 400


def test_a_thin_sample_keeps_its_long_gaps_and_says_that_it_is_small(tmp_path):
    spans = [span(2**56 - n, 1, start=n * 100, traceState="ot=th:f") for n in range(1, 12)]
    result, _ = suggest(write(tmp_path / "spans", spans), "1/min")
    assert result["suggested"]["input"]["seconds"] == 1000
    assert "the fit rests on 11 traces" in result["warnings"][0]


@pytest.mark.parametrize("policy", [None, "1/2"])
def test_a_time_range_picks_the_spans(tmp_path, policy):
    spans = [span(n + 1, 1, name="new" if n >= 500 else "old", start=n / 50) for n in range(1000)]
    path = write(tmp_path / "capture", spans)
    path = sampled(path, policy) if policy else path
    for flag, name in (("--since", "new"), ("--until", "old")):
        result, file = suggest(path, "5/s", flag, time_of(10))
        assert list(by_group(result["suggested"]["operations"])) == [("web", name)]
        assert result["suggested"]["input"]["seconds"] == pytest.approx(10, abs=0.3)

    before = load(file)
    status, _, errors = command("suggest", path, "--budget=5/s", "--since=1h", "--output", file)
    assert (status, load(file)) == (1, before)
    assert "no span of the input starts in that time range" in errors


@pytest.mark.parametrize("policy", [None, "each=10/s"])
def test_complete_sets_a_floor_on_whole_traces(tmp_path, policy):
    rare = steady({f"rare {n}": 1 for n in range(20)}, first_trace=10**6)
    chain = [span(t, n, n - 1, f"s{n}", start=t / 100) for t in range(1, 2001) for n in (1, 2, 3)]
    capture = write(tmp_path / "capture", [*rare, *chain])
    path, chains = (
        sampled(capture, policy) if policy else capture,
        write(tmp_path / "chains", chain),
    )
    free, floored = (
        simulate(chains, suggest(path, "30/s", *more)[1])["policy"]["complete_traces"]
        for more in ((), ("--complete", "6%"))
    )
    assert free < 0.06 <= floored
    assert simulate(capture, str(tmp_path / "policy.yaml"))["policy"]["spans"] < 1.15 * 600


@pytest.mark.parametrize(
    ("complete", "message"), [("20%", "probability of 1/4 for every span"), ("5", "")]
)
def test_a_floor_that_cannot_be_had(capture, complete, message):
    status, _, errors = command("suggest", capture, "--budget=1/8", "--complete", complete)
    assert status == 1
    assert errors.startswith("error: --complete: ")
    assert message in errors


def test_a_reader_of_the_old_file_gets_all_of_it(capture, tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text("limit: 1/s\n")
    with open(policy) as old:
        suggest(capture, "20/s")
        assert old.read() == "limit: 1/s\n"
    assert load(policy).rules
    assert sorted(os.listdir(tmp_path)) == ["capture.jsonl", "policy.yaml"]


def test_a_large_fleet_still_fits_in_one_file(tmp_path):
    spans = [
        span(2**56 - n, 1, 0, f"{n % 1500:0150}", "é" * 200, n / 100, traceState="ot=th:8")
        for n in range(1, 3001)
    ]
    _, file = suggest(write(tmp_path / "spans", spans), "1/4")
    assert len(load(file).rules) > 300


@pytest.mark.parametrize("state", [None, "ot=th:4ccc"])
def test_the_order_of_files_lines_and_spans_changes_nothing(tmp_path, state):
    """Twenty traces start at each instant, and a sample's weights are no whole numbers."""
    spans, draw = list(random_traces(200, every=0)), random.Random(0)
    for _, fields in spans:
        trace = int(fields["traceId"], 16)
        for key in ("startTimeUnixNano", "endTimeUnixNano"):
            fields[key] = str(int(fields[key]) + trace // 20 * 10**9)
        fields["traceId"] = f"{2**56 - trace:032x}"
        if state:
            fields["traceState"] = state + draw.choice("159d")
    spans += [(service, fields | {"events": [{"name": "copy"}]}) for service, fields in spans[:9]]
    results = []
    for number in range(3):
        (folder := tmp_path / str(number)).mkdir()
        for name in "ab":
            parts = (spans[n::6] for n in range(6) if (n < 3) == (name == "a"))
            (folder / name).write_text("".join(write(folder / name, p).read_text() for p in parts))
        results.append(as_json("suggest", folder, "--budget", "1/8"))
        draw.shuffle(spans)
    assert results[0] == results[1] == results[2]
    assert results[0]["estimated"] == bool(state)


def test_a_share_is_of_all_spans_and_is_compared_with_what_was_kept(tmp_path):
    spans = (span(n | 3 << 54, 1, start=n / 10, traceState="ot=th:c") for n in range(1, 201))
    _, out, _ = command("suggest", write(tmp_path / "sample.jsonl", spans), "--budget", "1/2")
    assert "That is 50.0% of all spans, and 2.00 times the 10.1 spans/s that the sample" in out


def test_it_warns_of_failures_that_a_boost_kept_until_the_file_has_one(calls):
    assert suggest(sampled(calls, "1/8"), "20/s")[0]["warnings"] == []
    path = sampled(calls, "1/8,errors=1")
    result, policy = suggest(path, "100/s")
    (warning,) = result["warnings"]
    assert warning.startswith("the input kept 100% of its error spans")
    boost = warning.split("`")[1]
    assert "keep: trace" in boost
    text = Path(policy).read_text()
    assert text.count(f"# {boost}") == 1

    Path(policy).write_text(text.replace(f"# {boost}", boost))
    result, _ = suggest(path, "100/s")
    assert (result["warnings"], result["suggested"]["policy"]["error_spans"]) == ([], 1)
