"""How well losses after sampling are reported, and how often a clean input raises an alarm.

    make test-peers  # builds the Collector
    PYTHONPATH=. python benchmarks/lost_spans.py

Losses come from a real export queue, a real Collector's filter, and dropped batches. Clean runs
have restarts and held spans, real forks, a Collector that samples again, and each way of taking a
part of the spans that `tests/support/losses.py` has.
"""

import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from opentelemetry.exporter.otlp.json.file.trace_exporter import FileSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from otel_partial_sampler.analysis import estimate
from tests.real_peers.servers import Collector, pipeline
from tests.support import losses

SHARES = 0.02, 0.1, 0.5
SPANS, CLEAN_RUNS = 20_000, 200
POLICIES = "1", "1/2", "3/s", "1/2,errors=1,keep=request", "auto"


def provider_of(exporter, policy="1,back_pressure=false", **queue):
    provider = TracerProvider(PartialSampler(policy), Resource({"service.name": "web"}), False)
    provider.add_span_processor(PartialSpanProcessor(BatchSpanProcessor(exporter, **queue)))
    return provider


def serve(provider, spans, noisy=0.0):
    """Requests of four spans. The share `noisy` of all spans has that name."""
    tracer = provider.get_tracer("web")
    for _ in range(spans // 4):
        with tracer.start_as_current_span("request"):
            for _ in range(3):
                tracer.start_span("noisy" if random.random() < noisy * 4 / 3 else "query").end()


def all_spans(noisy=0.0):
    exporter = InMemorySpanExporter()
    provider = provider_of(exporter, max_queue_size=SPANS)
    serve(provider, SPANS, noisy)
    provider.shutdown()
    return exporter.get_finished_spans()


def through_collector(folder, processors, spans):
    with Collector(Path(tempfile.mkdtemp(dir=folder)), pipeline(processors)) as collector:
        for batch in losses.in_batches(spans, 512):
            collector.send(batch)
        collector.stop()
    return collector.spans


class StallingExporter(InMemorySpanExporter):
    is_stalled = False

    def export(self, spans):
        while self.is_stalled:
            time.sleep(0.001)
        return super().export(spans)


def full_queue(folder, share):
    """The backend stalls once, at a random time."""
    exporter = StallingExporter()
    provider, stalled = provider_of(exporter), round(share * SPANS) + 2048 + 512
    before = random.randrange(512, SPANS - stalled, 4)
    serve(provider, before)
    exporter.is_stalled = True
    serve(provider, stalled)
    exporter.is_stalled = False
    provider.force_flush()
    serve(provider, SPANS - before - stalled)
    provider.shutdown()
    return losses.write(folder / "spans.json", exporter.get_finished_spans())


def collector_filter(folder, share):
    drop = {"filter": {"traces": {"span": ['name == "noisy"']}}}
    return through_collector(folder, drop, all_spans(share))


def dropped_batches(folder, share):
    batches = losses.in_batches(all_spans(), 100)
    left = random.sample(batches, round(len(batches) * (1 - share)))
    return losses.write(folder / "spans.json", [span for batch in left for span in batch])


def report_losses(folder):
    print(f"{'of 20,000 spans':20}{'lost':>8}{'reported':>10}{'ratio':>8}")
    for cause in (full_queue, collector_filter, dropped_batches):
        for share in SHARES * 3:
            read = estimate("spans", cause(folder, share)).input
            lost = SPANS - read.spans
            print(f"{cause.__name__:20}{lost:8}{read.lost:10}{read.lost / lost:8.3f}", flush=True)


def forked(folder):
    """A master that has exported spans forks three workers. Each has a file."""
    files = Path(tempfile.mkdtemp(dir=folder))

    class ToOwnFile(InMemorySpanExporter):
        def export(self, spans):
            with open(files / f"{os.getpid()}.jsonl", "a") as file:
                return FileSpanExporter(stream=file).export(spans)

    provider = provider_of(ToOwnFile(), "1/2")
    for _ in range(3):
        serve(provider, 200)
        if (pid := os.fork()) == 0:
            serve(provider, random.randrange(400))
            provider.shutdown()
            os._exit(0)
        os.waitpid(pid, 0)
    provider.shutdown()
    return files


def report_clean_runs(folder):
    runs, alarms = Counter(), Counter()

    def check(kind, path):
        runs[kind] += 1
        alarms[kind] += bool(estimate("spans", path).input.lost)

    for seed in range(CLEAN_RUNS):
        draw = random.Random(seed)
        spans = losses.serve(
            draw.choice([300, 1000, 2000]),
            draw.choice(POLICIES),
            seconds=draw.choice([10, 120, 900]),
            seed=seed,
            restarts=draw.randrange(3),
            slowest=draw.choice([1, 20, 100]),
        )
        for part in losses.CLEAN_PARTS:
            if some := part(draw, spans):
                check(part.__name__, losses.write(folder / "spans.json", some))
        if seed % 5 == 0:
            check("forks", forked(folder))
            mode = draw.choice(["proportional", "equalizing"])
            again = {"mode": mode, "sampling_percentage": draw.choice([10, 25, 75])}
            path = through_collector(folder, {"probabilistic_sampler": again}, spans)
            check("a Collector samples again", path)
    print(f"\n{'clean input':32}{'runs':>6}{'alarms':>8}")
    for kind in runs:
        print(f"{kind:32}{runs[kind]:6}{alarms[kind]:8}")


if __name__ == "__main__":
    random.seed(1)
    os.environ["no_proxy"] = "127.0.0.1"
    parts = {"losses": report_losses, "clean": report_clean_runs}
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch))
