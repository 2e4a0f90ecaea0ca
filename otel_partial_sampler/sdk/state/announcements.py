"""Announcements: the traces that have earned a `keep: trace` boost, here or elsewhere.

An announcement is a trace id and the boost's threshold. Anyone who can write to Redis can make one,
so it is remembered in bounded memory, and raises a bounded number of spans in each process.
"""

from abc import ABC, abstractmethod
from typing import Protocol

from ...policy.language.implied import MAX_SPANS_PER_REQUEST
from ...wire.threshold import NEVER, Threshold

DEFAULT_WAITING_BYTES = 64_000_000
_GENERATION = 16_384
"""At least this many recent traces are remembered, and at most twice as many, in about 6 MB."""


class Buffer(Protocol):
    """Where a processor's spans wait."""

    released_early: int

    @property
    def spans_waiting(self) -> int: ...

    def release_due(self) -> None: ...


class _Announced:
    __slots__ = ("spans_left", "threshold")

    def __init__(self, threshold: Threshold) -> None:
        self.threshold, self.spans_left = threshold, MAX_SPANS_PER_REQUEST


class Announcements(ABC):
    """The announcements that one process knows of. A subclass sends its own to the others."""

    def __init__(self, max_waiting_bytes: int = DEFAULT_WAITING_BYTES) -> None:
        self.max_waiting_bytes = max_waiting_bytes
        self._recent: dict[int, _Announced] = {}
        self._older: dict[int, _Announced] = {}
        self.buffers: tuple[Buffer, ...] = ()
        """Each processor adds its own when it first has spans to hold."""

    @property
    @abstractmethod
    def is_connected(self) -> bool:
        """While this is false, no span waits past its request."""

    @abstractmethod
    def announce(self, trace_id: int, threshold: Threshold, can_keep_spans: bool) -> None:
        """Must not block. If `can_keep_spans` is false, the announcement need not be sent."""

    @abstractmethod
    def flush(self, seconds: float) -> None:
        """Sends and receives what is outstanding, waiting at most this long."""

    def hear(self, trace_id: int, threshold: Threshold) -> bool:
        """Remembers an announcement. Returns whether it is its trace's lowest threshold so far."""
        known = self._recent.get(trace_id) or self._older.get(trace_id)
        if known is not None and known.threshold <= threshold:
            return False
        if len(self._recent) >= _GENERATION:
            self._older, self._recent = self._recent, {}
        # The count of spans starts afresh, since a worse announcement is sent only at some values
        # of the randomness, and so must not affect what a better one keeps.
        self._recent[trace_id] = _Announced(threshold)
        return True

    def has_heard_of(self, trace_id: int) -> bool:
        return trace_id in self._recent or trace_id in self._older

    def threshold_for(self, trace_id: int, spans: int) -> Threshold:
        """The trace's lowest announced threshold, or NEVER. Counts `spans` against its bound."""
        known = self._recent.get(trace_id) or self._older.get(trace_id)
        if known is None or known.spans_left <= 0:
            return NEVER
        known.spans_left -= spans
        return known.threshold

    def release_due(self) -> None:
        """Call this several times a second."""
        for buffer in self.buffers:
            buffer.release_due()
