"""Estimates where one draw of the randomness is not one trace."""

import random
from itertools import permutations
from math import sqrt

import pytest
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_ON

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.engines import shuffle
from otel_partial_sampler.wire.threshold import NEVER
from tests.support.captures import as_json, simulate
from tests.support.draws import NOT_RANDOM, fan_out, from_gateway, in_session
from tests.support.jobs import export
from tests.support.sdk import Service
from tests.support.synthetic import SECOND, START, kept_id, otlp_span, sessions, write

FANNED_OUT = "came as many requests"


def only(result):
    (row,) = result.rows
    return row


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("by_id", [False, True])
@pytest.mark.parametrize("table_bytes", [shuffle.TABLE_BYTES, 16_000])
@pytest.mark.parametrize("measure", ["spans", "traces", "duration", len])
def test_the_variance_is_that_of_the_draws(tmp_path, monkeypatch, measure, table_bytes, by_id):
    monkeypatch.setattr(shuffle, "TABLE_BYTES", table_bytes)
    path = write(tmp_path / "spans.jsonl", sessions(10, requests=40, by_id=by_id))
    result = estimate(measure, path)
    row = result.rows[0]
    assert (row.estimate, row.traces, result.input.traces) == (3200, 10, 400)
    assert row.stderr == pytest.approx(sqrt(10 * 40**2 * 8 * 7))
    assert says(result, "many traces shared each of a few values")


def test_suggest_warns_of_shared_draws_in_an_input_of_many_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "TABLE_BYTES", 4000)
    path = write(tmp_path / "spans.jsonl", sessions(10, requests=40, by_id=False))
    warnings = as_json("suggest", path, "--budget", "1/16")["warnings"]
    assert any("many traces shared each of a few values" in warning for warning in warnings)


def test_intervals_of_sessions_that_share_an_rv_hold_the_truth(tmp_path):
    service, rng = Service("1/8"), random.Random(1)
    for run in range(30):
        for context in [in_session(rng.getrandbits(56)) for _ in range(100)]:
            for _ in range(8):
                service.tracer.start_span(str(run), context).end()
    rows = estimate("spans", export(tmp_path / "spans.jsonl", service.spans), by="name").rows
    assert sum(row.low <= 800 <= row.high for row in rows) >= 27


