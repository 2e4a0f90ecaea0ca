"""Spans without a threshold, whose weight is in `SampleRate` or `_MS.sampleRate`."""

import json

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.sources.files import parquet
from tests.support.formats import WRITERS, json_lines, pairs, record
from tests.support.jobs import export
from tests.support.sdk import Service

SAID = "their weight is from the attribute"
DISAGREES = "had a SampleRate or _MS.sampleRate that disagrees"


def weighted(number, attributes, **fields):
    span = record(number, attributes=pairs(attributes), **fields)
    if "traceState" not in fields:
        del span.span["traceState"]
    return span


@pytest.fixture
def ask(tmp_path):
    def ask(records, measure="spans", write=json_lines, **options):
        (tmp_path / "spans").write_bytes(write(records))
        return estimate(measure, tmp_path / "spans", **options)

    return ask


def total(result):
    return sum(row.estimate for row in result.rows)


def said(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize("format", WRITERS)
def test_every_format_gives_the_weights(ask, format):
    records = [
        *(record(number) for number in range(3)),  # weight 4
        weighted(4, {"SampleRate": 10}),
        weighted(8, {"_MS.sampleRate": 12.5}),
        weighted(12, {"SampleRate": "100"}),
        weighted(16, {"SampleRate": 1000}, traceState="ot=th:8"),
        weighted(20, {"SampleRate": 2.5}, traceState="vendor=1"),
    ]
    result = ask(records, write=WRITERS[format])
    assert total(result) == pytest.approx(12 + 10 + 8 + 100 + 2 + 2.5)
    assert said(result, f"4 spans (cart) had no sampling threshold, so {SAID}")
    assert said(result, f"1 span (cart) {DISAGREES}")
    assert result.input.unweighted == 0


@pytest.mark.parametrize("place", range(11))
def test_parquet_gives_a_weight_that_comes_after_many_thresholds(ask, monkeypatch, place):
    monkeypatch.setattr(parquet, "_NARROW_ROWS", 3)
    monkeypatch.setattr(parquet, "_ROWS", 2)
    records = [weighted(number, {}, traceState="ot=th:8") for number in range(1, 11)]
    records.insert(place, weighted(11, {"SampleRate": 128}))
    result = ask(records, write=WRITERS["parquet"])
    assert (total(result), result.input.spans, result.input.duplicates) == (148, 11, 0)


@pytest.mark.parametrize("format", ["json lines", "protobuf", "parquet"])
def test_a_resource_can_give_the_weight(ask, format):
    records = [weighted(4, {}), weighted(8, {"_MS.sampleRate": 50})]
    for each in records:
        each.resource["attributes"] += pairs({"SampleRate": 16})
    assert total(ask(records, write=WRITERS[format])) == 16 + 2


@pytest.mark.parametrize(
    "attributes",
    [
        *({"SampleRate": value} for value in (0, -8, 0.1, True, "many", "nan", "inf", "8,ot=th:f")),
        *({"_MS.sampleRate": value} for value in (0.0, 200, 1e-300)),
    ],
    ids=str,
)
def test_a_value_that_is_no_weight_leaves_the_span_unweighted(ask, attributes):
    result = ask([weighted(1, attributes)])
    assert (total(result), result.input.unweighted) == (1, 1)
    assert said(result, "the weight taken is 1")


@pytest.mark.parametrize(("assumed", "expected"), [(1, 1), ("1/4", 4)])
def test_an_assumed_probability_outranks_the_attribute(ask, assumed, expected):
    result = ask([weighted(1, {"SampleRate": 44100})], assume_probability=assumed)
    assert (total(result), result.warnings) == (expected, [])


def test_the_interval_is_that_of_the_same_threshold(ask):
    numbers = range(400)
    by_threshold = ask([record(number, traceState="ot=th:e") for number in numbers])
    assert (
        ask([weighted(number, {"SampleRate": 8}) for number in numbers]).rows == by_threshold.rows
    )


def test_traces_that_another_rule_sampled_are_counted_with_a_caveat(ask):
    """These trace ids have the lowest randomness, at which the threshold rule keeps nothing."""
    records = [weighted(0, {"SampleRate": 2}), weighted(1, {"SampleRate": 10})]
    assert len(ask(records).warnings) == 1
    assert total(ask(records, "traces")) == 2
    for measure in ("calls", "depth", len):
        assert said(ask(records, measure), "only if whole traces were kept or dropped")


@pytest.mark.parametrize("attribute", ["SampleRate", "_MS.sampleRate"])
def test_our_spans_count_exactly_after_losing_their_tracestate(tmp_path, attribute):
    rules = [{"match": {"name": "query"}, "probability": "1/8"}]
    policy = {"probability": "1/4", "rules": rules, "errors": "1/2", "weight_attribute": attribute}
    service = Service(policy)
    for fails in (False, True):
        for pattern in range(8):
            service.ids.trace_id = (1 + fails) << 64 | pattern << 53
            request = service.start("request")
            query = service.start("query", request)
            query.set_status(StatusCode.ERROR if fails else StatusCode.UNSET)
            query.end()
            request.end()
    export(path := tmp_path / "spans.jsonl", service.spans)
    assert "th:" in path.read_text()
    lost = [json.loads(line, object_hook=without_tracestate) for line in path.open()]
    path.write_text("\n".join(map(json.dumps, lost)))

    for measure, truth in (("spans", 32), ("traces", 16)):
        result = estimate(measure, path)
        assert total(result) == truth
        (warning,) = result.warnings
        assert SAID in warning


@pytest.mark.parametrize("format", WRITERS)
def test_an_attribute_that_contradicts_the_threshold_is_named_and_no_row_is_exact(ask, format):
    records = [weighted(n, {"SampleRate": 4}, traceState="ot=th:0") for n in range(1, 4)]
    for options in ({}, {"assume_probability": "1/2"}):
        result = ask(records, write=WRITERS[format], **options)
        assert said(result, f"3 spans (cart) {DISAGREES}")
        assert total(result) == 3 < result.rows[0].high


@pytest.mark.parametrize(
    ("tracestate", "attributes", "disagrees"),
    [
        ("ot=th:8,pts=r:9;p:1", {"SampleRate": 8}, True),  # a proxy multiplied it
        ("ot=th:e,pts=r:9;p:3", {"SampleRate": 4}, True),  # or wrote only its own rate
        ("ot=th:8", {"_MS.sampleRate": 10.0}, True),
        ("ot=th:0,pts=r:9;p:0", {"SampleRate": 2}, True),
        ("ot=th:e,pts=r:9;p:1", {"SampleRate": 2}, False),  # a Collector raised the threshold
        ("ot=th:0,pts=r:9;p:3;b:0", {"SampleRate": 1}, False),
        ("ot=th:e", {"SampleRate": 1}, False),
        ("ot=th:b333", {"SampleRate": 3}, False),  # 3.33, rounded either way
        ("ot=th:b333", {"SampleRate": 4}, False),
        ("ot=th:e666", {"_MS.sampleRate": 10.0}, False),
    ],
)
def test_which_attributes_contradict_a_threshold(ask, tracestate, attributes, disagrees):
    assert said(ask([weighted(1, attributes, traceState=tracestate)]), DISAGREES) == disagrees


def test_a_proxy_that_samples_our_spans_again_and_multiplies_the_attribute(tmp_path):
    service = Service("1/2,weight_attribute=SampleRate")
    for _ in range(800):
        service.start().end()
    path = export(tmp_path / "spans.jsonl", service.spans)
    assert estimate("spans", path).warnings == []
    export(path, service.spans[::4])
    path.write_text(path.read_text().replace('"intValue":"2"', '"intValue":"8"'))
    result = estimate("spans", path)
    assert said(result, DISAGREES)
    assert result.rows[0].low < 800 < result.rows[0].high


def without_tracestate(fields):
    return {name: value for name, value in fields.items() if name != "traceState"}
