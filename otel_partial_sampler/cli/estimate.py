"""Estimate true counts from sampled spans, with 95% intervals.

measures:
  spans     matching spans
  traces    traces with a matching span
  calls     the service graph; with --from and --to, calls over any number of hops
  duration  total, mean and percentiles of matching spans
  sum       total of the attribute that --of names, such as tokens or bytes
  depth     mean depth of the traces with a matching span

A key is service, name, kind, status, caller or an attribute. A condition is KEY=VALUE or
KEY!=VALUE, where * stands for any text, or a comparison such as 'duration>500ms'.

examples:
  otel-partial estimate spans spans.jsonl --by service,name
  otel-partial estimate spans spans.jsonl --by service --share status=error
  otel-partial estimate sum spans.jsonl --of gen_ai.usage.input_tokens --by service
  otel-partial estimate calls spans.jsonl --from service=frontend --to service=stock
  otel-partial estimate spans clickhouse://HOST/DATABASE --since 1h --by service
  otel-partial estimate spans --by service --every 1m --sql
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from .. import text
from ..errors import InputError
from . import arguments as common
from . import output
from .progress import show_progress

if TYPE_CHECKING:
    from ..analysis import Result, Row

_FIELDS = ("statistic", "estimate", "stderr", "low", "high", "sampled", "traces", "few_traces")
_MOST_DIGITS = 1e15
"""From here on, a float's last digits mean nothing."""
_UNITS = {"count": text.format_count, "seconds": text.format_seconds, "number": text.format_number}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("measure", metavar="MEASURE", help="one of the above")
    common.add_input(parser, required=False)
    parser.add_argument(
        "--by", metavar="KEY,KEY", action="append", default=[], help="a row for each value"
    )
    parser.add_argument("--every", metavar="DURATION", help="a row for each time bucket, as 5m")
    common.add_selection(parser)
    common.add_conditions(parser, "--share", "in place of a count, the share that meets this")
    common.add_conditions(parser, "--having", "traces: only those in which some span meets this")
    common.add_conditions(parser, "--without", "traces: only those in which no span meets this")
    common.add_conditions(parser, "--from", "calls: what an ancestor of the span must meet")
    common.add_conditions(parser, "--to", "calls: what the span itself must meet")
    parser.add_argument("--of", metavar="ATTRIBUTE", help="sum: the attribute to add up")
    common.add_assumed_probability(parser)
    common.add_format(parser, "csv")
    where_it_runs = parser.add_mutually_exclusive_group()
    where_it_runs.add_argument(
        "--engine", choices=("local", "spark", "clickhouse"), help="default: local"
    )
    where_it_runs.add_argument(
        "--sql", action="store_true", help="spans, duration, sum: print a ClickHouse query instead"
    )
    parser.add_argument("--master", metavar="URL", help="the Spark master; default: local[*]")
    parser.set_defaults(refuse=parser.error)


def run(arguments: argparse.Namespace) -> None:
    if not arguments.paths and not arguments.sql:
        arguments.refuse("the following arguments are required: PATH")

    from ..analysis import api
    from ..analysis.engines.answer import EstimateJob
    from ..analysis.measures import MEASURES, choose
    from ..analysis.query.selection import Selection

    if arguments.measure not in MEASURES:
        arguments.refuse(f"{arguments.measure!r} is no measure: choose from {', '.join(MEASURES)}")
    by = [key for keys in arguments.by for key in keys.split(",")]
    selection = Selection.parse(
        where=arguments.where,
        by=by,
        since=arguments.since,
        until=arguments.until,
        every=arguments.every,
    )
    options = {
        name: getattr(arguments, name) for name in ("share", "having", "without", "from", "to")
    }
    measure = choose(arguments.measure, selection, options, arguments.of)
    job = EstimateJob(measure, arguments.assume_probability)
    if arguments.sql or arguments.engine == "clickhouse":
        from ..analysis.engines import clickhouse
    with _spark_session(arguments) as spark, show_progress() as progress:
        if arguments.sql:
            query, warnings = clickhouse.sql(job, arguments.paths or ())
            print(query)
            output.print_warnings(warnings)
            return
        if arguments.engine == "clickhouse":
            result = clickhouse.run(job, arguments.paths, strict=arguments.strict)
        else:
            result = api.run(
                job, arguments.paths, strict=arguments.strict, spark=spark, progress=progress
            )

    if arguments.format == "json":
        output.print_json(result.to_dict())
    elif arguments.format == "csv":
        rows = result.to_dict()["rows"]
        fields = [*_FIELDS, "dominated"] if arguments.of else _FIELDS
        cells = ([*row["group"].values(), *(row[name] for name in fields)] for row in rows)
        output.print_csv([*measure.keys, *fields], cells)
    elif arguments.share:
        _print_table(result, measure.keys, "share", text.format_share)
    elif arguments.of:
        _print_table(result, measure.keys, arguments.of, _amount_format(result.rows))
    else:
        _print_table(result, measure.keys, arguments.measure, _UNITS[measure.unit])
    output.print_warnings(result.warnings)


def _spark_session(arguments: argparse.Namespace) -> AbstractContextManager[Any]:
    if arguments.engine == "spark":
        from ..analysis.engines import spark

        return spark.session(arguments.master or "local[*]")
    if arguments.master:
        raise InputError("--master goes only with --engine spark")
    return nullcontext()


def _amount_format(rows: Sequence[Row]) -> Callable[[float], str]:
    """Shows whole amounts, such as tokens, without decimals, and others with at least two."""
    whole = all(float(row.estimate).is_integer() for row in rows)

    def show(amount: float) -> str:
        if not abs(amount) < _MOST_DIGITS:
            return f"{amount:.6g}"
        if whole:
            return text.format_count(amount)
        return f"{amount:,.2f}" if abs(amount) >= 1 else f"{amount:.3g}"

    return show


def _print_table(
    result: Result, keys: Sequence[str], title: str, show: Callable[[float], str]
) -> None:
    matched = any(row.traces or row.estimate for row in result.rows)
    labels = [*keys, "statistic"] if len({row.statistic for row in result.rows}) > 1 else keys
    no_value = "(none)" if matched else "(any)"
    widest_high = max((len(show(r.high)) for r in result.rows if r.low < r.high), default=0)

    def cells(row: Row) -> list[str]:
        group = [no_value if value is None else value for value in row.group.values()]
        low, high = show(row.low), show(row.high)
        is_percentile = row.statistic.removeprefix("p").isdecimal()
        if row.low < row.high and not (is_percentile and low == high):
            interval = f"{low} to {high:>{widest_high}}"
        else:
            interval = low if row.few_traces or is_percentile else "exact"
        notes = {"few traces": row.few_traces, "a few spans dominate": row.dominated}
        return [
            *[*group, row.statistic][: len(labels)],
            show(row.estimate if row.low < 0 else max(row.estimate, 0)),
            interval,
            text.format_count(row.sampled),
            ", ".join(note for note, applies in notes.items() if applies),
        ]

    header = [*labels, title, "95% interval", "sampled", ""]
    if result.rows:
        output.print_table(header, map(cells, result.rows), "<" * len(labels) + ">>><")
    else:
        print("Nothing matches.")
    spans, traces = result.input.spans, result.input.traces
    print(f"\nRead {text.counted(spans, 'span')} in {text.counted(traces, 'trace')}.")