@pytest.mark.parametrize("policy", ["100/s", "each=200/min,limit=100/s"])
@pytest.mark.parametrize("trace_id", [1, NEVER // 2, NEVER * 7 // 8])
def test_the_interval_of_a_jobs_tasks_holds_the_truth(tmp_path, policy, trace_id):
    spans = fan_out(policy, 1500, from_gateway(trace_id))
    row = only(estimate("spans", export(tmp_path / "spans.jsonl", spans)))
    assert row.low <= 1500 <= row.high
    assert row.traces > 10


@pytest.mark.parametrize(("policy", "tasks"), [("each=20/min", 40), ("100/s", 200), ("100/s", 600)])
def test_tasks_that_one_randomness_dropped_are_warned_of(tmp_path, policy, tasks):
    spans = fan_out(policy, tasks, from_gateway(1))
    assert says(estimate("spans", export(tmp_path / "spans.jsonl", spans)), FANNED_OUT)


def test_other_spans_tell_of_a_job_that_was_dropped_whole(tmp_path):
    service = Service("1/8")
    for _ in range(100):
        service.tracer.start_span("task", from_gateway(1)).end()
        service.start("request").end()
    path = export(tmp_path / "spans.jsonl", service.spans)
    assert says(estimate("spans", path, where="name=task"), FANNED_OUT)
    assert not says(estimate("spans", path, where="service=another"), FANNED_OUT)


@pytest.mark.parametrize(
    ("policy", "traces", "calls"), [("1/4", 40, 10), ("1/2", 70, 32), (1, 1, 99)]
)
def test_traces_that_call_a_service_many_times_raise_no_alarm(tmp_path, policy, traces, calls):
    service, rng = Service(policy), random.Random(1)
    for context in [from_gateway(rng.getrandbits(128)) for _ in range(traces)]:
        for _ in range(calls):
            service.tracer.start_span("query", context).end()
    assert estimate("spans", export(tmp_path / "spans.jsonl", service.spans)).warnings == []


def test_the_graph_and_the_count_of_traces_cover_requests_that_were_cut(tmp_path):
    producer = Service(ALWAYS_ON, "producer")
    with producer.tracer.start_as_current_span("job") as job:
        ids = job.get_span_context()
        tasks = fan_out("1/2,split_after=9", 200, from_gateway(ids.trace_id, span_id=ids.span_id))
    path = export(tmp_path / "spans.jsonl", [*producer.spans, *tasks])
    calls = estimate("calls", path)
    assert only(calls).estimate == 2 * len(tasks) > 150
    assert not says(calls, "lacks those calls")
    assert only(estimate("traces", path)).estimate == 1
    assert says(estimate("calls", export(path, tasks)), "lacks those calls")


@pytest.fixture
def seeded(tmp_path):
    """Writes 400 requests of the real SDK, whose handler seeds the generator of its ids."""

    def run(policy):
        exporter = InMemorySpanExporter()
        provider = TracerProvider(PartialSampler(policy, seed=1), Resource({"service.name": "a"}))
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        tracer = provider.get_tracer("test")
        for _ in range(400):
            with tracer.start_as_current_span("predict"):
                tracer.start_span("model").end()
                random.seed(42)
        return export(tmp_path / "spans.jsonl", exporter.get_finished_spans())

    state = random.getstate()
    random.seed(0)
    yield run
    random.setstate(state)


@pytest.mark.parametrize("policy", ["1", "1/4", "1/4,draw_randomness=true"])
def test_requests_with_seeded_ids_all_count(seeded, policy):
    path = seeded(policy)
    calls = {"from_": "name=predict", "to": "name=model"}
    for measure, options, truth in (("spans", {}, 800), ("traces", {}, 400), ("calls", calls, 400)):
        result = estimate(measure, path, **options)
        assert only(result).low <= truth <= only(result).high < 1.6 * truth
        assert (only(result).low == only(result).high) == (policy == "1")
        assert ["ids collide" in warning for warning in result.warnings] == [True]
        assert result.input.duplicates == 0


def test_a_capture_with_seeded_ids_can_be_listed_and_replayed(seeded):
    path = seeded("1")
    assert simulate(path, "auto")["input"]["spans"] == 800
    listed = as_json("traces", path)["traces"]
    assert {trace["spans"] for trace in listed} == {2}
    assert as_json("traces", path, "--id", listed[0]["trace_id"])["spans"]


@pytest.mark.parametrize(
    ("starts", "spans"),
    [
        ((0, 0), 1),
        ((0, 999), 1),
        ((400, 1000), 1),
        ((1, 2), 2),
        ((0, 2000), 2),
        ((0, 0, SECOND), 2),
    ],
)
def test_the_start_tells_a_copy_from_another_span_with_its_ids(run, starts, spans):
    rows = [otlp_span(1, 1, start=START + start) for start in starts]
    for order in permutations(rows):
        result = run("spans", list(order))
        assert (only(result).estimate, result.input.duplicates) == (spans, len(rows) - spans)
        assert says(result, "ids collide") == (spans > 1)


def test_ids_that_are_not_random_give_the_right_count(tmp_path):
    services = {kind: Service("1/8", kind, seed=seed) for seed, kind in enumerate(NOT_RANDOM)}
    for kind, service in services.items():
        rng = random.Random(1)
        made = iter([NOT_RANDOM[kind](rng, number) for number in range(1000)])
        service.ids.generate_trace_id = made.__next__
        for _ in range(1000):
            service.start().end()
    spans = [span for service in services.values() for span in service.spans]
    rows = estimate("spans", export(tmp_path / "spans.jsonl", spans), by="service").rows
    assert len(rows) == len(NOT_RANDOM)
    assert all(abs(row.estimate - 1000) < 3 * row.stderr < 350 for row in rows)


@pytest.mark.parametrize(("exponent", "warns"), [(3, False), (5, True)])
def test_another_samplers_skewed_ids_are_warned_of(run, exponent, warns):
    result = run("spans", [otlp_span(kept_id(n, exponent), 1, 0, "ot=th:e") for n in range(1, 60)])
    assert says(result, "is not uniform") == warns


def test_a_trace_that_was_barely_cut_does_not_blow_up_the_interval(run):
    """Its first segment is full, and its one later span called a service that samples at 1/128."""
    later = f"rv:{NEVER - 1:014x},pts=r:56"
    spans = [otlp_span(1, n, n - 1, "ot=th:0,pts=r:0;p:0") for n in range(1, 41)]
    spans.append(otlp_span(1, 41, 1, f"ot=th:0;{later};p:0;sg:2;sa:40"))
    spans.append(otlp_span(1, 42, 41, f"ot=th:fe;{later};p:7;sg:1", service="b"))
    assert only(run("spans", spans)).high < 1000


def test_a_large_trace_is_not_given_the_weight_of_anothers_spans(run):
    spans = [otlp_span(kept_id(1, 4), n, n - 1, "ot=th:f") for n in range(1, 41)]
    spans += [otlp_span(n, 1) for n in range(1, 3000)]
    spans.append(otlp_span(kept_id(2, 9), 1, 0, "ot=th:ff8", service="b"))
    row = only(run("spans", spans, where="service=a"))
    assert row.estimate == 3639 < row.high < 7000
