"""Conditions, groups, time and users' functions, through `analysis.estimate`."""

import time
from collections import Counter
from datetime import datetime, timedelta, timezone

import pytest

from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.analysis.engines import local, shuffle
from otel_partial_sampler.analysis.engines.job import Job
from otel_partial_sampler.analysis.measures import Duration, ServiceGraph, Spans
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.analysis.sources import SpanReader
from tests.support.synthetic import SECOND, START, otlp_span, write

QUERY = "'); DROP TABLE spans; --\n100%_[x].\\"
PROCESSOR_NOTE = {"partial_sampler.skipped_spans": 1}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    spans = [
        otlp_span(1, 1, name="GET /cart", kind=2, code=200, ratio=0.25, duration=SECOND // 2),
        otlp_span(1, 2, 1, name="GET /cart/é", service="b", code=503, status="error", start=SECOND),
        otlp_span(
            2, 1, name=QUERY, code="teapot", cached=True, start=61 * SECOND, **PROCESSOR_NOTE
        ),
        otlp_span(3, 1, name="", start=-1, duration=3 * SECOND),
    ]
    return write(tmp_path_factory.mktemp("api") / "spans.jsonl", spans)


def values(result):
    return [(*row.group.values(), row.estimate) for row in result.rows]


@pytest.mark.parametrize(
    ("where", "count"),
    [
        ("name=GET /cart", 1),
        ("name = GET /cart*", 2),
        ("name==*/é", 1),
        ("name=get*", 0),
        ("name=GET .cart", 0),
        (f"name={QUERY}", 1),
        ("name='*\\", 1),
        ("name=", 1),
        ("name!=GET*", 2),
        ("service.name=b", 1),
        ("kind=SERVER", 1),
        ("status!=error", 3),
        ("code=200", 1),
        ("code=*", 3),
        ("code!=200", 3),
        ("code>=500", 1),
        ("code<503", 1),
        ("ratio>2e-1", 1),
        ("cached=true", 1),
        ("duration>500ms", 3),
        ("duration>=0.5s", 4),
        ("duration=1s", 2),
        ("duration!=1s", 2),
        (["service=a", "duration<=1s"], 2),
    ],
)
def test_conditions(path, where, count):
    assert values(estimate("spans", path, where=where)) == [(count,)]


def test_groups_come_greatest_first_with_none_for_a_missing_attribute(path):
    result = estimate("spans", path, by="service, ratio")
    assert values(result) == [("a", None, 2), ("a", "0.25", 1), ("b", None, 1)]
    assert result == estimate("spans", [path], by=["service", "ratio"])


def test_an_attribute_that_no_span_has_is_pointed_out(path):
    result = estimate("spans", path, where="servce=a")
    assert result.warnings == ["no span has an attribute named 'servce'; did you mean 'service'?"]


@pytest.mark.parametrize("measure", ["spans", "traces", "calls", "duration", "depth", len])
def test_nothing_matches(path, measure):
    for by in ((), "name"):
        rows = estimate(measure, path, where="name=other", by=by).rows
        assert [(row.estimate, row.high) for row in rows] == [(0, 0)] * (measure != "depth")


def test_the_share_of_calls(path):
    assert values(estimate("calls", path, share="code>=500")) == [("a", "b", 1)]


@pytest.mark.parametrize(
    "since",
    [
        "2026-01-01T10:00Z",
        "2026-01-01 10:00:00",
        "2026-01-01T12:00:00.0+02:00",
        datetime(2026, 1, 1, 10),
        datetime(2026, 1, 1, 5, tzinfo=timezone(timedelta(hours=-5))),
    ],
)
def test_a_time_range_includes_its_start_and_not_its_end(path, since):
    assert values(estimate("spans", path, since=since, until="2026-01-01T10:01:01Z")) == [(2,)]
    assert values(estimate("spans", path, since=since, until="2026-01-01T10:01:01.000000001Z")) == [
        (3,)
    ]


def test_time_buckets_come_in_order(path):
    times = ("2026-01-01T09:59:00Z", "2026-01-01T10:00:00Z", "2026-01-01T10:01:00Z")
    assert values(estimate("spans", path, every="1m")) == [*zip(times, (1, 2, 1), strict=True)]
    first = estimate("spans", path, every=timedelta(milliseconds=250)).rows[0]
    assert first.group == {"time": "2026-01-01T09:59:59.750Z"}


def test_a_time_range_removes_no_ancestor(path):
    assert values(estimate("calls", path, since="2026-01-01T10:00:01Z")) == [("a", "b", 1)]


def test_a_function_sees_whole_spans_in_the_order_of_their_starts(path):
    seen = {}
    estimate(lambda spans: len(seen.setdefault(int(spans[0].trace_id, 16), spans)), path)
    root, child = seen[1]
    assert (root.name, root.kind, root.start, root.duration) == ("GET /cart", "server", START, 0.5)
    assert root.attributes == {"service.name": "a", "code": 200, "ratio": 0.25}
    assert (child.parent, child.service, child.status, child.weight) == (root, "b", "error", 1)
    assert not PROCESSOR_NOTE.keys() & seen[2][0].attributes.keys()


def test_a_function_takes_conditions_groups_and_keys(path):
    def parents(spans):
        return Counter(span.parent and span.parent.name for span in spans)

    result = estimate(parents, path, where="code=*", by="service")
    assert values(result) == [("a", None, 2), ("b", "GET /cart", 1)]
    assert list(result.rows[0].group) == ["service", "key"]


def test_several_measures_share_one_reading(path):
    measures = [
        Spans(Selection.parse(by="code")),
        Duration(Selection.parse("ratio>0")),
        ServiceGraph(),
    ]
    assert local.run(Job(measures), SpanReader([path])) == [
        estimate("spans", path, by="code"),
        estimate("duration", path, where="ratio>0"),
        estimate("calls", path),
    ]


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        ("span", {}, "'span' is no measure"),
        ("spans", {"where": "cart"}, "'cart' is no condition"),
        ("spans", {"where": "=cart"}, "no condition"),
        ("spans", {"where": "status=eror"}, "one of unset, ok, error"),
        ("spans", {"where": "duration>500"}, "not a duration"),
        ("spans", {"where": "code>high"}, "> needs a number"),
        ("spans", {"where": "name>5"}, "name is text"),
        ("spans", {"by": "duration"}, "try the duration measure"),
        ("spans", {"by": "service,"}, "a key is empty"),
        ("spans", {"by": "time", "every": "1m"}, "already have a key named 'time'"),
        ("spans", {"every": "0s"}, "longer than 0"),
        ("spans", {"since": "1h", "until": "1h"}, "the time range is empty"),
        ("spans", {"since": "yesterday"}, "since: 'yesterday' is no time"),
        ("spans", {"since": "2026-01-02", "until": "2026-01-01"}, "range is empty"),
        ("spans", {"without": "name=x"}, "'without' goes only with traces"),
        ("duration", {"share": "name=x"}, "only with spans, traces, calls"),
        ("calls", {"to": "name=x"}, "both 'from' and 'to'"),
        ("spans", {"assume_probability": 0}, "above 0"),
        ("spans", {"assume_probability": float("nan")}, "not a probability"),
        ("spans", {"assume_probability": 8}, "between 0 and 1"),
        (lambda spans: "many", {}, "the function gave 'many' for trace 0{31}[123]"),
        (lambda spans: {"x": float("nan")}, {}, "finite number"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(path, measure, options, message):
    with pytest.raises(InputError, match=message):
        estimate(measure, path, **options)


def test_a_temporary_folder_that_cannot_be_written_is_named_as_the_cause(
    path, tmp_path, monkeypatch
):
    again = write(tmp_path / "again.jsonl", [otlp_span(9, 1)])
    monkeypatch.setattr(shuffle, "IN_MEMORY_BYTES", 1)
    monkeypatch.setattr(shuffle, "TABLE_BYTES", 1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="TMPDIR"):
        estimate("spans", [path, again])


@pytest.mark.parametrize(
    ("times", "names"),
    [
        ({"since": "1h"}, ["5", "50"]),
        ({"since": timedelta(minutes=10)}, ["5"]),
        ({"since": "1d", "until": "30min"}, ["50", "500"]),
        ({"since": "36500d"}, ["5", "50", "500", "5000"]),
    ],
)
def test_a_duration_counts_back_from_now(tmp_path, times, names):
    now = time.time_ns() - START
    spans = [otlp_span(n, 1, name=str(n), start=now - n * 60 * SECOND) for n in (5, 50, 500, 5000)]
    rows = estimate("spans", write(tmp_path / "spans.jsonl", spans), by="name", **times).rows
    assert sorted(row.group["name"] for row in rows) == names
