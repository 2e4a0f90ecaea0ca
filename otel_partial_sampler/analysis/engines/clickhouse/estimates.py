"""The query for estimates and standard errors: the SQL for `statistics/tally.py`.

Each span adds x to its row, and y to the denominator of a mean or a share. The spans with one
randomness were kept together, so the variance is a sum over those groups. They are called segments
here, as most are a trace or a segment of one, but several traces may share a randomness too.
"""

from ....errors import InputError
from ...measures import Duration, Measure, Spans, Sum
from ...measures.duration import PERCENTILES
from ...model.times import SECOND
from ...statistics import calibration
from ...statistics.intervals import ROUNDING
from ...statistics.percentiles import BITS_IGNORED, SHARE_ROUNDING
from .spans import SpansSql, select, with_steps

_OWN_COLUMNS = ("statistic", "estimate", "stderr", "sampled")
_CAVEAT = """\
-- Unlike otel-partial estimate, this query gives no warnings, and its standard error allows for
-- nothing that the sample missed altogether. A span without a threshold counts as {weight:g}.
"""
_PERCENTILES = f"""\
-- A bin holds durations within 0.4% of each other. A percentile has no standard error here.
arrayCumSum(sumMap(bins, weights).2) AS weight_so_far,
maxMap(bins, xs).2 AS longest_in_bin,
arrayMap(p -> longest_in_bin[arrayFirstIndex(w -> w / weight_so_far[-1] >= p / 100 - \
{SHARE_ROUNDING}, weight_so_far)], {list(PERCENTILES)}) AS percentiles"""


def dashboard_query(spans: SpansSql) -> str:
    """A column for each key, then `estimate`, `stderr` and `sampled`."""
    measure, keys = spans.measure, key_columns(spans)
    if taken := set(measure.keys) & set(_OWN_COLUMNS):
        raise InputError(f"by: the query already has a column named '{taken.pop()}'")
    sums = ["sum(raw_y) AS sampled", "sum(segment_x) AS x", "sum(segment_xx) AS xx"]
    if measure.is_ratio:
        sums += [
            "sum(segment_y) AS y",
            "xx - 2 * (x / y) * sum(segment_xy) + pow(x / y, 2) * sum(segment_yy) AS residual",
            f"if(residual > {ROUNDING} * xx, sqrt(residual) / y, 0) AS ratio_stderr",
        ]
    more = []
    if isinstance(measure, Duration):
        more.append(
            f"arrayMap(d -> bitShiftRight(reinterpretAsUInt64(d), {BITS_IGNORED}), xs) AS bins"
        )
        sums.append(_PERCENTILES)
    steps = _steps(spans, sums, *more)

    # With `sums.` before it, a column cannot be mistaken for a key of the same name.
    named = zip(keys, measure.keys, strict=True)
    columns = [f"sums.{key} AS {spans.quote.identifier(name)}" for key, name in named]
    estimate, stderr, statistics = "sums.x", "sqrt(sums.xx)", ""
    if isinstance(measure, Duration):
        columns.append("statistic")
        names = ["total", "mean", *(f"p{percent}" for percent in PERCENTILES)]
        statistics, place = f"ARRAY JOIN {names} AS statistic", f"indexOf({names}, statistic)"
        estimate = f"arrayConcat([sums.x, sums.x / sums.y], sums.percentiles)[{place}] / {SECOND}"
        stderr = f"[sqrt(sums.xx), sums.ratio_stderr, NULL][least({place}, 3)] / {SECOND}"
    elif measure.is_ratio:
        estimate, stderr = "sums.x / sums.y", "sums.ratio_stderr"
    columns += [f"{estimate} AS estimate", f"{stderr} AS stderr", "sums.sampled AS sampled"]
    order = ["sums.key_0"] * bool(measure.selection.every) + ["estimate DESC"]
    nonempty = "WHERE sums.sampled > 0" if measure.is_ratio else ""
    return _CAVEAT.format(weight=spans.assumed_weight or 1) + with_steps(
        steps, select(columns, "sums", statistics, nonempty, f"ORDER BY {', '.join(order)}")
    )


