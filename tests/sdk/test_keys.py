"""Where a span's key comes from, and rules on baggage and on the service."""

import pytest
from opentelemetry import baggage
from opentelemetry.baggage.propagation import W3CBaggagePropagator
from opentelemetry.context import Context, attach, detach
from opentelemetry.trace import set_span_in_context

from otel_partial_sampler import PartialPropagator, PartialSampler, Policy, PolicyError
from otel_partial_sampler.policy.checking.explain import explain
from otel_partial_sampler.policy.loading import load
from tests.support.sdk import Clock, Service, caller, is_kept, weight

DEBUG = {"match": {"baggage": {"debug": 1}}, "limit": "10/s"}


def arriving(header):
    context = PartialPropagator().extract(caller(index=0))
    return W3CBaggagePropagator().extract({"baggage": header}, context)


def weight_of(span):
    return weight(span.get_span_context().trace_state)


def in_attribute(service, tenant):
    return service.start("request", attributes={"tenant.id": tenant})


def in_baggage(service, tenant):
    return service.tracer.start_span("request", baggage.set_baggage("tenant.id", tenant, Context()))


@pytest.mark.parametrize("request_of", [in_attribute, in_baggage])
@pytest.mark.parametrize("policy", ["limit=60/s", "each=40/s"])
def test_a_small_tenant_is_kept_whole_with_its_queries(policy, request_of):
    clock, weights = Clock(), {"big": [], "small": []}
    service = Service(policy + ",per=tenant.id", clock=clock)
    for number in range(2000):
        clock.now += 1 / 200
        tenant = "small" if number % 50 == 49 else "big"
        request = request_of(service, tenant)
        query = service.start("query", service.start("handler", request))
        weights[tenant] += weight_of(request), weight_of(query)
    assert set(weights["small"]) == {1}
    assert weights["big"].count(None) > 0.8 * len(weights["big"])


def test_the_span_outranks_its_ancestors_and_they_outrank_baggage():
    service = Service("each=1/h,per=tenant", clock=Clock(), index=56)

    def is_of_the_busy_tenant(own=None, above=None, sent=None):
        context = baggage.set_baggage("tenant", sent, Context()) if sent else Context()
        root = service.tracer.start_span("root", context, attributes=above and {"tenant": above})
        context = set_span_in_context(root, context)
        span = service.tracer.start_span("span", context, attributes=own and {"tenant": own})
        return weight_of(span) >= 64

    for _ in range(200):
        service.start(attributes={"tenant": 7})
    assert is_of_the_busy_tenant(own=7, above="a", sent="b")
    assert is_of_the_busy_tenant(above=7, sent="c")
    assert is_of_the_busy_tenant(sent="7")
    assert not is_of_the_busy_tenant(own="d", above=7, sent="7")
    assert not is_of_the_busy_tenant(above="e", sent="7")


@pytest.mark.parametrize("index", [0, 56])
def test_an_attribute_set_later_is_no_key_since_only_kept_spans_record_it(index):
    service = Service("each=1/h,per=tenant", clock=Clock(), index=index)
    for number in range(50):
        root = service.start()
        root.set_attribute("tenant", number)
        service.start("child", root)
    assert service.sampler._plan.default.latest == 2 / 100  # as for one key of 100 spans


def test_every_combination_of_keys_has_its_own_share():
    clock, weights = Clock(), set()
    service = Service("limit=30/s,per=name+tenant", clock=clock)
    for number in range(3000):
        clock.now += 1 / 300
        name, tenant = [("a", "x"), ("b", "y"), ("b", "x")][number % 3]
        service.start(name, attributes={"tenant": tenant})
        if number % 300 == 299:
            weights.add(weight_of(service.start("a", attributes={"tenant": "y"})))
    assert weights == {1}


@pytest.mark.parametrize(
    ("policy", "per"),
    [
        ("each=1/s, per = Name + Caller", ("name", "caller")),
        ({"each": "1/s", "per": ["name", "Tenant.id"]}, ("name", "Tenant.id")),
        (Policy(each=1, per=["path"]), "path"),
        ({"limit": 1, "per": ["c++"]}, ("c++",)),
    ],
)
def test_keys_are_read_in_every_form(policy, per):
    assert load(policy).per == load(load(policy)).per == per


