import io
import re
import sys

import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.engines import local, shuffle
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.analysis.report.survey import survey
from otel_partial_sampler.analysis.sources import SpanReader
from tests.support import synthetic
from tests.support.captures import EPOCH, command, random_traces, span, steady, write

MINUTE, HOUR, DAY = 60, 3600, 86400


@pytest.fixture(autouse=True)
def spans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write(tmp_path / "spans.jsonl", random_traces(20))


def words(path):
    text = re.sub(r"<(style|script)>.*?</\1>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S)
    return " ".join(text.split())


def spread(seconds, count=200, first=0):
    return [first + seconds * n / count for n in range(count)]


@pytest.mark.parametrize(
    ("starts", "bucket", "strays"),
    [
        ([0], 1, 0),
        (spread(30), 1, 0),
        (spread(10 * MINUTE), 15, 0),
        (spread(7 * DAY), 6 * HOUR, 0),
        (spread(300 * DAY), 7 * DAY, 0),
        ([-EPOCH, 0], 1, 1),
        ([-EPOCH, *spread(10 * MINUTE), 7e9], 15, 2),
        ([*spread(30, 90, -EPOCH), *spread(10 * MINUTE, 110)], 15, 90),
        ([*spread(10 * MINUTE), 5 * HOUR], 15, 1),
        ([*spread(MINUTE), *spread(MINUTE, first=DAY)], HOUR, 0),
    ],
)
def test_the_bucket_fits_the_time_of_most_spans(starts, bucket, strays, spans):
    write(spans, [span(trace, 1, start=start) for trace, start in enumerate(starts, 1)])
    traffic = survey(SpanReader([spans]), Selection(), None).traffic
    assert traffic.seconds == bucket
    assert sum(each.spans.sampled for each in traffic.outliers) == strays
    assert sum(each.spans.sampled for each in traffic.buckets) == len(starts) - strays


def test_the_bucket_does_not_depend_on_which_traces_have_an_rv(tmp_path, monkeypatch):
    """Traces with an `rv` are estimated last, so the first here are those of one short incident."""
    monkeypatch.setattr(shuffle, "TABLE_BYTES", 16_000)
    ordinary = [
        synthetic.otlp_span(n, 1, state=f"ot=th:8;rv:f{n:013x}", start=3 * n * synthetic.SECOND)
        for n in range(1, 201)
    ]
    incident = [synthetic.otlp_span(n, 1, status="error") for n in range(201, 221)]
    path = synthetic.write(tmp_path / "rv.jsonl", ordinary + incident)
    assert survey(SpanReader([path]), Selection(), None).traffic.seconds == 15


def test_a_time_range_narrows_the_bucket(spans):
    write(spans, [span(n, 1, start=start) for n, start in enumerate(spread(DAY), 1)])
    hour = Selection(since=(EPOCH + HOUR) * 10**9, until=(EPOCH + 2 * HOUR) * 10**9)
    assert survey(SpanReader([spans]), hour, None).traffic.seconds == 2 * MINUTE


def test_the_table_that_chose_the_bucket_counts_once_among_many(spans, monkeypatch):
    monkeypatch.setattr(shuffle, "TABLE_BYTES", 4000)
    assert len(next(local.tables(SpanReader([spans])))) < 160
    found = survey(SpanReader([spans]), Selection(), "1/4")
    assert found.total["count"].estimate == 4 * 160
    assert found.calls == estimate("calls", spans, assume_probability="1/4").rows


def test_the_page_says_what_its_chart_leaves_out(spans, tmp_path):
    write(spans, [*steady({"work": 5}), span(999, 1, start=-EPOCH)])
    assert command("report", spans)[1] == "Read 101 spans in 101 traces, and wrote report.html.\n"
    text = words(tmp_path / "report.html")
    assert "2023-11-14 22:13:20 to 2023-11-14 22:13:40 UTC, in buckets of 1 s" in text
    assert "leaves out 1 kept span" in text
    assert "Spans 101 exact" in text
    assert "No call from one service to another" in text


def test_options_apply_and_stand_on_the_page(spans, tmp_path, monkeypatch):
    write(spans, [span(1, 1), span(1, 2, 1, "cart", attributes={"tier": "gold"})])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(spans.read_bytes())))
    status, _, errors = command(
        "report", "-", "--where", "tier=gold", "--assume-probability", "1/8"
    )
    assert (status, errors) == (0, "")
    text = words(tmp_path / "report.html")
    assert "--where tier=gold --assume-probability 1/8" in text
    assert "Spans 8 1 to" in text
    assert "web → cart: 8" in text


def test_a_page_says_when_its_last_hour_was(spans, tmp_path):
    assert command("report", spans, "--since", "1h", "--until", "2200-01-01")[0] == 0
    assert re.search(r"--since [-\d]+T[:\d]+Z --until 2200-01-01 ", words(tmp_path / "report.html"))


def test_a_page_without_matches_says_so_and_why(spans, tmp_path):
    _, _, errors = command("report", spans, "--where", "teir=gold")
    text = words(tmp_path / "report.html")
    assert "No span matches" in text
    assert errors.count("no span has an attribute") == text.count("no span has an attribute") == 1


def test_a_policy_that_keeps_nothing_has_a_page(spans, tmp_path):
    assert command("simulate", spans, "--policy", "0", "--report", "page.html")[0] == 0
    assert "Probability 0 leaves 160 spans" in words(tmp_path / "page.html")


def test_a_page_repeats_exactly_and_may_replace_itself_among_the_inputs(tmp_path, capfd):
    pages = []
    for _ in range(3):
        assert command("report", ".")[0] == 0
        pages.append((tmp_path / "report.html").read_bytes())
    assert pages[1] == pages[2]
    assert capfd.readouterr().err == ""  # Graphviz would write its complaints there


@pytest.mark.parametrize("writer", [("report", "-o"), ("simulate", "--policy", "1", "--report")])
@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        ("spans.jsonl", "part of the input"),
        ("missing/page.html", "no such folder"),
        (".", "no file to write to"),
        ("-", "no file to write to"),
    ],
)
def test_a_bad_target_is_refused(writer, target, complaint, spans):
    before = spans.read_bytes()
    status, _, errors = command(*writer, target, ".")
    assert status == 1
    assert complaint in errors
    assert spans.read_bytes() == before


def test_spans_and_page_cannot_share_a_file(spans):
    status, _, errors = command("simulate", spans, "--policy", 1, "-o", "x", "--report", "./x")
    assert (status, errors) == (1, "error: --output and --report name the same file\n")


def test_bad_input_leaves_an_earlier_page_alone(spans, tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    spans.write_text("")
    status, _, errors = command("report", spans)
    assert status == 1
    assert "no spans" in errors
    assert (tmp_path / "report.html").read_text() == "earlier"
