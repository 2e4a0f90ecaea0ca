"""The first steps of every query: each stored span with its weight, and which copy of it counts.

This is the SQL for `wire/ot.py`, `formats/weights.py` and `traces/repeats.py`. The tests hold it to
their answers.

Duplicates are found first, so one that arrives while the query runs may count twice. A span in
several Zipkin records counts as its complete record has it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import indent

from ....wire import serial
from ....wire.attributes import AZURE_SAMPLE_RATE, SAMPLE_RATE, WEIGHT_ATTRIBUTES
from ....wire.threshold import BITS, NEVER
from ....wire.tracestate import MAX_VALUE_LENGTH
from ...formats.weights import THRESHOLD_MARK
from ...measures import Measure
from ...model.table import KINDS, STATUSES, attribute_column
from ...sources.clickhouse.layouts import TableLayout
from ...sources.clickhouse.quoting import Literals
from ...traces.repeats import MICROSECOND
from .conditions import Expressions

_SERVER, _CLIENT = KINDS.index("server"), KINDS.index("client")
_RAW_TRACE_ID = "FixedString(16)"
REPORTS_DROPS = "(trace_state LIKE '%;dr:%' OR trace_state LIKE '%;sg:%')"
"""Whether a span may count dropped spans, or lie in a later segment."""


def entry(key: str, tracestate: str = "trace_state") -> str:
    """The value of an entry. Functions of a LowCardinality run once for each distinct text."""
    found = rf"arrayFirst(e -> match(e, '^[ \\t]*{key}='), splitByChar(',', {tracestate}))"
    return rf"extract(toLowCardinality({found}), '=(.*[^ \\t])')"


def _hex_number(digits: str) -> str:
    return f"reinterpretAsInt64(reverse(unhex(rightPad({digits}, 14, '0'))))"


# `ot` gets a `;` at each end, so that every field lies between two.
_OT = f"""\
{entry("ot")} AS ot_entry,
extractAll(concat(';', ot_entry), ';([a-z][a-z0-9]*):') AS ot_keys,
toLowCardinality(if(length(ot_entry) <= {MAX_VALUE_LENGTH} AND \
arrayUniq(ot_keys) = length(ot_keys), concat(';', ot_entry, ';'), '')) AS ot"""
_THRESHOLD_AND_RANDOMNESS = f"""\
{NEVER:#x} AS never,
{_hex_number("nullIf(extract(ot, ';th:([0-9a-f]{1,14});'), '')")} AS th,
{_hex_number("nullIf(extract(ot, ';rv:([0-9a-f]{14});'), '')")} AS rv,
-- p and r are the archived forms of th and rv.
toUInt8OrNull(extract(ot, ';r:([0-5]?[0-9]|6[0-2]);')) AS r,
if(r IS NULL AND ot LIKE '%;r:%', NULL, \
never - bitShiftRight(never, toUInt8OrNull(extract(ot, ';p:([0-4]?[0-9]|5[0-6]);')))) AS p,
{entry("pts", "if(p IS NULL, '', trace_state)")} AS beside_p,
coalesce(never - bitShiftRight(never, toUInt8OrNull(extract(beside_p, '^r:[0-9]+;p:([0-9]+)'))), \
{_hex_number("nullIf(extract(beside_p, '^r:[0-9]+;t:([0-9a-f]{1,14})'), '')")}) AS written,
multiIf(rv IS NULL AND ot LIKE '%;rv:%', NULL, ot NOT LIKE '%;th:%', p, \
th = written, coalesce(p, th), th) AS threshold,
{_hex_number("right(trace_id, 14)")} AS id_bits,
coalesce(rv, never - bitShiftRight(never, if(r > {BITS}, {BITS}, r)) + \
bitAnd(id_bits, bitShiftRight(never - 1, r + 1)), id_bits) AS randomness"""
_WITHOUT_OWN_THRESHOLD = "if(match(trace_state, 'pts=r:[0-9]+;[pt]:'), '', trace_state)"
_UNKNOWN_AT_FIRST = f"""\
-- A later stage wrote th on a span whose weight its sampler did not know.
{entry("pts", _WITHOUT_OWN_THRESHOLD)} AS bare_pts,
threshold IS NOT NULL AND p IS NULL AND bare_pts NOT LIKE '%;b:%' AND match(concat(bare_pts, ','), \
'^r:(5[0-6]|[1-4]?[0-9])(,|(;a:[0-9a-f]{{16}})?;d:[1-9]|;[a-z][a-z0-9]+:)') AS unknown_at_first"""


@dataclass(frozen=True)
class SpansSql:
    layout: TableLayout
    measure: Measure
    assumed_weight: float | None
    quote: Literals
    attribute_weights: bool = True
    """False if no span needs one. That spares reading the attributes, most of a table's bytes."""

    @property
    def expressions(self) -> Expressions:
        return Expressions(self.measure.attributes, self.quote)

    @property
    def attributes(self) -> list[str]:
        return [attribute_column(n) for n in range(len(self.measure.attributes))]

    @property
    def keys(self) -> list[str]:
        """A group's values. `time` comes from `stored`, where Grafana's macro can replace it."""
        selection = self.measure.selection
        return ["time"] * bool(selection.every) + [*map(self.expressions.value_of, selection.by)]

    def steps(self, *, only_matching: bool) -> dict[str, str]:
        """`stored` has a row for each of the table's, and `copies` adds whether it is `counted`.

        Sorting all rows to compare copies takes four times as long as finding the repeated ids.
        """
        matching = ""
        if only_matching and (where := self.measure.selection.where):
            # Copies may differ, so the conditions can only rule out all of them together.
            conditions = self.expressions.all_match(where)
            matching = f"WHERE id_hash GLOBAL IN (SELECT id_hash FROM stored WHERE {conditions}) "
        repeats = f"SELECT id_hash FROM stored {matching}GROUP BY id_hash HAVING count() > 1"
        return {
            "stored": self.stored(),
            # As one step, these two take three times as long to plan.
            "entries": select(["*", _OT], "stored"),
            "weighed": self._weighed(),
            # Unlike a subquery of rows, one of a single value runs once for all its uses.
            "repeats": f"SELECT arrayJoin((SELECT groupArray(id_hash) FROM ({repeats})))",
            "copies": self._copies(),
        }

    def overview(self) -> str:
        """A quick query that tells which costly parts of the others are needed."""
        columns = [
            "uniqExact(trace_hash) AS traces",
            f"countIf(trace_state NOT LIKE '%{THRESHOLD_MARK}%') AS without_threshold",
            f"countIf({REPORTS_DROPS}) AS reports",
            f"countIf(trace_state LIKE '%{serial.MARKER}%') AS numbered",
        ]
        return with_steps({"stored": self.stored()}, select(columns, "stored"))

    def stored(self) -> str:
        layout, fields, selection = self.layout, self.layout.fields, self.measure.selection
        trace_id = (
            "lower(hex({}))" if layout.type_of("TraceId") == _RAW_TRACE_ID else "toString({})"
        )
        service = fields["ServiceName"]
        columns = [
            f"{trace_id.format(fields['TraceId'])} AS trace_id",
            f"{fields['SpanId']} AS span_id",
            "cityHash64(trace_id) AS trace_hash",
            "cityHash64(trace_id, span_id) AS id_hash",
            f"{fields['ParentSpanId']} AS parent_id",
            f"{fields['TraceState']} AS trace_state",
            f"if({service} = '', 'unknown_service', {service}) AS service",
            f"{fields['SpanName']} AS name",
            f"{self._enum('SpanKind', KINDS)} AS kind",
            f"{self._enum('StatusCode', STATUSES)} AS status",
            f"toUnixTimestamp64Nano({fields['Timestamp']}) AS start",
            f"start + toInt64({fields['Duration']}) AS finish",
            "greatest(finish - start, 0) AS duration",
            "name = '' OR start = 0 OR finish = 0 AS fragment",
        ]
        if every := selection.every:
            columns.append(
                f"fromUnixTimestamp64Nano(intDiv(start, {every}) * {every}, 'UTC') AS time"
            )
        for column, key in zip(self.attributes, self.measure.attributes, strict=True):
            columns.append(f"{layout.attribute(key, self.quote)} AS {column}")
        columns.append(f"{self._weight_from_attribute()} AS sample_rate")
        in_range = " AND ".join(layout.starts_within(selection.times))
        return select(columns, layout.table_name(self.quote), in_range and f"WHERE {in_range}")

    def _weighed(self) -> str:
        known = "by_threshold" if self.assumed_weight else "coalesce(by_threshold, sample_rate)"
        columns = [
            "*",
            _THRESHOLD_AND_RANDOMNESS,
            _UNKNOWN_AT_FIRST,
            "never / (never - threshold) AS by_threshold",
            f"if(unknown_at_first, NULL, {known}) AS known_weight",
            f"coalesce(known_weight, {self.assumed_weight or 1.0!r} * ifNull(by_threshold, 1)) "
            "AS weight",
        ]
        return select(columns, "entries")

    def _enum(self, field: str, names: Sequence[str]) -> str:
        """Its number, from that or from either spelling: `Server`, `SPAN_KIND_SERVER`."""
        column, given = self.layout.fields[field], self.layout.type_of(field)
        if given.startswith(("Int", "UInt")):
            return f"toUInt8({column})"
        text = column if given == "LowCardinality(String)" else f"toString({column})"
        return f"indexOf({list(names[1:])}, substringIndex(lower({text}), '_', -1))"

    def _weight_from_attribute(self) -> str:
        if not self.attribute_weights:
            return "CAST(NULL, 'Nullable(Float64)')"
        owners = {"span": self.layout.span_attribute, "resource": self.layout.resource_attribute}
        texts = (
            f"[{', '.join(lookup(key, Literals()) for key in WEIGHT_ATTRIBUTES)}] AS {owner}_rates"
            for owner, lookup in owners.items()
        )
        rate, percent = (WEIGHT_ATTRIBUTES.index(a) + 1 for a in (SAMPLE_RATE, AZURE_SAMPLE_RATE))
        return ",\n".join(
            (
                *texts,
                "if(arrayAll(t -> t IS NULL, span_rates), resource_rates, span_rates) AS rates",
                f"arrayFirst(w -> ifNull(w, 0) BETWEEN 1 AND {NEVER:#x}, "
                f"[toFloat64OrNull(rates[{rate}]), 100 / toFloat64OrNull(rates[{percent}])])",
            )
        )

    def _copies(self) -> str:
        ties = ("parent_id", "trace_state", "service", "name", "kind", "status", "start")
        order = ", ".join(("known_weight", "fragment", "finish DESC", *ties, *self.attributes))
        has_client = (
            f"max(kind = {_CLIENT}) OVER same_id OR (max(kind != {_SERVER} AND NOT fragment) "
            "OVER same_id AND minIf(service, NOT fragment) OVER same_id != "
            "maxIf(service, NOT fragment) OVER same_id)"
        )
        ids = "trace_id, span_id"
        whole_window = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"
        halves = select(
            [
                "*",
                "-- A server with its client's id is no copy of it.\n"
                f"({has_client}) AND kind = {_SERVER} AS server_half",
                "count() OVER same_id > 1 AS repeated",
                "min(known_weight) OVER same_id AS lightest",
            ],
            "weighed",
            "WHERE id_hash GLOBAL IN (SELECT * FROM repeats)",
            f"WINDOW same_id AS (PARTITION BY {ids} {whole_window})",
        )
        by_start = f"PARTITION BY {ids}, server_half ORDER BY fragment, start"
        starts = select(
            [
                "*",
                f"lagInFrame(start, 1, start) OVER ({by_start} {whole_window}) AS before",
                "-- Nor is a span that started at another time, unless a format rounded that.\n"
                f"NOT fragment AND start - before > if(start % {MICROSECOND} = 0 OR "
                f"before % {MICROSECOND} = 0, {MICROSECOND}, 0) AS apart",
            ],
            f"({halves})",
        )
        numbered = select(
            [
                "*",
                f"if(fragment, 0, sum(apart) OVER ({by_start})) AS nth",
                f"max(apart) OVER ({by_start} {whole_window}) AS collides",
            ],
            f"({starts})",
        )
        single = select(
            ["*", "0 AS repeated", "NULL AS lightest", "0 AS collides", "1 AS counted"],
            "weighed",
            "WHERE id_hash GLOBAL NOT IN (SELECT * FROM repeats)",
        )
        repeated = select(
            [
                "* EXCEPT (server_half, before, apart, nth)",
                "-- Of copies, the lightest counts.\n"
                f"row_number() OVER (PARTITION BY {ids}, server_half, nth ORDER BY {order}) = 1 "
                "AS counted",
            ],
            f"({numbered})",
        )
        return f"{single}\nUNION ALL\n{repeated}"


def select(columns: Sequence[str], source: str, *clauses: str) -> str:
    lines = ("SELECT", indent(",\n".join(columns), "  "), f"FROM {source}", *clauses)
    return "\n".join(filter(None, lines))


def with_steps(steps: dict[str, str], last: str) -> str:
    """Indenting changes no text in a query, since quoting leaves no line break in it."""
    named = (f"{name} AS (\n{indent(step, '  ')}\n)" for name, step in steps.items())
    return "WITH " + ",\n".join(named) + "\n" + last
