import json
import re
from pathlib import Path

import pytest

from otel_partial_sampler.analysis.engines import shuffle
from otel_partial_sampler.analysis.formats.records import plain_attributes
from otel_partial_sampler.analysis.model.times import ALL_TIME
from otel_partial_sampler.analysis.sources import SpanReader
from otel_partial_sampler.cli import main
from otel_partial_sampler.wire.attributes import REAL_PARENT, REASON
from tests.support.formats import pairs
from tests.support.synthetic import otlp_span, write

MS = 10**6
WHOLE, TORN, EXPLICIT = 0xAA << 120 | 0xF0 << 48, 0xAB << 120 | 0x80 << 48, 0xCC
SKIPPED = "partial_sampler.skipped_spans"


@pytest.fixture
def path(tmp_path):
    def torn(span, parent, pts, start, **fields):
        state = f"ot=th:{0 if 'b:0' in pts else 8},pts=r:1;{pts}"
        return otlp_span(TORN, span, parent, state, start=start * MS, duration=5 * MS, **fields)

    spans = [
        otlp_span(WHOLE, 1, name="whole"),
        otlp_span(EXPLICIT, 1, 0, "ot=th:0;rv:c0000000000000", name="explicit"),
        torn(1, 0, "p:1", 0, name="root"),
        torn(4, 3, f"p:1;a:{1:016x};d:2", 1, name="bridged", service="b"),
        torn(5, 4, "p:1", 2, name="child", service="b"),
        torn(6, 1, "p:4;b:0", 3, name="boosted", status="error"),
        torn(8, 6, f"p:1;a:{1:016x};d:2", 4, name="re-parented", **{SKIPPED: 1}),
        torn(9, 7, "p:1", 5, name="orphan\x1b[2J"),
    ]
    return write(tmp_path / "spans.jsonl", spans)


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        assert main(["traces", *arguments]) == status
        out, err = capsys.readouterr()
        return err if status else out

    return command


def drawn(printed):
    """The lines under a waterfall's header."""
    return printed.split("\n\n")[1].splitlines()[1:]


def test_what_release_0_2_0_tore_apart_is_one_tree(command):
    spans = str(Path(__file__).parents[1] / "fixtures" / "v2" / "spans.jsonl.gz")
    records = [record.span for _, record in SpanReader([spans]).records(ALL_TIME)]
    ids = {span["spanId"] for span in records}
    real = {
        (span["traceId"], span["spanId"]): parent
        for span in records
        if (parent := plain_attributes(span.get("attributes", ())).get(REAL_PARENT)) in ids
    }
    assert len(real) > 3
    for (trace_id, span_id), parent in list(real.items())[:8]:
        tree = json.loads(command(spans, "--id", trace_id, "--format", "json"))["spans"]
        place = [span["span_id"] for span in tree].index(span_id)
        above = next(s for s in reversed(tree[:place]) if s["depth"] < tree[place]["depth"])
        assert (above["span_id"], tree[place]["skipped"]) == (parent, 0)


def test_only_marked_traces_without_a_sign_of_loss_are_listed_as_whole(command, tmp_path):
    def trace(number, state, reason="whole"):
        yield otlp_span(number, 1, 0, "ot=th:0,pts=r:0;p:0", **{"partial_sampler.reason": reason})
        yield otlp_span(number, 3, 1, f"ot=th:0,pts=r:0;p:0{state}")

    above = f";a:{1:016x};d:1"
    spans = [*trace(1, ""), *trace(2, above + ";z:1"), *trace(3, above), *trace(4, ";dr:1")]
    path = write(tmp_path / "spans.jsonl", [*spans, *trace(5, "", "error")])
    listed = json.loads(command(path, "--whole", "--format", "json"))["traces"]
    assert {int(trace["trace_id"], 16) for trace in listed} == {1, 2}
    nothing = command(write(tmp_path / "other.jsonl", spans[4:]), "--whole", "--format", "json")
    assert "no such trace is known to be whole" in json.loads(nothing)["warnings"][0]


def test_whole_traces_of_a_rare_entry_are_listed_and_the_rest_counted(capsys, tmp_path):
    marked = {"partial_sampler.reason": "whole"}
    spans = [otlp_span(WHOLE + n, 1, name="busy", **marked) for n in range(30)]
    path = write(tmp_path / "spans.jsonl", [*spans, otlp_span(1, 1, name="rare", **marked)])
    assert main(["traces", path, "--whole", "--top", "3"]) == 0
    table, more = capsys.readouterr()
    assert [line.split()[-1] for line in table.splitlines()[1:]] == ["busy", "rare", "busy"]
    assert more.startswith("(28 more with --top 31)\n")


