"""The printed query and `--engine clickhouse` give our answers, and claim no more than we do."""

import random
import shlex
from datetime import datetime

import pytest

from tests.support.captures import as_json, command
from tests.support.clickhouse import in_any_order_of_summing
from tests.support.draws import fan_out, from_gateway
from tests.support.jobs import export, run_job
from tests.support.mixed_spans import NO_NUMBERS, NUMBERS, ODD_KEY, ODD_VALUES, mixed_spans
from tests.support.synthetic import SECOND, START, kept_id, otlp_span, sessions

QUESTIONS = [
    "spans",
    "spans --by service,name,kind,status --assume-probability 1/3",
    "spans --by service --share status=error --share code>=404",
    "spans --every 20s --since 2026-01-01T10:00:30Z --until 2026-01-01T10:01:50.5Z",
    "spans --by cached --where kind=*er --where status!=ok --where duration>10s --where name=p*",
    "spans --where ratio<=0.3 --where code!=404.0 --where cached=true --where service.name!=b",
    "spans --where service=absent --where missing!=1",
    "duration",
    "duration --by service,ratio --every 1m --where status=error",
    "duration --where duration=1h",
    "spans --by name --every 1m --where status=error --where duration>1h",
    "sum --of code",
    "sum --of ratio --by service,cached --where status=error",
    "sum --of cached --by name",
]
PATTERNS = (*ODD_VALUES, "*", "*\\", "a\\*", "*%", "a_*", "*'*", "two*.", "*$x[[*")


def dashboard_rows(database, *arguments):
    status, query, errors = command("estimate", *arguments, "--sql")
    assert status == 0, errors
    return database.rows(query)


def close_to(number):
    return pytest.approx(number, rel=1e-9, abs=1e-9)


def assert_same_estimates(database, file, table, measure, *options):
    ours = as_json("estimate", measure, file, *options)["rows"]
    expected = {}
    # The query has a row of nothing only where that has no keys, and is no ratio.
    for row in (r for r in ours if r["sampled"] or not (r["group"] or measure == "duration")):
        stderr = None if row["statistic"].startswith("p") else close_to(row["stderr"])
        labels = row["group"] | ({"statistic": row["statistic"]} if measure == "duration" else {})
        expected[tuple(labels.items())] = close_to(row["estimate"]), stderr, row["sampled"]
    found = {}
    for row in dashboard_rows(database, measure, table, *options):
        values = row.pop("estimate"), row.pop("stderr"), row.pop("sampled")
        if isinstance(row.get("time"), datetime):
            row["time"] = f"{row['time']:%Y-%m-%dT%H:%M:%S}Z"
        found[tuple(row.items())] = values
    assert found == expected
    return found


@pytest.mark.parametrize("layout", ["map", "json", "signoz"])
@pytest.mark.parametrize("question", QUESTIONS)
def test_estimates_and_standard_errors(database, file, tables, layout, question):
    assert_same_estimates(database, file, tables[layout], *question.split())


@pytest.mark.parametrize("seed", range(2, 6))
def test_on_more_random_trees(database, stored, seed):
    spans = mixed_spans(seed)
    assert_same_estimates(database, *stored(spans), "duration", "--by", "service,name,kind,status")


@pytest.mark.parametrize("layout", ["map", "json"])
def test_odd_text_stays_text(database, file, tables, layout):
    for pattern in PATTERNS:
        options = ("--by", ODD_KEY, "--where", f"{ODD_KEY}={pattern}")
        assert assert_same_estimates(database, file, tables[layout], "spans", *options)


def test_percentiles_go_by_weights_that_are_no_whole_numbers(database, stored):
    rng, states = random.Random(1), ("ot=th:0", "ot=th:4", "ot=th:e666", "ot=th:ff")
    spans = [
        otlp_span(
            n << 64 | 255 << 48,
            1,
            state=rng.choice(states),
            name=str(n % 7),
            duration=int(rng.lognormvariate(15, 3)) * (n % 10 > 0),
        )
        for n in range(2000)
    ]
    found = assert_same_estimates(database, *stored(spans), "duration", "--by", "name")
    assert {dict(labels)["statistic"] for labels in found} == {"total", "mean", "p50", "p95", "p99"}


