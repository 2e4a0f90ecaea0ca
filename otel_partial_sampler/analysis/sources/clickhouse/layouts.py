"""Where a table keeps each field of a span, as SQL.

A field goes by the name of its column in the Collector's `otel_traces`, whose reader and checks
then serve every layout.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from ....errors import InputError
from ....text import listed
from ...formats.clickhouse.otel_traces import REQUIRED
from ...model.read_log import ReadLog
from ...model.times import SECOND, TimeRange
from .address import DEFAULT_TABLE, Address
from .connection import Connection
from .quoting import Literals, Parameters, time_literal
from .settings import TABLE_FILTERS

_NESTED = {
    "Events": ("Timestamp", "Name", "Attributes"),
    "Links": ("TraceId", "SpanId", "TraceState", "Attributes"),
}
_SIGNOZ_BUCKET_SECONDS = 1800
_TABLES_NAMED = 3


@dataclass(frozen=True)
class TableLayout:
    """The `otel_traces` of the Collector's ClickHouse exporter, with Map or JSON attributes."""

    types: Mapping[str, str]
    """The types of the table's columns, by name."""
    database: str = ""
    table: str = DEFAULT_TABLE

    _COLUMNS: ClassVar[Mapping[str, str]] = {name: name for name in (*REQUIRED, "TraceState")}
    _SPAN_ATTRIBUTES: ClassVar[tuple[str, ...]] = ("SpanAttributes",)
    _RESOURCE_ATTRIBUTES: ClassVar[str] = "ResourceAttributes"

    @property
    def missing(self) -> list[str]:
        return [self._COLUMNS[name] for name in REQUIRED if not self.type_of(name)]

    @property
    def fields(self) -> dict[str, str]:
        """The SQL for the fields that every query needs."""
        columns = {name: _column(column) for name, column in self._COLUMNS.items()}
        return {name: sql if self.type_of(name) else "''" for name, sql in columns.items()}

    def type_of(self, field: str) -> str:
        return self.types.get(self._COLUMNS[field], "")

    def table_name(self, quote: Literals) -> str:
        return ".".join(quote.identifier(name) for name in (self.database, self.table) if name)

    def starts_within(self, times: TimeRange) -> list[str]:
        """Conditions by which ClickHouse can skip partitions and granules."""
        bounds = ((">=", times.since), ("<", times.until))
        start = self.fields["Timestamp"]
        return [f"{start} {sign} {time_literal(time)}" for sign, time in bounds if time is not None]

    def span_attribute(self, key: str, quote: Literals) -> str:
        """As text, or NULL."""
        return _first([self._lookup(column, key, quote) for column in self._SPAN_ATTRIBUTES])

    def resource_attribute(self, key: str, quote: Literals) -> str:
        if key == "service.name":
            return f"nullIf(toString({self.fields['ServiceName']}), '')"
        return self._lookup(self._RESOURCE_ATTRIBUTES, key, quote)

    def attribute(self, key: str, quote: Literals) -> str:
        """The span's, else its resource's."""
        return _first([self.span_attribute(key, quote), self.resource_attribute(key, quote)])

    def all_attributes(self) -> dict[str, str]:
        return self._present("SpanAttributes", "ResourceAttributes")

    def details(self) -> dict[str, str]:
        """The fields that only whole records have."""
        nested = (f"{column}.{name}" for column, names in _NESTED.items() for name in names)
        return self._present("ScopeName", "ScopeVersion", "StatusMessage", *nested)

    def _present(self, *columns: str) -> dict[str, str]:
        """Arrow has no type for ClickHouse's JSON, so that comes as text."""

        def value(column: str) -> str:
            if self.types[column].startswith("Array(JSON"):
                return f"arrayMap(item -> toJSONString(item), {_column(column)})"
            return f"toJSONString({column})" if self._is_json(column) else _column(column)

        return {column: value(column) for column in columns if column in self.types}

    def _is_json(self, column: str) -> bool:
        return self.types[column].startswith("JSON")

    def _lookup(self, column: str, key: str, quote: Literals) -> str:
        if column not in self.types:
            return "CAST(NULL, 'Nullable(String)')"
        if not self._is_json(column):
            key = quote.string(key)
            return f"if(mapContains({column}, {key}), toString({column}[{key}]), NULL)"
        # Named like this, only the one path is read from disk. `toString` would quote an array's
        # strings as SQL does, and `toJSONString` escapes slashes.
        value = f"CAST({column}.{quote.identifier(key)}, 'Dynamic')"
        return (
            f"multiIf({value} IS NULL, NULL, startsWith(dynamicType({value}), 'Array'), "
            rf"replaceAll(toJSONString({value}), '\\/', '/'), toString({value}))"
        )


