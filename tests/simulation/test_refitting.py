"""`suggest` over a file that exists: what the user wrote stays, and counts against the budget."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

from otel_partial_sampler.analysis.suggestion import suggest as fitting
from otel_partial_sampler.policy.loading import load
from tests.support.captures import SERVER, as_json, command, simulate, span, write

FIXTURES = Path(__file__).parents[1] / "fixtures"
OWN = """\
# Ours, since March.
trust_callers: false  # at the edge
shared: shop

# These come first.
rules:
- &quiet {match: {path: /health}, probability: 0, descendants: true}
# Finance wants half of them.
- match:
    name: pay
  probability: 1/2

errors: 1
keep: request
"""


def traffic():
    """For 10 s: 20 requests a second with a query each, of which 1 in 50 fails, and 2 payments."""
    for trace in range(1, 201):
        path, start = "/health" if trace % 4 == 0 else "/cart", trace / 20
        root = {"kind": SERVER, "attributes": {"http.target": path}, "error": trace % 50 == 1}
        yield span(trace, 1, 0, "web", f"GET {path}", start, **root)
        yield span(trace, 2, 1, "web", "ping" if trace % 4 == 0 else "query", start + 0.001, 0.005)
    yield from (span(1000 + n, 1, name="pay", start=n / 2) for n in range(20))


@pytest.fixture
def capture(tmp_path):
    return write(tmp_path / "capture.jsonl", traffic())


@pytest.fixture
def sample(capture):
    simulate(capture, "1/2,errors=1,keep=request", "--output", path := capture.with_name("sample"))
    return path


@pytest.fixture
def file(tmp_path):
    return tmp_path / "policy.yaml"


def refit(spans, file, text=None, budget="8/s"):
    if text is not None:
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
    return as_json("suggest", spans, "--budget", budget, "--output", file)


def names_with_rules(file):
    return {name for rule in load(file).rules if rule.match.service for name in rule.match.name}


@pytest.mark.parametrize("spans", ["capture", "sample"])
def test_own_parts_stay_come_first_and_count_against_the_budget(spans, capture, file, request):
    spans = request.getfixturevalue(spans)
    result = refit(spans, file, OWN)
    text, policy, own = file.read_text(), load(file), load(OWN)
    lines = iter(text.splitlines())
    assert all(line in lines for line in OWN.splitlines() if line)
    assert replace(policy, rules=policy.rules[:2], limit=own.limit, per=None) == own
    assert names_with_rules(file) == {"GET /cart", "query"}

    own_rate = re.search(r"you wrote keep (\S+)/s", text.replace("\n# ", " "))[1]
    assert float(own_rate) == pytest.approx(1 + 0.8, rel=0.2)  # payments, and failed requests
    assert result["suggested"]["policy"]["spans"] == pytest.approx(80, rel=0.05)
    assert simulate(capture, str(file))["policy"]["spans"] == pytest.approx(80, rel=0.15)

    assert refit(spans, file) == result
    refit(spans, file, budget="20/s")
    assert file.read_text() != text
    assert refit(spans, file) == result


@pytest.mark.parametrize("own", ["preset: auto\n", "whole: 6/min\nunusual: 1/min\nkeep: request\n"])
def test_the_generated_default_neither_caps_whole_nor_takes_a_presets_keys(own, capture, file):
    result = refit(capture, file, own)
    policy = load(file)
    assert replace(policy, rules=(), shared=None) == load(own)
    assert (policy.rules[-1].match.name, policy.rules[-1].each) == (("*",), None)
    assert result["suggested"]["policy"]["spans"] == pytest.approx(80, rel=0.05)
    assert not any("rules[" in warning for warning in result["warnings"])
    assert refit(capture, file) == result


def test_what_a_sample_cannot_tell_is_said(sample, file):
    file.write_text("whole: 2/min\nrules: [{match: {baggage: {debug: 1}}, limit: 5/s}]")
    _, out, _ = command("suggest", sample, "--budget=8/s", "--output", file)
    assert re.search(r"does not show what rules\[0\].*`whole` would keep", " ".join(out.split()))


@pytest.mark.parametrize(
    ("rule", "rate"), [("limit: 3/s", 3), ("each: 1/s", 1), ("probability: 1/5, limit: 9/s", 3)]
)
def test_a_sample_tells_what_a_new_rule_will_spend(rule, rate, sample, file):
    result = refit(sample, file, f"rules: [{{match: {{name: query}}, {rule}}}]")
    rows = {row["group"]["name"]: row for row in result["suggested"]["operations"]}
    assert rows["query"]["kept"] == pytest.approx(10 * rate, rel=0.2)


def test_own_parts_that_exceed_the_budget_leave_a_quarter_and_are_blamed(capture, file):
    result = refit(capture, file, "rules: [{match: {name: query}, probability: 1}]")
    assert result["suggested"]["policy"]["spans"] == pytest.approx(150 + 20, rel=0.05)
    assert "the parts that you wrote keep 15" in result["warnings"][0]


@pytest.mark.parametrize(
    "text",
    [
        "1/8",
        "each=20/min,per=name+caller,errors=1",
        json.dumps({"limit": 5, "Rules": {"match": {"name": "no"}, "probability": 0}}),
        "---\nlimit: 5/s\nrules:\n    -   match: {name: é}\n        limit: 1/s\n...\n",
        "  limit: 5/s\n  rules: []\n",
        "limit: 5/s\r\nrules:\r\n  - {match: {name: é}, limit: 1/s}".encode("utf-16"),
    ],
)
def test_a_policy_in_any_form_keeps_its_meaning_and_its_default(text, sample, file):
    file.write_bytes(text if isinstance(text, bytes) else text.encode())
    own = load(file)
    result = refit(sample, file)
    policy = load(file)
    assert replace(policy, rules=policy.rules[: len(own.rules)], shared=None) == own
    assert "query" in names_with_rules(file)
    assert refit(sample, file) == result


@pytest.mark.parametrize("origin", ["v1", "v2", "stdout", "empty"])
def test_all_that_any_release_generated_is_replaced(origin, sample, file):
    if origin == "stdout":
        text = command("suggest", sample, "--budget=20/s")[1]
    else:
        text = (
            "" if origin == "empty" else (FIXTURES / origin / "policies/suggested.yaml").read_text()
        )
    fresh = refit(sample, file)["policy_file"]
    pasted = text.replace("\n", "\r").replace(": ", ":\xa0") if origin == "v2" else text
    assert refit(sample, file, pasted.replace("\n", "\r\n"))["policy_file"] == fresh
    refit(sample, file, text + "trust_callers: false\nboost: [{status: error}]\n")
    policy = load(file)
    assert (policy.trust_callers, len(policy.boost)) == (False, 1)
    assert {rule.match.service for rule in policy.rules} == {("web",)}


def test_a_generated_part_that_was_edited_is_the_users(sample, file):
    text = refit(sample, file)["policy_file"]
    text = re.sub(r"(?m)^limit: .*", "limit: 7/s", text)
    text = re.sub(r"    limit: .*", "    limit: 77/s", text, count=1)
    edited = load(text).rules[0]
    refit(sample, file, text, "20/s")
    policy = load(file)
    assert (policy.limit, policy.per, policy.rules[0]) == (7, "name", edited)
    assert not set(edited.match.name) & {n for rule in policy.rules[1:] for n in rule.match.name}

    old = (FIXTURES / "v2/policies/suggested.yaml").read_text()
    refit(sample, file, old.replace("probability: 1/16", "probability: 1", 1))
    assert [r.probability for r in load(file).rules if r.match.service != ("web",)] == [1]


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"errors: 1\nlimt: 5/s\n", "line 2: limt: unknown key"),
        (b"rules: [\n", "not valid YAML"),
        (b"\x89PNG\xff", "not UTF-8"),
        (b'{"probabilisticSampling": {"samplingRate": 0.5}}', "Jaeger"),
        (b"rules: [{match: {service: web}, limit: 5/s}]", "nothing to fit"),
    ],
)
def test_a_file_that_cannot_be_refitted_is_left_alone(content, says, sample, file):
    file.write_bytes(content)
    status, _, error = command("suggest", sample, "--budget=8/s", "--output", file)
    assert (status, file.read_bytes()) == (1, content)
    assert says in error


def test_an_edit_during_the_fit_is_not_lost(sample, file, monkeypatch):
    fit = fitting.suggest
    monkeypatch.setattr(
        fitting, "suggest", lambda *given, **named: file.write_text(OWN) and fit(*given, **named)
    )
    status, _, error = command("suggest", sample, "--budget=8/s", "--output", file)
    assert (status, file.read_text(), "changed this file" in error) == (1, OWN, True)
