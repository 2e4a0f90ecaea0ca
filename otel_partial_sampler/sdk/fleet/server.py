"""One connection to a Redis or Valkey server, through redis-py. Imported only if Redis is set.

It uses redis-py's bare connection, which the Redis instrumentation does not trace. A round trip is
bounded in time and in bytes, whatever the server sends, and no message of ours holds a password.
"""

import re
from collections.abc import Sequence
from time import monotonic
from typing import Any
from urllib.parse import quote, urlsplit

import redis
from redis.connection import parse_url

from ...text import printable
from .exchange import Command, ReplyTooLong

_SILENCE_SECONDS = 2.0
_ROUND_TRIP_SECONDS = 5.0
_MAX_REPLY_BYTES = 2 << 20
_BAD_URL = (
    "a Redis URL looks like redis://:PASSWORD@HOST:6379/0, or begins with rediss:// for TLS or "
    "unix:// for a socket; percent-encode the password, and check any options after the ?"
)


class _BoundedSocket:
    """Wraps a socket, and fails once a reply is too long or too slow."""

    def __init__(self, socket: Any) -> None:
        self._socket = socket
        self.begin_round_trip()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def begin_round_trip(self) -> None:
        self._bytes_left, self._deadline = _MAX_REPLY_BYTES, monotonic() + _ROUND_TRIP_SECONDS

    def recv(self, *arguments: Any) -> Any:
        data = self._socket.recv(*arguments)
        self._count(len(data))
        return data

    def recv_into(self, *arguments: Any) -> int:  # what hiredis calls, where it is installed
        return self._count(self._socket.recv_into(*arguments))

    def _count(self, received: int) -> int:
        self._bytes_left -= received
        if self._bytes_left < 0:
            raise ReplyTooLong(f"it sent over {_MAX_REPLY_BYTES >> 20} MiB in one reply")
        if monotonic() > self._deadline:
            raise TimeoutError
        return received


class Server:
    """Raises ValueError at once for a bad URL, and connects only when it has commands to run."""

    def __init__(self, url: str) -> None:
        try:
            parts, options = urlsplit(url), dict(parse_url(url))  # type: ignore[no-untyped-call]
            is_socket = parts.scheme == "unix"
            # After a bare / or # in a password, its beginning would be taken for the address.
            is_plain = parts.hostname and re.fullmatch("/?[0-9]*", parts.path)
            if "@" in parts.query + parts.fragment or not (parts.path if is_socket else is_plain):
                raise ValueError
            self._kind = options.pop("connection_class", redis.Connection)
            if parts.scheme == "rediss":
                options.setdefault("ssl_check_hostname", True)
            timeouts = dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SILENCE_SECONDS)
            self._options = {**options, **timeouts, "protocol": 2}
            self._socket: _BoundedSocket | None = None
            self._connection = self._new_connection()
            "".encode("idna")  # An import in the thread could leave its lock held in a fork.
        except Exception:
            raise ValueError(_BAD_URL) from None
        address = parts.path if is_socket else parts.netloc.rpartition("@")[2]
        self.name = printable(f"{parts.scheme}://{address}")
        """Without the user, the password and the options."""
        given = [str(options.get(key, "")) for key in ("password", "username", "ssl_password")]
        self._secrets = {form for secret in given if secret for form in (secret, quote(secret))}

    def run(self, commands: Sequence[Command]) -> list[object]:
        """One round trip. A command that the server refuses has an exception for its reply."""
        connection = self._connection
        if self._socket is not None:
            self._socket.begin_round_trip()
        connection.send_packed_command(connection.pack_commands(commands))
        replies: list[object] = []
        for _ in commands:
            try:
                replies.append(connection.read_response())
            except redis.ResponseError as error:
                replies.append(error)
        return replies

    def disconnect(self) -> None:
        """In a forked child, redis-py closes only the child's copy of the socket."""
        old, self._connection, self._socket = self._connection, self._new_connection(), None
        old.disconnect()

    def cause_of(self, error: Exception) -> str:
        """For the log. A server may repeat what we sent, so text with a secret is left out."""
        if isinstance(error, redis.AuthenticationError):
            return "it refused the user or the password"
        if isinstance(error, redis.TimeoutError | TimeoutError):
            return "it did not answer in time"
        if isinstance(error, redis.InvalidResponse):
            return "its answer was not in Redis's protocol"
        text = str(error)
        if any(secret[:16] in text for secret in self._secrets):
            return f"it answered with an error ({type(error).__name__})"
        return printable(text[:200]).rstrip(".") or type(error).__name__

    def _new_connection(self) -> Any:
        connection = self._kind(**self._options)
        connect = connection._connect

        def connect_bounded() -> _BoundedSocket:
            self._socket = _BoundedSocket(connect())
            return self._socket

        connection._connect = connect_bounded
        return connection
