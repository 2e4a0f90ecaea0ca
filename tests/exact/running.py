"""Random trees, run through real services and asked about through the real command."""

import contextlib
import io
import json
from itertools import product
from math import e
from operator import attrgetter

import pytest
from opentelemetry.baggage import set_baggage
from opentelemetry.baggage.propagation import W3CBaggagePropagator
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.json.file.trace_exporter import FileSpanExporter
from opentelemetry.propagators.composite import CompositePropagator
from opentelemetry.trace import SpanKind, StatusCode, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialPropagator
from otel_partial_sampler.cli import main
from otel_partial_sampler.policy.running.limit import Limit
from otel_partial_sampler.policy.running.outcomes import Outcome
from otel_partial_sampler.sdk.state.announcements import Announcements
from tests.exact.model import EACH, FLOORS, TENANTS, K, Node, outcome_exponent
from tests.support.sdk import Clock, Service, trust_ids

QUESTIONS = {
    "spans": "spans --by service,name",
    "errors": "spans --where status=error",
    "traces": "traces --by service",
    "a but not b": "traces --where service=a --without service=b",
    "a with b": "traces --where service=a --having service=b",
    "calls": "calls --from service=a --to service=c",
    "graph": "calls",
    "duration": "duration --by service",
    "sum": "sum --of amount --by service",
}
NAMES = ["work"] * 10 + ["p0", "p1", "p2", "p3", "p3", "poll", "noise", "noise", "health"]
NAMES += ["metered"] * 5

in_each_setup = pytest.mark.parametrize(
    ("processor", "propagator"),
    [
        (True, PartialPropagator()),
        (False, PartialPropagator()),
        (True, TraceContextTextMapPropagator()),
    ],
    ids=["processor and boosts", "no processor", "stock propagator"],
)


class Transport(Announcements):
    """Like Redis's, it leaves unsent what the randomness fails. `hears` is a Setting's."""

    is_connected = True

    def __init__(self, fleet, hears):
        super().__init__()
        self.fleet, self.hears = fleet, hears
        fleet.append(self)

    def announce(self, trace_id, threshold, can_keep_spans):
        for process in self.fleet if can_keep_spans else ():
            if process is self or process.hears != "never":
                process.hear(trace_id, threshold)

    def flush(self, seconds):
        pass


def warmed_service(name, policy, processor, announcements=None):
    """One that has seen each key at 2^exponent times its due, until its clock stopped."""
    clock = Clock()
    made = Service(policy, name, processor=processor, service=name, clock=clock)
    if announcements:
        made.sampler._use_announcements(announcements)
    trust_ids(made.sampler)
    plan = made.sampler._plan
    exponents = {"whole": FLOORS, "unusual": dict(_outcomes())}
    for branch in plan.branches:
        if branch.limit:  # Those of `whole` and `unusual` would close while the clock stands.
            Limit.__init__(branch.limit, 1e12, clock)
    for _ in range(20):
        clock.now += 1  # in which a count fades by a factor of e
        for branch in filter(attrgetter("each"), plan.branches):
            for key, exponent in exponents.get(branch.label, TENANTS).items():
                branch.each.probability_for(key, 2**exponent * EACH * (1 - 1 / e))
        for outcomes in filter(None, (boost.outcomes for boost in plan.boosts)):
            for name in FLOORS:
                outcomes.unusual(name, StatusCode.UNSET, None, 10**9, 1)
    return made


def _outcomes():
    for name, error, exception, slow in product(FLOORS, *[(False, True)] * 3):
        status = StatusCode.ERROR if error else StatusCode.UNSET
        outcome = Outcome(name, status.value, "" if exception else None, int(slow))
        yield outcome, outcome_exponent(name, error, exception, slow)


def grow(random):
    tree = []
    for _ in range(random.randint(1, 14)):
        parent = random.choice(tree[-3:]) if tree else None
        service = parent.service if parent and random.random() < 0.5 else random.choice("abc")
        error, seconds = random.random() < 0.2, random.choice([1, 1, 1, 2, 3])
        tree.append(Node(service, random.choice(NAMES), error, seconds, parent))
        tree[-1].exception, tree[-1].code = random.random() < 0.1, random.choice([200] * 9 + [429])
        for place in tree[-1].attributes, tree[-1].new_baggage:
            if random.random() < 0.2:
                place["tenant"] = random.choice(["small", "medium", "large"])
        if random.random() < 0.04:
            tree[-1].new_baggage["debug"] = "1"
    return tree


def play(node, tree, services, propagator, context=None):
    for key, value in node.new_baggage.items():
        context = set_baggage(key, value, context)
    kind = SpanKind.SERVER if node.is_server else SpanKind.INTERNAL
    tracer = services[node.service].tracer
    span = tracer.start_span(node.name, context, kind, node.attributes, start_time=10**18)
    within = set_span_in_context(span, context)
    for child in (child for child in tree if child.parent is node):
        local = child.service == node.service
        play(child, tree, services, propagator, within if local else _sent(within, propagator))
    if node.error:
        span.set_status(StatusCode.ERROR)
    if node.exception:
        span.add_event("exception")
    span.set_attributes({"code": node.code, "amount": node.amount})
    span.end(10**18 + node.seconds * 10**9)
    transport = services[node.service].sampler._announcements
    if transport and transport.hears == "late":
        for buffer in transport.buffers:
            for spans in buffer.release_all(0):
                buffer._hand_on(spans)


def _sent(context, propagator):
    headers, baggage = {}, W3CBaggagePropagator()
    CompositePropagator([propagator, baggage]).inject(headers, context)
    return CompositePropagator([PartialPropagator(), baggage]).extract(headers, Context())


def randomness_with(pattern, random):
    return pattern << 56 - K | random.getrandbits(56 - K)


def export(services, path):
    with path.open("w") as file:
        for service in services.values():
            FileSpanExporter(stream=file).export(service.spans)
    return path


def ask(question, path):
    measure, *options = question.split()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(["estimate", measure, str(path), *options, "--format", "json"]) == 0
    result = json.loads(output.getvalue())
    usual = ("had probability 0 until", "a few spans dominate", "nothing in the sample matches")
    # A tree may call one operation for several tenants, which looks like a probability that falls.
    usual += ("came as many requests",)
    return result["rows"], [w for w in result["warnings"] if not any(text in w for text in usual)]


def counts_in(rows):
    """The estimate and the standard error of each count or total that is not plainly 0."""
    return {
        tuple(row["group"].values()): (row["estimate"], row["stderr"])
        for row in rows
        if row["statistic"] in ("count", "total") and (row["estimate"] or row["stderr"])
    }
