import csv
import io
import json
import subprocess
import sys
from itertools import count

import pytest

from otel_partial_sampler.cli import main
from otel_partial_sampler.cli.progress import show_progress
from otel_partial_sampler.text import format_seconds
from tests.support.synthetic import kept_id, otlp_span, write


@pytest.fixture
def path(tmp_path):
    spans = []
    for number in range(1, 401):
        trace = kept_id(number, 4 if number <= 3 else 2)
        spans.append(otlp_span(trace, 1, 0, "ot=th:c", service="front", duration=number * 10**6))
        if number <= 3:
            spans.append(otlp_span(trace, 2, 1, "ot=th:f", service="back", status="error"))
    spans.append(otlp_span(1, 1, service="日本"))
    return write(tmp_path / "spans.jsonl", spans)


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        assert main(["estimate", *arguments]) == status
        return capsys.readouterr()

    return command


def test_the_table(command, path):
    assert command("spans", path, "--by", "service").out.splitlines() == [
        "service  spans    95% interval  sampled",
        "front    1,600  1,469 to 1,741      400",
        "back        48     14 to   145        3  few traces",
        "日本         1           exact        1",
        "",
        "Read 404 spans in 401 traces.",
    ]


def test_durations_and_shares_have_units(command, path):
    lines = command("duration", path, "--where", "service=front").out.splitlines()
    assert lines[0].split() == ["statistic", "duration", "95%", "interval", "sampled"]
    assert [line.split()[:3] for line in (lines[1], lines[3])] == [
        ["total", "321", "s"],
        ["p50", "200", "ms"],
    ]
    lines = command("traces", path, "--share", "status=error").out.splitlines()
    assert (lines[0].split()[0], lines[1].split()[0]) == ("share", "3.00%")


def test_json_has_the_documented_fields(command, path):
    arguments = ("--from", "service=front", "--to", "service=back", "--by", "name", "--by", "kind")
    document = json.loads(command("calls", path, *arguments, "--format", "json").out)
    assert document == {
        "rows": [
            {
                "group": {"name": "work", "kind": "internal"},
                "statistic": "count",
                "estimate": 48,
                "stderr": (3 * 16 * 15) ** 0.5,
                "low": 14,
                "high": 145,
                "sampled": 3,
                "traces": 3,
                "few_traces": True,
            }
        ],
        "input": {
            "spans": 404,
            "traces": 401,
            "duplicates": 0,
            "unweighted": 0,
            "skipped": 0,
            "lost": 0,
        },
        "warnings": [],
    }


def test_csv_has_a_header_even_without_rows(command, path, tmp_path):
    no_calls = write(tmp_path / "one.jsonl", [otlp_span(1, 1)])
    header = "from,to,statistic,estimate,stderr,low,high,sampled,traces,few_traces"
    assert command("calls", no_calls, "--format", "csv").out == header + "\n"
    (row,) = csv.DictReader(io.StringIO(command("calls", path, "--format", "csv").out))
    assert [row[key] for key in ("to", "estimate", "few_traces")] == ["back", "48", "true"]


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-1", "@SUM(A1)", "  =1", "\t=1", "\r=1", "\uff1d1"]
)
def test_a_csv_cell_is_never_a_formula(command, tmp_path, name):
    path = write(tmp_path / "spans.jsonl", [otlp_span(1, 1, **{"=key": name})])
    header, row = csv.reader(io.StringIO(command("spans", path, "--by==key", "--format=csv").out))
    assert header[0] == "'=key"
    assert row[0][0] in "'\\"


@pytest.mark.parametrize("format", ["table", "json", "csv"])
def test_names_cannot_act_on_the_terminal(command, tmp_path, format):
    name = "\x1b[2J\x9b31m\u202e\x07\nforged"
    path = write(tmp_path / "spans.jsonl", [otlp_span(1, 1, 0, "", service=name)])
    out, err = command("spans", path, "--by", "service", "--format", format)
    assert "forged" in out
    assert "forged" in err
    for line in (out + err).split("\n"):
        assert line.isprintable()
        assert not line.startswith("forged")


def test_a_cut_off_line_is_a_warning_or_with_strict_an_error(command, path):
    with open(path, "a") as file:
        file.write('{"resourceSpans": [{"resou')
    out, err = command("spans", path, "--format", "json")
    document = json.loads(out)
    assert (document["input"]["skipped"], document["input"]["spans"]) == (1, 404)
    assert err == f"warning: {document['warnings'][0]}\n"
    out, err = command("spans", path, "--strict", status=1)
    assert (out, "cut off" in err) == ("", True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--where", "duration>fast"], "in 'duration>fast'"),
        (["--assume-probability", "2"], "assume-probability"),
        (["--master", "local"], "--engine spark"),
    ],
)
def test_bad_options_are_errors(command, path, arguments, message):
    out, err = command("spans", path, *arguments, status=1)
    assert (out, err.startswith("error: "), message in err) == ("", True, True)


def test_standard_input_and_a_narrow_encoding_in_a_real_process(path):
    script = "import sys; sys.stdout.reconfigure(encoding='ascii'); "
    script += "from otel_partial_sampler.cli import main; sys.exit(main())"
    with open(path, "rb") as spans:
        arguments = [sys.executable, "-c", script, "estimate", "spans", "-", "--by", "service"]
        done = subprocess.run(arguments, stdin=spans, capture_output=True, check=True)
    assert b"\\u65e5\\u672c" in done.stdout
    assert done.stderr == b""


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_after_a_second_and_leaves_no_trace(
    capsys, monkeypatch, terminal
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with show_progress(clock=count(0, 0.6).__next__) as report:
        report("reading", 1, 100)
        report("reading", 50, 100)
        report("reading", 7_000_000, 0)
    drawn = [line.strip() for line in capsys.readouterr().err.split("\r") if line]
    assert drawn == ["reading [############            ] 50%", "reading 7 MB", ""] * terminal


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0, "0"),
        (4.2e-7, "0.420 us"),
        (0.00099996, "1.00 ms"),
        (0.0999, "99.9 ms"),
        (12345.6, "12,346 s"),
    ],
)
def test_seconds_keep_three_digits(seconds, text):
    assert format_seconds(seconds) == text
