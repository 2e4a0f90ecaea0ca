"""A deferred span exports what the SDK's would, and is used only where nobody could tell."""

import asyncio
import itertools
import random
import sys
import threading
from contextlib import ExitStack
from http import HTTPStatus
from types import MappingProxyType

import pytest
from opentelemetry.sdk import trace as sdk
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ParentBased
from opentelemetry.trace import (
    Link,
    SpanContext,
    SpanKind,
    Status,
    StatusCode,
    get_current_span,
    use_span,
)

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from otel_partial_sampler.sdk.internals import DeferredSpan
from tests.support.processes import run
from tests.support.sdk import Clock, Ids, Service, caller, entries, trace_id_with, weight

ERRORS = "1e-15,errors=1"
ALL_BOOSTED = {"probability": 1e-15, "boost": {"match": {"name": "*"}}}


class Watcher(sdk.SpanProcessor):
    def __init__(self):
        self.calls = []

    def on_start(self, span, parent_context=None):
        self.calls.append(("start", span.name))

    def _on_ending(self, span):
        self.calls.append(("ending", span.name))

    def on_end(self, span):
        self.calls.append(("end", span.name))


def calls_for(name, *, start=True):
    ending = hasattr(sdk.SpanProcessor, "_on_ending")
    return [("start", name)] * start + [("ending", name)] * ending + [("end", name)]


class SeededIds(Ids):
    def generate_span_id(self):
        return self._random.getrandbits(64)


def tracing(policy=ERRORS, *, watched=False, sampler=None, **options):
    """A provider, its exporter, and a tracer that has had the one span that it does not defer."""
    exporter, sampler = InMemorySpanExporter(), sampler or PartialSampler(policy, seed=0)
    provider = sdk.TracerProvider(sampler, None, False, id_generator=SeededIds(), **options)
    provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(exporter)))
    if watched:
        provider.add_span_processor(Watcher())
    tracer = provider.get_tracer("test", "1.0")
    provider.id_generator.trace_id = trace_id_with(0)
    tracer.start_span("first").end()
    provider.id_generator.trace_id = None
    exporter.clear()
    return provider, exporter, tracer


def described(span):
    """All that an exporter can read. `repr` tells 1 from True, and keeps the attributes' order."""
    parts = [span, *span.events, *span.links]
    fields = list(entries(span).items())
    return [
        (type(span), span.name, span.kind, span.start_time, span.end_time, fields),
        [context and context[:4] for context in (span.context, span.parent)],
        (span.status.status_code, span.status.description),
        (dict(span.resource.attributes).get("service.name"), span.instrumentation_scope),
        [(repr(dict(part.attributes or {})), part.dropped_attributes) for part in parts],
        [(event.name, event.timestamp) for event in span.events],
        [link.context.span_id for link in span.links],
        (span.dropped_events, span.dropped_links),
    ]


class Mutable:
    def __init__(self):
        self.text = "before"

    def __repr__(self):
        return self.text


