"""The time of `should_sample` and of the propagator, as ratios to the SDK's own.

Each sampler decides on the same five-span traces. The parent contexts are real: that sampler's own
spans, under a root or under a caller's headers. Rounds are interleaved, and the best one counts.
"""

import random
import time

from opentelemetry.context import Context
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace import _sampling_experimental as composite
from opentelemetry.sdk.trace._sampling_experimental._rule_based import (
    AlwaysMatchPredicate,
    AttributeValuesPredicate,
)
from opentelemetry.sdk.trace.sampling import ParentBased, TraceIdRatioBased
from opentelemetry.trace import SpanKind, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialPropagator, PartialSampler

TRACES, ROUNDS = 400, 60  # Rounds share parents, so in more of them a limit would cut the traces.
REQUEST = {"http.request.method": "GET", "url.path": "/cart/7", "http.route": "/cart/<id>"}
SPANS = [  # name, kind, attributes, position of the parent
    ("GET /cart/<id>", SpanKind.SERVER, REQUEST, None),
    ("load cart", SpanKind.INTERNAL, None, 0),
    ("SELECT", SpanKind.CLIENT, {"db.system": "sqlite"}, 1),
    ("GET", SpanKind.CLIENT, {"http.request.method": "GET", "url.full": "http://stock/7"}, 1),
    ("render", SpanKind.INTERNAL, None, 0),
]
ROUTES = [f"/route/{i}" for i in range(10)]
TEN_RULES = {
    "limit": 1000,
    "per": "name",
    "rules": [{"match": {"attributes": {"http.route": r}}, "probability": "1/8"} for r in ROUTES],
}


def samplers():
    """No rule matches, so every span pays for all ten."""
    eighth = composite.composable_traceid_ratio_based(1 / 8)
    theirs = [(AttributeValuesPredicate("http.route", [route]), eighth) for route in ROUTES]
    return {
        "TraceIdRatioBased": TraceIdRatioBased(1 / 8),
        "ParentBased": ParentBased(TraceIdRatioBased(1 / 8)),
        "composite": composite.composite_sampler(eighth),
        "composite, ten rules": composite.composite_sampler(
            composite.composable_rule_based([*theirs, (AlwaysMatchPredicate(), eighth)])
        ),
        "1/8": PartialSampler("1/8"),
        "1000/s": PartialSampler("1000/s"),
        "each": PartialSampler("each=20/min"),
        "each by name and caller": PartialSampler("each=20/min,per=name+caller"),
        "the same under a limit": PartialSampler("each=20/min,per=name+caller,limit=100/s"),
        "parent": PartialSampler("parent,root=1/8"),
        "ten rules, fair share": PartialSampler(TEN_RULES),
    }


def headers_from_caller(sampler, propagator):
    """What a front end sends from its third span."""
    tracer = TracerProvider(sampler, shutdown_on_exit=False).get_tracer("caller")
    context = Context()
    for name in ("request", "work", "GET"):
        context = set_span_in_context(tracer.start_span(name, context))
    headers = {}
    propagator.inject(headers, context)
    return headers


def calls_to(sampler, entries):
    tracer = TracerProvider(sampler).get_tracer("benchmark")
    calls = []
    for entry in entries:
        contexts = []
        for name, kind, attributes, parent in SPANS:
            context = entry if parent is None else contexts[parent]
            span = tracer.start_span(name, context, kind, attributes)
            contexts.append(set_span_in_context(span))
            calls.append((context, span.get_span_context().trace_id, name, kind, attributes, ()))
    return calls


def with_new_trace_ids(calls):
    """Our sampler would notice ids that come back in each round, and draw its own randomness.

    The first two bits of the randomness stay, so that a caller's decision at 1/4 remains true.
    """
    renewed = list(calls)
    for first in range(0, len(calls), len(SPANS)):
        context, trace_id, *rest = calls[first]
        renewed[first] = (context, trace_id ^ random.getrandbits(54 if context else 128), *rest)
    return renewed


def best_times(jobs, renew=lambda calls: calls):
    """Nanoseconds of CPU time a call, for each (function, calls)."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(ROUNDS):
        for name, (function, calls) in jobs.items():
            renewed, start = renew(calls), time.thread_time_ns()
            for arguments in renewed:
                function(*arguments)
            best[name] = min(best[name], (time.thread_time_ns() - start) / len(calls))
    return best


def relay(propagator, tracer):
    """Extract and inject, with the decision between them that any real service makes."""

    def run(headers):
        span = tracer.start_span("request", propagator.extract(headers))
        propagator.inject({}, set_span_in_context(span))

    return run


def clients(tracer, entries):
    """Contexts as a service injects them: that of a span under each request's first."""
    for entry in entries:
        request = set_span_in_context(tracer.start_span("request", entry))
        yield set_span_in_context(tracer.start_span("GET", request))


def main():
    random.seed(1)
    stock, ours = TraceContextTextMapPropagator(), PartialPropagator()
    front_end = PartialSampler("1/4", service="frontend")
    headers = [headers_from_caller(front_end, ours) for _ in range(TRACES)]
    for title, entries in {
        "root": [Context()] * TRACES,
        "remote parent": [stock.extract(each) for each in headers],
    }.items():
        times = best_times(
            {name: (s.should_sample, calls_to(s, entries)) for name, s in samplers().items()},
            with_new_trace_ids,
        )
        print(f"\nshould_sample, under a {title:14} ns  / TraceIdRatioBased  / ten rules")
        for name, ns in times.items():
            ratios = ns / times["TraceIdRatioBased"], ns / times["composite, ten rules"]
            print(f"  {name:32}{ns:6.0f}{ratios[0]:21.2f}{ratios[1]:13.2f}")

    tracer = TracerProvider(PartialSampler("1/8", service="cart")).get_tracer("benchmark")
    incoming = [(each,) for each in headers]
    outgoing = [({}, context) for context in clients(tracer, map(ours.extract, headers))]
    print(f"\n{'propagator':34}    ns  / stock")
    for title, jobs in {
        "extract": {p: (p.extract, incoming) for p in (stock, ours)},
        "inject": {p: (p.inject, outgoing) for p in (stock, ours)},
        "extract, start a span, inject": {p: (relay(p, tracer), incoming) for p in (stock, ours)},
    }.items():
        times = best_times(jobs)
        print(f"  {title:32}{times[ours]:6.0f}{times[ours] / times[stock]:9.2f}")


if __name__ == "__main__":
    main()
