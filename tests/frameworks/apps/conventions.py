"""Calls Flask and FastAPI with `requests`, under each policy in the arguments.

Prints what each kept, as JSON. Every page runs a query, and answers with the status in its path.
"""

import json
import socket
import sqlite3
import sys
import threading

import fastapi
import flask
import requests
import uvicorn
from opentelemetry import trace
from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.instrumentation.requests import RequestsInstrumentor
from opentelemetry.instrumentation.sqlite3 import SQLite3Instrumentor
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from werkzeug import serving

from otel_partial_sampler import PartialSampler, PartialSpanProcessor


class LowestIds(RandomIdGenerator):
    def generate_trace_id(self):
        """With this randomness, only probability 1 keeps a span."""
        return super().generate_trace_id() >> 56 << 56


class Kept(SpanProcessor):
    def on_end(self, span):
        if span.context.trace_flags.sampled:
            library = span.instrumentation_scope.name.rpartition(".")[2]
            kept.append([library, dict(span.attributes)])


class Served(SpanProcessor):
    def on_end(self, span):
        if span.kind is trace.SpanKind.SERVER:
            served.release()


def query(status):
    sqlite3.connect(":memory:").cursor().execute("SELECT 1")
    return int(status)


kept, served, sampler = [], threading.Semaphore(0), PartialSampler()
sampler._local_traces.monitor.review_own = lambda repeated: None  # It would replace `LowestIds`.
provider = TracerProvider(sampler, id_generator=LowestIds())
provider.add_span_processor(PartialSpanProcessor(Kept()))
provider.add_span_processor(Served())
trace.set_tracer_provider(provider)

flask_app, fastapi_app = flask.Flask(__name__), fastapi.FastAPI()
flask_app.add_url_rule("/<status>", "page", lambda status: ("", query(status)))
fastapi_app.get("/{status}")(lambda status: fastapi.Response(status_code=query(status)))
FlaskInstrumentor.instrument_app(flask_app)
FastAPIInstrumentor.instrument_app(fastapi_app, exclude_spans=["send", "receive"])
RequestsInstrumentor().instrument()
SQLite3Instrumentor().instrument()

wsgi = serving.make_server("127.0.0.1", 0, flask_app)
listener = socket.create_server(("127.0.0.1", 0))
asgi = uvicorn.Server(uvicorn.Config(fastapi_app, access_log=False, lifespan="off"))
threading.Thread(target=wsgi.serve_forever, daemon=True).start()
threading.Thread(target=asgi.run, args=([listener],), daemon=True).start()

session = requests.Session()
session.trust_env = False
for policy in sys.argv[1:]:
    sampler.update(policy)
    for port in (wsgi.server_address[1], listener.getsockname()[1]):
        for page in ("200", "429?retry=1"):
            session.get(f"http://127.0.0.1:{port}/{page}", headers={"Connection": "close"})
            served.acquire()
    print(json.dumps(kept))
    kept.clear()
