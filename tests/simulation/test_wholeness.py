"""The chances of whole traces and the errors of durations, against sums worked out by hand."""

from math import sqrt

import pytest

from tests.support.captures import simulate, span, write

POLICY = {
    "probability": "1/2",
    "rules": [
        {"match": {"name": "query"}, "probability": "1/8"},
        {"match": {"name": "noise"}, "probability": 0},
    ],
}


@pytest.fixture
def result(tmp_path):
    spans = [
        *(span(1, 1, name="a", lasts=1), span(1, 2, 1, name="query", lasts=1, error=True)),
        span(1, 3, 1, name="query", lasts=3),
        *(span(2, 1, name="a", lasts=2), span(2, 2, 1, name="noise")),
        span(3, 1, name="b", lasts=1, error=True),
        span(4, 1, name="noise"),
    ]
    return simulate(write(tmp_path / "capture.json", spans), POLICY)


def test_wholeness(result):
    head = result["head_probability"]
    assert head == (3 / 2 + 2 / 8) / 7
    assert result["policy"]["whole_traces"] == (1 / 8 + 1 / 2 + 1 / 2) / 3
    assert result["whole_failures"] == {"policy": (1 / 8 + 1 / 2) / 2, "head": head}
    assert result["whole_entries"] == {
        "policy": (1 - 7 / 8 * 1 / 2 + 1 / 2) / 2,
        "head": (1 - (1 - head) ** 2 + head) / 2,
    }


def test_the_error_of_total_durations(result):
    a, query, b = sqrt(1 + 4) / 3, sqrt((1 + 3) ** 2) / 4, 1
    assert result["duration_error"] == {
        "policy": pytest.approx((a + query * sqrt(7) + b) / 3),
        "head": pytest.approx((a + query + b) * sqrt(3) / 3),
    }


def test_the_error_of_p99(tmp_path):
    """The slowest of 50 spans is the p99. Without it, that is 1 s in place of 5 s."""
    spans = [span(n, 1, lasts=1 if n > 1 else 5) for n in range(1, 51)]
    path = write(tmp_path / "capture.json", spans)
    errors = simulate(path, "1/2,slow=2s")["p99_error"]
    assert errors["policy"] == 0
    assert errors["head"] == pytest.approx(4 / 5 * sqrt(0.49), rel=0.2)
