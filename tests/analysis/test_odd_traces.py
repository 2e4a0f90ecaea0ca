"""Duplicates, cycles, gaps and other samplers: each is counted sensibly, and named in a warning."""

from itertools import permutations

import numpy as np
import pyarrow as pa
import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.engines.job import Job
from otel_partial_sampler.analysis.measures import Calls, Depth, ServiceGraph
from otel_partial_sampler.analysis.model.read_log import ReadLog
from otel_partial_sampler.analysis.model.table import schema
from otel_partial_sampler.analysis.query.conditions import parse_conditions
from tests.support.synthetic import SECOND, ancestors, otlp_span

KEPT = 2**56 - 1  # a trace id that passes every threshold
A_TO_B = {"from_": "service=a", "to": "service=b"}


def values(result):
    return {tuple(row.group.values()): row.estimate for row in result.rows}


def only_warning(result):
    (warning,) = result.warnings
    return warning


def test_a_span_delivered_twice_counts_once_with_its_lowest_threshold(run):
    copies = [otlp_span(KEPT, 1, 0, state) for state in ("ot=th:c", "ot=th:8", "")]
    for order in permutations(copies):
        result = run("spans", [*order, otlp_span(5, 1)])
        assert values(result) == {(): 2 + 1}
        assert (result.input.spans, result.input.traces, result.input.duplicates) == (2, 2, 2)
        duplicates, disagreement = result.warnings
        assert "2 duplicates" in duplicates
        assert disagreement.startswith("1 span (a) came both with a threshold and without one")


def test_of_an_unfinished_and_a_finished_copy_the_finished_one_counts(run):
    for order in permutations([otlp_span(1, 1, duration=0), otlp_span(1, 1, status="error")]):
        assert values(run("spans", list(order), by="status")) == {("error",): 1}


def test_spans_on_a_cycle_count_as_roots(run):
    spans = [otlp_span(1, n, parent) for n, parent in ((1, 3), (2, 1), (3, 2), (4, 3), (5, 5))]
    spans.append(otlp_span(1, 6, 4, service="b"))
    result = run("depth", spans)
    assert values(result) == {(): 3}
    assert only_warning(result).startswith("4 spans (a) formed a cycle")
    assert values(run("calls", spans, **A_TO_B)) == {(): 1}
    assert values(run(lambda trace: sum(len([*ancestors(s)]) for s in trace), spans)) == {(): 3}


def test_a_missing_parent_is_a_gap_and_several_roots_are_one_trace(run):
    spans = [otlp_span(1, 1), otlp_span(1, 2), otlp_span(1, 3, 9, service="b"), otlp_span(2, 9)]
    result = run("calls", spans, **A_TO_B)
    assert values(result) == {(): 0}
    assert only_warning(result).startswith("1 span (b) named a parent that is not in the input")
    traces = run("traces", spans)
    assert (values(traces), traces.warnings) == ({(): 2}, [])


def test_a_span_whose_ancestors_were_all_dropped_is_no_cause_for_a_warning(run):
    assert run("calls", [otlp_span(1, 2, 1, "ot=th:0,pts=r:0;p:0;d:1")]).warnings == []


def test_a_span_that_lost_its_ancestry_to_a_kept_root_is_named(run):
    spans = [
        otlp_span(1, 1, 0, "ot=th:0,pts=r:0;p:0"),
        otlp_span(1, 3, 2, "ot=th:0,pts=r:0;p:0;d:1", service="b"),
    ]
    assert "tracestate was lost" in only_warning(run("calls", spans, **A_TO_B))


def test_clock_skew_changes_no_ancestor_and_gives_no_negative_duration(run):
    spans = [otlp_span(1, 1, start=SECOND), otlp_span(1, 2, 1, service="b", duration=-SECOND)]
    assert values(run("calls", spans)) == {("a", "b"): 1}
    result = run("duration", spans)
    assert result.rows[0].estimate == 1
    assert only_warning(result).startswith("1 span (b) ended before")


