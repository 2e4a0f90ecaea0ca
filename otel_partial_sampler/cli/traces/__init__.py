"""List the traces worth opening, or draw one as a waterfall.

The list begins with the fullest traces. Its column `missing` says what each is known to lack:
  none        nothing: `whole` or `auto` kept the trace whole
  none known  nothing shows a missing span, though not every dropped span leaves a sign
  maybe       a call's other side has no span, which is right if that side is not instrumented
  3+          at least 3 spans
Under the list, the spans of all matching traces are counted by why their trace was kept.

examples:
  otel-partial traces spans.jsonl --whole
  otel-partial traces spans.jsonl --where 'name=GET /cart' --sort slowest
  otel-partial traces spans.jsonl --where status=error --open
  otel-partial traces spans.jsonl --where 'name=GET /cart' --having status=error
  otel-partial traces spans.jsonl --id 4bf92f35 --attribute user.id
"""

from __future__ import annotations

import argparse
import json
import re
import sys
from typing import TYPE_CHECKING, Any

from ... import text
from ...errors import InputError
from .. import arguments as common
from .. import output
from ..progress import show_progress
from .waterfall import print_waterfall

if TYPE_CHECKING:
    from ...analysis.browsing.search import Listing
    from ...analysis.browsing.summaries import TraceSummary
    from ...analysis.browsing.volume import Volume
    from ...analysis.browsing.waterfall import Waterfall

