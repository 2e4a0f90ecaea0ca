"""Requests that run once for each pattern of the randomness's top bits, so that tests are exact.

An unbiased estimate of such traffic is the truth itself, down to a probability of 1/64.
"""

import itertools

from opentelemetry.trace import StatusCode

from otel_partial_sampler.analysis import estimate
from tests.support.sdk import Clock, Service, headers_of

BITS = 6
PATTERNS = 2**BITS


def chain(failing=(False,), first=1, stamps=False, **policies):
    """The kept spans of services that each call the next, in traces numbered from `first`.

    Each item of `failing` is a kind of request, and says whether the last service fails it.
    """
    services = [
        Service(policy, name, service=name if stamps else None) for name, policy in policies.items()
    ]
    requests = itertools.product(failing, range(PATTERNS))
    for number, (fails, pattern) in enumerate(requests, first):
        randomness = pattern << 56 - BITS | 1 << 55 - BITS | number  # No two traces share one.
        services[0].ids.trace_id = number << 64 | randomness
        spans = []
        for name, service in zip(policies, services, strict=True):
            spans.append(service.start(name, headers_of(spans[-1]) if spans else None))
        if fails:
            spans[-1].set_status(StatusCode.ERROR)
        for span in reversed(spans):
            span.end()
    return [span for service in services for span in service.spans]


def long_traces(traces, items, policy="limit=100/s,split_after=16"):
    """The kept spans of jobs that each work through items, 800 a second, under one root.

    Segments draw their own randomness, so this traffic is seeded, and not exact.
    """
    clock = Clock()
    service = Service(policy, "job", clock=clock)
    for _ in range(traces):
        root = service.start("root")
        for _ in range(items):
            clock.now += 1 / 800
            service.start("item", root).end()
        root.end()
    return service.spans


def edges_in(path):
    """Each edge's estimate, and the calls that it rests on."""
    rows = estimate("calls", path).rows
    return {tuple(row.group.values()): (row.estimate, row.sampled) for row in rows}


def randomness_of(span):
    """The `rv` of an SDK span, or else its trace id's."""
    rv = span.context.trace_state["ot"].partition("rv:")[2][:14]
    return int(rv, 16) if rv else span.context.trace_id % 2**56
