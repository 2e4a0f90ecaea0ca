"""ClickHouse 24.8 gives the same answers to our queries as the current one, which allows more."""

import json
import sys
from contextlib import closing

import pytest

from otel_partial_sampler.analysis.sources.clickhouse.quoting import Literals
from tests.real_peers.built import built
from tests.support.captures import command
from tests.support.clickhouse import DEFINITIONS, Database, serving
from tests.support.mixed_spans import mixed_spans
from tests.support.processes import run
from tests.support.synthetic import write

OLD = """
import json, sys
from chdb.session import Session
session = Session()
assert "24.8" in str(session.query("SELECT version()"))
for statement in json.load(open(sys.argv[1])):
    print(session.query(statement, "JSONCompactEachRow").bytes().decode(), end="")
"""
QUESTIONS = (
    "spans --by service,code --share status=error --where ratio<=0.3 --where name=p*",
    "duration --by kind,cached --every 1m --since 2026-01-01",
    "sum --of ratio --by service",
)


def sent_queries(server):
    """Those that read the table. That release of chDB takes no parameters."""
    for query, options in server.requests:
        for key, value in options.items():
            name = key.removeprefix("param_")
            query = query.replace(f"{{{name}:String}}", f"'{value}'")
            query = query.replace(f"{{{name}:Identifier}}", Literals().identifier(value))
        if "`traces`" in query:
            yield query.rpartition("FORMAT")[0]


def check(database, query):
    """A query that computes all columns of this one, and sums those that are numbers."""
    columns = database.rows(f"DESCRIBE ({query})")
    numbers = (c["name"] for c in columns if c["type"].startswith(("UInt64", "Float")))
    sums = "".join(f", sum(toFloat64(`{name}`))" for name in numbers)
    return f"SELECT count() + sum(ignore(*)){sums} FROM ({query})"


@pytest.mark.parametrize("layout", ["map", "signoz"])
def test_every_query(tmp_path, monkeypatch, layout):
    file, rows = write(tmp_path / "spans.jsonl", mixed_spans(seed=1)), tmp_path / "rows.tsv"
    with closing(Database(tmp_path / "current")) as database, serving(database) as server:
        monkeypatch.setenv("CLICKHOUSE_PASSWORD", server.password)
        url, queries = server.url(database.table(file, layout=layout, name="traces")), []
        for measure, *options in map(str.split, QUESTIONS):
            queries.append(command("estimate", measure, url, *options, "--sql")[1])
            for engine in ("local", "clickhouse"):
                assert command("estimate", measure, url, *options, "--engine", engine)[0] == 0
        queries += sent_queries(server)
        checks = [check(database, query) for query in queries]
        expected = [
            json.loads(database.session.query(c, "JSONCompactEachRow").bytes()) for c in checks
        ]
        rows.write_bytes(database.session.query("SELECT * FROM traces", "TSV").bytes())

    statements = [
        "SET output_format_json_quote_64bit_integers = 0",
        f"CREATE TABLE traces {DEFINITIONS[layout]}",
        f"INSERT INTO traces FROM INFILE '{rows}' FORMAT TSV",
    ]
    (script := tmp_path / "statements.json").write_text(json.dumps(statements + checks))
    answers = run(sys.executable, "-c", OLD, script, PYTHONPATH=built("clickhouse")).stdout
    assert len(expected) == 18
    assert [*map(json.loads, answers.splitlines())] == [*map(pytest.approx, expected)]
