"""How much a sample may lack of the first segment of a trace that was cut.

That segment has hundreds of spans under one randomness, where later ones have a few. Most samples
hold none of its heavy spans, and so show none of their variance. But a cut proves that the segment
was full, which tells how many are missing.
"""

import numpy as np

from ....wire.draws import USUAL_SPLIT_AFTER
from ...model.arrays import Array, factorize, greatest_by
from ...query.selection import Group, Groups
from ...traces.trace_batch import TraceBatch


def greatest_shortfall(
    traces: TraceBatch, rows: Array, groups: Groups, level: Array
) -> dict[Group, float]:
    """For each group, the most items that one trace's first segment may lack.

    `rows` are the items, each counted `level` times. The missing spans are taken to be like those
    of the later segments.
    """
    sampled = traces.segments.cut[rows] & (level > 1)
    trace, count = traces.trace[rows], len(traces.trace_ids)
    cell, cells = factorize(groups.code * count + trace)
    shortfall = np.bincount(cell, _missing_per_later_span(traces)[trace] * level * sampled)
    return Groups(cells.to_numpy() // count, groups.labels).greatest(shortfall)


def _missing_per_later_span(traces: TraceBatch) -> Array:
    """For each trace, the spans that its first segment lacks, per span of its later ones.

    Only the services that cut the trace are counted.
    """
    segments, count = traces.segments, len(traces.trace_ids)
    service, names = traces.codes("service")
    local, _ = factorize(traces.trace * len(names) + service)
    tops = segments.cut & traces.states.column(lambda s: s.begins_segment)
    weight = np.where(np.bincount(local, tops)[local] > 0, traces.weight, 0)
    first = np.bincount(traces.trace, np.where(segments.later, 0, weight), count)
    later = np.bincount(traces.trace, np.where(segments.cut, weight, 0), count)
    split_after = traces.states.column(lambda s: s.signs.split_after, float)
    full = greatest_by(traces.trace, split_after * tops, count)
    full[full == 0] = USUAL_SPLIT_AFTER  # Only a segment's top has `sa`, and none was kept.
    # One item of weight 128 under the only later span does not show that each span has 128.
    heaviest = greatest_by(traces.trace, traces.weight * segments.cut, count)
    return np.asarray((full - first).clip(min=0) / np.maximum(later, heaviest).clip(min=1))
