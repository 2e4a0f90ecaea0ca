"""Finds the traces that may share their randomness with traces in other tables.

Any trace that was sampled by an `rv` may, as the requests of one session do. Traces that were
sampled by their ids are taken to share nothing, unless two in this table have the same randomness.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...wire.threshold import MAX_RANDOMNESS
from ..model.arrays import Array, decode_ids, factorize, text_bytes, to_numpy
from .tracestates import read_tracestates


class FirstDraws(NamedTuple):
    """For each span, the randomness of its trace's first span with a probability below 1."""

    randomness: Array
    exists: Array
    """The trace has such a span."""
    is_explicit: Array
    """The randomness is not that of the trace id."""
    ids_repeat: bool
    """Whether some of the traces have the same randomness from different ids."""


class Sharing(NamedTuple):
    alone: pa.Table
    may_share: pa.Table


def apart_by_sharing(table: pa.Table) -> Sharing:
    """The table holds whole traces, and so does each part."""
    chunks = (text_bytes(chunk)[0] for chunk in table["trace_state"].chunks if len(chunk))
    if any(b"rv:" in text.tobytes() for text in chunks) or _ids_share_their_end(table):
        draws = first_draws(table)
        may_share = draws.exists & (draws.is_explicit | draws.ids_repeat)
        if may_share.any():
            return Sharing(table.filter(~may_share), table.filter(may_share))
    return Sharing(table, table[:0])


def first_draws(table: pa.Table) -> FirstDraws:
    """Later segments are ignored, since each has drawn a randomness for itself."""
    trace, trace_ids = factorize(table["trace_id"])
    words = decode_ids(pa.chunked_array([trace_ids]))[1::2]
    states = read_tracestates(table["trace_state"])
    randomness = states.randomness(words[trace])
    rows = np.flatnonzero(states.column(lambda s: s.threshold != 0 and not s.in_segment))
    rows = rows[np.lexsort((randomness[rows], to_numpy(table["start"])[rows]))[::-1]]

    first, exists = np.zeros(len(trace_ids), np.uint64), np.zeros(len(trace_ids), bool)
    first[trace[rows]], exists[trace[rows]] = randomness[rows], True  # The last assignment wins.
    is_explicit = first != words & np.uint64(MAX_RANDOMNESS)
    from_ids = first[exists & ~is_explicit]
    return FirstDraws(
        randomness=first[trace],
        exists=exists[trace],
        is_explicit=is_explicit[trace],
        ids_repeat=len(np.unique(from_ids)) < len(from_ids),
    )


def _ids_share_their_end(table: pa.Table) -> bool:
    words = decode_ids(table["trace_id"])
    ends = words[1::2] & np.uint64(MAX_RANDOMNESS)
    distinct = (np.count_nonzero(np.diff(np.sort(ids))) for ids in (ends, words[::2] ^ words[1::2]))
    return len(set(distinct)) > 1
