"""Holds back a request's ended spans until it is known whether a boost keeps them all.

Spans that were kept at their start wait too, since the outcome changes their weight. Each bound
counts spans whether they are kept or not, so none of this depends on the randomness. Whatever cuts
a wait short, the spans leave with the thresholds that they have earned by then.

After `force_flush`, a request's later spans wait as before. After `shutdown` none wait. In a forked
child, the later spans of an open request get `keep: path`. If a rule gives the root probability 0,
each of its children begins a request.

There is no lock, because a finalizer or a signal handler can end a span anywhere in this code.
A span is claimed by popping it from its queue, which only one thread can do.
"""

import os
from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import NamedTuple

from opentelemetry.sdk.trace import ReadableSpan

from ...log import QuietLog
from ...policy.language.implied import MAX_HELD_SECONDS, MAX_HELD_SPANS, MAX_SPANS_PER_REQUEST
from ..state.candidates import BoostCandidate, Request
from .boosts import boost_request, settle

EndedSpan = tuple[BoostCandidate, ReadableSpan]
"""Every held span makes one, so it is a plain pair, which is faster than a named one."""


class Batch(NamedTuple):
    """Ended spans of one request, which leave together."""

    request: Request
    spans: list[EndedSpan]


class RequestBuffer:
    """One processor's held spans. Its methods return those that need wait no longer."""

    def __init__(self, log: QuietLog) -> None:
        self._log = log
        self._queues: OrderedDict[Request, deque[EndedSpan]] = OrderedDict()  # the oldest first
        self._size = 0
        self._pid = os.getpid()
        self.is_shut_down = False
        self.cut_short = 0
        """How many requests grew too large or too old, and fell back to `keep: path`."""

    @property
    def holds_spans(self) -> bool:
        return bool(self._queues)

    def add(self, request: Request, candidate: BoostCandidate, span: ReadableSpan) -> list[Batch]:
        # `apply_boosts` has just compared a held span's `request.pid` with this process's id.
        if not candidate.awaits_request or request.pid != self._pid:
            self._forget_after_fork()
        queues = self._queues
        try:
            oldest = next(iter(queues), None)
        except RuntimeError:  # Another thread has just changed the dictionary.
            oldest = None
        if oldest is not None:
            if self._size >= MAX_HELD_SPANS:
                self._cut_short(oldest, f"Open requests have over {MAX_HELD_SPANS:,} spans")
            elif oldest.plan.clock() - oldest.opened_at > MAX_HELD_SECONDS:
                self._cut_short(oldest, f"A request has been open for over {MAX_HELD_SECONDS} s")
        queue = queues.get(request) or queues.setdefault(request, deque())
        queue.append((candidate, span))
        self._size += 1
        if request.spans_ended >= MAX_SPANS_PER_REQUEST:
            self._cut_short(request, f"A request has over {MAX_SPANS_PER_REQUEST} spans")

        released = []
        was_released = queues.get(request) is not queue  # just now, by another thread
        if request.closed or not candidate.awaits_request or was_released or self.is_shut_down:
            released.append(self._release(request, queue))
        if oldest is not None and oldest.closed and oldest in queues:
            released.append(self._release(oldest))
        return released

    def release_all(self) -> Iterator[Batch]:
        """Releases one request at a time. Each stays open for the spans that have yet to end."""
        self._forget_after_fork()
        return map(self._release, list(self._queues))

    def _cut_short(self, request: Request, cause: str) -> None:
        if not request.closed:
            request.closed = True
            self.cut_short += 1
            self._log.warn(
                f"{cause}, so a boost falls back to the call path. Estimates stay unbiased."
            )

    def _release(self, request: Request, also: deque[EndedSpan] | None = None) -> Batch:
        claimed = []
        for queue in (self._queues.pop(request, None), also):
            try:
                while queue:
                    claimed.append(queue.popleft())
            except IndexError:  # Another thread has claimed the last one.
                pass
        # Without the GIL a race can miscount, so the count starts afresh whenever it can.
        self._size = self._size - len(claimed) if self._queues else 0
        held = [candidate for candidate, _ in claimed if candidate.awaits_request]
        try:
            if request.earned and held:
                boost_request(request, held)
        except Exception:
            self._log.warn("A request is not boosted after a fault.", traceback=True)
        settle(held)
        return Batch(request, claimed)

    def _forget_after_fork(self) -> None:
        """The parent exports the spans that it held. uWSGI runs no fork hooks, hence the id."""
        if (pid := os.getpid()) != self._pid:
            self._queues, self._size, self._pid = OrderedDict(), 0, pid
