"""Keys, values and times as people type them: each is read as it was meant, or is questioned."""

import json
from datetime import datetime, timezone

import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.model.times import SECOND, parse_duration, parse_time
from otel_partial_sampler.cli import main
from otel_partial_sampler.errors import InputError
from tests.support.formats import clickhouse_rows, json_lines, pairs, parquet_of, record

TWO_PM = 1772373600
NOW = datetime.fromtimestamp(TWO_PM, timezone.utc)


@pytest.fixture
def spans(tmp_path):
    attributes = pairs({"etag": '"abc"', "Name": "Ada", "code": 500})
    records = [
        record(number, name=name, attributes=attributes, traceState="ot=th:0")
        for number, name in enumerate(["list orders", "list orders", "pay"], 1)
    ]
    (path := tmp_path / "spans").write_bytes(json_lines(records))
    return str(path)


@pytest.mark.parametrize("with_sql", [False, True])
@pytest.mark.parametrize(
    ("option", "meant"),
    [
        ("--by=Service", "service"),
        ("--by=name,ServiceName", "service"),
        ("--by=span_name", "name"),
        ("--by=KIND", "kind"),
        ("--where=Status=error", "status"),
        ("--where=StatusCode!=Error", "status"),
        ("--share=Status=error", "status"),
    ],
)
def test_another_spelling_of_a_built_in_key_is_questioned(spans, capsys, option, meant, with_sql):
    assert main(["estimate", "spans", "--sql" if with_sql else spans, option]) == 0
    assert f"did you mean '{meant}'?" in capsys.readouterr().err


def test_an_attribute_that_is_named_like_a_built_in_key_is_still_read(spans, capsys):
    result = estimate("spans", spans, by="Name")
    assert ([row.group for row in result.rows], result.warnings) == ([{"Name": "Ada"}], [])
    assert main(["estimate", "spans", "--sql", "--by=service.name,user.name"]) == 0
    assert capsys.readouterr().err == ""
    with pytest.raises(InputError, match="did you mean 'duration'"):
        estimate("spans", spans, where="Duration>5ms")


@pytest.mark.parametrize(
    ("where", "count"),
    [
        ("name='list orders'", 2),
        ('name = "list orders"', 2),
        ("name=\u201clist orders\u201d", 2),
        ("name!='list orders'", 1),
        ("name='list *'", 2),
        ("'name=list orders'", 2),
        ('"name"="list orders"', 2),
        ("status='unset'", 3),
        ("code>='500'", 3),
        ("duration<'1d'", 3),
        ('etag="abc"', 3),
    ],
)
def test_quotes_around_a_value_or_a_key_change_nothing(spans, where, count):
    result = estimate("spans", spans, where=where)
    assert (result.rows[0].estimate, result.warnings) == (count, [])


def test_a_key_that_is_not_utf8(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "spans").write_bytes(parquet_of(clickhouse_rows([record()])))
    arguments = ["estimate", "spans", str(path), "--by", "caf\udce9"]
    monkeypatch.setattr("sys.argv", ["otel-partial", *arguments])
    assert main(arguments) == 1
    assert "is not UTF-8" in capsys.readouterr().err


def test_a_query_has_the_value_without_its_quotes(capsys):
    assert main(["estimate", "spans", "--sql", "--where", 'name="list orders"']) == 0
    assert "name = 'list orders'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "seconds_ago"),
    [
        ("2026-03-01 14:00:00 UTC", 0),
        ("2026-03-01 14:00 gmt", 0),
        ("2026-03-01 15:00:00 +0100", 0),
        ("2026-03-01 15:00:00.000 +0100 CET", 0),
        ("2026-03-01T09:00-05", 0),
        ("2026-03-01 19:30 UTC+05:30", 0),
        ("2026/03/01 13:59:59,5", 0.5),
        ("2026-03-01", 14 * 3600),
        ("1772373600", 0),
        ("@1772373599.5", 0.5),
        ("1772373600000", 0),
        ("1772373600000000", 0),
        ("1772373600000000000", 0),
        ("now", 0),
        ("1m", 60),
        ("1H", 3600),
        ("1h30m", 5400),
        ("1h 30min", 5400),
        ("1w", 7 * 86400),
        ("1 hour ago", 3600),
        ("an hour ago", 3600),
        ("2 Days ago", 2 * 86400),
        ("now-15m", 900),
        ("-15m", 900),
    ],
)
def test_times(text, seconds_ago):
    assert parse_time(text, "since", NOW) == TWO_PM * SECOND - int(seconds_ago * SECOND)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1M", "M is a month elsewhere"),
        ("now-6M", "M is a month elsewhere"),
        ("1M ago", "M is a month elsewhere"),
        ("1 month ago", "not a duration"),
        ("2026-03-01 14:00:00 CST", r"write the zone as in \+01:00"),
        ("2026030114", "is no time"),
        ("01/03/2026", "is no time"),
        ("3600", "is no time"),
    ],
)
def test_an_ambiguous_time_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text, "since", NOW)


def test_durations_take_the_same_units(spans, capsys):
    assert parse_duration("1h30m", "every") == 5400 * SECOND
    assert main(["estimate", "spans", spans, "--every=1w", "--format=json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["rows"]) == 1
    assert main(["estimate", "spans", spans, "--every=1M"]) == 1
    assert "write 1min for minutes" in capsys.readouterr().err


@pytest.mark.parametrize("rate", ["8", 8, 100])
def test_a_sample_rate_in_place_of_a_probability(spans, rate):
    with pytest.raises(InputError, match=rf"between 0 and 1; did you mean 1/{rate}\?"):
        estimate("spans", spans, assume_probability=rate)
