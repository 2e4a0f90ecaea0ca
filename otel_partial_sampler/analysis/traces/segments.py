"""Segments: the parts of a trace that were sampled by different randomness.

They are kept or dropped independently, so the paper's Algorithm 1 is applied to each by itself.
They are recognized by their randomness, because not every service passes on `sg` in `pts`.
"""

from typing import NamedTuple

import numpy as np

from ...wire.threshold import MAX_RANDOMNESS
from ..model.arrays import Array, least_by
from .chains import NONE
from .distinct_spans import DistinctSpans


class Segments(NamedTuple):
    number: Array
    """Each span's segment. A trace's first has the trace's own number."""
    later: Array
    """Marks the spans outside their trace's first segment."""
    cut: Array
    """Marks the spans of later segments that our sampler began, by cutting a long trace.

    Ancestry stops at such a cut. Other later segments come from a service that drew a new `rv`.
    """


def find_segments(traces: DistinctSpans) -> Segments:
    number = traces.trace
    later, cut = np.zeros((2, len(traces)), bool)
    if not traces.states.any_explicit_randomness:
        return Segments(number, later, cut)

    randomness = traces.randomness
    explicit = randomness != traces.trace_id_words & np.uint64(MAX_RANDOMNESS)
    has_sg = explicit & traces.states.column(lambda s: s.in_segment)
    any_randomness = np.zeros(len(traces.trace_ids), np.uint64)
    any_randomness[number] = randomness
    divided = traces.in_any(has_sg | (randomness != any_randomness[number]))
    if divided.any():
        divided &= traces.in_any(_shows_sampling(traces, has_sg))
    if not divided.any():
        return Segments(number, later, cut)

    rows = np.flatnonzero(divided)
    draw = draws_of(number[rows], randomness[rows])
    count = draw.max() + 1

    def has(spans: Array) -> Array:
        return np.bincount(draw[spans[rows]], minlength=count) > 0

    trace = np.zeros(count, np.intp)
    trace[draw] = number[rows]
    at_cut = has(has_sg)
    # Spans of probability 1 depend on no randomness, so without a cut they need no segment.
    first = ~at_cut & ~has(traces.start_weight > 1)
    # Of the other uncut segments, the first is one with a root, then without `rv`, then earliest.
    start = least_by(draw, traces.numbers("start")[rows].astype(float), count)
    order = np.lexsort((start, has(explicit), ~has(traces.parent_id == 0), trace))
    order = order[(~at_cut & ~first)[order]]
    first[order[np.unique(trace[order], return_index=True)[1]]] = True

    number = number.copy()
    number[rows] = np.where(first[draw], number[rows], len(traces.trace_ids) + draw)
    later[rows], cut[rows] = ~first[draw], at_cut[draw]
    return Segments(number, later, cut)


def draws_of(trace: Array, randomness: Array) -> Array:
    """A number for each distinct randomness in each trace."""
    order = np.lexsort((randomness, trace))
    changed = (np.diff(trace[order]) != 0) | (np.diff(randomness[order]) != 0)
    draw = np.zeros(len(trace), np.int64)
    draw[order[1:]] = np.cumsum(changed)
    return draw


def _shows_sampling(traces: DistinctSpans, has_sg: Array) -> Array:
    """Marks the spans that show that some of their trace had a probability below 1.

    A limit cuts long traces even while it keeps everything. The parent ids then lead across the
    cuts, and nothing is gained by dividing the trace.
    """
    has_dropped = traces.states.column(lambda s: s.dropped_descendants > 0 or not s.direct)
    tops = has_sg & traces.states.column(lambda s: s.ancestor is None)
    (parent,) = traces.rows_of(np.where(tops, traces.parent_id, 0))
    return np.asarray((traces.start_weight > 1) | has_dropped | tops & (parent == NONE))
