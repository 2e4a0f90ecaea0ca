"""Notices that `parent` follows a sampled flag which is not always what its threshold says.

A platform such as Cloud Run sets the flag by its own choice, and forwards `th`. A span that follows
the flag is then exported less often than its `th` says. One header cannot show this: JavaScript's
sampler also leaves its caller's `th` in place when it drops a span, and raises it when it keeps
one, so following `th` against the flag would count too much there. The sign is one threshold that
comes both with the flag and without it, though the randomness reaches it.
"""

from ...log import QuietLog
from ...wire.threshold import Threshold

_MOST_THRESHOLDS = 256


class ClearedFlags:
    def __init__(self, log: QuietLog) -> None:
        self._log = log
        self.thresholds: set[Threshold] = set()
        """Those that came without the flag."""

    def note(self, threshold: Threshold) -> None:
        if len(self.thresholds) < _MOST_THRESHOLDS:
            self.thresholds.add(threshold)

    def warn(self) -> None:
        self._log.warn(
            "Something in front of this service, such as Cloud Run, clears the sampled flag of "
            "kept traces, so counts are too low. Use a probability or a limit without 'parent'."
        )
