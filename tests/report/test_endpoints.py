"""The report's endpoints: their figures, their examples, and the size of the page."""

import re

import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.engines import shuffle
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.analysis.report import endpoints, page
from otel_partial_sampler.analysis.report.survey import survey
from otel_partial_sampler.analysis.sources import SpanReader
from otel_partial_sampler.wire.attributes import REASON
from tests.support.captures import CLIENT, SERVER, command, span, write
from tests.support.formats import pairs

HOSTILE = '</pre></script><img src=x onerror=alert(1)>"'
HALF, WHOLE_TRACE, SLOW_TRACE = 1 << 55, 3, 7
STEP = HALF // 61  # so that the kept traces' randomness is spread evenly


def raised(message):
    exception = {"type": "OSError", "message": message, "stacktrace": f"first\n\t{message}"}
    attributes = pairs({f"exception.{key}": text for key, text in exception.items()})
    return [{"name": "exception", "attributes": attributes}]


def traffic():
    """A request a second to each of two endpoints, at 1/2. After 30 s, the checkouts fail."""
    for n in range(1, 61):
        trace, fails = HALF + n * STEP, n > 30
        same = {"start": n, "error": fails, "traceState": "ot=th:8"}
        same["lasts"] = 0.9 if n == SLOW_TRACE else 0.1
        marked = {REASON: "whole"} if n == WHOLE_TRACE else {}
        query = {"db.system": "sqlite", "db.statement": HOSTILE}
        events = raised(HOSTILE) if fails else []
        yield span(trace, 1, 0, "web", "POST /checkout", kind=SERVER, attributes=marked, **same)
        yield span(
            trace, 2, 1, "web", "INSERT", kind=CLIENT, attributes=query, events=events, **same
        )
        yield span(trace + 100, 1, 0, "web", HOSTILE, n, kind=SERVER, traceState="ot=th:8")


@pytest.fixture(scope="module")
def spans(tmp_path_factory):
    return write(tmp_path_factory.mktemp("endpoints") / "spans.jsonl", traffic())


@pytest.fixture(scope="module")
def report(spans):
    assert command("report", spans, "-o", spans.with_name("report.html"))[0] == 0
    return spans.with_name("report.html")


def surveyed(path, *where):
    return survey(SpanReader([path]), Selection.parse(where), None)


@pytest.mark.parametrize(("width", "scripts"), [(1280, True), (380, True), (1280, False)])
def test_from_the_endpoint_that_fails_most_to_its_failed_example(report, visit, width, scripts):
    shown = visit(report, viewport={"width": width, "height": 700}, java_script_enabled=scripts)
    assert shown.locator("main > :visible").first.get_attribute("id") == "endpoints"
    row = shown.locator("#endpoints tbody tr").first
    assert row.inner_text().split()[:3] == ["POST", "/checkout", "web"]
    assert "50.0%" in row.inner_text()
    assert shown.locator(".waterfall:visible").count() == 0

    row.get_by_role("link", name="failed").click()
    example = shown.locator(".example:target")
    assert 0 <= example.bounding_box()["y"] < 700
    assert f"{HALF + 60 * STEP:032x}" in example.inner_text()
    assert example.locator(".problem").inner_text() == f"OSError: {HOSTILE}"
    example.get_by_text("INSERT").click()
    assert example.locator("[open] dd").last.inner_text() == HOSTILE
    assert example.locator("pre").inner_text().splitlines() == ["first", f"    {HOSTILE}"]
    assert shown.locator("img").count() == 0
    assert shown.locator("html").evaluate("page => page.scrollWidth") == width
    assert not shown.locator("#endpoints").is_visible()

    shown.get_by_role("link", name="All endpoints").click()
    assert shown.locator("#endpoints").is_visible()


def test_an_endpoint_shows_since_when_it_fails_and_only_a_known_whole_trace_as_whole(report, visit):
    shown = visit(report)
    links = [cell.split() for cell in shown.locator("td.examples").all_inner_texts()]
    assert links == [["failed", "slow", "whole"], ["slow", "fullest"]]
    shown.get_by_role("link", name="POST /checkout").click()
    tooltips = shown.get_by_role("img", name="Error share over time").locator("title")
    shares = [re.search(r": ([\d.]+)%", text)[1] for text in tooltips.all_text_contents()]
    assert shares == ["0"] * 6 + ["80.0"] + ["100"] * 6


def test_the_figures_are_those_of_estimate(spans):
    checkout = surveyed(spans).endpoints[0]
    asked = {"where": ["kind=server", "name=POST /checkout"], "by": "service,name"}
    for every, shown in ((None, [checkout]), ("5s", checkout.over_time.buckets)):
        rows = estimate("spans", spans, every=every, **asked).rows
        rows += estimate("spans", spans, every=every, share="status=error", **asked).rows
        rows += estimate("duration", spans, every=every, **asked).rows
        found = [row for each in shown for row in each.statistics.values()]
        assert sorted(found, key=repr) == sorted(rows, key=repr)


@pytest.mark.parametrize("table_bytes", [4000, 1 << 20])
def test_examples_are_the_best_of_all_tables_and_meet_the_conditions(
    spans, monkeypatch, table_bytes
):
    def traces(*where):
        examples = surveyed(spans, *where).endpoints[0].examples
        assert {example.waterfall.trace.spans for example in examples.values()} == {2}
        return {
            purpose: (int(each.trace_id, 16) - HALF) / STEP for purpose, each in examples.items()
        }

    monkeypatch.setattr(shuffle, "TABLE_BYTES", table_bytes)
    assert traces() == {"failed": 60, "slow": SLOW_TRACE, "whole": WHOLE_TRACE}
    assert traces("duration>500ms") == {"slow": SLOW_TRACE, "whole": SLOW_TRACE}


def test_a_job_is_an_endpoint_but_not_a_call_or_a_span_whose_parents_were_dropped(tmp_path):
    spans = [
        span(1, 1, name="job"),
        span(1, 2, 1, name="task", kind=5),
        span(1, 3, 1, name="step"),
        span(2, 1, name="poll", kind=CLIENT),
        span(3, 2, name="orphan", traceState="ot=th:0,pts=r:0;p:0;d:1"),
    ]
    found = surveyed(write(tmp_path / "spans.jsonl", spans)).endpoints
    assert {endpoint.name.name for endpoint in found} == {"job", "task"}


def test_a_page_stays_small_and_keeps_the_rare_endpoint_that_fails(tmp_path, monkeypatch):
    """At a tenth of the real bounds, with the text that grows most when it is escaped."""
    monkeypatch.setattr(page, "MOST_BYTES", page.MOST_BYTES // 10)
    monkeypatch.setattr(endpoints, "_MOST_NAMES", 40)
    long = '"\U000e0001' * 2000
    spans = [span(n, 1, name=f"{n % 150}{long}", kind=SERVER) for n in range(1, 301)]
    spans += [span(999, 1, name="rare", kind=SERVER, error=True)]
    spans += [span(999, n, 1, long, long, events=raised(long)) for n in range(2, 40)]
    command("report", write(tmp_path / "spans.jsonl", spans), "-o", tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text("utf-8")
    assert len(text.encode()) < page.MOST_BYTES
    assert re.search(r"has room for \d+ of 151 rows", text)
    assert re.search(r"<bdi>rare</bdi>.*#endpoint-1-failed", text)
