"""Writes records in each supported format, without the readers' code, and reads them back."""

import base64
import gzip
import io
import json
import re
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import groupby
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import zstandard
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

from otel_partial_sampler.analysis.formats.records import Record, records_to_batch
from otel_partial_sampler.analysis.model.read_log import ReadLog
from otel_partial_sampler.analysis.model.table import Wanted
from otel_partial_sampler.analysis.model.times import ALL_TIME
from otel_partial_sampler.analysis.sources.files import Files
from otel_partial_sampler.analysis.sources.files.paths import find_files
from otel_partial_sampler.errors import InputError

KINDS = ("Unspecified", "Internal", "Server", "Client", "Producer", "Consumer")
STATUSES = ("Unset", "Ok", "Error")
START = 1_790_000_000_000_000_000


def pairs(values):
    kinds = {str: "stringValue", bool: "boolValue", float: "doubleValue"}
    return [
        {"key": key, "value": {"intValue": str(v)} if type(v) is int else {kinds[type(v)]: v}}
        for key, v in values.items()
    ]


def record(number=1, service="cart", **fields):
    """A span that every format can hold exactly, unless `fields` ask for more."""
    span = {
        "traceId": f"{0xABC0 + number // 4:032x}",
        "spanId": f"{0xDEF0 + number:016x}",
        "name": f"op {number}",
        "kind": 2,
        "startTimeUnixNano": str(START + number * 1000),
        "endTimeUnixNano": str(START + number * 5000),
        "traceState": "ot=th:c,pts=r:3;p:2",
    }
    return Record({"attributes": pairs({"service.name": service})}, {}, span | fields)


def _event(name, **exception):
    attributes = pairs({f"exception.{key}": value for key, value in exception.items()})
    return {"timeUnixNano": "1790000000000000005", "name": name, "attributes": attributes}


FAILED_SPANS = [
    record(1),
    record(2, status={"code": 2, "message": "no answer"}),
    record(
        3,
        events=[
            _event("exception", type="OSError"),
            _event("exception", type="KeyError", message="'café'", stacktrace="a\nb"),
            _event("retry", type="none"),
        ],
    ),
    record(4, events=[_event("retry", type="none")]),
]


def otlp(records):
    return {
        "resourceSpans": [
            {"resource": resource, "scopeSpans": [{"scope": scope, "spans": [r.span for r in run]}]}
            for (resource, scope), run in groupby(records, lambda r: r[:2])
        ]
    }


def respelled(value, change):
    """A copy in which `change(name, value)` has given each field a new name and value."""
    if isinstance(value, list):
        return [respelled(item, change) for item in value]
    if isinstance(value, dict):
        return dict(change(name, respelled(item, change)) for name, item in value.items())
    return value


def base64_ids(name, value):
    return name, base64.b64encode(bytes.fromhex(value)).decode() if name.endswith("Id") else value


def upper_ids(name, value):
    return name, value.upper() if name.endswith("Id") else value


def numbers(name, value):
    return name, int(value) if name.endswith(("UnixNano", "intValue")) else value


def enum_names(name, value):
    if name == "kind":
        return name, "SPAN_KIND_" + KINDS[value].upper()
    return name, "STATUS_CODE_" + STATUSES[value].upper() if name == "code" else value


def snake_case(name, value):
    return re.sub("[A-Z]", lambda letter: "_" + letter[0].lower(), name), value


def libraries(name, value):
    old = {"scopeSpans": "instrumentationLibrarySpans", "scope": "instrumentationLibrary"}
    return old.get(name, name), value


def tempo(name, value):
    return "batches" if name == "resourceSpans" else name, value


SPELLINGS = (base64_ids, upper_ids, numbers, enum_names, snake_case, libraries, tempo)


def line(document):
    return json.dumps(document, separators=(",", ":"), ensure_ascii=False).encode() + b"\n"


def in_threes(records):
    return [records[start : start + 3] for start in range(0, len(records), 3)]


def json_lines(records):
    return b"".join(line(otlp(some)) for some in in_threes(records))


def indented(records):
    return json.dumps(otlp(records), indent=2).encode()


def protobuf(records):
    return ParseDict(respelled(otlp(records), base64_ids), TracesData()).SerializeToString()


def prefixed(*messages):
    return b"".join(len(message).to_bytes(4, "big") + message for message in messages)


