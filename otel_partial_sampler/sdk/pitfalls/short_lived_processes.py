"""Logs when processes come and go so fast that a limit for each of them limits nothing.

A new process keeps its first few spans, whatever the limit. So `20/min` keeps every job of a worker
that forks for each one, as RQ and socketserver's ForkingMixIn do, and Celery with
--max-tasks-per-child. `shared` fixes that. It is not applied unasked, since it would turn the
limit of each of a server's workers into one for them all.

Forked processes note their id and the time in a page of memory that they all inherit. That covers
a sampler that is made after the fork too, if this package was imported before it. Other processes
have nothing in common, and are noticed only where multiprocessing or Celery numbers them.
"""

import mmap
import os
import re
import sys
import time
import weakref
from collections.abc import MutableSequence
from typing import cast

from ...policy.language.model import PER_SERVICE, Extra
from ...policy.running.plan import Plan

_ENDED_ENOUGH = 20
NUMBER_THAT_WARNS = max(100, 4 * (os.cpu_count() or 1))  # more than any pool starts at once
_FREE_SPANS = 4  # about how many a new process keeps under the smallest of limits

# The page is an array of floats. After a header, it has an id and a time for each process.
_HAS_WARNED, _NOTED, _HEADER = range(3)
_PLACES = 255

_MESSAGE = (
    "%s. The policy's limits start anew in every process, so they do not hold for short-lived "
    "ones. Add shared=NAME to the policy, and all processes on this host will count together."
)


class ShortLivedProcesses:
    """One for each sampler. There is no lock: a race can lose a note or repeat the message."""

    def __init__(self) -> None:
        self.is_new = True
        """This process has yet to record a span."""
        self._page = _new_page() if os.getpid() == _importing_pid else _page_of_importer
        _all.add(self)

    def note_first_span(self, plan: Plan) -> None:
        self.is_new = False
        rates = [
            rate
            for branch in plan.branches
            for rate in (branch.quota.limit, branch.quota.each)
            if rate and not isinstance(branch.quota, Extra)
        ]
        if plan.policy.shared not in (None, PER_SERVICE) or not rates:
            return
        if os.getpid() != _importing_pid:
            self._note_fork(plan, free_seconds=max(_FREE_SPANS / min(rates), 1.0))
        elif _number_in_pool() == NUMBER_THAT_WARNS:
            plan.log.warn(_MESSAGE, f"This process's parent has started {NUMBER_THAT_WARNS}")

    def _note_fork(self, plan: Plan, free_seconds: float) -> None:
        """Warns if the first spans of the ended processes alone have exceeded the limit."""
        page, now = self._page, time.monotonic()
        if page is None or page[_HAS_WARNED]:
            return
        place = _HEADER + 2 * (int(page[_NOTED]) % _PLACES)
        page[_NOTED] += 1
        page[place], page[place + 1] = os.getpid(), now
        period = _ENDED_ENOUGH * free_seconds
        notes = zip(page[_HEADER::2], page[_HEADER + 1 :: 2], strict=True)
        recent = [int(pid) for pid, at in notes if pid and now - at < period]
        if len(recent) > _ENDED_ENOUGH and sum(map(_has_ended, recent)) >= _ENDED_ENOUGH:
            page[_HAS_WARNED] = 1
            cause = f"{_ENDED_ENOUGH} forked processes have come and gone within {period:,.0f} s"
            plan.log.warn(_MESSAGE, cause)


def _new_page() -> MutableSequence[float] | None:
    if not hasattr(os, "fork"):
        return None
    try:
        page = mmap.mmap(-1, 8 * (_HEADER + 2 * _PLACES))
    except OSError:
        return None
    return cast(MutableSequence[float], memoryview(page).cast("d"))


def _has_ended(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # This sends no signal.
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _number_in_pool() -> int | None:
    """From a name such as SpawnPoolWorker-57. billiard is Celery's copy of multiprocessing."""
    for library in ("billiard.process", "multiprocessing.process"):
        current = getattr(sys.modules.get(library), "current_process", None)
        if current and (number := re.search(r"[-:]([0-9]+)$", current().name)):
            return int(number[1])
    return None


def _renew_in_child() -> None:
    for each in list(_all):
        each.is_new = True


_importing_pid, _page_of_importer = os.getpid(), _new_page()
_all: "weakref.WeakSet[ShortLivedProcesses]" = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_in_child)
