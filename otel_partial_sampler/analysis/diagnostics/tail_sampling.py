"""Finds services that a tail sampler has undercounted.

A tail sampler that keeps every trace with an error sees an error only if its span was kept. Behind
a callee at 1/8, it lets a failed request through one time in eight, and the caller's span still
says that it had probability 1. The trace's randomness gives that away. Where thresholds are true,
the randomness of a kept span is uniform between its threshold and the maximum. Here, it is always
in the top eighth.

Fisher's method tests for that. If u is the share of that range that lies above the randomness,
then -log(u) is exponential with mean 1, and its sum over n traces has a gamma distribution.
"""

from collections import Counter
from dataclasses import dataclass, field
from math import sqrt
from statistics import NormalDist

import numpy as np

from ...text import listed
from ...wire.exported import Origin
from ...wire.threshold import NEVER
from ..traces.trace_batch import TraceBatch

_FALSE_ALARMS = 1e-4
"""The chance of a warning for a service whose thresholds are true."""
_MOST_SURPRISE = 5.0
"""A cap for each trace, so that one or two with a hand-picked `rv` prove nothing."""
_SERVICES_NAMED = 3


@dataclass
class TailSampling:
    """By service, the traces that were tested and the sum of -log(u) over them."""

    traces: Counter[str] = field(default_factory=Counter)
    surprise: dict[str, float] = field(default_factory=dict)

    @classmethod
    def in_traces(cls, traces: TraceBatch) -> "TailSampling":
        """Tests the lightest spans of each trace, since those are the first to be undercounted.

        Only a stage that has raised some thresholds is suspected, and only where it left one alone.
        """
        raised = traces.states.column(lambda s: s.origin is Origin.RESAMPLED)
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
        above = (np.uint64(NEVER) - randomness[rows]) / (np.uint64(NEVER) - threshold[rows])
        surprise = np.minimum(-np.log(above), _MOST_SURPRISE)
        counts = np.bincount(service[rows], minlength=len(names)).tolist()
        sums = np.bincount(service[rows], surprise, len(names)).tolist()
        services = names.to_pylist()
        return cls(
            +Counter(dict(zip(services, counts, strict=True))),
            dict(zip(services, sums, strict=True)),
        )

    def add(self, other: "TailSampling") -> None:
        self.traces += other.traces
        for service, surprise in other.surprise.items():
            self.surprise[service] = self.surprise.get(service, 0) + surprise

    def warnings(self) -> list[str]:
        undercounted = sorted(
            service or "no service"
            for service, traces in self.traces.items()
            if self.surprise[service] > _critical_sum(traces)
        )
        if not undercounted:
            return []
        return [
            f"counts are too low ({listed(undercounted, _SERVICES_NAMED)}): spans got through less "
            "often than their thresholds say, as when a tail sampler looks for an error in a span "
            "that was dropped. Estimate from before that stage, or give every service errors=1"
        ]


def _critical_sum(traces: int) -> float:
    """The gamma distribution's upper quantile, by Wilson and Hilferty's approximation."""
    variance = 1 / (9 * traces)
    return traces * (1 - variance - NormalDist().inv_cdf(_FALSE_ALARMS) * sqrt(variance)) ** 3
