"""Fits the intervals' constants on synthetic traffic, and judges them on the public captures.

    python benchmarks/calibrate.py fit
    TRACE_CORPUS=FOLDER python benchmarks/calibrate.py judge

`fit` prints the values for analysis/calibration.py, and never opens a capture. `judge` prints how
often the committed intervals cover the truth, over all the rows by operation of many samplings.
"""

import argparse
import os
import pickle
import tempfile
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

import numpy as np
from resampling import populations
from synthetic_traffic import write_capture

from otel_partial_sampler.analysis.engines.job import Job
from otel_partial_sampler.analysis.measures import choose
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.analysis.statistics import calibration, intervals
from otel_partial_sampler.analysis.statistics.tally import Observed, Tallies

LEAN = "auto,each=12/min,whole=1/min,unusual=1/min,errors=0,keep=path"
POLICIES = ("1/2", "1/16", "limit=2/s,per=name", "1/64,errors=1,slow={slow}", "auto", LEAN)
CAPTURES = ("astronomy.otlp.zst", "media.jaeger.json.gz")
BY_OPERATION = Selection.parse(by="service,name")
JOB = Job(
    [
        choose("spans", BY_OPERATION, {}),
        choose("traces", BY_OPERATION, {}),
        choose("spans", BY_OPERATION, {"share": "status=error"}),
        choose("duration", BY_OPERATION, {}),
    ]
)


def total(seen, missed):
    return intervals.total(seen, missed, intervals.stalls(seen, missed))


def mean(seen, missed):
    return intervals.mean(seen, missed, 0, intervals.stalls(seen, missed))


def percentile(share):
    return lambda seen, missed: intervals.percentile(seen, missed, share)


STATISTICS = {  # each with its measure's place in the job
    "spans": (0, intervals.count),
    "traces": (1, intervals.count),
    "share": (2, partial(intervals.share, of_errors=True)),
    "total": (3, total),
    "mean": (3, mean),
    "p50": (3, percentile(0.5)),
    "p95": (3, percentile(0.95)),
    "p99": (3, percentile(0.99)),
}


class Constant(NamedTuple):
    candidates: tuple[float, ...]
    statistics: tuple[str, ...]
    """Those that it bears on."""


CONSTANTS = {
    "COUNT_CAUTION": Constant((0, 0.5, 1, 2, 3, 5), ("spans", "traces")),
    "TOTAL_TAIL": Constant((1, 1.5, 2, 3, 4, 6), ("total",)),
    "TOTAL_CAUTION": Constant((2, 3, 5, 8, 12, 20, 30), ("total", "mean")),
    "JUDGED_CAUTION": Constant((0, 0.5, 1, 2, 3, 5), ("total", "mean")),
    "CAUTION_TRACES": Constant((6, 9, 14, 20, 30, 45, 70), ("spans", "traces", "total", "mean")),
    "MEAN_TAIL": Constant((0.5, 1, 1.5, 2, 3, 4, 6), ("mean",)),
    "SKEW_GROWTH": Constant((0, 1, 2.5, 4, 6, 9), ("mean",)),
    "STALL_FACTOR": Constant((10, 30, 100, 300), ("total", "mean")),
    "STALL_ERRORS": Constant((0, 1, 2, 3, 4, 6), ("total", "mean")),
    "PERCENTILE_TRACES": Constant((1, 1.5, 2, 3, 4), ("p50", "p95")),
}
COVERAGE = 0.95
UPPER_COVERAGE = 0.975
"""The aim for the upper end alone, which is the one that long tails defeat."""
LEAST_COVERAGE = 0.9
"""The aim for the operations of each size, lest the large ones make up for the small."""
SIZES = (5, 30)
"""The mean numbers of sampled traces that divide those sizes."""
SHORTFALL_COST = 100
"""One point short of an aim costs as much as intervals that are e times as wide."""


def truths(population):
    """Each statistic's true value for each operation, straight from the spans."""
    start, end, status = (population.spans[name].to_numpy() for name in ("start", "end", "status"))
    found = {}
    for code, operation in enumerate(population.operations):
        own = population.operation == code
        durations = (end - start)[own].clip(min=0)
        found[operation] = {
            "spans": len(durations),
            "traces": len(np.unique(population.draw[own])),
            "share": np.mean(status[own] == 2),
            "total": float(durations.sum()),
            "mean": durations.mean(),
            **{f"p{p}": np.percentile(durations, p, method="inverted_cdf") for p in (50, 95, 99)},
        }
    return found


class Cases(NamedTuple):
    """One measure's rows, from all the samplings of a population."""

    seen: Observed
    missed: intervals.Missed
    truths: dict[str, np.ndarray]
    size: np.ndarray


