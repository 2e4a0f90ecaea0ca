"""Runs queries that can only read, and streams their answers: each whole, or with an error."""

import logging
import os
import re
from abc import ABC, abstractmethod
from collections import UserString
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import pyarrow as pa

from ....errors import InputError
from . import settings
from .address import PASSWORD_VARIABLE, Address, Server
from .quoting import Parameters

_SERVER_ERROR = re.compile(r"Code: \d+\. DB::\w*Exception: (.*)")
_LOGIN_REFUSED = re.compile(r"AUTHENTICATION_FAILED|REQUIRED_PASSWORD|HTTP status 401")
_FIXED_SETTING = re.compile(
    rf"(?:Cannot modify '|Setting )({'|'.join(settings.ALWAYS_SENT)})(?:' setting| should)"
)
_CUT_SHORT = (
    "a setting of this user's profile, such as offset or filter, or a proxy cuts answers short"
)
_LONGEST_ERROR = 16 << 10
_LONGEST_MESSAGE = 400

# The driver logs what it then raises, and Python would print that for want of a handler.
logging.getLogger("clickhouse_connect").addHandler(logging.NullHandler())


class Connection(ABC):
    """Any failure is an InputError that names the table's address."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.table_filters = ""
        """The filters that the user's profile puts on tables, as ClickHouse prints them."""

    @abstractmethod
    def stream(self, query: str, parameters: Parameters) -> Iterator[pa.RecordBatch]: ...

    @abstractmethod
    def close(self) -> None: ...

    def rows(self, query: str, parameters: Parameters) -> list[dict[str, Any]]:
        """In any order. Each row brings the number of all, so that a missing one is noticed."""
        counted = f"SELECT *, count() OVER () AS all_rows FROM (\n{query}\n)"
        try:
            rows = [row for batch in self.stream(counted, parameters) for row in batch.to_pylist()]
        except UnicodeError:
            raise InputError(f"{self.name}: a column holds text that is not UTF-8") from None
        if len(rows) < (expected := max([row.pop("all_rows") for row in rows], default=0)):
            raise self.too_few(len(rows), expected)
        return rows

    def row(self, query: str, parameters: Parameters) -> dict[str, Any]:
        """For a query that aggregates without GROUP BY."""
        if not (rows := self.rows(query, parameters)):
            raise self.too_few(0, 1)
        return rows[0]

    def too_few(self, arrived: int, expected: int) -> InputError:
        return InputError(
            f"{self.name}: only {arrived:,} of {expected:,} rows arrived, so nothing is counted: "
            f"{_CUT_SHORT}"
        )


def connect(address: Address) -> closing[Connection]:
    if isinstance(address.location, Server):
        return closing(_ServerConnection(address.name, address.location))
    return closing(_EmbeddedConnection(address.name, address.location))


