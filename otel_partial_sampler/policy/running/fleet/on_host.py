"""The fallback from Redis to the files of `shared.py`, which the processes of one host share.

A process uses them while the fleet's counts cannot yet limit it:

- Until its first reading. So if Redis is away from the start, `shared` works as without Redis.
- For the first two seconds after a fork, or after a start whose first span came before the first
  reading. A process that does one job may exit before it has published anything.

The host is part of the fleet, so this lowers probabilities only if the fleet is over its budget.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

_Shared = TypeVar("_Shared")


class OnHost(Generic[_Shared]):
    """A limit or a table of this host, whose file is opened only if a span needs it."""

    def __init__(self, open: Callable[[], _Shared]) -> None:
        self._open = open
        self._opened: _Shared | None = None
        self._is_forked = False
        self.applies = True

    def get(self) -> _Shared:
        opened = self._opened = self._opened or self._open()
        return opened

    def note_reading(self, is_young: bool) -> None:
        if not (is_young and (self._is_forked or self._opened)):
            self.applies, self._opened = False, None

    def note_fork(self) -> None:
        self.applies = self._is_forked = True
