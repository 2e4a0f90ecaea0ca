"""`otel_traces` in the column types that ClickHouse, Spark and DuckDB give it."""

import duckdb
import pyarrow as pa
import pytest

from otel_partial_sampler.analysis.formats.clickhouse import otel_traces as clickhouse
from otel_partial_sampler.analysis.formats.clickhouse.otel_traces_fast import to_batch
from otel_partial_sampler.analysis.model.table import Wanted
from otel_partial_sampler.errors import InputError
from tests.support.formats import (
    START,
    as_rows,
    clickhouse_rows,
    pairs,
    parquet_of,
    read_records,
    read_rows,
    record,
)

KEYS = ["a.b", "service.name", "absent"]
RECORDS = [record(1, attributes=pairs({"a.b": "é"})), record(2, parentSpanId="a" * 16, kind=3)]
ROWS = clickhouse_rows(RECORDS)
EXPECTED = as_rows(RECORDS, KEYS)
MAP = pa.map_(pa.string(), pa.string())


def changed(**columns):
    return pa.record_batch(dict(zip(ROWS.schema.names, ROWS.columns, strict=True)) | columns)


def all_text_as(kind):
    return changed(
        **{f.name: ROWS[f.name].cast(kind) for f in ROWS.schema if f.type == pa.string()}
    )


def ids_as_fixed_strings(encode, width):
    """`width` gives a column's bytes from its hex digits."""
    columns = {}
    for name, digits in {"TraceId": 32, "SpanId": 16, "ParentSpanId": 16}.items():
        size = width(digits)
        padded = [encode(value).ljust(size, b"\0") for value in ROWS[name].to_pylist()]
        columns[name] = pa.array(padded, pa.binary(size))
    return changed(**columns)


