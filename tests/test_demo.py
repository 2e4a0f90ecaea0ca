import os
import re
import shlex
import signal
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import pytest

from tests.support.captures import command
from tests.support.processes import PATIENCE, run, running, spans_in, tree_of
from tests.support.sdk import weight

pytestmark = pytest.mark.xdist_group("demo")

DEMO = Path(__file__).parents[1] / "examples" / "demo.py"
FRONT, CHECKOUT = "GET /cart/<int:cart>", "POST /checkout/<int:cart>"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The load is seeded, but the services draw their own trace ids."""
    folder = tmp_path_factory.mktemp("demo")
    printed = run(sys.executable, DEMO, "--requests", "400", "--output", folder).stdout
    spans = spans_in("".join(path.read_text() for path in (folder / "spans").iterdir()))
    assert "<svg" in (folder / "report.html").read_text()
    return printed, spans


def answer_to(question, demo):
    """Runs the command that the demo prints under a question. It prints what the demo showed."""
    printed, _ = demo
    typed, shown = printed.partition(f"\n{question}\n$ ")[2].split("\n", 1)
    status, answer, _ = command(*shlex.split(typed)[1:])
    assert status == 0
    assert shown.startswith(answer)
    return answer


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


def test_one_command_tells_which_endpoint_fails_most(demo):
    rows = answer_to("Which endpoint fails most?", demo).splitlines()
    assert rows[1].startswith(CHECKOUT)


def test_one_command_tells_since_when(demo):
    broke = re.search(r"At (\S+) UTC, something breaks", demo[0])[1]
    every = int(re.search(r"--every (\d+)s", demo[0])[1])
    first = re.search(r"T([\d:]+)Z", answer_to("Since when?", demo))[1]
    apart = (datetime.strptime(first, "%X") - datetime.strptime(broke, "%X")).seconds
    assert min(apart, 24 * 3600 - apart) <= every + 2


def test_one_command_tells_what_a_failure_did_in_every_service(demo):
    answer = answer_to("What did one such failure do in every service?", demo)
    spans = [span for span in demo[1] if span.trace_id == answer.split()[1]]
    cart, stock = "POST /checkout/{cart}", "POST /reserve/<int:item>"
    path = [CHECKOUT, "POST", cart, "POST", stock, "INSERT"]
    sends = [(f"{cart} http send", cart)] * 2
    assert tree_of(spans) == sorted([*zip(path, ["", *path], strict=False), *sends])
    assert answer.count(" ━") == len(spans)
    assert set(re.findall(r"  (\w+) +\d.*━ +error", answer)) == {"frontend", "cart", "stock"}
    assert "OperationalError: database is locked  at reserve (stock.py:" in answer


def test_an_interrupt_leaves_no_process_behind(tmp_path):
    with running(sys.executable, DEMO, "--output", tmp_path, stdout=subprocess.PIPE) as demo:
        assert "Sending" in demo.stdout.readline()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 130
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.pid, 0)
