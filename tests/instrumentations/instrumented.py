"""Uses ten instrumented libraries, first with deferred spans and then with the SDK's.

python instrumented.py [REDIS_PORT]

Every span is dropped at its start and boosted at its end. Prints the spans of each run, as JSON.
"""

import asyncio
import io
import json
import logging
import random
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module

import celery
import django
import fastapi
import flask
import grpc
import httpx
import redis
import requests
import sqlalchemy
from django.conf import settings
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from opentelemetry import trace
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.sdk.internals import tracers


def instrumentor(module, name):
    return getattr(import_module(f"opentelemetry.instrumentation.{module}"), name)()


def view(number):
    return str(1 / number)


def using_flask():
    app = flask.Flask("shop")
    app.get("/items/<int:number>")(view)
    instrumentor("flask", "FlaskInstrumentor").instrument_app(app)
    get = app.test_client().get
    return lambda: [get(url, headers={"X-Tenant": "a"}).close() for url in URLS]


def using_django():
    settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], MIDDLEWARE=[], SECRET_KEY="-")
    instrumentor("django", "DjangoInstrumentor").instrument()
    django.setup()
    return lambda: list(map(Client(raise_request_exception=False).get, URLS))


def using_fastapi():
    app = fastapi.FastAPI()

    @app.get("/items/{number}")
    async def item(number: int):
        return view(number)

    instrumentor("fastapi", "FastAPIInstrumentor").instrument_app(app)

    async def get_all():
        transport = httpx.ASGITransport(app, raise_app_exceptions=False)
        async with httpx.AsyncClient(transport=transport, base_url="http://shop") as client:
            for url in URLS:
                await client.get(url)

    return lambda: asyncio.run(get_all())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path != "/items/0":  # That one gets no answer at all.
            self.send_response(200 if self.path == "/items/1" else 404)
            self.end_headers()


def getting_with(client, error):
    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def get_all():
        for url in URLS:
            with suppress(error):
                client.get(f"http://127.0.0.1:{server.server_port}{url}")

    return get_all


def using_requests():
    instrumentor("requests", "RequestsInstrumentor").instrument()
    session = requests.Session()
    session.trust_env = False
    return getting_with(session, requests.ConnectionError)


def using_httpx():
    client = httpx.Client(trust_env=False)
    instrumentor("httpx", "HTTPXClientInstrumentor").instrument_client(client)
    return getting_with(client, httpx.TransportError)


def using_sqlalchemy():
    engine = sqlalchemy.create_engine("sqlite://")
    instrumentor("sqlalchemy", "SQLAlchemyInstrumentor").instrument(engine=engine, **ANY_VERSION)

    def query():
        with engine.connect() as connection, suppress(sqlalchemy.exc.OperationalError):
            connection.execute(sqlalchemy.text("SELECT 1"))
            connection.execute(sqlalchemy.text("SELECT * FROM missing"))

    return query


def using_celery():
    instrumentor("celery", "CeleryInstrumentor").instrument(**ANY_VERSION)
    task = celery.Celery(broker="memory://").task(name="divide")(view)

    def send_and_run():
        task.apply_async((1,), task_id="sent")
        for number in (1, 0):
            task.apply((number,), task_id=f"run {number}")

    return send_and_run


def using_redis():
    instrumentor("redis", "RedisInstrumentor").instrument()
    client = redis.Redis("127.0.0.1", int(sys.argv[1]))

    def command():
        client.pipeline().set("a", "text").get("a").execute()
        with suppress(redis.ResponseError):
            client.incr("a")

    return command


def using_grpc():
    def divide(request, context):
        if request == b"0":
            context.abort(grpc.StatusCode.INTERNAL, "division by zero")
        return request

    instrumentor("grpc", "GrpcInstrumentorServer").instrument()
    instrumentor("grpc", "GrpcInstrumentorClient").instrument()
    methods = {"Divide": grpc.unary_unary_rpc_method_handler(divide)}
    pool = ThreadPoolExecutor(1)
    server = grpc.server(pool, [grpc.method_handlers_generic_handler("Shop", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    channel = grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)])

    def call(server=server):  # A server stops when it is freed.
        for request in (b"1", b"0"):
            with suppress(grpc.RpcError):
                channel.unary_unary("/Shop/Divide")(request)
            pool.submit(int).result()  # The server's span may end after the client's.

    return call


def using_logging():
    """What the instrumentation put in the log record goes into the span, to be compared."""

    def hook(span, record):
        span.add_event(record.getMessage())

    instrumentor("logging", "LoggingInstrumentor").instrument(
        log_hook=hook, inject_trace_context=True
    )
    logger, lines = logging.getLogger("shop"), io.StringIO()
    logger.addHandler(handler := logging.StreamHandler(lines))
    handler.setFormatter(logging.Formatter("%(otelTraceID)s %(otelSpanID)s %(otelTraceSampled)s"))
    tracer = trace.get_tracer("shop")

    def log():
        with tracer.start_as_current_span("logging") as span:
            logger.warning("low on stock")
            span.set_attribute("line", lines.getvalue().splitlines()[-1])

    return log


class Ids(RandomIdGenerator):
    random = random.Random()

    def generate_trace_id(self):
        return self.random.getrandbits(128)

    def generate_span_id(self):
        return self.random.getrandbits(64)


def spans_of(use, seed):
    """All but the times and serial numbers, and whether each span was deferred."""
    Ids.random.seed(seed)
    exporter.clear()
    deferred.clear()
    use()
    spans = sorted(exporter.get_finished_spans(), key=lambda span: span.context.span_id)
    described = [json.loads(span.to_json()) for span in spans]
    for each, span in zip(described, spans, strict=True):
        del each["start_time"], each["end_time"]
        context = each["context"]
        context["trace_state"] = re.sub(";sn:[0-9a-f]{16}", ";sn", context["trace_state"])
        for event in each["events"]:
            del event["timestamp"]
        each["order"], each["scope"] = list(span.attributes), span.instrumentation_scope.name
    return {"spans": described, "deferred": [span.context.span_id in deferred for span in spans]}


def noting_deferred(tracer, name, context, *rest, make=tracers.deferred_span):
    deferred.add(context.span_id)
    return make(tracer, name, context, *rest)


URLS = "/items/1", "/items/0", "/missing"
ANY_VERSION = {"skip_dep_check": True}
urlpatterns = [path("items/<int:number>", lambda request, number: HttpResponse(view(number)))]

exporter, deferred = InMemorySpanExporter(), set()
tracers.deferred_span = noting_deferred
sampler = PartialSampler.from_env()
sampler.update({"probability": 1e-15, "boost": {"match": {"name": "*"}}})
provider = TracerProvider(sampler, id_generator=Ids())
provider.add_span_processor(SimpleSpanProcessor(exporter))
trace.set_tracer_provider(provider)

makers = {name[6:]: make for name, make in dict(globals()).items() if name.startswith("using_")}
uses = {name: make() for name, make in makers.items() if sys.argv[1:] or name != "redis"}
runs = []
for run in ("each tracer's first span", "deferred", "the SDK's"):
    if run == "the SDK's":
        provider.add_span_processor(SpanProcessor())
    runs.append({name: spans_of(use, seed=name) for name, use in uses.items()})
print(json.dumps(runs[1:]))
