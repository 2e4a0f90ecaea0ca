"""The Collector's tail sampler sees only the spans that we kept, and decides by those."""

import pytest

from otel_partial_sampler.analysis import estimate
from tests.real_peers.servers import TAIL_SAMPLING_GATE, pipeline
from tests.real_peers.shop import EXAMPLES, span_counts
from tests.real_peers.traffic import PATTERNS, chain, long_traces

FAILING = [True] * 2 + [False] * 8
REQUESTS = len(FAILING) * PATTERNS
TRUTH = {("caller", "caller"): REQUESTS, ("callee", "callee"): REQUESTS}
WARNING = "tail sampler"

ERRORS = {"name": "errors", "type": "status_code", "status_code": {"status_codes": ["ERROR"]}}
OTHERS = {
    "name": "others",
    "type": "probabilistic",
    "probabilistic": {"sampling_percentage": 100 / 64},
}


@pytest.fixture
def sample(start_collector):
    def sample(spans, policies=(ERRORS, OTHERS), gates=(TAIL_SAMPLING_GATE,)):
        # The Collector decides on every waiting trace when it shuts down.
        sampler = {"tail_sampling": {"decision_wait": "10m", "policies": list(policies)}}
        collector = start_collector(pipeline(sampler), gates=gates)
        collector.send(spans)
        collector.stop()
        return collector.spans

    return sample


def warnings(folder):
    return " ".join(estimate("spans", folder).warnings)


def test_a_callee_that_drops_errors_has_its_caller_undercounted_with_a_warning(sample):
    folder = sample(chain(FAILING, caller="1", callee="1/8"))
    # Of the 128 failed requests, the 16 with a kept error show, and keep their weight of 1.
    assert span_counts(folder) == TRUTH | {("caller", "caller"): REQUESTS - 128 + 16}
    assert WARNING in warnings(folder)
    assert "(caller)" in warnings(folder)


@pytest.mark.parametrize(
    ("caller", "callee"),
    [("1", "1/8,errors=1"), ("1/4,errors=1", "1/8,errors=1"), ("1/8", "parent"), ("1/8", "1/2")],
)
def test_counts_are_right_when_no_span_is_likelier_than_the_error(sample, caller, callee):
    folder = sample(chain(FAILING, caller=caller, callee=callee))
    assert span_counts(folder) == TRUTH
    assert estimate("traces", folder).rows[0].estimate == REQUESTS
    assert warnings(folder) == ""


def test_a_policy_on_an_attribute_of_a_dropped_span_brings_the_warning_too(sample):
    condition = {"key": "service.name", "values": ["callee"]}
    by_service = {"name": "callee", "type": "string_attribute", "string_attribute": condition}
    spans = chain([False] * 2, caller="1", callee="1/8")
    folder = sample(spans + chain(first=1000, other="1"), [by_service, OTHERS])
    assert span_counts(folder)["caller", "caller"] == 2 * PATTERNS / 8
    assert WARNING in warnings(folder)


def test_a_probabilistic_policy_alone_is_right(sample):
    folder = sample(chain(FAILING, caller="1", callee="1/8"), [OTHERS])
    assert (span_counts(folder), warnings(folder)) == (TRUTH, "")


def test_without_the_gate_counts_are_far_too_low_and_the_spans_show_as_lost(sample):
    folder = sample(chain(FAILING, caller="1", callee="1/8,errors=1"), gates=())
    assert 128 <= span_counts(folder)["caller", "caller"] < REQUESTS / 4
    assert "got lost after sampling" in warnings(folder)


def roots_behind(sample, split_after, policy=OTHERS):
    """640 jobs, whose roots are all kept, and whose items are kept about one time in eight."""
    spans = long_traces(640, 60, f"limit=100/s,per=name,split_after={split_after}")
    result = estimate("spans", sample(spans, [policy]), where="name=root")
    return result.rows[0], " ".join(result.warnings)


def test_a_trace_with_segments_is_decided_by_one_of_them_and_overcounted_with_a_warning(sample):
    """The first `rv` is that of a kept item, so it is high, and the root gets through too often."""
    roots, warning = roots_behind(sample, 16)
    assert roots.low > 5 * 640
    assert "took one segment's randomness" in warning
    assert "only counts of spans can be trusted" not in warning


def test_a_long_trace_that_is_never_split_is_right(sample):
    roots, warning = roots_behind(sample, "never")
    assert roots.low < 640 < roots.high
    assert warning == ""


def test_a_policy_that_keeps_whole_traces_leaves_segments_alone(sample):
    roots, warning = roots_behind(sample, 16, {"name": "all", "type": "always_sample"})
    assert (roots.estimate, warning) == (640, "")


def test_the_example_is_right_in_its_files_and_in_the_backend(
    start_collector, start_jaeger, tmp_path
):
    jaeger = start_jaeger()
    configs = EXAMPLES / "collector.yaml", EXAMPLES / "collector-tail-sampling.yaml"
    collector = start_collector(*configs, gates=[TAIL_SAMPLING_GATE], BACKEND=jaeger.otlp_http)
    spans = chain(FAILING, caller="1/2,errors=1", callee="1/8,errors=1")
    collector.send(spans)
    collector.stop()
    backend = jaeger.download("v3", tmp_path / "backend")
    assert span_counts(collector.spans) == span_counts(backend) == TRUTH
    assert estimate("spans", backend).input.spans < len(spans) / 2
