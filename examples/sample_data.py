"""Writes the three files that the manual's examples read: python examples/sample_data.py FOLDER

`capture.jsonl` has every span of two minutes in a made-up shop, and `spans.jsonl` has what three
samplers keep of the same traffic. `incident.jsonl` has what `auto` keeps of five minutes in which,
from 10:03 on, most checkouts fail. The SDK is real; the clock and the requests are simulated, so
the files are the same every time.
"""

import random
import sys
from pathlib import Path

from opentelemetry.context import Context
from opentelemetry.exporter.otlp.json.file.trace_exporter import FileSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import ALWAYS_ON
from opentelemetry.trace import SpanKind, StatusCode, set_span_in_context

from otel_partial_sampler import PartialPropagator, PartialSampler, PartialSpanProcessor

START = 1_767_261_600  # 2026-01-01 10:00 UTC
POLICIES = {"frontend": "limit=6/s,per=name,errors=1", "cart": "1/16", "stock": "1/4,errors=1"}
ALL_AUTO = dict.fromkeys(POLICIES, "auto")
ROUTES = {"GET /product": 80, "GET /cart": 15, "POST /checkout": 4.5, "POST /refund": 0.5}
LOCKED = {"exception.type": "sqlite3.OperationalError", "exception.message": "database is locked"}


class Shop:
    seconds = 120

    def __init__(self, sampled, policies=POLICIES):
        random.seed(1)  # the SDK draws its ids from here
        self.random = random.Random(2)
        self.now = float(START)
        self.spans = InMemorySpanExporter()
        self.tracers = {}
        for service, policy in policies.items():
            sampler = PartialSampler(
                policy, clock=lambda: self.now, seed=len(service), service=service
            )
            resource = Resource({"service.name": service})
            provider = TracerProvider(sampler if sampled else ALWAYS_ON, resource)
            provider.add_span_processor(PartialSpanProcessor(SimpleSpanProcessor(self.spans)))
            self.tracers[service] = provider.get_tracer("shop")

    def run(self):
        arrival = START
        while (arrival := arrival + self.random.expovariate(15)) < START + self.seconds:
            self.now = max(self.now, arrival)
            (route,) = self.random.choices(list(ROUTES), list(ROUTES.values()))
            self.serve("frontend", route, {})
        return self.spans.get_finished_spans()

    def serve(self, service, name, headers):
        span = self.start(service, name, PartialPropagator().extract(headers), SpanKind.SERVER)
        if service == "stock":
            query = self.start(service, "SELECT", set_span_in_context(span), SpanKind.CLIENT)
            query.set_attribute("db.system", "sqlite")
            failed = self.random.random() < 0.02
            self.end(query, failed)
        elif service == "cart":
            failed = any(self.call(span, service, "stock", "GET /stock") for _ in range(2))
        elif name == "GET /product":
            failed = self.call(span, service, "stock", "GET /stock")
        else:
            failed = self.call(span, service, "cart", name)
        span.set_attribute("http.response.status_code", 500 if failed else 200)
        self.end(span, failed)
        return failed

    def call(self, parent, service, callee, name):
        span = self.start(service, name.split()[0], set_span_in_context(parent), SpanKind.CLIENT)
        headers = {}
        PartialPropagator().inject(headers, set_span_in_context(span, Context()))
        failed = self.serve(callee, name, headers)
        self.end(span, failed)
        return failed

    def start(self, service, name, context, kind):
        return self.tracers[service].start_span(name, context, kind, start_time=self.tick())

    def end(self, span, failed):
        if failed:
            span.set_status(StatusCode.ERROR)
        span.end(self.tick())

    def tick(self):
        self.now += self.random.lognormvariate(-6.5, 1)
        return round(self.now * 1e6) * 1000


class ShopWithIncident(Shop):
    """A checkout reserves its items, and from 10:03 on that mostly finds the database locked."""

    seconds = 300

    def serve(self, service, name, headers):
        if name not in ("POST /checkout", "POST /reserve") or service == "frontend":
            return super().serve(service, name, headers)
        span = self.start(service, name, PartialPropagator().extract(headers), SpanKind.SERVER)
        if service == "cart":
            failed = self.call(span, service, "stock", "POST /reserve")
        else:
            failed = self.reserve(span)
        span.set_attribute("http.response.status_code", 500 if failed else 200)
        self.end(span, failed)
        return failed

    def reserve(self, parent):
        query = self.start("stock", "INSERT", set_span_in_context(parent), SpanKind.CLIENT)
        query.set_attributes({"db.system": "sqlite", "db.statement": "INSERT INTO reservations"})
        if failed := self.now >= START + 180 and self.random.random() < 0.8:
            self.now += 0.05
            query.add_event("exception", LOCKED, self.tick())
        self.end(query, failed)
        return failed


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    shops = {
        "capture.jsonl": lambda: Shop(sampled=False),
        "spans.jsonl": lambda: Shop(sampled=True),
        "incident.jsonl": lambda: ShopWithIncident(sampled=True, policies=ALL_AUTO),
    }
    for name, shop in shops.items():
        spans = shop().run()
        with (folder / name).open("w") as file:
            exporter = FileSpanExporter(stream=file)
            for start in range(0, len(spans), 512):
                exporter.export(spans[start : start + 512])
        print(f"{folder / name}: {len(spans):,} spans")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
