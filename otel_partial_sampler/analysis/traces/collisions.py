"""Traces and spans that got the same ids by accident, and are told apart here.

After `random.seed(42)`, the SDK gives every request one trace id and one span id. Each root then
begins a trace of its own, which takes the spans that start after it with its randomness.
"""

import numpy as np

from ..model.arrays import SCRAMBLE, Array, run_starts, spread


def traces_apart(
    trace: Array, start: Array, randomness: Array, *, is_root: Array, in_segment: Array
) -> Array:
    """For the spans of colliding traces, a number from 0 up for each trace that they really form.

    The numbers ascend with `trace`.
    """
    order = np.lexsort((~is_root, start, trace))
    # A later segment has a randomness of its own, so it goes by the span that started before it.
    leads = ~in_segment[order]
    leads[run_starts(trace[order])] = True
    leader = np.maximum.accumulate(np.where(leads, np.arange(len(order)), 0))
    draw = np.empty_like(randomness)
    draw[order] = randomness[order[leader]]

    order = np.lexsort((~is_root, start, draw, trace))
    begins = is_root[order]
    begins[1:] |= (np.diff(trace[order]) != 0) | (np.diff(draw[order]) != 0)
    begins[0] = True
    number = np.empty(len(order), np.intp)
    number[order] = begins.cumsum() - 1
    return number


def ids_apart(trace: Array, span_id: Array, start: Array) -> Array:
    """Span ids that no longer repeat within a trace. The earliest span keeps its id."""
    order = np.lexsort((start, span_id, trace))
    begins = np.append(True, (np.diff(trace[order]) != 0) | (np.diff(span_id[order]) != 0))
    starts = np.flatnonzero(begins)
    place = np.arange(len(order)) - spread(starts, starts, len(order))
    apart = span_id.copy()
    apart[order] += place.astype(np.uint64) * SCRAMBLE
    return apart
