"""A table gives the same answers as the file that filled it."""

import json
from collections import Counter
from uuid import uuid4

import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.model.table import FAILURE, Wanted
from otel_partial_sampler.analysis.sources import SpanReader
from otel_partial_sampler.errors import InputError
from tests.support import captures
from tests.support.captures import as_json, command
from tests.support.fleet import Hop, export
from tests.support.formats import FAILED_SPANS, json_lines, pairs, record
from tests.support.mixed_spans import ODD_KEY
from tests.support.synthetic import RATIOS, SECOND, TOTALS, numbers, otlp_span

LAYOUTS = pytest.mark.parametrize("layout", ["map", "json", "signoz"])
QUESTIONS = {name: question[:2] for name, question in (TOTALS | RATIOS).items()} | {
    "attributes": ("spans", {"by": [ODD_KEY, "cached", "ratio", "service.name", "absent"]}),
    "function": (lambda spans: Counter(s.attributes.get(ODD_KEY) for s in spans), {}),
}
HOUR = 3600 * SECOND
RANGE = {"since": "2026-01-01T10:00Z", "until": "2026-01-01T10:01Z"}


def assert_alike(found, expected):
    (names, values), (expected_names, expected_values) = numbers(found), numbers(expected)
    assert names == expected_names
    assert values == pytest.approx(expected_values)


@LAYOUTS
@pytest.mark.parametrize("question", QUESTIONS)
def test_every_measure(tables, file, layout, question):
    measure, options = QUESTIONS[question]
    found, expected = (estimate(measure, each, **options) for each in (tables[layout], file))
    assert found.rows
    assert_alike(found, expected)
    if "since" not in options:
        assert (found.input, found.warnings) == (expected.input, expected.warnings)


@LAYOUTS
def test_attributes_of_every_type_and_owner(database, tmp_path, layout):
    paths = {"arrayValue": {"values": [{"stringValue": "/a"}, {"stringValue": "b'"}]}}
    own = pairs({"db.system": "a", "db.system.name": "b", "zone": "own", "n": -7, "empty": ""})
    spans = [record(1, attributes=[*own, {"key": "paths", "value": paths}]), record(2)]
    for span in spans:
        span.resource["attributes"] += pairs({"zone": "inherited"})
    (file := tmp_path / "spans.jsonl").write_bytes(json_lines(spans))
    by = "db.system,db.system.name,db,zone,n,empty,paths"
    found = estimate("spans", database.table(file, layout=layout), by=by)
    assert found == estimate("spans", file, by=by)
    assert {row.group["zone"] for row in found.rows} == {"own", "inherited"}


@LAYOUTS
def test_status_messages_and_exceptions(database, tmp_path, layout):
    def failures(source):
        batches = SpanReader([source]).batches(Wanted(failures=True))
        return {row["span_id"]: row[FAILURE] for batch in batches for row in batch.to_pylist()}

    (file := tmp_path / "spans.jsonl").write_bytes(json_lines(FAILED_SPANS))
    assert failures(database.table(file, layout=layout)) == failures(file)


@LAYOUTS
def test_whole_records(database, tmp_path, layout):
    span = record(
        parentSpanId="b" * 16,
        status={"code": 2, "message": "no"},
        attributes=pairs({"a": "x"} if layout == "map" else {"a": "x", "b": 1, "c": True}),
        events=[
            {"timeUnixNano": "1790000000000000005", "name": "e", "attributes": pairs({"k": "v"})}
        ],
        links=[{"traceId": "c" * 32, "spanId": "d" * 16}],
    )
    (file := tmp_path / "spans.jsonl").write_bytes(json_lines([span]))
    ((_, found),) = SpanReader([database.table(file, layout=layout)]).records()
    assert found == span


@LAYOUTS
def test_weights_from_attributes(stored, layout):
    rates = [{"SampleRate": 4}, {"_MS.sampleRate": 12.5}, {"SampleRate": "many"}, {}]
    spans = [otlp_span(n, 1, state="", **rate) for n, rate in enumerate(rates, 1)]
    file, table = stored([*spans, otlp_span(9, 1, state="ot=th:0", SampleRate=50)], layout)
    found = estimate("spans", table)
    assert found == estimate("spans", file)
    assert found.rows[0].estimate == pytest.approx(4 + 8 + 1 + 1 + 1)


