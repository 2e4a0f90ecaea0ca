"""A child process by `fork`, which spares it the 0.3 s of starting Python and importing Arrow."""

import gc
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO


def is_safe() -> bool:
    """Whether Linux says that we have no other thread, whose locks a child would inherit."""
    with suppress(OSError):
        return len(os.listdir("/proc/self/task")) == 1
    return False


class Fork:
    """Runs a function that reads what is written to `stdin`. The names are those of `Popen`."""

    def __init__(self, serve: Callable[[BinaryIO], None]) -> None:
        reading, writing = os.pipe()
        self.stdin = open(writing, "wb", buffering=0)  # noqa: SIM115 (`_Worker.stop` closes it)
        self._status: int | None = None
        with open(reading, "rb") as orders:
            self.pid = os.fork()
            if not self.pid:
                try:
                    gc.freeze()  # or our garbage would be finalized in both processes
                    self.stdin.close()
                    serve(orders)
                finally:
                    os._exit(0)

    def poll(self) -> int | None:
        return self._wait(os.WNOHANG)

    def wait(self) -> int | None:
        return self._wait(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)

    def _wait(self, options: int) -> int | None:
        if self._status is None:
            try:
                ended, status = os.waitpid(self.pid, options)
                self._status = status if ended else None
            except ChildProcessError:  # SIGCHLD is ignored, so the system has reaped it
                self._status = 0
        return self._status
