"""Sorts out the rows that have the same trace id and span id.

They can be copies of one span, fragments of one span, or the client and server halves of a Zipkin
call. They can also be different spans whose ids collide, as after `random.seed()`. Those differ
from copies in their start times.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...wire.threshold import NEVER
from ..model.arrays import SCRAMBLE, Array, factorize, least_by, spread, to_numpy
from ..model.table import KINDS
from .chains import NONE, find_rows
from .fragments import is_fragment
from .tracestates import read_tracestates

_SERVER, _CLIENT = KINDS.index("server"), KINDS.index("client")
MICROSECOND = 1000
"""Some formats round a start to this, so copies that took two routes may differ by as much."""


class Repeats(NamedTuple):
    counted: Array
    """Marks one copy of each span, the same one in whatever order they were delivered."""
    servers: Array = np.empty(0, np.intp)
    """The rows of the server spans that have their client's id, as Zipkin's tracers give them."""
    clients: Array = np.empty(0, np.intp)
    """The row of the client span for each of those."""
    in_fragments: Sequence[Array] = ()
    """The rows of each span that came in several, one of them a fragment. The best is first."""
    joined: int = 0
    """How many rows went into other rows of their span, and so are no duplicates."""
    colliding: Array = np.empty(0, np.intp)
    """The rows of different spans that have the same ids. Each of them counts."""

    def separate(
        self, *, trace: Array, span_id: Array, parent_id: Array, service: Array
    ) -> tuple[Array, Array]:
        """New span ids and parent ids, in which each of those servers is its client's child.

        A child of the shared id goes to the server, unless only the client is in the child's
        service.
        """
        span_id, parent_id = span_id.copy(), parent_id.copy()
        # With the servers first, a shared id is found at its place among them.
        order = np.concatenate((self.servers, np.arange(len(trace))))
        (found,) = find_rows(trace[order], span_id[order], parent_id[order])
        found = found[len(self.servers) :]
        children = np.flatnonzero((found != NONE) & (found < len(self.servers)))
        server, client = self.servers[found[children]], self.clients[found[children]]
        stays = (service[children] == service[client]) & (service[client] != service[server])

        span_id[self.servers] ^= SCRAMBLE
        parent_id[children[~stays]] = span_id[server[~stays]]
        parent_id[self.servers] = span_id[self.clients]
        return span_id, parent_id


def span_hashes(trace: Array, span_id: Array) -> Array:
    return np.asarray(span_id + trace.astype(np.uint64) * SCRAMBLE)


def find_repeats(trace: Array, span_id: Array, take: Callable[[Array], pa.Table]) -> Repeats:
    """`take` gives the span table for some rows, and is called only if an id repeats.

    A span that came by two routes is exported when either keeps it, so the copy with the lowest
    threshold counts. Next comes the latest end, as a span may be sent before it is finished.
    """
    # Sorting bare hashes is far cheaper than sorting rows, and leaves few rows to compare.
    hashes = span_hashes(trace, span_id)
    ordered = np.sort(hashes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    counted = np.ones(len(trace), bool)
    if not len(repeated):
        return Repeats(counted)

    rows = np.flatnonzero(to_numpy(pc.is_in(hashes, pa.array(repeated))))
    copies = take(rows)
    order = _best_first(copies)
    rows, kind = rows[order], to_numpy(copies["kind"])[order]
    new_id = np.ones(len(rows), bool)
    new_id[1:] = (np.diff(trace[rows]) != 0) | (np.diff(span_id[rows]) != 0)
    starts = np.flatnonzero(new_id)

    def best(among: Array) -> Array:
        """For each row, the place of the first marked one with its id, or the number of rows."""
        places = np.where(among, np.arange(len(rows)), len(rows))
        return spread(np.minimum.reduceat(places, starts), starts, len(rows))

    fragment = is_fragment(copies)[order]
    service = np.append(factorize(copies["service"])[0][order], NONE)  # `best` may find no row
    is_server = kind == _SERVER
    in_servers_service = service[:-1] == service[best(is_server)]
    # A tracer shares the id of whichever span made the call, even if that has no kind.
    spans_services = best(~(fragment | in_servers_service)) < len(rows)
    client = best(kind == _CLIENT)
    client = np.where(client < len(rows), client, best(spans_services & ~(is_server | fragment)))
    is_server |= fragment & (kind == 0) & in_servers_service & (service[:-1] != service[client])
    shares = is_server & (client < len(rows))

    same_ids = np.where(shares, best(shares), best(~shares))
    span = _split_by_start(same_ids, to_numpy(copies["start"])[order], fragment)
    colliding = np.isin(same_ids, same_ids[span != same_ids]) & (span == np.arange(len(rows)))
    counted[rows] = span == np.arange(len(rows))
    parts = np.flatnonzero(np.isin(span, span[fragment]) & (np.bincount(span)[span] > 1))
    parts = parts[np.argsort(span[parts], kind="stable")]
    groups = np.split(rows[parts], np.flatnonzero(np.diff(span[parts])) + 1) if len(parts) else ()
    whole = np.bincount(span[parts[~fragment[parts]]])
    joined = len(parts) - len(groups) - int((whole - 1).clip(min=0).sum())
    return Repeats(
        counted,
        servers=rows[shares],
        clients=rows[client[shares]],
        in_fragments=groups,
        joined=joined,
        colliding=rows[colliding],
    )


def _split_by_start(same_ids: Array, start: Array, fragment: Array) -> Array:
    """For each row, the first row of its span. `same_ids` has the first row with its ids.

    A fragment's start may be missing, so it joins the best of the spans that have its ids.
    """
    rows = np.flatnonzero(~fragment)
    if not len(rows):
        return same_ids
    rows = rows[np.lexsort((start[rows], same_ids[rows]))]
    gap, rounded = np.diff(start[rows]), start[rows] % MICROSECOND == 0
    apart = gap > np.where(rounded[1:] | rounded[:-1], MICROSECOND, 0)
    starts = np.flatnonzero(np.append(True, apart | (np.diff(same_ids[rows]) != 0)))
    first = spread(np.minimum.reduceat(rows, starts), starts, len(rows))
    best = least_by(same_ids[rows], first, len(same_ids))[same_ids[rows]]
    span = same_ids.copy()
    span[rows] = np.where(first == best, same_ids[rows], first)
    return span


def _best_first(copies: pa.Table) -> Array:
    """An order by id. All other columns break ties, so that the order of delivery never does."""
    states = read_tracestates(copies["trace_state"])
    threshold = states.column(lambda s: NEVER if s.threshold is None else s.threshold, np.int64)
    keys = dict.fromkeys(["trace_id", "span_id", "threshold", "end", *copies.column_names])
    order = [(key, "descending" if key == "end" else "ascending") for key in keys]
    return to_numpy(pc.sort_indices(copies.append_column("threshold", pa.array(threshold)), order))