def protobuf_stream(records):
    return prefixed(*map(protobuf, in_threes(records)))


def zstd(data):
    return zstandard.ZstdCompressor(write_content_size=False).compress(data)


def _values(owner):
    found = {pair["key"]: next(iter(pair["value"].items())) for pair in owner.get("attributes", ())}
    return {key: int(v) if kind == "intValue" else v for key, (kind, v) in found.items()}


def jaeger_tags(values):
    kinds = {str: "string", bool: "bool", int: "int64", float: "float64"}
    return [{"key": key, "type": kinds[type(v)], "value": v} for key, v in values.items()]


def jaeger_trace(records):
    spans, processes = [], {}
    for resource, _, span in records:
        inherited, tags = _values(resource), _values(span)
        process = {"serviceName": inherited.pop("service.name"), "tags": jaeger_tags(inherited)}
        processes[key := f"p{len(processes)}"] = process
        if span["kind"]:
            tags["span.kind"] = KINDS[span["kind"]].lower()
        if code := span.get("status", {}).get("code"):
            tags["otel.status_code"] = STATUSES[code].upper()
        if "traceState" in span:
            tags["w3c.tracestate"] = span["traceState"]
        trace_id, parent = span["traceId"].lstrip("0"), span.get("parentSpanId", "").lstrip("0")
        reference = {"refType": "CHILD_OF", "traceID": trace_id, "spanID": parent}
        start, end = int(span["startTimeUnixNano"]) // 1000, int(span["endTimeUnixNano"]) // 1000
        spans.append(
            {
                "traceID": trace_id,
                "spanID": span["spanId"].lstrip("0"),
                "operationName": span["name"],
                "references": [reference] if parent else [],
                "startTime": start,
                "duration": (end - start) % 2**64,
                "tags": jaeger_tags(tags),
                "processID": key,
            }
        )
    return {"spans": spans, "processes": processes}


def jaeger(records):
    traces = [jaeger_trace(run) for _, run in groupby(records, lambda r: r.span["traceId"])]
    return line({"data": traces, "total": 0, "errors": None})


