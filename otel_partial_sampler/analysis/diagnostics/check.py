"""A warning that counts spans, such as "12 spans (cart, stock) had no sampling threshold"."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ...text import counted, listed
from ..model.arrays import Array
from ..traces.trace_batch import TraceBatch

SERVICES_NAMED = 3
_Measure = TypeVar("_Measure")


class Check(NamedTuple):
    find: Callable[[TraceBatch], Array]
    """Marks the spans to warn of. It must be no lambda, since Spark pickles checks."""
    message: str

    def by_service(self, traces: TraceBatch) -> Counter[str]:
        found = self.find(traces)
        return traces.count_by_service(found) if found.any() else Counter()

    def warning(self, counts: Counter[str]) -> str:
        services = sorted(counts, key=lambda service: (-counts[service], service))
        return f"{counted(counts.total(), 'span')} ({listed_services(services)}) {self.message}"


@dataclass(frozen=True)
class OfMeasure(Generic[_Measure]):
    """A measure's method. Unlike a bound one, it equals its copies that come back from Spark."""

    method: Callable[[_Measure, TraceBatch], Array]
    measure: _Measure

    def __call__(self, traces: TraceBatch) -> Array:
        return self.method(self.measure, traces)


def listed_services(services: Iterable[str]) -> str:
    """As in `cart, stock, mail and 2 more`."""
    return listed([service or "no service" for service in services], SERVICES_NAMED)
