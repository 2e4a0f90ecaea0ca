"""Real processes that start spans at a steady pace, and have nothing in common but Redis.

Run as a script, this is one of them. Ten times a second it prints the time and what it has kept.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from opentelemetry.sdk.trace import TracerProvider

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running import shared
from tests.support.processes import running, wait_until


class Replicas(ExitStack):
    """`names` has each span name's part of the traffic, as a whole number."""

    def __init__(self, url, policy, names):
        super().__init__()
        self._variables = {
            "OTEL_PYTHON_PARTIAL_REDIS": url,
            "OTEL_PYTHON_PARTIAL_POLICY": policy,
            "PYTHONPATH": Path(__file__).parents[2],
        }
        self._names, self._running, self._outputs = json.dumps(names), [], []

    def start(self, per_second):
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._outputs.append(output := folder / "output")
        command = sys.executable, "-m", __name__, folder, str(per_second), self._names
        with output.open("w") as file:
            launch = running(*command, variables=self._variables, stdout=file)
            self._running.append((self.enter_context(launch), per_second))

    def wait_until_all_run(self):
        wait_until(lambda: all(output.stat().st_size for output in self._outputs))

    def replace_oldest(self):
        """Kills it without warning, and starts a new process for its traffic."""
        process, per_second = self._running.pop(0)
        process.kill()
        self.start(per_second)

    def kept_per_second(self, seconds, every=None):
        """By name, over the next seconds. With `every`, a process is replaced that often."""
        start = time.monotonic()
        for _ in range(round(seconds / (every or seconds))):
            if every:
                self.replace_oldest()
            time.sleep(every or seconds)
        end, kept = time.monotonic(), Counter()
        time.sleep(0.2)
        for output in self._outputs:
            for at, counts in map(json.loads, output.read_text().split("\n")[:-1]):
                if start <= at < end:
                    kept.update(counts)
        return {name: count / (end - start) for name, count in kept.items()}


def main(folder, per_second, names):
    shared._folder = lambda: folder  # as on a host of its own
    tracer = TracerProvider(PartialSampler.from_env()).get_tracer("replica")
    names = list(Counter(json.loads(names)).elements())
    start = printed = time.monotonic()
    started, kept = 0, Counter()
    while True:
        now = time.monotonic()
        while started < (now - start) * float(per_second):
            name, started = names[started % len(names)], started + 1
            kept[name] += tracer.start_span(name).get_span_context().trace_flags.sampled
        if now - printed > 0.1:
            print(json.dumps([now, kept]), flush=True)
            printed, kept = now, Counter()
        time.sleep(0.01)


if __name__ == "__main__":
    main(*sys.argv[1:])