def cases(population, samplings):
    """By a measure's place in the job."""
    rng, true = np.random.default_rng(1), truths(population)
    summaries = [JOB.summarize(population.sample(rng)) for _ in range(samplings)]
    found = []
    for place in range(len(JOB.measures)):
        tallies, _, missed = zip(*(JOB.evidence(s, place) for s in summaries), strict=True)
        operations = [group for own in tallies for group in own.groups]
        columns = {name: np.array([true[key][name] for key in operations]) for name in STATISTICS}
        # The rows of different samplings must not learn from each other.
        apart = [m._replace(service=m.service + n * len(true)) for n, m in enumerate(missed)]
        numbered = (t.renamed({g: (n, *g) for g in t.groups}) for n, t in enumerate(tallies))
        seen = Observed(Tallies.merged(list(numbered)))
        missed = intervals.Missed(*map(np.concatenate, zip(*apart, strict=True)))
        _, operation = np.unique(operations, axis=0, return_inverse=True)
        traces = np.bincount(operation, seen.sums.traces) / samplings
        found.append(Cases(seen, missed, columns, np.digitize(traces, SIZES)[operation]))
    return found


class Score(NamedTuple):
    coverage: float
    upper_coverage: float
    least_coverage: float
    """Among the sizes of operations."""
    log_width: float
    """The mean logarithm of the width over the truth, where both are finite and above 0."""
    wrongly_certain: int

    @property
    def cost(self):
        shortfall = max(
            COVERAGE - self.coverage,
            UPPER_COVERAGE - self.upper_coverage,
            LEAST_COVERAGE - self.least_coverage,
            0,
        )
        return np.nan_to_num(self.log_width) + SHORTFALL_COST * shortfall


def score(found, statistic):
    place, intervals_of = STATISTICS[statistic]
    seen, missed, true, size = found[place]
    truth = true[statistic]
    low, high = np.array(intervals_of(seen, missed)[2:], float)
    reaches = truth <= high * (1 + 1e-9)
    covers = reaches & (low * (1 - 1e-9) <= truth)
    bounded = (truth > 0) & (low < high) & (high < np.inf)
    log_width = np.log((high - low)[bounded] / truth[bounded]).mean() if bounded.any() else np.nan
    least = min(covers[size == each].mean() for each in np.unique(size))
    return Score(covers.mean(), reaches.mean(), least, log_width, np.sum((low == high) & ~covers))


def cost(by_policy, statistics):
    return sum(score(found, name).cost for found in by_policy.values() for name in statistics)


def fit(by_policy):
    """The narrowest intervals that cover under every policy, found one constant at a time.

    The search starts in the middle of each range, so the committed values have no say.
    """
    chosen = {name: median_low(constant.candidates) for name, constant in CONSTANTS.items()}
    vars(calibration).update(chosen)
    before = None
    while chosen != before:
        before = dict(chosen)
        for name, constant in CONSTANTS.items():
            costs = {}
            for value in constant.candidates:
                setattr(calibration, name, value)
                costs[value] = cost(by_policy, constant.statistics)
            chosen[name] = min(costs, key=costs.get)
            setattr(calibration, name, chosen[name])
    for name, value in chosen.items():
        print(f"{name} = {float(value)}")


def report(title, by_policy):
    print(f"\n{title:<64}{''.join(f'{name:>8}' for name in STATISTICS)}  wrong without width")
    for policy, found in by_policy.items():
        scores = [score(found, statistic) for statistic in STATISTICS]
        shares = "".join(f"{s.coverage:>8.1%}" for s in scores)
        print(f"{policy:<64}{shares}{sum(s.wrongly_certain for s in scores):>21}")
        widths = "".join(f"{np.exp(s.log_width):>8.2f}" for s in scores).replace("nan", "  -")
        print(f"{'  typical width over the truth':<64}{widths}", flush=True)


def cached(path, compute):
    if not path.exists():
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def sampled(capture, samplings, cache):
    def by_policy():
        played = cached(
            cache / f"{capture.name}.populations", lambda: list(populations(capture, POLICIES))
        )
        return {population.policy: cases(population, samplings) for population in played}

    return cached(cache / f"{capture.name}.{samplings}.cases", by_policy)


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("step", choices=["fit", "judge"], nargs="?", default="judge")
    parser.add_argument("--samplings", type=int, help="30 to fit and 100 to judge")
    parser.add_argument(
        "--cache", type=Path, default=scratch, help="a folder that keeps replays and tallies"
    )
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    if options.step == "fit":
        if not (path := options.cache / "synthetic.jsonl").exists():
            write_capture(path)
        by_policy = sampled(path, options.samplings or 30, options.cache)
        fit(by_policy)
        report("synthetic traffic", by_policy)
    elif corpus := os.environ.get("TRACE_CORPUS"):
        for name in CAPTURES:
            report(name, sampled(Path(corpus, name), options.samplings or 100, options.cache))
    else:
        parser.error("set TRACE_CORPUS to the folder of public trace files")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
