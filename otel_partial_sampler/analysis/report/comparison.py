"""Where a policy gains on head sampling, and where it loses."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import astuple
from typing import Literal, NamedTuple

from ..simulation.result import CountErrors, Errors, Simulation, excess
from . import display
from .error_chart import Dot

Verdict = Literal["gains", "same", "loses"]

_COLOURS = {"gains": "accent", "same": "muted", "loses": "loss"}


class Figure(NamedTuple):
    label: str
    show: Callable[[float], str]
    policy: float
    head: float
    verdict: Verdict
    naive: float | None = None


def figures(simulation: Simulation) -> dict[str, list[Figure]]:
    """By topic, and without those that the capture has no data for."""
    policy, head = simulation.policy, simulation.head
    totals, p99 = simulation.duration_error, simulation.p99_error
    errors = {
        "Mean error per operation": simulation.operation_error,
        "Mean error per edge": simulation.edge_error,
        "Error of the span total": simulation.total_error,
        "Mean error of total durations": Errors(totals.policy, totals.head, None),
        "Median error of p99": Errors(p99.policy, p99.head, None),
    }
    shares = {
        "Operations seen": (policy.operations_seen, head.operations_seen),
        "Error spans kept": (policy.error_spans, head.error_spans),
        "Traces whole": (policy.whole_traces, head.whole_traces),
        "Traces with an error that are whole": astuple(simulation.whole_failures),
        "Entry operations with a whole trace": astuple(simulation.whole_entries),
    }
    costs = {
        "Spans kept": (display.count, policy.spans, head.spans),
        "Spans in the busiest second": (display.count, policy.busiest_second, head.busiest_second),
        "Bytes kept": (display.size, policy.bytes, head.bytes),
    }
    return {
        "Accuracy: lower is better": [
            Figure(label, display.error, e.policy, e.head, _lower(e.policy, e.head), naive=e.naive)
            for label, e in errors.items()
            if e.policy is not None and e.head is not None
        ],
        "What is left to look at: higher is better": [
            Figure(label, display.share, ours, theirs, _lower(-ours, -theirs))
            for label, (ours, theirs) in shares.items()
            if ours is not None and theirs is not None
        ],
        "Cost: lower is better": [
            Figure(label, show, ours, theirs, _lower(ours, theirs))
            for label, (show, ours, theirs) in costs.items()
        ],
    }


def verdict(row: CountErrors) -> Verdict:
    return _lower(row.loss, 0)


def score(rows: Iterable[CountErrors]) -> Counter[Verdict]:
    return Counter(map(verdict, rows))


def any_biased(rows: Iterable[CountErrors]) -> bool:
    return any(0 < row.estimable != row.truth for row in rows)


def dots(rows: Iterable[CountErrors], separator: str) -> list[Dot]:
    """For the rows that have an error. `separator` goes between the two names of a row."""
    found = []
    for row in rows:
        policy, head = row.error.policy, row.error.head
        if policy is None or head is None:
            continue
        tooltip = (
            f"{separator.join(map(display.name, row.group.values()))} "
            f"(policy {display.error(policy)}, head {display.error(head)})"
        )
        if row.estimable != row.truth:
            tooltip += f", but estimates give {row.estimable:,} in place of {row.truth:,}"
        found.append(Dot(head, policy, _COLOURS[verdict(row)], tooltip))
    return found


def _lower(policy: float, head: float) -> Verdict:
    difference = excess(policy, head)
    return "loses" if difference > 0 else "gains" if difference else "same"
