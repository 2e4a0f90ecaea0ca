"""Policies as people type them into Compose files, Helm values and shells, or tools save them."""

import json

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st

from otel_partial_sampler import Policy, PolicyError
from otel_partial_sampler.policy.checking.explain import explain, summary
from otel_partial_sampler.policy.loading import load, parse_file


@pytest.fixture(params=["libyaml", "pure Python"])
def either_parser(request, monkeypatch):
    if request.param == "pure Python":
        monkeypatch.setattr(yaml, "__with_libyaml__", False)


@pytest.mark.parametrize(
    "text",
    [
        'limit=100/s,per="tenant.id"',
        "limit='100/s', per = 'tenant.id'",
        "limit=100/s,per=\N{LEFT DOUBLE QUOTATION MARK}tenant.id\N{RIGHT DOUBLE QUOTATION MARK}",
        'limit=100/s,per=\\"tenant.id\\"',
        '"limit=100/s,per=tenant.id"',
        "'limit=100/s,per=\"tenant.id\"'",
        '"limit=100/s","per=tenant.id"',
        "limit=100/s,per=tenant.id # busy, see a/b.yaml",
        '"limit=100/s,per=tenant.id"  # busy',
        "limit: 100/s, per: tenant.id",
        "limit: 100/s\nper: tenant.id\n",
        "per=tenant.id;limit=100/s",
        "per=tenant.id limit=100/s",
        "per=tenant.id&limit=100/s",
        "per=tenant.id\r\nlimit=100/s\r\n",
        "limit =\n100/s,\nper=tenant.id",
        "100 spans/s,per=tenant.id",
        "100 per second,per=tenant.id",
        "6000 spans a minute,per=tenant.id",
        '\'{"limit": 100, "per": "tenant.id"}\'',
        '"{\\"limit\\": 100, \\"per\\": \\"tenant.id\\"}"',
    ],
)
def test_spellings_of_one_policy(text):
    assert load(text) == Policy(limit=100, per="tenant.id")


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ('"1/8"', {"probability": 1 / 8}),
        ('"limit=100/s,per=name"', {"limit": 100, "per": "name"}),
        ("limit=100/s,per=name # busy", {"limit": 100, "per": "name"}),
        ("1/8 # quiet", {"probability": 1 / 8}),
        ("100 spans/s", {"limit": 100}),
        ("100 per second", {"limit": 100}),
        ("limit=100/s,per=request.json", {"limit": 100, "per": "request.json"}),
        ("limit=100/s,shared=app.json", {"limit": 100, "shared": "app.json"}),
        ('per="a, b # c"', {"limit": 100, "per": "a, b # c"}),
        ("per=app:c#d;e", {"limit": 100, "per": "app:c#d;e"}),
    ],
)
def test_other_strings(text, fields):
    assert load(text) == Policy(**fields)


@pytest.mark.parametrize(
    "name", ["p.yaml", "env=prod/p.yaml", "limit=5.json", "a #1.yml", "8/p.yml"]
)
def test_a_path_is_a_path_in_quotes_too(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("1/4")
    assert load(name) == load(f'"{name}"') == load(f"'{name}' # why") == Policy(probability=0.25)


def names_in(text):
    return [rule.match.name for rule in parse_file(text.encode(), "file").rules]


@given(st.text(st.sampled_from("a:\xa0 \t\x7f\x85\u2028\uffff/é🏓"), min_size=1), st.booleans())
@example("ping 🏓", True)
def test_any_name_survives_json(name, escaped):
    policy = {"rules": [{"match": {"name": name}, "probability": 0}]}
    assert names_in(json.dumps(policy, ensure_ascii=escaped)) == [(name,)]


@pytest.mark.usefixtures("either_parser")
def test_merge_keys():
    rules = load("""
        rules:
          - &quiet {match: {name: a}, probability: 1/8}
          - <<: *quiet
            match: {name: b}
          - {match: {name: c}, <<: [{probability: 1/2}, *quiet]}
          - {match: {attributes: {<<: text}}, probability: 1}
    """).rules
    found = [(rule.match.name, rule.probability) for rule in rules]
    assert found == [(("a",), 1 / 8), (("b",), 1 / 8), (("c",), 1 / 2), ((), 1)]


@pytest.mark.parametrize(
    "text",
    [
        f"rules: [{{probability: 1, match: {{name: [&a {'x' * 500_000}{', *a' * 2000}]}}}}]",
        f"rules: [&a {{{'x' * 1000}: 1}}{', *a' * 20_000}]",
        "&a {<<: *a}",
        "a0: &a0 {}\n"
        + "".join(f"a{n + 1}: &a{n + 1} {{<<: [{f'*a{n},' * 9}]}}\n" for n in range(9)),
    ],
    ids=["a long name", "a long key", "merged into itself", "merged many times"],
)
def test_aliases_cannot_blow_a_file_up(text):
    with pytest.raises(PolicyError, match="nested or repeated"):
        names_in(text)


@pytest.mark.parametrize("number", ["00110000", "99999999"])
def test_an_escape_beyond_unicode_is_refused(number):
    with pytest.raises(PolicyError, match="names no character"):
        names_in(rf'per: "\U{number}"')


def test_a_huge_list_is_refused_before_its_end_is_read():
    with pytest.raises(PolicyError, match="at most 100,000 values"):
        names_in("[" + "a," * 500_000 + "}")


@pytest.mark.parametrize("filler", ["1", " ", "; ", "= ", " #"])
def test_no_long_value_makes_a_pattern_backtrack_for_ever(filler):
    with pytest.raises(PolicyError):
        names_in(f"'1{filler * 300_000}x,y'".replace("1 #", "x #"))


def read(source):
    """Text that ends in a line break stands for a file."""
    is_file = isinstance(source, str) and source.endswith("\n")
    return parse_file(source.encode(), "file") if is_file else load(source)


def refusal(source):
    with pytest.raises(PolicyError) as raised:
        read(source)
    return str(raised.value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("1/1.000", "1000 or 1"),
        ("1 in 10.000", "10000 or 10"),
        ("1/1.024", "1024 or 1.0240"),
        ("1.000/8000", "1000 or 1"),
        ("10.000/s", "10000 or 10"),
        ("auto,each=2.500/min", "2500 or 2.5"),
        ("1/8,errors=1.000/h", "1000 or 1"),
        ("1/8,slow=1.500ms", "1500 or 1.5"),
        ("parent,root=1/100.000", "100000 or 100"),
        ("whole: 1.200/h\n", "1200 or 1.2"),
        ("limit: 10.000\n", "10000 or 10"),
        ("rules: [{match: {name: a}, probability: 1/1.000}]\n", "1000 or 1"),
    ],
)
def test_a_dot_that_may_separate_thousands_is_refused(text, advice):
    assert refusal(text).endswith(
        f"is ambiguous, since a dot may separate thousands; write {advice}"
    )


