"""Finds services that a tail sampler has undercounted.

A tail sampler that keeps every trace with an error sees an error only if its span was kept. Behind
a callee at 1/8, it lets a failed request through one time in eight, and the caller's span still
says that it had probability 1. The trace's randomness shows this. Where thresholds are true,
the randomness of a kept span is uniform between its threshold and the maximum. Here, it is always
in the top eighth.

Fisher's method tests for that. If u is the share of that range that exceeds the randomness,
then -log(u) is exponential with mean 1, and its sum over n traces has a gamma distribution.

The test needs a handful of such traces, so silence does not prove a set-up right. A stage that
leaves `th` alone shows no such sign.
"""

import operator
from collections import Counter
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from ...wire.threshold import NEVER
from ..statistics.intervals import gamma_quantile
from ..traces.trace_batch import TraceBatch
from .check import listed_services
from .data_quality import resampled
from .merging import merge_by

_FALSE_ALARMS = 1e-4
"""The chance of a warning for a service whose thresholds are true."""
_MOST_SURPRISE = 5.0
"""A cap on each trace's -log(u), so that one or two with a hand-picked `rv` prove nothing."""


@dataclass
class TailSampling:
    """By service, the traces that were tested and the sum of -log(u) over them."""

    traces: Counter[str] = field(default_factory=Counter)
    surprise: dict[str, float] = field(default_factory=dict)

    @classmethod
    def in_traces(cls, traces: TraceBatch) -> "TailSampling":
        """Tests the lightest spans of each trace, since those are the first to be undercounted.

        It tests only if a later stage has raised some thresholds, and only spans that it left
        alone.
        """
        raised = resampled(traces)
        if not raised.any():
            return cls()
        threshold = traces.states.column(
            lambda s: NEVER if s.threshold is None else s.threshold, np.uint64
        )
        lightest = np.full(len(traces.trace_ids), NEVER, np.uint64)
        np.minimum.at(lightest, traces.trace, threshold)
        randomness = traces.randomness
        rows = np.flatnonzero(
            ~raised & (threshold == lightest[traces.trace]) & (threshold <= randomness)
        )

        service, names = traces.codes("service")
        pairs = traces.trace[rows].astype(np.int64) * len(names) + service[rows]
        rows = rows[np.unique(pairs, return_index=True)[1]]
        u = (np.uint64(NEVER) - randomness[rows]) / (np.uint64(NEVER) - threshold[rows])
        surprise = np.minimum(-np.log(u), _MOST_SURPRISE)
        sums = np.bincount(service[rows], surprise, len(names)).tolist()
        return cls(
            traces=traces.count_by_service(rows),
            surprise=dict(zip(names.to_pylist(), sums, strict=True)),
        )

    def add(self, other: "TailSampling") -> None:
        self.traces += other.traces
        merge_by(operator.add, self.surprise, other.surprise)

    def warnings(self) -> list[str]:
        undercounted = sorted(
            service
            for service, traces in self.traces.items()
            if self.surprise[service] > _critical_sum(traces)
        )
        if not undercounted:
            return []
        return [
            f"counts are too low ({listed_services(undercounted)}): spans got through less "
            "often than their thresholds say, as when a tail sampler looks for an error in a span "
            "that was dropped. Estimate from before that stage, or give every service errors=1"
        ]


def _critical_sum(traces: int) -> float:
    count = np.array([traces], float)
    z = NormalDist().inv_cdf(1 - _FALSE_ALARMS)
    return float(gamma_quantile(mean=count, variance=count, z=z)[0])
