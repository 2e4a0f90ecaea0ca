"""One line of progress on a terminal, for runs that take over a second."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0
_UPDATE_SECONDS = 0.2
_BAR = 24
_WIDTH = 44


@contextmanager
def show_progress(
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Callable[[str, int, int], None]]:
    """Gives a function of a stage, the amount done and the total. With no total, it is bytes."""
    due = clock() + _QUIET_SECONDS
    shown = False

    def report(stage: str, done: int, total: int) -> None:
        nonlocal due, shown
        if clock() < due or not sys.stderr.isatty():
            return
        due, shown = clock() + _UPDATE_SECONDS, True
        if done <= total > 0:
            _overwrite_line(f"{stage} [{'#' * (_BAR * done // total):{_BAR}}] {done / total:.0%}")
        else:
            _overwrite_line(f"{stage} {done / 1e6:,.0f} MB")

    try:
        yield report
    finally:
        if shown:
            _overwrite_line("")


def _overwrite_line(line: str) -> None:
    print(f"\r{line:{_WIDTH}}\r", end="", file=sys.stderr, flush=True)
