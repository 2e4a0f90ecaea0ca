import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler import PartialSampler, Policy, PolicyError
from otel_partial_sampler.policy.checking.explain import explain
from otel_partial_sampler.policy.loading import load
from tests.support.sdk import Service, caller, weight


@pytest.mark.parametrize(
    ("policy", "written"),
    [
        ("1/8,weight_attribute=SampleRate", {"SampleRate": 8}),
        ("1/8, Weight-Attribute = samplerate", {"SampleRate": 8}),
        ({"probability": 1, "weight_attribute": "SampleRate"}, {"SampleRate": 1}),
        (Policy(probability=1 / 8, weight_attribute="_MS.sampleRate"), {"_MS.sampleRate": 12.5}),
        ("1,weight_attribute=_MS.sampleRate", {"_MS.sampleRate": 100.0}),
        ("1/8", {}),
    ],
)
def test_each_attribute_is_written_as_its_backend_reads_it(policy, written):
    service = Service(policy, index=3)
    service.start().end()
    assert repr(dict(service.spans[0].attributes)) == repr(written)


def test_another_attribute_is_refused():
    with pytest.raises(PolicyError, match="'weight'; use SampleRate for ClickStack, or _MS"):
        PartialSampler("weight_attribute=weight")


@pytest.mark.parametrize("index", range(1, 5))
def test_the_weight_is_that_after_boosts(index):
    service = Service("1/8,errors=1/2,weight_attribute=SampleRate", index=index)
    request = service.start("request", attributes={"SampleRate": 1000})
    service.start("good", request).end()
    failed = service.start("failed", request)
    failed.set_status(StatusCode.ERROR)
    failed.end()
    request.end()
    written = {span.name: span.attributes["SampleRate"] for span in service.spans}
    assert written == {"request": 2, "failed": 2} | ({"good": 8} if index >= 3 else {})


@pytest.mark.parametrize("index", [1, 3])
def test_a_request_that_is_kept_whole_has_the_boosts_weight_throughout(index):
    boost = {"status": "error", "probability": "1/2", "keep": "request"}
    policy = {"probability": "1/8", "boost": boost, "weight_attribute": "SampleRate"}
    service = Service(policy, index=index)
    request = service.start("request")
    service.start("good", request).end()
    request.set_status(StatusCode.ERROR)
    request.end()
    assert [span.attributes["SampleRate"] for span in service.spans] == [2, 2]


def test_it_agrees_with_th_in_segments():
    service = Service("0.3,split_after=4,weight_attribute=SampleRate", index=0)
    root = service.start()
    for _ in range(200):
        service.start(parent=root).end()
    pairs = {(s.attributes["SampleRate"], weight(s.context.trace_state)) for s in service.spans}
    assert pairs == {(2, 2), (4, 4)}


@pytest.mark.parametrize("kept", range(1, 17))
@pytest.mark.parametrize("attribute", ["SampleRate", "_MS.sampleRate"])
def test_a_fractional_weight_is_rounded_without_bias(kept, attribute):
    """Behind a caller that keeps that many of the 16 patterns of the top four bits."""
    service = Service(f"parent,weight_attribute={attribute}")
    for pattern in range(16 - kept, 16):
        service.start(parent=caller(f"ot=th:{16 - kept:x};rv:{pattern:x}{'5' * 13}")).end()
    values = [span.attributes[attribute] for span in service.spans]
    weights = values if attribute == "SampleRate" else [round(100 / value, 9) for value in values]
    assert set(weights) <= {16 // kept, 16 // kept + 1}
    assert sum(weights) == 16


def test_an_unknown_weight_is_not_written():
    service = Service("parent,weight_attribute=SampleRate")
    service.start(parent=caller()).end()
    assert not service.spans[0].attributes


@pytest.mark.parametrize("processor", [False, True])
def test_without_a_processor_it_says_that_it_does_nothing(caplog, processor):
    service = Service(1, processor=processor)
    service.start().end()
    service.sampler.update("1,weight_attribute=SampleRate")
    for _ in range(20):
        service.start().end()
    assert caplog.text.count("weight_attribute does nothing") == (not processor)
    assert ("SampleRate" in service.spans[-1].attributes) == processor


def test_check_names_the_catches():
    text = "\n".join(explain(load("parent,weight_attribute=SampleRate")))
    assert "in SampleRate, which goes stale" in text
    assert "without a threshold get no SampleRate" in text
