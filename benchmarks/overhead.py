"""What the package costs a service: a whole request, the import, and memory over time."""

import asyncio
import compileall
import itertools
import os
import random
import resource
import statistics
import subprocess
import sys
import time

from fastapi import FastAPI
from flask import Flask
from opentelemetry.exporter.otlp.json.file.trace_exporter import FileSpanExporter
from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import ParentBased, TraceIdRatioBased
from opentelemetry.trace import set_span_in_context
from werkzeug.test import create_environ

import otel_partial_sampler
from otel_partial_sampler import PartialSampler, PartialSpanProcessor

REQUESTS, ROUNDS = 80, 300
SERVER_ERRORS = {"probability": "1/8", "boost": {"match": {"kind": "server"}, "status": "error"}}
AT_AN_EIGHTH = {
    "1/8": "1/8",
    "1/8, errors of server spans": SERVER_ERRORS,
    "1/8,errors=1": "1/8,errors=1",
    "1/8,errors=1,keep=request": "1/8,errors=1,keep=request",
}


class EvenIds(RandomIdGenerator):
    """The two samplers read different bits. These ids make each keep the same one in eight."""

    def __init__(self):
        self._patterns = itertools.cycle(range(8))

    def generate_trace_id(self):
        pattern = next(self._patterns)
        return random.getrandbits(128) & ~(7 << 61 | 7 << 53) | 7 - pattern << 61 | pattern << 53


class CountingExporter(FileSpanExporter):
    def __init__(self):
        super().__init__(os.devnull)
        self.exported = 0

    def export(self, spans):
        self.exported += len(spans)
        return super().export(spans)


class Watcher(SpanProcessor):
    """Any processor that may look at dropped spans turns deferring off."""


def show_cart(tracer, cart):
    with tracer.start_as_current_span("load cart"):
        for table in ("carts", "items"):
            attributes = {"db.system": "sqlite", "db.table": table}
            with tracer.start_as_current_span("SELECT", attributes=attributes):
                pass
    with tracer.start_as_current_span("render"):
        return {"cart": cart}


def flask_app(provider):
    """Returns a function that serves so many requests, of five spans each."""
    app, tracer = Flask("shop"), provider.get_tracer("shop")
    FlaskInstrumentor().instrument_app(app, tracer_provider=provider)
    app.get("/cart/<int:cart>")(lambda cart: show_cart(tracer, cart))
    environ = create_environ("/cart/7")

    def serve(requests):
        for _ in range(requests):
            b"".join(app(dict(environ), lambda *response: None))

    return serve


def fastapi_app(provider):
    """The same, with two more spans that the instrumentation makes for sending the response."""
    app, tracer = FastAPI(), provider.get_tracer("shop")

    @app.get("/cart/{cart}")
    async def show(cart: int):
        return show_cart(tracer, cart)

    FastAPIInstrumentor.instrument_app(app, tracer_provider=provider)
    scope = {"type": "http", "http_version": "1.1", "scheme": "http", "server": ("localhost", 80)}
    scope |= {"method": "GET", "path": "/cart/7", "query_string": b"", "headers": []}

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        assert message.get("status", 200) == 200

    async def serve(requests):
        for _ in range(requests):
            await app(dict(scope), receive, send)

    loop = asyncio.new_event_loop()
    return lambda requests: loop.run_until_complete(serve(requests))


class Shop:
    """Each call serves a round of requests, and exports their spans."""

    def __init__(self, sampler, processor=None, app=flask_app, requests=REQUESTS, ids=EvenIds):
        self.provider = TracerProvider(sampler, id_generator=ids())
        self.exporter = CountingExporter()
        export = BatchSpanProcessor(self.exporter)
        self.provider.add_span_processor(processor(export) if processor else export)
        self.serve, self._requests, self.served = app(self.provider), requests, 0

    def __call__(self):
        self.serve(self._requests)
        self.provider.force_flush()
        self.served += self._requests


def stock(probability):
    return ParentBased(TraceIdRatioBased(probability))


