"""Under a cap on memory, as `ulimit -v` sets, a command that runs out ends with one line of error.

Python raises MemoryError, but native code may abort, crash or exit when an allocation fails, and
no handler sees that. So under a cap the command runs in a child process, and the parent reports
how it ended. Without a cap nothing here runs. A container's limit is no such cap: the kernel then
kills the process, and the shell says so.
"""

import errno
import os
import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

from .errors import InputError

_RAN_OUT = 99
"""The exit status with which the child reports that its memory ran out."""
_PR_SET_PDEATHSIG = 1
_M_ARENA_MAX = -8
_SIGNS = re.compile(
    r"(?i)can't start new thread|can't allocate|cannot allocate|failed to map segment|bad_alloc"
    r"|failed to launch worker thread"
    r"|out of memory|not enough memory|memory allocation|allocation error|alloc\w* .{0,30}failed"
)
"""What Python, the dynamic linker and native libraries print when memory runs out."""


def limit() -> int | None:
    """The cap in bytes."""
    if sys.platform != "linux":
        return None
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((cap for cap in caps if cap != resource.RLIM_INFINITY), default=None)


def ran_out(error: BaseException | None) -> bool:
    """Whether a lack of memory caused this error, or any error that led to it."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        # Our own errors may quote the input, and without a cap the words may be a server's.
        if not isinstance(error, InputError) and limit() and _SIGNS.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def message() -> str:
    cap = limit()
    under = f" under this process's cap of {cap >> 20:,} MiB (see ulimit -v and -d)" if cap else ""
    return f"memory ran out{under}; allow more, or read fewer or smaller files at a time"


def supervised(command: Callable[[], int]) -> int:
    """Runs the command in a child. Both processes return, and each should exit with the result.

    Raises MemoryError in the parent if the child ran out. Call this before any thread starts.
    """
    passed_on = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, passed_on)  # until the handlers are there
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it is ignored, the child's status is lost.
    child = None
    with suppress(OSError):
        native_output = os.memfd_create("stderr")
        child = os.fork()
    if child:
        for number in passed_on:
            signal.signal(number, lambda number, _: os.kill(child, number))
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if not child:
        return command() if child is None else _as_child(command, native_output)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    signal.pthread_sigmask(signal.SIG_BLOCK, passed_on)  # The child can no longer take them.
    output = os.pread(native_output, 1 << 20, 0)
    if status in (_RAN_OUT, -signal.SIGABRT, -signal.SIGSEGV, -signal.SIGBUS):
        raise MemoryError
    ran_short = _SIGNS.search(output.decode(errors="replace"))
    if status and ran_short:  # OpenBLAS and glibc just exit
        raise MemoryError
    if not ran_short:  # A worker that ran out has had its part read again.
        sys.stderr.buffer.write(output)
    return status if status >= 0 else 128 - status


def _as_child(command: Callable[[], int], native_output: int) -> int:
    """Native code's output goes to a file, which the parent prints unless memory ran out."""
    sys.stderr = open(os.dup(2), "w", 1, sys.stderr.encoding, "backslashreplace")  # noqa: SIM115
    os.dup2(native_output, 2)
    signal.signal(signal.SIGINT, _interrupt_once)
    sys.unraisablehook = _on_unraisable
    try:
        _prepare_libc()
        return command()
    except Exception as error:
        _end_if_ran_out(error)
        raise


def _prepare_libc() -> None:
    import ctypes

    with suppress(AttributeError):
        libc = ctypes.CDLL(None)
        libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # The child ends if the parent is killed.
        libc.mallopt(_M_ARENA_MAX, 1)  # Each thread's own arena would take 64 MiB of the cap.


def _end_if_ran_out(error: BaseException | None) -> None:
    """Exits without clean-up, since the threads that Python would wait for may be stuck."""
    with suppress(MemoryError):
        # An extension that fails to allocate may leave any import half done, or set no error.
        if not (ran_out(error) or type(error) in (ImportError, SystemError)):
            return
    os._exit(_RAN_OUT)


def _on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    """A thread that runs out as it starts would leave the one that started it waiting for good."""
    _end_if_ran_out(unraisable.exc_value)
    sys.__unraisablehook__(unraisable)


def _interrupt_once(*_: object) -> None:
    """Ctrl-C reaches the child twice: from the terminal, and through the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt
