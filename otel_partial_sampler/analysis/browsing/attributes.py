"""The attributes that browsing reads. A tuple lists the names of one fact, the newest first."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...wire.attributes import REAL_PARENT, REASON, SKIPPED_SPANS
from ..model.arrays import Array, to_numpy
from ..model.table import Wanted
from ..traces.trace_batch import TraceBatch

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


def key_attributes(
    traces: TraceBatch, rows: Array, more_keys: Sequence[str]
) -> list[dict[str, str]]:
    """For each of these spans, one attribute for each fact, such as its URL or its status code."""
    found: list[dict[str, str]] = [{} for _ in range(len(rows))]
    for names in (*_KEY_FACTS, *((key,) for key in more_keys)):
        lacking = np.arange(len(rows))
        for key in names:
            column = traces.attribute(key).take(rows[lacking])
            present = to_numpy(column.is_valid())
            values = column.drop_null().to_pylist()
            for place, value in zip(lacking[present].tolist(), values, strict=True):
                found[place][key] = value
            lacking = lacking[~present]
    return found
