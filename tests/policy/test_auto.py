"""`auto`, `whole` and `unusual` as they are written, and as `check` explains them."""

import pytest

from otel_partial_sampler import Policy, PolicyError
from otel_partial_sampler.policy.checking.explain import explain
from otel_partial_sampler.policy.loading import load


@pytest.mark.parametrize(
    "source",
    [
        " Auto ",
        "'auto'",
        "auto # the default",
        "preset=auto",
        {"preset": "auto"},
        Policy(preset="auto"),
    ],
    ids=str,
)
def test_the_ways_to_write_auto(source):
    assert load(source) == load("auto")


@pytest.mark.parametrize("text", ["auto\n", "preset: auto\n", '{"preset": "auto"}'])
def test_auto_in_a_file(text, tmp_path):
    (tmp_path / "policy.yaml").write_text(text)
    assert load(tmp_path / "policy.yaml") == load("auto")


def test_a_file_named_auto_does_not_take_its_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "auto").write_text("1/8")
    assert load("auto").preset == "auto"


def test_check_spells_out_the_keys_that_auto_stands_for():
    first, *others = explain(load("auto"))
    keys = first.removeprefix("preset: auto is ").partition(", ")[0]
    assert explain(load(keys)) == others


@pytest.mark.parametrize("name", ["per-service", "per_service", "service", "per service", "cart"])
def test_check_asks_about_a_name_that_is_nearly_per_service(name):
    asks = "did you mean 'per service'" in explain(load(f"auto,shared={name}"))[-1]
    assert asks == (name not in ("per service", "cart"))


def test_other_keys_take_the_place_of_the_presets():
    policy = load("auto,limit=500/s,whole=off,unusual=0,errors=1/2,keep=path,slow=1s")
    assert (policy.limit, policy.whole, policy.unusual) == (500, 0, 0)
    assert [(b.status, b.probability, b.keep) for b in policy.boost] == [
        ("error", 0.5, "path"),
        (None, 1, "path"),
    ]
    assert policy.each == load("auto").each
    assert load(policy) == policy


def test_a_boost_joins_the_presets_unless_it_is_for_all_errors():
    def limits(boost):
        return [each.limit for each in load({"preset": "auto", "boost": boost}).boost]

    assert limits({"status": "error", "limit": 1}) == [1]
    assert limits({"status": "error", "match": {"name": "pay"}, "limit": 1}) == [1, 10]


def test_check_warns_if_a_boost_loses_the_requests_that_auto_would_keep():
    def warnings(**keys):
        return [line for line in explain(load({"preset": "auto", **keys})) if "warning" in line]

    (warning,) = warnings(boost={"status": "error", "limit": 50})
    assert "give it keep: trace" in warning
    assert not warnings(boost={"status": "error", "keep": "request"})
    assert not warnings(keep="path") + warnings(errors="off")


@pytest.mark.parametrize(
    ("source", "cost"),
    [
        ("auto", "At most 100 spans a second and 20 traces a second in each process"),
        ("auto,keep=request", "At most 210 spans a second in each process"),
        (
            "auto,keep=path,limit=20/s,unusual=off,shared=shop",
            "At most 30 spans a second in all (",
        ),
        ("probability=0,whole=2/min", "At most 100 spans a second"),
        ("auto,errors=1", "It grows with traffic"),
        ("each=20/min,whole=2/min", "It grows with traffic"),
    ],
)
def test_check_says_what_it_costs(source, cost):
    assert any(line.startswith(f"cost: {cost}") for line in explain(load(source)))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("atuo", "did you mean 'auto'?"),
        ("limit=500/s,auto", "put it first, as in auto,limit=500/s"),
        ("preset=best", "unknown preset 'best'; use one of auto"),
        ("whole=2", "whole: '2' is not a rate such as 2/min, or 'off'"),
        ("unusual=1/8", "unusual: '1/8' is not a rate"),
        ({"whole": True}, "whole: True is not a rate"),
        ("1/8,whole", "write it as in whole=2/min"),
        ("auto,keep=everything", "use one of path, request"),
        ("parent,root=auto", "root"),
    ],
    ids=str,
)
def test_a_mistake_is_named(source, expected):
    with pytest.raises(PolicyError) as raised:
        load(source)
    assert expected in str(raised.value)
