"""The URL of a ClickHouse table.

clickhouse://USER@HOST:PORT/DATABASE?table=NAME&margin=1h&timeout=5m   over HTTP
clickhouses://USER@HOST:PORT/DATABASE                                  over HTTPS
chdb:///FOLDER?database=NAME                                           in this process
"""

import os
from dataclasses import dataclass, field
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from ....errors import InputError
from ...model.times import SECOND, parse_duration
from ..base import without_credentials

SCHEMES = ("clickhouse", "clickhouses", "chdb")
DEFAULT_TABLE = "otel_traces"
PASSWORD_VARIABLE = "CLICKHOUSE_PASSWORD"
_USER_VARIABLE = "CLICKHOUSE_USER"
_DEFAULT_MARGIN = 3600 * SECOND
_DEFAULT_TIMEOUT = "300s"
_LONGEST_TIMEOUT = 7 * 86_400  # sockets take no more than some weeks


@dataclass(frozen=True)
class Server:
    host: str
    port: int
    secure: bool
    user: str
    password: str = field(repr=False)
    timeout: int
    """Seconds without a byte. A server shows no progress to a user with `readonly=1`."""


@dataclass(frozen=True)
class Address:
    name: str
    """The URL without its credentials."""
    location: Server | str
    """A server, or chDB's folder."""
    database: str
    """Empty for the user's default."""
    table: str
    margin: int
    """How far around a time range to look for more spans of its traces, at least."""


def parse_address(url: str) -> Address:
    """No message repeats a part of the URL that might be a password."""
    name = without_credentials(url)
    try:
        parts = urlsplit(url)
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        if parts.scheme == "chdb":
            location: Server | str = _folder(parts)
            database = options.pop("database", "")
        else:
            location = _server(parts, options.pop("timeout", _DEFAULT_TIMEOUT))
            database = unquote(parts.path.strip("/"))
        table, margin = options.pop("table", DEFAULT_TABLE), options.pop("margin", None)
        if options or parts.fragment:
            known = "database=" if parts.scheme == "chdb" else "timeout="
            raise InputError(f"the URL takes only {known}, table= and margin=")
        nanoseconds = _DEFAULT_MARGIN if margin is None else parse_duration(margin, "margin")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except ValueError:
        raise InputError(f"{name}: the host or the port cannot be read") from None
    if table != DEFAULT_TABLE:
        name += f"?table={table}"
    return Address(name=name, location=location, database=database, table=table, margin=nanoseconds)


def _server(parts: SplitResult, timeout: str) -> Server:
    if "@" in parts.path + parts.query + parts.fragment:
        raise InputError(
            f"the URL has an @ after its host: put the password in {PASSWORD_VARIABLE}, "
            "or percent-encode it"
        )
    if not parts.hostname:
        raise InputError(f"name a host, as in {parts.scheme}://USER@HOST:PORT/DATABASE")
    secure = parts.scheme == "clickhouses"
    return Server(
        host=f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname,
        port=parts.port or (8443 if secure else 8123),
        secure=secure,
        user=unquote(parts.username or "") or os.environ.get(_USER_VARIABLE, "default"),
        password=unquote(parts.password or "") or os.environ.get(PASSWORD_VARIABLE, ""),
        timeout=min(max(parse_duration(timeout, "timeout") // SECOND, 1), _LONGEST_TIMEOUT),
    )


def _folder(parts: SplitResult) -> str:
    """With two slashes, as in `chdb://spans`, the path is relative."""
    if not (folder := unquote(parts.netloc + parts.path)):
        raise InputError("name a folder, as in chdb:///FOLDER")
    return folder
