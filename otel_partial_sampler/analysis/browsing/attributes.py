"""The attributes that browsing reads. Each tuple has one fact's names, the newest first."""

from collections.abc import Iterable, Mapping

from ...wire.attributes import REAL_PARENT, REASON, SKIPPED_SPANS
from ..model.table import Wanted

DATABASE = ("db.system.name", "db.system")
PEER = ("server.address", "net.peer.name")
URL = ("url.full", "http.url")
_HTTP_STATUS = ("http.response.status_code", "http.status_code")
_QUERY = ("db.query.text", "db.statement")

_KEY_FACTS = (
    (*_HTTP_STATUS, "rpc.response.status_code", "rpc.grpc.status_code", "db.response.status_code"),
    ("error.type",),
    (*_QUERY, "url.path", "http.target", *URL, "http.route", *DATABASE, *PEER),
    ("messaging.destination.name", "messaging.destination"),
    ("gen_ai.request.model",),
)
_TO_LIST = (SKIPPED_SPANS, REAL_PARENT, REASON, *DATABASE, *PEER, *URL)


def wanted_to_list(first: Iterable[str] = ()) -> Wanted:
    """The `first` attributes keep their places among the columns."""
    return Wanted([*dict.fromkeys((*first, *_TO_LIST))])


def wanted_to_draw(first: Iterable[str] = ()) -> Wanted:
    keys = (key for names in _KEY_FACTS for key in names)
    return Wanted([*dict.fromkeys((*first, *_TO_LIST, *keys))], failures=True)


def key_attributes(values: Mapping[str, str | None]) -> dict[str, str]:
    """One attribute for each fact that a span has, such as its URL and its status code."""
    found: dict[str, str] = {}
    for names in _KEY_FACTS:
        for key in names:
            if value := values.get(key):
                found[key] = value
                break
    return found
