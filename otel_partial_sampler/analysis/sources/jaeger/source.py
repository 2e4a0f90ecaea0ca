"""Reads all traces of a time range, though a search never says whether it was cut off.

Each service is searched in windows of time, from the range's end backwards. A window whose answer
may be full is narrowed and asked for again, and one that cannot be narrowed is refused.

A trace is downloaded once for each of its services, and memory grows by about 200 bytes a trace.
Jaeger does not say what has expired.
"""

import re
import time
from collections.abc import Iterator
from statistics import median_low
from typing import NamedTuple

import msgspec

from ....errors import InputError
from ...formats.chunks import Chunk
from ...formats.jaeger import jaeger_v3
from ...formats.jaeger.root_sampler import SAMPLER_TYPE
from ...formats.jaeger.truncation import WARNINGS
from ...formats.limits import Malformed
from ...formats.otlp import otlp_json, otlp_json_fast
from ...formats.records import Json, plain_attributes, service_of
from ...model.read_log import ReadLog
from ...model.table import Wanted
from ...model.times import SECOND, TimeRange, format_time
from ..base import SpanSource
from .client import Client, SearchFailed

DEPTH = 500
"""The traces to ask for in one search, unless the URL has `?depth=`."""

_SPANS_PER_DEPTH = 3  # Cassandra stops after this many matching spans for each trace asked for.
_LOWEST_CAP = 20  # No server is expected to cut its answers to fewer traces than this.
_NEARLY_FULL = 0.8
_ALWAYS_SEARCHABLE = 86_400 * SECOND  # A search this short does not fail for its length.
_NARROWEST = 10**6  # Elasticsearch searches by milliseconds.
_OVERLAP = 1000  # Cassandra leaves out both ends of a window, and counts in microseconds.
_NEEDS_SINCE = "the search began in 1970, which is too long for some stores: give --since, as in 2d"


class _Answer(NamedTuple):
    groups: list[Json]
    """OTLP's ResourceSpans."""
    traces: dict[str, list[str]]
    """The span ids of each."""
    starts: list[int]
    """Of the spans that matched the search. The rest of their traces comes along."""
    last_starts: dict[str, int]
    """The latest of those in each trace."""
    services: set[str]


