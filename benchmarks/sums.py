"""How often the intervals of `estimate sum` cover the truth, on values from tame to very skewed.

    python benchmarks/sums.py [--samplings 400] [--seed 1]

Each sampling has a population of its own. A row is misleading if its interval misses the truth and
it does not say that a few spans dominate. The script fails if over 10% of any case's rows are.
"""

import argparse
import sys
from itertools import product

import numpy as np
import pyarrow as pa
from resampling import hex_ids

from otel_partial_sampler.analysis.engines.job import Job
from otel_partial_sampler.analysis.measures import Sum
from otel_partial_sampler.analysis.model.read_log import ReadLog
from otel_partial_sampler.analysis.model.table import schema
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.wire.threshold import NEVER, THRESHOLDS, encode

JOB = Job([Sum(Selection.parse(by="name"), of="amount")])
STATES = pa.array([f"ot=th:{encode(threshold)}" for threshold in THRESHOLDS])
MOST_MISLEADING = 0.1
SAMPLED_TRACES = (10, 100, 1000)
EXPONENTS = {"1/4": [2], "1/64": [6], "1/2 to 1/32": [1, 3, 5]}
"""Each trace has a probability of 2 to the minus one of these."""


def signs(rng, size, negative):
    return np.where(rng.random(size) < negative, -1, 1)


VALUES = {
    "uniform": lambda rng, n: rng.uniform(0, 100, n),
    "exponential": lambda rng, n: rng.exponential(1, n),
    "log-normal, sigma 1": lambda rng, n: rng.lognormal(0, 1, n),
    "log-normal, sigma 2": lambda rng, n: rng.lognormal(0, 2, n),
    "log-normal, sigma 3": lambda rng, n: rng.lognormal(0, 3, n),
    "Pareto, alpha 2": lambda rng, n: 1 + rng.pareto(2, n),
    "Pareto, alpha 1.5": lambda rng, n: 1 + rng.pareto(1.5, n),
    "Pareto, alpha 1.1": lambda rng, n: 1 + rng.pareto(1.1, n),
    "Pareto, alpha 0.8": lambda rng, n: 1 + rng.pareto(0.8, n),
    "95% zeros": lambda rng, n: rng.lognormal(0, 1.5, n) * (rng.random(n) < 0.05),
    "10% refunds": lambda rng, n: rng.lognormal(0, 1.5, n) * signs(rng, n, 0.1),
    "all negative": lambda rng, n: -rng.lognormal(0, 2, n),
}
UNFORESEEABLE = {
    "1% are 100 times larger": lambda rng, n: (
        rng.lognormal(0, 0.5, n) * np.where(rng.random(n) < 0.01, 100, 1)
    ),
}
"""A sample with none of the large values looks tame. These cases are shown, and cannot fail."""


def samplings_of(values, exponents, sampled, samplings, rng):
    """A span table in which each sampling's number is its spans' name, and each one's truth."""
    traces = round(sampled / np.mean(0.5 ** np.array(exponents)))
    parts, truths = [], []
    for sampling in range(samplings):
        trace = np.repeat(np.arange(traces), rng.geometric(0.7, traces))
        exponent, randomness = rng.choice(exponents, traces), rng.integers(NEVER, size=traces)
        amount = values(rng, len(trace))
        rows = np.flatnonzero((randomness >= np.array(THRESHOLDS)[exponent])[trace])
        kept = trace[rows]
        parts.append((0 * rows + sampling, kept, randomness[kept], exponent[kept], amount[rows]))
        truths.append(amount.sum())
    sampling, trace, randomness, exponent, amount = map(np.concatenate, zip(*parts, strict=True))
    ones = np.ones(len(trace), np.int64)
    columns = {
        "trace_id": hex_ids(sampling << 32 | trace, randomness),
        "span_id": hex_ids(ones.cumsum()),
        "parent_id": pa.repeat("", len(ones)),
        "trace_state": STATES.take(exponent),
        "service": pa.repeat("shop", len(ones)),
        "name": pa.array(sampling).cast(pa.string()),
        **dict.fromkeys(("kind", "status", "start", "end"), ones),
        "attribute_0": pa.array(amount).cast(pa.string()),
    }
    return pa.table(columns, schema=schema(JOB.wanted)), truths


def outcomes(table, truths):
    """For each row, whether it covers the truth, and whether it says that a few spans dominate."""
    (result,) = JOB.results(JOB.summarize(table), ReadLog())
    covers = [row.low <= truths[int(row.group["name"])] <= row.high for row in result.rows]
    return np.array(covers), np.array([row.dominated for row in result.rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--samplings", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng, worst = np.random.default_rng(options.seed), 0
    print("Each cell has the percentages of rows that cover, that warn, and that mislead.")
    print(f"{'sampled traces':<38}{''.join(f'{size:>18,}' for size in SAMPLED_TRACES)}")
    for (name, values), policy in product((VALUES | UNFORESEEABLE).items(), EXPONENTS):
        print(f"{name:<26}{policy:<12}", end="")
        for sampled in SAMPLED_TRACES:
            case = samplings_of(values, EXPONENTS[policy], sampled, options.samplings, rng)
            covers, warns = outcomes(*case)
            misleading = np.mean(~covers & ~warns)
            worst = max(worst, misleading if name in VALUES else 0)
            print(f"{covers.mean():>8.0%}{warns.mean():>5.0%}{misleading:>5.0%}", end="")
        print(flush=True)
    print(f"At most {worst:.1%} of a case's rows mislead, the unforeseeable cases aside.")
    sys.exit(int(worst > MOST_MISLEADING))


if __name__ == "__main__":
    main()
