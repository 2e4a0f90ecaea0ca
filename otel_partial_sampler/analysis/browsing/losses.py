"""Whether all sampled spans reached the input. If not, any trace may lack one without a sign."""

from ..diagnostics.lost_spans import LostSpans
from ..model.read_log import ReadLog
from ..model.times import TimeRange
from ..traces.trace_batch import TraceBatch


class LossCheck:
    """Add every trace of the input before reading `all_arrived` or `warnings`."""

    def __init__(self, log: ReadLog, times: TimeRange) -> None:
        self._log, self._times = log, times
        self._evidence, self._traces = LostSpans(), 0

    def add(self, traces: TraceBatch) -> None:
        self._evidence.add(LostSpans.in_traces(traces, self._times))
        self._traces += len(traces.trace_ids)

    @property
    def all_arrived(self) -> bool:
        return not (self._evidence.losses(self._traces, self._log) or self._log.lacks_spans)

    @property
    def warnings(self) -> list[str]:
        lost = self._evidence.losses(self._traces, self._log)
        return [f"{lost.problem()}. So no trace is known to be whole"] if lost else []
