"""Estimates inside ClickHouse, for the measures that need no ancestry: spans, duration and sum."""

import os
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ....errors import InputError
from ...measures import Duration, Measure, Spans, Sum
from ...model.arrays import Array
from ...model.read_log import ReadLog
from ...model.times import ALL_TIME, SECOND, format_time
from ...query.conditions import CALLER, built_in_key_like
from ...result import Result
from ...sources import Location
from ...sources.clickhouse import begins_with_weights, nothing_found
from ...sources.clickhouse.address import SCHEMES, Address, parse_address
from ...sources.clickhouse.connection import connect
from ...sources.clickhouse.layouts import (
    USUAL_LAYOUT,
    find_layout,
    stored_rows,
    warn_of_hidden_rows,
)
from ...sources.clickhouse.quoting import Literals, Parameters
from ...statistics import intervals
from ...statistics.intervals import Intervals, Missed
from ...statistics.tally import Amounts, Observed, Sums, Tallies
from ..job import Job
from . import serials, signs
from .estimates import dashboard_query, has_y, key_columns, tally_query
from .spans import SpansSql

_INSTEAD = "leave out --sql and --engine, and the table's spans are read here"


def sql(job: Job, locations: Sequence[Location]) -> tuple[str, list[str]]:
    """A dashboard's query, and warnings. With no location, it is for an `otel_traces` with maps."""
    measure, layout, log = _expressible(job), USUAL_LAYOUT, ReadLog()
    if locations:
        address = _only_table(locations)
        with connect(address) as connection:
            layout = find_layout(connection, address, log)
    hints = [
        f"the query reads an attribute named '{key}'; did you mean '{meant}'?"
        for key in measure.attributes
        if (meant := built_in_key_like(key))
    ]
    query = dashboard_query(SpansSql(layout, measure, job.assumed_weight, Literals()))
    return query, log.warnings + hints


def run(job: Job, locations: Sequence[Location], *, strict: bool = False) -> Result:
    measure, address, log = _expressible(job), _only_table(locations), ReadLog(strict)
    with connect(address) as connection:
        layout = find_layout(connection, address, log)
        spans = SpansSql(layout, measure, job.assumed_weight, Literals())

        def ask(query: Callable[[SpansSql], str]) -> list[dict[str, Any]]:
            parameters = Parameters()
            return connection.rows(query(replace(spans, quote=parameters)), parameters)

        stored = stored_rows(connection, address) if measure.selection.times == ALL_TIME else 0
        quote = Parameters()
        overview = connection.row(replace(spans, quote=quote).overview(), quote)
        if not overview["without_threshold"]:
            weights = begins_with_weights(connection, layout, measure.selection.times)
            spans = replace(spans, attribute_weights=weights)
        rows = ask(tally_query)
        # On a live table, the signs must cover all that was tallied, so they come last.
        classes = ask(partial(signs.signs_query, any_reports=overview["reports"] > 0))
        blocks = serials.blocks_of(ask(serials.blocks_query) if overview["numbered"] else ())
        seen = sum(each["size"] for each in classes)
        warn_of_hidden_rows(connection, address, log, stored_before=stored, seen=seen)
    if not classes:
        log.warn(address.name, nothing_found(measure.selection.times))
        log.finish()

    summary, warnings = signs.summarize(job, classes, overview["traces"])
    summary.tallies[0] = [_tallies(spans, rows)]
    summary.lost.blocks = blocks
    if isinstance(measure, Duration):
        variances = tuple(row["xx"] * row["stalls"] for row in rows)
        job = copy(job)
        job.measures = [_TotalAndMean(measure.selection, variances)]
    (result,) = job.results(summary, log)
    return replace(result, warnings=result.warnings + warnings)


@dataclass(frozen=True)
class _TotalAndMean(Duration):
    """`Duration` without percentiles, which would need each draw's durations from the server."""

    stall_variances: tuple[float, ...] = ()
    """In a row with a stall, all its variance stands in for that of its stalls."""

    def statistics(self, seen: Observed, missed: Missed) -> dict[str, Intervals]:
        stalls = intervals.stalls_of_others(np.array(self.stall_variances), seen, missed)
        found = self.total_and_mean(seen, missed, stalls)
        return {name: nanoseconds.divided(SECOND) for name, nanoseconds in found.items()}


def _expressible(job: Job) -> Measure:
    (measure,) = job.measures
    if not isinstance(measure, Spans | Duration | Sum):
        raise InputError(
            "only spans, duration and sum have a query, since the other measures follow "
            f"a trace's ancestry or its segments: {_INSTEAD}"
        )
    if CALLER in measure.attributes:
        raise InputError(
            f"the key caller has no query, since it comes from a span's stamp: {_INSTEAD}"
        )
    return measure


def _only_table(locations: Sequence[Location]) -> Address:
    url = os.fspath(locations[0])
    if len(locations) > 1 or url.partition("://")[0].lower() not in SCHEMES:
        raise InputError(
            "a query is for one ClickHouse table, such as clickhouse://USER@HOST:PORT/DATABASE"
        )
    return parse_address(url)


def _tallies(spans: SpansSql, rows: Sequence[dict[str, Any]]) -> Tallies:
    if not rows:
        return Tallies.of_nothing()
    groups = [tuple(row[key] for key in key_columns(spans)) for row in rows]
    if every := spans.measure.selection.every:
        times = (format_time(row["period"], every) for row in rows)
        groups = [(time, *group[1:]) for time, group in zip(times, groups, strict=True)]

    def column(name: str) -> Array:
        return np.array([row.get(name, 0) for row in rows], float)

    levels = [list(row["levels"].values()) for row in rows]
    place = np.repeat(np.arange(len(rows)), [len(weights) for weights, _, _ in levels])
    weights, xs, ys = (np.array([n for own in levels for n in own[i]]) for i in range(3))
    return Tallies(
        groups=groups,
        sums=Sums(*map(column, Sums._fields)),
        greatest_rise=column("greatest_rise"),
        greatest_fall=column("greatest_fall"),
        x=Amounts(place, weights.astype(float), xs),
        y=Amounts(place, weights.astype(float), ys) if has_y(spans.measure) else Amounts(),
    )
