"""How a part of the sampler has its commands run on Redis."""

from typing import Protocol

Command = tuple[str | bytes | int | float, ...]


class ReplyTooLong(Exception):
    """The server sent more than we are willing to hold."""


class Exchange(Protocol):
    """Something that the fleet shares. Its methods are called in the poller's thread."""

    def commands(self) -> list[Command]:
        """Those that are due, which may be none."""

    def received(self, replies: list[object]) -> None:
        """Takes a reply for each command, or an exception. Raises to report a bad one."""

    def failed(self) -> None:
        """The round trip failed, and its commands may or may not have run."""

    def forked(self) -> None:
        """Is called in a forked child, before its thread starts."""
