"""Reads all traces of a time range, though a search never says whether it was cut off.

Each service is searched in windows of time, from the range's end backwards. A window whose answer
may be full is narrowed and asked for again, and one that cannot be narrowed is refused.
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
from ...formats.limits import Malformed
from ...formats.otlp import otlp_json, otlp_json_fast
from ...formats.records import Json, plain_attributes, service_of
from ...model.read_log import ReadLog
from ...model.table import Wanted
from ...model.times import TimeRange, format_time
from ..base import SpanSource
from .client import Client

DEPTH = 500
"""The traces to ask for in one search, unless the URL has `?depth=`."""

_SPANS_PER_DEPTH = 3  # Cassandra stops after this many matching spans for each trace asked for.
_LOWEST_CAP = 20  # No server is expected to cut its answers to fewer traces than this.
_NARROWEST = 10**6  # Elasticsearch searches by milliseconds.
_OVERLAP = 1000  # Cassandra leaves out both ends of a window, and counts in microseconds.


class _Answer(NamedTuple):
    groups: list[Json]
    """OTLP's ResourceSpans."""
    traces: dict[str, list[str]]
    """The span ids of each."""
    starts: list[int]
    """Of the spans that matched the search. The rest of their traces comes along."""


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

    def chunks(self, wanted: Wanted | None, times: TimeRange, log: ReadLog) -> Iterator[Chunk]:
        # The end is fixed now, or reading would never catch up with a busy server.
        since, until = times.since or 0, times.until or time.time_ns()
        services = self._client.services()
        log.expect(len(services) * (until - since) if since else 0)
        delivered: set[tuple[str, int]] = set()
        for service in services:
            for answer, width in self._windows(service, since, until):
                _leave_out_delivered(answer, delivered)
                chunk = self._chunk({"resourceSpans": answer.groups}, wanted)
                yield chunk
                log.advance(width if since else chunk.size)
        if not delivered:
            log.warn(self.name, "it has no trace" + " in this time range" * any(times))

    def _chunk(self, message: Json, wanted: Wanted | None) -> Chunk:
        line = msgspec.json.encode(message)
        is_plain_otlp = SAMPLER_TYPE.encode() not in line
        if wanted and is_plain_otlp and (fast := otlp_json_fast.chunk_of(line, self.name, wanted)):
            return fast
        return Chunk(self.name, len(line), {"result": message}, jaeger_v3.records)

    def _windows(self, service: str, since: int, until: int) -> Iterator[tuple[_Answer, int]]:
        """Complete answers that cover the range, each with the width of its window."""
        start, end = since, until
        while end > since:
            answer = self._search(service, start, end)
            middle = min(max(median_low(answer.starts or [(start + end) // 2]), start), end)
            if self._fullness(answer) >= 1 or self._is_capped(answer, service, start, middle, end):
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

    def _is_capped(self, answer: _Answer, service: str, start: int, middle: int, end: int) -> bool:
        """Whether the server gave less than we asked for, and yet had more.

        No answer is bigger than such a cap, so only the biggest so far needs this check.
        """
        if len(answer.traces) < max(self._most_traces, _LOWEST_CAP):
            return False
        self._most_traces = len(answer.traces)
        halves = (self._search(service, *half) for half in ((start, middle), (middle, end)))
        if all(half.traces.keys() <= answer.traces.keys() for half in halves):
            return False
        if len(self._search(service, start, end).traces) > len(answer.traces):
            return False  # It can give more, so the others have only just arrived.
        self._full = len(answer.traces)
        return True

    def _search(self, service: str, start: int, end: int) -> _Answer:
        earliest, latest = max(start - _OVERLAP, 0), end + _OVERLAP
        answer = _Answer([], {}, [])
        try:
            for document in self._client.search(service, earliest, latest, self._depth):
                answer.groups.extend(document["result"].get("resourceSpans", ()))
            for group in answer.groups:
                resource = otlp_json.resource_of(group.get("resource")).get("attributes", ())
                is_own = service_of(plain_attributes(resource)) == service
                for scope in group.get("scopeSpans", ()):
                    for span in scope.get("spans", ()):
                        answer.traces.setdefault(span["traceId"], []).append(str(span["spanId"]))
                        began = int(span.get("startTimeUnixNano", 0))
                        if is_own and earliest <= began <= latest:
                            answer.starts.append(began)
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, Malformed):
            raise self._client.not_jaeger() from None
        return answer


def _leave_out_delivered(answer: _Answer, delivered: set[tuple[str, int]]) -> None:
    """A trace comes again for each of its services and windows.

    One that has grown meanwhile is handed on whole once more, and the analysis drops the copies.
    """
    new = {(trace, hash(tuple(sorted(ids)))) for trace, ids in answer.traces.items()} - delivered
    delivered |= new
    traces = {trace for trace, _ in new}
    for group in answer.groups:
        for scope in group.get("scopeSpans", ()):
            scope["spans"] = [span for span in scope.get("spans", ()) if span["traceId"] in traces]
