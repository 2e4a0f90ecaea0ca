"""Many real samplers on one simulated clock, which share their budgets through a real Redis.

This takes the place of each sampler's thread, and polls its exchange four times a simulated second.
The one answer that it changes is that to TIME, which has to follow the simulated clock.
"""

import itertools
import random
from collections import Counter

from opentelemetry.context import Context
from opentelemetry.metrics import NoOpMeterProvider

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running.fleet.budgets import FleetBudgets
from otel_partial_sampler.sdk.fleet.budgets import BudgetExchange
from otel_partial_sampler.sdk.fleet.poller import POLL_SECONDS
from otel_partial_sampler.sdk.fleet.server import Server
from otel_partial_sampler.wire.ot import parse_ot
from otel_partial_sampler.wire.threshold import NEVER

_ROOT = Context()


class Process:
    def __init__(self, fleet, policy, load, service):
        self.load = load
        """Its part of the traffic, against the other processes' loads."""
        ahead, seed = fleet.random.uniform(0, fleet.clocks_differ_by), fleet.random.getrandbits(64)
        self.sampler = PartialSampler(
            seed=seed, meter_provider=NoOpMeterProvider(), service=service, redis=""
        )
        self.budgets = FleetBudgets(lambda: fleet.now + ahead, self.sampler._log)
        self.exchange = BudgetExchange(self.budgets, poll_soon=lambda: None, seed=seed)
        self.sampler._budgets = self.budgets
        self.sampler.update(policy)


class Kept(Counter):
    """Kept spans by name. `estimate` and `variance` are those of the number that started."""

    started = estimate = variance = 0

    def is_unbiased(self):
        return abs(self.estimate - self.started) <= 4 * self.variance**0.5


class SimulatedFleet:
    def __init__(self, url, seed=1):
        self.server, self.random = Server(url), random.Random(seed)
        self.now, self.redis_ahead = 0.0, 1.8e9
        self.clocks_differ_by = 1e6
        self.processes, self.errors = [], []
        self.on_replies = lambda commands, replies: replies

    def add(self, policy, load=1.0, service="cart"):
        self.processes.append(Process(self, policy, load, service))
        return self.processes[-1]

    def run(self, seconds, per_second, name=lambda: "span", together=1):
        """Spans arrive at random, `together` at a time in one process."""
        kept, end = Kept(), self.now + seconds
        loads = list(itertools.accumulate(process.load for process in self.processes))
        arrival = self.now + self._gap(per_second / together)
        for process in itertools.cycle(self.processes):
            poll = min(self.now + POLL_SECONDS / len(self.processes), end)
            while arrival < poll:
                self.now = arrival
                (busy,) = self.random.choices(self.processes, cum_weights=loads)
                for _ in range(together):
                    self.start_span(busy, name(), kept)
                arrival += self._gap(per_second / together)
            self.now = poll
            if poll >= end:
                break
            self.poll(process)
        return kept

    def start_span(self, process, name, kept):
        result = process.sampler.should_sample(_ROOT, self.random.getrandbits(128), name)
        kept.started += 1
        if result.decision.is_sampled():
            weight = NEVER / (NEVER - parse_ot(result.trace_state["ot"]).threshold)
            kept[name] += 1
            kept.estimate += weight
            kept.variance += weight * (weight - 1)

    def poll(self, process):
        if not (commands := process.exchange.commands()):
            return
        try:
            replies = self.server.run(commands)
        except Exception as error:
            process.exchange.failed()
            self.server.disconnect()
            self.errors.append(error)
            return
        time = divmod(round((self.now + self.redis_ahead) * 1e6), 10**6)
        replies[0] = [b"%d" % number for number in time]
        try:
            process.exchange.received(self.on_replies(commands, replies))
        except Exception as error:
            self.errors.append(error)

    def _gap(self, per_second):
        return self.random.expovariate(per_second) if per_second else float("inf")
