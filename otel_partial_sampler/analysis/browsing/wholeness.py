"""What each trace is known to lack, and whether it is known to lack nothing.

A dropped span shows in three ways: a kept descendant counts it in `d` or names it as its parent,
its local root counts it in `dr`, or the call that led to it has no child. Work that starts after
its local root has ended, or a message's second consumer, can be dropped without any of these signs.
Only a floor rules that out, so only a trace with the reason `whole` can be known to be whole. A
boost cannot, since it may reach a process too late.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...wire.attributes import REASON
from ..model.arrays import Array, factorize, to_numpy
from ..traces.chains import NONE, passing_over
from . import attributes
from .trees import Trees


class Verdict(IntEnum):
    """From the best to the worst."""

    WHOLE = 0
    NO_SIGN = 1
    """Nothing shows that a span is missing."""
    UNANSWERED_CALL = 2
    """A call's other side has no span, which is right if that side is not instrumented."""
    MISSING = 3


class Wholeness(NamedTuple):
    verdict: Array
    """This, `missing` and `seems_whole` have an entry for each trace. The others go by span."""
    missing: Array
    """At least this many spans are not in the input."""
    seems_whole: Array
    """A floor or a boost kept the trace, and nothing that it should have seems to be missing."""
    unanswered: Array
    """Marks the spans that call or send to another service, and have no child."""
    called_from_outside: Array
    """Marks the entries of whole traces whose remote parent is missing, as a browser's span is."""


def find_wholeness(trees: Trees) -> Wholeness:
    traces, entry = trees.traces, trees.has_reason("whole")
    # Spans of probability 0 leave a `direct` gap, and no trace counts as lacking them.
    begins_segment = traces.states.column(lambda s: s.begins_segment)
    under_gap = (trees.skipped > 0) & (~traces.ancestry.direct | begins_segment)
    called_from_outside = under_gap & entry & (trees.parent == NONE)
    missing = _least_missing(trees, under_gap & ~called_from_outside)

    in_database = to_numpy(trees.first_attribute(attributes.DATABASE).is_valid())
    calls = trees.traces.has_kind("client", "producer") & ~in_database
    unanswered = calls & ~trees.has_child_among(np.ones(len(traces), bool))

    under_floor = entry | (passing_over(trees.parent, ~entry) != NONE) if entry.any() else entry
    floor_ended = begins_segment | traces.states.column(lambda s: s.dropped_descendants > 0)
    verdict = np.select(
        [
            missing > 0,
            trees.count(unanswered | called_from_outside) > 0,
            trees.count(~under_floor | floor_ended) > 0,
        ],
        [Verdict.MISSING, Verdict.UNANSWERED_CALL, Verdict.NO_SIGN],
        Verdict.WHOLE,
    )
    has_reason = trees.count(to_numpy(traces.attribute(REASON).is_valid())) > 0
    chosen = has_reason & (trees.count(entry | (traces.start_weight > traces.weight)) > 0)
    lacks_answer = trees.count(_should_be_answered(trees, calls, unanswered)) > 0
    return Wholeness(
        verdict=verdict,
        missing=missing,
        seems_whole=chosen & (missing == 0) & ~lacks_answer,
        unanswered=unanswered,
        called_from_outside=called_from_outside,
    )


def _least_missing(trees: Trees, under_gap: Array) -> Array:
    """Each kind of sign may count the same spans as the others, so the greatest count holds."""
    traces, count = trees.traces, len(trees.traces.trace_ids)
    reported = np.bincount(traces.trace, _dropped_descendants(trees), count)

    rows = np.flatnonzero(under_gap)
    trace = traces.trace[rows]
    # `skipped` was counted when the span started, so it includes spans that a boost kept later.
    boosted = trees.count(np.isinf(traces.start_weight))[trace]
    gaps = pa.table(
        {
            "trace": trace,
            "ancestor": trees.parent[rows],
            "real_parent": trees.real_parent_id[rows],
            "length": np.maximum(trees.skipped[rows] - boosted, 1),
        }
    )
    # The gaps under one span may share their upper part, but each distinct parent is a span.
    under_one = gaps.group_by(["trace", "ancestor"], use_threads=False).aggregate(
        [("length", "max"), ("real_parent", "count_distinct")]
    )
    least = np.maximum(under_one["length_max"], under_one["real_parent_count_distinct"])
    in_gaps = np.bincount(to_numpy(under_one["trace"]), least, count)
    return np.asarray(np.maximum(reported, in_gaps), np.int64)


def _dropped_descendants(trees: Trees) -> Array:
    """Each local root's `dr`, less the spans that outlived the root and were then boosted."""
    traces = trees.traces
    dropped = traces.states.column(lambda s: s.dropped_descendants, np.int64)
    if not dropped.any():
        return dropped
    root = passing_over(trees.parent, dropped == 0)
    service, end = traces.codes("service")[0], traces.numbers("end")
    kept_later = np.isinf(traces.start_weight) & (end >= end[root]) & (service == service[root])
    under = np.bincount(root[kept_later & (root != NONE)], minlength=len(traces))
    return np.asarray(np.maximum(dropped - under, 0))


def _should_be_answered(trees: Trees, calls: Array, unanswered: Array) -> Array:
    """Tells a call whose other side was dropped from one to a third party, which never has one.

    A message is taken to have a consumer. A call is taken to have a server span if another from the
    same operation to the same host has one.
    """
    found: Array = unanswered & trees.traces.has_kind("producer")
    if not (unanswered & ~found).any():
        return found
    rows = np.flatnonzero(calls)
    url = trees.first_attribute(attributes.URL).take(rows)
    host = pc.struct_field(pc.extract_regex(url, r"//(?P<host>[^/?#]*)"), "host")
    peer, peers = factorize(pc.coalesce(host, trees.first_attribute(attributes.PEER).take(rows)))
    target = trees.operation[rows] * len(peers) + peer
    found[rows] |= np.isin(target, target[~unanswered[rows]]) & unanswered[rows]
    return found