def compare(shops, spans_per_request):
    """The first shop is the peer. It prints the share of spans that each really exported."""
    times = {name: [] for name in shops}
    for shop in shops.values():
        shop.exporter.exported = shop.served = 0
    for _ in range(ROUNDS):
        for name in random.sample(list(shops), len(shops)):
            start = time.process_time()
            shops[name]()
            times[name].append((time.process_time() - start) / REQUESTS)
    peer = next(iter(times.values()))
    for name, own in times.items():
        ratio = statistics.median(a / b for a, b in zip(own, peer, strict=True))
        share = shops[name].exporter.exported / shops[name].served / spans_per_request
        micros = statistics.median(own) * 1e6
        print(f"  {name:38}{micros:7.0f}{ratio:9.3f}{sum(own) / sum(peer):9.3f}{share:10.2%}")


def requests(app, title):
    def ours(policy, **options):
        return Shop(PartialSampler(policy), PartialSpanProcessor, app, **options)

    print(f"\n{title:40}     µs   median    total  exported")
    everything = {"stock at 1": Shop(stock(1), app=app), "1": ours("1")}
    everything["1"]()
    spans = everything["1"].exporter.exported / REQUESTS
    shops = {name: Shop(stock(1 / 8), app=app) for name in ("stock at 1/8", "the same again")}
    shops |= {name: ours(policy) for name, policy in AT_AN_EIGHTH.items()}
    shops["1/8,errors=1, not deferred"] = watched = ours("1/8,errors=1")
    watched.provider.add_span_processor(Watcher())
    compare(shops, spans)
    compare(everything, spans)

    # `auto` keeps much of a new process's traffic, and then a number of spans a minute. So it
    # runs once to settle and once to show its share, which the peer is then given.
    auto = ours("auto", ids=RandomIdGenerator)
    for _ in range(2):
        auto.exporter.exported = auto.served = 0
        for _ in range(ROUNDS):
            auto()
    share = auto.exporter.exported / auto.served / spans
    peer = Shop(stock(share), app=app, ids=RandomIdGenerator)
    compare({f"stock at {share:.2%}": peer, "auto": auto}, spans)


def imports():
    compileall.compile_dir(otel_partial_sampler.__path__[0], quiet=1)  # as an install does
    code = """if True:
        from time import perf_counter as now
        start = now()
        import opentelemetry.sdk.trace
        middle = now()
        {}
        print(middle - start, now() - middle)"""
    print("\nImporting, after the SDK                                  ms  / the SDK's import")
    for line in ("import otel_partial_sampler", "from otel_partial_sampler import PartialSampler"):
        command = [sys.executable, "-c", code.format(line)]
        runs = [map(float, subprocess.check_output(command).split()) for _ in range(21)]
        sdk, ours = map(min, zip(*runs, strict=True))
        print(f"  {line:52}{ours * 1000:6.1f}{ours / sdk:9.3f}")


def memory():
    print("\nPeak memory, with a new name for every span", flush=True)
    provider = TracerProvider(PartialSampler("limit=100/s,per=name"))
    export = BatchSpanProcessor(FileSpanExporter(os.devnull))
    provider.add_span_processor(PartialSpanProcessor(export))
    tracer = provider.get_tracer("shop")
    for number in range(2, 10_000_001, 2):
        with tracer.start_span(f"request {number}") as root:
            tracer.start_span(f"query {number}", set_span_in_context(root)).end()
        if number in (1_000_000, 5_000_000, 10_000_000):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"  after {number:10,} spans {peak:7.1f} MiB", flush=True)


def open_requests():
    print("\nPeak memory under keep: request, with requests that never end", flush=True)
    provider = TracerProvider(PartialSampler("1/8,errors=1,keep=request"))
    export = BatchSpanProcessor(FileSpanExporter(os.devnull))
    provider.add_span_processor(PartialSpanProcessor(export))
    tracer = provider.get_tracer("shop")
    for number in range(1, 1_000_001):
        root = set_span_in_context(tracer.start_span("request"))
        tracer.start_span("SELECT", root, attributes={"db.statement": f"SELECT {number}"}).end()
        if number in (1, 10_000, 100_000, 500_000, 1_000_000):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"  after {number:10,} requests {peak:7.1f} MiB", flush=True)


if __name__ == "__main__":
    parts = {"memory": memory, "open": open_requests, "imports": imports}
    parts["flask"] = lambda: requests(flask_app, "A Flask request")
    parts["fastapi"] = lambda: requests(fastapi_app, "An async FastAPI request")
    for part in sys.argv[1:] or parts:
        parts[part]()
