"""Uses every feature on an API and SDK whose source is edited as it is imported.

python -m tests.faults.changed_sdk FOLDER_OR_FILE PATTERN REPLACEMENT

Prints what the application and its backend saw, as JSON.
"""

import json
import logging
import pickle
import re
import sys
import threading
from importlib.machinery import SourceFileLoader
from pathlib import Path

POLICY = {
    "probability": "1/4",
    "errors": 1,
    "rules": [{"match": {"name": "rare"}, "probability": 2**-40}],
}


def edit_on_import(place, pattern, replacement):
    """Returns the list of the modules that have been edited, which grows."""
    edited, get_code = [], SourceFileLoader.get_code

    def get_edited_code(loader, name):
        if f"/opentelemetry/{place}" in Path(loader.path).as_posix():
            source, count = re.subn(pattern, replacement, loader.get_source(name))
            if count:
                edited.append(name)
                return compile(source, loader.path, "exec")
        return get_code(loader, name)

    SourceFileLoader.get_code = get_edited_code
    return edited


def run():
    from opentelemetry import trace
    from opentelemetry.sdk.trace import SpanLimits, SpanProcessor, TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

    from otel_partial_sampler import PartialPropagator, PartialSampler, PartialSpanProcessor
    from tests.support.sdk import Ids, caller, headers_of, trust_ids, weight

    class Exporter(InMemorySpanExporter):
        running = threading.Event()

        def export(self, spans):
            self.running.wait()
            return super().export(spans)

    sampler, exporter, ids = PartialSampler.from_env(), Exporter(), Ids()
    sampler.update(POLICY)
    limits = SpanLimits(max_events=0, max_span_attributes=1)
    provider = TracerProvider(sampler, id_generator=ids, span_limits=limits)
    provider.add_span_processor(BatchSpanProcessor(exporter, 64, 10**8, 16))
    trace.set_tracer_provider(provider)
    tracer = provider.get_tracer("test")

    def span(*arguments, **options):
        return tracer.start_as_current_span(*arguments, **options)

    headers = []
    with span("server", PartialPropagator().extract(caller("ot=th:8,7up=1,acme=1"))) as server:
        with span("rare") as dropped, span("leaf", attributes={"a": 1}) as leaf:
            leaf.set_attribute("a", 2)
            leaf.add_event("over the limit")
            headers += [headers_of(dropped), headers_of(leaf)]
        with span("rare", attributes={"a": 1, "b": 1}) as failed:
            failed.set_status(trace.StatusCode.ERROR)
        state = server.get_span_context().trace_state
        states = [state.add("mine", "1"), state.delete("acme"), pickle.loads(pickle.dumps(state))]
    exporter.running.set()
    provider.force_flush()
    spans = [
        {
            "name": each.name,
            "weight": weight(each.context.trace_state),
            "keys": list(each.context.trace_state),
            "parent": each.parent.span_id,
            "attributes": dict(each.attributes),
            "dropped": [each.dropped_attributes, each.dropped_events, each.dropped_links],
            "rest": [each.kind.name, each.status.status_code.name, each.instrumentation_scope.name],
        }
        for each in exporter.get_finished_spans()
    ]

    hooked = []
    hooks = [name for name in vars(SpanProcessor) if re.match("_[a-z]", name) and "abc" not in name]
    watcher = type("Watcher", (SpanProcessor,), dict.fromkeys(hooks, hooked.append))
    provider.add_span_processor(PartialSpanProcessor(watcher()))

    sampler.update("1/4")
    with span("dropped", PartialPropagator().extract(caller("acme=1", index=0))) as dropped:
        headers.append(headers_of(dropped))

    exporter.running.clear()
    trust_ids(sampler)
    ids.trace_id = 2**128 - 1  # It is kept at any probability, so the queue fills.
    for _ in range(100):
        with span("flood") as last:
            pass
    exporter.running.set()
    seen = {
        "spans": spans,
        "headers": headers,
        "states": [each.to_header() for each in states],
        "hooks_are_called": bool(hooked) == bool(hooks),
        "back_pressure": weight(last.get_span_context().trace_state) > 4,
    }
    return seen, type(failed).__name__ == "DeferredSpan"


if __name__ == "__main__":
    log, handler = [], logging.Handler()
    handler.emit = lambda record: log.append(record.getMessage())
    logging.getLogger("otel_partial_sampler").addHandler(handler)
    edited = edit_on_import(*sys.argv[1:]) if sys.argv[1:] else []
    seen, deferred = run()
    log = [line for line in log if "queue is filling up" not in line]
    print(json.dumps({"edited": edited, "log": log, "seen": seen, "deferred": deferred}))
