"""Work that is done again and again, off the request path, by one thread in each process."""

import os
import threading
import weakref
from abc import ABC, abstractmethod

from .internals.forks import call_in_uwsgi_workers, is_uwsgi_master


class Background(ABC):
    """The thread refers to this weakly, and ends once the sampler that owns it is collected."""

    def __init__(self, thread_name: str) -> None:
        self._thread_name = thread_name
        self._threads: dict[int, threading.Thread] = {}
        self._pid = os.getpid()
        self._wake = threading.Event()
        self.stopped = False

    @abstractmethod
    def pause(self) -> float:
        """The seconds until the next poll."""

    @abstractmethod
    def poll(self) -> None:
        """Must not raise."""

    @abstractmethod
    def forked(self) -> None:
        """Is called in a forked child, before its thread starts."""

    @abstractmethod
    def cannot_start(self, error: RuntimeError) -> None:
        """Is called if the system refuses another thread."""

    def start(self) -> None:
        """Makes sure that this process has the thread, unless it is uWSGI's master."""
        _running.add(self)
        if self.stopped or is_uwsgi_master():
            return
        pid = os.getpid()
        thread = threading.Thread(
            target=_run, args=(weakref.ref(self),), name=self._thread_name, daemon=True
        )
        if self._threads.setdefault(pid, thread) is not thread:  # atomic, without a lock
            return
        if pid != self._pid:  # The parent's thread may have held the event's lock.
            self._pid, self._wake = pid, threading.Event()
            self.forked()
        try:
            thread.start()
        except RuntimeError as error:
            self.cannot_start(error)

    def has_thread(self) -> bool:
        """Whether the thread runs in this process."""
        thread = self._threads.get(os.getpid())
        return thread is not None and thread.is_alive()

    def poll_soon(self) -> None:
        self._wake.set()


def _run(reference: "weakref.ref[Background]") -> None:
    while (work := reference()) is not None:
        wake, pause = work._wake, work.pause()
        del work
        wake.wait(pause)
        wake.clear()
        if (work := reference()) is None or work.stopped:
            return
        if is_uwsgi_master():  # it has become one since the thread started
            work._threads.clear()
            return
        work.poll()


def _restart_in_child() -> None:
    """A forked worker inherits no threads."""
    for work in list(_running):
        work._threads.clear()  # an ancestor's pid may be used again
    _start_all()


def _start_all() -> None:
    for work in list(_running):
        work.start()


_running: "weakref.WeakSet[Background]" = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_in_child)
call_in_uwsgi_workers(_start_all)
