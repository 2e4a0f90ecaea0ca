"""The manual's recipes, the traffic that they are tried with, and a backend to send to."""

import gzip
import re
import shlex
import sys
import tempfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.processes import run

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
TRAFFIC = (HERE / "traffic.py").read_text()


def block(heading, language, page="docs/interoperability.md"):
    """The first code block in that language under that heading, or nothing."""
    text = (ROOT / page).read_text(encoding="utf-8").partition(f"# {heading}\n")[2]
    found = re.search(rf"(?ms)^```{language}\n(.*?)^```", re.split(r"\n##+ ", text)[0])
    return found[1] if found else ""


def exports(heading, page="docs/interoperability.md"):
    lines = re.findall(r"(?m)^export (.*)", block(heading, "sh", page))
    return dict(word.split("=", 1) for line in lines for word in shlex.split(line, comments=True))


def settings(heading):
    if policy := block(heading, "yaml"):
        Path("policy.yaml").write_text(policy)
        return {"OTEL_PYTHON_PARTIAL_POLICY": "policy.yaml"}
    return exports(heading)


def guard(python=sys.executable):
    return python, "-S", HERE / "loopback_only.py"


def guarded(program, python=sys.executable):
    """The command that runs this text, from a file in the test's own folder."""
    with tempfile.NamedTemporaryFile("w", suffix=".py", dir=Path.cwd(), delete=False) as file:
        file.write(program)
    return *guard(python), file.name


def follow(heading, then, **variables):
    """Runs a recipe, and then more code, which may call `serve`. Nothing may be logged."""
    program = "\n".join([block(heading, "python"), TRAFFIC, then])
    result = run(*guarded(program), **settings(heading) | variables)
    assert result.stderr == ""
    return result.stdout


class Backend(ThreadingHTTPServer):
    """Accepts every POST, and keeps the bodies by path."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.port = self.server_address[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.received = []

    def bodies(self, ending):
        return [body for path, body in self.received if path.rstrip("/").endswith(ending)]

    def resource_spans(self):
        requests = map(ExportTraceServiceRequest.FromString, self.bodies("/v1/traces"))
        return [resource for request in requests for resource in request.resource_spans]

    def spans(self):
        scopes = [scope for resource in self.resource_spans() for scope in resource.scope_spans]
        return [span for scope in scopes for span in scope.spans]

    def weights(self, name):
        """Those of the spans with this name, sorted, as their `th` gives them."""
        states = [span.trace_state for span in self.spans() if span.name == name]
        thresholds = [int(re.search(r"th:(\w+)", state)[1].ljust(14, "0"), 16) for state in states]
        return sorted(2**56 / (2**56 - threshold) for threshold in thresholds)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        self.server.received.append((self.path, body))
        answer = b"{}" if "json" in self.headers["Content-Type"] else b""
        self.send_response(200)
        self.send_header("Content-Type", self.headers["Content-Type"])
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass
