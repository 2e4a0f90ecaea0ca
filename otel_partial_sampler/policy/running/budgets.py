"""Creates the state of `limit` and `each`, for one process, one host, or a simulation's services.

`fleet/budgets.py` does the same for all hosts that share a Redis.
"""

from collections.abc import MutableSequence
from typing import NamedTuple

from ...log import QuietLog
from ..language.model import PER_SERVICE
from .counts import CELLS, Counts, CountTable
from .fair_share import FairShare, Shares
from .limit import LIMIT_CELLS, Clock, Limit
from .shared import shared_cells


class BudgetName(NamedTuple):
    """Processes share a limit or a table of counts if all of this is equal."""

    shared: str | None
    """The policy's `shared`."""
    service: str | None
    """The service, under `shared: per service`."""
    part: str
    """Which part of the policy it is, and its value, as in `rules[2]-100`."""


class Budgets:
    """Makes a policy's limits and counts. Those with a `shared` name are in files of this host."""

    def __init__(self, clock: Clock, log: QuietLog) -> None:
        self.clock, self._log = clock, log

    def limit(self, name: BudgetName, per_second: float, reacts_slowly: bool) -> Limit:
        return Limit(
            per_second,
            self.clock,
            cells=self._shared_cells(name, LIMIT_CELLS),
            reacts_slowly=reacts_slowly,
        )

    def counts(self, name: BudgetName, memory: float) -> Counts:
        return CountTable(memory, self.clock, self._shared_cells(name, CELLS))

    def shares(self, name: BudgetName, per_second: float) -> Shares:
        return FairShare(per_second, self.clock)

    def _shared_cells(self, name: BudgetName, count: int) -> MutableSequence[float] | None:
        if name.shared in (None, PER_SERVICE):
            return None
        try:
            return self._open(f"{name.shared}-{name.part}", count)
        except OSError as error:
            self._cannot_open(name, error)
            return None

    def _cannot_open(self, name: BudgetName, error: OSError) -> None:
        self._log.warn(
            "The limit %r cannot be shared, so it holds for each process alone: %s.",
            name.shared,
            error,
        )

    def _open(self, file_name: str, count: int) -> MutableSequence[float]:
        return shared_cells(file_name, count)


class SimulatedBudgets(Budgets):
    """The samplers that are given this object share in memory, as if Redis answered at once."""

    def __init__(self, clock: Clock, log: QuietLog) -> None:
        super().__init__(clock, log)
        self._files: dict[str, list[float]] = {}
        self._shares: dict[BudgetName, Shares] = {}

    def shares(self, name: BudgetName, per_second: float) -> Shares:
        own = super().shares(name, per_second)
        return own if name.shared is None else self._shares.setdefault(name, own)

    def _open(self, file_name: str, count: int) -> MutableSequence[float]:
        return self._files.setdefault(file_name, [0.0] * count)
