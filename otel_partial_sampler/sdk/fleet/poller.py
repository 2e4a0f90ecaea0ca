"""The one thread that talks to Redis. No request ever waits for it.

Four times a second it collects the commands that are due, and runs them in one round trip. After
any failure it logs one line, and tries again on a new connection, at most five seconds apart.
"""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from random import SystemRandom
from time import monotonic

from ...extras import naming_the_extra
from ...log import QuietLog, logger
from ..background import Background
from .exchange import Exchange, ReplyTooLong

POLL_SECONDS = 0.25
_LONGEST_RETRY = 5.0
_QUIET_SECONDS = 300.0
"""A failure is logged only after this long without one, so an unstable server is logged once."""


class RedisPoller(Background):
    """Raises at once for a bad URL or a missing redis-py. It connects once a policy needs it."""

    def __init__(self, url: str) -> None:
        super().__init__("otel-partial-redis")
        with naming_the_extra():
            from .server import Server
        self._server = Server(url)
        self._log = QuietLog()
        self.exchanges: list[Exchange] = []
        self.after_each_poll: list[Callable[[], None]] = []
        """These run in the poller's thread, also while Redis is down."""
        self.is_connected: bool | None = None
        """Whether the latest round trip went well. None before the first."""
        self.reply_was_too_long = False
        """Whether that is why the latest failed round trip failed."""
        self._flushes: deque[threading.Event] = deque()
        self._polled = False
        self._retry_after = self._retry_at = 0.0
        self._failed_at = monotonic() - _QUIET_SECONDS

    @property
    def is_usable(self) -> bool:
        """A poller that has yet to connect counts as usable, so a new process misses nothing."""
        return self.is_connected is not False and self.has_thread()

    def flush(self, seconds: float) -> None:
        """Waits at most this long for one more round trip, unless Redis is known to be down."""
        if self.is_usable and threading.current_thread() not in self._threads.values():
            self._flushes.append(done := threading.Event())
            self.poll_soon()
            done.wait(seconds)

    def pause(self) -> float:
        return POLL_SECONDS if self._polled else 0.0

    def poll(self) -> None:
        self._polled = True
        flushes = [self._flushes.popleft() for _ in range(len(self._flushes))]
        if monotonic() >= self._retry_at:
            try:
                self._round_trip()
            except Exception as error:
                self._fail(error)
        for done in flushes:
            done.set()
        for task in self.after_each_poll:
            try:
                task()
            except Exception:
                self._log.warn("Waiting spans are released late after a fault.", traceback=True)

    def forked(self) -> None:
        self._server.disconnect()
        self._flushes, self._polled = deque(), False
        for exchange in self.exchanges:
            exchange.forked()

    def cannot_start(self, error: RuntimeError) -> None:
        self._fail(error)

    def _round_trip(self) -> None:
        due = [(it, commands) for it in self.exchanges if (commands := it.commands())]
        if not due:
            return
        try:
            replies = iter(self._server.run([each for _, commands in due for each in commands]))
        except Exception as error:
            self.reply_was_too_long = isinstance(error, ReplyTooLong)
            for exchange, _ in due:
                exchange.failed()
            raise
        errors = []
        for exchange, commands in due:
            own = [next(replies) for _ in commands]
            try:
                exchange.received(own)
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]
        if self.is_connected is False:
            logger.info("Redis at %s answers again.", self._server.name)
        self.is_connected, self._retry_after = True, 0.0

    def _fail(self, error: Exception) -> None:
        now, self.is_connected = monotonic(), False
        if now - self._failed_at >= _QUIET_SECONDS:
            logger.warning(
                "Redis at %s cannot be used: %s. Until it is back, 'keep: trace' keeps only the "
                "local request, and shared limits stay at their last share. Estimates stay "
                "unbiased. This is logged once for each outage.",
                self._server.name,
                self._server.cause_of(error),
            )
        self._retry_after = min(2 * self._retry_after or 1.0, _LONGEST_RETRY)
        # The jitter keeps a fleet from reconnecting all at once.
        self._failed_at, self._retry_at = now, now + self._retry_after * SystemRandom().random()
        with suppress(Exception):
            self._server.disconnect()
