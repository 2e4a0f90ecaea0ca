"""Announcements that pass in memory, as they would through a Redis that never fails."""

from ...sdk.state.announcements import Announcements
from ...wire.threshold import Threshold


class MemoryAnnouncements(Announcements):
    """One process's. It joins `fleet`, a list that all the processes share."""

    def __init__(self, fleet: list["MemoryAnnouncements"]) -> None:
        super().__init__()
        self._fleet = fleet
        fleet.append(self)

    @property
    def is_connected(self) -> bool:
        return True

    def announce(self, trace_id: int, threshold: Threshold, can_keep_spans: bool) -> None:
        """Ignores `can_keep_spans`, since a replay needs the thresholds of dropped spans too."""
        for process in self._fleet:
            process.hear(trace_id, threshold)

    def flush(self, seconds: float) -> None:
        """Nothing is ever outstanding."""
