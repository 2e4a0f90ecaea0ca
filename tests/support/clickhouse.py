"""Span tables in chDB, filled as their exporters fill them, and chDB behind ClickHouse's HTTP API.

Columns, types and sorting keys are those of the Collector's ClickHouse exporter 0.165.0 and of
SigNoz's migration 1000. Codecs, skip indexes and SigNoz's derived columns are left out.
"""

import base64
import itertools
import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from tempfile import NamedTemporaryFile
from urllib.parse import parse_qsl, urlsplit

import chdb
import pyarrow as pa
import pytest

from tests.support.formats import KINDS, STATUSES

_MAP = "Map(LowCardinality(String), String)"
_OTEL_TRACES = """(
    Timestamp DateTime64(9), TraceId String, SpanId String, ParentSpanId String, TraceState String,
    SpanName LowCardinality(String), SpanKind LowCardinality(String),
    ServiceName LowCardinality(String), ResourceAttributes {0}, ScopeName String,
    ScopeVersion String, SpanAttributes {0}, Duration UInt64, StatusCode LowCardinality(String),
    StatusMessage String,
    Events Nested (Timestamp DateTime64(9), Name LowCardinality(String), Attributes {0}),
    Links Nested (TraceId String, SpanId String, TraceState String, Attributes {0})
) ENGINE = MergeTree PARTITION BY toDate(Timestamp)
ORDER BY (ServiceName, SpanName, toDateTime(Timestamp))"""
_SIGNOZ = f"""(
    ts_bucket_start UInt64, resource_fingerprint String, timestamp DateTime64(9),
    trace_id FixedString(32), span_id String, trace_state String, parent_span_id String,
    flags UInt32, name LowCardinality(String), kind Int8, kind_string String, duration_nano UInt64,
    status_code Int16, status_message String, status_code_string String, attributes_string {_MAP},
    attributes_number Map(LowCardinality(String), Float64),
    attributes_bool Map(LowCardinality(String), Bool), resources_string {_MAP},
    events Array(String), links String, has_error Bool,
    `resource_string_service$$name` LowCardinality(String) DEFAULT resources_string['service.name'],
    serviceName LowCardinality(String) ALIAS `resource_string_service$$name`
) ENGINE = MergeTree PARTITION BY toDate(timestamp)
ORDER BY (ts_bucket_start, resource_fingerprint, has_error, name, timestamp)"""
DEFINITIONS = {
    "map": _OTEL_TRACES.format(_MAP),
    "json": _OTEL_TRACES.format("JSON"),
    "signoz": _SIGNOZ,
}


