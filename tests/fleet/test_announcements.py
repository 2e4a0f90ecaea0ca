"""`keep: trace` over a real Redis, which works, and then fails in every way that we know of."""

import contextlib
import itertools
import logging
import os
import socketserver
import sys
import time

import pytest
import trustme
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.sdk.fleet import poller, stream
from otel_partial_sampler.sdk.fleet import server as connection
from tests.sdk.test_boosts import fail
from tests.support.processes import run, serving, wait_until
from tests.support.redis import RedisServer, free_port
from tests.support.sdk import Clock, Service, headers_of, trace_id_with, weight

POLICY = "1/4,errors=1,keep=trace"
PASSWORD = "s3cret/with#odd@signs"
QUOTED = "s3cret%2Fwith%23odd%40signs"
_numbers = itertools.count(1)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(poller, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(stream, "_LONGEST_PAUSE", 0.1)
    monkeypatch.setattr(poller, "_LONGEST_RETRY", 0.1)
    monkeypatch.setattr(connection, "_SILENCE_SECONDS", 1.0)
    monkeypatch.setattr(connection, "_ROUND_TRIP_SECONDS", 2.0)


class Pair:
    """Two services with a connection each. Their clock stands, so only a flush ends a wait."""

    def __init__(self, url, **options):
        self.clock = Clock()
        self.front = Service(POLICY, "front", redis=url, clock=self.clock, **options)
        self.back = Service(POLICY, "back", redis=url, clock=self.clock)
        self.pollers = [self.front.sampler._poller, self.back.sampler._poller]

    def request(self, index, fails=False):
        """The front swallows the back's failure."""
        self.front.ids.trace_id = next(_numbers) << 112 | trace_id_with(index)
        with self.front.start("front") as request:
            served = self.back.start("back", headers_of(request))
            fail(served) if fails else served.end()

    def weights(self):
        """Flushes, and takes the exported spans."""
        found = []
        for service in (self.back, self.front):
            assert service.provider.force_flush()
            found += [(span.name, weight(span.context.trace_state)) for span in service.spans]
            service.exporter.clear()
        return sorted(found)

    def wait_for(self, is_connected):
        wait_until(lambda: all(each.is_connected is is_connected for each in self.pollers))

    def keeps_whole_failures(self):
        self.wait_for(True)
        self.request(0, fails=True)
        return self.weights() == [("back", 1), ("front", 1)]


@pytest.fixture
def connect():
    pairs = []

    def connect(url, **options):
        pairs.append(Pair(url, **options))
        return pairs[-1]

    yield connect
    for pair in pairs:
        for each in pair.pollers:
            each.stopped = True
            each._threads[os.getpid()].join()


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_failure_that_the_caller_swallows_is_whole(server, connect, caplog):
    reader = InMemoryMetricReader()
    pair = connect(server.url, meter_provider=MeterProvider([reader]))

    def metrics():
        (scope,) = reader.get_metrics_data().resource_metrics[0].scope_metrics
        points = {it.name.partition(".")[2]: it.data.data_points for it in scope.metrics}
        return {name: [point.value for point in each] for name, each in points.items()}

    pair.request(0, fails=True)
    pair.request(2)
    wait_until(lambda: metrics()["announcements"] == [0, 1])
    found = metrics()
    assert [found[f"spans.{name}"] for name in ("waiting", "released_early")] == [[2], [0]]
    assert found["redis.connected"] == [1]
    pair.clock.now += 10
    wait_until(lambda: len(pair.front.spans) == 2)  # with no request or flush to do it
    assert pair.weights() == [("back", 1), ("back", 4), ("front", 1), ("front", 4)]
    assert 0 < server.client.ttl(stream.KEY) <= 3600
    assert not warnings(caplog)
    server.kill()
    wait_until(lambda: metrics()["redis.connected"] == [0])


def test_a_process_that_starts_later_catches_up(server, connect):
    early = connect(server.url)
    early.front.ids.trace_id = trace_id_with(0)
    fail(request := early.front.start())
    early.weights()
    late = connect(server.url)
    late.back.start("task", headers_of(request)).end()
    assert late.weights() == [("task", 1)]


def test_a_policy_without_keep_trace_makes_no_connection_until_it_gets_one(server):
    sampler = PartialSampler("1/8,errors=1,keep=request", redis=server.url)
    sampler._poller.flush(60)
    assert len(server.client.client_list()) == 1
    sampler.update(POLICY)
    wait_until(lambda: len(server.client.client_list()) == 2)
    sampler._poller.stopped = True


def killed(server):
    server.kill()
    yield
    server.start()  # empty


def frozen(server):
    server.freeze()
    yield
    server.thaw()


def refusing_the_password(server):
    server.client.config_set("requirepass", "another")
    server.client.client_kill_filter(_type="normal", skipme=True)
    yield
    server.client.config_set("requirepass", PASSWORD)


def holding_another_type(server):
    server.client.set(stream.KEY, "text")
    yield
    server.client.delete(stream.KEY)


def replaced_by(answer):
    """Another program listens on its port, and gives this answer to whatever it is sent."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                while request := self.request.recv(65536):
                    for part in answer(request):
                        self.request.sendall(part)

    class Listener(socketserver.ThreadingTCPServer):
        allow_reuse_address = daemon_threads = True

    def outage(server):
        server.kill()
        with serving(Listener(("127.0.0.1", server.port), Handler)):
            yield
        server.start()

    return outage


def dripping(_):
    yield b"$1000000\r\n"
    while not time.sleep(0.01):
        yield b"x"


OUTAGES = {
    "killed": killed,
    "frozen": frozen,
    "password": refusing_the_password,
    "wrong type": holding_another_type,
    "http": replaced_by(lambda _: [b"HTTP/1.1 400 Bad Request\r\n\r\n"]),
    "echo": replaced_by(lambda sent: [b"-ERR " + sent.replace(b"\r\n", b" ") + b"\r\n"]),
    "always ok": replaced_by(lambda sent: [b"+OK\r\n" * sent.count(b"*")]),
    "endless": replaced_by(
        lambda _: itertools.chain(
            [b"*999999999\r\n"], itertools.repeat(b"$99990\r\n" + b"x" * 99990 + b"\r\n")
        )
    ),
    "nested": replaced_by(lambda _: [b"*1\r\n" * 50_000]),
    "dripping": replaced_by(dripping),
}


@pytest.mark.parametrize("outage", OUTAGES)
def test_an_outage_costs_only_wholeness_is_logged_once_and_ends_unaided(outage, connect, caplog):
    caplog.set_level(logging.DEBUG)
    with RedisServer(password=PASSWORD) as server:
        pair = connect(f"redis://:{QUOTED}@127.0.0.1:{server.port}/0")
        assert pair.keeps_whole_failures()
        pair.request(2)  # These wait as the outage begins.
        with contextlib.contextmanager(OUTAGES[outage])(server):
            pair.wait_for(False)
            wait_until(lambda: pair.front.spans and pair.back.spans)
            for index in (0, 0, 1, 2):
                pair.request(index, fails=True)
            assert (len(pair.front.spans), len(pair.back.spans)) == (2, 5)  # Nothing waits.
            assert pair.weights() == [*[("back", 1)] * 4, ("back", 4), ("front", 4), ("front", 4)]
            failed_at = pair.pollers[0]._failed_at
            wait_until(lambda: pair.pollers[0]._failed_at > failed_at)  # It fails again.
        assert pair.keeps_whole_failures()
    assert ["cannot be used" in line for line in warnings(caplog)[:3]] == [True] * 2
    assert "s3cret" not in caplog.text


def test_a_request_never_waits_for_a_frozen_server(server, connect, monkeypatch):
    monkeypatch.setattr(connection, "_SILENCE_SECONDS", 600.0)
    monkeypatch.setattr(connection, "_ROUND_TRIP_SECONDS", 600.0)
    pair = connect(server.url)
    pair.wait_for(True)
    server.freeze()
    for index in (0, 0, 1, 2):
        pair.request(index, fails=True)
    assert pair.weights() == [*[("back", 1)] * 4, ("front", 4)]  # Nor does a flush, for long.
    server.thaw()


def test_absent_at_the_start(connect, caplog):
    server = RedisServer()
    pair = connect(server.url)
    pair.wait_for(False)
    pair.request(2)
    assert len(pair.front.spans) == 1
    pair.weights()
    with server:
        assert pair.keeps_whole_failures()
        assert len(warnings(caplog)) == 2


def test_a_full_server(server, connect, caplog):
    pair = connect(server.url)
    server.client.config_set("maxmemory", 1)
    pair.request(2, fails=True)
    wait_until(lambda: pair.pollers[1].is_connected is False)
    assert pair.weights() == [("back", 1), ("front", 4)]
    server.client.config_set("maxmemory", 0)
    assert pair.keeps_whole_failures()
    assert ["OOM" in line or "maxmemory" in line for line in warnings(caplog)] == [True]


def test_a_stream_that_is_lost_and_begins_again_at_an_earlier_time(server, connect):
    server.client.xadd(stream.KEY, {"from": "the future"}, id="99999999999999-0")
    pair = connect(server.url)
    assert pair.keeps_whole_failures()
    server.client.flushall()
    pair.front.sampler._stream.flush(60)
    assert pair.keeps_whole_failures()


def test_garbage_in_the_stream_is_passed_over(server, connect, caplog):
    pair = connect(server.url)
    pair.request(0)
    name = f"{pair.front.ids.trace_id:032x}"
    entries = [{name: value} for value in ("", "57", "-1", "1.5", "nan", b"\xff", "0 0", "9" * 99)]
    for entry in (*entries, {"0x" + name[2:]: 0}, {name + "0": 0}, {"a": 1, name: 0}):
        server.client.xadd(stream.KEY, entry)
    assert pair.weights() == []
    assert pair.keeps_whole_failures()
    assert not warnings(caplog)


def test_an_entry_that_is_too_long_to_read_is_skipped(server, connect, caplog):
    server.client.xadd(stream.KEY, {"long": "x" * (8 << 20)})
    pair = connect(server.url)
    wait_until(lambda: len(warnings(caplog)) == 2)
    assert pair.keeps_whole_failures()
    assert ["over 2 MiB" in line for line in warnings(caplog)] == [True] * 2


def test_a_flood_is_read_from_its_newest_entries(server, connect, caplog):
    pair = connect(server.url)
    with server.client.pipeline() as flood:
        for number in range(40_000):
            flood.xadd(stream.KEY, {f"{number + 1:032x}": 0})
        flood.execute()
    assert pair.keeps_whole_failures()
    assert pair.front.sampler._stream.heard < 5000
    assert not warnings(caplog)


def test_tls_with_a_user_and_a_password(tmp_path, connect, caplog):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(trusted := tmp_path / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    certificate.private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "server.pem")
    options = ["--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem]
    with RedisServer(*options, "--tls-auth-clients", "no", password="other") as server:
        rights = "~otel-partial:* +xadd +xrevrange +expire"
        server.client.execute_command(
            "ACL", "SETUSER", "spans", "on", f">{PASSWORD}", *rights.split()
        )
        url = f"rediss://spans:{QUOTED}@127.0.0.1:{port}"
        assert connect(f"{url}?ssl_ca_certs={trusted}").keeps_whole_failures()
        connect(url).wait_for(False)
        wait_until(lambda: len(warnings(caplog)) == 2)
        assert ["certificate verify failed" in line for line in warnings(caplog)] == [True] * 2
    assert "s3cret" not in caplog.text


def test_a_unix_socket(tmp_path_factory, connect):
    path = tmp_path_factory.mktemp("r") / "socket"
    with RedisServer("--unixsocket", path):
        assert connect(f"unix://{path}").keeps_whole_failures()


BAD_URLS = [
    f"redis://:{PASSWORD}@127.0.0.1",
    "redis://s3cret:123/4@127.0.0.1",
    "redis://s3cret:123?4@127.0.0.1",
    "http://:s3cret@127.0.0.1",
    "redis://:s3cret@127.0.0.1:port",
    "redis://:s3cret@127.0.0.1/first",
    "redis://127.0.0.1?pasword=s3cret",
    "redis://:s3cret@",
    "s3cret",
]


@pytest.mark.parametrize("url", BAD_URLS)
def test_a_bad_url_is_raised_in_code_and_logged_from_the_variable(url, monkeypatch, caplog):
    with pytest.raises(ValueError, match="a Redis URL looks like") as raised:
        PartialSampler(POLICY, redis=url)
    assert raised.value.__suppress_context__
    monkeypatch.setenv("OTEL_PYTHON_PARTIAL_REDIS", url)
    service = Service(POLICY, index=2)
    service.start().end()
    assert len(service.spans) == len(caplog.messages) == 1
    assert "s3cret" not in caplog.text + str(raised.value)


FORKING = """
import os, sys
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter
from otel_partial_sampler import PartialSampler, PartialSpanProcessor

provider = TracerProvider(PartialSampler("1e-9,errors=1,keep=trace,wait=5min"))
exporter = ConsoleSpanExporter(formatter=lambda span: span.name + "\\n")
provider.add_span_processor(PartialSpanProcessor(BatchSpanProcessor(exporter)))
tracer = provider.get_tracer("test")
with tracer.start_as_current_span("request") as request:
    tracer.start_span("query").end()
tracer.start_span("of another trace").end()
if not (child := os.fork()):
    remote = trace.SpanContext(request.context.trace_id, request.context.span_id, True)
    task = tracer.start_span("task", trace.set_span_in_context(trace.NonRecordingSpan(remote)))
    task.set_status(trace.StatusCode.ERROR)
    task.end()
    sys.exit()
os.waitpid(child, 0)
"""


def test_a_forked_child_announces_as_it_exits_and_its_parent_hears_as_it_does(server):
    result = run(
        sys.executable, "-W", "ignore", "-c", FORKING, OTEL_PYTHON_PARTIAL_REDIS=server.url
    )
    assert (result.stdout.splitlines(), result.stderr) == (["task", "query", "request"], "")
