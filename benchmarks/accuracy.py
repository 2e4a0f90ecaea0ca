"""Accuracy at 1/16 on the public captures, judged on traffic that no policy was fitted to.

    TRACE_CORPUS=FOLDER python benchmarks/accuracy.py [SEEDS]

A gain is head sampling's mean error over the policy's, where both keep as many spans.
"""

import os
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import msgspec
import numpy as np

from otel_partial_sampler.analysis.simulation.accuracy import Items, rows_by
from otel_partial_sampler.analysis.simulation.capture import open_capture
from otel_partial_sampler.analysis.simulation.comparison import compare
from otel_partial_sampler.analysis.simulation.output import write_spans
from otel_partial_sampler.analysis.simulation.replay import replay
from otel_partial_sampler.analysis.suggestion.suggest import Budget, suggest
from otel_partial_sampler.analysis.traces.chains import NONE
from otel_partial_sampler.analysis.traces.segments import draws_of
from otel_partial_sampler.policy.loading import load, parse_file
from otel_partial_sampler.wire.attributes import REASON

SHARE = 1 / 16
EACH = "each={rate:.3g}/min,per=name+caller"
WHOLE_AND_UNUSUAL = EACH + ",whole={extra:.3g}/min,unusual={extra:.3g}/min"  # as in `auto`
FAIR_SHARE = "limit={rate:.3g}/min,per=name"


def write_halves(capture, folder):
    """Cuts the recording in the middle of its time. A trace goes whole to where it began."""
    traces = capture.traces
    began = np.full(len(traces.trace_ids), np.iinfo(np.int64).max)
    np.minimum.at(began, traces.trace, traces.numbers("start"))
    ends = traces.numbers("end")
    early = began[traces.trace] < ends.min() + (ends.max() - ends.min()) // 2
    for name, rows in (("first", early), ("second", ~early)):
        with open(folder / f"{name}.jsonl", "wb") as file:
            for row in np.flatnonzero(rows).tolist():
                resource, scope, span = capture.store.record(row)
                group = {"resource": resource, "scopeSpans": [{"scope": scope, "spans": [span]}]}
                file.write(msgspec.json.encode({"resourceSpans": [group]}) + b"\n")
    return folder / "first.jsonl", folder / "second.jsonl"


def run(capture, policy, seed=0):
    return replay(capture, [policy] * len(capture.services), seed)


def line_for_share(capture, form):
    """The policy of this form that keeps the share when every service runs it."""
    wanted = SHARE * capture.input.spans
    number = 60 * wanted / capture.input.seconds / len(capture.operations)
    for _ in range(8):
        result = run(capture, load(line := form.format(rate=number, extra=number / 15)))
        ratio = wanted / result.probability.sum()
        if abs(ratio - 1) < 0.02:
            break
        number *= ratio
    return line, result


def judged(spans, unseen, seed=0, complete=0.0):
    """The policy that `suggest` writes from these spans, on the unseen ones."""
    text = suggest([spans], Budget(SHARE, True, complete)).policy_file
    return compare(unseen, run(unseen, parse_file(text.encode(), "suggested"), seed))


def from_samples(first, unseen, seeds, folder):
    with open_capture([first]) as capture:
        policy = load(line_for_share(capture, EACH)[0])
        for seed in range(seeds):
            with open(folder / "sample.jsonl", "wb") as file:
                write_spans(capture, run(capture, policy, seed), file)
            yield judged(folder / "sample.jsonl", unseen, seed)


