"""Concurrent requests on the real SDK, in simulated time, and the ways to take a part of them."""

import json
import random
from collections import defaultdict

from opentelemetry.trace import StatusCode

from tests.support import captures
from tests.support.sdk import Clock, Service, headers_of

SECOND = 10**9
BEGIN = captures.EPOCH * SECOND


def serve(requests, policy="1", *, seconds=600, seed=0, restarts=0, slowest=100):
    """The spans of `web` and `db` in the order of their export.

    A request has three spans in `web`, and every other one has a fourth in `db`. One in 30 waits
    for up to `slowest` seconds before it calls, and one in 30 fails.
    """
    draw, clock, exported, events = random.Random(seed), Clock(), [], []

    def process(name):
        service = Service(policy, name, seed=draw.getrandbits(32), clock=clock)
        service.exporter.export = exported.extend
        return service

    webs, db = [process("web") for _ in range(restarts + 1)], process("db")
    for request in range(requests):
        web, start = webs[request * len(webs) // requests], draw.random() + request
        start *= seconds / requests
        wait = draw.uniform(0, slowest) if draw.random() < 1 / 30 else draw.expovariate(50)
        spans = [
            (web, "request", None, 0, wait + 0.05),
            (web, "cache", "request", 0.001, 0.002),
            (web, "call", "request", wait + 0.01, wait + 0.04),
            *[(db, "query", "call", wait + 0.02, wait + 0.03)] * (request % 2),
        ]
        for service, name, parent, *times in spans:
            events += [(start + time, request, name, parent, service) for time in times]

    live = {}
    for clock.now, request, name, parent, service in sorted(events, key=lambda event: event[:3]):
        time = BEGIN + round(clock.now * SECOND)
        if span := live.get((request, name)):
            if name == "call" and request % 30 == 0:
                span.set_status(StatusCode.ERROR)
            span.end(time)
        else:
            above = live.get((request, parent))
            above = headers_of(above) if service is db else above
            live[request, name] = service.start(name, above, start_time=time)
    return exported


def service_of(span):
    return span.resource.attributes["service.name"]


def write(path, spans):
    """As OTLP JSON, in a tenth of the time that the SDK's exporter takes."""
    return captures.write(path, ((service_of(span), _fields(span)) for span in spans))


def _fields(span):
    return {
        "traceId": f"{span.context.trace_id:032x}",
        "spanId": f"{span.context.span_id:016x}",
        "parentSpanId": f"{span.parent.span_id:016x}" if span.parent else "",
        "traceState": span.context.trace_state.to_header(),
        "name": span.name,
        "kind": 1,
        "startTimeUnixNano": str(span.start_time),
        "endTimeUnixNano": str(span.end_time),
    }


def as_jaeger_answer(path):
    path.write_text(json.dumps({"result": json.loads(path.read_text())}))
    return path


def in_batches(spans, size):
    return [spans[first : first + size] for first in range(0, len(spans), size)]


def without_batches(spans, share, size=16):
    """Batches are dropped at even distances."""
    batches = enumerate(in_batches(spans, size))
    return [s for n, batch in batches if (n * share + 0.5) % 1 < 1 - share - 1e-9 for s in batch]


def _window(draw, spans):
    first, last = min(s.start_time for s in spans), max(s.start_time for s in spans)
    since = draw.uniform(first, (first + last) / 2)
    return since, draw.uniform(since + (last - first) / 20, last)


def _traces_where(spans, holds):
    traces = defaultdict(list)
    for span in spans:
        traces[span.context.trace_id].append(span)
    return [span for trace in traces.values() if holds(trace) for span in trace]


def window_of_starts(draw, spans):
    since, until = _window(draw, spans)
    return [span for span in spans if since <= span.start_time < until]


def window_of_ends(draw, spans):
    since, until = _window(draw, spans)
    return [span for span in spans if since <= span.end_time < until]


def traces_that_touch_a_window(draw, spans):
    since, until = _window(draw, spans)
    return _traces_where(spans, lambda trace: any(since <= s.start_time < until for s in trace))


def traces_that_begin_in_a_window(draw, spans):
    since, until = _window(draw, spans)
    return _traces_where(spans, lambda trace: since <= min(s.start_time for s in trace) < until)


def rotated_file(draw, spans):
    first = draw.randrange(len(spans) // 2)
    return spans[first : draw.randrange(first + 1, len(spans))]


def overtaking_batches(draw, spans):
    """A file from the middle of a stream, in which a batch may be up to two places late."""
    batches = list(enumerate(in_batches(spans, 8)))
    batches.sort(key=lambda batch: batch[0] + draw.uniform(0, 3))
    first, last = draw.randrange(len(batches) // 3), draw.randrange(len(batches) // 3)
    return [span for _, batch in batches[first : len(batches) - last] for span in batch]


def one_service(draw, spans):
    name = draw.choice(["web", "db"])
    return [span for span in spans if service_of(span) == name]


def read_twice(draw, spans):
    return [*spans, *rotated_file(draw, spans)]


CLEAN_PARTS = (
    window_of_starts,
    window_of_ends,
    traces_that_touch_a_window,
    traces_that_begin_in_a_window,
    rotated_file,
    overtaking_batches,
    one_service,
    read_twice,
)
"""Each takes a random generator and the exported spans, and loses none."""
