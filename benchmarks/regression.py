"""The hot path's CPU time as a ratio to that at an earlier commit, with both in one process.

    python benchmarks/regression.py bb1734b

The work is that of `sampler.py` and `overhead.py`. Rounds are paired, and the median ratio counts.
"""

import os
import random
import statistics
import sys
import tempfile
import time

import overhead
import sampler as decisions
from history import package_at
from opentelemetry.context import Context
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

import otel_partial_sampler

TRACES, REPEATS, ROUNDS = 200, 4, 40
POLICIES = {
    "1/8": "1/8",
    "1000/s": "1000/s",
    "parent": "parent,root=1/8",
    "ten rules, fair share": decisions.TEN_RULES,
}


def headers_from(package, count=TRACES):
    """Each version reads its own headers, and both get the same trace ids."""
    random.seed(1)
    sampler, propagator = package.PartialSampler("1/4"), package.PartialPropagator()
    return [decisions.headers_from_caller(sampler, propagator) for _ in range(count)]


def running(function, rounds):
    """Each round has new trace ids, since the sampler would notice ids that come back."""
    rounds = iter(list(rounds))

    def run():
        for arguments in next(rounds):
            function(*arguments)

    return run


def deciding(package, policy, has_caller):
    sampler, extract = package.PartialSampler(policy), TraceContextTextMapPropagator().extract
    entries = [extract(each) if has_caller else Context() for each in headers_from(package)]
    calls = decisions.calls_to(sampler, entries)
    rounds = (decisions.with_new_trace_ids(calls) for _ in range(ROUNDS))
    return running(sampler.should_sample, rounds)


def relaying(package):
    tracer = TracerProvider(package.PartialSampler("1/8")).get_tracer("benchmark")
    relay = decisions.relay(package.PartialPropagator(), tracer)
    calls = [(each,) for each in headers_from(package, TRACES * ROUNDS)]
    return running(relay, (calls[at : at + TRACES] for at in range(0, len(calls), TRACES)))


def serving(package, policy):
    return overhead.Shop(package.PartialSampler(policy), package.PartialSpanProcessor, requests=16)


def ratio(earlier, prepare, *arguments):
    ratios, order = [], random.Random(1)
    for _ in range(REPEATS):
        jobs = [prepare(package, *arguments) for package in (otel_partial_sampler, earlier)]
        for _ in range(ROUNDS):
            times = {}
            for job in order.sample(jobs, 2):
                start = time.process_time()
                job()
                times[job] = time.process_time() - start
            ratios.append(times[jobs[0]] / times[jobs[1]])
    return statistics.median(ratios)


def main(earlier):
    print(f"{'should_sample':34}as a root  under a caller")
    for name, policy in POLICIES.items():
        root, called = (ratio(earlier, deciding, policy, each) for each in (False, True))
        print(f"  {name:32}{root:9.3f}{called:16.3f}")
    print(f"{'extract, start a span, inject':34}{ratio(earlier, relaying):9.3f}")
    print("a whole request")
    for policy in ("1/8", "1", "1/8,errors=1", "1/8,errors=1,keep=request"):
        print(f"  {policy:32}{ratio(earlier, serving, policy):9.3f}")


if __name__ == "__main__":
    os.environ["OTEL_SERVICE_NAME"] = "shop"  # so that calls are stamped
    with tempfile.TemporaryDirectory() as scratch:
        main(package_at(sys.argv[1], scratch))