def test_callers(database, tmp_path):
    back = Hop("back", "1/2")
    front = Hop("front", "1/4", back)
    front.start_every_trace()
    export(tmp_path, front, back)
    file = tmp_path / "python.jsonl"
    found = estimate("spans", database.table(file), by="caller", where="name=back in")
    assert found == estimate("spans", file, by="caller", where="name=back in")
    assert [(row.group, row.estimate) for row in found.rows] == [({"caller": "front"}, 16)]


@LAYOUTS
def test_a_time_range_cuts_no_trace_and_reads_no_other(stored, layout):
    # Each span is within an hour of the next, so the search has to widen several times.
    starts = [n * HOUR * 2 // 3 for n in range(-9, 10)]
    chain = [otlp_span(1, n + 1, n, start=start) for n, start in enumerate(starts)]
    others = [otlp_span(2, 1, start=-1), otlp_span(3, 1, start=60 * SECOND)]
    file, table = stored(chain + others, layout)
    found = estimate("depth", table, **RANGE)
    assert found.rows == estimate("depth", file, **RANGE).rows
    assert (found.rows[0].estimate, found.input.traces) == (19, 1)


def test_the_margin_bridges_a_long_pause(stored):
    _, table = stored([otlp_span(1, 1, start=-5 * HOUR), otlp_span(1, 2, 1)])
    assert (
        "named a parent that is not in the input" in estimate("depth", table, **RANGE).warnings[0]
    )
    assert estimate("depth", table + "&margin=6h", **RANGE).rows[0].estimate == 2


@pytest.mark.parametrize("way", [(), ("--engine", "clickhouse"), ("--sql",)])
def test_a_shard_is_not_taken_for_the_whole(database, file, tables, way):
    shard = database.table(file, name="the_shard")
    # Attached and never read, the table needs no cluster.
    database.session.query(
        f"ATTACH TABLE IF NOT EXISTS all_shards UUID '{uuid4()}' (TraceId String) "
        "ENGINE = Distributed(absent, default, the_shard, cityHash64(TraceId))"
    )
    assert "with ?table=all_shards" in command("estimate", "spans", shard, *way)[2]
    assert "shard" not in command("estimate", "spans", tables["map"], *way)[2]


def test_an_empty_range_is_no_count_of_zero(tables):
    with pytest.raises(InputError, match="no span starts in the time range"):
        estimate("spans", tables["map"], since="2030-01-01")


@LAYOUTS
def test_traces_and_report(tables, file, layout, tmp_path):
    options = ("--where", "status=error")
    assert as_json("traces", tables[layout], *options) == as_json("traces", file, *options)
    assert command("report", tables[layout], "-o", tmp_path / "page.html")[0] == 0
    assert tables[layout] in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("policy", [None, "each=5/s"])
def test_suggest(database, tmp_path, policy):
    file = tmp_path / "capture.jsonl"
    captures.write(file, list(captures.steady({"common": 80, "rare": 2})))
    if policy:
        captures.simulate(file, policy, "--output", tmp_path / "sample.jsonl")
        file = tmp_path / "sample.jsonl"
    found, expected = (
        command("suggest", each, "--budget", "5/s", "--format", "json")
        for each in (database.table(file), file)
    )
    assert found[0] == 0, found[2]
    assert json.loads(found[1]) == json.loads(expected[1])


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("chdb://{folder}", "there is no table otel_traces .*; spans are in default.spans_0"),
        ("chdb://{folder}?database=system&table=one", "it lacks the columns TraceId, SpanId"),
        ("chdb://{folder}?table=x'; DROP TABLE spans_0 --", "there is no table x'; DROP"),
        ("chdb://{folder}?tabel=x", "takes only database=, table= and margin="),
        ("chdb://{folder}?margin=soon", "margin: "),
        ("chdb://{folder}/absent", "there is no chDB database in"),
        ("chdb://", "name a folder"),
        ("clickhouse:///default", "name a host"),
        ("clickhouse://127.0.0.1:port", "the host or the port cannot be read"),
    ],
)
def test_refusals(database, tables, url, message):
    with pytest.raises(InputError, match=message):
        estimate("spans", url.format(folder=database.folder))
    assert not (database.folder / "absent").exists()
