"""Run-time trouble is logged once, so that it cannot flood the host's log."""

import logging

logger = logging.getLogger("otel_partial_sampler")


class QuietLog:
    """Logs each message once. Messages are constants, so the set of logged ones stays small."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def warn(self, message: str, *arguments: object, traceback: bool = False) -> None:
        if message not in self._logged:
            self._logged.add(message)
            logger.warning(message + " This is logged once.", *arguments, exc_info=traceback)
