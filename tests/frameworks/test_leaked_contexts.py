"""Work that begins in another span's context is logged, whether or not anything is kept."""

import asyncio
import contextvars
import socket
import threading
from contextlib import closing

import fastapi
import flask
import pytest
import uvicorn
from opentelemetry import context
from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.instrumentation.wsgi import OpenTelemetryMiddleware
from opentelemetry.trace import SpanKind, set_span_in_context

from otel_partial_sampler import PartialPropagator
from tests.support.processes import PATIENCE, connect
from tests.support.sdk import Service, caller


def excluding(**match):
    return {"probability": 1, "rules": [{"match": match, "probability": 0, "descendants": True}]}


SERVER_ERRORS = {"probability": 1e-15, "boost": [{"match": {"kind": "server"}, "status": "error"}]}


def orders_after_an_upload(service, **options):
    """On one connection. A body over 64 KiB makes uvicorn pause, and resume in its context."""
    app = fastapi.FastAPI()

    @app.post("/upload")
    async def upload(request: fastapi.Request):
        return len(await request.body())

    @app.get("/order")
    async def order():
        return "ok"

    FastAPIInstrumentor.instrument_app(app, tracer_provider=service.provider)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, loop="asyncio", **options))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with closing(connect(listener.getsockname()[1])) as client:
                for request in [("POST", "/upload", b"x" * 300_000)] + [("GET", "/order")] * 25:
                    client.request(*request)
                    assert client.getresponse().read()
        finally:
            server.should_exit = True
            thread.join(PATIENCE)
    return [span for span in service.spans if span.name == "GET /order"]


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        (excluding(path="/upload"), "are all dropped by the rule"),
        (SERVER_ERRORS, "rules and boosts for requests miss them"),
        (1, "begin under an ended span"),
    ],
)
def test_uvicorn_leaks_a_large_uploads_context(policy, said, caplog):
    orders_after_an_upload(Service(policy))
    (message,) = caplog.messages
    assert message.startswith("Requests, such as 'GET /order', begin under")
    assert said in message


def test_the_option_that_the_message_names_ends_the_leak(caplog):
    orders = orders_after_an_upload(Service(excluding(path="/upload")), reset_contextvars=True)
    assert len({span.context.trace_id for span in orders}) == 25
    assert caplog.messages == []


def flask_client(service):
    app = flask.Flask("shop")
    app.get("/order")(lambda: "ok")
    FlaskInstrumentor().instrument_app(app, tracer_provider=service.provider)
    return app, app.test_client()


@pytest.mark.parametrize("leaked", ["a span that is still open", "a caller's headers"])
@pytest.mark.parametrize("policy", [1, 1e-15, "auto"])
def test_a_context_that_is_never_detached(policy, leaked, caplog):
    service = Service(policy)
    _, client = flask_client(service)

    def serve():
        if leaked == "a caller's headers":
            context.attach(PartialPropagator().extract(caller()))
        else:
            context.attach(set_span_in_context(service.start("main")))
        for _ in range(25):
            client.get("/order")

    contextvars.Context().run(serve)
    assert ["its context has leaked" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("policy", "kind", "said"),
    [
        ("auto", SpanKind.INTERNAL, "Many spans, such as 'job', begin under an ended span"),
        (1, SpanKind.CONSUMER, "Many spans, such as 'job', begin under an ended span"),
        (excluding(name="request"), SpanKind.CONSUMER, "Requests or messages, such as 'job'"),
        (SERVER_ERRORS, SpanKind.SERVER, "Many spans, such as 'job'"),
    ],
)
def test_a_worker_task_that_the_first_request_started(policy, kind, said, caplog):
    tracer = Service(policy).tracer

    async def work():
        for _ in range(100):
            tracer.start_span("job", kind=kind).end()

    async def serve():
        with tracer.start_as_current_span("request", kind=SpanKind.SERVER):
            worker = asyncio.create_task(work())
        await worker

    asyncio.run(serve())
    assert [message.startswith(said) for message in caplog.messages] == [True]


def test_two_instrumentations_of_one_server_are_no_leak(caplog):
    service = Service(1)
    app, client = flask_client(service)
    app.wsgi_app = OpenTelemetryMiddleware(app.wsgi_app, tracer_provider=service.provider)
    for _ in range(60):
        client.get("/order").close()
    assert [span.kind for span in service.spans].count(SpanKind.INTERNAL) == 60
    assert caplog.messages == []


def test_batches_retries_and_work_that_outlives_its_request_are_no_leak(caplog):
    service = Service(1)
    batch, request = service.start("batch"), service.start("request", kind=SpanKind.SERVER)
    request.end()
    task = service.start("task", request)
    for _ in range(200):
        service.start("message", batch, kind=SpanKind.CONSUMER).end()
        service.start("retry", caller(), kind=SpanKind.SERVER).end()
        service.start("SELECT", request, kind=SpanKind.CLIENT).end()
        service.start("step", task).end()
    assert not any("leaked" in message for message in caplog.messages)
