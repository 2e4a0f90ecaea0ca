"""Reads a big input on several cores. Parsing holds the GIL, so that takes processes.

This process reads as well, and hands on all batches in the input's order. Whatever a worker fails
at is read again here, so workers never have to report an error.

No library's pool fits. Where threads make it unsafe to fork, the standard one runs the user's
script again. loky does not, but its results come through a pipe that needs our GIL: on 685 MB of
JSON Lines it took about a tenth more CPU time, and its worker read a tenth less.
"""

import os
import pickle
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from .... import own_process
from ....errors import InputError
from ...formats.chunks import batches_of
from ...model.read_log import ReadLog
from ...model.table import Wanted
from . import forking
from .detection import chunks_of, is_parquet
from .paths import SpanFile
from .rotation import Gone
from .splitting import split

WORTH_A_WORKER = 128 << 20
"""Bytes of input for each worker. Unless it is forked, we read about 75 MB while it starts."""
PIECE = 8 << 20
_MAX_WORKERS = 3
_MAX_AHEAD = 32  # pieces that are read, or being read, before their turn
_SERVE = (
    f"import sys; sys.path[:] = sys.argv[1:]; from {own_process.__name__} import tune; tune(); "
    f"from {__name__} import serve; serve(sys.stdin.buffer)"
)


class _Reading(NamedTuple):
    batches: list[pa.RecordBatch]
    log: ReadLog


def read(files: Sequence[SpanFile], log: ReadLog, wanted: Wanted) -> Iterator[pa.RecordBatch]:
    if (size_to_parse := sum(file.size for file in files)) >= WORTH_A_WORKER:
        size_to_parse = sum(file.size for file in files if _needs_python(file, wanted))
    pieces = split(files, PIECE) if size_to_parse >= WORTH_A_WORKER else list(files)
    for_workers = min(size_to_parse, sum(piece.size for piece in pieces if _can_wait(piece)))
    with ExitStack() as stack:
        workers = []
        if count := min(_spare_cores(), for_workers // WORTH_A_WORKER, _MAX_WORKERS):
            with suppress(OSError):  # no temporary folder, or no more processes
                folder = Path(stack.enter_context(TemporaryDirectory(prefix="otel-partial-")))
                for _ in range(count):
                    workers.append(_Worker(folder, log.strict, wanted))
                    stack.callback(workers[-1].stop)
        readings = _in_order(deque(pieces), workers, log.strict, wanted)
        for piece, reading in readings if workers else ((file, None) for file in files):
            if reading is None:
                yield from batches_of(chunks_of(piece, log, wanted), wanted)
            else:
                log.merge(reading.log).advance(piece.size)
                yield from reading.batches


def serve(orders: BinaryIO) -> None:
    """A worker's loop, which reads one piece for each order. It ends at EOF or any error."""
    while True:
        piece, strict, wanted, path = pickle.load(orders)
        draft = path.with_suffix(".draft")
        with open(draft, "wb") as handle:
            pickle.dump(_read_whole(piece, strict, wanted), handle, protocol=5)
        draft.replace(path)


class _Worker:
    """Results come as files: a full pipe would stall it for as long as we are parsing."""

    def __init__(self, folder: Path, strict: bool, wanted: Wanted) -> None:
        self._process = forking.Fork(serve) if forking.is_safe() else _spawn()
        self._folder, self._settings = folder, (strict, wanted)
        self._results: deque[Path] = deque()
        self._orders = 0

    def wants_work(self) -> bool:
        """It gets one piece ahead, so that it never waits for us."""
        is_ahead = len(self._results) < 2 or self._results[-2].exists()
        return is_ahead and self._process.poll() is None

    def order(self, piece: SpanFile) -> None:
        self._orders += 1
        self._results.append(self._folder / f"{self._process.pid}-{self._orders}")
        assert self._process.stdin
        with suppress(OSError):  # it has just ended, which `take` will find
            self._process.stdin.write(pickle.dumps((piece, *self._settings, self._results[-1])))

    def is_ready(self) -> bool:
        return self._results[0].exists() or self._process.poll() is not None

    def take(self) -> _Reading | None:
        while not self.is_ready():
            time.sleep(0.001)
        if not (path := self._results.popleft()).exists():
            return None
        with open(path, "rb") as handle:
            reading: _Reading = pickle.load(handle)
        path.unlink()
        return reading

    def stop(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.stdin.close()
        self._process.wait()


def _spawn() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-I", "-c", _SERVE, *map(str, sys.path)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _in_order(
    todo: deque[SpanFile], workers: list[_Worker], strict: bool, wanted: Wanted
) -> Iterator[tuple[SpanFile, _Reading | None]]:
    """Each piece with its reading, or with None if this process has yet to read it."""
    ahead: deque[tuple[SpanFile, _Worker | _Reading | None]] = deque()
    while todo or ahead:
        first = ahead[0][1] if ahead else None
        may_go_on = bool(todo) and _can_wait(todo[0]) and len(ahead) < _MAX_AHEAD
        if may_go_on and (worker := next((w for w in workers if w.wants_work()), None)):
            worker.order(todo[0])
            ahead.append((todo.popleft(), worker))
        elif may_go_on and isinstance(first, _Worker) and not first.is_ready():
            reading = None
            with suppress(InputError):  # an earlier piece may have an error to report first
                reading = _read_whole(todo[0], strict, wanted)
            ahead.append((todo.popleft(), reading))
        else:
            piece, pending = ahead.popleft() if ahead else (todo.popleft(), None)
            yield piece, pending.take() if isinstance(pending, _Worker) else pending


def _read_whole(piece: SpanFile, strict: bool, wanted: Wanted) -> _Reading:
    log = ReadLog(strict)
    return _Reading(list(batches_of(chunks_of(piece, log, wanted), wanted)), log)


def _needs_python(file: SpanFile, wanted: Wanted) -> bool:
    """Arrow alone reads Parquet's plain columns. Workers would add a fifth to its CPU time."""
    with suppress(Gone, InputError):  # Reading the file will report these.
        if not wanted.any_attributes and is_parquet(file):
            return False
    return file.start is None


def _can_wait(piece: SpanFile) -> bool:
    """Whether it can be read twice, and its spans are few enough to wait in memory."""
    return 0 < piece.size <= (4 * PIECE if piece.start is not None else PIECE)


def _spare_cores() -> int:
    if getattr(sys, "frozen", False) or not sys.executable:
        return 0
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0)) - 1
    return (os.cpu_count() or 1) - 1
