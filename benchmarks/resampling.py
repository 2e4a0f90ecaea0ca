"""Many samplings of one capture, for the price of one replay.

No threshold depends on the randomness. So the real sampler runs once, with a randomness that keeps
every span, and a sampling is then only a new randomness for each trace or segment.
"""

from binascii import hexlify
from itertools import count
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from otel_partial_sampler.analysis.model.progress import silent
from otel_partial_sampler.analysis.model.table import schema
from otel_partial_sampler.analysis.simulation.capture import open_capture
from otel_partial_sampler.analysis.simulation.replay import _Fleet
from otel_partial_sampler.analysis.traces.segments import draws_of
from otel_partial_sampler.policy.loading import load
from otel_partial_sampler.wire.pts import Pts, format_pts, parse_pts
from otel_partial_sampler.wire.threshold import MAX_RANDOMNESS, NEVER, encode, index_of

SLOW_PERCENTILE = 97
UNCHANGED = ("service", "name", "kind", "status", "start", "end")


class Population(NamedTuple):
    """A capture's spans under one policy."""

    policy: str
    spans: pa.Table
    """The span table's columns that a sampling leaves as they are."""
    operation: np.ndarray
    operations: list[tuple[str, str]]
    draw: np.ndarray
    """Spans with one number share their randomness."""
    threshold: np.ndarray
    """With any boost."""
    pts: list[Pts]
    """As each span is exported, but for its index and its ancestry."""

    def sample(self, rng):
        """The span table of a new sampling. It has no parents, so it serves no measure of calls."""
        randomness = rng.integers(NEVER, size=self.draw.max() + 1)[self.draw]
        rows = np.flatnonzero(randomness >= self.threshold)
        spans, randomness = self.spans.take(rows), randomness[rows]
        entries = (self.pts[row] for row in rows.tolist())
        keys = list(zip(map(index_of, randomness.tolist()), entries, strict=True))
        states = {key: _tracestate(*key) for key in set(keys)}
        columns = {
            "trace_id": hex_ids(self.draw[rows] + 1, randomness),
            "span_id": hex_ids(rows + 1),
            "parent_id": pa.repeat("", len(rows)),
            "trace_state": pa.array([states[key] for key in keys], pa.string()),
            **{name: spans[name] for name in UNCHANGED},
        }
        return pa.table(columns, schema=schema())


def populations(path, policies):
    """In a policy, `{slow}` stands for the 97th percentile of the capture's durations."""
    with open_capture([path]) as capture:
        traces = capture.traces
        spans = pa.table({name: traces.column(name) for name in UNCHANGED}).combine_chunks()
        slow = np.percentile(traces.duration, SLOW_PERCENTILE) / 1e6
        for template in policies:
            policy = template.format(slow=f"{slow:.4f}ms")
            played = _replay_keeping_all(capture, load(policy))
            threshold = NEVER - (played.probability * NEVER).astype(np.int64)
            pts = [None] * len(traces)
            for export in played.exports:
                entry = parse_pts(export.tracestate["pts"])
                pts[export.row] = entry._replace(in_segment=False, begins_segment=False)
            draw = draws_of(traces.trace, played.randomness)
            yield Population(
                policy, spans, capture.operation, capture.operations, draw, threshold, pts
            )


def _replay_keeping_all(capture, policy):
    fleet, number = _Fleet(capture, [policy] * len(capture.services), seed=1), count(1)
    fleet._trace_ids = [(own | MAX_RANDOMNESS) - next(number) for own in fleet._trace_ids]
    for sampler in fleet._samplers:
        monitor = sampler._local_traces.monitor  # It would find these ids not random.
        monitor.review_own = monitor.review_given = lambda repeated=False: None
        draws = sampler._local_traces._draws
        draws.draw = lambda draw=draws.draw: (MAX_RANDOMNESS - next(number), draw()[1])
    return fleet.run(silent)


def _tracestate(index, pts):
    threshold = pts.threshold if pts.boost is None else pts.boost
    return f"ot=th:{encode(threshold)},pts={format_pts(*pts._replace(trace_index=index))}"


def hex_ids(*words):
    digits = hexlify(np.column_stack(words).astype(">u8").tobytes())
    return pa.array(np.frombuffer(digits, f"S{16 * len(words)}")).cast(pa.string())
