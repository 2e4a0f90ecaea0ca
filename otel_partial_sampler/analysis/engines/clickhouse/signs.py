"""What widens an interval or calls for a warning, from spans that stay in ClickHouse.

The query sorts spans into classes that the diagnostics cannot tell apart, and returns each class's
size with its shortest and its longest span. The usual diagnostics then run on those examples. What
they would need whole traces for, the query works out itself, or else it gives a warning.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ....text import counted
from ....wire.draws import USUAL_SPLIT_AFTER
from ....wire.exported import ATTRIBUTE_WEIGHT
from ...diagnostics.check import Check
from ...diagnostics.data_quality import resampled
from ...diagnostics.shared_draws import COLLIDING_IDS, MANY_TRACES, DrawKind, SharedDraws
from ...diagnostics.tail_sampling import TailSampling
from ...diagnostics.widening.hidden_sampling import REPORT_ROUNDING
from ...model.arrays import Array
from ...model.table import Wanted, schema
from ...traces.trace_batch import TraceBatch
from ..job import Job, Summary
from .spans import REPORTS_DROPS, SpansSql, entry, select, with_steps

_EXAMPLE = ("name", "kind", "start", "finish")
_ALL_ONES = "f" * 14
_LOCAL = "cityHash64(trace_hash, service)"
"""The same for the spans that one trace has in one service."""


_UNCHECKED = Check(
    resampled,
    "had a threshold that a later stage raised or their randomness does not reach, or a copy "
    "without one. Whether that biases counts takes whole traces to tell: run this once without "
    "--engine clickhouse",
)
_NOT_JOINED = (
    "{} lacked a name or a time, and counted as a copy of another with the same id, without "
    "adding its attributes or its status: to join them, leave out --engine clickhouse"
)


def signs_query(spans: SpansSql, *, any_reports: bool) -> str:
    """`any_reports` is whether any span meets REPORTS_DROPS."""
    measure, expressions = spans.measure, spans.expressions
    # Ids and the randomness would give every span a class of its own.
    without_ids = (
        f"replaceRegexpAll(replaceRegexpAll(trace_state, ';a:[0-9a-f]{{16}}', ';a:{_ALL_ONES}ff'), "
        "';[a-z][a-z0-9]+:[0-9a-f]{10}[^;,]*', '')"
    )
    marked = [
        "*",
        f"{_LOCAL} AS local_hash",
        f"{entry('pts', without_ids)} AS pts",
        "counted AND pts LIKE '%;sg:%' AS cut",
    ]
    ot_form = f"replaceRegexpOne(ot_entry, 'rv:[0-9a-f]{{14}}', 'rv:{_ALL_ONES}') AS ot_form"
    form = (
        "concat('ot=', ot_form, ',pts=', pts, "
        f"ifNull(concat(',{ATTRIBUTE_WEIGHT}=', toString(sample_rate)), '')) AS form"
    )
    matches = expressions.all_match(measure.selection.without_outcomes().where)
    traits = [
        "finish < start",
        *(f"{column} IS NULL" for column in spans.attributes),
        *map(expressions.matches, (*measure.selection.where, *measure.conditions)),
        *(f"if({matches}, {key}, NULL)" for key in spans.keys),
    ]
    example = f"tuple({', '.join((*_EXAMPLE, *spans.attributes))})"
    columns = [
        *("counted", "service", "status", form),
        "count() AS size",
        "countIf(if(counted, threshold > randomness, known_weight IS NULL AND lightest > 1)) "
        "AS suspects",
        "countIf(fragment AND repeated) AS fragments",
        "countIf(collides) AS colliding",
        "uniqIf(randomness, weight > 1) AS draws",
        "uniqIf(trace_hash, weight > 1) AS sampled_traces",
        "max(ifNull(unrepresented, 0)) AS most_unrepresented",
        "sumMapIf([trace_hash], [ifNull(lacking, 0) * weight], cut AND weight > 1) AS shortfalls",
        f"argMin({example}, duration) AS shortest",
        f"argMax({example}, duration) AS longest",
    ]
    steps = spans.steps(only_matching=False) | {"marked": select(marked, "copies")}
    if any_reports:
        steps |= _unrepresented()
        source = "marked LEFT JOIN drops USING (local_hash)"
    else:
        source = "(SELECT *, 0 AS unrepresented, 0 AS lacking FROM marked)"
    classes = f"GROUP BY counted, service, status, {ot_form}, pts, sample_rate, {', '.join(traits)}"
    return with_steps(steps, select(columns, source, classes))


def _unrepresented() -> dict[str, str]:
    """The SQL for `_unrepresented` in `hidden_sampling.py`, and for `first_segments.py`."""
    reporting = f"SELECT {_LOCAL} FROM stored WHERE {REPORTS_DROPS}"
    sums = [
        *("local_hash", "trace_hash"),
        "sum(toInt64OrZero(extract(pts, ';dr:([0-9]+)'))) AS reported",
        "sum(weight - 1) AS represented",
        "max(cut) AS service_cut",
        "max(pts LIKE '%;sg:2%') AS cuts_here",
        f"greatest(if(service_cut, reported, {REPORT_ROUNDING} * reported - 1) - represented, 0) "
        "AS unrepresented",
        "sumIf(weight, NOT cut) * cuts_here AS first_weight",
        "sumIf(weight, cut) * cuts_here AS later_weight",
        "maxIf(weight, cut) AS heaviest_cut",
        "maxIf(ifNull(toInt64OrNull(extract(pts, ';sa:([0-9]+)')), "
        f"{USUAL_SPLIT_AFTER}), pts LIKE '%;sg:2%') AS split_after",
    ]
    in_trace = "OVER (PARTITION BY trace_hash)"
    drops = [
        *("local_hash", "unrepresented"),
        f"greatest(ifNull(nullIf(max(split_after) {in_trace}, 0), {USUAL_SPLIT_AFTER}) - "
        f"sum(first_weight) {in_trace}, 0) / "
        f"greatest(sum(later_weight) {in_trace}, max(heaviest_cut) {in_trace}, 1) AS lacking",
    ]
    where = f"WHERE counted AND local_hash GLOBAL IN ({reporting})"
    return {
        "by_service": select(sums, "marked", where, "GROUP BY local_hash, trace_hash"),
        "drops": select(drops, "by_service", "WHERE unrepresented > 0 OR service_cut"),
    }


def summarize(
    job: Job, classes: Sequence[dict[str, Any]], traces: int
) -> tuple[Summary, list[str]]:
    """A summary that lacks only its tallies, and warnings of what the query left undone."""
    (measure,) = job.measures
    distinct = [each for each in classes if each["counted"]]
    table = _examples(distinct, job.wanted)
    summary = job.summarize(table)
    examples = job.batch_of(table)

    def column(name: str) -> Array:
        """A class's value goes with its first example."""
        return np.array([[each[name], 0] for each in distinct]).ravel()

    size = column("size")

    def by_service(amounts: Array) -> Counter[str]:
        return examples.count_by_service(amounts != 0, amounts)

    summary.counts = Counter(
        spans=int(size.sum()),
        traces=traces,
        duplicates=sum(each["size"] for each in classes if not each["counted"]),
    )
    summary.checks = {check: by_service(size * check.find(examples)) for check in summary.checks}
    summary.checks[COLLIDING_IDS] = by_service(column("colliding"))
    summary.tail_sampling = TailSampling()
    summary.draws = _with_numbers_of_draws(summary.draws, distinct, examples)

    hidden, selection = summary.hidden, measure.selection
    hidden.dropped_descendants = by_service(
        size * examples.states.column(lambda s: s.dropped_descendants, int)
    )
    hidden.rows[0].note_unrepresented(examples, selection, column("most_unrepresented"))
    rows = np.flatnonzero(selection.matches(examples) & (size > 0))
    groups = selection.groups(examples, rows)
    lacking: dict[Any, Counter[str]] = {}
    for row, code in zip(rows, groups.code, strict=True):
        hashes, amounts = distinct[row // 2]["shortfalls"].values()
        lacking.setdefault(groups.labels[code], Counter()).update(
            dict(zip(hashes, amounts, strict=True))
        )
    hidden.rows[0].shortfalls = {
        group: max(amounts.values()) for group, amounts in lacking.items() if amounts
    }

    suspects = by_service(np.maximum(size * _UNCHECKED.find(examples), column("suspects")))
    for each in classes:
        suspects[each["service"]] += 0 if each["counted"] else each["suspects"]
    warnings = [_UNCHECKED.warning(+suspects)] if +suspects else []
    if fragments := sum(each["fragments"] for each in classes):
        warnings.append(_NOT_JOINED.format(counted(fragments, "row")))
    return summary, warnings


def _with_numbers_of_draws(
    signs: SharedDraws, classes: Sequence[dict[str, Any]], examples: TraceBatch
) -> SharedDraws:
    """A draw may lie in several classes, so the largest class gives the least number of draws."""
    found = SharedDraws(
        most_requests=signs.most_requests, falling_probability=signs.falling_probability
    )
    requests = examples.states.column(lambda s: s.signs.requests, int)[::2].tolist()
    for each, sharing in zip(classes, requests, strict=True):
        service, draws = each["service"], each["draws"]
        found.draws |= Counter({DrawKind(service, sharing): draws})
        if each["sampled_traces"] >= MANY_TRACES * draws:
            found.of_many_traces |= Counter({service: draws})
    return found


def _examples(classes: Sequence[dict[str, Any]], wanted: Wanted) -> pa.Table:
    """A span table. Each span is a trace of its own, whose randomness reaches any threshold."""
    rows: list[tuple[Any, ...]] = []
    for each in classes:
        for example in (each["shortest"], each["longest"]):
            name, kind, start, end, *values = example.values()
            ids = f"{len(rows):018x}{_ALL_ONES}", f"{1:016x}", ""
            fields = each["form"], each["service"], name, kind, each["status"], start, end
            rows.append((*ids, *fields, *values))
    return pa.table(list(zip(*rows, strict=True)), schema=schema(wanted))
