"""A table shows what a later stage did to weights, whether it is read or queried."""

import pytest

from tests.support.captures import as_json, span, write

ENGINES = pytest.mark.parametrize("engine", [(), ("--engine", "clickhouse")])
KEPT_AT_ANY_THRESHOLD = (1 << 56) - 1


def table_of(database, path, states, **attributes):
    spans = (
        span(n << 64 | KEPT_AT_ANY_THRESHOLD, 1, traceState=state, attributes=attributes)
        for n, state in enumerate(states)
    )
    return database.table(write(path / "spans.json", spans))


@ENGINES
def test_an_attribute_that_contradicts_every_threshold(database, tmp_path, engine):
    table = table_of(database, tmp_path, ["ot=th:8"] * 3, SampleRate="8")
    result = as_json("estimate", "spans", table, *engine)
    assert result["rows"][0]["estimate"] == 6
    assert result["warnings"][0].startswith("3 spans (web) had a SampleRate")


@ENGINES
def test_a_threshold_on_a_span_of_unknown_weight(database, tmp_path, engine):
    unknown = ["ot=th:0,pts=r:56", "ot=th:c,pts=r:56;d:1;sn:0000000100000000"]
    known = ["ot=th:8,pts=r:56;b:1", "ot=th:8,pts=r:56;a:00000000000000aa", "ot=th:0,pts=r:56;p:0"]
    table = table_of(database, tmp_path, unknown + known)
    result = as_json("estimate", "spans", table, *engine)
    assert (result["rows"][0]["estimate"], result["input"]["unweighted"]) == (5 + 5, 2)
    assumed = as_json("estimate", "spans", table, "--assume-probability", "1/8", *engine)
    assert assumed["rows"][0]["estimate"] == 8 * 5 + 5
