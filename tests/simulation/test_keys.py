"""`each`, inherited keys and rules by service in a replay, and what a capture cannot show."""

import pytest

from tests.support.captures import by_group, simulate, span, steady, write


@pytest.fixture
def capture(tmp_path):
    return lambda spans: write(tmp_path / "capture.jsonl", spans)


def kept(result):
    return {group: row["kept"] for group, row in by_group(result["operations"]).items()}


def test_one_line_gives_every_services_busy_operations_the_same(capture):
    spans = [*steady({"a": 40, "rare": 0.2}, 50), *steady({"a": 10}, 50, "db", 10_000)]
    assert kept(simulate(capture(spans), "each=2/s")) == {
        ("web", "a"): pytest.approx(100, rel=0.15),
        ("db", "a"): pytest.approx(100, rel=0.15),
        ("web", "rare"): pytest.approx(10, abs=1),
    }


def test_a_query_takes_its_tenant_from_the_root(capture):
    spans = []
    for trace in range(1, 501):
        tenant, start = "big" if trace % 50 else "small", trace / 25
        spans.append(span(trace, 1, start=start, attributes={"tenant": tenant}))
        spans.append(span(trace, 2, 1, name=tenant, start=start + 0.001))
    result = simulate(capture(spans), "each=4/s,per=tenant")
    assert (kept(result)["web", "small"], result["warnings"]) == (10, [])
    assert kept(result)["web", "big"] == pytest.approx(40, rel=0.2)


def test_one_policy_has_rules_for_each_service(capture):
    rules = [{"match": {"service": name}, "probability": "1/4"} for name in ("db", "bd")]
    spans = [span(1, 1), span(1, 2, 1, "db")]
    result = simulate(capture(spans), {"probability": "1/2", "rules": rules})
    assert kept(result) == {("web", "work"): 1 / 2, ("db", "work"): 1 / 4}
    assert result["warnings"] == ["in the policy, rules[1] applied to no span"]


@pytest.mark.parametrize(
    ("match", "says"),
    [
        ({"baggage": {"debug": 1}}, "baggage, which no capture shows"),
        ({"attributes": {"http.request.header.debug": 1}}, "a service's sampler never sees it"),
    ],
)
def test_what_a_capture_cannot_show_is_said(capture, match, says):
    spans = [span(1, 1, attributes={"http.request.header.debug": "1"})]
    result = simulate(capture(spans), {"rules": [{"match": match, "limit": 5}]})
    assert [says in warning for warning in result["warnings"]] == [True]


def test_a_replay_and_its_warnings_know_the_other_conventions_names(capture):
    spans = [span(1, 1, attributes={"http.method": "GET", "http.status_code": "429"})]
    boosts = [{"match": {"attributes": {key: 429}}} for key in ("http.response.status_code", "cod")]
    policy = {"probability": "1/8", "limit": 5, "per": "http.request.method", "boost": boosts}
    result = simulate(capture(spans), policy)
    assert kept(result) == {("web", "work"): 1}
    assert result["warnings"] == [
        "in the policy, boost[1] applied to no span: none has the attribute 'cod'"
    ]
