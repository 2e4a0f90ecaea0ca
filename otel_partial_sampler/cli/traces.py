"""List the traces that lost the least, or show one as a tree with its gaps marked.

A trace with index i has every span whose probability is at least 1/2^i. A long trace that was
cut into segments has index 0, since each segment is sampled on its own.

examples:
  otel-partial traces spans.jsonl --whole
  otel-partial traces spans.jsonl --where status=error
  otel-partial traces spans.jsonl --id 4bf92f35
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .. import text
from ..errors import InputError
from . import arguments as shared
from . import output
from .progress import show_progress

if TYPE_CHECKING:
    from ..analysis.browsing import TraceSummary, TreeLine

_LISTED = ("trace_id", "index", "spans", "gaps", "errors", "start", "duration", "service", "name")
_FIELDS = (*_LISTED, "segments")
_DEEPEST_INDENT = 20
_NONE_WHOLE = "no such trace is known to be whole: that takes `auto` or `whole` in every service"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_input(parser)
    parser.add_argument("--id", help="show the trace whose id is, or begins, so")
    parser.add_argument(
        "--whole",
        action="store_true",
        help="list only the traces that `whole` or `auto` kept whole",
    )
    shared.add_selection(parser)
    parser.add_argument(
        "--top", metavar="N", type=int, default=20, help="how many to list; default: 20"
    )
    shared.add_format(parser, "csv")


def run(arguments: argparse.Namespace) -> None:
    from ..analysis import browsing
    from ..analysis.query.selection import Selection
    from ..analysis.sources import SpanReader

    selection = Selection.parse(arguments.where, since=arguments.since, until=arguments.until)
    if arguments.top < 1:
        raise InputError("--top must be at least 1")
    if arguments.id is not None and (selection.where or arguments.whole):
        raise InputError("--id shows all of one trace, so it takes no --where or --whole")
    nodes: list[TreeLine] = []
    unmatched: list[str] = []
    with show_progress() as progress:
        reader = SpanReader(arguments.paths, arguments.strict, progress)
        if arguments.id is None:
            traces, found, unmatched = browsing.least_sampled(
                reader, selection, arguments.top, arguments.whole
            )
            if arguments.whole and not traces and not unmatched:
                unmatched = [_NONE_WHOLE]
        else:
            trace, nodes = browsing.tree(reader, arguments.id, selection.times)
            traces, found = [trace], 1

    warnings = reader.log.warnings + unmatched
    listed, spans = list(map(_trace_fields, traces)), list(map(_span_fields, nodes))
    if arguments.format == "json":
        document = {"trace": listed[0], "spans": spans} if spans else {"traces": listed}
        output.print_json(document | {"warnings": warnings})
    elif arguments.format == "csv":
        header = list(spans[0]) if spans else _FIELDS
        output.print_csv(header, (fields.values() for fields in spans or listed))
    elif spans:
        _print_tree(traces[0], nodes)
    else:
        rows = (fields | {"duration": text.format_seconds(fields["duration"])} for fields in listed)
        names = _FIELDS if any(trace.segments > 1 for trace in traces) else _LISTED
        cells = ([str(row[name]) for name in names] for row in rows)
        output.print_table(names, cells, "<>>>><><<>"[: len(names)])
        if found > len(traces):
            sys.stdout.flush()
            print(f"({found - len(traces):,} more with --top {found})", file=sys.stderr)
    output.print_warnings(warnings)


def _trace_fields(trace: TraceSummary) -> dict[str, Any]:
    fields = trace._asdict() | {"index": trace.trace_index} | _times(trace, precision=10**6)
    return {name: fields[name] for name in _FIELDS}


def _span_fields(node: TreeLine) -> dict[str, Any]:
    fields = node._asdict() | _times(node, precision=1)
    return {name: value for name, value in fields.items() if name not in ("last", "end")}


def _times(item: TraceSummary | TreeLine, precision: int) -> dict[str, Any]:
    from ..analysis.model.times import format_time

    return {"start": format_time(item.start, precision), "duration": _seconds(item.start, item.end)}


def _seconds(start: int, end: int) -> float:
    return max(end - start, 0) / 1e9


def _print_tree(trace: TraceSummary, nodes: list[TreeLine]) -> None:
    def cells(node: TreeLine, branch: str) -> list[str]:
        gap = f"[{node.skipped:,} skipped] " if node.skipped else ""
        return [
            branch + gap + "[segment] " * node.begins_segment + node.name,
            node.service,
            text.format_seconds(_seconds(trace.start, node.start)),
            text.format_seconds(_seconds(node.start, node.end)),
            f"{node.weight:,.2f}".removesuffix(".00"),
            "error" if node.status == "error" else "",
        ]

    began = _trace_fields(trace)["start"]
    print(f"Trace {trace.trace_id}, index {trace.trace_index}, began {began}.")
    if trace.segments > 1 or any(node.begins_segment for node in nodes):
        kept = text.counted(trace.segments, "segment")
        print(f"Its segments were sampled one by one, and this shows spans of {kept}.")
    print()
    header = ("span", "service", "start", "duration", "weight", "")
    output.print_table(header, map(cells, nodes, _branches(nodes)), "<<>>><")


def _branches(nodes: list[TreeLine]) -> Iterator[str]:
    """The lines that lead to each span. Far down, its depth stands in for further indentation."""
    unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")
    fork, end, stem = ("├─ ", "└─ ", "│  ") if unicode else ("|- ", "`- ", "|  ")
    stems: list[str] = []
    for node in nodes:
        if not node.depth:
            yield ""
        elif node.depth > _DEEPEST_INDENT:
            yield "".join(stems) + f"({node.depth:,} deep) "
        else:
            del stems[node.depth - 1 :]
            yield "".join(stems) + (end if node.last else fork)
            stems.append("   " if node.last else stem)
