import sys

from tests.support.manual import ROOT
from tests.support.processes import run

DEMO = sys.executable, ROOT / "examples" / "demo_fleet.py"


def test_every_failed_trace_is_whole(server, tmp_path):  # `server` skips without the program.
    printed = run(*DEMO, "--orders=300", "--output", tmp_path).stdout
    assert "3 orders failed, and 3 of their traces are whole." in printed
    assert all(name in printed for name in ("read price", "read stock", "print label"))


def test_without_a_server_it_says_how_to_install_one(tmp_path):
    assert "install redis" in run(*DEMO, "--output", tmp_path, PATH="", status=1).stderr
