import json

import pytest

from otel_partial_sampler import PolicyError
from otel_partial_sampler.policy.checking.explain import explain
from otel_partial_sampler.policy.loading import load
from tests.support.sdk import Clock, Service, entries, is_kept, weight


def per_operation(default, lower_bound=0, **operations):
    listed = [
        {"operation": name, "probabilisticSampling": {"samplingRate": probability}}
        for name, probability in operations.items()
    ]
    return {
        "strategyType": "PROBABILISTIC",
        "probabilisticSampling": {"samplingRate": 1},
        "operationSampling": {
            "defaultSamplingProbability": default,
            "defaultLowerBoundTracesPerSecond": lower_bound,
            "perOperationStrategies": listed,
        },
    }


@pytest.mark.parametrize(
    ("strategy", "root"),
    [
        ({"strategyType": 1, "probabilisticSampling": {"samplingRate": 0.25}}, "1/4"),
        ({"probabilisticSampling": {}}, "0"),
        ({"probabilisticSampling": None, "rateLimitingSampling": {"maxTracesPerSecond": 5}}, "5/s"),
        ({"strategyType": "RATE_LIMITING", "rateLimitingSampling": {}}, "0"),
    ],
)
def test_a_simple_strategy_is_a_policy_for_roots(strategy, root):
    assert load(json.dumps(strategy)) == load(strategy) == load(f"parent,root={root}")


def test_roots_are_sampled_by_their_exact_name_and_other_spans_follow():
    service = Service(json.dumps(per_operation(1 / 8, **{"GET *": 1 / 2})), index=9)
    listed, other = service.start("GET *"), service.start("GET /")
    spans = (listed, service.start("query", listed), other, service.start("GET *", other))
    assert [weight(entries(span)) for span in spans] == [2, 2, 8, 8]


def test_an_empty_list_of_operations_still_outranks_the_probability():
    assert weight(entries(Service(per_operation(1 / 8), index=9).start())) == 8


def test_a_lower_bound_holds_through_updates_with_true_weights():
    clock, kept = Clock(), {"busy": [], "rare": []}
    service = Service(1, clock=clock)
    for number in range(10_000):
        if number % 100 == 0:
            service.sampler.update(per_operation(1e-6, 10, other=number / 10_000))
        clock.now += 1 / 100
        span = service.start(name := "busy" if number % 50 else "rare")
        if is_kept(span):
            kept[name].append(weight(entries(span)))
    assert kept["rare"] == [1] * 200
    assert len(kept["busy"]) == pytest.approx(1000, rel=0.1)
    assert sum(kept["busy"]) == pytest.approx(9800, rel=0.1)


def test_a_strategy_is_explained():
    assert explain(load(per_operation(0.001, 1 / 60, pay=1)))[1] == (
        "root: Spans with no parent to follow: keep all of 'pay'; "
        "keep 1 in 1,000 of any other name; but at least 1 span a minute of each name."
    )


@pytest.mark.parametrize(
    ("strategy", "expected"),
    [
        (per_operation(1, a=2), "perOperationStrategies[0].probabilisticSampling.samplingRate: a"),
        (per_operation(1, -1), "defaultLowerBoundTracesPerSecond"),
        ({"operationSampling": {"perOperationStrategies": "all"}}, "expected a list"),
        ({"probabilisticSampling": 0.5}, "expected keys such as 'samplingRate'"),
        ({"probabilisticSampling": {"sampling_rate": 1}}, "and found 'sampling_rate'"),
        ({"operationSampling": {"default": 1}}, "and found 'default'"),
        ({"probabilisticSampling": None}, "is empty"),
    ],
)
def test_a_bad_strategy_names_the_place(strategy, expected):
    with pytest.raises(PolicyError) as raised:
        load(json.dumps(strategy))
    assert expected in str(raised.value)