@pytest.mark.parametrize(
    ("policy", "error"),
    [
        ("each=1/s,per=name,caller", "join keys as in per=name\\+caller"),
        ("each=1/s,per=name+", "per: '' is no key"),
        ("each=1/s,per=name+NAME", "names a key twice"),
        ({"each": 1, "per": []}, "this is empty"),
        ({"each": 1, "per": ["path", "nmae"]}, r"per\[1\]: .*did you mean 'name'"),
        ("each=20%", "each: '20%' is not a limit"),
        ({"rules": [{"match": {"baggage": "debug"}, "limit": 1}]}, "such as {debug: 1}"),
    ],
)
def test_a_mistake_is_named(policy, error):
    with pytest.raises(PolicyError, match=error):
        PartialSampler(policy)


class TestBaggage:
    def test_a_flag_keeps_a_whole_request_and_no_other(self):
        service = Service({"probability": "1/64", "rules": [DEBUG]})
        for header, kept in [("a=b,debug=1", True), ("debug=0", False), ("a=1", False)]:
            root = service.tracer.start_span("request", arriving(header))
            assert [is_kept(root), is_kept(service.start("query", root))] == [kept, kept]

    def test_the_manuals_rule_keeps_long_requests_whole_and_counts_them(self):
        policy = {"probability": "1/64", "rules": [{**DEBUG, "descendants": True}]}
        policy["split_after"] = "never"  # These requests all have one trace id.
        service, flagged = Service(policy, clock=Clock()), arriving("debug=1")
        kept = []
        for _ in range(20):
            root = service.tracer.start_span("request", flagged)
            within = set_span_in_context(root, flagged)
            kept.append(sum(is_kept(service.tracer.start_span("a", within)) for _ in range(50)))
        assert kept == [50] * 11 + [0] * 9  # at this index, only probability 1 keeps a span

    def test_the_current_context_counts_and_so_does_a_change_in_it(self):
        service = Service({"probability": "1/64", "rules": [DEBUG]}, index=0)
        with service.tracer.start_as_current_span("request", Context()) as root:
            token = attach(baggage.set_baggage("debug", "1"))
            query = service.tracer.start_span("query")
            detach(token)
        assert [is_kept(root), is_kept(query)] == [False, True]

    def test_a_flood_of_flags_meets_the_rules_limit(self):
        service = Service({"probability": "1/64", "rules": [DEBUG]}, clock=Clock())
        flagged = baggage.set_baggage("debug", "1", Context())
        assert sum(is_kept(service.tracer.start_span("a", flagged)) for _ in range(1000)) < 60

    @pytest.mark.parametrize(("trust", "seen"), [(True, {"debug": "1"}), (False, {})])
    def test_a_function_reads_it_if_callers_are_trusted(self, trust, seen):
        spans = []
        policy = Policy(probability=lambda span: spans.append(span) or 1, trust_callers=trust)
        Service(policy).tracer.start_span("request", arriving("debug=1"))
        assert spans[0].baggage == seen
        with pytest.raises(TypeError):
            spans[0].baggage["debug"] = "0"

    def test_an_untrusted_caller_can_neither_match_a_rule_nor_pick_a_key(self):
        policy = {"each": "1/h", "per": "tenant", "rules": [DEBUG], "trust_callers": False}
        service = Service(policy, clock=Clock())
        requests = (arriving(f"debug=1,tenant={number}") for number in range(200))
        kept = sum(is_kept(service.tracer.start_span("a", each)) for each in requests)
        assert kept < 20  # The rule would keep 20 or more, and so would 200 new tenants.
        assert any("baggage is ignored" in line for line in explain(load(policy)))

    def test_check_asks_for_a_limit(self):
        rule = {"match": DEBUG["match"], "probability": 1}
        lines = explain(load({"rules": [rule]}))
        assert lines[0].startswith("rules[0]: Spans with debug = '1' in baggage: keep all.")
        assert lines[-1].endswith("Give it a limit.")


@pytest.mark.parametrize(("name", "expected"), [("cart", 2), ("mail-eu", 4), ("stock", 8)])
def test_one_policy_serves_a_fleet(name, expected):
    rules = [
        {"match": {"service": "cart", "name": "other"}, "probability": 1},
        {"match": {"service": "cart"}, "probability": "1/2"},
        {"match": {"service": ["ads", "mail-*"]}, "probability": "1/4"},
    ]
    service = Service({"probability": "1/8", "rules": rules}, index=56, service=name)
    assert weight_of(service.start()) == expected
