"""Services on the real SDK, in one process, with trace ids and time under the test's control."""

import itertools
import random
import re

from opentelemetry.context import Context
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.id_generator import IdGenerator
from opentelemetry.sdk.trace.sampling import Sampler
from opentelemetry.trace import set_span_in_context

import otel_partial_sampler
from otel_partial_sampler import PartialPropagator

_span_ids = itertools.count(1)


class Clock:
    def __init__(self, now=1000.0):
        self.now = now

    def __call__(self):
        return self.now


class Ids(IdGenerator):
    """Seeded trace ids, unless `trace_id` is set. The sampler is then told to trust its ids."""

    def __init__(self, seed=0, sampler=None):
        self.trace_id, self._sampler = None, sampler
        self._random = random.Random(seed)

    def generate_trace_id(self):
        if self.trace_id and self._sampler:
            trust_ids(self._sampler)
        return self.trace_id or self._random.getrandbits(128)

    def generate_span_id(self):
        return next(_span_ids)


def trace_id_with(index):
    """A trace id whose spans are kept at probability 2^-index, and not at half of that."""
    return 0xABC << 100 | (1 << 56) - (1 << 56 - index)


class Service:
    """Takes a policy or any sampler. `index` fixes the index of the traces that start here.

    `package` is the release that it runs.
    """

    def __init__(
        self,
        policy,
        name="service",
        *,
        index=None,
        processor=True,
        seed=0,
        package=otel_partial_sampler,
        **options,
    ):
        is_sampler = isinstance(policy, Sampler)
        self.package = package
        self.sampler = (
            policy if is_sampler else package.PartialSampler(policy, seed=seed, **options)
        )
        self.ids = Ids(seed, self.sampler)
        self.ids.trace_id = None if index is None else trace_id_with(index)
        if index is not None:
            trust_ids(self.sampler)
        self.exporter = InMemorySpanExporter()
        resource = Resource({"service.name": name})
        self.provider = TracerProvider(self.sampler, resource, False, id_generator=self.ids)
        export = SimpleSpanProcessor(self.exporter)
        self.provider.add_span_processor(
            package.PartialSpanProcessor(export) if processor else export
        )
        self.tracer = self.provider.get_tracer("test")

    def start(self, name="span", parent=None, **options):
        """The parent is a span, a caller's headers, or none."""
        if isinstance(parent, dict):
            context = PartialPropagator().extract(parent)
        else:
            context = Context() if parent is None else set_span_in_context(parent, Context())
        return self.tracer.start_span(name, context, **options)

    @property
    def spans(self):
        return self.exporter.get_finished_spans()

    def exported(self):
        return {span.name: span for span in self.spans}


def trust_ids(sampler):
    """For a test that picks its trace ids, which the sampler would rightly take for not random."""
    if isinstance(sampler, otel_partial_sampler.PartialSampler):
        monitor = sampler._local_traces.monitor
        monitor.review_own = monitor.review_given = lambda repeated=False: None


def headers_of(span, propagator=None):
    headers = {}
    (propagator or PartialPropagator()).inject(headers, set_span_in_context(span, Context()))
    return headers


def caller(tracestate=None, *, index=3, sampled=True, span_id=0xCA11):
    """Headers as somebody else's service would send them."""
    headers = {"traceparent": f"00-{trace_id_with(index):032x}-{span_id:016x}-0{sampled:d}"}
    return headers if tracestate is None else {**headers, "tracestate": tracestate}


def without_serial(text):
    """A tracestate without its serial number, whose series is random."""
    return re.sub(r";sn:[0-9a-f]{16}", "", text)


def entries(span):
    return {key: without_serial(text) for key, text in span.get_span_context().trace_state.items()}


def is_kept(span):
    return span.get_span_context().trace_flags.sampled


def id_of(span):
    return span.get_span_context().span_id


def weight(trace_state):
    """Worked out from `th` alone, as any backend would. None if there is no `th`."""
    fields = dict(f.split(":") for f in trace_state.get("ot", "").split(";") if f)
    return 2**56 / (2**56 - int(fields["th"].ljust(14, "0"), 16)) if "th" in fields else None
