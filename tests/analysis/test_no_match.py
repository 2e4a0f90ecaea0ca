"""A question that nothing in the sample meets gets 0, an upper bound and advice."""

import csv
import io
from math import inf

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.analysis import estimate
from tests.support.captures import as_json, command
from tests.support.sdk import Service
from tests.support.synthetic import kept_id, otlp_span, write


def forty(folder, state):
    spans = [otlp_span(kept_id(n, 4), 1, state=state, tenant="x") for n in range(1, 41)]
    return write(folder / "spans.jsonl", spans)


@pytest.fixture(scope="module")
def one_in_16(tmp_path_factory):
    return forty(tmp_path_factory.mktemp("sampled"), "ot=th:f")


@pytest.mark.parametrize("grouping", [{}, {"by": "service,name"}, {"every": "1m", "by": "tenant"}])
@pytest.mark.parametrize(
    ("measure", "options", "statistic", "high"),
    [
        ("spans", {}, "count", 38),
        ("traces", {}, "count", 38),
        ("calls", {}, "count", 38),
        ("calls", {"from_": "name=work", "to": "name=work"}, "count", 38),
        ("spans", {"share": "tenant=x"}, "share", 1),
        ("duration", {}, "total", inf),
        ("sum", {"of": "tenant"}, "total", inf),
        ("depth", {}, "mean", inf),
        (len, {}, "total", inf),
    ],
)
def test_every_measure_answers(one_in_16, grouping, measure, options, statistic, high):
    result = estimate(measure, one_in_16, where="status=error", **grouping, **options)
    (row,) = result.rows
    assert (row.statistic, row.estimate, row.low, row.high) == (statistic, 0, 0, high)
    assert set(row.group.values()) <= {None}
    assert result.warnings == [
        "nothing in the sample matches, but up to 38 matches may have been dropped: "
        "none were if your policy has a rate for errors and stayed under it; otherwise set or "
        "raise one, as in errors=10/s"
    ]


def test_every_format_answers(one_in_16):
    question = "estimate", "spans", one_in_16, "--where", "status=error", "--by", "name"
    _, table, errors = command(*question)
    assert table.splitlines()[1] == "(any)      0       0 to 38        0  few traces"
    assert "errors=10/s" in errors
    (row,) = as_json(*question)["rows"]
    assert (row["group"], row["estimate"], row["high"]) == ({"name": None}, 0, 38)
    (row,) = csv.DictReader(io.StringIO(command(*question, "--format", "csv")[1]))
    assert (row["name"], row["estimate"], row["high"]) == ("", "0", "38")


def test_the_bound_allows_for_spans_that_only_a_floor_kept_whatever_the_groups(tmp_path):
    path = forty(tmp_path, "ot=th:0,pts=r:4;p:0;fl:0;ow:6")
    rows = [estimate("spans", path, where="status=error", by=by).rows[0] for by in ((), "name")]
    assert rows[0].high == rows[1].high > 64


def test_without_sampling_zero_is_exact_and_a_share_does_not_exist(tmp_path):
    question = "estimate", "spans", forty(tmp_path, "ot=th:0"), "--where", "status=error"
    _, table, errors = command(*question, "--by", "name")
    assert (table.splitlines()[1].split(), errors) == (["(any)", "0", "exact", "0"], "")
    assert command(*question, "--share", "name=work")[1].startswith("Nothing matches.\n")


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        (["name=work", "status!=unset"], "errors=10/s"),
        ("duration>1.5s", "slow=1500ms"),
        ("duration>1h", "slow=3600000ms"),
        ("http.response.status_code=429", "the key boost"),
        ("status=ok", "the key boost"),
        ("name=rare", "as in each=30/min"),
        ("caller=cart", "each=30/min,per=name+caller"),
        ("tenant=small", "each=30/min,per=tenant;"),
    ],
)
def test_the_advice_fits_the_question(one_in_16, where, advice):
    assert advice in estimate("spans", one_in_16, where=where).warnings[-1]


@pytest.mark.parametrize("where", ["status=error", "duration>1.5s", "name=rare", "tenant=small"])
def test_the_advised_policy_keeps_such_a_span(one_in_16, where):
    advised = estimate("spans", one_in_16, where=where).warnings[-1].split("as in ")[1]
    policy = advised.split(";")[0] if "each" in advised else f"1/1024,{advised}"
    service = Service(policy, index=0)
    span = service.start("rare", attributes={"tenant": "small"}, start_time=10**18)
    span.set_status(StatusCode.ERROR)
    span.end(10**18 + 2 * 10**9)
    assert len(service.spans) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"where": ["name=work", "name!=work"]},
        {"since": "1s"},
        {"where": "servce=a"},
        {"where": "error=true"},
        {"where": "name=work,tenant=x"},
    ],
)
def test_no_policy_helps_a_question_that_no_span_could_meet(one_in_16, options):
    (warning,) = estimate("spans", one_in_16, **options).warnings
    assert "policy" not in warning


def test_a_time_range_without_spans_has_no_upper_bound(one_in_16):
    _, table, _ = command("estimate", "spans", one_in_16, "--since", "1s")
    assert "0 to inf" in table
    assert as_json("estimate", "spans", one_in_16, "--since", "1s")["rows"][0]["high"] is None
    assert estimate("spans", one_in_16, since="1s", share="name=work").rows[0].high == 1


def test_a_sum_of_an_attribute_that_no_span_has_gets_one_warning(one_in_16):
    warnings = estimate("sum", one_in_16, of="order.cent").warnings
    assert warnings == ["no span has an attribute named 'order.cent'"]
