"""Whose context each span starts under, and in which order samplers meet the spans.

A span whose parent is missing from the capture was no root when it ran. So it is replayed as a
child of its trace's first root. In a trace without a root, the first such span serves as the root.
"""

from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, run_starts
from ..model.table import KINDS
from ..traces.chains import NONE, doubling_steps, find_rows, on_cycles
from ..traces.trace_batch import TraceBatch

_RECEIVING = KINDS.index("server"), KINDS.index("consumer")
_SENDING = KINDS.index("client"), KINDS.index("producer")
KNOWS_REMOTE, IS_REMOTE = 0x100, 0x200
"""OTLP's flags for whether a span's parent is in another process."""


class Tree(NamedTuple):
    parent: Array
    """The row of each span's parent, or NONE."""
    context_parent: Array
    """The row whose context the span starts under: its parent, or the root. NONE for a root."""
    remote: Array
    orphan: Array
    """The span names a parent that the capture lacks."""
    cyclic: Array
    """The span was its own ancestor, so it is treated as a root."""
    start: Array
    """In nanoseconds since the first start, and never before its context parent's."""
    end: Array
    events: Array
    """In time order: a row for a span's start, and ~row for its end."""


def build_tree(traces: TraceBatch, service: Array, flags: Array) -> Tree:
    captured_start = traces.numbers("start")
    (parent,) = find_rows(traces.trace, traces.span_id, traces.parent_id)
    orphan = (parent == NONE) & (traces.parent_id != 0)
    cyclic = on_cycles(parent)
    parent[cyclic] = NONE

    by_trace = np.lexsort((captured_start, orphan, parent != NONE, traces.trace))
    root = by_trace[run_starts(traces.trace[by_trace])]
    context_parent = np.where(orphan, root[traces.trace], parent)
    context_parent[root] = NONE

    start, depth = _starts_and_depths(captured_start - captured_start.min(), context_parent)
    duration = np.minimum(traces.duration, np.iinfo(np.int64).max - start)
    end = start + duration
    # Within one instant, starts go down the tree, and then ends go up.
    rank = np.concatenate((depth, 2 * len(traces) - depth))
    events = np.lexsort((rank, np.concatenate((start, end))))
    events = np.where(events < len(traces), events, ~(events - len(traces)))
    remote = (context_parent != NONE) & _is_remote(parent, service, traces.numbers("kind"), flags)
    return Tree(
        parent=parent,
        context_parent=context_parent,
        remote=remote,
        orphan=orphan,
        cyclic=cyclic,
        start=start,
        end=end,
        events=events,
    )


def _starts_and_depths(start: Array, context_parent: Array) -> tuple[Array, Array]:
    """Each span's start, delayed to the latest start of its ancestors, and its depth."""
    depth = (context_parent != NONE).astype(np.int64)
    for rows, ancestors in doubling_steps(context_parent):
        start[rows] = np.maximum(start[rows], start[ancestors])
        depth[rows] += depth[ancestors]
    return start, depth


def _is_remote(parent: Array, service: Array, kind: Array, flags: Array) -> Array:
    """A parent in another service is remote. One in the same service is if the flags say so.

    Without such flags, it is if a client or producer span has a server or consumer child.
    """
    known = parent != NONE
    receives = np.isin(kind, _RECEIVING)
    sends = np.isin(kind, _SENDING)
    by_kinds = receives & (sends[parent] | ~known)
    stated = np.where(flags & KNOWS_REMOTE, flags & IS_REMOTE != 0, by_kinds)
    return np.asarray(stated | known & (service != service[parent]))
