"""When memory runs out, however it does, the command ends with one line of error."""

import signal
import subprocess
import sys

import pyarrow as pa
import pytest

from otel_partial_sampler.analysis.formats.clickhouse import otel_traces
from tests.support.captures import command
from tests.support.formats import clickhouse_rows, json_lines, parquet_of, record, zstd
from tests.support.processes import PATIENCE, run, running

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces such a cap")

CAPPED = """
import ctypes, os, resource, sys, threading, time
from otel_partial_sampler import cli, own_process
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_AS, ({mebibytes} << 20,) * 2)
def first():
    {first}
if {first!r} != "pass":
    own_process.tune = first
sys.exit(cli.main())
"""


def capped(mebibytes, *arguments, first="pass"):
    return sys.executable, "-c", CAPPED.format(mebibytes=mebibytes, first=first), *arguments


def assert_one_line(result):
    assert result.stdout == ""
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: memory ran out under this process's cap of ")


@pytest.fixture
def spans(tmp_path):
    (path := tmp_path / "spans.jsonl").write_bytes(json_lines([record(1), record(2)]))
    return path


def test_a_small_file_of_many_objects(tmp_path):
    data = b'{"resourceSpans":[' + b"{}," * 12_000_000 + b"{}]}"
    (path := tmp_path / "objects.zst").write_bytes(zstd(data))
    assert_one_line(run(*capped(400, "estimate", "spans", path), status=1))


@pytest.mark.parametrize("mebibytes", [60, 110, 155])
def test_too_little_to_load_the_libraries(spans, mebibytes):
    assert_one_line(run(*capped(mebibytes, "traces", spans), status=1))


@pytest.mark.parametrize(
    "failure",
    [
        "ctypes.CDLL('libstdc++.so.6')._Znwm(ctypes.c_size_t(1 << 40))",  # C++'s `new` aborts
        "ctypes.memset(0, 0, 1)",  # what becomes of an unchecked malloc
        "threading.stack_size(1 << 30); threading.Thread().start()",
    ],
)
def test_failures_that_are_no_memory_error(spans, failure):
    assert_one_line(run(*capped(500, "estimate", "spans", spans, first=failure), status=1))


def test_enough_memory_changes_nothing(spans):
    for arguments in (["estimate", "spans", spans], ["estimate", "spans", "absent"]):
        status, out, errors = command(*arguments)
        result = run(*capped(4000, *arguments), status=status)
        assert (result.stdout, result.stderr) == (out, errors)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_reaches_the_work(spans, number, status):
    waiting = capped(500, "traces", spans, first="print(flush=True); time.sleep(1000)")
    with running(*waiting, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert (*process.communicate(timeout=PATIENCE), process.returncode) == ("", "", status)


def test_a_reader_does_not_blame_the_file(tmp_path, monkeypatch):
    def failing(column):
        raise pa.ArrowMemoryError("malloc of size 64 failed")

    monkeypatch.setattr(otel_traces, "_validate", failing)
    (path := tmp_path / "spans.parquet").write_bytes(parquet_of(clickhouse_rows([record()])))
    status, out, errors = command("estimate", "spans", path)
    assert (status, out) == (1, "")
    assert errors.startswith("error: memory ran out")