class Database:
    """While this is open, the process can open no other folder."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.session = chdb.connect(str(self.folder.resolve()))
        self._numbers = itertools.count()

    def close(self):
        self.session.close()

    def table(self, *files, layout="map", name=None):
        """Makes a table of the spans in files of OTLP JSON Lines, and returns its URL."""
        name = name or f"spans_{next(self._numbers)}"
        self.session.query(f"CREATE OR REPLACE TABLE {name} {DEFINITIONS[layout]}")
        with NamedTemporaryFile("w") as rows:
            for resource, span in itertools.chain.from_iterable(map(_spans_in, files)):
                print(json.dumps(_row(resource, span, layout)), file=rows)
            rows.flush()
            self.session.query(f"INSERT INTO {name} FROM INFILE '{rows.name}' FORMAT JSONEachRow")
        return f"chdb://{self.folder}?table={name}"

    def rows(self, query):
        answer = self.session.query(query, "ArrowStream").bytes()
        return pa.ipc.open_stream(answer).read_all().to_pylist() if answer else []


def _spans_in(file):
    for line in Path(file).read_text(encoding="utf-8").splitlines():
        for group in json.loads(line)["resourceSpans"]:
            for scope in group["scopeSpans"]:
                yield from ((_values(group["resource"]), span) for span in scope["spans"])


def _values(owner):
    return {pair["key"]: _value(pair["value"]) for pair in owner.get("attributes", ())}


def _value(typed):
    ((kind, value),) = typed.items()
    if kind == "arrayValue":
        return [*map(_value, value["values"])]
    return int(value) if kind == "intValue" else value


def _texts(values):
    def text(value):
        return value if type(value) is str else json.dumps(value, separators=(",", ":"))

    return {key: text(value) for key, value in values.items()}


def _time(nanoseconds):
    return "{}.{:09}".format(*divmod(int(nanoseconds), 10**9))


def _row(resource, span, layout):
    start, status = int(span["startTimeUnixNano"]), span.get("status", {})
    duration = (int(span["endTimeUnixNano"]) - start) % 2**64
    values, events, links = _values(span), span.get("events", ()), span.get("links", ())
    if layout == "signoz":
        parent = {"traceId": span["traceId"], "spanId": span.get("parentSpanId", "")}
        references = [parent | {"refType": "CHILD_OF"}]
        references += [link | {"refType": "FOLLOWS_FROM"} for link in links]
        numbers = {key: value for key, value in values.items() if type(value) in (int, float)}
        flags = {key: value for key, value in values.items() if type(value) is bool}
        return {
            "ts_bucket_start": start // 10**9 // 1800 * 1800,
            "timestamp": _time(start),
            "trace_id": span["traceId"],
            "span_id": span["spanId"],
            "trace_state": span.get("traceState", ""),
            "parent_span_id": span.get("parentSpanId", ""),
            "name": span["name"],
            "kind": span.get("kind", 0),
            "duration_nano": duration,
            "status_code": status.get("code", 0),
            "status_message": status.get("message", ""),
            "attributes_string": _texts(
                {k: values[k] for k in values.keys() - numbers - flags.keys()}
            ),
            "attributes_number": numbers,
            "attributes_bool": flags,
            "resources_string": _texts(resource),
            "events": [
                json.dumps(
                    {
                        "name": event["name"],
                        "timeUnixNano": int(event["timeUnixNano"]),
                        "attributeMap": _texts(_values(event)),
                    }
                )
                for event in events
            ],
            "links": json.dumps(references),
        }
    stored = _texts if layout == "map" else dict
    return {
        "Timestamp": _time(start),
        "TraceId": span["traceId"],
        "SpanId": span["spanId"],
        "ParentSpanId": span.get("parentSpanId", ""),
        "TraceState": span.get("traceState", ""),
        "SpanName": span["name"],
        "SpanKind": KINDS[span.get("kind", 0)],
        "ServiceName": resource.get("service.name", ""),
        "ResourceAttributes": stored(resource),
        "SpanAttributes": stored(values),
        "Duration": duration,
        "StatusCode": STATUSES[status.get("code", 0)],
        "StatusMessage": status.get("message", ""),
        "Events.Timestamp": [_time(event["timeUnixNano"]) for event in events],
        "Events.Name": [event["name"] for event in events],
        "Events.Attributes": [stored(_values(event)) for event in events],
        "Links.TraceId": [link["traceId"] for link in links],
        "Links.SpanId": [link["spanId"] for link in links],
        "Links.TraceState": ["" for _ in links],
        "Links.Attributes": [{} for _ in links],
    }


class Server(HTTPServer):
    """Each request gets a session of its own, with the user's `profile` and then its settings."""

    def __init__(self, database):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.database = database
        self.user, self.password = "reader", "s3cr3t/p@ss?#"
        self.profile = {}
        self.requests = []
        """The text of each query, and its URL's parameters."""
        self.damage = None
        """Given an answer with spans, returns what to send and whether to end it in good order."""
        self.rewrite = lambda query, options: (query, options)
        """What a proxy does to each request."""

    def url(self, table_url, scheme="clickhouse"):
        address = f"{self.user}@127.0.0.1:{self.server_port}"
        return f"{scheme}://{address}/default?{table_url.partition('?')[2]}"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        server, options = self.server, dict(parse_qsl(urlsplit(self.path).query, True))
        query = self.rfile.read(int(self.headers["Content-Length"])).decode()
        login = base64.b64encode(f"{server.user}:{server.password}".encode()).decode()
        if self.headers["Authorization"] != f"Basic {login}":
            refusal = "Code: 516. DB::Exception: Authentication failed. (AUTHENTICATION_FAILED)"
            return self._send(403, refusal.encode(), code=516)
        query, options = server.rewrite(query, options)
        server.requests.append((query, options))
        try:
            answer = self._answer(query, options)
        except RuntimeError as error:
            return self._send(500, str(error).encode(), code=str(error).split()[1].rstrip("."))
        if server.damage and "field_0" in query:
            return self._send(200, *server.damage(answer))
        return self._send(200, answer)

    def _answer(self, query, options):
        parameters = {k.removeprefix("param_"): v for k, v in options.items() if "param_" in k}
        transport = ("param_", "query_id", "wait_end", "client_protocol", "send_", "http_")
        settings = {k: v for k, v in options.items() if not k.startswith(transport)}
        session = chdb.connect(str(self.server.database.folder.resolve()))
        try:
            for group in filter(None, (self.server.profile, settings)):
                session.query("SET " + ", ".join(f"{k} = '{v}'" for k, v in group.items()))
            return session.query(query, "TabSeparated", params=parameters).bytes()
        finally:
            session.close()

    def _send(self, status, body, in_good_order=True, code=None):
        self.send_response(status)
        self.send_header("Transfer-Encoding", "chunked")
        self.send_header("Connection", "close")
        if code:
            self.send_header("X-ClickHouse-Exception-Code", code)
        self.end_headers()
        chunk = b"%x\r\n%s\r\n" % (len(body), body) if body else b""
        with suppress(ConnectionError):  # The client may have stopped waiting.
            self.wfile.write(chunk + b"0\r\n\r\n" * in_good_order)

    def log_message(self, *_):
        pass


@contextmanager
def serving(database, tls=None):
    with Server(database) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def in_any_order_of_summing(rows):
    """ClickHouse's threads add up in no fixed order, which can change a float's last digit."""
    return [
        {k: pytest.approx(v, rel=1e-13) if isinstance(v, float) else v for k, v in row.items()}
        for row in rows
    ]
