"""Which service called each span.

A service is identified here by the hash of its name, written as a label such as `#c7761e58`. A
caller may have no span among these traces, so its name is looked up only after all input is read.
"""

from typing import NamedTuple

import numpy as np

from ...wire.draws import Arrival
from ...wire.exported import Origin
from ...wire.stamp import TIE_MASK, hash_of, label_of
from ..model.arrays import Array, factorize
from .chains import NONE
from .distinct_spans import DistinctSpans


class Callers(NamedTuple):
    labels: list[str]
    stamped: Array
    """The place in `labels` of the service in each span's valid stamp, or NONE.

    A request that began a new segment as it arrived has no ancestry that leads to its caller. If
    its remote parent had probability 1, the service of that parent is used in place of a stamp.
    """
    own: Array
    """The place in `labels` of each span's own service."""


def find_callers(spans: DistinctSpans) -> Callers:
    stamp = spans.states.stamp()
    valid = (stamp != 0) & ((stamp ^ spans.parent_id) & np.uint64(TIE_MASK) == 0)
    # A sampler such as always_on repeats the threshold of a kept remote parent, so that span also
    # stands for the calls from dropped ones. Those come without a threshold, and must not count.
    valid &= ~spans.states.column(lambda s: s.origin is Origin.RELAYED and s.threshold is None)

    service, names = spans.codes("service")
    known = np.array([int(hash_of(name), 16) for name in names.to_pylist()], np.uint64)
    code, hashes = factorize(np.concatenate((known, stamp[valid] >> np.uint64(32))))
    stamped = np.full(len(spans), NONE)
    stamped[valid] = code[len(known) :]
    cut = spans.states.column(lambda s: s.signs.arrival == Arrival.CUT_UNDER_SAMPLED_PARENT)
    if (cut := cut & ~valid).any():
        (parent,) = spans.rows_of(np.where(cut, spans.parent_id, 0))
        rows = np.flatnonzero((parent != NONE) & (spans.start_weight[parent] == 1))
        stamped[rows] = code[service[parent[rows]]]
    labels = [label_of(f"{number:08x}") for number in hashes.to_pylist()]
    return Callers(labels, stamped=stamped, own=code[service])
