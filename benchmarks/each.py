"""What `each` spends through a burst and on a million new keys, on a simulated clock.

A scenario runs in one sampler, and in four that share its counts and take its spans in turn.
"""

import itertools
import os
import random
import resource
from pathlib import Path

from opentelemetry.context import Context

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running.shared import _folder

EACH, LIMITED = "each=20/min", "each=20/min,limit=100/s"
SCENARIOS = {  # a policy, its keys, and (spans a second, seconds), of which the last is measured
    "one key, 100/s for 10 minutes": (EACH, 1, [(100, 600)]),
    "one key, 100,000 in 1 s after a quiet hour": (EACH, 1, [(0.01, 3600), (100_000, 1)]),
    "a million new keys in 100 s, limit=100/s": (LIMITED, 10**6, [(10_000, 100)]),
    "the same with no limit": (EACH, 10**6, [(10_000, 100)]),
}


def kept(policy, workers, keys, phases):
    now, context = 1.0, Context()
    samplers = [PartialSampler(policy, clock=lambda: now, seed=n) for n in range(workers)]
    numbers = itertools.count()
    for per_second, seconds in phases:
        count = 0
        for number in itertools.islice(numbers, round(per_second * seconds)):
            now += 1 / per_second
            sampler, name = samplers[number % workers], f"GET /{number % keys}"
            result = sampler.should_sample(context, random.getrandbits(128), name)
            count += result.decision.is_sampled()
    return count


def main():
    random.seed(1)
    group = f"benchmark{os.getpid()}"
    print(f"{'spans kept':44}{'alone':>8}{'shared':>8}   peak memory so far")
    for title, (policy, *traffic) in SCENARIOS.items():
        try:
            counts = kept(policy, 1, *traffic), kept(f"{policy},shared={group}", 4, *traffic)
        finally:
            for path in Path(_folder()).glob(f"otel-partial-*-{group}-*"):
                path.unlink()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{title:44}{counts[0]:8,}{counts[1]:8,}{peak:11.1f} MiB", flush=True)


if __name__ == "__main__":
    main()
