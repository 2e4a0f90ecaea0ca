"""`shared` in `simulate`, `suggest` and `check`."""

import pytest

from otel_partial_sampler.policy.loading import load
from tests.support.captures import as_json, command, simulate, span, write


@pytest.fixture
def capture(tmp_path):
    """For 20 s, each of two services starts 40 spans a second."""
    services = enumerate(["cart", "stock"] * 800)
    spans = (span(n + 1, 1, 0, service, "work", n / 80) for n, service in services)
    return write(tmp_path / "capture.jsonl", spans)


@pytest.mark.parametrize("budget", ["limit=10/s", "limit=10/s,per=name", "each=10/s"])
@pytest.mark.parametrize(("shared", "budgets"), [("shop", 1), ("per service", 2)])
def test_services_with_one_name_have_one_budget(budget, shared, budgets, capture):
    result = simulate(capture, f"{budget},shared={shared}")
    assert 1 <= result["policy"]["spans"] / (200 * budgets) < 1.45
    assert any("one budget" in warning for warning in result["warnings"]) == (budgets == 1)


def test_a_suggested_policy_is_for_any_number_of_replicas(capture, tmp_path):
    file = tmp_path / "policy.yaml"
    text = as_json("suggest", capture, "--budget=10/s", "--output", file)["policy_file"]
    assert load(file).shared == "per service"
    assert "divide" not in text
    file.write_text(text.replace("shared: per service", "shared: shop"))
    as_json("suggest", capture, "--budget=10/s", "--output", file)
    assert load(file).shared == "shop"
    assert load(file).limit == pytest.approx(2 * load(text).limit)  # one for both services


def test_a_sample_tells_what_a_shared_rule_spends_in_all_services(capture, tmp_path):
    others = (span(9000 + n, 1, 0, "cart", "other", n / 10) for n in range(200))
    both = tmp_path / "both.jsonl"
    both.write_text(capture.read_text() + write(tmp_path / "others.jsonl", others).read_text())
    simulate(both, "1/2", "--output", sample := tmp_path / "sample")
    for shared, per_second in (("shop", 3), ("per service", 6)):
        file = tmp_path / "policy.yaml"
        file.write_text(f"shared: {shared}\nrules: [{{match: {{name: work}}, limit: 3/s}}]")
        result = as_json("suggest", sample, "--budget=10/s", "--output", file)["suggested"]
        kept = sum(row["kept"] for row in result["operations"] if row["group"]["name"] == "work")
        assert kept == pytest.approx(20 * per_second, rel=0.05)


@pytest.mark.parametrize(
    ("shared", "with_redis", "without"),
    [
        ("shop", "all processes that name 'shop' together", "those on one host share"),
        ("Per Service", "all processes of one service together", "each process has its own"),
    ],
)
def test_check_says_who_shares(shared, with_redis, without):
    _, out, _ = command("check", f"limit=5/s,shared={shared}")
    before, _, after = out.partition("Without Redis")
    assert with_redis in before
    assert without in after