class JaegerSource(SpanSource):
    def __init__(self, url: str) -> None:
        self._client = Client(url)
        self.name = self._client.name
        if not (option := re.fullmatch(r"(?:depth=([1-9][0-9]{0,8}))?", self._client.query)):
            raise InputError(f"{self.name}: the only option is depth, as in ?depth={DEPTH}")
        self._depth = int(option[1] or DEPTH)
        self._full = self._depth
        """The traces in a full answer: fewer than we ask for, if the server has a cap."""
        self._most_traces = 0
        """In an answer that proved complete."""
        self._widest = 1 << 63
        """Elasticsearch refuses a long window, since Jaeger names each day's index in one URL."""

    def chunks(self, wanted: Wanted | None, times: TimeRange, log: ReadLog) -> Iterator[Chunk]:
        # The end is fixed now, or reading would never catch up with a busy server.
        since, until = times.since or 0, times.until or time.time_ns()
        listed = self._client.services()
        log.expect(len(listed) * (until - since) if since else 0)
        services = list(listed)
        delivered: set[tuple[str, int]] = set()
        for service in services:
            for answer, width in self._windows(service, since, until):
                # On Elasticsearch, the list has only the services of the last 72 hours.
                services += sorted(answer.services.difference(services))
                _leave_out_delivered(answer, delivered)
                chunk = self._chunk({"resourceSpans": answer.groups}, wanted, log)
                yield chunk
                log.advance(width * (service in listed) if since else chunk.size)
        if not delivered:
            log.warn(self.name, "it has no trace" + " in this time range" * any(times))

    def _chunk(self, message: Json, wanted: Wanted | None, log: ReadLog) -> Chunk:
        line = msgspec.json.encode(message)
        if WARNINGS.encode() in line and (loss := jaeger_v3.reported_loss({"result": message})):
            log.incomplete(self.name, loss, "the missing spans are not counted")
        is_plain_otlp = SAMPLER_TYPE.encode() not in line
        if wanted and is_plain_otlp and (fast := otlp_json_fast.chunk_of(line, self.name, wanted)):
            return fast
        return Chunk(self.name, len(line), {"result": message}, jaeger_v3.records)

    def _windows(self, service: str, since: int, until: int) -> Iterator[tuple[_Answer, int]]:
        """Complete answers that cover the range, each with the width of its window."""
        start, end = since, until
        while end > since:
            start = max(start, end - self._widest)
            try:
                answer = self._search(service, start, end)
            except SearchFailed as failure:
                if not since:
                    raise InputError(f"{failure}; {_NEEDS_SINCE}") from None
                if end - start <= _ALWAYS_SEARCHABLE:
                    raise
                self._widest = max((end - start) // 4, _ALWAYS_SEARCHABLE)
                continue
            middle = min(max(median_low(answer.starts or [(start + end) // 2]), start), end)
            if self._fullness(answer) >= 1 or self._is_truncated(
                answer, service, start, middle, end
            ):
                if end - start <= _NARROWEST:
                    raise self._too_dense(service, start)
                start = min(max(middle, start + _NARROWEST), end - _NARROWEST)
                continue
            yield answer, end - start
            # Aim at a half-full answer. After an empty one, try all that is left.
            fullness = self._fullness(answer)
            width = int((end - start) / (2 * fullness)) if fullness else end
            start, end = max(since, start - max(width, _NARROWEST)), start

    def _too_dense(self, service: str, start: int) -> InputError:
        advice = f"ask for more, as with ?depth={10 * self._depth}"
        if self._full < self._depth:
            advice = f"the server returns at most {self._full:,} traces"
        return InputError(
            f"{self.name}: at {format_time(start, _NARROWEST)}, {service} has more in one "
            f"millisecond than one search returns, so counts would be too low; {advice}"
        )

    def _fullness(self, answer: _Answer) -> float:
        by_spans = len(answer.starts) / (_SPANS_PER_DEPTH * self._depth)
        return max(len(answer.traces) / self._full, by_spans)

    def _is_truncated(
        self, answer: _Answer, service: str, start: int, middle: int, end: int
    ) -> bool:
        """Whether searches in parts of the window find traces that its own answer lacks.

        An answer that is not full may be truncated: a server can have a cap of its own, and on
        Cassandra, Jaeger picks the traces first and then skips those that it cannot read. The
        biggest answers are checked in both halves. For the others, a search before their oldest
        trace will do, since those stores give the newest first. It usually finds only that trace.
        """
        count = len(answer.traces)
        is_biggest = count >= max(self._most_traces, _LOWEST_CAP)
        if is_biggest or self._fullness(answer) >= _NEARLY_FULL:
            parts = [(start, middle), (middle, end)]
        elif answer.last_starts:
            parts = [(start, max(min(answer.last_starts.values()), start))]
        else:
            return False
        if all(self._search(service, *p).traces.keys() <= answer.traces.keys() for p in parts):
            self._most_traces = max(self._most_traces, count)
            return False
        again = self._search(service, start, end)
        if len(again.traces) > count:  # There is no cap, and the others may have only just arrived.
            return end - start > _NARROWEST or self._fullness(again) >= _NEARLY_FULL
        if is_biggest:
            self._full = count
        return True

    def _search(self, service: str, start: int, end: int) -> _Answer:
        earliest, latest = max(start - _OVERLAP, 0), end + _OVERLAP
        answer = _Answer(groups=[], traces={}, starts=[], last_starts={}, services=set())
        try:
            for document in self._client.search(service, earliest, latest, self._depth):
                answer.groups.extend(document["result"].get("resourceSpans", ()))
            for group in answer.groups:
                resource = otlp_json.resource_of(group.get("resource")).get("attributes", ())
                answer.services.add(owner := service_of(plain_attributes(resource)))
                for scope in group.get("scopeSpans", ()):
                    for span in scope.get("spans", ()):
                        trace = span["traceId"]
                        answer.traces.setdefault(trace, []).append(str(span["spanId"]))
                        began = int(span.get("startTimeUnixNano", 0))
                        if owner == service and earliest <= began <= latest:
                            answer.starts.append(began)
                            answer.last_starts[trace] = max(answer.last_starts.get(trace, 0), began)
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, Malformed):
            raise self._client.not_jaeger() from None
        return answer


def _leave_out_delivered(answer: _Answer, delivered: set[tuple[str, int]]) -> None:
    """A trace comes again for each of its services and windows.

    One that has grown meanwhile is handed on whole once more, and its copies count once.
    """
    new = {(trace, hash(tuple(sorted(ids)))) for trace, ids in answer.traces.items()} - delivered
    delivered |= new
    traces = {trace for trace, _ in new}
    for group in answer.groups:
        for scope in group.get("scopeSpans", ()):
            scope["spans"] = [span for span in scope.get("spans", ()) if span["traceId"] in traces]
