"""Reads an HTTP or database attribute under the old and the stable semantic conventions alike.

A policy that names `http.response.status_code` also reads `http.status_code`, and the other way
round. The name in the policy comes first: the others are read only from a span that lacks it.
The pairs are those of the conventions' migration guides, and of Python's instrumentations.

`error.type` has no old name, and a server span's `http.url` has no stable one.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from opentelemetry.trace import SpanKind

Attributes = Mapping[str, object]
Reader = Callable[[Attributes, SpanKind | None], object]

_SERVER, _CLIENT = SpanKind.SERVER, SpanKind.CLIENT

# The old name, the stable one, and the kind of span on which they mean the same, or None for any.
# Where a name has several counterparts, the first that a span has is taken.
_RENAMED = (
    ("http.method", "http.request.method", None),
    ("http.status_code", "http.response.status_code", None),
    ("http.scheme", "url.scheme", None),
    ("http.user_agent", "user_agent.original", None),
    ("http.resend_count", "http.request.resend_count", None),
    ("http.flavor", "network.protocol.version", None),
    ("http.url", "url.full", _CLIENT),
    ("net.protocol.version", "network.protocol.version", None),
    ("net.protocol.name", "network.protocol.name", None),
    ("net.transport", "network.transport", None),
    ("net.sock.peer.addr", "network.peer.address", None),
    ("net.peer.ip", "network.peer.address", None),
    ("net.sock.peer.port", "network.peer.port", None),
    ("net.sock.host.addr", "network.local.address", None),
    ("net.sock.host.port", "network.local.port", None),
    ("net.peer.name", "server.address", _CLIENT),
    ("net.peer.port", "server.port", _CLIENT),
    ("net.host.name", "server.address", _SERVER),
    ("http.host", "server.address", _SERVER),
    ("net.host.port", "server.port", _SERVER),
    ("http.client_ip", "client.address", _SERVER),
    ("net.sock.peer.addr", "client.address", _SERVER),
    ("net.peer.ip", "client.address", _SERVER),
    ("net.peer.port", "client.port", _SERVER),
    ("db.system", "db.system.name", None),
    ("db.name", "db.namespace", None),
    ("db.statement", "db.query.text", None),
    ("db.operation", "db.operation.name", None),
)
# `db.collection.name` replaced one name for each of these systems, and `db.sql.table` for the rest.
_COLLECTIONS = {
    "mongodb": "db.mongodb.collection",
    "cassandra": "db.cassandra.table",
    "azure.cosmosdb": "db.cosmosdb.container",
}

_SYSTEMS = {
    "adabas": "softwareag.adabas",
    "cache": "intersystems.cache",
    "cosmosdb": "azure.cosmosdb",
    "db2": "ibm.db2",
    "dynamodb": "aws.dynamodb",
    "firebird": "firebirdsql",
    "h2": "h2database",
    "hanadb": "sap.hana",
    "informix": "ibm.informix",
    "ingres": "actian.ingres",
    "intersystems_cache": "intersystems.cache",
    "maxdb": "sap.maxdb",
    "mssql": "microsoft.sql_server",
    "netezza": "ibm.netezza",
    "oracle": "oracle.db",
    "redshift": "aws.redshift",
    "spanner": "gcp.spanner",
}
_TRANSPORTS, _VERSIONS = {"ip_tcp": "tcp", "ip_udp": "udp"}, {"2.0": "2", "3.0": "3"}
RENAMED_VALUES = {
    **dict.fromkeys(("db.system", "db.system.name"), _SYSTEMS),
    **dict.fromkeys(("net.transport", "network.transport"), _TRANSPORTS),
    **dict.fromkeys(("http.flavor", "net.protocol.version", "network.protocol.version"), _VERSIONS),
}
"""For an attribute, its old values and their stable ones. Either can come under either name."""

_URL = (
    r"(?:[A-Za-z][A-Za-z0-9+.-]*://(?:[^/?#]*@)?\[?(?P<host>(?<=\[)[^\]]*|[^:/?#]*)\]?"
    r"(?::(?P<port>\d+))?)?(?P<path>[^?#]*)(?:\?(?P<query>[^#]*))?"
)


class _Source(NamedTuple):
    """Another attribute from which one can be read."""

    name: str
    kind: SpanKind | None = None
    convert: Callable[[object, Attributes], object] | None = None


def names_of(key: str) -> tuple[str, ...]:
    """This attribute and all that it can be read from, on a span of any kind."""
    return (key, *(source.name for source in _sources(key)))


def fallback_for(key: str) -> Reader | None:
    """Reads the attribute from a span that lacks that name. None if it has no other name."""
    sources = tuple(_sources(key))

    def read(attributes: Attributes, kind: SpanKind | None) -> object:
        for name, only_kind, convert in sources:
            if (only_kind is None or only_kind is kind) and name in attributes:
                value = convert(attributes[name], attributes) if convert else attributes[name]
                if value is not None:
                    return value
        return None

    return read if sources else None


def _sources(key: str) -> Iterator[_Source]:
    for old, stable, kind in _RENAMED:
        if key in (old, stable):
            yield _Source(stable if key == old else old, kind)
    if header := re.fullmatch(r"(http\.(?:request|response)\.header\.)(.*[-_].*)", key):
        prefix, name = header.groups()  # The old conventions spell a header's dashes as `_`.
        yield _Source(prefix + (name.replace("-", "_") if "-" in name else name.replace("_", "-")))
    elif key in ("url.path", "url.query"):
        part = partial(_url_part, key.removeprefix("url."))
        yield from (_Source("http.target", None, part), _Source("http.url", _SERVER, part))
    elif key == "http.target":
        yield _Source("url.path", None, _with_query)
    elif key in ("server.address", "server.port"):  # By default, `requests` gives only the URL.
        part = partial(_url_part, "port" if key == "server.port" else "host")
        yield _Source("http.url", _CLIENT, part)
    elif key == "db.collection.name":
        yield from map(_Source, ("db.sql.table", *_COLLECTIONS.values()))
    elif key in ("db.sql.table", *_COLLECTIONS.values()):
        yield _Source("db.collection.name", None, partial(_collection, key))


def _url_part(part: str, url: object, attributes: Attributes) -> str | None:
    match = re.match(_URL, str(url))
    return (match and match[part]) or None


def _with_query(path: object, attributes: Attributes) -> object:
    return f"{path}?{query}" if (query := attributes.get("url.query")) else path


def _collection(key: str, value: object, attributes: Attributes) -> object:
    system = str(attributes.get("db.system.name") or attributes.get("db.system"))
    return value if key == _COLLECTIONS.get(_SYSTEMS.get(system, system), "db.sql.table") else None
