"""The public sampler: sets itself up, and turns each policy that it is given into a plan."""

import os
import time
import weakref
from collections.abc import Iterator
from contextlib import suppress

from opentelemetry.metrics import MeterProvider
from opentelemetry.trace import ProxyTracerProvider, get_tracer_provider

from ..errors import PolicyError
from ..log import QuietLog, logger
from ..policy.language.model import DEFAULT_LIMIT, Policy
from ..policy.loading import PolicySource, load
from ..policy.loading.feeds import Feed, feed_of
from ..policy.running.branch import Branch
from ..policy.running.budgets import Budgets
from ..policy.running.limit import Clock
from ..policy.running.plan import Plan
from . import metrics
from .decision.plan_sampler import PlanSampler
from .environment import SDK_VARIABLE, max_waiting_bytes, policy_setting, poller_from_variable
from .fleet.poller import RedisPoller
from .fleet.stream import AnnouncementStream
from .internals import provider_using, wrap_processors
from .internals.forks import is_uwsgi_master, reseed_after_unseen_fork
from .pitfalls.variables import warn_of_misspelt_variables
from .processor import PartialSpanProcessor
from .service import service_of
from .state.announcements import Announcements
from .watcher import Watcher


class PartialSampler(PlanSampler):
    """Gives each span its own probability, and records it so that counts can be estimated.

    The policy is a number, a string, a path, a URL, a mapping, a `Policy` or a function; a bad
    one raises PolicyError. A file or URL is reloaded when it changes. `clock` and `seed` make a
    simulation repeatable, and metrics go to the global meter provider unless one is given.
    `service` is the resource's `service.name`: by default that of the global tracer provider, or
    else the environment's. `redis` is the URL of the fleet's Redis server: by default that in
    OTEL_PYTHON_PARTIAL_REDIS, and "" for none.
    """

    def __init__(
        self,
        policy: PolicySource = "100/s",
        *,
        clock: Clock = time.monotonic,
        seed: int | None = None,
        meter_provider: MeterProvider | None = None,
        service: str | None = None,
        redis: str | None = None,
    ) -> None:
        if service is not None and not (isinstance(service, str) and service):
            raise ValueError(f"service must be a name such as 'cart', not {service!r}")
        if seed is None:  # A simulation's samplers are many, and are not set up by variables.
            warn_of_misspelt_variables()
        self._service, self._seeks_service = service, service is None
        self._wants_processor = False
        self._watcher: Watcher | None = None
        poller = poller_from_variable() if redis is None else RedisPoller(redis) if redis else None
        self._poller = poller
        self._stream = AnnouncementStream(poller, max_waiting_bytes()) if poller else None
        self._announcements = self._stream
        self._policy = Policy(limit=DEFAULT_LIMIT)
        log = QuietLog()
        self._budgets = _fleet_budgets(poller, clock, log) if poller else Budgets(clock, log)
        super().__init__(Plan(self._policy, self._budgets, log, service), seed)
        self.update(policy)
        metrics.observe(self, meter_provider)
        if self._poller:
            self._poller.start()

    @staticmethod
    def from_env() -> "PartialSampler":
        """The sampler that OTEL_PYTHON_PARTIAL_POLICY asks for, or else OTEL_TRACES_SAMPLER_ARG.

        A bad value is logged, not raised.
        If its provider is the global one, a PartialSpanProcessor goes in front of its processors.
        """
        setting = policy_setting(os.environ.get(SDK_VARIABLE))
        return configured(setting.text, origin=setting.variable)

    def update(self, policy: PolicySource) -> None:
        """Changes the policy for all tracers. A bad one raises, and the old one stays."""
        feed = feed_of(policy)
        checked = feed.first() if feed else load(policy)
        self._watch(feed)
        if checked is not None:
            self._adopt(checked)

    def get_description(self) -> str:
        from ..policy.checking.explain import summary

        return f"PartialSampler{{{summary(self._plan.policy)}}}"

    def _finish_set_up(self) -> None:
        """Runs for each new trace until no more set-up can follow, which is mostly just once."""
        if self._wants_processor:
            self._install_processor()
        reseed_after_unseen_fork()
        if self._seeks_service:
            self._service, self._seeks_service = service_of(self), False
            self._plan_anew()
        for work in filter(None, (self._watcher, self._poller)):
            work.start()
        self._is_set_up = not (
            self._wants_processor or is_uwsgi_master() or self._awaits_processor()
        )

    def _awaits_processor(self) -> bool:
        """Whether it is too early to warn of no processor, which registers at its first span."""
        plan = self._plan
        if not (plan.policy.weight_attribute or plan.policy.whole) or self._pressure.processors:
            return False
        if sum(branch.kept for branch in plan.branches) <= 10:
            return True
        if plan.policy.weight_attribute:
            self._log.warn("weight_attribute does nothing without a PartialSpanProcessor.")
        if plan.policy.whole:
            self._log.warn("Whole traces are not marked as such without a PartialSpanProcessor.")
        return False

    def _install_processor(self) -> None:
        """The SDK makes its sampler before its provider, so this waits for the first span."""
        provider = get_tracer_provider()
        if not isinstance(provider, ProxyTracerProvider) and self._wants_processor:
            self._wants_processor = False  # The global provider is set only once.
            if ours := provider_using(self, provider):
                wrap_processors(ours, PartialSpanProcessor)

    def _adopt(self, policy: Policy) -> None:
        self._policy = policy
        self._plan_anew()
        if policy.weight_attribute or policy.whole:
            self._is_set_up = False

    def _use_announcements(self, announcements: Announcements) -> None:
        """Uses these in place of Redis's, as a simulation does. Call it before the first span."""
        self._announcements = announcements
        self._run(Plan(self._policy, self._budgets, self._log, self._service, has_fleet=True))

    def _plan_anew(self) -> None:
        """Loops, since another thread may change the policy or the service's name meanwhile."""
        while self._plan.policy is not self._policy or self._plan.service != self._service:
            plan = Plan(
                self._policy,
                self._budgets,
                self._log,
                self._service,
                has_fleet=self._announcements is not None,
            )
            plan.take_over_from(self._plan)
            self._run(plan)
            if self._stream:
                self._stream.wait = plan.wait if plan.announced else None
            if self._poller and plan.policy.shared:
                self._poller.poll_soon()

    def _watch(self, feed: Feed | None) -> None:
        if self._watcher:
            self._watcher.stopped = True
        self._watcher = Watcher(feed, self._adopt) if feed else None
        if self._watcher:
            self._watcher.start()

    def _probabilities(self) -> Iterator[tuple[Branch, float | None]]:
        plan = self._plan
        halvings = self._pressure.halvings if plan.policy.back_pressure else 0
        for branch in plan.branches:
            only_follows = branch.follows_parent and branch.fixed is not None
            yield branch, None if only_follows else branch.latest / 2**halvings


