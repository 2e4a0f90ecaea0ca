"""A boost that keeps some errors or slow spans must not make the others' rows look certain."""

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.analysis import estimate
from tests.analysis.test_hidden_sampling import MS, exported
from tests.support.sdk import Service
from tests.support.synthetic import SECOND


def row_from(boost, where, path):
    """44 requests fail after a slow query. Four stand out, and at this index only boosts keep."""
    service = Service({"probability": "1/64", "boost": boost})
    for number in range(44):
        service.ids.trace_id = number + 1
        request = service.start("pay" if number < 4 else "browse", start_time=SECOND)
        service.start("query", request, start_time=SECOND).end(SECOND + 600 * MS)
        request.set_status(StatusCode.ERROR)
        if number < 4:
            request.add_event("exception")
        request.end(SECOND + (1100 if number < 4 else 700) * MS)
    (row,) = estimate("spans", exported([service], path), where=where).rows
    return row


@pytest.mark.parametrize(
    ("boost", "where"),
    [
        ({"match": {"name": "pay"}, "status": "error"}, ["status=error"]),
        ({"exception": True}, ["status=error"]),
        ({"match": {"name": "pay"}, "slower_than": "650ms"}, ["duration>650ms"]),
        ({"slower_than": "1s", "keep": "request"}, ["name=query", "duration>500ms"]),
    ],
)
def test_the_interval_allows_for_the_spans_that_the_boost_passed_over(tmp_path, boost, where):
    row = row_from(boost, where, tmp_path)
    assert row.estimate == 4
    assert row.high > 44


@pytest.mark.parametrize(
    ("boosts", "where", "truth"),
    [
        ([{"status": "error", "keep": "request"}, {"exception": True}], "status=error", 44),
        ([{"slower_than": "1s", "keep": "request"}], "duration>1s", 4),
    ],
)
def test_a_row_that_a_boost_kept_whole_stays_narrow(tmp_path, boosts, where, truth):
    row = row_from(boosts, where, tmp_path)
    assert row.estimate == truth
    assert row.high < truth + 16
