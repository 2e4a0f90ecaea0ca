"""The manual's panel, with its macros expanded as Grafana's ClickHouse data source does."""

import shlex

import pytest

from otel_partial_sampler.analysis import estimate
from tests.support.captures import command
from tests.support.manual import ROOT, blocks

PAGE = ROOT / "docs" / "dashboards.md"
PANEL = (ROOT / "examples" / "grafana-panel.sql").read_text("utf-8")
MACROS = {
    "$__timeInterval(Timestamp)": "toStartOfInterval(toDateTime(Timestamp), INTERVAL 20 second)",
    "$__timeFilter(Timestamp)": "Timestamp >= toDateTime(1767261620) "
    "AND Timestamp <= toDateTime(1767261700)",
}
SAME_TIMES = {"since": "2026-01-01T10:00:20Z", "until": "2026-01-01T10:01:40.000001Z"}


def test_the_panel_is_the_printed_query_with_the_manual_s_changes():
    (line,) = (block for block in blocks(PAGE, "sh") if "--sql" in block)
    _, query, _ = command(*shlex.split(line)[1:])
    changes = [line[1:] for line in blocks(PAGE, "diff")[0].splitlines()]
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert query.count(old) == 1
        query = query.replace(old, new)
    assert query == PANEL


def test_the_panel_gives_our_estimates(database, file):
    database.table(file, name="otel_traces")
    query = PANEL
    for macro, expansion in MACROS.items():
        query = query.replace(macro, expansion)
    rows = database.rows(f"SELECT * REPLACE (toDateTime64(time, 0, 'UTC') AS time) FROM ({query})")
    found = {
        (f"{row['time']:%Y-%m-%dT%H:%M:%S}Z", row["service"]): (row["estimate"], row["stderr"])
        for row in rows
    }
    ours = estimate("spans", file, by="service", every="20s", **SAME_TIMES).rows
    assert len(ours) > 4
    assert found == {
        tuple(row.group.values()): pytest.approx((row.estimate, row.stderr)) for row in ours
    }