class Program:
    """Random calls on spans. The same seed gives the same calls, and the same things read."""

    def __init__(self, seed):
        self.random, self.read, self.spans = random.Random(seed), [], []
        self._odd_keys, self._odd_values = self.random.choices([0, 0.05, 0.4], k=2)
        self._mutables = []

    def limits(self):
        counts = ["max_span_attributes", "max_events", "max_links"]
        counts += ["max_event_attributes", "max_link_attributes"]
        lengths = ["max_attribute_length", "max_span_attribute_length"]
        names = [name for name in counts + lengths if self.random.random() < 0.3]
        values = [0, 1, 2, 4, 7, sdk.SpanLimits.UNSET]
        return sdk.SpanLimits(**{name: self.random.choice(values) for name in names})

    def key(self):
        if self.random.random() < self._odd_keys:
            return self.random.choice(["", None, 7, b"a", HTTPStatus.OK])
        return self.random.choice([*"abcdefgh", "error.type"])

    def value(self):
        if self.random.random() >= self._odd_values:
            return self.random.choice([0, 1, True, 1.5, 2**70, "", "ab", "a longer text"])
        mutable = self.random.choice([[1, 2], ["a longer text"], [1, "a"], {"k": 1}, Mutable()])
        self._mutables.append(mutable)
        return self.random.choice([mutable] * 4 + [None, b"ab", b"\xff", (1, 2), HTTPStatus.OK])

    def attributes(self):
        attributes = {self.key(): self.value() for _ in range(self.random.randrange(5))}
        self._mutables.append(attributes)
        return MappingProxyType(attributes) if self.random.random() < 0.1 else attributes

    def link(self):
        return SpanContext(self.random.randrange(3), self.random.randrange(9), True)

    def change_what_was_given(self):
        while self._mutables:
            match self._mutables.pop():
                case list() as values:
                    values.append(values[0])
                case dict() as values:
                    values["later"] = 1
                case other:
                    other.text = "after"

    def run(self, tracer, depth=0):
        pick = self.random.choice
        options = {
            "kind": pick(list(SpanKind)),
            "attributes": pick([None, self.attributes()]),
            "links": pick([None, (), [Link(self.link(), self.attributes()) for _ in range(3)]]),
            "start_time": pick([None, 0, 5]),
            "record_exception": pick([True, False]),
            "set_status_on_exception": pick([True, False]),
        }
        try:
            with ExitStack() as block:
                if pick([True, False]):
                    span = block.enter_context(tracer.start_span(pick("xyz"), **options))
                    block.enter_context(use_span(span, False, False, False))
                else:
                    options["end_on_exit"] = pick([True, True, False])
                    span = block.enter_context(tracer.start_as_current_span("w", **options))
                self.spans.append(span)
                for _ in range(self.random.randrange(12)):
                    self.call(span)
                    if depth < 2 and self.random.random() < 0.15:
                        self.run(tracer, depth + 1)
                if self.random.random() < 0.2:
                    raise KeyError("escaped")
        except KeyError:
            pass
        self.read.append((span.is_recording(), get_current_span() is span))
        self.call(span)

    def call(self, span):
        pick, read = self.random.choice, self.read.append
        common = [
            lambda: span.set_attribute(self.key(), self.value()),
            lambda: span.set_attributes(self.attributes()),
            self.change_what_was_given,
        ]
        rare = [
            lambda: span.add_event("event", self.attributes(), pick([None, 9])),
            lambda: span.add_link(self.link(), self.attributes()),
            lambda: span.record_exception(ValueError("noted"), self.attributes()),
            lambda: span.set_status(pick(list(StatusCode))),
            lambda: span.set_status(Status(StatusCode.ERROR, "why")),
            lambda: span.update_name(pick("xyz")),
            lambda: span.end(pick([None, 0, 10**6])),
            lambda: read((span.name, span.kind, span.is_recording(), span.status.status_code)),
            lambda: read((repr(dict(span.attributes)), span.dropped_attributes)),
            lambda: read((len(span.events), len(span.links), span.start_time, span.end_time)),
        ]
        pick(common * 6 + rare)()


POLICIES = {
    "every span boosted": ALL_BOOSTED,
    "some kept at the start": "1/2,errors=1,exceptions=1,keep=request",
    "by an attribute": {"probability": "1/4", "boost": {"match": {"attributes": {"a": ["a*", 1]}}}},
}


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_random_calls_export_and_log_what_the_sdk_does(policy, monkeypatch, caplog):
    def outcome(seed, watched):
        monkeypatch.setattr(sdk, "time_ns", itertools.count(100).__next__)
        program = Program(seed)
        _, exporter, tracer = tracing(policy, watched=watched, span_limits=program.limits())
        caplog.clear()
        for _ in range(3):
            program.run(tracer)
        program.change_what_was_given()
        deferred = {s.context.span_id for s in program.spans if type(s) is DeferredSpan}
        spans = exporter.get_finished_spans()
        logged = [record.msg for record in caplog.records]
        boosted = sum(span.context.span_id in deferred for span in spans)
        return (list(map(described, spans)), program.read, logged), boosted

    boosted = 0
    for seed in range(80):
        (ours, count), (theirs, none) = outcome(seed, False), outcome(seed, True)
        assert (ours, none) == (theirs, 0), seed
        boosted += count
    assert boosted > 20


