"""Whatever makes a server answer short, the count is whole, or is refused, or has a warning."""

import time

import pytest

from tests.support import captures
from tests.support.captures import as_json, command

SPANS = 300
engines = pytest.mark.parametrize("engine", ["local", "clickhouse"])


@pytest.fixture(scope="module")
def table(database, tmp_path_factory):
    spans = [captures.span(n, 1, name=f"n{n}", traceState="ot=th:0") for n in range(1, SPANS + 1)]
    captures.write(file := tmp_path_factory.mktemp("short") / "spans.jsonl", spans)
    return database.table(file, name="short")


def refusal(url, *options):
    status, out, errors = command("estimate", "spans", url, *options)
    assert (status, out, errors.count("\n")) == (1, "", 1)
    return errors


@engines
@pytest.mark.parametrize(
    "profile",
    [
        {"limit": 100},
        {"limit": 2, "readonly": 1},
    ],
    ids=str,
)
def test_a_limit_is_lifted(server, table, engine, profile):
    server.profile = profile
    result = as_json("estimate", "spans", server.url(table), "--by=name", "--engine", engine)
    assert ([row["estimate"] for row in result["rows"]], result["warnings"]) == ([1] * SPANS, [])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("read_overflow_mode", "break"),
        ("timeout_overflow_mode", "break"),
        ("join_overflow_mode", "break"),
        ("distributed_group_by_no_merge", "1"),
        ("skip_unavailable_shards", "1"),
    ],
)
def test_a_user_who_may_not_lift_a_setting_is_refused(server, table, name, value):
    server.profile = {name: value, "readonly": 1}
    assert f"profile fixes {name}" in refusal(server.url(table))


def test_a_proxy_that_drops_the_url_s_settings_changes_nothing(server, table):
    server.profile = {"max_rows_to_read": 5000, "read_overflow_mode": "break"}
    server.rewrite = lambda query, options: (
        query,
        {k: options[k] for k in options if "param_" in k},
    )
    assert as_json("estimate", "spans", server.url(table))["input"]["spans"] == SPANS
    assert "`read_overflow_mode` = 'throw'" in server.requests[-1][0]


@engines
def test_rows_that_do_not_arrive_are_missed(server, table, engine):
    server.rewrite = lambda query, options: (query.replace("`limit` = 0", "`limit` = 100"), options)
    errors = refusal(server.url(table), "--by=name", "--engine", engine)
    assert f"only 100 of {SPANS} rows arrived" in errors


def test_spans_that_expire_meanwhile_are_not_missed(server, database, table):
    database.session.query("CREATE TABLE expiring ENGINE = Memory AS SELECT * FROM short")

    def expire(query, options):
        if "field_0" in query:
            database.session.query("TRUNCATE TABLE expiring")
            database.session.query("INSERT INTO expiring SELECT * FROM short LIMIT 200")
        return query, options

    server.rewrite = expire
    assert as_json("estimate", "spans", server.url("?table=expiring"))["input"]["spans"] == 200


@pytest.mark.parametrize("profile", [{"offset": 1}, {"additional_result_filter": "0"}], ids=str)
def test_a_profile_that_takes_rows_from_every_answer(server, table, profile):
    server.profile = profile
    assert "such as offset or filter" in refusal(server.url(table))


@engines
def test_spans_that_the_user_may_not_see_are_told(server, table, engine):
    server.profile = {"additional_table_filters": r"{\'short\': \'length(SpanName) > 3\'}"}
    result = as_json("estimate", "spans", server.url(table), "--engine", engine)
    assert result["input"]["spans"] == 201
    assert "with additional_table_filters" in result["warnings"][0]
    assert f"sees 201 of the table's {SPANS} rows" in result["warnings"][1]
    assert "additional_table_filters" in refusal(server.url(table), "--strict", "--engine", engine)


def test_a_slow_server_s_error_names_the_option(server, table):
    def stall(query, options):
        time.sleep(1.3 * ("field_0" in query))
        return query, options

    server.rewrite = stall
    assert "sent nothing for 1 s; to wait longer, add" in refusal(server.url(table) + "&timeout=1s")
    server.rewrite = lambda query, options: (query, options)
    assert (
        as_json("estimate", "spans", server.url(table) + "&timeout=1w")["input"]["spans"] == SPANS
    )
