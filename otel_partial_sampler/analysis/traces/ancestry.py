"""Ancestry: each span's nearest exported ancestor, and how that changes from level to level.

A level is a weight. At a level, a trace has the spans of at most that weight: it is what would
have been exported under a lower randomness. Take this chain, in which `retry` started with weight
8 and a boost kept it at its end:

    span    weight  start weight    its ancestor at level 1     2       4       8
    api     1       1                                     none  none    none    none
    cart    4       4                                                   api     api
    retry   1       8                                     api   api     cart    cart
    query   2       2                                           api     cart    retry

`query` started before the boost, so it names `retry` only where `retry` was kept from its start:
a span is an ancestor from the level of its start weight. At lower levels our samplers *bridge*
it, by passing on its own ancestor. So `cart` is among the ancestors of `query` from level 4, and
`api` is at every level. Had a stock sampler decided `cart`, nothing would name `api` while `cart`
is dropped, and `api` would be an ancestor of `query` only from level 4.
"""

from typing import NamedTuple

import numpy as np

from ...wire.exported import Origin
from ..model.arrays import Array
from .chains import NONE, doubling_steps, on_cycles
from .distinct_spans import DistinctSpans
from .segments import Segments


class Ancestry(NamedTuple):
    parent: Array
    """The row of each span's nearest exported ancestor, or NONE. There are no cycles."""
    skipped: Array
    """How many spans are known to be missing in between."""
    direct: Array
    """All the spans in between have probability 0, so no trace ever shows them."""
    bridges: Array
    """The span's sampler passes on ancestors over dropped spans."""
    dangling: Array
    """The span names a parent or an ancestor that is not in the input."""
    cyclic: Array
    """The span was its own ancestor, and is treated as a root."""

    @property
    def gaps(self) -> Array:
        """Marks the spans whose parent was dropped by their own segment's randomness."""
        return np.asarray(~(self.direct | self.dangling | self.cyclic))


def find_ancestry(spans: DistinctSpans, segments: Segments) -> Ancestry:
    states, parent_id = spans.states, spans.parent_id
    can_be_ancestor = spans.start_weight < np.inf  # kept from its start, and not just by a boost
    ancestor_id = states.ancestor()
    ours = states.column(lambda s: s.origin in (Origin.OURS, Origin.RESAMPLED))
    has_ancestor = states.column(lambda s: s.ancestor is not None)
    skipped = states.column(lambda s: s.dropped_ancestors, np.int64)
    direct = states.column(lambda s: s.direct)

    parent, ancestor = spans.rows_of(parent_id, np.where(has_ancestor, ancestor_id, 0))
    re_parented = ours & (parent_id == ancestor_id)
    real = (parent != NONE) & can_be_ancestor[parent] & ~re_parented
    names_parent = (skipped == 0) & (parent_id != 0)
    if segments.cut.any():
        # Whether a parent in another segment was kept depends on another randomness.
        real &= ~segments.cut | (segments.number[parent] == segments.number)
        names_parent &= ~states.column(lambda s: s.begins_segment)
    parent = np.where(real, parent, ancestor)
    dangling = (parent == NONE) & (has_ancestor | names_parent)
    cyclic = on_cycles(parent)
    parent[cyclic] = NONE
    return Ancestry(
        parent,
        skipped=np.where(real, 0, skipped) + (dangling | cyclic),
        direct=(real | direct) & ~dangling & ~cyclic,
        bridges=states.column(lambda s: s.bridges),
        dangling=dangling,
        cyclic=cyclic,
    )


def ancestor_levels(ancestry: Ancestry, start_weight: Array, wanted: Array) -> Array:
    """For each span, the lowest level at which its chain reaches a wanted span, or infinity."""
    parent, bridges = ancestry.parent, ancestry.bridges
    reached = np.where((parent != NONE) & wanted[parent], start_weight[parent], np.inf)
    # The level from which a chain goes on beyond the parent: any level, if it can be bridged.
    crossed = np.where(bridges & bridges[parent], 1, start_weight[parent])
    for rows, ancestor in doubling_steps(parent):
        reached[rows] = np.minimum(reached[rows], np.maximum(crossed[rows], reached[ancestor]))
        crossed[rows] = np.maximum(crossed[rows], crossed[ancestor])
    return reached


def chain_lengths(ancestry: Ancestry, start_weight: Array, rows: Array, level: Array) -> Array:
    """For each of these rows, the number of spans from it up to its root, at its `level`.

    `rows` must hold whole traces, and `level` must be the same throughout a trace.
    """
    place = np.full(len(start_weight) + 1, NONE)  # the last entry takes NONE to itself
    place[rows] = np.arange(len(rows))
    parent = ancestry.parent[rows]
    ancestors = ((parent != NONE) & (start_weight[parent] <= level)).astype(np.int64)
    bridged = ancestry.bridges[rows] & ancestry.bridges[parent]
    onward = np.where((ancestors > 0) | bridged, place[parent], NONE)
    for places, ancestor in doubling_steps(onward):
        ancestors[places] += ancestors[ancestor]
    return np.asarray(ancestors + 1)