def test_grafana_finds_no_variable_in_odd_text():
    query = command("estimate", "spans", "--by", "$key", "--where", "name=${a} [[b]]\x1b", "--sql")[
        1
    ]
    assert not any(text in query for text in ("$", "[[", "\x1b"))


def test_keys_named_like_the_query_s_own_columns(database, stored):
    keys = ("key_1", "key_0", "x", "sums", "sums.x", "weight")
    spans = [
        otlp_span(n, 1, state="ot=th:8", **{key: f"{key} {n}" for key in keys}) for n in (1, 2)
    ]
    assert_same_estimates(database, *stored(spans), "duration", "--by", ",".join(keys))


def test_every_tracestate_is_read_as_we_read_it(database, stored):
    rng = random.Random(1)
    fields = {
        "th": ("0", "8", "c", "e666", "fffffffffffff", "C", "", "123456789012345"),
        "rv": ("e" * 14, "f" * 14, "c" + "0" * 13, "short"),
        "p": ("0", "2", "03", "56", "57", "63", "x"),
        "r": ("0", "2", "05", "62", "63", "x"),
        "xth": ("8", "a" * 260),
    }

    def state():
        keys = rng.sample(sorted(fields), rng.randint(1, 3))
        ot = [f"{key}:{rng.choice(fields[key])}" for key in keys]
        entries = [f"ot={';'.join(ot + ot[:1] * (rng.random() < 0.05))}"]
        entries += rng.sample(("pts=r:5;p:1", "pts=r:5;t:e666", "not=th:8", "ot=th:f", ""), 2)
        rng.shuffle(entries)
        return rng.choice((",", " ,\t")).join(entries)

    spans = [
        otlp_span(trace << 64 | 3 << 54, span, state=state(), name=str(trace))
        for trace in range(1, 700)
        for span in (1, 2)
    ]
    assert_same_estimates(database, *stored(spans), "spans", "--by", "name")


RATES = ({"SampleRate": 4}, {"_MS.sampleRate": 12.5}, {"SampleRate": 0, "_MS.sampleRate": 50}, {})


@pytest.mark.parametrize("layout", ["map", "json", "signoz"])
@pytest.mark.parametrize("options", [(), ("--assume-probability", "1/2")])
def test_weights_from_attributes(database, stored, layout, options):
    spans = [otlp_span(n, 1, state="", name=str(n), **rate) for n, rate in enumerate(RATES, 1)]
    spans += [otlp_span(8, 1, state="ot=th:0", SampleRate=50), otlp_span(9, 1, state="")]
    for span in (spans[1], spans[-1]):
        span["resource"]["attributes"].append({"key": "SampleRate", "value": {"intValue": 3}})
    assert_same_estimates(database, *stored(spans, layout), "spans", "--by", "name", *options)


def test_without_a_source_it_is_for_the_usual_table(database, file):
    table = database.table(file, name="otel_traces")
    question = ("--by", "service,code", "--every", "1m")
    assert dashboard_rows(database, "spans", *question) == in_any_order_of_summing(
        dashboard_rows(database, "spans", table, *question)
    )


def assert_engines_agree(file, table, measure, *options):
    """Returns both results. ClickHouse's interval may be the wider."""
    ours = as_json("estimate", measure, file, *options)
    found = as_json("estimate", measure, table, *options, "--engine", "clickhouse")
    expected = [row for row in ours["rows"] if not row["statistic"].startswith("p")]
    assert [row["group"] for row in found["rows"]] == [row["group"] for row in expected]
    for row, own in zip(found["rows"], expected, strict=True):
        for field in ("estimate", "stderr", "sampled"):
            assert row[field] == pytest.approx(own[field])
        assert row["traces"] <= own["traces"]
        assert row["few_traces"] >= own["few_traces"]
        slack = 1e-9 * max(abs(own["estimate"]), 1)
        if row["traces"] < own["traces"]:
            slack = 0.02 * (own["estimate"] - own["low"])
        assert row["low"] <= own["low"] + slack
        assert row["high"] is None or row["high"] >= own["high"] - slack
    return found, ours


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_engine(file, tables, question):
    found, ours = assert_engines_agree(file, tables["map"], *question.split())
    if "--since" not in question:
        assert found["input"] == ours["input"]
    for warning in set(ours["warnings"]) - set(found["warnings"]):
        assert (
            "--since" in question or "both with a threshold" in warning or "randomness" in warning
        )
    assert "run this once without --engine" in found["warnings"][-1]


