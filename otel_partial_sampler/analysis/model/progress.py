"""The callback by which a long run reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Gets a stage, how much of it is done, and how much there is, or 0 if that is unknown."""


def silent(stage: str, done: int, total: int) -> None:
    """Reports nothing."""
