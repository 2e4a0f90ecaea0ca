"""A table shows the same losses as a file, whether it is read or queried."""

import pytest

from tests.support.captures import as_json, command
from tests.support.losses import serve, without_batches, write

ENGINES = (), ("--engine", "clickhouse")
WINDOW = "--since", "2023-11-14T22:15:00Z", "--until", "2023-11-14T22:21:00Z"


@pytest.fixture(scope="module")
def spans():
    return serve(1700, "1,errors=1,keep=request", slowest=20)


@pytest.mark.parametrize("window", [(), WINDOW])
def test_a_loss(database, tmp_path, spans, window):
    left = without_batches(spans, 0.1)
    file = write(tmp_path / "spans.json", left + left[:500])
    table, question = database.table(file), ("--by", "service", *window)
    expected = as_json("estimate", "spans", file, *question)
    assert expected["input"]["lost"] > 250
    for engine in ENGINES:
        found = as_json("estimate", "spans", table, *question, *engine)
        assert found["input"]["lost"] == expected["input"]["lost"]
        assert found["warnings"][0] == expected["warnings"][0]
        assert [row["high"] for row in found["rows"]] == [row["high"] for row in expected["rows"]]
    status, _, errors = command("estimate", "spans", table, "--strict", *ENGINES[1], *window)
    assert (status != 0, "got lost after sampling" in errors) == (True, True)


def test_a_window_raises_no_alarm(database, tmp_path, spans):
    table = database.table(write(tmp_path / "spans.json", spans))
    for engine in ENGINES:
        found = as_json("estimate", "spans", table, "--strict", *WINDOW, *engine)
        assert (found["input"]["lost"], found["warnings"]) == (0, [])