def tally_query(spans: SpansSql) -> str:
    """The same sums, with the others that `Tallies` have."""
    quantities, pairs = _quantities(spans)
    moments = ("xxx", "xxy", "xyy", "yyy") * spans.measure.is_ratio
    columns = [
        "sumMap(weights, xs, ys) AS levels",
        # Segments of weight 1 may belong with others, so this is their number at least.
        "greatest(uniqExact(one_trace), countIf(weights[-1] > 1)) AS traces",
        "sum(greatest(excess, 0)) AS rise",
        "max(greatest(excess, 0)) AS greatest_rise",
        *(f"sum(segment_{pair}) AS {pair}" for pair in pairs),
        *(f"sum({' * '.join(f'spread_{q}' for q in moment)}) AS {moment}" for moment in moments),
    ]
    more = [
        f"arraySum((w, {q}) -> {q} * sqrt(w * (w - 1)), weights, {q}s) AS spread_{q}"
        for q in quantities
    ]
    more.append("segment_x - arraySum(xs) AS excess")
    if isinstance(spans.measure, Sum):  # its values may be negative
        columns += [
            "countIf(arraySum(xs) < 0) AS negatives",
            "sum(greatest(-excess, 0)) AS fall",
            "max(greatest(-excess, 0)) AS greatest_fall",
            "sumIf(segment_xx, excess < 0) AS fall_xx",
        ]
    if isinstance(spans.measure, Duration):
        # The median may be a little low, which only takes more spans for stalls.
        more += ["groupArray(x) AS durations", "groupArray(toUInt64(weight * 64)) AS shares"]
        median = "quantileBFloat16WeightedArray(0.5)(durations, shares)"
        columns.append(
            f"max(arrayMax(durations)) >= {calibration.STALL_FACTOR} * {median} AS stalls"
        )
    period = ["toUnixTimestamp64Nano(key_0) AS period"] * bool(spans.measure.selection.every)
    last = select(["*", *period], "sums", "WHERE traces > 0")
    return with_steps(_steps(spans, columns, "min(trace_hash) AS one_trace", *more), last)


def key_columns(spans: SpansSql) -> list[str]:
    return [f"key_{n}" for n in range(len(spans.keys))]


def has_y(measure: Measure) -> bool:
    """Unless x itself counts the spans, y does."""
    return measure.is_ratio or isinstance(measure, Sum)


def _quantities(spans: SpansSql) -> tuple[str, tuple[str, ...]]:
    """Those that the measure has, and their pairs."""
    return ("xy", ("xx", "xy", "yy")) if has_y(spans.measure) else ("x", ("xx",))


def _steps(spans: SpansSql, sums: list[str], *more: str) -> dict[str, str]:
    """The last, `sums`, has the keys and those sums over the segments, which have `more` columns.

    Grouping by a hash of the keys, and joining their text at the end, takes 40% less time.
    """
    measure, expressions, keys = spans.measure, spans.expressions, key_columns(spans)
    conditions = [*map(expressions.matches, measure.selection.where)]
    if isinstance(measure, Sum):
        x = f"ifNull(toFloat64OrNull({expressions.value_of(measure.of)}), 0)"
        conditions += map(expressions.matches, measure.conditions)
    elif not isinstance(measure, Spans):
        x = "toFloat64(duration)"  # an integer sum of these could overflow
    else:
        x = f"toUInt64({expressions.all_match(measure.share)})" if measure.share else "1"
    values = [f"{value} AS {key}" for value, key in zip(spans.keys, keys, strict=True)]
    hashes = ", ".join(f"ifNull(cityHash64({value}), 0)" for value in spans.keys)
    row, row_hash = (["row_hash"], [f"cityHash64({hashes}) AS row_hash"]) if keys else ([], [])
    matching = select(
        [*row_hash, "trace_hash", "randomness", "weight", f"{x} AS x"],
        "copies",
        f"WHERE {' AND '.join(('counted', *conditions))}",
    )

    columns = [
        *row,
        "groupArray(weight) AS unsorted",
        "arraySort(unsorted) AS weights",
        "arrayMap(w -> 1, weights) AS ys",
        f"{'ys' if x == '1' else 'arraySort((x, w) -> w, groupArray(x), unsorted)'} AS xs",
        "count() AS raw_y",
    ]
    quantities, pairs = _quantities(spans)
    for q in quantities:
        columns += [
            f"arraySum((w, {q}) -> w * {q}, weights, {q}s) AS segment_{q}",
            f"arrayCumSum((w, {q}) -> (w - 1) * {q}, weights, {q}s) AS {q}_excess",
        ]
    comment = "-- Each pair of spans adds a * b * (heavier weight) * (lighter weight - 1).\n"
    for a, b in map(tuple, pairs):
        columns.append(
            f"{comment * (a + b == 'xx')}arraySum((w, a, b, a_excess, b_excess) -> "
            "w * (a * b_excess + b * a_excess - (w - 1) * a * b), "
            f"weights, {a}s, {b}s, {a}_excess, {b}_excess) AS segment_{a}{b}"
        )
    segments = select([*columns, *more], "spans", _group_by([*row, "randomness"]))
    steps = spans.steps(only_matching=True) | {"spans": matching, "segments": segments}
    totals = select([*row, *sums], "segments", _group_by(row))
    if not keys:
        return steps | {"sums": totals}
    where = f"WHERE {' AND '.join(conditions)}" if conditions else ""
    return steps | {
        "totals": totals,
        "labels": select([*row_hash, *values], "stored", where, _group_by([*row, *keys])),
        "sums": select(["*"], "totals INNER JOIN labels USING (row_hash)"),
    }


def _group_by(columns: list[str]) -> str:
    return f"GROUP BY {', '.join(columns)}" if columns else ""
