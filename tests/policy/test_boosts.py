import pytest

from otel_partial_sampler import Boost, Match, Policy, PolicyError
from otel_partial_sampler.cli import main
from otel_partial_sampler.policy.loading import load


def test_a_string_a_file_and_the_class_say_the_same():
    boosts = [Boost(status="error", keep="request"), Boost(exception=True, limit=5, keep="request")]
    file = """
        probability: 1/8
        boost: [{status: error, keep: request}, {exception: true, limit: 5/s, keep: Request}]
    """
    typed = load(Policy(probability=1 / 8, boost=boosts))
    assert load("1/8,errors=1,exceptions=5/s,keep=request") == load(file) == typed
    assert load(Policy(boost=[Boost(match=Match(kind="server"))])) == load(
        "{boost: {match: {kind: server}}}"
    )


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("1/8,keep=request", "keep: this goes with 'errors', 'slow', 'exceptions' or 'unusual'"),
        ("errors=1,keep=fleet", "use one of path, request, trace"),
        ("errors=1,keep=request,wait=5s", "only a policy with 'keep: trace'"),
        ("auto,wait=0s", "not a wait"),
        ("auto,wait=1h", "of 5min at most"),
        ("errors=1,keep", "write it as in keep=request"),
        ("exception=1", "did you mean 'exceptions'?"),
        ("{boost: {keep: request}}", "a boost needs 'status', 'slower_than'"),
        ("{boost: {match: {status: error}}}", "this goes beside 'match', not inside it"),
        ("{boost: {match: {}}}", "give at least one of"),
        ("{boost: {exception: KeyError}}", "neither true nor false"),
    ],
)
def test_a_mistake_is_named(policy, expected):
    with pytest.raises(PolicyError) as raised:
        load(policy)
    assert expected in str(raised.value)


@pytest.mark.parametrize(
    ("boost", "expected"),
    [
        ("{exception: true}", "Spans that record an exception, with their local call path"),
        ("{status: error, keep: request}", "with their whole local request: keep all."),
        ("{status: error, keep: request}", "up to 512 of them, 8,192 in all, and for 300 s"),
        ("{match: {path: /pay}, slower_than: 2s}", "with path '/pay' at their end that take over"),
        ("{match: {kind: server}}", "Only spans of the kinds and parents that a boost matches are"),
        ("{match: {path: pay}}", "'pay' matches no path"),
        ("{match: {attributes: {service.name: cart}}}", "belongs to the resource"),
        ("{match: {baggage: {debug: 1}}}", "that boost[0] matches. Give it a limit"),
    ],
)
def test_check_explains_it(boost, expected, capsys):
    assert main(["check", f"{{probability: 1/8, boost: {boost}}}"]) == 0
    assert expected in capsys.readouterr().out


def test_check_lets_a_boost_match_what_is_set_late(capsys):
    assert main(["check", "{boost: {match: {attributes: {http.status_code: 429}}}}"]) == 0
    assert "warning" not in capsys.readouterr().out
