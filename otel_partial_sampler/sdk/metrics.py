"""The sampler's own metrics: spans seen and kept, each rule's probability, and Redis's state.

The instruments are observable, so a decision costs one addition and the reader does the rest.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol
from weakref import WeakSet, finalize

from opentelemetry.metrics import (
    CallbackOptions,
    Meter,
    MeterProvider,
    Observation,
    get_meter_provider,
)

from ..policy.running.branch import Branch
from .fleet.poller import RedisPoller
from .fleet.stream import AnnouncementStream
from .state.announcements import Buffer


class MeteredSampler(Protocol):
    _poller: RedisPoller | None
    _stream: AnnouncementStream | None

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
        meter = provider.get_meter("otel_partial_sampler")
        _observe_rules(meter, _observed[key])
        _observe_fleet(meter, _observed[key])
    _observed[key].add(sampler)


def _observe_rules(meter: Meter, samplers: "WeakSet[MeteredSampler]") -> None:
    def readings() -> list[tuple[Branch, float | None]]:
        return [reading for sampler in list(samplers) for reading in sampler._probabilities()]

    def totals(count: Callable[[Branch], int]) -> list[Observation]:
        sums: Counter[str] = Counter()
        for branch, _ in readings():
            sums[branch.label] += count(branch)
        return [Observation(total, {"rule": label}) for label, total in sums.items()]

    def probabilities(_: CallbackOptions) -> list[Observation]:
        return [Observation(p, {"rule": b.label}) for b, p in readings() if p is not None]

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


def _observe_fleet(meter: Meter, samplers: "WeakSet[MeteredSampler]") -> None:
    """Without Redis, these have no data points."""

    def streams() -> list[AnnouncementStream]:
        return [sampler._stream for sampler in list(samplers) if sampler._stream]

    def in_buffers(count: Callable[[Buffer], int]) -> list[Observation]:
        counts = [count(buffer) for stream in streams() for buffer in stream.buffers]
        return [Observation(sum(counts))] if streams() else []

    def announcements(_: CallbackOptions) -> Iterator[Observation]:
        if found := streams():
            yield Observation(sum(it.sent for it in found), {"direction": "sent"})
            yield Observation(sum(it.heard for it in found), {"direction": "received"})

    def connected(_: CallbackOptions) -> list[Observation]:
        pollers = [sampler._poller for sampler in list(samplers) if sampler._poller]
        states = [poller.is_connected for poller in pollers if poller.is_connected is not None]
        return [Observation(int(all(states)))] if states else []

    meter.create_observable_up_down_counter(
        "partial_sampler.spans.waiting",
        [lambda _: in_buffers(lambda buffer: buffer.spans_waiting)],
        unit="{span}",
        description="Ended spans that wait for an announcement of their trace",
    )
    meter.create_observable_counter(
        "partial_sampler.spans.released_early",
        [lambda _: in_buffers(lambda buffer: buffer.released_early)],
        unit="{span}",
        description="Spans whose wait was cut short for want of memory",
    )
    meter.create_observable_counter(
        "partial_sampler.announcements",
        [announcements],
        unit="{announcement}",
        description="Announcements written to Redis and read from it, this process's own included",
    )
    meter.create_observable_gauge(
        "partial_sampler.redis.connected",
        [connected],
        description="1 if the latest round trip to Redis went well, and otherwise 0",
    )