class RateLimitingSampler(PartialSampler):
    """The short way to `PartialSampler({"limit": spans_per_second})`."""

    def __init__(self, spans_per_second: float, *, clock: Clock = time.monotonic) -> None:
        super().__init__({"limit": str(spans_per_second)}, clock=clock)


def _fleet_budgets(poller: RedisPoller, clock: Clock, log: QuietLog) -> Budgets:
    from ..policy.running.fleet.budgets import FleetBudgets
    from .fleet.budgets import BudgetExchange

    budgets = FleetBudgets(clock, log)
    weak_poller = weakref.proxy(poller)  # A circle of references would keep its thread running.
    poller.exchanges.append(BudgetExchange(budgets, poll_soon=lambda: weak_poller.poll_soon()))
    return budgets


def configured(policy: PolicySource | None, origin: str) -> PartialSampler:
    """Logs a bad policy and goes on. If a factory raised, the SDK would keep every span."""
    sampler = PartialSampler()
    sampler._wants_processor = True
    if policy is None or (isinstance(policy, str) and not policy.strip()):
        return sampler
    try:
        sampler.update(policy)
    except Exception as error:
        logger.error("%s is unusable, so the policy is 100/s. %s", origin, error)
        with suppress(PolicyError):
            sampler._watch(feed_of(policy))  # The file may yet be corrected, or mounted.
    return sampler
