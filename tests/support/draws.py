"""Ways in which traces come to share a randomness, or to have one that is not uniform."""

from opentelemetry.context import Context
from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceState, set_span_in_context

from otel_partial_sampler import PartialPropagator
from tests.support.sdk import Clock, Service

NOT_RANDOM = {
    "uuid1 of one host": lambda rng, n: rng.getrandbits(60) << 64 | 0x9FE7_0242AC110002,
    "padded on the right": lambda rng, n: rng.getrandbits(64) << 64,
    "48 bits": lambda rng, n: rng.getrandbits(48),
    "a counter": lambda rng, n: n + 1,
    "a clock": lambda rng, n: rng.getrandbits(64) << 64 | 0x18FA_0000_0000_0000 + n * 10**6,
    "text": lambda rng, n: int.from_bytes(f"{rng.getrandbits(64):016x}".encode(), "big"),
}
"""Each makes the nth trace id."""


def from_gateway(trace_id, tracestate=None, span_id=0xCA11):
    """The context of a request whose caller has another SDK, and has sampled it."""
    headers = {"traceparent": f"00-{trace_id:032x}-{span_id:016x}-01"}
    if tracestate:
        headers["tracestate"] = tracestate
    return PartialPropagator().extract(headers)


def in_session(randomness):
    """A context in which each root gets this `rv`."""
    state = TraceState([("ot", f"rv:{randomness:014x}")])
    no_parent = NonRecordingSpan(SpanContext(0, 0, False, trace_state=state))
    return set_span_in_context(no_parent, Context())


def fan_out(policy, tasks, context):
    """The spans that a new worker keeps of so many tasks, which come at 500 a second."""
    clock = Clock()
    worker = Service(policy, "worker", clock=clock)
    for _ in range(tasks):
        clock.now += 1 / 500
        worker.tracer.start_span("task", context).end()
    return worker.spans
