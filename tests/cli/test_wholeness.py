"""What `traces` says that a trace lacks: on single cases, and against the truth of a real fleet."""

import random
from collections import Counter

import pytest
from opentelemetry.context import Context
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, StatusCode, set_span_in_context

from otel_partial_sampler import PartialPropagator, PartialSampler, PartialSpanProcessor
from otel_partial_sampler.wire.attributes import REASON
from tests.support.captures import as_json, command
from tests.support.jobs import export
from tests.support.synthetic import otlp_span, write

SERVER, CLIENT, PRODUCER, CONSUMER = 2, 3, 4, 5
KEPT, BOOSTED = "ot=th:0,pts=r:0;p:0", "ot=th:0,pts=r:0;p:4;b:0"
PAY = {"http.url": "https://pay.example/charge/1"}


def entry(reason="whole", state=KEPT, parent=0):
    return otlp_span(1, 1, parent, state, kind=SERVER, **{REASON: reason})


def child(span=2, parent=1, state=KEPT, **fields):
    return otlp_span(1, span, parent, state, **fields)


def answered_elsewhere(url):
    call = otlp_span(2, 1, 0, KEPT, kind=CLIENT, **{"http.url": url})
    return [call, otlp_span(2, 2, 1, KEPT, kind=SERVER)]


WHOLE, NO_SIGN, MAYBE = "The trace is whole.", "no sign of a missing", "Spans may be missing."
CASES = {
    "a query": ([entry(), child(kind=CLIENT, **{"db.system": "redis"})], WHOLE, True),
    "a task": ([entry(), child(kind=PRODUCER), child(3, 2, kind=CONSUMER)], WHOLE, True),
    "no task": ([entry(), child(kind=PRODUCER)], MAYBE, False),
    "a third party": (
        [entry(), child(kind=CLIENT, **PAY), *answered_elsewhere("http://cart/1")],
        MAYBE,
        True,
    ),
    "no callee": (
        [entry(), child(kind=CLIENT, **PAY), *answered_elsewhere("https://pay.example/charge/2")],
        MAYBE,
        False,
    ),
    "a browser": ([entry(parent=9), child()], "such as a browser", True),
    "a floor below the root": ([child(9, 0), entry(parent=9)], NO_SIGN, True),
    "a boost": ([entry("error", BOOSTED), child(state=BOOSTED)], NO_SIGN, True),
    "chance": ([child(1, 0, "ot=th:8")], NO_SIGN, False),
    "dropped leaves": ([entry(), child(state=KEPT + ";dr:4")], "At least 4 spans", False),
    "boosted after its root ended": (
        [entry("error", BOOSTED + ";dr:1"), child(state=BOOSTED, start=5)],
        NO_SIGN,
        True,
    ),
    "one lost parent": ([entry(), child(3, 9), child(4, 9)], "At least 1 span is", False),
    "two lost parents": ([entry(), child(3, 8), child(4, 9)], "At least 2 spans", False),
}


@pytest.mark.parametrize("case", CASES)
def test_a_trace_is_called_whole_only_when_that_is_known(case, tmp_path):
    spans, sentence, is_listed = CASES[case]
    path = write(tmp_path / "spans.jsonl", spans)
    assert sentence in command("traces", path, "--id", "1")[1]
    assert (as_json("traces", path, "--id", "1")["trace"]["whole"] is True) == (sentence == WHOLE)
    assert len(as_json("traces", path, "--whole")["traces"]) == is_listed


def test_no_trace_is_called_whole_in_an_input_that_is_cut_off(tmp_path):
    path = write(tmp_path / "spans.jsonl", [entry(), child()])
    with open(path, "a") as file:
        file.write('{"resourceSpans":[{"resource":{')
    assert NO_SIGN in command("traces", path, "--id", "1")[1]
    assert [trace["whole"] for trace in as_json("traces", path)["traces"]] == [None]


class Fleet:
    """Random requests through three services, with queries, calls, queued tasks and failures."""

    def __init__(self, policies):
        self.random, self.now = random.Random(1), 0.0
        self.exported, self.started, self.tracers = InMemorySpanExporter(), Counter(), []
        for seed, policy in enumerate(policies):
            sampler = PartialSampler(policy, clock=lambda: self.now, seed=seed)
            provider = TracerProvider(sampler, Resource({"service.name": f"service {seed}"}))
            provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(self.exported)))
            self.tracers.append(provider.get_tracer("test"))

    def run(self, service, kind, context):
        attributes = {"db.system": "sqlite"} if kind is None else {}
        name = self.random.choice("ab")
        span = self.tracers[service].start_span(name, context, kind or SpanKind.CLIENT, attributes)
        self.started[f"{span.get_span_context().trace_id:032x}"] += 1
        inside, headers = set_span_in_context(span, Context()), {}
        if kind in (SpanKind.CLIENT, SpanKind.PRODUCER):
            PartialPropagator().inject(headers, inside)
            callee = SpanKind.SERVER if kind is SpanKind.CLIENT else SpanKind.CONSUMER
            self.run(service + 1, callee, PartialPropagator().extract(headers))
        elif kind is not None:
            calls = [SpanKind.CLIENT, SpanKind.PRODUCER] * (service < 2)
            for below in self.random.choices(
                [None, SpanKind.INTERNAL, *calls], k=self.random.randrange(3)
            ):
                self.run(service, below, inside)
        if self.random.random() < 0.05:
            span.set_status(StatusCode.ERROR)
        span.end()


def test_no_claim_about_a_sampled_trace_is_false(tmp_path):
    random.seed(1)  # the SDK draws its ids from here
    fleet = Fleet(["1/4,whole=60/min,errors=1,keep=request", "1/8,whole=60/min,errors=1", "1/2"])
    for _ in range(1000):
        fleet.now += 0.1
        fleet.run(0, SpanKind.SERVER, Context())
    path = export(tmp_path / "spans.jsonl", fleet.exported.get_finished_spans())
    traces = as_json("traces", path, "--top", 1000)["traces"]
    assert min(Counter(trace["whole"] for trace in traces)[v] for v in (True, False, None)) > 30
    for trace in traces:
        lacking = fleet.started[trace["trace_id"]] - trace["spans"]
        assert trace["missing"] <= lacking, trace
        assert (lacking > 0) == bool(trace["missing"] or trace["unanswered_calls"]), trace
    for trace in as_json("traces", path, "--whole", "--top", 1000)["traces"]:
        assert trace["spans"] == fleet.started[trace["trace_id"]], trace


def test_no_trace_is_called_whole_once_spans_were_lost_after_sampling(tmp_path):
    fleet = Fleet(["1,whole=600/min"] * 3)
    for _ in range(300):
        fleet.now += 1
        fleet.run(0, SpanKind.SERVER, Context())
    spans, page = fleet.exported.get_finished_spans(), tmp_path / "report.html"
    for arrived in (spans, spans[: len(spans) // 3] + spans[len(spans) // 2 :]):
        path, is_whole = export(tmp_path / "spans.jsonl", arrived), arrived is spans
        listed = as_json("traces", path)
        shown = as_json("traces", path, "--id", listed["traces"][0]["trace_id"])
        assert listed["traces"][0]["whole"] is shown["trace"]["whole"] is (is_whole or None)
        assert any("got lost" in warning for warning in shown["warnings"]) != is_whole
        command("report", path, "-o", page)
        assert (WHOLE in page.read_text("utf-8")) == is_whole
