"""Separates traces and spans that got the same ids by accident.

After `random.seed(42)`, the SDK gives every request the same trace id and span ids. Each root is
then taken to begin a trace of its own. Any other span joins the latest root that started before it
and has the same randomness.
"""

import numpy as np

from ..model.arrays import SCRAMBLE, Array, places_in_runs, run_starts


def separate_traces(
    trace: Array, start: Array, randomness: Array, *, is_root: Array, in_segment: Array
) -> Array:
    """For the spans of colliding traces, a number from 0 up for each trace that they really form.

    The numbers ascend with `trace`.
    """
    order = np.lexsort((~is_root, start, trace))
    # A later segment has a randomness of its own, so its spans take that of an earlier span.
    is_anchor = ~in_segment[order]
    is_anchor[run_starts(trace[order])] = True
    anchor = np.maximum.accumulate(np.where(is_anchor, np.arange(len(order)), 0))
    draw = np.empty_like(randomness)
    draw[order] = randomness[order[anchor]]

    order = np.lexsort((~is_root, start, draw, trace))
    begins = is_root[order]
    begins[1:] |= (np.diff(trace[order]) != 0) | (np.diff(draw[order]) != 0)
    begins[0] = True
    number = np.empty(len(order), np.intp)
    number[order] = begins.cumsum() - 1
    return number


def distinct_span_ids(trace: Array, span_id: Array, start: Array) -> Array:
    """Span ids that no longer repeat within a trace. The earliest span keeps its id."""
    order = np.lexsort((start, span_id, trace))
    begins = np.append(True, (np.diff(trace[order]) != 0) | (np.diff(span_id[order]) != 0))
    starts = np.flatnonzero(begins)
    place = places_in_runs(starts, len(order))
    distinct = span_id.copy()
    distinct[order] += place.astype(np.uint64) * SCRAMBLE
    return distinct
