"""Chains of a Python front, a middle in Java or Go, and a Python back, joined by HTTP.

Each middle takes the back's port as its argument and prints its own. `GET /SAMPLER` makes a server
span and a client span with that sampler, and calls the back. `GET /spans` hands over what was kept
since the last time, as lines of OTLP JSON. The samplers are:

    default                 whatever the SDK uses when it is given none
    always_on
    traceidratio/0.25
    archived/0.25           contrib's sampler of `ot=p;r`
    composable/0.25         the incubator's composable sampler, in Java only
    consistent56/0.25       contrib's sampler of `ot=th`, in Java only
    limit/100               contrib's rate-limiting sampler of `ot=th`, in Java only

`archived`, `composable` and `consistent56` also take `parent` in place of a probability.

`GET /printed` makes one span, and answers with what Java's `logging-otlp` or Go's `stdouttrace`
prints for it.
"""

import contextlib
import os
import subprocess
from http.server import BaseHTTPRequestHandler, HTTPServer

from tests.real_peers.built import built
from tests.support.fleet import Hop, estimates, export
from tests.support.processes import connect, get, running, serving, spans_in


def java(main_class):
    folder = built("java")
    return "java", "-classpath", f"{folder}{os.pathsep}{folder}/*", main_class


class Back(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.hop({name.lower(): value for name, value in self.headers.items()})
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


class Chain:
    """`sent` and `received` are the headers of each call into the middle, and out of it."""

    def __init__(self, port, sampler, front, back, **options):
        self._port, self._sampler = port, sampler
        self.front = Hop("front", front, self.call_middle, **options)
        self.back = Hop("back", back, **options)
        self.sent, self.received = [], []
        self._exported = ""
        get(connect(port), "/spans")  # An earlier chain may have left some.

    def call_middle(self, headers):
        self.sent.append(headers)
        get(connect(self._port), f"/{self._sampler}", headers)

    def call_back(self, headers):
        self.received.append(headers)
        self.back(headers)

    def printed(self, headers):
        """What the middle's SDK prints for a span, and the same span as OTLP JSON."""
        return get(connect(self._port), "/printed", headers), get(connect(self._port), "/spans")

    def middle_spans(self):
        return spans_in(self._middle_export())

    def export(self, folder):
        export(folder, self.front, self.back)
        if text := self._middle_export():
            (folder / "middle.jsonl").write_text(text)

    def estimates(self, folder):
        """Runs every trace once, and gives what `tests.support.fleet.estimates` gives."""
        self.front.start_every_trace()
        self.export(folder)
        return estimates(folder)

    def _middle_export(self):
        self._exported += get(connect(self._port), "/spans")
        return self._exported


@contextlib.contextmanager
def running_middle(language, back):
    """Gives its port. It calls `http://127.0.0.1:BACK/`."""
    command = java("Middle") if language == "java" else [built("go-middle")]
    with running(*command, str(back), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield int(process.stdout.readline())


@contextlib.contextmanager
def running_middles():
    """Gives a function that makes chains, such as `chain("1/2", "go:archived/0.25", "parent")`.

    One process for each language serves them all, so only the newest chain may be used.
    """
    back_server = HTTPServer(("127.0.0.1", 0), Back)
    with (
        serving(back_server) as back_port,
        running_middle("java", back_port) as java_port,
        running_middle("go", back_port) as go_port,
    ):
        ports = {"java": java_port, "go": go_port}

        def make_chain(front, middle, back, **options):
            language, sampler = middle.split(":")
            chain = Chain(ports[language], sampler, front, back, **options)
            back_server.hop = chain.call_back
            return chain

        yield make_chain
