"""Finding files, what the log says of them, and reading them in pieces and on several cores."""

import os
import pickle
import sys
import tempfile
from threading import Thread

import pyarrow as pa
import pytest

from otel_partial_sampler.analysis.model.read_log import ReadLog
from otel_partial_sampler.analysis.sources import SpanReader
from otel_partial_sampler.analysis.sources.files import forking, workers
from otel_partial_sampler.analysis.sources.files.paths import find_files
from otel_partial_sampler.analysis.sources.files.splitting import split
from otel_partial_sampler.errors import InputError
from tests.support import formats
from tests.support.formats import as_rows, json_lines, record, rows_of
from tests.support.processes import run

RECORDS = [record(number) for number in range(1, 61)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """As a Collector leaves it after rotating, with what people then put beside it."""
    files = {
        "spans/old/data-2026-09-14T05-02-14.173.json": formats.WRITERS["gzip"](RECORDS[:3]),
        "spans/data[1].json": json_lines(RECORDS[3:6]),
        "spans/data.json": b"",
        "spans/.data.json.swp": json_lines(RECORDS[3:6]),
        "spans/policy.yaml": b"limit: 10/s\nrules:\n  - {match: {name: a}, probability: 0}\n",
        "spans/report.html": b'<!doctype html>\n<style>\na {\n}\n</style>{"rows": []}\n',
        "spans/sales.parquet": formats.parquet_of(pa.record_batch({"price": [1]})),
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    (tmp_path / "spans/old/loop").symlink_to(tmp_path / "spans")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "spans"


def watched(seen):
    return ReadLog(progress=lambda stage, done, total: seen.append(done))


def test_a_folder_says_what_it_left_out(folder):
    rows = rows_of(find_files(["spans"]), log := ReadLog())
    assert rows == as_rows(RECORDS[3:6] + RECORDS[:3])
    assert [warning.split(": ")[:2] for warning in log.warnings] == [
        ["spans/data.json", "it is empty"],
        ["spans/policy.yaml", "left out, as it is not a span file"],
        ["spans/report.html", "left out, as it is not a span file"],
        ["spans/sales.parquet", "left out, as it is not a span file"],
    ]
    assert (log.spans, log.cut_off_count) == (6, 0)


@pytest.mark.parametrize(("paths", "strict"), [(["spans"], True), (["spans", "*/*.yaml"], False)])
def test_a_stray_file_is_refused_when_named_or_strict(folder, paths, strict):
    with pytest.raises(InputError, match=r"^spans/policy\.yaml: not a span file"):
        rows_of(find_files(paths), ReadLog(strict))


def test_a_file_is_read_once_however_it_is_named(folder):
    (folder / "link").symlink_to(folder / "data[1].json")
    names = ["spans/data[1].json", folder / "old/../link", "spans/data?1*", "-", "-"]
    assert [source.size > 0 for source in find_files(names)] == [True, False]


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ([], "no input"),
        (["spans", "absent"], "absent: no such file or folder"),
        (["*.pb"], r"\*\.pb: no file matches"),
        (["empty"], "empty: there are no files"),
    ],
)
def test_nothing_found(folder, paths, message):
    os.mkdir("empty")
    with pytest.raises(InputError, match=message):
        find_files(paths)


@pytest.mark.parametrize("data", [b"", b"\xef\xbb\xbf\n", b'{"resourceLogs":[]}', b'{"resourceSp'])
def test_no_spans_is_no_zero(data):
    log = ReadLog()
    assert formats.read_rows(data, log=log) == []
    with pytest.raises(InputError, match=r"the input holds no spans \(standard input"):
        log.finish()


def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    Thread(target=pipe.write_bytes, args=[json_lines(RECORDS)], daemon=True).start()
    assert rows_of(find_files([pipe]), ReadLog()) == as_rows(RECORDS)


@pytest.mark.parametrize("name", ["json lines", "zstd", "parquet"])
def test_progress_ends_at_the_stored_size(tmp_path, name):
    (path := tmp_path / "spans").write_bytes(formats.WRITERS[name](RECORDS))
    rows_of(find_files([path]), watched(seen := []))
    assert seen == sorted(seen)
    assert seen[-1] == path.stat().st_size


def test_logs_travel_merge_and_stay_short():
    total = ReadLog()
    for number in range(30):
        log = ReadLog(progress=lambda *_: None)
        log.passed_over(f"file {number}")
        log.cut_off(f"file {number}", "the last message")
        total.merge(pickle.loads(pickle.dumps(log)))
    assert (total.cut_off_count, len(total.warnings)) == (30, 21)
    assert sum("passed over" in warning for warning in total.warnings) == 1
    assert total.warnings[-1] == "and 11 more warnings about the input"


