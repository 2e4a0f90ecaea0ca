"""`--where` is about one span, and `--having` about any span of its trace."""

import pytest

from otel_partial_sampler.analysis import estimate
from tests.support.captures import as_json, command
from tests.support.synthetic import kept_id, otlp_span, write

BOOK = "--where", "name=book"


@pytest.fixture
def path(tmp_path):
    """Three requests answer well, and the first fails underneath. `mail` is kept at 1/16."""
    ids = [kept_id(number, 4) for number in (1, 2, 3)]
    spans = [otlp_span(trace, 1, 0, "ot=th:0", name="book", service="front") for trace in ids]
    spans.append(otlp_span(ids[0], 2, 1, "ot=th:0", service="back", status="error"))
    spans.append(otlp_span(ids[1], 2, 1, "ot=th:f", service="mail", tenant="x"))
    return write(tmp_path / "spans.jsonl", spans)


def test_each_condition_needs_some_span(path):
    def listed(*conditions):
        traces = as_json("traces", path, *BOOK, *(f"--having={each}" for each in conditions))
        return [int(trace["trace_id"], 16) for trace in traces["traces"]]

    assert listed("status=error") == listed("status=error", "service=front") == [kept_id(1, 4)]
    assert listed("tenant=x") == [kept_id(2, 4)]
    assert listed("status=error", "tenant=x") == []


def test_a_count_is_not_exact_where_the_other_span_may_have_been_dropped(path):
    (row,) = estimate("traces", path, where="service=front", having="status=error").rows
    assert row.estimate == 1
    assert row.high > 16


def test_conditions_that_only_different_spans_meet_point_to_it(path):
    _, out, errors = command("traces", path, *BOOK, "--where", "status=error")
    assert (out, "use --having" in errors) == ("No kept trace matches.\n", True)
    for flag in ("--where", "--share"):
        assert "use --having" in command("estimate", "traces", path, *BOOK, flag, "status=error")[2]


@pytest.mark.parametrize("other", ["service=front", "status=ok"])
def test_conditions_that_one_span_meets_or_none_does_do_not(path, other):
    assert "--having" not in command("traces", path, *BOOK, "--where", other)[2]


def test_a_span_that_chance_kept_in_another_segment_is_warned_of(tmp_path):
    later = f"ot=th:8;rv:{'f' * 14},pts=r:56;p:1;sg:1"
    spans = [otlp_span(1, 1, 0, "ot=th:0", name="book"), otlp_span(1, 2, 1, later, status="error")]
    path = write(tmp_path / "spans.jsonl", spans)
    assert estimate("traces", path, where="name=book").warnings == []
    (warning,) = estimate("traces", path, where="name=book", having="status=error").warnings
    assert warning.endswith("off either way, as it may be with --having")
