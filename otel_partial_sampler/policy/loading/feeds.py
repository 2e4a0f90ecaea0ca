"""A policy file or URL as a source of changes, which the sampler polls."""

from collections.abc import Callable
from typing import NamedTuple

from ...errors import PolicyError
from ..language.model import Policy
from .parsing import parse_file, read_file
from .sources import PolicySource, file_named_by, url_named_by

_INTERVAL = 0.5


class Feed(NamedTuple):
    """Where a changing policy comes from."""

    name: str
    """The path or URL to log, without any secret."""
    first: Callable[[], Policy | None]
    """The policy to start with, or None if it cannot be had without waiting."""
    fetch: Callable[[], Policy | None]
    """The policy if it has changed, or else None. Raises an error that should be logged."""
    pause: Callable[[], float]
    """The seconds until the next fetch."""
    forget: Callable[[], None]
    """Makes `fetch` give the policy again, changed or not."""


def feed_of(source: PolicySource) -> Feed | None:
    if url := url_named_by(source):
        from .remote import RemotePolicy

        remote = RemotePolicy(url)
        return Feed(
            name=remote.name,
            first=lambda: None,
            fetch=remote.fetch,
            pause=remote.pause,
            forget=remote.forget,
        )
    if path := file_named_by(source):
        file = _PolicyFile(path)
        return Feed(
            name=path,
            first=file.load,
            fetch=file.fetch,
            pause=lambda: _INTERVAL,
            forget=file.forget,
        )
    return None


class _PolicyFile:
    """Compares contents, since a ConfigMap's symlink swap need change neither size nor time."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._handled = self._latest = self._read()

    def load(self) -> Policy:
        """The policy in the file, as it was last read."""
        if isinstance(self._handled, str):
            raise PolicyError(self._handled)
        return parse_file(self._handled, self._path)

    def fetch(self) -> Policy | None:
        previous, self._latest = self._latest, self._read()
        if self._latest != previous or self._latest == self._handled:
            return None  # A change must last for two reads, since the file may be half written.
        self._handled = self._latest
        return self.load()

    def forget(self) -> None:
        self._handled = ""

    def _read(self) -> bytes | str:
        """The content, or why there is none."""
        try:
            return read_file(self._path)
        except PolicyError as error:
            return str(error)
