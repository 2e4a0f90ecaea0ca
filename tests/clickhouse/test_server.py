"""Over HTTP: what is sent, and that no failure ends in a count or shows the password."""

import socket
import ssl
from contextlib import suppress
from urllib.parse import quote

import pytest
import trustme

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.cli import main
from tests.support import captures
from tests.support.captures import as_json, command
from tests.support.clickhouse import in_any_order_of_summing, serving
from tests.support.mixed_spans import ODD_KEY

END_OF_STREAM = 8
"""The length of Arrow's closing marker."""
OUT_OF_MEMORY = b"Code: 241. DB::Exception: Memory limit exceeded. (MEMORY_LIMIT_EXCEEDED)\n"


def refusal(url, *options):
    status, out, errors = command("estimate", "spans", url, *options)
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert "s3cr3t" not in errors
    return errors


@pytest.mark.parametrize("engine", ["local", "clickhouse"])
@pytest.mark.parametrize("layout", ["map", "json", "signoz"])
def test_it_only_reads_and_sends_text_as_parameters(server, tables, layout, engine):
    question = ("--by", ODD_KEY, "--where", f"{ODD_KEY}!=a\\*", "--engine", engine)
    found = as_json("estimate", "spans", server.url(tables[layout]), *question)
    expected = as_json("estimate", "spans", tables[layout], *question)
    if engine == "clickhouse":
        expected["rows"] = in_any_order_of_summing(expected["rows"])
    assert found == expected
    assert len(found["rows"]) == 9
    ours = [(query, options) for query, options in server.requests if "ArrowStream" in query]
    assert all(query.startswith(("SELECT", "WITH")) for query, _ in server.requests)
    assert {options["readonly"] for _, options in ours} == {"2"}
    assert not any("it's" in query or "spans_" in query for query, _ in ours)


def test_attributes_stay_on_the_server_unless_needed(server, database, tmp_path):
    captures.write(file := tmp_path / "spans.jsonl", [captures.span(1, 1, traceState="ot=th:0")])
    estimate("spans", server.url(database.table(file)), by="service")
    (probe,) = (query for query, _ in server.requests if "Attributes" in query)
    assert "LIMIT 4096" in probe


def test_a_user_who_can_change_no_setting(server, tables, file):
    server.profile = {"readonly": 1}
    assert estimate("spans", server.url(tables["map"])) == estimate("spans", file)


def test_a_profile_that_cuts_answers_short(server, tables):
    server.profile = {"max_result_rows": 5000, "result_overflow_mode": "break"}
    estimate("spans", server.url(tables["map"]))
    assert server.requests[-1][1]["result_overflow_mode"] == "throw"
    server.profile["readonly"] = 1
    assert "fixes result_overflow_mode at break" in refusal(server.url(tables["map"]))


def test_a_profile_with_an_older_server_s_defaults(server, tables, file):
    server.profile = {"compatibility": "23.8"}
    url, by = server.url(tables["map"]), ("--by", "service,code")
    assert as_json("estimate", "spans", url, *by) == as_json("estimate", "spans", file, *by)
    found = as_json("estimate", "spans", url, *by, "--engine", "clickhouse")
    assert found["input"] == as_json("estimate", "spans", file)["input"]


def test_a_wrong_password(server, tables, monkeypatch):
    monkeypatch.setenv("CLICKHOUSE_PASSWORD", "s3cr3t, but wrong")
    assert "refused the user or the password" in refusal(server.url(tables["map"]))


def test_a_missing_table(server, tables):
    assert "there is no table default.absent" in refusal(server.url("?table=absent"))


@pytest.mark.parametrize("in_good_order", [False, True])
@pytest.mark.parametrize("end", [0, 5, 5000, -END_OF_STREAM, -1])
def test_a_connection_that_breaks(server, tables, end, in_good_order):
    server.damage = lambda answer: (answer[:end], in_good_order)
    assert "incomplete, so nothing is counted: the connection broke" in refusal(
        server.url(tables["map"])
    )


@pytest.mark.parametrize("in_good_order", [False, True])
@pytest.mark.parametrize("end", [5000, -END_OF_STREAM, None])
def test_an_error_after_the_first_rows(server, tables, end, in_good_order):
    server.damage = lambda answer: (answer[:end] + OUT_OF_MEMORY, in_good_order)
    assert "nothing is counted: Memory limit exceeded" in refusal(server.url(tables["map"]))


def test_nothing_listens():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        url = f"clickhouse://reader:s3cr3t@127.0.0.1:{ours.getsockname()[1]}"
        assert "no answer over HTTP: " in refusal(url)


def test_a_password_in_the_url_is_written_nowhere(server, database, tmp_path, monkeypatch):
    monkeypatch.delenv("CLICKHOUSE_PASSWORD")
    captures.write(file := tmp_path / "capture.jsonl", list(captures.steady({"a": 20, "b": 2})))
    url = server.url(database.table(file))
    unescaped, escaped = (
        url.replace("@", f":{password}@")
        for password in (server.password, quote(server.password, ""))
    )
    assert "percent-encode" in refusal(unescaped)
    for arguments in (("report",), ("suggest", "--budget", "5/s")):
        status, out, errors = command(*arguments, escaped, "-o", written := tmp_path / arguments[0])
        assert status == 0, errors
        assert "s3cr3t" not in out + errors + written.read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        "estimate clickhouse://reader:s3cr3t@127.0.0.1 --sql",
        "estimate spans absent --by name clickhouse://reader:s3cr3t@127.0.0.1",
        "estimate spans clickhouse:/reader:s3cr3t@127.0.0.1",
        "estimate spans clickhose://reader:s3cr3t@127.0.0.1",
        "clickhouse://reader:s3cr3t@127.0.0.1",
        "estimate spans clickhouse//reader:s3cr3t@127.0.0.1",
        "estimate spans absent --by name https://reader:s3cr3t@127.0.0.1",
    ],
)
def test_a_misplaced_url_shows_no_password(arguments, capsys):
    with suppress(SystemExit):
        main(arguments.split())
    errors = capsys.readouterr().err
    assert "error: " in errors
    assert "s3cr3t" not in errors


def test_tls(database, tables, file, tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    with serving(database, context) as server:
        monkeypatch.setenv("CLICKHOUSE_PASSWORD", server.password)
        url = server.url(tables["map"], "clickhouses")
        assert "certificate verify failed" in refusal(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.pem"))
        assert estimate("spans", url) == estimate("spans", file)