def test_those_that_lost_the_least_come_first(command, path):
    traces = json.loads(command(path, "--format", "json"))["traces"]
    assert [(trace["name"], trace["index"]) for trace in traces] == [
        ("whole", 4),
        ("explicit", 2),
        ("root", 1),
    ]
    assert traces[2] == {
        "trace_id": f"{TORN:032x}",
        "index": 1,
        "spans": 6,
        "gaps": 3,
        "errors": 1,
        "start": "2026-01-01T10:00:00.000Z",
        "duration": 0.01,
        "service": "a",
        "name": "root",
        "segments": 1,
        "whole": False,
        "missing": 3,
        "unanswered_calls": 0,
        "reasons": [],
    }


def test_conditions_and_top_choose_the_traces(command, path):
    def names(*arguments):
        return [line.split()[-1] for line in command(path, *arguments).splitlines()[1:]]

    assert names("--top", "2") == ["whole", "explicit"]
    assert names("--where", "service=b") == ["root"]
    assert "may have been sampled out" in command(path, "--where", "name=rare")
    assert command(path, "--since", "2027-01-01") == "No kept trace matches.\n"


def test_a_tree_marks_its_gaps(command, path):
    assert command(path, "--id", "AB").splitlines() == [
        f"Trace {TORN:032x} began 2026-01-01T10:00:00.000Z and took 10.0 ms.",
        "It has 6 spans from 2 services, of which 1 failed.",
        "Kept by a boost, though no span here says that it earned one.",
        "At least 3 spans are missing.",
        "",
        "span                           service    start  duration  0            10.0 ms",
        "root                           a              0   5.00 ms  ━━━━━━━━━━",
        "├─ [up to 2 skipped] bridged   b        1.00 ms   5.00 ms    ━━━━━━━━━━",
        "│  └─ child                    b        2.00 ms   5.00 ms      ━━━━━━━━━━",
        "└─ boosted                     a        3.00 ms   5.00 ms        ━━━━━━━━━━      error",
        "   └─ [1 skipped] re-parented  a        4.00 ms   5.00 ms          ━━━━━━━━━━",
        "[1 skipped] orphan\\x1b[2J      a        5.00 ms   5.00 ms            ━━━━━━━━━━",
    ]


def test_a_time_range_says_where_to_look_for_a_tree_and_cuts_nothing(command, path):
    whole = command(path, "--id", "ab")
    assert command(path, "--id", "ab", "--since", "2026-01-01T10:00:00.004Z") == whole


def test_a_tree_as_json_and_csv_by_an_id_without_leading_zeros(command, path):
    (span,) = json.loads(command(path, "--id", "cc", "--format", "json"))["spans"]
    assert (span["name"], span["depth"], span["skipped"], span["duration"]) == ("explicit", 0, 0, 1)
    assert command(path, "--id", "cc", "--format", "csv").splitlines()[0] == ",".join(span)


def test_a_deep_chain_stays_narrow_and_a_cycle_loses_no_span(command, tmp_path):
    spans = [otlp_span(1, n, n - 1 if n > 1 else 2) for n in range(1, 3001)]
    path = write(tmp_path / "spans.jsonl", spans)
    lines = drawn(command(path, "--id", "1", "--top", "3000"))
    assert len(lines) == 3000
    assert "(2,998 deep) work" in lines[-1]
    assert max(map(len, lines)) < 120


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--id", "a"], "2 traces begin with a"),
        (["--id", "dd"], "begins with dd: the trace may have been sampled out"),
        (["--open", "--where", "name=x"], "none to open"),
        (["--attribute", "a"], "only with --id or --open"),
        (["--id", "ab", "--since", "2027-01-01"], "begins with ab in this time range"),
        (["--id", ".*"], "no trace id"),
        (["--id", "aa", "--where", "name=x"], "takes no --where"),
        (["--top", "0"], "at least 1"),
    ],
)
def test_refusals(command, path, arguments, message):
    assert message in command(path, *arguments, status=1)


def test_the_first_digits_of_a_64_bit_id_are_enough(command, tmp_path):
    path = write(tmp_path / "spans.jsonl", [otlp_span(0xD6FFF2E97B98E88B, 1), otlp_span(7, 1)])
    assert "0000000000000000d6fff2e97b98e88b" in command(path, "--id", "d6ff")


def test_a_misspelt_key_is_named(command, path):
    listed = json.loads(command(path, "--where", "servce=x", "--format", "json"))
    assert listed == {
        "traces": [],
        "warnings": ["no span has an attribute named 'servce'; did you mean 'service'?"],
    }


