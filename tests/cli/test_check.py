import pytest

from otel_partial_sampler.cli import main


def test_a_policy_is_explained(capsys):
    policy = """{probability: parent, root: 30/min, trust_callers: no, slow: 2s, rules: [
        {match: {kind: client, attributes: {db.system: [redis, "mem*"]}}, probability: 0.3},
        {match: {parent: none, name: "a\\e[2J"}, limit: 5/s, per: tenant, descendants: yes}]}"""
    assert main(["check", policy]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "rules[0]  Spans of kind client and with db.system = 'redis' or 'mem*': keep 30%. "
        "Their descendants are decided on their own.",
        "rules[1]  Spans named 'a\\x1b[2J' and with no parent: keep all, up to 5 spans a second, "
        "shared fairly between the values of the attribute 'tenant'. "
        "Their descendants go with them.",
        "default   Other spans: follow the parent.",
        "root      Spans with no parent to follow: keep all, up to 30 spans a minute.",
        "boost[0]  Spans that take over 2,000 ms, with their local call path: keep all.",
        "note      Dropped spans are recorded until they end, in case a boost applies.",
        "note      Callers' flags and tracestate entries are ignored.",
        "note      A span without 'tenant' takes it from how its local ancestors started.",
        "warning   'db.system' is set after a span's start by the DB-API, SQLAlchemy and Redis "
        "instrumentations, so the sampler never sees it on their spans.",
    ]


def test_a_mistake_fails_with_its_place(tmp_path, capsys):
    path = tmp_path / "policy.yaml"
    path.write_text("limit: 5/s\nbost: []")
    assert main(["check", str(path)]) == 1
    expected = f"error: {path}, line 2: bost: unknown key 'bost'; did you mean 'boost'?\n"
    assert capsys.readouterr() == ("", expected)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("100/m", "up to 100 spans a minute"),
        ("1/h", "up to 1 span an hour"),
        ("per=kind", "'kind' is no attribute"),
        ("per=service.name", "'service.name' belongs to the resource"),
        ("limit=100/s,per=service", "'service' belongs to the resource"),
        ("per=${KEY}", "with the '$' in it"),
        ('per="tenant.id', "is taken as an attribute's exact name"),
        ("{probability: parent, root: {limit: 5, per: host.name}}", "belongs to the resource"),
        ("{boost: {status: error, limit: 5, per: host.name}}", "belongs to the resource"),
        ("each=1/s,per=http.request.header.x_tenant", "is set after"),
        ("each=2/s,per=name+tenant,limit=9/s", "2 spans a second of each combination of name and"),
        ("{rules: {match: {service: cart}, each: 1/min}}", "Spans in the service 'cart': keep"),
        ("each=1/s,per=name+path", "Every new value of 'path' gets its own"),
        ("1/8,errors=1/64", "boost[0] adds nothing"),
        ("0,errors=1", "leave boosted spans out"),
        ("parent,limit=5/s", "cannot be counted"),
        ("{rules: {match: {path: '^/health$'}, probability: 0}}", "matches no path"),
        ("{rules: {match: {attributes: {http.status_code: 500}}, limit: 5}}", "is set after"),
        (
            "{rules: [{match: {name: '*'}, limit: 5}, {match: {name: a}, limit: 5}]}",
            "no later rule applies",
        ),
    ],
)
def test_what_a_policy_really_does_is_said(policy, expected, capsys):
    assert main(["check", policy]) == 0
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("1k/s", "a limit is written as 100/s"),
        ("100 traces/s", "a limit is written as 100/s"),
        ("1/8,errors", "errors=1"),
        ("100/s,name", "write per=name"),
        ("1k/s", "write numbers in plain digits"),
        ("1/8,500/s", "write limit=500/s"),
        ("1/8,500/s", "otherwise write numbers without a comma"),
        ("errors=true", "did you mean 1?"),
        ("shared=false", "leave it out"),
        ("{rules: {match: {status: error}, probability: 1}}", "use a boost"),
        ("conf/v1/8", "cannot read the policy file"),
    ],
)
def test_common_mistakes_get_a_hint(policy, expected, capsys):
    assert main(["check", policy]) == 1
    assert expected in capsys.readouterr().err
