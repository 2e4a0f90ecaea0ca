"""The numbers of a limit or of `each` in shared memory, for all of a user's processes on one host.

There is no lock for a killed worker to hold, and the monotonic clock is the same for all.
The file stays behind, so that a restarted worker goes on at the same probabilities.
"""

import os
import stat
from collections.abc import MutableSequence
from typing import cast

_MAX_FILES = 1000
"""The most that one process creates, so that ever-changing limits cannot fill the folder."""

_created: set[str] = set()


def shared_cells(name: str, count: int) -> MutableSequence[float]:
    """Raises OSError if the file cannot be made, or if another user could tamper with it."""
    import mmap  # few policies need it

    if not hasattr(os, "geteuid"):
        raise OSError("this system cannot tell who owns a file")
    size = 8 * count
    path = os.path.join(_folder(), f"otel-partial-{os.geteuid()}-{name}")
    if not os.path.lexists(path):
        if len(_created) >= _MAX_FILES:
            raise OSError(f"this process has already created {_MAX_FILES:,} files for limits")
        _created.add(path)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
    try:
        file = os.fstat(descriptor)
        private = file.st_uid == os.geteuid() and not file.st_mode & 0o077 and file.st_nlink == 1
        if not private or not stat.S_ISREG(file.st_mode):
            raise OSError(f"{path} is not a private file of this user")
        # A real write fails here if the disk is full. A sparse file would crash us later.
        if file.st_size < size and os.pwrite(descriptor, bytes(size), 0) < size:
            raise OSError(f"there is no room for {path}")
        return cast(MutableSequence[float], memoryview(mmap.mmap(descriptor, size)).cast("d"))
    finally:
        os.close(descriptor)


def _folder() -> str:
    return "/dev/shm" if os.access("/dev/shm", os.W_OK) else os.environ.get("TMPDIR") or "/tmp"
