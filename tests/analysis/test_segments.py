"""Estimates from long traces, which the real sampler has cut into segments."""

from statistics import median

import pytest

from otel_partial_sampler.analysis import estimate
from tests.support.captures import as_json, command
from tests.support.jobs import export, run_job
from tests.support.sdk import Service
from tests.support.synthetic import otlp_span, write

ITEMS = 600


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The root is kept, and the limit drops most items. Each calls a service at probability 1."""
    database = Service(1, "database")
    spans = run_job(ITEMS, callee=database)
    return export(tmp_path_factory.mktemp("job") / "spans.jsonl", [*spans, *database.spans])


def only(result):
    (row,) = result.rows
    return row


def test_intervals_of_long_jobs_cover_the_truth(tmp_path):
    jobs, items = 20, 1000
    path = export(tmp_path / "jobs.jsonl", [s for n in range(jobs) for s in run_job(items, n)])
    result = estimate("spans", path, where="name=item", by="seed")
    assert (len(result.rows), result.warnings) == (jobs, [])
    assert all(row.low < row.high for row in result.rows)
    assert median(row.high - row.low for row in result.rows) < items
    assert sum(row.low <= items <= row.high for row in result.rows) >= 0.9 * jobs


def test_intervals_allow_for_a_first_segment_that_was_dropped(tmp_path):
    database = Service(1, "database")
    spans = run_job(400, policy="1/2,split_after=256", index=0, callee=database)
    path = export(tmp_path / "spans.jsonl", [*spans, *database.spans])
    for result in (estimate("spans", path, where="name=item"), estimate("calls", path)):
        assert only(result).estimate < 200 < 400 < only(result).high < 500
    queries = only(estimate("spans", path, where="service=database"))
    assert (queries.low, queries.high) == (400, 400)


def test_the_service_graph_covers_every_segment(job):
    result = estimate("calls", job)
    row = only(result)
    assert (row.group, result.warnings) == ({"from": "worker", "to": "database"}, [])
    assert row.estimate == only(estimate("spans", job, where="name=item")).estimate


@pytest.mark.parametrize("options", [{}, {"where": "name=job"}, {"where": "name=query"}])
def test_a_trace_counts_once(job, options):
    result = estimate("traces", job, **options)
    assert (only(result).estimate, result.input.traces, result.warnings) == (1, 1, [])


@pytest.mark.parametrize(
    ("measure", "options", "warning"),
    [
        ("calls", {"from_": "name=job", "to": "name=query"}, "may be far too low"),
        ("depth", {}, "has the depth of its first segment"),
        (len, {}, "got each segment as if it were a trace"),
    ],
)
def test_what_needs_ancestry_across_a_cut_warns_and_is_not_exact(job, measure, options, warning):
    result = estimate(measure, job, **options)
    assert [warning in text for text in result.warnings] == [True]
    assert only(result).low < only(result).high


def test_a_function_gets_every_segment(job):
    assert only(estimate(len, job)).estimate == only(estimate("spans", job)).estimate


def test_a_trace_that_matches_by_chance_in_several_segments_counts_once(tmp_path):
    spans = run_job(40, policy="1/2,split_after=1", index=1)
    result = estimate("traces", export(tmp_path / "spans.jsonl", spans), where="name=item")
    assert only(result).low <= only(result).estimate == 1 < only(result).high
    assert ["sampled independently" in text for text in result.warnings] == [True]


def test_a_trace_without_its_first_segment_is_not_quietly_left_out(tmp_path):
    spans = run_job(40, policy="1/2,split_after=1", index=0)
    result = estimate("traces", export(tmp_path / "spans.jsonl", spans))
    assert only(result).estimate == 0 < only(result).high
    assert ["first segment is not in the input" in text for text in result.warnings] == [True]


def test_an_edge_over_the_top_of_a_segment_is_not_quietly_left_out(tmp_path):
    rules = [{"match": {"name": "job"}, "probability": 1}]
    database = Service("1/2", "database")
    spans = run_job(
        40, policy={"probability": 0, "split_after": 8, "rules": rules}, callee=database
    )
    result = estimate("calls", export(tmp_path / "spans.jsonl", [*spans, *database.spans]))
    assert ["the graph lacks those calls" in text for text in result.warnings] == [True]


@pytest.mark.parametrize("processor", [True, False])
def test_a_trace_that_was_cut_but_kept_whole_is_exact(tmp_path, processor):
    database = Service(1, "database")
    spans = run_job(300, per_second=10, callee=database, processor=processor)
    assert "sg:2" in spans[-2].context.trace_state["pts"]
    path = export(tmp_path / "spans.jsonl", [*spans, *database.spans])
    for truth, result in (
        (300, estimate("calls", path, from_="name=job", to="name=query")),
        (3, estimate("depth", path)),
        (1, estimate("traces", path, where="name=item")),
    ):
        assert (only(result).low, only(result).high, result.warnings) == (truth, truth, [])


def test_segments_do_not_look_like_a_tail_sampler(tmp_path):
    """Beside spans whose threshold a later stage has raised, which set the search off."""
    spans = [s for seed in range(60) for s in run_job(30, seed, policy="1/8,split_after=1")]
    raised = otlp_span(2**56 - 1, 1, 0, "ot=th:8,pts=r:56;p:0")
    paths = [export(tmp_path / "jobs.jsonl", spans), write(tmp_path / "raised.jsonl", [raised])]
    assert estimate("spans", paths).warnings == []


def test_the_list_and_the_tree_show_one_trace_with_its_segments(job):
    (listed,) = as_json("traces", job)["traces"]
    assert (listed["index"], listed["segments"]) == (0, 1 + ITEMS - 255)
    tree = as_json("traces", job, "--id", listed["trace_id"])["spans"]
    assert [span["name"] for span in tree if span["depth"] == 0] == ["job"]
    tops = [span["name"] for span in tree if span["begins_segment"]]
    assert set(tops) == {"item"}
    _, text, _ = command("traces", job, "--id", listed["trace_id"], "--top", 1000)
    assert text.count("[segment] item") == len(tops)
    assert "this shows spans of 346 segments" in text
