"""Write one HTML page of estimates: endpoints with example traces, the service graph and more.

The page is a single file of under 5 MB that works offline.

examples:
  otel-partial report spans.jsonl -o report.html
  otel-partial report spans/ --where service=cart --since 2026-03-01T12:00Z -o cart.html
"""

import argparse
from contextlib import suppress
from typing import TYPE_CHECKING

from ..policy.language import values
from ..text import counted, printable
from . import arguments as common
from . import files, output
from .progress import show_progress

if TYPE_CHECKING:
    from ..analysis.model.times import TimeRange


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_input(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", default="report.html", help="default: report.html"
    )
    common.add_selection(parser)
    common.add_assumed_probability(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..analysis.query.selection import Selection
    from ..analysis.report.page import survey_page
    from ..analysis.report.survey import survey
    from ..analysis.sources import SpanReader

    selection = Selection.parse(arguments.where, since=arguments.since, until=arguments.until)
    files.check_page_target(arguments.output, arguments.paths)
    with show_progress() as progress:
        reader = SpanReader(arguments.paths, arguments.strict, progress)
        found = survey(reader, selection, arguments.assume_probability)
    page = survey_page(found, arguments.paths, _options(arguments, selection.times))
    files.write_text(arguments.output, page)

    spans, traces = counted(found.input.spans, "span"), counted(found.input.traces, "trace")
    print(f"Read {spans} in {traces}, and wrote {printable(arguments.output)}.")
    output.print_warnings(found.warnings)


def _options(arguments: argparse.Namespace, times: "TimeRange") -> list[str]:
    """The options that affect the numbers, which the page lists."""
    from ..analysis.model.times import format_time

    def dated(given: str | None, time: int | None) -> str | None:
        """A page is read later, when `1h` would no longer say which hour it shows."""
        with suppress(ValueError):
            values.duration(given)
            return format_time(time or 0)
        return given

    given = [
        *(("where", condition) for condition in arguments.where),
        ("since", dated(arguments.since, times.since)),
        ("until", dated(arguments.until, times.until)),
        ("assume-probability", arguments.assume_probability),
    ]
    return [f"--{flag} {value}" for flag, value in given if value is not None]
