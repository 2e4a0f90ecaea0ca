"""The real instrumentations give the same spans whether those are deferred or not."""

import json
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.processes import run, running

REDIS_SERVER = shutil.which("redis-server")
LIBRARIES = "flask django fastapi requests httpx sqlalchemy celery redis grpc logging"


def start_redis(stack, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    options = "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder
    server = stack.enter_context(running(REDIS_SERVER, *options, stdout=subprocess.PIPE))
    assert any("Ready to accept connections" in line for line in server.stdout)
    return port


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    with ExitStack() as stack:
        ports = [start_redis(stack, tmp_path_factory.mktemp("redis"))] if REDIS_SERVER else []
        result = run(
            sys.executable,
            Path(__file__).with_name("instrumented.py"),
            *ports,
            OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SERVER_REQUEST="x-tenant",  # gives a list
        )
    return json.loads(result.stdout)


@pytest.mark.parametrize("library", LIBRARIES.split())
def test_the_spans_are_the_same(library, runs):
    if library == "redis" and not REDIS_SERVER:
        pytest.skip("redis-server is not installed")
    deferred, plain = (each[library] for each in runs)
    assert (set(deferred["deferred"]), set(plain["deferred"])) == ({True}, {False})
    assert deferred["spans"] == plain["spans"]
    if library == "logging":
        [span] = deferred["spans"]
        assert span["context"]["span_id"][2:] in span["attributes"]["line"]
        assert [event["name"] for event in span["events"]] == ["low on stock"]
    else:
        assert all(library in span["scope"] or "asgi" in span["scope"] for span in plain["spans"])
        assert {"ERROR", "UNSET"} <= {span["status"]["status_code"] for span in plain["spans"]}