class SigNozLayout(TableLayout):
    """SigNoz's `signoz_index_v3`, which has a map for each type of attribute.

    It stores every numeric attribute as a float, so integers over 2^53 are rounded.
    """

    _COLUMNS: ClassVar[Mapping[str, str]] = {
        "TraceId": "trace_id",
        "SpanId": "span_id",
        "ParentSpanId": "parent_span_id",
        "ServiceName": "resource_string_service$$name",
        "SpanName": "name",
        "SpanKind": "kind",
        "StatusCode": "status_code",
        "Timestamp": "timestamp",
        "Duration": "duration_nano",
        "TraceState": "trace_state",
    }
    _SPAN_ATTRIBUTES = ("attributes_string", "attributes_number", "attributes_bool")
    _RESOURCE_ATTRIBUTES = "resources_string"

    def starts_within(self, times: TimeRange) -> list[str]:
        """The table is sorted by the half hour in which a span starts."""
        conditions = super().starts_within(times)
        if times.since is not None:
            conditions.append(f"ts_bucket_start > {times.since // SECOND - _SIGNOZ_BUCKET_SECONDS}")
        if times.until is not None:
            conditions.append(f"ts_bucket_start <= {times.until // SECOND}")
        return conditions

    def all_attributes(self) -> dict[str, str]:
        """One JSON object keeps the types of all three maps."""
        members = (f"substring(toJSONString({column}), 2, -1)" for column in self._SPAN_ATTRIBUTES)
        joined = f"arrayStringConcat(arrayFilter(text -> text != '', [{', '.join(members)}]), ',')"
        return {
            "SpanAttributes": f"concat('{{', {joined}, '}}')",
            "ResourceAttributes": self._RESOURCE_ATTRIBUTES,
        }

    def details(self) -> dict[str, str]:
        """Events and links are JSON text. The links begin with one to the span's parent."""
        links = (
            "arrayFilter(item -> JSONExtractString(item, 'refType') = 'FOLLOWS_FROM', "
            "JSONExtractArrayRaw(links))"
        )
        return {
            "StatusMessage": "status_message",
            "Events.Timestamp": "arrayMap(item -> JSONExtractInt(item, 'timeUnixNano'), events)",
            "Events.Name": "arrayMap(item -> JSONExtractString(item, 'name'), events)",
            "Events.Attributes": "arrayMap(item -> JSONExtractRaw(item, 'attributeMap'), events)",
            "Links.TraceId": f"arrayMap(item -> JSONExtractString(item, 'traceId'), {links})",
            "Links.SpanId": f"arrayMap(item -> JSONExtractString(item, 'spanId'), {links})",
        }


USUAL_LAYOUT = TableLayout(
    dict.fromkeys((*REQUIRED, "TraceState"), "String")
    | dict.fromkeys(("SpanAttributes", "ResourceAttributes"), "Map(String, String)")
)
"""What the exporter creates unless told otherwise, as far as a query has to know."""


def find_layout(connection: Connection, address: Address, log: ReadLog) -> TableLayout:
    quote = Parameters()
    columns = connection.rows(
        "SELECT name, type FROM system.columns "
        f"WHERE database = {_database(address, quote)} AND table = {quote.string(address.table)}",
        quote,
    )
    if not (types := {column["name"]: column["type"] for column in columns}):
        name = f"{address.database}.{address.table}".lstrip(".")
        raise InputError(
            f"{address.name}: there is no table {name} that this user may read"
            + _other_tables(connection)
        )
    kind = SigNozLayout if "ts_bucket_start" in types else TableLayout
    layout = kind(types, address.database, address.table)
    if layout.missing:
        raise InputError(
            f"{address.name}: the table is neither an otel_traces nor a signoz_index_v3: it lacks "
            f"the columns {', '.join(layout.missing)}{_other_tables(connection)}"
        )
    if not (time := layout.type_of("Timestamp")).startswith("DateTime64"):
        raise InputError(f"{address.name}: the spans' start has the type {time}, not DateTime64")
    _warn_of_shard(connection, address, log)
    if re.search(rf"['.]{re.escape(address.table)}':", connection.table_filters):
        problem = f"this user's profile hides some of the table's spans, with {TABLE_FILTERS}"
        log.incomplete(address.name, problem, "they are not counted")
    return layout


def stored_rows(connection: Connection, address: Address) -> int:
    """The table's rows, even those that a row policy hides. 0 for a view or a Distributed table."""
    quote = Parameters()
    found = connection.row(
        "SELECT sum(ifNull(total_rows, 0)) AS stored FROM system.tables "
        f"WHERE database = {_database(address, quote)} AND name = {quote.string(address.table)}",
        quote,
    )
    return int(found["stored"])


def warn_of_hidden_rows(
    connection: Connection, address: Address, log: ReadLog, *, stored_before: int, seen: int
) -> None:
    """After a query of the whole table. Spans may have come in or expired while it ran."""
    if seen < stored_before and seen < (stored := stored_rows(connection, address)):
        log.warn(
            address.name,
            f"this user sees {seen:,} of the table's {stored:,} rows: the others were deleted, "
            "or a row policy or a filter hides them, and they are not counted",
        )


def _warn_of_shard(connection: Connection, address: Address, log: ReadLog) -> None:
    """Nothing in a shard's rows shows that the other shards' are missing."""
    quote = Parameters()
    # As in Distributed('cluster', 'database', 'table', sharding_key)
    pair = f"toString([{_database(address, quote)}, {quote.string(address.table)}])"
    for table in connection.rows(
        "SELECT name FROM system.tables WHERE engine = 'Distributed' AND "
        f"position(replaceAll(engine_full, ', ', ','), substring({pair}, 2, -1)) > 0 LIMIT 1",
        quote,
    ):
        log.warn(
            address.name,
            "this table holds one shard's spans, so counts are too low if the cluster has more: "
            f"name the Distributed table, with ?table={table['name']}",
        )


def _database(address: Address, quote: Parameters) -> str:
    return quote.string(address.database) if address.database else "currentDatabase()"


def _other_tables(connection: Connection) -> str:
    tables = connection.rows(
        "SELECT concat(database, '.', table) AS found FROM system.columns "
        "WHERE name IN ('ParentSpanId', 'duration_nano') AND database != 'system'",
        Parameters(),
    )
    names = listed(sorted(table["found"] for table in tables), _TABLES_NAMED)
    return f"; spans are in {names}: name the database, and the table with ?table=" if names else ""


def _column(name: str) -> str:
    return name if name.isidentifier() else Literals().identifier(name)


def _first(values: list[str]) -> str:
    return values[0] if len(values) == 1 else f"coalesce({', '.join(values)})"
