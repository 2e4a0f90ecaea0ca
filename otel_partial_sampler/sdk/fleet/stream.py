"""Announcements, carried by one capped Redis stream that every process writes and reads.

    XADD otel-partial:announcements MAXLEN ~ 10000 * 4bf92f3577b34da6a3ce929d0e0e4736 3

says that this trace has earned a boost of probability 2^-3. A process reads the newest entries
first. So one that starts or reconnects catches up, and under a flood none falls behind.
"""

import re
from collections import deque
from math import inf
from time import monotonic
from typing import NamedTuple

from ...wire.threshold import BITS, EXPONENTS, THRESHOLDS, Threshold
from ..state.announcements import Announcements
from .exchange import Command
from .poller import RedisPoller

KEY = "otel-partial:announcements"
_LENGTH = 10_000
_EXPIRY_SECONDS = 3600
_MOST_WRITTEN, _MOST_READ = 500, 2000  # entries in one round trip
_READS_PER_WAIT, _LONGEST_PAUSE = 10, 1.0
"""Reading at every poll, four times a second, cost a quiet fleet 2% of its CPU time."""
_STALE_SECONDS = 60.0  # An announcement that could not be sent for this long is discarded.
_ADD: Command = "XADD", KEY, "MAXLEN", "~", _LENGTH, "*"
_OLDEST = b"-"


class _Unsent(NamedTuple):
    trace_id: int
    threshold: Threshold
    made_at: float


class AnnouncementStream(Announcements):
    def __init__(self, poller: RedisPoller, max_waiting_bytes: int) -> None:
        super().__init__(max_waiting_bytes)
        self._poller = poller
        self.wait: float | None = None
        """The policy's, in seconds. Nothing is read if it has no `keep: trace`."""
        self._read_due, self._is_reading = -inf, False
        self.sent = self.heard = 0
        self._unsent: deque[_Unsent] = deque(maxlen=_MOST_WRITTEN)
        self._sending: list[_Unsent] = []
        self._last_read = _OLDEST
        self._skips = False
        """An overlong entry would fail every read, so we add an empty one and go on from there."""
        poller.exchanges.append(self)
        poller.after_each_poll.append(self.release_due)

    @property
    def is_connected(self) -> bool:
        return self._poller.is_usable

    def announce(self, trace_id: int, threshold: Threshold, can_keep_spans: bool) -> None:
        if can_keep_spans and self.hear(trace_id, threshold):
            self._unsent.append(_Unsent(trace_id, threshold, monotonic()))

    def flush(self, seconds: float) -> None:
        self._read_due = -inf
        self._poller.flush(seconds)

    def commands(self) -> list[Command]:
        now, wait = monotonic(), self.wait
        stale = now - _STALE_SECONDS
        sending = self._sending + [self._unsent.popleft() for _ in range(len(self._unsent))]
        self._sending = [it for it in sending[-_MOST_WRITTEN:] if it.made_at > stale]
        commands = [(*_ADD, f"{it.trace_id:032x}", EXPONENTS[it.threshold]) for it in self._sending]
        if self._skips:
            commands.append((*_ADD, "skip", ""))
        if commands:
            commands.append(("EXPIRE", KEY, _EXPIRY_SECONDS))
        self._is_reading = False
        if wait and now >= self._read_due and not self._skips:
            self._is_reading = True
            self._read_due = now + min(wait / _READS_PER_WAIT, _LONGEST_PAUSE)
            commands.append(("XREVRANGE", KEY, "+", self._last_read, "COUNT", _MOST_READ))
        return commands

    def received(self, replies: list[object]) -> None:
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        self.sent += len(self._sending)
        rest = replies[len(self._sending) :]
        self._sending = []
        try:
            if self._skips:
                self._last_read = _entry_id(rest[0])
            elif self._is_reading:
                self._read(rest[-1])
        except (TypeError, ValueError, IndexError):
            raise ValueError("it did not answer as Redis does") from None
        self._skips = False

    def failed(self) -> None:
        """What was being sent is sent again, since receiving it twice changes nothing."""
        self._skips |= self._poller.reply_was_too_long
        self._read_due = -inf

    def forked(self) -> None:
        """The parent sends its own."""
        self._unsent.clear()
        self._sending, self._read_due = [], -inf

    def _read(self, entries: object) -> None:
        """They end with the last entry read before, unless the server has lost the stream."""
        if not isinstance(entries, list):
            raise TypeError
        for entry_id, fields in entries[:_MOST_READ]:
            if entry_id != self._last_read and _is_announcement(fields):
                self.heard += 1
                self.hear(int(fields[0], 16), THRESHOLDS[int(fields[1])])
        self._last_read = _entry_id(entries[0][0]) if entries else _OLDEST


def _entry_id(reply: object) -> bytes:
    if not (isinstance(reply, bytes) and re.fullmatch(rb"\d{1,20}-\d{1,20}", reply)):
        raise ValueError
    return reply


def _is_announcement(fields: list[bytes]) -> bool:
    """Later releases may add fields, and other kinds of entry."""
    text = b" ".join(fields[:2])
    return bool(re.fullmatch(rb"[0-9a-f]{32} \d\d?", text)) and int(text[33:]) <= BITS