@pytest.mark.parametrize(
    ("items", "per_second"), [(50, 10), (200, 800), (200, 20_000), (2000, 800), (2000, 20_000)]
)
def test_the_engine_allows_for_what_a_job_lost(database, tmp_path, items, per_second):
    spans = [span for seed in range(4) for span in run_job(items, seed, per_second=per_second)]
    table = database.table(file := export(tmp_path / "jobs.jsonl", spans))
    for question in ("spans --by seed,name", "duration --where name=item"):
        found, ours = assert_engines_agree(file, table, *question.split())
        assert found["warnings"] == ours["warnings"]
        for row, own in zip(found["rows"], ours["rows"], strict=False):
            assert (row["low"] == row["high"]) == (own["low"] == own["high"])
            assert row["high"] is None or row["high"] <= 1.2 * own["high"]


@pytest.mark.parametrize("layout", ["map", "json", "signoz"])
def test_sums_read_the_same_numbers_and_count_the_same_omissions(database, stored, layout):
    rng = random.Random(1)
    rows = [(str(n), value) for n, value in enumerate((*NUMBERS, *NO_NUMBERS))]
    rows += [("signed", rng.gauss(0, 9) ** 3) for _ in range(90)]
    spans = [
        otlp_span(kept_id(n // 3, 2), n + 1, 0, f"ot=th:{'08c'[n % 3]}", name=name, x=value)
        for n, (name, value) in enumerate(rows)
    ]
    file, table = stored([*spans, otlp_span(1, 1), otlp_span(1, 2)], layout)
    question = "sum", "--of", "x", "--by", "name"
    assert len(assert_same_estimates(database, file, table, *question)) == len(NUMBERS) + 1
    found, ours = assert_engines_agree(file, table, *question)
    assert found["warnings"] == ours["warnings"]
    assert len(ours["warnings"]) == 3
    for row, own in zip(found["rows"], ours["rows"], strict=True):
        assert row | {"group": 0} == pytest.approx(own | {"group": 0})


HIDDEN = {
    "a boost": ("ot=th:0,pts=r:0;p:6;b:0", None),
    "a selective boost": ("ot=th:0,pts=r:0;p:6;b:0;sb:1", None),
    "a stamped caller": ("ot=th:0,pts=r:0;p:0;ru:1;cs:0123456789abcdef", None),
    "a weight of 1 by rounding": ("ot=th:0,pts=r:0;p:0;ru:1", None),
    "dropped spans": ("ot=th:0,pts=r:0;p:0;dr:64", "local roots report at least 192 spans"),
    "a followed flag": ("pts=r:0", "3 spans (a) had no sampling threshold"),
}


@pytest.mark.parametrize("sign", HIDDEN)
def test_the_engine_is_not_exact_where_sampling_is_hidden(stored, sign):
    state, warning = HIDDEN[sign]
    spans = [otlp_span(n, 1, state=state) for n in (1, 2, 3)] + [otlp_span(4, 1, service="whole")]
    found, ours = assert_engines_agree(*stored(spans), "spans", "--by", "service")
    assert found == ours
    assert [row["low"] == row["high"] for row in found["rows"]] == [False, True]
    assert warning is None or warning in found["warnings"][0]


@pytest.mark.parametrize("by_id", [False, True])
def test_traces_that_share_a_randomness_are_one_draw(database, stored, by_id):
    file, table = stored(sessions(5, requests=20, by_id=by_id))
    assert_same_estimates(database, file, table, "spans")
    found, ours = assert_engines_agree(file, table, "spans")
    assert found == ours
    assert (found["rows"][0]["traces"], len(found["warnings"])) == (5, 1)


def test_spans_with_the_same_ids_and_other_starts_each_count(database, stored):
    starts = (0, 0, 999, SECOND, SECOND + 5001, SECOND + 5002)
    file, table = stored([otlp_span(1, 2, 1, start=START + start) for start in starts])
    assert_same_estimates(database, file, table, "spans")
    found, ours = assert_engines_agree(file, table, "spans")
    assert found == ours
    assert (found["rows"][0]["estimate"], found["input"]["duplicates"]) == (4, 2)


@pytest.mark.parametrize("policy", ["100/s", "100/s,split_after=40"])
def test_the_engine_allows_for_a_fan_out_and_warns_of_it(database, tmp_path, policy):
    file = export(tmp_path / "tasks.jsonl", fan_out(policy, 600, from_gateway(1)))
    found, ours = assert_engines_agree(file, database.table(file), "spans")
    assert found["warnings"] == ours["warnings"]
    assert found["rows"][0]["high"] == pytest.approx(ours["rows"][0]["high"], rel=0.01)


def test_the_engine_warns_of_other_samplers_as_we_do(stored):
    relayed = [otlp_span(1, 1, state="pts=r:0;p:0;a:00000000000000aa"), otlp_span(2, 1, state="")]
    file, table = stored([*relayed, otlp_span(3, 1, state="", SampleRate=1)])
    found, ours = assert_engines_agree(file, table, "spans", "--where", "nmae!=x")
    assert found["warnings"] == ours["warnings"]
    assert len(ours["warnings"]) >= 3


def test_the_engine_allows_for_stalls_and_backward_clocks(stored):
    spans = [otlp_span(kept_id(n, 2), 1, state="ot=th:c", name="ab"[n % 2]) for n in range(1, 99)]
    spans += [otlp_span(15 << 52, 1, state="ot=th:c", name="a", duration=500 * SECOND)]
    spans += [otlp_span(14 << 52, 1, state="ot=th:c", name="a", duration=-5)]
    found, ours = assert_engines_agree(*stored(spans), "duration", "--by", "name")
    assert found["warnings"] == ours["warnings"] != []
    assert found["rows"][2]["high"] == pytest.approx(ours["rows"][5]["high"], rel=0.01)


@pytest.mark.parametrize("state", ["ot=th:8,pts=r:1;p:0", "ot=th:f"])
def test_the_engine_says_what_it_cannot_check(stored, state):
    _, table = stored([otlp_span(1 << 55, 1, state=state)])
    (warning,) = as_json("estimate", "spans", table, "--engine", "clickhouse")["warnings"]
    assert warning.startswith("1 span (a) had a threshold that a later stage raised")


def test_fragments_count_once_and_the_engine_says_that_it_does_not_join_them(database, stored):
    late_tags = otlp_span(1, 1, name="", kind=0, service="unknown_service", duration=SECOND)
    file, table = stored([otlp_span(1, 1, kind=2), late_tags, otlp_span(2, 1, name="")])
    assert_same_estimates(database, file, table, "spans", "--by", "service,name")
    found, _ = assert_engines_agree(file, table, "spans", "--by", "service,name")
    assert found["warnings"][-1].startswith("1 row lacked a name or a time")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("traces --sql", "only spans, duration and sum have a query"),
        ("calls {table} --engine clickhouse", "only spans, duration and sum have a query"),
        ("spans --by caller --sql", "the key caller has no query"),
        ("spans {table} --share caller=cart --engine clickhouse", "the key caller has no query"),
        ("spans --by estimate --sql", "already has a column named 'estimate'"),
        ("spans spans.jsonl --sql", "a query is for one ClickHouse table"),
        ("spans {table} {table} --engine clickhouse", "a query is for one ClickHouse table"),
        ("spans {table} --since 2030-01-01 --engine clickhouse", "no span starts in the time"),
    ],
)
def test_refusals(tables, arguments, message):
    status, out, errors = command("estimate", *shlex.split(arguments.format(table=tables["map"])))
    assert (status, out) == (1, "")
    assert message in errors


def test_only_sql_needs_no_source():
    with pytest.raises(SystemExit, match="2"):
        command("estimate", "spans")