def console(records):
    def time(nanoseconds):
        moment = datetime(1970, 1, 1) + timedelta(microseconds=int(nanoseconds) // 1000)
        return moment.isoformat(timespec="microseconds") + "Z"

    documents = []
    for resource, _, span in records:
        entries = [entry.split("=") for entry in span.get("traceState", "").split(",") if entry]
        document = {
            "name": span["name"],
            "context": {
                "trace_id": "0x" + span["traceId"],
                "span_id": "0x" + span["spanId"],
                "trace_state": str([f"{{key={key}, value={value}}}" for key, value in entries]),
            },
            "kind": "SpanKind." + KINDS[span["kind"]].upper(),
            "parent_id": "0x" + span["parentSpanId"] if "parentSpanId" in span else None,
            "start_time": time(span["startTimeUnixNano"]),
            "end_time": time(span["endTimeUnixNano"]),
            "status": {"status_code": STATUSES[span.get("status", {}).get("code", 0)].upper()},
            "attributes": _values(span),
            "resource": {"attributes": _values(resource), "schema_url": ""},
        }
        documents.append(json.dumps(document, indent=4) + "\n")
    return "".join(documents).encode()


def behind_prefix(data, prefix=b"cart-1  | "):
    return b"".join(prefix + text for text in data.splitlines(keepends=True))


def _texts(owner):
    return {key: v if type(v) is str else json.dumps(v) for key, v in _values(owner).items()}


def zipkin_span(record):
    """As the Collector's exporter writes it."""
    resource, _, span = record
    tags = _texts(resource) | _texts(span)
    start, end = int(span["startTimeUnixNano"]) // 1000, int(span["endTimeUnixNano"]) // 1000
    written = {"traceId": span["traceId"], "id": span["spanId"], "name": span["name"]}
    written |= {"timestamp": start, "duration": end - start}
    if "parentSpanId" in span:
        written["parentId"] = span["parentSpanId"]
    if span["kind"] > 1:
        written["kind"] = KINDS[span["kind"]].upper()
    elif span["kind"]:
        tags["span.kind"] = "internal"
    if code := span.get("status", {}).get("code"):
        tags["otel.status_code"] = STATUSES[code].upper()
    if "traceState" in span:
        tags["w3c.tracestate"] = span["traceState"]
    return written | {"localEndpoint": {"serviceName": tags.pop("service.name")}, "tags": tags}


def _date_time(nanoseconds, separator, hours=0):
    seconds, fraction = divmod(int(nanoseconds), 10**9)
    moment = datetime(1970, 1, 1) + timedelta(hours=hours, seconds=seconds)
    return f"{moment.isoformat(separator)}.{fraction:09}"


def go_span(record, typed=True):
    """Without `typed`, as version 1.48 prints it."""

    def attributes(owner):
        if not typed:
            return [{key: value} for key, value in _values(owner).items()]
        kinds = {str: "STRING", bool: "BOOL", int: "INT64", float: "FLOAT64"}
        values = _values(owner).items()
        return [{"Key": k, "Value": {"Type": kinds[type(v)], "Value": v}} for k, v in values]

    def time(nanoseconds):
        return _date_time(nanoseconds, "T", hours=-7).rstrip("0").rstrip(".") + "-07:00"

    resource, _, span = record
    context = {"TraceID": span["traceId"], "SpanID": span["spanId"]}
    return {
        "Name": span["name"],
        "SpanContext": context | {"TraceState": span.get("traceState", "")},
        "Parent": context | {"SpanID": span.get("parentSpanId", "0" * 16)},
        "SpanKind": span["kind"],
        "StartTime": time(span["startTimeUnixNano"]),
        "EndTime": time(span["endTimeUnixNano"]),
        "Attributes": attributes(span) or None,
        "Status": {"Code": STATUSES[span.get("status", {}).get("code", 0)], "Description": ""},
        "ChildSpanCount": 0,
        "Resource": attributes(resource) if typed else _values(resource),
        "InstrumentationScope": {"Name": "", "Version": ""},
    }


def go_indented(records):
    return "".join(json.dumps(go_span(r, False), indent="\t") + "\n" for r in records).encode()


def java_logging(records, prefix=b""):
    return b"".join(prefix + line(otlp([r])["resourceSpans"][0]) for r in records)


def json_each_row(records):
    rows = clickhouse_rows(records).drop_columns("Timestamp").to_pylist()
    starts = (_date_time(r.span["startTimeUnixNano"], " ") for r in records)
    return b"".join(
        line({"Timestamp": start} | {k: dict(v) if type(v) is list else v for k, v in row.items()})
        for start, row in zip(starts, rows, strict=True)
    )


def clickhouse_rows(records, long_enums=False):
    def enum(names, prefix, number):
        return prefix + names[number].upper() if long_enums else names[number]

    def maps(owners):
        texts = [list(_texts(owner).items()) for owner in owners]
        return pa.array(texts, pa.map_(pa.string(), pa.string()))

    spans = [r.span for r in records]
    starts = [int(span["startTimeUnixNano"]) for span in spans]
    ends = [int(span["endTimeUnixNano"]) for span in spans]
    codes = [span.get("status", {}).get("code", 0) for span in spans]
    durations = [(end - start) % 2**64 for start, end in zip(starts, ends, strict=True)]
    return pa.record_batch(
        {
            "Timestamp": pa.array(starts, pa.timestamp("ns", "UTC")),
            "TraceId": [span["traceId"] for span in spans],
            "SpanId": [span["spanId"] for span in spans],
            "ParentSpanId": [span.get("parentSpanId", "") for span in spans],
            "TraceState": [span.get("traceState", "") for span in spans],
            "SpanName": [span["name"] for span in spans],
            "SpanKind": [enum(KINDS, "SPAN_KIND_", span["kind"]) for span in spans],
            "ServiceName": [_values(r.resource)["service.name"] for r in records],
            "ResourceAttributes": maps(r.resource for r in records),
            "SpanAttributes": maps(spans),
            "Duration": pa.array(durations, pa.uint64()),
            "StatusCode": [enum(STATUSES, "STATUS_CODE_", code) for code in codes],
        }
    )


def parquet_of(rows):
    file = io.BytesIO()
    pq.write_table(pa.table(rows), file, row_group_size=3)
    return file.getvalue()


OTLP_WRITERS = {
    "json lines": json_lines,
    "indented json": indented,
    "json array": lambda records: json.dumps([*map(otlp, in_threes(records))], indent=1).encode(),
    "protobuf": protobuf,
    "protobuf stream": protobuf_stream,
    "protobuf lines": lambda records: b"".join(protobuf(s) + b"\n" for s in in_threes(records)),
    "jaeger v3": lambda records: line({"result": otlp(records)}),
    "aspire": lambda records: line({"data": otlp(records), "totalCount": 1, "returnedCount": 1}),
    "java": java_logging,
    "gzip": lambda records: gzip.compress(json_lines(records), mtime=0),
    "gzip members": lambda r: b"".join(gzip.compress(json_lines(s), mtime=0) for s in in_threes(r)),
    "zstd": lambda records: zstd(protobuf_stream(records)),
    "zstd frames": lambda records: b"".join(zstd(json_lines(s)) for s in in_threes(records)),
    "zstd protobuf messages": lambda r: prefixed(*(zstd(protobuf(s)) for s in in_threes(r))),
    "zstd json messages": lambda r: prefixed(*(zstd(line(otlp(s))[:-1]) for s in in_threes(r))),
}
"""These hold all that a record does."""

WRITERS = OTLP_WRITERS | {
    "jaeger": jaeger,
    "zipkin": lambda records: b"".join(line([*map(zipkin_span, s)]) for s in in_threes(records)),
    "console": console,
    "console, compose": lambda records: behind_prefix(console(records)),
    "go": lambda records: b"".join(line(go_span(r)) for r in records),
    "go, indented": go_indented,
    "json each row": json_each_row,
    "parquet": lambda records: parquet_of(clickhouse_rows(records)),
    "parquet, long enums": lambda records: parquet_of(clickhouse_rows(records, long_enums=True)),
}


def records_in(files, log):
    return [record for _, record in Files(files).records(ALL_TIME, log)]


def rows_of(files, log, attributes=(), all_attributes=False):
    source = Files(files if isinstance(files, list) else [files])
    batches = list(source.batches(Wanted(attributes, all_attributes), ALL_TIME, log))
    for batch in batches:
        batch.validate(full=True)
    return [row for batch in batches for row in batch.to_pylist()]


def _piped(data):
    return patch("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))


def read_rows(data, attributes=(), *, all_attributes=False, log=None):
    """The span table of these bytes on standard input."""
    with _piped(data):
        return rows_of(find_files(["-"]), log or ReadLog(), attributes, all_attributes)


def read_records(data, log=None):
    with _piped(data):
        return records_in(find_files(["-"]), log or ReadLog())


def as_rows(records, attributes=(), *, all_attributes=False):
    return records_to_batch(records, Wanted(attributes, all_attributes)).to_pylist()


def samples():
    """Small files that use every format and most of their fields, to be damaged."""
    attributes = pairs({"a": 1, "b": 0.5, "sampler.type": "probabilistic"})
    attributes += pairs({"sampler.param": 0.25, "error": True})
    plain = record(1, parentSpanId="b" * 16, status={"code": 2}, attributes=attributes)
    rich = record(
        2,
        attributes=[{"key": "a", "value": {"arrayValue": {"values": [{"bytesValue": "AA=="}]}}}],
        events=[{"timeUnixNano": "5", "name": "e", "attributes": attributes[:1]}],
        links=[{"traceId": "c" * 32, "spanId": "d" * 16}],
    )
    root = record(3, attributes=attributes, traceState="a=b")
    yield from (write([plain, root]) for write in WRITERS.values())
    yield from (write([rich]) for write in OTLP_WRITERS.values())
    for spelling in SPELLINGS:
        yield b"log line\n" + line(respelled(otlp([plain]), spelling))
    yield java_logging([plain], b"INFO: ")
    yield json_lines([plain]).decode().encode("utf-16")


def assert_refused_or_read_alike(data):
    keys = ["a", "service.name"]
    try:
        records = read_records(data)
    except InputError:
        with suppress(InputError):  # the table needs fewer fields, and may not meet the damage
            read_rows(data, keys)
        return
    assert read_rows(data) == as_rows(records)
    assert read_rows(data, keys) == as_rows(records, keys)
    assert read_rows(data, all_attributes=True) == as_rows(records, all_attributes=True)
    assert read_records(json_lines(records)) == records
