"""The tables of `simulate` and `suggest`."""

from collections.abc import Callable, Sequence
from typing import cast

from ..analysis.simulation.result import CountErrors, Errors, Retention, Simulation
from ..analysis.suggestion.result import Forecast, SampleSize, Suggestion
from ..text import (
    counted,
    format_bytes,
    format_count,
    format_error,
    format_number,
    format_share,
    printable,
)
from .output import print_table

_SERVICES_SHOWN = 12
_ROWS_AT_EACH_END = 4

_MEANS: dict[str, Callable[[Simulation | Forecast], Errors]] = {
    "mean error per operation": lambda simulation: simulation.operation_error,
    "mean error per edge": lambda simulation: simulation.edge_error,
    "error of the span total": lambda simulation: simulation.total_error,
}


def print_simulation(simulation: Simulation, everything: bool, written_to: str | None) -> None:
    _print_input(simulation)
    print()
    rows = [[*row, ""] for row in _retention_rows(simulation, simulation.policy, simulation.head)]
    shares = {
        "  of those with an error": simulation.whole_failures,
        "entry operations with one": simulation.whole_entries,
    }
    rows += [
        [label, format_share(s.policy), format_share(s.head), ""] for label, s in shares.items()
    ]
    rows += [[label, *_errors(mean(simulation))] for label, mean in _MEANS.items()]
    errors = {
        "mean error of total durations": simulation.duration_error,
        "median error of p99": simulation.p99_error,
    }
    rows += [
        [label, format_error(e.policy), format_error(e.head), ""] for label, e in errors.items()
    ]
    print_table(["", "policy", "head sampling", "naive estimator"], rows, "<>>>")
    if simulation.excluded:
        spans = counted(simulation.excluded, "span")
        unseen = sum(not row.estimable for row in simulation.operations)
        operations = counted(unseen, "whole operation")
        print(f"\nProbability 0 leaves {spans} and {operations} out of all estimates and errors.")

    _print_services(simulation, everything)
    _print_rows(simulation.operations, "operation", "spans", everything)
    _print_rows(simulation.edges, "edge", "calls", everything)
    print("\nFigures are expected values, and errors are relative standard errors.")
    kept = f"Seed {simulation.seed} kept {counted(simulation.sampled, 'span')}"
    print(f"{kept}, written to {printable(written_to)}." if written_to else f"{kept}.")


def print_suggestion(suggestion: Suggestion) -> None:
    suggested, plain = suggestion.suggested, suggestion.fair_share
    if isinstance(suggested, Simulation) and isinstance(plain, Simulation):
        _print_input(suggested)
        rows = _retention_rows(suggested, suggested.policy, plain.policy, suggested.head)
    else:
        _print_sample(cast(Forecast, suggested).input)
        kept = suggested.policy, plain.policy, suggested.head
        rows = [
            ["spans kept", *(format_count(k.spans) for k in kept)],
            ["  per second", *(format_number(k.spans / suggested.input.seconds) for k in kept)],
            ["error spans kept", *(format_share(k.error_spans) for k in kept)],
        ]
    print(f"Budget: {format_number(suggestion.budget)} spans/s in all services together.")
    if isinstance(suggested, Forecast):
        about = suggested.input
        allowed = suggestion.budget * about.seconds
        print(
            f"That is {format_share(allowed / about.spans)} of all spans, and "
            f"{format_number(allowed / about.sampled)} times the "
            f"{format_number(about.sampled / about.seconds)} spans/s that the sample kept."
        )
    print()
    for label, mean in _MEANS.items():
        errors = mean(suggested).policy, mean(plain).policy, mean(suggested).head
        rows.append([label, *map(format_error, errors)])
    print_table(["", "suggested", "fair share", "head sampling"], rows, "<>>>")
    print(f"\n{_gains_and_losses(suggested.operations, 'operation')}")
    print(f"The fair share is {suggestion.fair_share_policy} in each service.")
    if suggestion.estimated:
        print(
            "All figures are estimates. They know only what the sample holds, so they leave out\n"
            "the operations that it missed, and flatter a policy that was fitted to it."
        )


def _print_sample(about: SampleSize) -> None:
    print(
        f"Read a sample of {counted(about.sampled, 'span')} in {counted(about.traces, 'trace')}. "
        f"It stands for {about.spans:,} spans in {format_number(about.seconds)} s."
    )


def _print_input(simulation: Simulation) -> None:
    about = simulation.input
    print(
        f"Replayed {counted(about.spans, 'span')} ({format_bytes(about.bytes)}) in "
        f"{counted(about.traces, 'trace')}: {format_number(about.seconds)} s of "
        f"{counted(len(simulation.services), 'service')}."
    )


def _retention_rows(simulation: Simulation, *retentions: Retention) -> list[list[str]]:
    seconds = simulation.input.seconds
    figures: dict[str, Callable[[Retention], str]] = {
        "spans kept": lambda kept: format_count(kept.spans),
        "  per second": lambda kept: format_number(kept.spans / seconds),
        "  in the busiest second": lambda kept: format_count(kept.busiest_second),
        "bytes kept": lambda kept: format_bytes(kept.bytes),
        "error spans kept": lambda kept: format_share(kept.error_spans),
        "operations seen": lambda kept: format_share(kept.operations_seen),
        "traces whole": lambda kept: format_share(kept.whole_traces),
    }
    return [[label, *map(show, retentions)] for label, show in figures.items()]


def _print_services(simulation: Simulation, everything: bool) -> None:
    shown = simulation.services if everything else simulation.services[:_SERVICES_SHOWN]
    rows = [
        [
            service.name,
            format_count(service.captured.spans),
            format_count(service.policy.spans),
            format_bytes(service.policy.bytes),
            format_count(service.policy.busiest_second),
            f"{format_number(service.limit)}/s" if service.limit else "none",
            format_count(service.head.spans),
            format_count(service.head.busiest_second),
        ]
        for service in shown
    ]
    header = ["service", "spans", "kept", "bytes", "busiest s", "limit", "head kept", "busiest s"]
    print()
    print_table(header, rows, "<>>>>>>>")
    if hidden := len(simulation.services) - len(shown):
        print(f"({hidden:,} more with --all)")


def _print_rows(rows: Sequence[CountErrors], noun: str, unit: str, everything: bool) -> None:
    """From the greatest loss to the greatest gain, so that a short table shows both."""
    if not rows:
        return

    def cells(row: CountErrors) -> list[str]:
        note = f"estimates give {row.estimable:,}" if row.estimable != row.truth else ""
        counts = format_count(row.truth), format_count(row.kept)
        return [*row.group.values(), *counts, *_errors(row.error), note]

    lines = [cells(row) for row in sorted(rows, key=lambda row: row.loss, reverse=True)]
    hidden = len(lines) - 2 * _ROWS_AT_EACH_END
    if hidden > 1 and not everything:
        gap = ["...", f"({hidden:,} more with --all)", *[""] * 6]
        lines[_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = [gap]
    print(f"\n{_gains_and_losses(rows, noun)}")
    print_table([*rows[0].group, unit, "kept", "error", "head", "naive", ""], lines, "<<>>>>><")


def _gains_and_losses(rows: Sequence[CountErrors], noun: str) -> str:
    losses = [row.loss for row in rows]
    better, worse = sum(loss < 0 for loss in losses), sum(loss > 0 for loss in losses)
    return f"Of {counted(len(rows), noun)}, {better:,} gain on head sampling and {worse:,} lose."


def _errors(errors: Errors) -> list[str]:
    return [format_error(errors.policy), format_error(errors.head), format_error(errors.naive)]
