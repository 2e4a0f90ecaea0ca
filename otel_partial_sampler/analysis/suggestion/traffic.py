"""What a policy is fitted to: the spans and calls that were seen, and how many each stands for."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Array, factorize
from ..model.table import ERROR
from ..model.times import SECOND
from ..query.selection import Groups
from ..simulation.capture import Capture
from ..traces.chains import NONE


class Key(NamedTuple):
    """All that a suggested rule matches on, and whether a rule of the user's comes first."""

    service: str
    name: str
    caller: str
    """The other service in the span's stamp, as a rule spells it. Empty without one."""
    own_rule: int = NONE
    """The user's rule that decides these spans, if one does. In a capture, 0 stands for any."""

    @property
    def operation(self) -> tuple[str, str]:
        return self.service, self.name

    @property
    def matched_texts(self) -> tuple[str, str, str]:
        return self.service, self.name, self.caller


class Counted(NamedTuple):
    """Spans by operation, or calls by edge, in columns."""

    labels: list[dict[str, str]]
    group: Array
    """The place in `labels`."""
    key: Array
    other_end: Array
    """A call without a stamp shows only if a span of this key is kept too. Otherwise, `key`."""
    trace: Array
    segment: Array
    weight: Array

    def take(self, rows: Array) -> "Counted":
        return Counted(self.labels, *(column[rows] for column in self[1:]))


@dataclass(frozen=True)
class Traffic:
    keys: list[Key]
    spans: Counted
    calls: Counted
    start: Array
    """Of each span, in seconds."""
    failed: Array
    seconds: float
    is_sample: bool
    pools_services: bool = False
    """Whether all services share each limit, as under `shared: NAME`."""

    @property
    def total(self) -> float:
        """The spans that were started, kept or not."""
        return float(self.spans.weight.sum())

    def to_fit(self) -> "Traffic":
        """Without the spans that the user's rules decide. The keys stay."""
        is_open = np.array([key.own_rule == NONE for key in self.keys])
        rows, calls = is_open[self.spans.key], self.calls.take(is_open[self.calls.key])
        calls = calls._replace(
            other_end=np.where(is_open[calls.other_end], calls.other_end, calls.key)
        )
        spans, start, failed = self.spans.take(rows), self.start[rows], self.failed[rows]
        return replace(self, spans=spans, calls=calls, start=start, failed=failed)

    def spans_by_key(self) -> Array:
        return np.bincount(self.spans.key, self.spans.weight, len(self.keys))

    def services(self) -> tuple[Array, list[str]]:
        """Each key's place in the list."""
        return codes_of([key.service for key in self.keys])

    def limit_groups(self) -> Array:
        """A number for each key. Keys with the same number share their limits."""
        return np.zeros(len(self.keys), np.intp) if self.pools_services else self.services()[0]

    def operations(self) -> Array:
        """Each key's place in the labels of `spans`."""
        operation = np.zeros(len(self.keys), np.intp)
        operation[self.spans.key] = self.spans.group
        return operation


def codes_of(labels: list[Any]) -> tuple[Array, list[Any]]:
    """Each label's place among the distinct ones, which are sorted."""
    places = {label: place for place, label in enumerate(sorted(set(labels)))}
    return np.array([places[label] for label in labels], np.intp), list(places)


def traffic_of(capture: Capture, decided: Array, has_stamps: bool) -> Traffic:
    """As in a replay, every call has a stamp unless the policy turns stamps off.

    `decided` marks the spans that the user's rules decide.
    """
    service, names, parent = capture.service, capture.services, capture.tree.parent
    trace, weight = capture.traces.trace, np.ones(len(service))
    called = (parent != NONE) & (service != service[parent])
    caller = np.where(called, service[parent], len(names))
    groups = Groups(capture.operation, list(capture.operations))
    groups = groups.split(np.where(has_stamps, caller, len(names)), [*names, ""])
    groups = groups.split(decided, [NONE, 0])
    key, keys = groups.code, [Key._make(label) for label in groups.labels]
    operations = [{"service": service, "name": name} for service, name in capture.operations]
    edge, pairs = factorize((caller * len(names) + service)[called])
    edges = [{"from": names[e // len(names)], "to": names[e % len(names)]} for e in pairs.tolist()]
    columns = key, np.where(called & (not has_stamps), key[parent], key), trace, trace, weight
    return Traffic(
        keys=keys,
        spans=Counted(operations, capture.operation, *columns),
        calls=Counted(edges, edge, *(column[called] for column in columns)),
        start=capture.tree.start / SECOND,
        failed=capture.traces.numbers("status") == ERROR,
        seconds=capture.input.seconds,
        is_sample=False,
    )
