"""Makes the limits and counts of a sampler that has Redis, and lists those that are in use."""

from collections.abc import Hashable
from functools import partial
from weakref import WeakValueDictionary

from ....log import QuietLog
from ..budgets import BudgetName, Budgets
from ..counts import Counts
from ..fair_share import Shares, memory_of
from ..limit import Clock, Limit
from .counts import FleetCounts, Published
from .limit import FleetLimit

_SHORTEST_MEMORY = 2.5  # seconds. Counts arrive once a second, so a shorter one would be noisy.


class FleetBudgets(Budgets):
    """A reloaded policy gets the same objects for the parts that have not changed."""

    def __init__(self, clock: Clock, log: QuietLog) -> None:
        super().__init__(clock, log)
        self._limits: WeakValueDictionary[BudgetName, FleetLimit] = WeakValueDictionary()
        self._counts: WeakValueDictionary[BudgetName, FleetCounts] = WeakValueDictionary()

    def in_use(self) -> list[Published]:
        """Another thread may be adding to them, which `valuerefs` allows and `values` does not."""
        limits = [reference() for reference in self._limits.valuerefs()]
        counts = [reference() for reference in self._counts.valuerefs()]
        return [*filter(None, limits), *filter(None, counts)]

    def limit(self, name: BudgetName, per_second: float, reacts_slowly: bool) -> Limit:
        on_host = partial(super().limit, name, per_second, reacts_slowly)
        if name.shared is None:
            return on_host()
        limit = FleetLimit(
            per_second, self.clock, reacts_slowly=reacts_slowly, name=name, on_host=on_host
        )
        return self._limits.setdefault(name, limit)

    def counts(self, name: BudgetName, memory: float) -> Counts:
        if name.shared is None:
            return super().counts(name, memory)
        if memory < _SHORTEST_MEMORY:  # A process without Redis must not use the same file.
            name, memory = name._replace(part=f"{name.part}-slower"), _SHORTEST_MEMORY
        on_host = partial(super().counts, name, memory)
        counts = FleetCounts(name, memory, self.clock, on_host=on_host)
        return self._counts.setdefault(name, counts)

    def shares(self, name: BudgetName, per_second: float) -> Shares:
        if name.shared is None:
            return super().shares(name, per_second)
        counts = FleetCounts(name, max(memory_of(per_second), _SHORTEST_MEMORY), self.clock)
        return _FleetShares(self._counts.setdefault(name, counts), self.clock)

    def _cannot_open(self, name: BudgetName, error: OSError) -> None:
        """Logs nothing: the file is only a fallback, and a failure of Redis is logged already."""


class _FleetShares(Shares):
    """Fair shares in which a key is rare only if it is rare in the whole fleet."""

    def __init__(self, counts: FleetCounts, clock: Clock) -> None:
        self._counts, self._clock = counts, clock

    def rarity(self, key: Hashable, spans: float) -> float:
        count = self._counts.add(key, spans, self._clock()).spans
        return max(self._counts.busiest / count, 1.0) if count else 1.0

    def take_over_from(self, old: Shares) -> None:
        if isinstance(old, _FleetShares):
            self._counts.take_over_from(old._counts)
