"""Notices forks that Python was not told of.

uWSGI forks its workers from C, so by default no `os.register_at_fork` hook runs in them. They have
none of the master's threads, and all draw the same numbers from `random`.

We add to uWSGI's `post_fork_hook`. Under `opentelemetry-instrument`, or if something replaces that
hook later, as importing `uwsgidecorators` does, a fork is noticed only at the worker's first trace.
"""

import os
import random
import sys
from collections.abc import Callable
from typing import Any

known_pid = os.getpid()
"""This process's id, as of the last fork that was noticed. Reading it takes no system call."""


def is_uwsgi_master() -> bool:
    """Whether uWSGI may yet fork this process.

    It does so without taking the GIL. A worker hangs if a thread of the master held it just then.
    """
    uwsgi = sys.modules.get("uwsgi")
    try:
        if uwsgi is None:  # the interpreter is starting, as under opentelemetry-instrument
            return "uwsgi" in sys.builtin_module_names and os.getpid() == known_pid
        if uwsgi.masterpid():
            return bool(uwsgi.masterpid() == os.getpid())
        return bool(uwsgi.worker_id() == 0)
    except Exception:  # some other module has that name
        return False


def reseed_after_unseen_fork() -> None:
    """Does what Python's own fork hook would have done, since the SDK draws ids from `random`.

    Workers that repeat each other's ids would have their spans counted as duplicates.
    """
    if os.getpid() != known_pid:
        _note_fork()
        random.seed()


def call_in_uwsgi_workers(function: Callable[[], None]) -> None:
    """Adds to uWSGI's own fork hook, if the `uwsgi` module is there yet."""
    uwsgi: Any = sys.modules.get("uwsgi")
    if not hasattr(uwsgi, "masterpid"):
        return
    earlier = getattr(uwsgi, "post_fork_hook", None)

    def hook() -> None:
        function()
        if earlier:
            earlier()

    uwsgi.post_fork_hook = hook


def _note_fork() -> None:
    global known_pid
    known_pid = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
call_in_uwsgi_workers(reseed_after_unseen_fork)
