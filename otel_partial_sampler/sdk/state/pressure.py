"""Halves probabilities as an export queue fills, before it would discard spans uncounted.

The queue's length depends on earlier decisions. So it is read at intervals, and only as a trace
enters the process: the spans that a local trace exports cannot change their own probabilities.
Each segment reads the pressure anew. An endless trace that is not split keeps its first reading.
"""

from math import ceil

from opentelemetry.sdk.trace import SpanProcessor

from ...log import QuietLog
from ...policy.running.limit import Clock
from ..internals import ExportQueue, export_queues

_INTERVAL = 0.025
_READINGS_PER_QUEUEFUL = 64  # for traces that come faster than the interval, or a stalled clock
_HALVINGS_WHEN_FULL = 12
# How many halvings are undone each second. A batch leaves the queue all at once. If probabilities
# rose just as fast, weights would vary widely, and that would widen every interval.
_RECOVERY_WHEN_BUSY, _RECOVERY_WHEN_EMPTY = 1, 8


class BackPressure:
    def __init__(self, clock: Clock, log: QuietLog) -> None:
        self._clock = clock
        self._log = log
        self._level = 0.0
        self._read_at = 0.0
        self._traces_left = 0
        self.processors: tuple[SpanProcessor, ...] = ()
        """Each PartialSpanProcessor adds itself when it first meets one of our spans."""
        self.halvings = 0

    def for_new_trace(self) -> int:
        self._traces_left -= 1
        try:
            if self._traces_left <= 0 or self._clock() - self._read_at >= _INTERVAL:
                self._read()
        except Exception:
            self._log.warn("There is no back pressure after a fault.", traceback=True)
            self.halvings = 0
        return self.halvings

    def _read(self) -> None:
        now = self._clock()
        elapsed, self._read_at = max(now - self._read_at, 0.0), now
        queues = [queue for processor in self.processors for queue in export_queues(processor)]
        capacity = min((queue.capacity for queue in queues), default=2048)
        self._traces_left = capacity // _READINGS_PER_QUEUEFUL

        fullness = max(map(_fullness, queues), default=-1.0)
        recovery = _RECOVERY_WHEN_BUSY + max(-fullness, 0.0) * _RECOVERY_WHEN_EMPTY
        self._level = max(self._level - recovery * elapsed, fullness * _HALVINGS_WHEN_FULL, 0.0)
        self.halvings = ceil(self._level)
        if self.halvings:
            self._log.warn(
                "The export queue is filling up, so probabilities are lowered until it drains. "
                "Estimates stay unbiased."
            )


def _fullness(queue: ExportQueue) -> float:
    """-1 when empty, 0 where pressure begins, and 1 when full."""
    harmless = max(queue.capacity // 2, queue.batch_size)  # The exporter waits for a batch.
    excess = len(queue.spans) - harmless
    return excess / (queue.capacity - harmless) if excess > 0 else excess / harmless
