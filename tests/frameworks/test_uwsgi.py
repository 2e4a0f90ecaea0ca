"""Two workers of real uWSGI, which forks from C and so runs none of Python's fork hooks."""

import contextlib
import json
import socket
import sys
import uuid
from pathlib import Path

import pytest

from otel_partial_sampler.policy.running import shared
from tests.support.policy_server import policy_server, reply
from tests.support.processes import INSTRUMENT, connect, get, running, wait_until

pytest.importorskip("pyuwsgi")

UWSGI = Path(sys.executable).with_name("pyuwsgi")
APP = """
import json, os
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from otel_partial_sampler import PartialSampler

if "OTEL_TRACES_SAMPLER" not in os.environ:
    trace.set_tracer_provider(TracerProvider(PartialSampler.from_env()))
tracer = trace.get_tracer("worker")
if "EARLY_SPAN" in os.environ:
    tracer.start_span("start-up")
if "OWN_HOOK" in os.environ:
    import uwsgi
    uwsgi.post_fork_hook = lambda: None

def application(environ, start_response):
    contexts = [tracer.start_span("work").get_span_context() for _ in range(3)]
    exponent = contexts[-1].trace_state["pts"].partition("p:")[2].partition(";")[0]
    # Without uWSGI's hook, a worker's first trace id is drawn before the sampler can reseed.
    hooked = "OTEL_TRACES_SAMPLER" not in os.environ and "OWN_HOOK" not in os.environ
    ids = [c.span_id for c in contexts] + [c.trace_id for c in contexts[0 if hooked else 1 :]]
    start_response("200 OK", [])
    return [json.dumps([os.getpid(), int(exponent), ids]).encode()]
"""
INSTRUMENTED = {
    "OTEL_TRACES_SAMPLER": "partial",
    "OTEL_TRACES_EXPORTER": "none",
    "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "*",
}


@contextlib.contextmanager
def uwsgi(folder, options, variables, app=APP):
    (folder / "app.py").write_text(app)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [INSTRUMENT, UWSGI] if "OTEL_TRACES_SAMPLER" in variables else [UWSGI]
        command += ["--module=app", "--processes=2", "--need-app", "--socket-timeout=120"]
        command += [f"--http-socket=fd://{listener.fileno()}", *options]
        with running(*command, cwd=folder, pass_fds=[listener.fileno()], variables=variables):
            yield listener.getsockname()[1]


def answers_of_both_workers(port):
    silent = connect(port)  # one worker waits on this, so the other takes the next
    return [json.loads(get(connection, "/")) for connection in (connect(port), silent)]


@pytest.mark.parametrize(
    ("options", "variables"),
    [
        (["--master"], {}),
        (["--master"], {"EARLY_SPAN": 1}),
        (["--master"], {"OWN_HOOK": 1}),
        (["--master", "--lazy-apps"], {}),
        (["--master", "--lazy-apps"], INSTRUMENTED),
        (["--master", "--py-call-uwsgi-fork-hooks"], {}),
        ([], {}),
    ],
    ids=[
        "master",
        "span in the master",
        "own hook",
        "lazy",
        "lazy and instrumented",
        "hooks",
        "no master",
    ],
)
def test_each_worker_reloads_the_policy_and_draws_its_own_ids(tmp_path, options, variables):
    (policy := tmp_path / "policy.yaml").write_text("probability: 1/2")
    exponents, ids = {}, []

    def both_workers_use(exponent):
        for pid, used, drawn in answers_of_both_workers(port):
            exponents[pid] = used
            ids.extend(drawn)
        return list(exponents.values()) == [exponent, exponent]

    with uwsgi(tmp_path, options, {"OTEL_TRACES_SAMPLER_ARG": policy, **variables}) as port:
        wait_until(lambda: both_workers_use(1))
        policy.write_text("probability: 1/4")
        wait_until(lambda: both_workers_use(2))
    assert len(set(ids)) == len(ids)


WHOLE_APP = """
import json, os, uwsgi
after_fork = []
uwsgi.post_fork_hook = lambda: after_fork.append("the application's hook")

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from otel_partial_sampler import PartialSampler

sampler, exporter = PartialSampler.from_env(), InMemorySpanExporter()
provider = TracerProvider(sampler)
provider.add_span_processor(BatchSpanProcessor(exporter, schedule_delay_millis=10))
trace.set_tracer_provider(provider)
tracer = trace.get_tracer("worker")

def application(environ, start_response):
    with tracer.start_as_current_span("job"):
        items = [tracer.start_span("item").get_span_context() for _ in range(3)]
        failed = tracer.start_span("fails")
        failed.set_status(trace.StatusCode.ERROR)
        failed.end()
    state = {
        "pid": os.getpid(),
        "hooks": after_fork,
        "segments": [item.trace_state.get("ot", "").partition("rv:")[2] for item in items],
        "exported": [span.name for span in exporter.get_finished_spans()],
        "backlog": sampler._plan.default.limit.backlog,
    }
    start_response("200 OK", [])
    return [json.dumps(state).encode()]
"""


def test_urls_segments_boosts_and_shared_limits_work_in_each_worker(tmp_path):
    name, workers, segments = uuid.uuid4().hex, {}, []

    def both_have_exported_a_boosted_span_under_the_shared_limit():
        for state in answers_of_both_workers(port):
            workers[state["pid"]] = state
            segments.extend(filter(None, state["segments"]))
        ready = [w["backlog"] > 3600 and "fails" in w["exported"] for w in workers.values()]
        return ready == [True, True]

    with policy_server(reply(f"limit=1/h,errors=1,split_after=1,shared={name}")) as server:
        variables = {"OTEL_PYTHON_PARTIAL_POLICY": server.url, "no_proxy": "*"}
        variables["OTEL_PYTHON_PARTIAL_POLICY_SHARED"] = name
        with uwsgi(tmp_path, ["--master"], variables, WHOLE_APP) as port:
            wait_until(lambda: len(server.requests) == 2)  # before any request to a worker
            wait_until(both_have_exported_a_boosted_span_under_the_shared_limit)
    (file,) = Path(shared._folder()).glob(f"otel-partial-*-{name}-*")
    file.unlink()
    assert len(set(segments)) == len(segments) >= 6
    assert [w["hooks"] for w in workers.values()] == [["the application's hook"]] * 2
