import itertools

import numpy as np
import pytest

from otel_partial_sampler.analysis.suggestion.allocation import Objective, allocate
from otel_partial_sampler.analysis.suggestion.moments import moments_of
from tests.support.captures import (
    as_json,
    by_group,
    command,
    simulate,
    span,
    steady,
    write,
)

TRAFFIC = {"busy": 100, "middle": 10, "rare": 0.5}


def suggest(folder, spans, budget):
    capture = write(folder / "capture.jsonl", spans)
    return as_json("suggest", capture, "--budget", budget, "--output", folder / "policy.yaml")


def probabilities(simulation):
    return {g: row["kept"] / row["truth"] for g, row in by_group(simulation["operations"]).items()}


def test_no_powers_of_one_half_within_the_budget_do_better():
    """Targets 0 and 1 are one operation under two callers, and 1 and 2 are one edge."""
    spans, draw = np.array([640, 64, 32, 4]), np.random.default_rng(0)
    target = np.repeat(np.arange(4), spans)
    trace, called = draw.integers(200, size=len(target)), np.isin(target, (1, 2))
    group = np.append(np.array([0, 0, 1, 2])[target], np.full(called.sum(), 3))
    target, trace = np.append(target, target[called]), np.append(trace, trace[called])
    moments = moments_of(4, group, target, trace, np.ones(len(group)))
    objective = Objective(moments, np.array([1, 1, 1, 1.5]))

    choices = np.array(list(itertools.product(2.0 ** -np.arange(9), repeat=4)))
    errors = np.array([objective.error(choice) for choice in choices])
    for budget in range(15, 740, 29):
        found = allocate(objective, spans, budget)
        assert found @ spans == pytest.approx(budget)
        assert objective.error(found) <= errors[choices @ spans <= budget].min() * 1.02


def test_the_file_is_valid_and_does_what_was_printed(tmp_path):
    result = suggest(tmp_path, steady(TRAFFIC), "10/s")
    policy = tmp_path / "policy.yaml"
    assert command("check", policy)[0] == 0
    assert policy.read_text() == result["policy_file"]
    suggested = result["suggested"]
    assert simulate(tmp_path / "capture.jsonl", str(policy), seed=suggested["seed"]) == suggested
    for simulation in (suggested, result["fair_share"]):
        assert simulation["policy"]["spans"] == pytest.approx(200, rel=0.05)
    assert probabilities(suggested)["web", "rare"] == 1
    assert suggested["operation_error"]["policy"] < suggested["operation_error"]["head"] / 3


def test_spans_that_come_in_one_trace_get_more_than_as_many_apart(tmp_path):
    together = [span(10_000 + n // 20, n + 1, name="loop", start=n / 50) for n in range(1000)]
    found = probabilities(
        suggest(tmp_path, [*steady({"apart": 50}), *together], "1/10")["suggested"]
    )
    assert found["web", "loop"] > 2 * found["web", "apart"]


def test_one_name_in_two_services_gets_two_probabilities(tmp_path):
    served = [span(n + 1, 1, name="GET", start=n / 100) for n in range(2000)]
    sent = [span(n + 5000, 1, 0, "job", "GET", n * 2) for n in range(10)]
    found = probabilities(suggest(tmp_path, served + sent, "5/s")["suggested"])
    assert (found["job", "GET"], found["web", "GET"]) == (1, pytest.approx(0.045, rel=0.1))


def test_growth_and_new_names_stay_under_the_stated_ceiling(tmp_path):
    text = suggest(tmp_path, steady(TRAFFIC, 10), "20/s")["policy_file"]
    ceiling = float(text.replace("\n# ", " ").split("hold the total to ")[1].split("/s")[0])
    assert 20 < ceiling < 40
    grown = {name: 3 * each for name, each in TRAFFIC.items()} | {"new": 50, "new and rare": 0.1}
    result = simulate(write(tmp_path / "grown", steady(grown, 40)), str(tmp_path / "policy.yaml"))
    assert result["policy"]["spans"] / 40 == pytest.approx(ceiling, rel=0.1)
    assert probabilities(result)["web", "new and rare"] > 0.9


def test_any_name_stays_text_and_matches_only_itself(tmp_path):
    names = ['a"b\\', "x\nprobability: 0", "#: [?]", "no", " é😀 ", "\x1b\x85\u2028\ufeff", "~"]
    unruly = ["SELECT *", "*", "", "long" * 100]
    traffic = dict.fromkeys(names + unruly, 0.2) | {"SELECT 1": 100}
    result = suggest(tmp_path, steady(traffic, service="a\nlimit: 1"), "5/s")
    assert all(line.isprintable() for line in result["policy_file"].split("\n"))
    assert result["policy_file"].count('\n        - "') == len(names)
    found = {name: p for (_, name), p in probabilities(result["suggested"]).items()}
    assert found.pop("SELECT 1") < 0.05
    assert min(found.values()) > 0.9


def test_names_with_ids_in_them_get_no_rules(tmp_path):
    ids = [span(n + 10_000, 1, name=f"GET /item/{n}", start=n / 100) for n in range(2000)]
    result = suggest(tmp_path, [*steady({"work": 10}), *ids], "20/s")
    assert "/item/" not in result["policy_file"]
    assert result["suggested"]["policy"]["spans"] == pytest.approx(400, rel=0.1)


def test_a_budget_above_the_traffic_keeps_everything(tmp_path):
    result = suggest(tmp_path, steady({"a": 5}), "1000/s")
    assert result["suggested"]["policy"]["spans"] == result["fair_share"]["policy"]["spans"] == 100
    assert result["warnings"] == ["the budget is enough for every span of this capture"]


def test_a_budget_that_cannot_be_met_says_so(tmp_path):
    result = suggest(tmp_path, [span(1, 1)], "1/h")
    assert "too short or too uneven" in result["warnings"][0]


def test_standard_output_is_a_policy_file_too(tmp_path):
    capture = write(tmp_path / "capture", steady({"a": 10}))
    _, out, _ = command("suggest", capture, "--budget", "25%")
    (tmp_path / "policy.yaml").write_text(out)
    assert "\n# mean error per operation" in out
    assert simulate(capture, str(tmp_path / "policy.yaml"))["policy"]["spans"] == 50


def test_a_file_of_other_spans_is_not_replaced(tmp_path):
    capture, other = (write(tmp_path / name, steady({"a": 10})) for name in ("capture", "other"))
    status, _, error = command("suggest", capture, "--budget", "25%", "-o", other)
    assert (status, "holds spans" in error) == (1, True)
    assert (tmp_path / "other").read_bytes() == (tmp_path / "capture").read_bytes()


@pytest.mark.parametrize(
    ("budget", "message"),
    [("200", "did you mean 200/s"), ("5/week", "not a limit such as"), ("0", "no spans at all")],
)
def test_a_bad_budget(budget, message):
    status, _, errors = command("suggest", "capture.jsonl", "--budget", budget)
    assert status == 1
    assert errors.startswith("error: --budget: ")
    assert message in errors


def test_traffic_that_is_all_alike_gets_one_probability_and_whole_traces(tmp_path):
    spans = [span(t, n, n - 1, f"s{n}", start=t / 50) for t in range(1, 501) for n in (1, 2, 3)]
    suggested = suggest(tmp_path, spans, "1/8")["suggested"]
    assert suggested["policy"]["complete_traces"] == 1 / 8
    assert suggested["operation_error"]["policy"] == suggested["operation_error"]["head"]
