"""How often an interval holds the truth where many requests share one randomness.

    python benchmarks/draws.py [RUNS]

Each run takes the real SDK through one situation on a simulated clock, and estimates the number of
tasks. A run is wrong only if its interval misses the truth and no warning names the shared draw.
"""

import logging
import sys
import tempfile
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

from opentelemetry.context import Context
from opentelemetry.exporter.otlp.json.file.trace_exporter import FileSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceState, set_span_in_context

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from otel_partial_sampler.analysis import estimate

EACH = "each=20/min,limit=100/s"
CAUSES = ("came as many requests", "many traces shared")


class Situation(NamedTuple):
    policy: str
    tasks: int
    draws: int = 1
    """The jobs or sessions that they belong to."""
    workers: int = 1
    by_rv: bool = False
    """Each task is a trace of its own, with its session's `rv`."""
    other_traffic: bool = False


SITUATIONS = {
    "a job of 5,000 tasks, 100/s": Situation("100/s", 5000),
    "a job of 5,000 tasks, each": Situation(EACH, 5000),
    "the same, split_after=40": Situation(EACH + ",split_after=40", 5000),
    "the same on 8 workers": Situation(EACH, 5000, workers=8),
    "a job of 50 tasks, each": Situation(EACH, 50),
    "a job of 500 amid traffic, 1/8": Situation("1/8", 500, other_traffic=True),
    "200 sessions of 20, 1/8": Situation("1/8", 4000, draws=200, by_rv=True),
    "3 sessions of 1,000, 20/s": Situation("20/s", 3000, draws=3, by_rv=True),
}


def shared_context(situation, rng):
    if situation.by_rv:
        state = TraceState([("ot", f"rv:{rng.getrandbits(56):014x}")])
        parent = SpanContext(0, 0, False, trace_state=state)
    else:
        parent = SpanContext(rng.getrandbits(128), 1, True)
    return set_span_in_context(NonRecordingSpan(parent), Context())


def run(situation, seed, path):
    rng, exporter, now, tracers = Random(seed), InMemorySpanExporter(), 0.0, []
    for _ in range(situation.workers):
        sampler = PartialSampler(situation.policy, clock=lambda: now, seed=rng.getrandbits(64))
        provider = TracerProvider(sampler, shutdown_on_exit=False)
        provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(exporter)))
        tracers.append(provider.get_tracer("benchmark"))
    contexts = [shared_context(situation, rng) for _ in range(situation.draws)]
    for number in range(situation.tasks):
        now += 1 / 500
        tracer = tracers[number % len(tracers)]
        tracer.start_span("task", contexts[number % len(contexts)]).end()
        if situation.other_traffic:
            tracer.start_span("request", Context()).end()
    with path.open("w") as file:
        FileSpanExporter(stream=file).export(exporter.get_finished_spans())
    return estimate("spans", path, where="name=task")


def main(path, runs):
    logging.disable(logging.WARNING)
    print(f"{'':34}    held  warned   wrong    kept  high / truth")
    for title, situation in SITUATIONS.items():
        results = [run(situation, seed, path) for seed in range(runs)]
        rows = [result.rows[0] for result in results]
        held = [row.low <= situation.tasks <= row.high for row in rows]
        warned = [any(cause in str(result.warnings) for cause in CAUSES) for result in results]
        wrong = [not (one or other) for one, other in zip(held, warned, strict=True)]
        shares = "".join(f"{sum(each) / runs:8.0%}" for each in (held, warned, wrong))
        kept = median(row.sampled for row in rows)
        high = median(row.high / situation.tasks for row in rows)
        print(f"{title:34}{shares}{kept:8.0f}{high:14.2f}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "spans.jsonl"), int(sys.argv[1]) if sys.argv[1:] else 40)
