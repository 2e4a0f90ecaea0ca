import sys

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ParentBased

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.sdk.entry_points import from_variable

ONLY_ERRORS = "1e-15,errors=1"


@pytest.mark.parametrize(("own", "used"), [("1/4", "1/4"), (" ", "0.5"), ("bad", "100/s")])
def test_our_own_variable_outranks_the_sdks(monkeypatch, caplog, own, used):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.5")
    monkeypatch.setenv("OTEL_PYTHON_PARTIAL_POLICY", own)
    for sampler in (PartialSampler.from_env(), from_variable("0.5")):
        assert sampler.get_description() == PartialSampler(used).get_description()
    assert ("OTEL_PYTHON_PARTIAL_POLICY is unusable" in caplog.text) == (own == "bad")


def boosts_work(provider):
    """They do if, and only if, a PartialSpanProcessor stands before the provider's processors."""
    exporter = InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    with provider.get_tracer("test").start_span("failure") as span:
        span.set_status(trace.StatusCode.ERROR)
    return bool(exporter.get_finished_spans())


def test_another_global_provider_is_left_alone(monkeypatch):
    other = TracerProvider(PartialSampler(ONLY_ERRORS))
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", other)
    assert not boosts_work(TracerProvider(from_variable(ONLY_ERRORS)))
    assert not boosts_work(other)


@pytest.mark.parametrize("wrap", [lambda sampler: sampler, ParentBased])
def test_our_provider_gets_the_processor_once_it_is_the_global_one(monkeypatch, wrap):
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", None)
    provider = TracerProvider(wrap(from_variable(ONLY_ERRORS)))
    assert not boosts_work(provider)
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", provider)
    assert boosts_work(provider)


def test_our_provider_is_found_inside_a_global_wrapper(monkeypatch):
    provider = TracerProvider(from_variable(ONLY_ERRORS))
    wrapper = trace.NoOpTracerProvider()
    wrapper.inner = provider
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", wrapper)
    assert boosts_work(provider)


def test_redis_without_its_library_is_logged_with_the_extra_to_install(monkeypatch, caplog):
    monkeypatch.delitem(sys.modules, "otel_partial_sampler.sdk.fleet.server", raising=False)
    monkeypatch.setitem(sys.modules, "redis", None)
    monkeypatch.setenv("OTEL_PYTHON_PARTIAL_REDIS", "redis://127.0.0.1:1")
    PartialSampler("auto")
    assert ["'redis' extra" in message for message in caplog.messages] == [True]
