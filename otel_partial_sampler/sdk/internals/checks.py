"""Tries an assumption, and tells the operator if it has failed."""

from collections.abc import Callable

from ...log import QuietLog

_log = QuietLog()
_failed: set[str] = set()


def holds(check: Callable[[], bool], subject: str, consequence: str) -> bool:
    """A check that raises has failed."""
    try:
        if check():
            return True
    except Exception:
        pass
    report(subject, consequence)
    return False


def nothing_has_failed() -> bool:
    return not _failed


def report(subject: str, consequence: str) -> None:
    _failed.add(subject)
    _log.warn(
        f"This version of OpenTelemetry has changed {subject}, so {consequence}. "
        "Weights stay right. A newer otel-partial-sampler may support it in full."
    )