@pytest.mark.parametrize(
    ("source", "same_as"),
    [
        ("1.000", 1),
        ("0.500", 0.5),
        ("12.500%", 0.125),
        ("1/2.5", 0.4),
        ("probability: 1/4.848\n", 1 / 4.848),
        ("1/1.0240", 1 / 1.024),
        ("0.250/s", "15/min"),
        ("1000.000/s", "1000/s"),
        ("limit: 1.125\n", "67.5/min"),
        ({"limit": 1.024}, "1.0240/s"),
        ("slow=1.500s", "slow=1500ms"),
        (
            '{"rateLimitingSampling": {"maxTracesPerSecond": 10.000}}',
            "parent,root=10/s",
        ),
    ],
)
def test_a_dot_with_one_meaning_is_read_in_silence(source, same_as, caplog):
    assert read(source) == load(same_as)
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("text", "policy"),
    [("1.667/s", Policy(limit=1.667)), ("probability: 1/1.024\n", Policy(probability=1 / 1.024))],
)
def test_a_likely_decimal_is_read_with_a_warning(text, policy, caplog):
    assert read(text) == policy
    (message,) = caplog.messages
    assert message.endswith("It is read as a decimal.")


@pytest.mark.parametrize(
    "text",
    [
        "probability=0,5",
        "probability=,5",
        "12,5%",
        "limit=1,000/s",
        "limit=1,500/s,per=name",
        'limit="1,000/s"',
        "1/1,000",
        "1 in 2,5",
        "1/8,slow=1,5s",
        "auto,whole=0,5/min",
        "100/s,split_after=1,000",
        "probability: 0,5\n",
        "limit: 1,000/s\n",
        "slow: 1,5s\n",
        "unusual: 1,5/min\n",
        "unusual: 1,5\n",
        "split_after: 1,000\n",
        "{limit: 1,000/s}",
        "{limit: 100/s, rules: [{match: {name: a}, probability: 0,5}]}",
    ],
)
def test_a_comma_in_a_number_is_named_as_the_cause(text):
    assert "write numbers without a comma" in refusal(text)


@pytest.mark.parametrize("text", ["1 000/s", "1/1'000", "limit=1_000", "1.000.000/s", "10k/s"])
def test_other_ways_to_write_thousands_are_too(text):
    assert "write numbers in plain digits" in refusal(text)


@pytest.mark.parametrize(
    ("per", "meant"),
    [
        ("name+calller", "caller"),
        ("caler+name", "caller"),
        ("Callers", "caller"),
        ("nam", "name"),
        ("naame+path", "name"),
        ("paht", "path"),
        ("tenant.id+paths", "path"),
        ("name caller", "name+caller"),
        ("name&path", "name+path"),
        ("'name, tenant.id'", "name+tenant.id"),
    ],
)
def test_a_misspelt_word_of_per_is_refused(per, meant):
    assert refusal(f"each=20/min,per={per}").endswith(f"did you mean '{meant}'?")


@pytest.mark.parametrize(
    ("key", "meant"),
    [("calker", "caller"), ("callee", "caller"), ("pach", "path"), ("filename", None)],
)
def test_a_key_that_may_be_an_attribute_loads_and_check_asks(key, meant):
    warnings = [line for line in explain(load(f"100/s,per={key}")) if line.startswith("warning")]
    expected = f"warning: '{key}' is taken as an attribute's name; did you mean '{meant}'?"
    assert warnings == [expected] * bool(meant)


@pytest.mark.parametrize(
    "text", ["1/8", "1/1024", "1/1048576", "30%", "100/s", "2500/s", "1234.5/s", "20/min", "5/h"]
)
def test_what_check_says_of_a_number_can_be_typed_back(text):
    said = summary(load(text)).removeprefix("keep all, up to ")
    assert load(said) == read(f"{said}\n") == load(text)
    assert load(f"{said},errors=1") == load(f"{text},errors=1")


@pytest.mark.parametrize(
    ("text", "same_as"),
    [
        ("1 in 8", "1/8"),
        ("1 out of 8", "1/8"),
        ("parent,root=1 in 1,024", "parent,root=1/1024"),
        ("probability: 1 in 1,024\nerrors: 1 in 2", "1/1024,errors=1/2"),
        ("each=20 spans a minute,per=name and caller", "each=20/min,per=name+caller"),
    ],
)
def test_a_policy_in_the_words_of_check(text, same_as):
    assert load(text) == load(same_as)
