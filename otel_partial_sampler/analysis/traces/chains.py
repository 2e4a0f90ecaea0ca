"""Chains of parents, followed for all spans at once. `parent` has a row, or NONE, for each row."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..model.arrays import Array, to_numpy

NONE = -1


def find_rows(trace: Array, span_id: Array, *wanted: Array) -> list[Array]:
    """For each column of ids, the row of that span in the same trace, or NONE."""

    def keys(rows: Array, ids: Array) -> pa.Array:
        pairs = np.column_stack((trace[rows].astype(np.uint64), ids[rows]))
        return pa.Array.from_buffers(pa.binary(16), len(rows), [None, pa.py_buffer(pairs)])

    ids = np.concatenate(wanted)
    named = [np.flatnonzero(column) for column in wanted]
    sought = pa.concat_arrays(list(map(keys, named, wanted)))
    found = np.full(len(ids), NONE)
    found[ids != 0] = to_numpy(
        pc.index_in(sought, keys(np.arange(len(trace)), span_id)).fill_null(NONE)
    )
    return np.split(found, len(wanted))


def doubling_steps(parent: Array) -> Iterator[tuple[Array, Array]]:
    """Pointer jumping: round k gives the rows that have a 2^k-th ancestor, and that one's row.

    Start with a value for each row, and in every round combine `value[rows]` with
    `value[ancestor]`. Each row then has the value of its whole chain, after 17 rounds for a chain
    100,000 deep. On a cycle the rounds never end.
    """
    pointer = parent.copy()
    rows = np.flatnonzero(pointer != NONE)
    while len(rows):
        ancestor = pointer[rows]
        yield rows, ancestor
        pointer[rows] = pointer[ancestor]
        rows = rows[pointer[rows] != NONE]


def on_cycles(parent: Array) -> Array:
    """Marks the spans that are their own ancestors."""
    cyclic = np.zeros(len(parent), bool)
    # No chain has more steps than there are rows, so a step that long ends on a cycle.
    rounds = len(parent).bit_length()
    for _, ancestor in islice(doubling_steps(parent), rounds, rounds + 1):
        cyclic[ancestor] = True
    return cyclic


def passing_over(parent: Array, absent: Array) -> Array:
    """Each span's nearest ancestor that is not absent, or NONE."""
    nearest = parent.copy()
    for rows, ancestor in doubling_steps(np.where(absent[parent], parent, NONE)):
        nearest[rows] = nearest[ancestor]
    return nearest