class _ServerConnection(Connection):
    def __init__(self, name: str, server: Server) -> None:
        import clickhouse_connect
        from clickhouse_connect.driver.exceptions import ClickHouseError
        from urllib3.exceptions import HTTPError

        super().__init__(name)
        self._server = server
        self._errors = (ClickHouseError, HTTPError, OSError)
        try:
            self._client = clickhouse_connect.get_client(
                interface="https" if server.secure else "http",
                host=server.host,
                port=server.port,
                username=server.user,
                password=server.password,
                compress=False,  # ClickHouse compresses Arrow's buffers itself
                autogenerate_session_id=False,
                client_name="otel-partial-sampler",
                send_receive_timeout=server.timeout,
            )
            profile = self._profile()
        except self._errors as error:
            raise self._refusal(error) from None
        self._settings = settings.overrides(profile, name)
        self._clause = settings.clause(self._settings)
        if profile["readonly"].value == "0":
            self._settings["readonly"] = "2"  # Unlike 1, this lets the other settings through.
        if filters := profile.get(settings.TABLE_FILTERS):
            self.table_filters = filters.value

    def stream(self, query: str, parameters: Parameters) -> Iterator[pa.RecordBatch]:
        # The driver would escape a `str`, which is wrong for an Identifier.
        values = {name: UserString(text) for name, text in parameters.encoded().items()}
        query = f"{query}\n{self._clause}"
        try:
            response: Any = self._client.raw_stream(query, values, self._settings, "ArrowStream")
        except self._errors as error:
            raise self._refusal(error) from None
        with closing(response):
            body = _Body(response)
            try:
                yield from pa.ipc.open_stream(body)
                body.expect_end()
            except MemoryError:
                raise
            except (*self._errors, EOFError, pa.ArrowException) as error:
                if not (silence := self._waited_too_long(error)):
                    with suppress(*self._errors):
                        body.read_error()
                found = _SERVER_ERROR.search(body.tail.decode(errors="replace"))
                cause = self._shown(found[0]) if found else silence or "the connection broke"
                raise InputError(
                    f"{self.name}: the answer is incomplete, so nothing is counted: {cause}"
                ) from None

    def close(self) -> None:
        self._client.close()

    def _profile(self) -> dict[str, settings.Setting]:
        """The driver has read the settings too, but a profile's `limit` has cut its list short."""
        rows = self._client.query(
            "SELECT name, value, readonly FROM system.settings "
            f"WHERE name IN {settings.NAMES} {settings.clause(settings.ALWAYS_SENT)}"
        ).result_rows
        profile = {name: settings.Setting(value, bool(fixed)) for name, value, fixed in rows}
        if not profile.keys() >= {"readonly", *settings.ALWAYS_SENT}:
            raise InputError(f"{self.name}: the list of settings is incomplete: {_CUT_SHORT}")
        return profile

    def _waited_too_long(self, error: BaseException | None) -> str | None:
        from urllib3.exceptions import ReadTimeoutError

        while error and not isinstance(error, ReadTimeoutError):
            error = error.__cause__ or error.__context__
        if error is None:
            return None
        seconds = self._server.timeout
        return (
            f"the server sent nothing for {seconds} s; to wait longer, "
            f"add an option to the URL, as in ?timeout={10 * seconds}s"
        )

    def _refusal(self, error: Exception) -> InputError:
        if _LOGIN_REFUSED.search(str(error)):
            return InputError(
                f"{self.name}: the server refused the user or the password; "
                f"give the user in the URL, and the password in {PASSWORD_VARIABLE}"
            )
        if fixed := _FIXED_SETTING.search(str(error)):
            return settings.refusal(self.name, fixed[1])
        if silence := self._waited_too_long(error):
            return InputError(f"{self.name}: {silence}")
        if "server version query" in str(error):  # the driver's first, which has one row
            return InputError(f"{self.name}: either this is no ClickHouse, or {_CUT_SHORT}")
        if (cause := error.__cause__) is None:
            return InputError(f"{self.name}: {self._shown(str(error))}")
        while deeper := cause.__cause__ or cause.__context__:
            cause = deeper
        protocol = "HTTPS" if self._server.secure else "HTTP"
        return InputError(f"{self.name}: no answer over {protocol}: {self._shown(str(cause))}")

    def _shown(self, message: str) -> str:
        """A proxy's error page may repeat the request."""
        password = self._server.password
        return _shortened(message.replace(password, "***") if password else message)


class _Body:
    """An HTTP body that must hold one whole Arrow stream.

    Arrow takes the end of its input for the end of a stream, even without the closing marker. A
    proxy may end a broken answer in good order, so HTTP's own framing does not tell either.
    """

    closed = False

    def __init__(self, response: Any) -> None:
        self._response = response
        self.tail = b""
        """The last bytes, where ClickHouse puts an error that came after the first rows."""

    def read(self, size: int) -> bytes:
        parts = []
        while size:
            if not (part := self._next(size)):
                raise EOFError
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def expect_end(self) -> None:
        if self._next(_LONGEST_ERROR):
            raise EOFError

    def read_error(self) -> None:
        self._next(_LONGEST_ERROR)

    def _next(self, size: int) -> bytes:
        # Unlike `read`, this hands over what came before a break.
        part: bytes = self._response.read1(min(size, 1 << 20))
        self.tail = self.tail[-_LONGEST_ERROR:] + part[-_LONGEST_ERROR:]
        return part


class _EmbeddedConnection(Connection):
    """chDB by its own interface, since clickhouse-connect holds its Arrow answers in memory."""

    def __init__(self, name: str, folder: str) -> None:
        import chdb

        super().__init__(name)
        self._errors = (RuntimeError, chdb.ChdbError)
        if not os.path.isdir(os.path.join(folder, "metadata")):  # chDB would create one
            raise InputError(f"{name}: there is no chDB database in {folder}")
        try:
            self._session = chdb.connect(os.path.realpath(folder))
        except self._errors as error:
            cause = _shortened(str(error))
            raise InputError(
                f"{name}: chDB cannot open the folder; is it in use? {cause}"
            ) from None
        self._session.query("SET output_format_arrow_compression_method = 'none', readonly = 2")

    def stream(self, query: str, parameters: Parameters) -> Iterator[pa.RecordBatch]:
        try:
            blocks = self._session.send_query(query, "ArrowStream", params=parameters.encoded())
            with closing(blocks):
                for block in blocks:
                    yield from pa.ipc.open_stream(block.bytes())
        except self._errors as error:
            raise InputError(f"{self.name}: {_shortened(str(error))}") from None

    def close(self) -> None:
        self._session.close()


def _shortened(message: str) -> str:
    """ClickHouse's own sentence, if the message has one. It may go on to quote the whole query."""
    if found := _SERVER_ERROR.search(message):
        message = re.split(r" \(version |:? In scope |: while executing ", found[1])[0]
    return message.strip()[:_LONGEST_MESSAGE]
