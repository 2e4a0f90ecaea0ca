"""A front, a middle and a back service, called once with each pattern of R's top bits."""

import time

from opentelemetry.context import Context
from opentelemetry.exporter.otlp.json.file.trace_exporter import FileSpanExporter
from opentelemetry.trace import SpanKind, StatusCode

from otel_partial_sampler.analysis import estimate
from tests.support.sdk import Service, headers_of

BITS = 4
TRACES = 2**BITS
TRUTH = {
    "front spans": 2 * TRACES,
    "middle spans": 2 * TRACES,
    "back spans": 2 * TRACES,
    "traces": TRACES,
    "front to middle": 2 * TRACES,
    "middle to back": 2 * TRACES,
    "front to back": 2 * TRACES,
    "depth": 6,
}
EDGES = {("front", "middle"): TRACES, ("middle", "back"): TRACES}


class Hop(Service):
    """Serves each request with a span, and under it a second span that calls the next hop.

    A test may set `route`, `fails` and `milliseconds` between requests. The last two apply to both
    spans, whose durations therefore do not depend on the machine.
    """

    route, fails, milliseconds = "in", False, 1

    def __init__(self, name, policy, call=None, *, propagator=None, **options):
        super().__init__(policy, name, service=name, **options)
        self.name, self.call = name, call
        self.propagator = propagator or self.package.PartialPropagator()

    def __call__(self, headers):
        context, now = self.propagator.extract(headers, Context()), time.time_ns()
        name = f"{self.name} {self.route}"
        server = self.tracer.start_span(name, context, SpanKind.SERVER, start_time=now)
        client = self.start(f"{self.name} out", server, kind=SpanKind.CLIENT, start_time=now)
        if self.call:
            self.call(headers_of(client, self.propagator))
        for span in (client, server):
            if self.fails:
                span.set_status(StatusCode.ERROR)
            span.end(now + self.milliseconds * 10**6)

    def start_trace(self, randomness):
        self.ids.trace_id = 0xABC << 100 | randomness
        self({})

    def start_every_trace(self):
        for pattern in range(TRACES):
            self.start_trace(pattern << 56 - BITS | 0x123456789)


def export(folder, *hops):
    exporter = FileSpanExporter(folder / "python.jsonl")
    exporter.export([span for hop in hops for span in hop.spans])
    exporter.shutdown()


def checked_graph(folder):
    """The calls on each edge, where no span may have another caller than the hop before it."""
    graph = {tuple(row.group.values()): row.estimate for row in estimate("calls", folder).rows}
    assert graph.keys() == EDGES.keys()
    rows = estimate("spans", folder, by="name,caller", where="caller=*").rows
    callers = {(row.group["name"], row.group["caller"]) for row in rows}
    assert callers - {("back in", "middle")} == {("middle in", "front")}
    return graph


def estimates(folder, estimate=estimate):
    """The estimate of each quantity in TRUTH, and the warnings that came with each.

    `estimate` may be that of another release.
    """
    results = {
        **{
            f"{service} spans": estimate("spans", folder, where=f"service={service}")
            for service in ("front", "middle", "back")
        },
        "traces": estimate("traces", folder),
        **{
            f"{a} to {b}": estimate("calls", folder, from_=f"service={a}", to=f"service={b}")
            for a, b in (("front", "middle"), ("middle", "back"), ("front", "back"))
        },
        "depth": estimate("depth", folder),
    }
    return (
        {name: round(sum(row.estimate for row in r.rows), 9) for name, r in results.items()},
        {name: " ".join(result.warnings) for name, result in results.items()},
    )
