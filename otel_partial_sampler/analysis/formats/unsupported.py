"""Span formats that we recognize but do not read, so that they are never taken for logs."""

import re
from typing import NamedTuple

_VIA_COLLECTOR = "send the spans over OTLP to a Collector's file exporter"


class UnsupportedFormat(NamedTuple):
    name: str
    advice: str
    """How to get the same spans in a format that we read."""
    signs: tuple[re.Pattern[str], ...]
    """All of them occur within one line or one JSON document. The rarest comes first."""

    @property
    def problem(self) -> str:
        return f"these spans are in a format that is not read, {self.name}"


def _format(name: str, advice: str, *signs: str) -> UnsupportedFormat:
    return UnsupportedFormat(name, advice, tuple(re.compile(sign, re.DOTALL) for sign in signs))


FORMATS = (
    _format(
        "Elasticsearch or OpenSearch hits",
        _VIA_COLLECTOR,
        r'"_source"\s*:',
        r'"(?:[sS]pan_?[iI][dD]|span|transaction)"\s*:',
        r'"(?:[dD]uration\w*|EndTimestamp|endTime)"\s*:',
    ),
    _format(
        "Java's console output",
        "set OTEL_TRACES_EXPORTER=experimental-otlp/stdout",
        r"' : [0-9a-f]{32} [0-9a-f]{16} [A-Z]+ \[tracer: ",
    ),
    _format(
        "ClickHouse rows as CSV, TSV or compact JSON",
        "export the rows with FORMAT Parquet or JSONEachRow",
        r'ParentSpanId"?[,\t] ?"?(?:TraceState|SpanName)|"name":\s*"ParentSpanId"',
    ),
    _format(
        "Zipkin's v1 JSON",
        "fetch the traces from Zipkin's /api/v2/traces",
        r'"(?:binaryAnnotations|endpoint)"\s*:\s*[\[{]',
        r'"traceId"\s*:',
        r'"id"\s*:\s*"[0-9a-f]{1,16}"',
    ),
    _format(
        "JavaScript's console output as JSON",
        _VIA_COLLECTOR,
        r'"kind"\s*:\s*\d',
        r'"traceId"\s*:',
        r'"id"\s*:\s*"[0-9a-f]{16}"',
    ),
    _format(
        "JavaScript's console output",
        _VIA_COLLECTOR,
        r"parentSpanContext: |parentId: '[0-9a-f]{16}'|traceState: (?:undefined|')",
    ),
    _format(".NET's console output", _VIA_COLLECTOR, r"Activity\.SpanId: "),
    _format("Ruby's console output", _VIA_COLLECTOR, r"struct OpenTelemetry::SDK::Trace::SpanData"),
    _format(
        "the text of the Collector's debug exporter",
        "add a file exporter to the Collector's traces pipeline",
        r"(?:Resource|Scope)(?:Spans|Traces) #\d|Parent ID {2,}:",
    ),
)

_LIKE_SPANS = "JSON with the ids and times of spans"
_TRACE_ID = r'(?i)"(?:\w+\.)?trace[_.]?id"\s*:'
_OWN_ID = r'(?i)"(?:(?:\w+\.)?span[_.]?)?id"\s*:'
_PARENT_ID = r'(?i)"(?:\w+\.)?parent[_.]?(?:(?:span|observation|run)[_.]?)?id"\s*:'
_START = r'(?i)"start(?:_?time\w*|ed_?at|_ns)?"\s*:'
_END = r'(?i)"end(?:_?time\w*|ed_?at|_ns)?"\s*:'
_DURATION = r'(?i)"duration[\w.]*"\s*:'
UNKNOWN = (
    # Langfuse, LangSmith, Phoenix, Weave, OpenAI's agents and Datadog, among others
    _format(_LIKE_SPANS, _VIA_COLLECTOR, _PARENT_ID, _TRACE_ID, _OWN_ID, _START, _END),
    _format(_LIKE_SPANS, _VIA_COLLECTOR, _PARENT_ID, _TRACE_ID, _OWN_ID, _START, _DURATION),
    # Their roots, and X-Ray's segments
    _format(_LIKE_SPANS, _VIA_COLLECTOR, _END, _START, _TRACE_ID, r'"id"\s*:', r'"name"\s*:'),
    # Sentry
    _format(_LIKE_SPANS, _VIA_COLLECTOR, r'"start_timestamp"\s*:', _PARENT_ID, _TRACE_ID, _OWN_ID),
    # Honeycomb and New Relic
    _format(_LIKE_SPANS, _VIA_COLLECTOR, r'"(?:trace\.parent_id|parent\.id)"\s*:', _DURATION),
    _format(_LIKE_SPANS, _VIA_COLLECTOR, r'"SpanName":', r'"SpanId":', r'"Duration":'),
    _format(
        _LIKE_SPANS,
        _VIA_COLLECTOR,
        r'"traceId"\s*:',
        r'"id"\s*:\s*"[0-9a-f]{1,16}"',
        r'"(?:parentId|kind)"\s*:',
    ),
)
"""Logs carry ids too, but hardly a parent, a start and an end with them, nor the fields of
ClickHouse's rows or of Zipkin's spans."""


# Every format above has one of these words. Looking for them first saves most of a log line's time.
_WORDS = (
    *("Span", "Traces #", "[tracer: ", "_source", "traceId", "traceState", "arent", "ARENT"),
    *("end_time", "ended_at"),
)


def recognize(
    text: str, formats: tuple[UnsupportedFormat, ...] = FORMATS
) -> UnsupportedFormat | None:
    text = text.replace("\x00", "")  # PowerShell appends UTF-16
    if not any(map(text.__contains__, _WORDS)):
        return None
    text = text.replace('\\"', '"')  # a log shipper may have wrapped it in a JSON string
    for candidate in formats:
        if all(sign.search(text) for sign in candidate.signs):
            return candidate
    return None
