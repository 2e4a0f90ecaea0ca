"""`keep: trace`: holds an ended request's spans for some seconds, in case their trace is announced.

Spans that were kept at their start wait too, since an announcement changes their weight. They leave
when the wait is over, when memory is short, when Redis is down, or at a flush. Each then has the
best threshold announced by then. A missed announcement leaves a trace incomplete, and counts right.

A span's size is estimated alike whether it was kept or not, so no wait depends on the randomness.
Requests take no lock here. A batch is claimed by popping it, which only one thread can do.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from threading import TIMEOUT_MAX, RLock
from time import monotonic
from typing import Any, NamedTuple, cast

from ...log import QuietLog
from ..state.announcements import Announcements
from ..state.spans import SpanState
from .boosts import boost_announced
from .packing import Packed, packed, unpacked
from .requests import Batch, EndedSpan

_SPAN_BYTES = 4000
"""A recorded span with its sampling state, apart from its attributes, events and links."""
_ITEM_BYTES = 100  # an attribute, apart from its text
_EVENT_BYTES = 1000  # or a link, likewise
_LONGEST_FLUSH = 1.0  # seconds that a flush waits for Redis


class _Waiting(NamedTuple):
    batch: Batch | Packed
    spans: int
    due: float
    size: int


class TraceBuffer:
    """One processor's waiting spans. `hand_on` and `has_room` are called in the poller's thread."""

    _size: int
    """The bytes that are waiting."""
    _handing_on: RLock
    """Held by the poller's thread while it hands on spans, so that a flush can wait for those."""

    def __init__(
        self,
        hand_on: Callable[[list[EndedSpan]], None],
        has_room: Callable[[], bool],
        has_queue: Callable[[], bool],
        flush: Callable[[], object],
        log: QuietLog,
    ) -> None:
        self._hand_on, self._has_room, self._flush, self._log = hand_on, has_room, flush, log
        self._has_queue = has_queue
        self._is_new_child = False
        """A worker that forks for each job, as RQ does, ends it without a flush. If it exports each
        span at once for that reason, its job must not wait. So a child's first request does not."""
        self._sources: tuple[Announcements, ...] = ()
        self.is_shut_down = False
        self.released_early = 0
        """The spans whose wait was cut short because memory ran low."""
        self._begin_process()

    @property
    def is_in_use(self) -> bool:
        return bool(self._sources)

    @property
    def spans_waiting(self) -> int:
        self._forget_after_fork()
        return sum(each.spans for each in self._queue.copy())

    def add(self, batch: Batch) -> list[EndedSpan]:
        """Takes a request's ended spans. Returns the spans that need wait no longer."""
        request, spans = batch
        if (announcements := request.announcements) is None or not spans:
            return spans
        self._forget_after_fork()
        if announcements not in self._sources:
            self._sources += (announcements,)
            announcements.buffers += (self,)
        may_exit_unflushed, self._is_new_child = self._is_new_child, False
        if may_exit_unflushed and not self._has_queue():
            return self._settled(batch)
        if self.is_shut_down or not (_may_gain(batch) and announcements.is_connected):
            return self._settled(batch)
        if not self._flushes_at_exit:
            self._flush_at_exit()
        size, now = _size_of(spans), request.plan.clock()
        # Two processors must settle a span alike, so they need to share its objects.
        stored = (len(announcements.buffers) == 1 and packed(batch)) or batch
        self._queue.append(
            _Waiting(batch=stored, spans=len(spans), due=now + request.plan.wait, size=size)
        )
        self._size += size

        # Freeing one request for each new one keeps the number of objects constant. Python then
        # seldom runs its garbage collector, which would go through all that waits.
        released: list[EndedSpan] = []
        if self._had_room and (oldest := self._oldest()) and oldest.due <= now:
            released = self._settled(oldest.batch) if (oldest := self._pop()) else []
        while self._size > announcements.max_waiting_bytes and (oldest := self._pop()):
            released += self._settled(oldest.batch)
            self.released_early += oldest.spans
            self._log.warn(
                "Spans that wait for announcements fill %s MB, so the oldest leave early, and "
                "fewer failed traces are whole. Estimates stay unbiased. Raise "
                "OTEL_PYTHON_PARTIAL_MEMORY, or shorten the policy's `wait`.",
                announcements.max_waiting_bytes // 10**6,
            )
        if self.is_shut_down:  # by another thread, just now
            released += (ended for spans in self._release_all() for ended in spans)
        return released

    def release_due(self) -> None:
        """While the export queue is nearly full, spans stay here, and back pressure sets in."""
        self._forget_after_fork()
        with self._handing_on:
            is_down = not all(source.is_connected for source in self._sources)
            while oldest := self._oldest():
                self._had_room = self._has_room()
                if not (self._had_room and (is_down or _is_due(oldest))):
                    return
                if claimed := self._pop():
                    self._hand_on(self._settled(claimed.batch))

    def release_all(self, deadline: float) -> Iterator[list[EndedSpan]]:
        """Releases one request at a time, after one more exchange of announcements."""
        self._forget_after_fork()
        for source in self._sources:
            source.flush(min(deadline - monotonic(), _LONGEST_FLUSH))
        yield from self._release_all()
        # The poller's thread may have claimed a request just before, and still be handing it on.
        if self._handing_on.acquire(timeout=min(max(deadline - monotonic(), 0), TIMEOUT_MAX)):
            self._handing_on.release()

    def _release_all(self) -> Iterator[list[EndedSpan]]:
        for _ in range(len(self._queue)):
            if oldest := self._pop():
                yield self._settled(oldest.batch)

    def _settled(self, batch: Batch | Packed) -> list[EndedSpan]:
        try:
            if isinstance(batch, Packed):
                announcements = cast(Announcements, batch.request.announcements)
                if not announcements.has_heard_of(batch.local_trace.trace_id):
                    return []
                batch = unpacked(batch)
            boost_announced(batch.request, [it for it, _ in batch.spans if it.awaits_announcement])
        except Exception:
            self._log.warn("An announced trace is not boosted after a fault.", traceback=True)
        return [] if isinstance(batch, Packed) else batch.spans

    def _oldest(self) -> _Waiting | None:
        try:
            return self._queue[0]
        except IndexError:
            return None

    def _pop(self) -> _Waiting | None:
        try:
            oldest = self._queue.popleft()
        except IndexError:
            oldest = None
        # Without the GIL a race can miscount, so the count starts afresh whenever it can.
        self._size = self._size - oldest.size if oldest and self._queue else 0
        return oldest

    def _flush_at_exit(self) -> None:
        """A process of `multiprocessing` ends without the SDK's shutdown, but runs finalizers."""
        self._flushes_at_exit = True
        util: Any = sys.modules.get("multiprocessing.util")
        if util and util.process.parent_process():
            util.Finalize(None, self._flush, exitpriority=0)

    def _forget_after_fork(self) -> None:
        """The parent exports the spans that it held. uWSGI runs no fork hooks, hence the id."""
        if os.getpid() != self._pid:
            self._begin_process()
            self._is_new_child = True

    def _begin_process(self) -> None:
        self._queue: deque[_Waiting] = deque()  # the oldest first
        self._size = 0
        self._had_room, self._flushes_at_exit = True, False
        self._handing_on = RLock()
        self._pid = os.getpid()