FIGURES = {
    "spent": lambda s: s.policy.spans / s.input.spans / SHARE,
    "operations: gain": lambda s: s.operation_error.head / s.operation_error.policy,
    "  error, %": lambda s: 100 * s.operation_error.policy,
    "  head's": lambda s: 100 * s.operation_error.head,
    "edges: gain": lambda s: s.edge_error.head / s.edge_error.policy,
    "  error, % ": lambda s: 100 * s.edge_error.policy,
    "  head's ": lambda s: 100 * s.edge_error.head,
    "span total: gain": lambda s: s.total_error.head / s.total_error.policy,
    "total durations: gain": lambda s: s.duration_error.head / s.duration_error.policy,
    "  error, %  ": lambda s: 100 * s.duration_error.policy,
    "  head's  ": lambda s: 100 * s.duration_error.head,
    "p99: gain": lambda s: s.p99_error.head / s.p99_error.policy,
    "  error, %   ": lambda s: 100 * s.p99_error.policy,
    "  head's   ": lambda s: 100 * s.p99_error.head,
    "operations seen, %": lambda s: 100 * s.policy.operations_seen,
    "  by head": lambda s: 100 * s.head.operations_seen,
    "traces whole, %": lambda s: 100 * s.policy.whole_traces,
    "entries with one, %": lambda s: 100 * s.whole_entries.policy,
    "  by head ": lambda s: 100 * s.whole_entries.head,
}


def marked_whole(capture, result):
    """The share of entry operations with a marked trace, and of those traces that are whole."""
    trace = capture.traces.trace
    marked = [e.row for e in result.exports if e.added_attributes.get(REASON) == "whole"]
    entries = set(capture.operation[capture.tree.context_parent == NONE])
    lost = np.bincount(trace) - np.bincount(
        trace[[export.row for export in result.exports]], minlength=capture.input.traces
    )
    return len(entries & set(capture.operation[marked])) / len(entries), np.mean(
        lost[trace[marked]] == 0
    )


def slowest_kept(capture, result):
    """The mean probability of the slowest span of each operation with 100 spans or more."""
    operations = (rows for rows in rows_by(capture.operation) if len(rows) >= 100)
    durations = capture.traces.duration
    return fmean(result.probability[rows[durations[rows].argmax()]] for rows in operations)


def mean_p99_errors(capture, result):
    """The policy's and head sampling's, where `simulate` gives the median over the operations."""
    trace, durations = capture.traces.trace, capture.traces.duration.astype(float)
    head = np.full(len(trace), result.probability.mean())
    for draw, probability in (
        (draws_of(trace, result.randomness), result.probability),
        (trace, head),
    ):
        items = Items(len(capture.operations), capture.operation, trace, draw, probability)
        yield items.percentile_errors(durations, 0.99, result.seed).mean()


def show(title, *simulations):
    print(f"  {title}")
    for label, figure in FIGURES.items():
        values = [figure(simulation) for simulation in simulations]
        spread = f"  ({min(values):.2f} to {max(values):.2f})" if len(values) > 1 else ""
        print(f"    {label:22}{fmean(values):7.2f}{spread}", flush=True)


def main(path, seeds, folder):
    print(path.name)
    with open_capture([path]) as capture:
        lines = [line_for_share(capture, form) for form in (FAIR_SHARE, EACH, WHOLE_AND_UNUSUAL)]
        for line, result in (*lines, ("auto", run(capture, load("auto")))):
            show(f"{line} in every service", compare(capture, result))
            print(
                "    mean error of p99: {:.0%}, by head {:.0%}".format(
                    *mean_p99_errors(capture, result)
                )
            )
            head = result.probability.mean()
            print(f"    slowest span kept: {slowest_kept(capture, result):.1%}, by head {head:.1%}")
            if result.policies[0].whole:
                with_mark, whole = marked_whole(capture, result)
                print(
                    f"    entries with a mark: {with_mark:.1%}; of the marked, whole: {whole:.1%}"
                )
        first, second = write_halves(capture, folder)
    with open_capture([second]) as unseen:
        show("suggest from the first half, on the second", judged(first, unseen))
        show("the same with --complete 1%", judged(first, unseen, complete=0.01))
        samples = from_samples(first, unseen, seeds, folder)
        show(f"from a sample of the first half by `each`, {seeds} seeds", *samples)


if __name__ == "__main__":
    if "TRACE_CORPUS" not in os.environ:
        sys.exit("set TRACE_CORPUS to the folder of public trace files")
    for name in ("astronomy.otlp.zst", "media.jaeger.json.gz"):
        with tempfile.TemporaryDirectory() as scratch:
            times = int(sys.argv[1]) if len(sys.argv) > 1 else 10
            main(Path(os.environ["TRACE_CORPUS"]) / name, times, Path(scratch))