_MOST_TRACES, _MOST_LINES = 20, 200
_FIELDS = (
    *("trace_id", "index", "spans", "gaps", "errors", "start", "duration", "service", "name"),
    *("segments", "whole", "missing", "unanswered_calls", "reasons"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_input(parser)
    parser.add_argument("--id", help="draw the trace whose id is, or begins, so")
    parser.add_argument("--open", action="store_true", help="draw the first trace of the list")
    parser.add_argument(
        "--whole",
        action="store_true",
        help="only traces that `whole` or a boost kept, and that seem to lack no span",
    )
    common.add_selection(parser)
    common.add_conditions(parser, "--having", "only traces in which some span meets this")
    parser.add_argument(
        "--sort",
        choices=("fullest", "slowest", "latest"),
        default="fullest",
        help="with --where, slowest goes by the matching spans; default: fullest",
    )
    parser.add_argument(
        "--top",
        metavar="N",
        type=int,
        help=f"how many traces to list ({_MOST_TRACES}), or spans to draw ({_MOST_LINES})",
    )
    parser.add_argument(
        "--attribute",
        metavar="KEY",
        action="append",
        default=[],
        help="draw this attribute too, beside URLs, queries and status codes; may be repeated",
    )
    common.add_format(parser, "csv")


def run(arguments: argparse.Namespace) -> None:
    from ...analysis.browsing.attributes import wanted_to_draw, wanted_to_list
    from ...analysis.browsing.losses import LossCheck
    from ...analysis.browsing.search import Search, find_by_id
    from ...analysis.browsing.waterfall import Waterfall
    from ...analysis.query.conditions import parse_conditions
    from ...analysis.query.selection import Selection
    from ...analysis.sources import SpanReader

    selection = Selection.parse(arguments.where, since=arguments.since, until=arguments.until)
    having = parse_conditions(arguments.having)
    shows_one_trace = arguments.open or arguments.id is not None
    if arguments.top is not None and arguments.top < 1:
        raise InputError("--top must be at least 1")
    if arguments.id is not None and (selection.where or having or arguments.whole):
        raise InputError("--id shows all of one trace, so it takes no --where, --having or --whole")
    if arguments.attribute and not shows_one_trace:
        raise InputError("--attribute goes only with --id or --open")
    most = 1 if shows_one_trace else arguments.top or _MOST_TRACES
    search = Search(
        selection, most, order=arguments.sort, only_whole=arguments.whole, having=having
    )
    wanted = (wanted_to_draw if shows_one_trace else wanted_to_list)(
        search.attributes + arguments.attribute
    )

    with show_progress() as progress:
        reader = SpanReader(arguments.paths, arguments.strict, progress)
        losses = LossCheck(reader.log, selection.times)
        if arguments.id is None:
            listing = search.run(reader, wanted, losses)
            spans, warnings = listing.first_spans, listing.warnings
        else:
            spans = find_by_id(reader, arguments.id, wanted, selection.times, losses)
            warnings = []
    warnings = [*reader.log.warnings, *losses.warnings, *warnings]

    if not shows_one_trace:
        _print_listing(listing, arguments, warnings)
    elif spans is None:
        output.print_warnings(warnings)
        raise InputError("no kept trace matches, so there is none to open")
    else:
        waterfall = Waterfall(spans, wanted.attributes, all_arrived=losses.all_arrived)
        _print_trace(waterfall, arguments, warnings)
    output.print_warnings(warnings)


def _print_listing(listing: Listing, arguments: argparse.Namespace, warnings: list[str]) -> None:
    listed = [_trace_fields(match.trace) for match in listing.matches]
    if arguments.format == "json":
        output.print_json({"traces": listed, "warnings": warnings})
    elif arguments.format == "csv":
        rows = (fields | {"reasons": " ".join(fields["reasons"])} for fields in listed)
        output.print_csv(_FIELDS, (row.values() for row in rows))
    elif not listed:
        cause = "" if listing.question_is_suspect else " Traces that did may have been sampled out."
        print(f"No kept trace matches.{cause}")
    else:
        _print_table(listing, with_match=arguments.sort == "slowest" and bool(arguments.where))


def _print_table(listing: Listing, with_match: bool) -> None:
    rows = [
        {
            "trace_id": trace.trace_id,
            "start": _trace_fields(trace)["start"],
            "duration": text.format_seconds(trace.duration),
            **({"match": text.format_seconds(longest)} if with_match else {}),
            "spans": f"{trace.spans:,}",
            "errors": f"{trace.errors:,}",
            "missing": ("none", "none known", "maybe", f"{trace.missing:,}+")[trace.verdict],
            "kept for": ",".join(trace.reasons) or "-",
            "service": trace.service,
            "name": trace.name,
        }
        for _, trace, longest in listing.matches
    ]
    align = "<<" + ">" * (4 + with_match) + "<<<"
    output.print_table(list(rows[0]), (list(row.values()) for row in rows), align)
    sys.stdout.flush()
    total = listing.volume.traces.total()
    if more := total - len(rows):
        print(f"({more:,} more with --top {total})", file=sys.stderr)
    _print_volume(listing.volume)


def _print_volume(volume: Volume) -> None:
    from ...analysis.browsing.volume import ORDINARY

    total = volume.spans.total()
    if volume.spans[ORDINARY] == total:
        return
    rows = (
        [
            cause.name,
            f"{volume.traces[cause]:,}",
            f"{spans:,}",
            text.format_share(spans / total),
            cause.policy_keys,
        ]
        for cause, spans in volume.spans.most_common()
        if spans
    )
    header = "kept as", "traces", "spans", "of spans", "policy keys"
    print("", *output.table_lines(header, rows, "<>>><"), sep="\n", file=sys.stderr)


def _print_trace(waterfall: Waterfall, arguments: argparse.Namespace, warnings: list[str]) -> None:
    """JSON and CSV have every span, whatever --top says."""
    if arguments.format == "table":
        print_waterfall(waterfall, arguments.top or _MOST_LINES, arguments.attribute)
        return
    columns = waterfall.columns(arguments.attribute)
    if arguments.format == "csv":
        from msgspec.json import encode

        columns["attributes"] = [
            encode(own).decode() if own else None for own in columns["attributes"]
        ]
        output.print_csv(list(columns), zip(*columns.values(), strict=True))
    else:
        _print_json(_trace_fields(waterfall.trace), columns, warnings)


def _print_json(trace: dict[str, Any], spans: dict[str, list[Any]], warnings: list[str]) -> None:
    """A million spans take five times as long as dictionaries through `output.print_json`."""
    import msgspec

    span = msgspec.defstruct("Span", list(spans), gc=False)
    warnings = list(map(text.printable, warnings))  # A file's name may not be UTF-8.
    document = {"trace": trace, "spans": list(map(span, *spans.values())), "warnings": warnings}
    printed = msgspec.json.format(msgspec.json.encode(document), indent=2).decode()
    if not printed.isascii():
        printed = re.sub(r"[^\x00-\x7f]+", lambda found: json.dumps(found[0])[1:-1], printed)
    print(printed)


def _trace_fields(trace: TraceSummary) -> dict[str, Any]:
    from ...analysis.browsing.wholeness import Verdict
    from ...analysis.model.times import format_time

    fields = trace._asdict() | {
        "index": trace.trace_index,
        "start": format_time(trace.start, precision=10**6),
        "duration": trace.duration,
        "whole": {Verdict.WHOLE: True, Verdict.MISSING: False}.get(trace.verdict),
    }
    return {name: fields[name] for name in _FIELDS}
