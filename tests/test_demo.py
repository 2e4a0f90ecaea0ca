import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import PATIENCE, run, running, spans_in, tree_of
from tests.support.sdk import weight

pytestmark = pytest.mark.xdist_group("demo")

DEMO = Path(__file__).parents[1] / "examples" / "demo.py"
FRONT, CART, STOCK = "GET /cart/<int:cart>", "GET /cart/{cart}", "GET /stock/<int:item>"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The load is seeded, and its 46th request fails. The services draw their own trace ids."""
    folder = tmp_path_factory.mktemp("demo")
    printed = run(sys.executable, DEMO, "--requests", "400", "--output", folder).stdout
    spans = spans_in("".join(path.read_text() for path in (folder / "spans").iterdir()))
    assert "<svg" in (folder / "report.html").read_text()
    return printed, spans


def request_under(title, demo):
    """The exported spans of the trace that is drawn there, and the lines of the drawing."""
    printed, spans = demo
    pattern = rf"(?m)^{title}.*\nTrace (\w+),.*\n\nspan .*\n((?:.+\n)+)"
    trace_id, drawing = re.search(pattern, printed).groups()
    return [span for span in spans if span.trace_id == trace_id], drawing.splitlines()


def assert_whole(spans, lines, items):
    assert tree_of(spans) == sorted(
        [(FRONT, ""), ("GET", FRONT), (CART, "GET"), *[(f"{CART} http send", CART)] * 2]
        + [("GET", CART), (STOCK, "GET"), ("SELECT", STOCK)] * items
    )
    assert len(lines) == len(spans)
    assert [line.startswith(FRONT) for line in lines] == [True] + [False] * (len(spans) - 1)
    assert all(re.match(r"[ │|]*[├└|`][─-] [A-Z]", line) for line in lines[1:])


def test_the_demo_sets_estimates_beside_the_truth(demo):
    printed, spans = demo
    pattern = r"(?m)^(\S.*?)  +(\d+) +(\d+) +(\d+)   (?:exact|(\d+) to (\d+))$"
    rows = {
        label: [int(number or estimate) for number in (truth, kept, estimate, *interval)]
        for label, truth, kept, estimate, *interval in re.findall(pattern, printed.replace(",", ""))
    }
    assert len(rows) == 10
    for label, (truth, _, _, low, high) in rows.items():
        assert low / 3 <= truth <= high * 3, label  # One interval in twenty may miss.
    assert rows["frontend requests that failed"][0] == rows["stock errors"][0] > 0
    for label, name in ((f"frontend {FRONT}", FRONT), ("stock queries", "SELECT")):
        weights = [weight(span.tracestate) for span in spans if span.name == name]
        assert rows[label][1:3] == [len(weights), sum(weights)]
        assert len(weights) < rows[label][0]
    assert not any("/health" in str(span) for span in spans)


def test_it_draws_a_whole_ordinary_request(demo):
    spans, lines = request_under("An ordinary request", demo)
    (entry,) = (span for span in spans if span.parent_id is None)
    assert entry.attributes["partial_sampler.reason"] == "whole"
    cart = int(re.search(r"/cart/(\d+)", str(entry.attributes))[1])
    assert_whole(spans, lines, items=1 + cart % 3)
    assert not any(line.endswith("error") for line in lines)


def test_it_draws_a_whole_request_that_failed_in_every_service(demo):
    spans, lines = request_under("A failed request", demo)
    assert_whole(spans, lines, items=1)
    failed = {re.split(r"  +", line)[-5] for line in lines if line.endswith("error")}
    assert failed == {"frontend", "cart", "stock"}


def test_an_interrupt_leaves_no_process_behind(tmp_path):
    with running(sys.executable, DEMO, "--output", tmp_path, stdout=subprocess.PIPE) as demo:
        assert "Sending" in demo.stdout.readline()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 130
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.pid, 0)
