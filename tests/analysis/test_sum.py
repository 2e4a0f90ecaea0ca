"""`estimate sum`: which values count, and whether its intervals can be believed."""

import csv
import io
from math import inf

import numpy as np
import pytest

from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.wire.threshold import NEVER
from tests.support.captures import as_json, command
from tests.support.mixed_spans import NO_NUMBERS, NUMBERS
from tests.support.synthetic import kept_id, otlp_span, write


def kept(values, state="ot=th:c", **fields):
    """A trace of one span for each value."""
    return [
        otlp_span(kept_id(n, 2), 1, state=state, amount=value, **fields)
        for n, value in enumerate(values)
    ]


@pytest.fixture
def file(tmp_path):
    return lambda spans: write(tmp_path / "spans.jsonl", spans)


def test_each_number_counts_by_its_weight_however_it_is_written(file):
    rows = estimate("sum", file(kept(NUMBERS)), of="amount", by="amount").rows
    assert [row.estimate for row in rows] == sorted((4 * float(n) for n in NUMBERS), reverse=True)
    assert all(row.low <= row.estimate <= row.high for row in rows)


def test_it_says_how_many_matching_spans_add_nothing(file):
    spans = kept([5, *NO_NUMBERS], "ot=th:0")
    spans += [otlp_span(1, 1), otlp_span(1, 2, service="b"), otlp_span(1, 3, name="other")]
    result = estimate("sum", file(spans), of="amount", where="name=work")
    (row,) = result.rows
    assert (row.statistic, row.estimate, row.low, row.high, row.sampled) == ("total", 5, 5, 5, 1)
    assert not row.dominated
    lacking, odd = result.warnings
    assert lacking.startswith("2 spans (a, b) had no attribute 'amount'")
    assert odd.startswith(f"{len(NO_NUMBERS)} spans (a) held no number in 'amount'")


def test_it_has_the_interval_of_a_total_duration(file):
    spans = [span for n in range(1, 200) for span in kept([n] * n, duration=n * 10**9)[-1:]]
    (row,) = estimate("sum", file(spans), of="amount").rows
    total = estimate("duration", file(spans)).rows[0]
    for field in ("estimate", "stderr", "low", "high", "sampled", "traces"):
        assert getattr(row, field) == pytest.approx(getattr(total, field))


def test_negative_amounts_get_the_long_tail_on_their_side(file):
    values = np.random.default_rng(1).lognormal(3, 1.5, 200)
    (income,) = estimate("sum", file(kept(values.tolist())), of="amount").rows
    result = estimate("sum", file(kept((-values).tolist())), of="amount")
    (refunds,) = result.rows
    assert (refunds.estimate, refunds.stderr) == pytest.approx((-income.estimate, income.stderr))
    assert refunds.low <= -income.high < -income.low <= refunds.high < 0
    assert not any("below 0" in warning for warning in result.warnings)


def test_zeros_set_no_upper_bound(file):
    (row,) = estimate("sum", file(kept([0] * 50)), of="amount").rows
    assert (row.estimate, row.low, row.high, row.sampled) == (0, 0, inf, 50)


def test_a_row_says_when_a_few_spans_dominate_it(file):
    spans = kept([1000] + [10] * 399)
    for span in spans[200:]:
        span["scopeSpans"][0]["spans"][0]["name"] = "even"
    question = "estimate", "sum", file(spans), "--of", "amount", "--by", "name"
    _, table, errors = command(*question)
    header, uneven, even = table.splitlines()[:3]
    assert header.split()[:2] == ["name", "amount"]
    assert (uneven.split()[:2], even.split()[:2]) == (["work", "11,960"], ["even", "8,000"])
    assert (uneven.endswith("a few spans dominate"), even.endswith("200")) == (True, True)
    assert errors.startswith("warning: a few spans dominate the sum in 1 row (work).")
    assert [row["dominated"] for row in as_json(*question)["rows"]] == [True, False]
    rows = csv.DictReader(io.StringIO(command(*question, "--format", "csv")[1]))
    assert [row["dominated"] for row in rows] == ["true", "false"]


def test_one_small_sampled_span_does_not_dominate_many_certain_ones(file):
    spans = [*kept([10] * 200, "ot=th:0"), otlp_span(NEVER - 1, 2, state="ot=th:8", amount=10)]
    assert estimate("sum", file(spans), of="amount").warnings == []


@pytest.mark.parametrize(
    ("value", "shown"),
    [(1234.5, "1,234.50"), (-7, "-7"), (0.000123, "0.000123"), (3e40, "3e+40"), (0, "0")],
)
def test_the_table_shows_amounts(file, value, shown):
    table = command("estimate", "sum", file(kept([value], "ot=th:0")), "--of", "amount")[1]
    assert table.splitlines()[1].split() == [shown, "exact", "1"]


@pytest.mark.parametrize(("sigma", "warned"), [(0.5, (0, 0.05)), (2, (0.9, 1)), (3, (0.9, 1))])
def test_a_row_covers_the_truth_or_warns(file, sigma, warned):
    rng, spans = np.random.default_rng(1), []
    values = rng.lognormal(0, sigma, (100, 16 * 150))
    randomness = rng.integers(NEVER, size=values.shape)
    for row, n in np.argwhere(randomness >= NEVER - NEVER // 16).tolist():
        trace = row << 96 | n << 64 | int(randomness[row, n])
        spans.append(otlp_span(trace, 1, 0, "ot=th:f", row=row, amount=float(values[row, n])))
    rows = estimate("sum", file(spans), of="amount", by="row").rows
    truths = values.sum(axis=1)
    honest = [r.dominated or r.low <= truths[int(r.group["row"])] <= r.high for r in rows]
    assert np.mean(honest) >= 0.9
    assert warned[0] <= np.mean([row.dominated for row in rows]) <= warned[1]


@pytest.mark.parametrize(
    ("measure", "of", "message"),
    [
        ("sum", None, "sum needs an attribute"),
        ("sum", " ", "sum needs an attribute"),
        ("sum", "duration", "the duration measure has the total"),
        ("sum", "name", "name is none"),
        ("spans", "amount", "'of' goes only with sum"),
    ],
)
def test_refusals(file, measure, of, message):
    with pytest.raises(InputError, match=message):
        estimate(measure, file(kept([1])), of=of)
