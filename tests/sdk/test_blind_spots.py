"""What is logged when a policy rests on something that the sampler cannot see."""

import pytest
from opentelemetry.sdk.trace.sampling import ALWAYS_ON
from opentelemetry.trace import StatusCode

from tests.support.sdk import Clock, Service, headers_of

LATE = {"probability": "1/2", "rules": [{"match": {"attributes": {"vip": "y"}}, "probability": 1}]}


def serve(policy, requests, change=lambda span: None, start=lambda number: {}, **options):
    clock = Clock()
    service = Service(policy, clock=clock, **options)
    for number in range(requests):
        clock.now += 1 / 50
        span = service.start(**start(number))
        change(span)
        span.end()


@pytest.mark.parametrize(
    ("per", "says"), [("name+tenat", "No span has had 'tenat'"), ("path", "Use per=name")]
)
def test_a_key_that_no_span_has_is_named_once_after_enough_traffic(per, says, caplog):
    serve(f"each=5/s,per={per}", 900)
    assert not caplog.messages
    serve(f"each=5/s,per={per}", 2000)
    assert [says in message for message in caplog.messages] == [True]


def test_a_key_that_few_spans_have_is_no_mistake(caplog):
    serve("each=5/s,per=vip", 2000, start=lambda n: {"attributes": {"vip": 1} if n == 700 else {}})
    assert not caplog.messages


def test_a_key_that_is_set_late_is_missing_for_the_policy_and_not_for_a_boost(caplog):
    def fail(span):
        span.set_attribute("tenant", "a")
        span.set_status(StatusCode.ERROR)

    serve({"limit": 5, "boost": [{"status": "error", "limit": 5, "per": "tenant"}]}, 1200, fail)
    assert not caplog.messages
    serve("limit=5/s,per=tenant", 1200, fail)
    assert ["put it in baggage" in message for message in caplog.messages] == [True]


def test_callers_are_missed_only_if_there_are_calls_and_none_is_stamped(caplog):
    cart, other = Service("1", "cart", service="cart"), Service(ALWAYS_ON)
    serve("each=5/s,per=name+caller", 1200)
    serve("each=5/s,per=name+caller", 1200, start=lambda n: {"parent": headers_of(cart.start())})
    assert not caplog.messages
    serve("each=5/s,per=name+caller", 1200, start=lambda n: {"parent": headers_of(other.start())})
    assert ["OTEL_PROPAGATORS" in message for message in caplog.messages] == [True]


def test_a_rules_attribute_that_comes_late_is_named(caplog):
    serve(LATE, 100)
    assert not caplog.messages  # This service may just have no such spans.
    serve(LATE, 100, lambda span: span.set_attribute("vip", "y"))
    assert [message[:43] for message in caplog.messages] == [
        "rules[0] has matched no span, because 'vip'"
    ]


@pytest.mark.parametrize("probability", [0, 1])
def test_a_rule_that_matches_some_spans_is_no_mistake(probability, caplog):
    policy = {**LATE, "rules": [{**LATE["rules"][0], "probability": probability}]}
    first_has_it = lambda n: {"attributes": {} if n else {"vip": "y"}}  # noqa: E731
    serve(policy, 100, lambda span: span.set_attribute("vip", "y"), first_has_it)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("policy", "is_told"),
    [
        ("each=5/s", True),
        ({"rules": [{"match": {"name": "GET /cart"}, "probability": 0}]}, True),
        ("100/s", False),
        ({"boost": [{"match": {"name": "GET /cart"}}]}, False),
    ],
)
def test_renaming_matters_to_a_policy_that_reads_names_at_the_start(policy, is_told, caplog):
    serve(policy, 100, lambda span: span.update_name("GET /cart"))
    assert ["'span' to 'GET /cart'" in message for message in caplog.messages] == [True] * is_told


@pytest.mark.parametrize("name", [None, "service"])
def test_rules_by_service_need_its_name(name, caplog, monkeypatch):
    monkeypatch.delenv("OTEL_SERVICE_NAME", raising=False)
    serve({"rules": [{"match": {"service": "cart"}, "probability": 0}]}, 5, service=name)
    assert ["has no name" in message for message in caplog.messages] == [True] * (name is None)


def boosting(key, **match):
    return {"probability": "1/64", "boost": [{"match": {"attributes": {key: "x"}, **match}}]}


def test_a_boosts_attribute_that_no_span_ends_with_is_named_once_after_many(caplog):
    serve(boosting("http.staus_code"), 4900)
    assert not caplog.messages
    serve(boosting("http.staus_code"), 5100)
    assert [message[:71] for message in caplog.messages] == [
        "boost[0] has matched no span, because none has ended with 'http.staus_c"
    ]


def test_a_boost_is_no_mistake_if_only_its_value_or_its_spans_are_rare(caplog):
    with_status = lambda span: span.set_attribute("http.status_code", 200)  # noqa: E731
    serve(boosting("http.response.status_code"), 5100, with_status)
    serve(boosting("refund.reason", name="refund"), 5100)
    assert not caplog.messages


def test_an_error_type_is_missed_only_on_failed_spans(caplog):
    serve(boosting("error.type"), 5100)
    assert not caplog.messages
    serve(boosting("error.type"), 5100, lambda span: span.set_status(StatusCode.ERROR))
    assert ["'error.type'" in message for message in caplog.messages] == [True]


def test_the_other_conventions_name_counts_as_the_attribute(caplog):
    old = lambda number: {"attributes": {"http.method": "GET"}}  # noqa: E731
    serve("each=5/s,per=http.request.method", 1200, start=old)
    assert not caplog.messages
    policy = {"rules": [{"match": {"attributes": {"db.system.name": "redis"}}, "probability": 0}]}
    serve(policy, 100, lambda span: span.set_attribute("db.system", "redis"))
    assert ["'db.system.name' is set only after" in m for m in caplog.messages] == [True]