TYPES = {
    "plain": ROWS,
    "binary": all_text_as(pa.binary()),
    "large": all_text_as(pa.large_string()),
    "low cardinality": all_text_as(pa.dictionary(pa.int32(), pa.string())),
    "binary maps": changed(
        SpanAttributes=ROWS["SpanAttributes"].cast(pa.map_(pa.binary(), pa.binary()))
    ),
    "microseconds": changed(Timestamp=ROWS["Timestamp"].cast(pa.timestamp("us", "Asia/Tokyo"))),
    "nanoseconds as a number": changed(Timestamp=ROWS["Timestamp"].cast(pa.int64())),
    "decimal": changed(Duration=ROWS["Duration"].cast(pa.decimal128(20, 0))),
    "fixed hex ids": ids_as_fixed_strings(str.encode, lambda digits: digits),
    "padded hex ids": ids_as_fixed_strings(str.encode, lambda digits: digits + 8),
    "null parent": changed(ParentSpanId=[None, "a" * 16]),
}
ODD = {
    "other ids": changed(ParentSpanId=["0" * 16, "A" * 16]),
    "raw ids": ids_as_fixed_strings(bytes.fromhex, lambda digits: digits // 2),
    "padding that Spark kept": changed(ParentSpanId=["\0" * 16, "a" * 16]),
    "json": changed(SpanAttributes=['{"a":{"b":"é"}}', "{}"]),
}


@pytest.mark.parametrize("rows", (TYPES | ODD).values(), ids=TYPES | ODD)
def test_column_types(rows):
    assert to_batch(rows, Wanted(KEYS)).to_pylist() == EXPECTED
    assert read_rows(parquet_of(rows), KEYS) == EXPECTED
    assert read_records(parquet_of(rows)) == RECORDS


@pytest.mark.parametrize("rows", TYPES.values(), ids=TYPES)
def test_usual_types_keep_to_the_fast_path(rows, monkeypatch):
    monkeypatch.setattr(clickhouse, "records", None)
    assert to_batch(rows.slice(1), Wanted(KEYS)).to_pylist() == EXPECTED[1:]


@pytest.mark.parametrize(
    "text",
    [
        '{"db":{"system":"a","system":{"name":"b","name":{"short":"c"}}}}',
        '{"db":{"system":{"name":{"short":"c"},"name":"b"},"system":"a"}}',
        '{"db":{"system":"a"},"db":{"system":{"name":"b"}},"db.system.name.short":"c"}',
    ],
)
def test_a_json_column_repeats_a_key_that_begins_another(text):
    [(_, _, span), _] = read_records(parquet_of(changed(SpanAttributes=[text, "{}"])))
    expected = pairs({"db.system": "a", "db.system.name": "b", "db.system.name.short": "c"})
    assert sorted(span["attributes"], key=lambda pair: pair["key"]) == expected


def test_all_attributes_and_no_rows():
    expected = as_rows(RECORDS, all_attributes=True)
    assert to_batch(ROWS, Wanted(all_attributes=True)).to_pylist() == expected
    assert to_batch(ROWS.slice(0, 0), Wanted(KEYS)).num_rows == 0


@pytest.mark.parametrize(
    ("given", "read"), [("a" * 15 + "F", "a" * 15 + "f"), ("0" * 16, ""), (None, ""), ("", "")]
)
def test_an_id_is_read_in_its_canonical_spelling(given, read):
    batch = to_batch(changed(ParentSpanId=["b" * 16, given]), Wanted())
    assert batch["parent_id"].to_pylist() == ["b" * 16, read]


def test_an_enum_that_is_null_is_unspecified():
    rows = parquet_of(changed(SpanKind=[None, "Client"]))
    assert read_rows(rows, KEYS) == read_rows(
        parquet_of(changed(SpanKind=["Unspecified", "Client"])), KEYS
    )


def test_parquet_from_another_writer(tmp_path):
    duckdb.from_arrow(pa.table(ROWS)).write_parquet(str(path := tmp_path / "spans"))
    assert read_rows(path.read_bytes(), KEYS) == EXPECTED


def test_events_and_links_as_arrays_or_structs():
    time = pa.timestamp("ns", "UTC")
    arrays = {
        "Events.Timestamp": pa.array([[START + 1], []], pa.list_(time)),
        "Events.Name": [["retry"], []],
        "Events.Attributes": pa.array([[[("n", "2")]], []], pa.list_(MAP)),
    }
    event = pa.struct({"Timestamp": time, "Name": pa.string(), "Attributes": MAP})
    structs = {"Events": pa.array([[(START + 1, "retry", [("n", "2")])], []], pa.list_(event))}
    others = {"Links.TraceId": [["c" * 32], []], "Links.SpanId": [["d" * 16], []]}
    for events in (arrays, structs):
        _, scope, span = read_records(
            parquet_of(changed(**events, **others, ScopeName=["db", ""]))
        )[0]
        assert scope == {"name": "db"}
        assert span["links"] == [{"traceId": "c" * 32, "spanId": "d" * 16}]
        assert span["events"] == [
            {"timeUnixNano": str(START + 1), "name": "retry", "attributes": pairs({"n": "2"})}
        ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.drop_columns(["Duration", "SpanId"]), "missing: SpanId, Duration"),
        (changed(SpanKind=["Server", "Other"]), "SpanKind is 'Other'"),
        (changed(TraceId=["a" * 32, None]), "TraceId is missing"),
        (changed(TraceId=["a" * 32, "0" * 32]), "TraceId"),
        *((changed(SpanId=["a" * 16, "a" * 15 + other]), "SpanId") for other in "/:`g"),
        (changed(SpanId=["a" * 15, "a" * 17]), "SpanId"),
        (changed(ParentSpanId=["", "é" * 8]), "ParentSpanId"),
        (changed(SpanName=[b"ok", b"\xff"]), "the column SpanName cannot be read"),
        (changed(SpanName=pa.array([b"ok", b"\x80"]).view(pa.string())), "SpanName cannot be read"),
        (changed(Timestamp=pa.array([1, 2], pa.uint32())), "Timestamp has the type uint32"),
        (changed(SpanAttributes=["[1", ""]), "not a map or a JSON object"),
    ],
)
def test_refusals(rows, message):
    with pytest.raises(InputError, match=message):
        to_batch(rows, Wanted(KEYS))
    with pytest.raises(InputError, match=message):
        read_rows(parquet_of(rows), KEYS)
