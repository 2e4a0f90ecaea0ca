"""Spans seen, spans kept and the current probability, for each rule.

The instruments are observable, so a decision costs one addition and the reader does the rest.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol
from weakref import WeakSet, finalize

from opentelemetry.metrics import CallbackOptions, MeterProvider, Observation, get_meter_provider

from ..policy.running.branch import Branch


class MeteredSampler(Protocol):
    def _probabilities(self) -> Iterator[tuple[Branch, float | None]]:
        """Each branch, with its current probability if it has one of its own."""


_observed: "dict[int, WeakSet[MeteredSampler]]" = {}
"""By the id of their provider, since some cannot be hashed. Logfire's is one."""


def observe(sampler: MeteredSampler, provider: MeterProvider | None) -> None:
    """A provider ignores a second instrument of one name, so its samplers share the first."""
    provider = provider or get_meter_provider()
    key = id(provider)
    if key not in _observed:
        _observed[key] = WeakSet()
        finalize(provider, _observed.pop, key, None)
        _create_instruments(provider, _observed[key])
    _observed[key].add(sampler)


def _create_instruments(provider: MeterProvider, samplers: "WeakSet[MeteredSampler]") -> None:
    def readings() -> list[tuple[Branch, float | None]]:
        return [reading for sampler in list(samplers) for reading in sampler._probabilities()]

    def totals(count: Callable[[Branch], int]) -> list[Observation]:
        sums: Counter[str] = Counter()
        for branch, _ in readings():
            sums[branch.label] += count(branch)
        return [Observation(total, {"rule": label}) for label, total in sums.items()]

    def probabilities(_: CallbackOptions) -> list[Observation]:
        return [Observation(p, {"rule": b.label}) for b, p in readings() if p is not None]

    meter = provider.get_meter("otel_partial_sampler")
    meter.create_observable_counter(
        "partial_sampler.spans.seen",
        [lambda _: totals(lambda branch: branch.kept + branch.dropped)],
        unit="{span}",
        description="Spans that a rule decided on",
    )
    meter.create_observable_counter(
        "partial_sampler.spans.kept",
        [lambda _: totals(lambda branch: branch.kept)],
        unit="{span}",
        description="Spans that a rule kept",
    )
    meter.create_observable_gauge(
        "partial_sampler.probability",
        [probabilities],
        unit="1",
        description="The probability that a rule gave its latest span",
    )