def as_decorators(tracer):
    @tracer.start_as_current_span("function")
    def function():
        raise KeyError("escaped")

    @tracer.start_as_current_span("coroutine", kind=SpanKind.CLIENT)
    async def coroutine():
        await asyncio.sleep(0)
        with pytest.raises(KeyError):
            function()

    asyncio.run(coroutine()), asyncio.run(coroutine())


def with_exceptions(tracer):
    for error in (KeyError("escaped"), StopIteration(), KeyboardInterrupt()):
        with (
            pytest.raises(type(error)),
            tracer.start_as_current_span("outer"),
            tracer.start_as_current_span("inner"),
        ):
            raise error


def never_left(tracer):
    tracer.start_as_current_span("never entered")
    tracer.start_as_current_span("dropped").__enter__()


@pytest.mark.parametrize("use", [as_decorators, with_exceptions, never_left])
def test_a_current_span_ends_as_the_sdks_does(use, monkeypatch):
    def outcome(watched):
        monkeypatch.setattr(sdk, "time_ns", itertools.count(100).__next__)
        _, exporter, tracer = tracing(ALL_BOOSTED, watched=watched)
        assert ("start_as_current_span" in vars(tracer)) != watched
        use(tracer)
        assert not get_current_span().get_span_context().is_valid
        return list(map(described, exporter.get_finished_spans()))

    ours, theirs = (outcome(watched) for watched in (False, True))
    assert ours == theirs != []