def _is_due(waiting: _Waiting) -> bool:
    plan = waiting.batch.request.plan
    return not 0 < waiting.due - plan.clock() <= plan.wait + 1  # The clock may have gone back.


def _may_gain(batch: Batch) -> bool:
    """Whether an announcement could raise one of the spans, or keep their remote parent."""
    for candidate, span in batch.spans:
        state = cast(SpanState, span.context.trace_state)
        if candidate.awaits_announcement and candidate.threshold != 0 and state.threshold != 0:
            return True
    local_trace = state.local_trace
    has_remote_parent = local_trace.remote_parent is not None
    parent_may_be_dropped = has_remote_parent and bool(local_trace.remote_threshold)
    return candidate.awaits_announcement and parent_may_be_dropped and batch.request.announced != 0


def _size_of(spans: list[EndedSpan]) -> int:
    """About how many bytes they hold. A prompt or a stack trace can be most of that."""
    size = _SPAN_BYTES * len(spans)
    for _, span in spans:
        size += _size_of_attributes(span.attributes)
        for event in span.events:
            size += _EVENT_BYTES + _size_of_attributes(event.attributes)
        for link in span.links:
            size += _EVENT_BYTES + _size_of_attributes(link.attributes)
    return size


def _size_of_attributes(attributes: Mapping[str, Any] | None) -> int:
    return _size_of_values(attributes.values()) if attributes else 0


def _size_of_values(values: Any) -> int:
    size = _ITEM_BYTES * len(values)
    for value in values:
        if type(value) is str:
            size += len(value) if value.isascii() else 4 * len(value)
        elif type(value) is not int:
            if isinstance(value, str | bytes):
                size += len(value)
            elif isinstance(value, tuple | list):
                size += _size_of_values(value)
            elif isinstance(value, dict):
                size += _size_of_attributes(value)
    return size