@pytest.mark.parametrize("closed", [False, True], ids=["chain", "ring"])
def test_a_chain_100_000_deep(closed):
    count = 100_000
    ids = [f"{n + 1:016x}" for n in range(count)]
    columns = [
        [f"{KEPT:032x}"] * count,
        ids,
        [ids[-1] if closed else "", *ids[:-1]],
        ["ot=th:0,pts=r:56;p:0", "ot=th:8,pts=r:56;p:1"] * (count // 2),
        ["a", *["b"] * (count - 1)],
        *([""] * count, *[np.zeros(count, np.int8)] * 4),
    ]
    calls = Calls(from_=parse_conditions("service=a"), to=parse_conditions("service=b"))
    job = Job([Depth(), calls, ServiceGraph()])
    results = job.results(job.summarize(pa.table(columns, schema=schema())), ReadLog())
    expected = [{(): 150_000}, {(): 149_999}, {("a", "b"): 2}]
    assert list(map(values, results)) == ([{(): 1}, {(): 0}, {}] if closed else expected)


def test_a_function_gets_a_chain_deeper_than_the_recursion_limit(run):
    states = ("ot=th:8,pts=r:56;p:1", "ot=th:0,pts=r:56;p:0")
    spans = [otlp_span(KEPT, n, n - 1, states[n in (1, 3000)]) for n in range(1, 3001)]
    assert values(run(lambda trace: len([*ancestors(trace[-1])]), spans)) == {(): 1 + 2 * 2998}


def test_spans_without_a_threshold_count_once_unless_a_probability_is_assumed(run):
    spans = [
        otlp_span(KEPT, 1, 0, ""),
        otlp_span(KEPT, 2, 1, "ot=p:2"),
        otlp_span(KEPT, 3, 1, "ot=th:z"),
    ]
    result = run("spans", spans)
    assert (values(result), result.input.unweighted) == ({(): 1 + 4 + 1}, 2)
    assert "--assume-probability" in only_warning(result)
    for probability in (0.1, "10%", "1/10"):
        result = run("spans", spans, assume_probability=probability)
        assert (values(result), result.input.unweighted, result.warnings) == ({(): 24}, 0, [])


def test_an_always_on_middle_is_named(run):
    spans = [otlp_span(1, 2, 1, "pts=r:0;p:3", service="middle")]
    assert "1 span (middle) came from a sampler that passes" in run("spans", spans).warnings[1]


def test_a_threshold_above_the_randomness_matters_only_among_other_thresholds(run):
    spans = [otlp_span(1, 1, 0, "ot=th:c"), otlp_span(1, 2, 1, "ot=th:c")]
    assert run("traces", spans).warnings == []
    spans.append(otlp_span(1, 3, 1, "ot=th:0"))
    assert only_warning(run("traces", spans)).startswith("2 spans (a) had a threshold that")
    explicit = [otlp_span(1, n, 0, f"ot=th:{th};rv:d0000000000000") for n, th in ((1, 0), (2, "c"))]
    assert run("traces", explicit).warnings == []
    lost = [
        otlp_span(1 << 55, 1, 0, "ot=th:c;rv:d0000000000000"),
        otlp_span(1 << 55, 2, 1, "ot=th:8"),
    ]
    assert "rv was lost" in only_warning(run("traces", lost))


def test_a_collectors_higher_threshold_counts_and_its_bridges_do_not(run):
    root = otlp_span(KEPT, 1, 0, "ot=th:e,pts=r:56;p:1")
    child = otlp_span(KEPT, 2, 1, "ot=th:e,pts=r:56;p:1", service="b")
    re_parented = otlp_span(KEPT, 4, 1, f"ot=th:e,pts=r:56;p:1;a:{1:016x};d:1", service="b")
    spans = [root, child, re_parented]
    assert (values(run("spans", spans)), run("spans", spans).warnings) == ({(): 24}, [])
    assert values(run("calls", spans)) == {("a", "b"): 8}
    result = run("calls", spans, **A_TO_B)
    assert values(result) == {(): 8}
    assert only_warning(result).startswith("3 spans (b, a) had their threshold raised")


def test_ancestry_bridges_another_sampler_that_relays_the_propagators_entry(run):
    relayed = f"pts=r:56;p:0;a:{1:016x}"
    spans = [
        otlp_span(KEPT, 1, 0, "ot=th:0,pts=r:56;p:0"),
        otlp_span(KEPT, 2, 1, f"ot=th:c,{relayed}", service="middle"),
        otlp_span(KEPT, 3, 2, "ot=th:8,pts=r:56;p:1", service="b"),
    ]
    result = run("calls", spans, **A_TO_B)
    assert (values(result), result.warnings) == ({(): 2}, [])
    assert values(run("calls", spans)) == {("a", "middle"): 4, ("middle", "b"): 4}
    spans.append(otlp_span(KEPT, 4, 2, f"ot=th:f,{relayed}", service="middle"))
    assert "less often than their parents" in only_warning(run("calls", spans, **A_TO_B))


def test_the_public_astronomy_file(corpus):
    result = estimate("traces", corpus / "astronomy.otlp.zst", where="status=error")
    assert (result.input.spans, result.input.traces) == (64_151, 13_211)
    assert values(result) == {(): 1_254}
    assert len(estimate("spans", corpus / "astronomy.otlp.zst", by="service,name").rows) == 64
    assert values(estimate("depth", corpus / "error-timeout.otlp.json")) == {(): 10}
    assert estimate("spans", corpus / "duplicate-span.otlp.json").input.duplicates == 1


@pytest.mark.parametrize(("measure", "options"), [("calls", {}), ("calls", A_TO_B), ("depth", {})])
def test_a_row_is_not_exact_if_a_dropped_parent_could_add_to_it(run, measure, options):
    whole = "ot=th:0,pts=r:0;p:0"
    spans = [otlp_span(1, 1, 0, whole), otlp_span(1, 2, 1, whole, service="b")]
    (row,) = run(measure, spans, **options).rows
    assert row.low == row.high

    orphan = otlp_span(2, 2, 1, whole + ";d:1", service="b")
    (row,) = run(measure, [*spans, orphan], **options).rows
    assert row.low <= row.estimate < row.high
    assert row.few_traces