def test_a_waterfall_shows_the_exception_its_place_and_key_attributes_as_text(command, tmp_path):
    served = {"http.status_code": 500, "url.path": "/cart/7", "user.id": "änn", "other": "unseen"}
    asked = {"db.system": "sqlite", "db.statement": "UPDATE\n  items", REASON: "error"}
    root = otlp_span(1, 1, name="GET /cart", status="error", **served)
    query = otlp_span(1, 2, 1, name="UPDATE", kind=3, status="error", **asked)
    stack = '  File "/app/web.py", line 3, in cart\n  File "/app/db.py", line 9, in save\n'
    stack += '  File "/venv/site-packages/driver.py", line 1, in execute\nOSError'
    raised = {"type": "OSError", "message": "locked\x1b[2J\n", "stacktrace": stack}
    event = {
        "name": "exception",
        "attributes": pairs({f"exception.{k}": v for k, v in raised.items()}),
    }
    root["scopeSpans"][0]["spans"][0]["status"]["message"] = "no cart"
    query["scopeSpans"][0]["spans"][0]["events"] = [event]
    arguments = write(tmp_path / "spans.jsonl", [root, query]), "--open", "--attribute", "user.id"

    printed = command(*arguments)
    assert "Kept because UPDATE in a failed." in printed
    assert [line.rpartition("━")[2] for line in drawn(printed)] == [
        "  error  500  /cart/7  user.id=änn",
        "│  ! no cart",
        "  error  UPDATE items",
        "      ! OSError: locked\\x1b[2J\\n  at save (db.py:9)",
    ]
    first, second = json.loads(command(*arguments, "--format", "json").encode("ascii"))["spans"]
    assert first["attributes"] == {
        "http.status_code": "500",
        "url.path": "/cart/7",
        "user.id": "änn",
    }
    assert (first["status_message"], first["exception_type"]) == ("no cart", None)
    assert (second["reason"], second["stacktrace"]) == ("error", stack)


def test_a_big_trace_shows_its_failure_and_each_operation_and_counts_the_rest(command, tmp_path):
    spans = [otlp_span(1, 1, name="job")]
    spans += [otlp_span(1, n, 1, name="query", duration=n * 1000) for n in range(2, 1002)]
    spans += [otlp_span(1, n, n - 1, name="step", duration=5) for n in range(1002, 1502)]
    spans += [otlp_span(1, 2000, 1501, name="cause", duration=1, status="error")]
    spans += [otlp_span(1, 2001, 1, name="short", duration=1)]
    path = write(tmp_path / "spans.jsonl", spans)
    printed = command(path, "--id", "1")
    lines = drawn(printed)
    assert len(lines) == 200
    assert "200 of 1,503 spans" in printed
    assert all(any(f" {name} " in line for line in lines) for name in ("cause", "short"))
    assert sum(map(int, re.findall(r"\((\d+) more below", printed))) == 1503 - 200
    assert "not shown] step" in printed
    assert len(json.loads(command(path, "--id", "1", "--format", "json"))["spans"]) == 1503


@pytest.mark.parametrize("table_bytes", [500, 1 << 20])
def test_the_slowest_and_the_latest_are_listed_and_opened(
    command, tmp_path, monkeypatch, table_bytes
):
    monkeypatch.setattr(shuffle, "TABLE_BYTES", table_bytes)
    spans = [otlp_span(n, 1, start=n % 7 * MS + n, duration=n * MS) for n in range(1, 21)]
    spans += [
        otlp_span(n, 2, 1, name="query", start=6 * MS + 30, duration=30 - n) for n in range(1, 21)
    ]
    path = write(tmp_path / "spans.jsonl", spans)

    def ids(*options):
        listed = json.loads(command(path, *options, "--top", "3", "--format", "json"))["traces"]
        assert command(path, *options, "--open") == command(path, "--id", listed[0]["trace_id"])
        return [int(trace["trace_id"], 16) for trace in listed]

    assert ids("--sort", "slowest") == [20, 19, 18]
    assert ids("--sort", "slowest", "--where", "name=query") == [1, 2, 3]
    assert ids("--sort", "latest") == [20, 13, 6]


def test_all_spans_of_a_trace_count_towards_why_it_was_kept(tmp_path, capsys, monkeypatch):
    traces = [["whole", "slow", "error", None], ["exception"], ["whole", "slow", None]]
    traces += [["whole", None], ["match"], [None] * 8]
    spans = [
        otlp_span(trace, span, span - 1, name=f"t{trace}", **({REASON: reason} if reason else {}))
        for trace, reasons in enumerate(traces, 1)
        for span, reason in enumerate(reasons, 1)
    ]
    announced = otlp_span(9, 1, 0, "ot=th:0,pts=r:0;p:4;b:0")
    path = write(tmp_path / "spans.jsonl", [*spans, announced])
    monkeypatch.setattr(shuffle, "IN_MEMORY_BYTES", 1)
    monkeypatch.setattr(shuffle, "TABLE_BYTES", 500)

    def footer(*arguments):
        assert main(["traces", path, "--top", "1", *arguments]) == 0
        lines = capsys.readouterr().err.partition("policy keys\n")[2].splitlines()
        return {name: figures for name, *figures, _ in (re.split("  +", line) for line in lines)}

    assert footer() == {
        "ordinary": ["1", "8", "40.0%"],
        "failed": ["2", "5", "25.0%"],
        "slow": ["1", "3", "15.0%"],
        "whole": ["1", "2", "10.0%"],
        "another boost": ["2", "2", "10.0%"],
    }
    assert footer("--where", "name=t3") == {"slow": ["1", "3", "100%"]}
    assert footer("--where", "name=t6") == {}
