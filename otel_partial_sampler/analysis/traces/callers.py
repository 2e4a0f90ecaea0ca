"""Which service called each span.

Services go by the label of their hash here. A caller may have no span among these traces, so its
name is looked up only when all of the input has been seen.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...wire.exported import Origin
from ...wire.stamp import TIE_MASK, hash_of, label_of
from ..model.arrays import Array, factorize
from .chains import NONE

if TYPE_CHECKING:
    from .trace_batch import TraceBatch


class Callers(NamedTuple):
    labels: list[str]
    stamped: Array
    """The place in `labels` of the service in each span's valid stamp, or NONE."""
    own: Array
    """That of each span's own service."""


def find_callers(traces: "TraceBatch") -> Callers:
    stamp = traces.states.stamp()
    valid = (stamp != 0) & ((stamp ^ traces.parent_id) & np.uint64(TIE_MASK) == 0)
    # A sampler such as always_on repeats a kept caller's threshold, which stands for the dropped
    # callers as well. Their calls, which come without a threshold, must not count again.
    valid &= ~traces.states.column(lambda s: s.origin is Origin.RELAYED and s.threshold is None)

    service, names = traces.codes("service")
    known = np.array([int(hash_of(name), 16) for name in names.to_pylist()], np.uint64)
    code, hashes = factorize(np.concatenate((known, stamp[valid] >> np.uint64(32))))
    stamped = np.full(len(traces), NONE)
    stamped[valid] = code[len(known) :]
    labels = [label_of(f"{number:08x}") for number in hashes.to_pylist()]
    return Callers(labels, stamped, code[service])


def under_another_service(traces: "TraceBatch") -> Array:
    """Marks the spans whose parent is in another service, spans of probability 0 aside."""
    service, _ = traces.codes("service")
    parent = traces.ancestry.parent
    return np.asarray((parent != NONE) & traces.ancestry.direct & (service != service[parent]))


def caller_of(traces: "TraceBatch") -> Array:
    """Each span's place in the labels, or NONE. It is the same whenever the span is exported.

    So without a stamp, a parent tells only if it is kept whenever the span is.
    """
    callers, parent = traces.callers, traces.ancestry.parent
    tells = under_another_service(traces) & (traces.ancestry.skipped == 0)
    tells &= traces.start_weight[parent] <= traces.weight
    tells &= (traces.segment[parent] == traces.segment) | (traces.start_weight[parent] == 1)
    return np.where(tells & (callers.stamped == NONE), callers.own[parent], callers.stamped)