def test_an_argument_of_newer_sdks_is_left_to_the_sdk():
    def outcome(watched):
        _, exporter, tracer = tracing(ALL_BOOSTED, watched=watched)
        try:
            tracer.start_span("typed", _type="db.query").end()
            with tracer.start_as_current_span("typed", _type="db.query"):
                pass
        except TypeError as error:
            return str(error)
        return [span._type for span in exporter.get_finished_spans()]

    assert outcome(False) == outcome(True)


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def in_threads(work, count=4):
    barrier = threading.Barrier(count)

    def run(number):
        barrier.wait()
        work(number)

    threads = [threading.Thread(target=run, args=(number,)) for number in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


@pytest.mark.parametrize("limit", [1000, 50])
def test_threads_lose_nothing_while_another_makes_the_span_build_its_parts(
    limit, frequent_switches
):
    def outcome(seed, watched):
        limits = sdk.SpanLimits(max_span_attributes=limit)
        _, exporter, tracer = tracing(ALL_BOOSTED, watched=watched, span_limits=limits)
        span = tracer.start_span("shared")
        assert (type(span) is DeferredSpan) != watched

        def work(thread):
            own = random.Random(seed * 4 + thread)
            for step in range(40):
                span.set_attribute(f"{thread}.{step}", [step] if own.random() < 0.02 else step)
                if own.random() < 0.1:
                    span.add_event(f"{thread}.{step}")
                    span.add_link(SpanContext(1, step + 1, True))

        in_threads(work)
        span.end()
        [exported] = exporter.get_finished_spans()
        attributes = dict(exported.attributes)  # Which ones a limit drops depends on the order.
        return (
            (attributes if limit > 160 else len(attributes), exported.dropped_attributes),
            (sorted(event.name for event in exported.events), len(exported.links)),
        )

    for seed in range(25):
        assert outcome(seed, False) == outcome(seed, True)


def test_a_span_that_several_threads_end_is_exported_once(frequent_switches):
    _, exporter, tracer = tracing(ALL_BOOSTED)
    spans = [tracer.start_span("shared") for _ in range(300)]
    in_threads(lambda _: [span.end() for span in spans])
    assert len(exporter.get_finished_spans()) == 300


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_passes_for_the_sdks_span():
    real, deferred = (tracing(watched=each)[2].start_span("span") for each in (True, False))
    assert type(deferred) is DeferredSpan
    assert isinstance(deferred, type(real))
    assert [name for name in dir(real) if not hasattr(deferred, name)] == []


def test_a_view_of_its_attributes_follows_them_and_private_writes_count():
    _, exporter, tracer = tracing(ALL_BOOSTED)
    with tracer.start_span("read", attributes={"a": 1}) as span:
        view = span.attributes
        span.set_attribute("b", [2])
        assert dict(view) == {"a": 1, "b": (2,)}
        del span._attributes["a"]
    with tracer.start_span("replaced", attributes={"a": 1}) as span:
        span._attributes = sdk.BoundedAttributes(attributes={"b": 2}, immutable=False)
        span.set_attribute("c", 3)
    names = [[key for key in s.attributes if len(key) == 1] for s in exporter.get_finished_spans()]
    assert names == [["b"], ["b", "c"]]


def test_an_exporter_gets_no_more_than_from_the_sdk():
    def exported(watched):
        _, exporter, tracer = tracing(ALL_BOOSTED, watched=watched)
        tracer.start_span("span").end()
        return exporter.get_finished_spans()[0]

    assert vars(exported(False)).keys() == vars(exported(True)).keys()


@pytest.mark.parametrize("policy", ["auto", "1/1024,errors=1,slow=1h,keep=request"])
def test_a_span_that_is_not_exported_builds_nothing(policy, monkeypatch):
    monkeypatch.setattr(sdk, "time_ns", lambda: 1)
    service, spans = Service(policy, index=0, clock=Clock()), []
    for _ in range(60):
        with service.start("request", attributes={"url.path": "/"}) as root:
            with service.start("query", root) as query:
                query.set_attributes({"db.rows": 3})
            root.set_attribute("http.response.status_code", 200)
        spans += root, query
    assert all(type(span) is DeferredSpan and not span._built for span in spans[-20:])


def test_unusual_sees_a_deferred_spans_error_type_and_exception():
    _, exporter, tracer = tracing("1e-15,unusual=2/min")
    tracer.start_span("named", attributes={"error.type": "Timeout"}).end()
    with tracer.start_span("raised") as span:
        span.record_exception(TimeoutError())
    tracer.start_span("usual").end()
    assert type(span) is DeferredSpan
    assert [span.name for span in exporter.get_finished_spans()] == ["named", "raised"]


class Subclass(SimpleSpanProcessor):
    def on_end(self, span):
        super().on_end(span)


def patched(exporter):
    processor = SimpleSpanProcessor(exporter)
    processor.on_start = lambda span, parent_context=None: None
    return processor


def nested(exporter):
    processors = sdk.SynchronousMultiSpanProcessor()
    processors.add_span_processor(SimpleSpanProcessor(exporter))
    return processors


@pytest.mark.parametrize("behind_ours", [True, False])
@pytest.mark.parametrize(
    ("make", "defers"),
    [
        (SimpleSpanProcessor, True),
        (BatchSpanProcessor, True),
        (Subclass, False),
        (patched, False),
        (nested, False),
        (lambda _: Watcher(), False),
    ],
)
def test_spans_are_deferred_only_beside_processors_that_ignore_them(make, defers, behind_ours):
    provider, _, tracer = tracing()
    other = make(InMemorySpanExporter())
    provider.add_span_processor(PartialSpanProcessor(other) if behind_ours else other)
    kinds = [type(tracer.start_span("span")) is DeferredSpan for _ in range(2)]
    provider.shutdown()
    assert kinds == [False, defers]


def test_a_processor_that_is_added_later_sees_open_spans_end_and_all_of_the_next():
    provider, exporter, tracer = tracing()
    span = tracer.start_span("open")
    assert type(span) is DeferredSpan
    provider.add_span_processor(watcher := Watcher())
    span.set_status(StatusCode.ERROR)
    span.end()
    tracer.start_span("next").end()
    assert watcher.calls == calls_for("open", start=False) + calls_for("next")
    assert [weight(s.context.trace_state) for s in exporter.get_finished_spans()] == [1]


def test_under_from_env_old_tracers_defer_and_a_later_processor_sees_the_held_spans():
    code = """if True:
        from opentelemetry import trace
        from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
        from otel_partial_sampler import PartialSampler

        class Printer(SpanProcessor):
            def on_end(self, span):
                print(span.name, dict(span.attributes))

        early = trace.get_tracer("before the provider")
        trace.set_tracer_provider(provider := TracerProvider(PartialSampler.from_env()))
        for tracer in (early, provider.get_tracer("before the first span")):
            print(*(type(tracer.start_span("span")).__name__ for _ in range(2)))
        with early.start_as_current_span("request"):
            early.start_span("held", attributes={"a": 1}).end()
            provider.add_span_processor(Printer())
    """
    result = run(sys.executable, "-c", code, OTEL_TRACES_SAMPLER_ARG=f"{ERRORS},keep=request")
    assert result.stdout.splitlines() == [
        *["_Span DeferredSpan"] * 2,
        "held {'a': 1}",
        "request {}",
    ]
    assert result.stderr == ""


def test_no_class_of_the_sdk_and_no_other_provider_is_changed():
    parts = sdk, sdk.Tracer, sdk.TracerProvider, sdk.Span, sdk._Span
    before = [dict(vars(part)) for part in parts]
    other = sdk.TracerProvider(PartialSampler(ERRORS), shutdown_on_exit=False).get_tracer("test")
    assert type(tracing()[2].start_span("span")) is DeferredSpan
    assert [type(other.start_span("span")) for _ in range(2)] == [sdk._Span] * 2
    assert [dict(vars(part)) for part in parts] == before


@pytest.mark.parametrize(("owner", "method"), [(sdk.Tracer, "start_span"), (sdk.Span, "end")])
def test_a_patch_of_the_sdk_sees_every_span_from_then_on(owner, method, monkeypatch):
    _, _, tracer = tracing()
    calls, original = [], getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: calls.append(1) or original(*a, **k))
    tracer.start_span("span").end()
    assert calls == [1]


def test_a_sampler_inside_another_defers_too():
    _, _, tracer = tracing(sampler=ParentBased(PartialSampler(ERRORS)))
    assert type(tracer.start_span("span")) is DeferredSpan


@pytest.mark.parametrize("flags", ["00", "01", "02", "03"])
def test_a_callers_flags_and_tracestate_are_passed_on_as_by_the_sdk(flags):
    def contexts(watched):
        service = Service({"probability": "1/4", "errors": 1}, index=0)
        service.ids.generate_span_id = lambda: 5
        if watched:
            service.provider.add_span_processor(Watcher())
        service.start()
        for index in (0, 3):
            headers = caller("acme=1", index=index)
            headers["traceparent"] = headers["traceparent"][:-2] + flags
            span = service.start(parent=headers)
            yield span.context[:4], entries(span), span.parent[:4]

    assert list(contexts(False)) == list(contexts(True))


if hasattr(sdk, "_TracerConfig"):

    def test_a_tracer_that_is_disabled_later_makes_no_spans():
        provider, _, tracer = tracing()
        assert type(tracer.start_span("span")) is DeferredSpan
        disabled = sdk._TracerConfig(is_enabled=False)
        provider._set_tracer_configurator(tracer_configurator=lambda scope: disabled)
        assert not tracer.start_span("span").get_span_context().is_valid


if hasattr(sdk, "create_tracer_metrics"):

    def test_the_sdks_span_metrics_are_the_same(monkeypatch):
        monkeypatch.setenv("OTEL_PYTHON_SDK_INTERNAL_METRICS_ENABLED", "true")

        def points(watched):
            reader = InMemoryMetricReader()
            meters = MeterProvider([reader], shutdown_on_exit=False)
            _, _, tracer = tracing("1/2,errors=1", watched=watched, meter_provider=meters)
            spans = [tracer.start_span("span") for _ in range(20)]
            assert (DeferredSpan in map(type, spans)) != watched
            for span in spans[:12]:
                span.end()
            [scope] = reader.get_metrics_data().resource_metrics[0].scope_metrics
            return {
                (metric.name, *sorted(point.attributes.values())): point.value
                for metric in scope.metrics
                for point in metric.data.data_points
            }

        assert points(False) == points(True)
        assert points(False)["otel.sdk.span.live", "RECORD_ONLY"] > 0