@pytest.mark.parametrize("name", ["json lines", "console", "zstd protobuf messages", "parquet"])
def test_what_can_be_split_is(tmp_path, name):
    (path := tmp_path / "spans").write_bytes(formats.WRITERS[name](RECORDS))
    pieces = pickle.loads(pickle.dumps(split(find_files([path]), path.stat().st_size // 4)))
    assert sum(bool(rows_of(piece, ReadLog())) for piece in pieces) >= 4


def test_a_piece_names_the_byte_where_it_is_cut(tmp_path):
    lines = json_lines(RECORDS[:3])
    (path := tmp_path / "spans").write_bytes(lines + lines[:-3] + b"\n" + lines + lines[:50])
    first, broken, *last = split(find_files([path]), 1)
    log = ReadLog()
    assert len(rows_of([first, *last], log)) == 6
    assert log.warnings[0].startswith(f"{path}, byte {3 * len(lines) - 2}: the last JSON document")
    assert rows_of(broken, log := ReadLog()) == []
    assert log.warnings == [
        f"{path}, byte {len(lines)}: a JSON document is cut off, and was skipped"
    ]


@pytest.fixture
def with_a_worker(tmp_path, monkeypatch):
    """Gives what the worker delivered."""
    monkeypatch.setattr(forking, "is_safe", lambda: False)
    delivered, take = [], workers._Worker.take
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(workers, "WORTH_A_WORKER", 1)
    monkeypatch.setattr(workers, "PIECE", 1000)
    monkeypatch.setattr(workers, "_spare_cores", lambda: 1)
    monkeypatch.setattr(
        workers._Worker, "take", lambda w: delivered.append(take(w)) or delivered[-1]
    )
    yield delivered
    assert os.listdir(tmp_path / "temporary") == []


def test_a_worker_changes_nothing(tmp_path, with_a_worker):
    (tmp_path / "a").write_bytes(json_lines(RECORDS)[:-5])
    (tmp_path / "b").write_bytes(formats.indented(RECORDS))
    (tmp_path / "c").write_bytes(formats.protobuf_stream(RECORDS))
    sources, log = find_files([tmp_path]), watched(seen := [])
    expected = as_rows(RECORDS[:-3] + RECORDS * 2, ["service.name"])
    assert rows_of(sources, log, ["service.name"]) == expected
    assert (log.spans, log.cut_off_count, seen[-1]) == (
        177,
        1,
        sum(file.size for file in sources),
    )
    assert with_a_worker
    assert None not in with_a_worker


def test_the_first_error_is_told_whoever_meets_it(tmp_path, with_a_worker):
    (path := tmp_path / "a").write_bytes(json_lines([record(kind=7), *RECORDS, record(kind=8)]))
    with pytest.raises(InputError, match="line 1: kind is 7"):
        rows_of(find_files([path]), ReadLog())
    assert with_a_worker == [None]


@pytest.mark.parametrize("python", ["false", "absent"])
def test_reading_goes_on_without_workers(tmp_path, with_a_worker, monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    (path := tmp_path / "a").write_bytes(json_lines(RECORDS))
    assert rows_of(find_files([path]), ReadLog()) == as_rows(RECORDS)


def test_stopping_early_ends_the_worker(tmp_path, with_a_worker, monkeypatch):
    stopped, stop = [], workers._Worker.stop
    monkeypatch.setattr(workers._Worker, "stop", lambda w: (stop(w), stopped.append(w._process)))
    (path := tmp_path / "a").write_bytes(json_lines(RECORDS))
    next(batches := SpanReader([path]).batches())
    batches.close()
    assert [process.poll() is not None for process in stopped] == [True]


FORKING = """
import os, sys, threading
from otel_partial_sampler import cli, own_process
own_process.tune()
from otel_partial_sampler.analysis.sources.files import workers
workers.WORTH_A_WORKER, workers.PIECE, workers._spare_cores = 1, 1000, lambda: 2
sys.executable, take = "absent", workers._Worker.take
workers._Worker.take = lambda w: (reading := take(w), delivered.append(bool(reading)))[0]
for _ in range(2):
    delivered = []
    cli.main(["estimate", "spans", sys.argv[1], "--format", "csv"])
    print(set(delivered), open(f"/proc/self/task/{os.getpid()}/children").read().split())
    threading.Thread(target=threading.Event().wait, daemon=True).start()
"""


@pytest.mark.skipif(not os.path.exists("/proc/thread-self/children"), reason="needs Linux")
def test_workers_are_forked_only_while_there_is_no_other_thread(tmp_path):
    (path := tmp_path / "a").write_bytes(json_lines(RECORDS))
    lines = run(sys.executable, "-c", FORKING, path).stdout.splitlines()
    assert lines[:2] == lines[3:5]
    assert lines[2::3] == ["{True} []", "set() []"]
