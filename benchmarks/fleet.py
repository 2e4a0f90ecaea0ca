"""`keep: trace` beside the Collector's tail sampling, and what it costs a process.

    tail     the fleet demo's load, once with each way of keeping failures and 1 in 64 of the rest
    request  a Flask request, against the stock sampler
    memory   what waiting spans hold, at a usual load and at ten times that

It needs Linux and a Redis server, and `tail` needs `make .peers/collector-optimised`.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import socket
import socketserver
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import overhead
import redis
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator

from otel_partial_sampler import PartialSampler, PartialSpanProcessor
from otel_partial_sampler.analysis import estimate

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
from examples import demo_fleet as demo  # noqa: E402

POLICY = "1/64,errors=1,keep=trace"
DECISION_WAIT = 15  # our wait of 10 s, plus the 5 s that a span may sit in the SDK's queue
TAIL_SAMPLING = {
    "decision_wait": f"{DECISION_WAIT}s",
    "policies": [
        {"name": "errors", "type": "status_code", "status_code": {"status_codes": ["ERROR"]}},
        {
            "name": "rest",
            "type": "probabilistic",
            "probabilistic": {"sampling_percentage": 100 / 64},
        },
    ],
}


class CountingProxy(socketserver.ThreadingTCPServer):
    """Counts the bytes that clients send to a port."""

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.sent, self.url = target, 0, f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, client, _):
        with socket.create_connection(("127.0.0.1", self.target)) as server:
            threading.Thread(target=self._copy, args=(server, client, False), daemon=True).start()
            self._copy(client, server, True)

    def _copy(self, source, sink, is_counted):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                self.sent += len(data) * is_counted
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


def members(groups):
    """The CPU seconds and the folder in /proc of each process in these process groups."""
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            fields = (folder / "stat").read_text().rpartition(")")[2].split()
            if int(fields[2]) in {process.pid for process in groups}:
                yield (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), folder


def cpu_seconds(groups):
    return sum(seconds for seconds, _ in members(groups))


def megabytes(groups):
    """The proportional set size, in which a page that workers share counts once."""
    rollups = ((folder / "smaps_rollup").read_text() for _, folder in members(groups))
    return sum(int(text.partition("Pss:")[2].split()[0]) for text in rollups) / 1000


def received(client):
    """The megabytes that a Redis server has been sent."""
    return client.info()["total_net_input_bytes"] / 1e6


@contextlib.contextmanager
def collector(folder, processors):
    port = demo.free_port()
    traces = {"receivers": ["otlp"], "processors": list(processors), "exporters": ["file"]}
    config = {
        "receivers": {"otlp": {"protocols": {"http": {"endpoint": f"127.0.0.1:{port}"}}}},
        "processors": processors,
        "exporters": {"file": {"path": str(folder / "kept" / "spans"), "create_directory": True}},
        "service": {"pipelines": {"traces": traces}, "telemetry": {"metrics": {"level": "none"}}},
    }
    (path := folder / "collector.yaml").write_text(json.dumps(config))
    gate = "--feature-gates=processor.tailsamplingprocessor.usetracestate"
    command = [ROOT / ".peers" / "collector-optimised", f"--config={path}", gate]
    with demo.process(command, folder / "collector.log") as process:
        demo.wait_for(lambda: demo.is_listening(port), "the Collector")
        yield port, process


def run_fleet(folder, is_ours, arguments):
    """Our side has a Collector too, which only writes what it gets."""
    with contextlib.ExitStack() as stack:
        processors = {} if is_ours else {"tail_sampling": TAIL_SAMPLING}
        port, *servers = stack.enter_context(collector(folder, processors))
        exports = stack.enter_context(CountingProxy(port))
        settings = {
            "OTEL_TRACES_EXPORTER": "otlp_proto_http",
            "OTEL_EXPORTER_OTLP_ENDPOINT": exports.url,
            "OTEL_EXPORTER_OTLP_COMPRESSION": arguments.compression,
            "OTEL_TRACES_SAMPLER": "always_on",
            "OTEL_PROPAGATORS": "tracecontext,baggage",
        }
        if is_ours:
            url, server = stack.enter_context(demo.redis_server(folder / "redis.log"))
            servers.append(server)
            settings |= {"OTEL_TRACES_SAMPLER": "partial", "OTEL_PROPAGATORS": "partial,baggage"}
            settings |= {"OTEL_PYTHON_PARTIAL_POLICY": POLICY, "OTEL_PYTHON_PARTIAL_REDIS": url}
        fleet = stack.enter_context(demo.Fleet(folder, **settings))
        calls = stack.enter_context(CountingProxy(fleet.ports["catalog"]))
        fleet.catalog_url = calls.url
        fleet.start()
        time.sleep(5)  # for the workers' imports

        def counters():
            return {
                "MB of spans": exports.sent / 1e6,
                "MB to Redis": received(redis.from_url(url)) if is_ours else 0,
                "MB of calls and tasks": calls.sent / 1e6 + received(fleet.broker),
                "CPU s of services": cpu_seconds(fleet.processes),
                "CPU s of servers": cpu_seconds(servers),
            }

        before = counters()
        fleet.send(range(1, arguments.orders + 1), arguments.rate)
        memory = {"MB of memory in services": megabytes(fleet.processes)}
        memory["MB of memory in servers"] = megabytes(servers)
        time.sleep(DECISION_WAIT + 8)
        found = {name: value - before[name] for name, value in counters().items()}

    found["CPU s in all"] = found["CPU s of services"] + found["CPU s of servers"]
    found |= memory | {"MB of memory in all": sum(memory.values())}
    found["% of failures whole"] = (
        len(demo.whole_failures(folder / "kept")) / (arguments.orders // 100) * 100
    )
    (row,) = estimate("spans", folder / "kept").rows
    truth = arguments.orders * sum(demo.SPANS_PER_ORDER.values())
    found["% of spans kept"] = 100 * row.sampled / truth
    found["% error of the count"] = 100 * abs(row.estimate / truth - 1)
    found["% of intervals that hold"] = 100 * (row.low <= truth <= row.high)
    return found


def tail(arguments):
    """Both sides run at the same time, so that a noisy machine slows them alike."""
    runs = {False: [], True: []}

    def run_side(is_ours):
        with tempfile.TemporaryDirectory() as folder:
            runs[is_ours].append(run_fleet(Path(folder), is_ours, arguments))

    for _ in range(arguments.runs):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(run_side, runs))
    print(f"{arguments.orders:,} orders at {arguments.rate}/s, means of {arguments.runs} runs")
    print(f"{'':28}{'tail':>10}{'ours':>10}{'ratio':>8}")
    for name in runs[True][0]:
        peer, ours = (statistics.mean(run[name] for run in side) for side in runs.values())
        print(f"{name:28}{peer:10.2f}{ours:10.2f}", f"{ours / peer:7.3f}" if peer else "")
    pairs = zip(*runs.values(), strict=True)
    print(
        "CPU in all, by run:", *(f"{b['CPU s in all'] / a['CPU s in all']:.3f}" for a, b in pairs)
    )


def serve_rounds(policy, url, pipe):
    """Never flushes, so spans wait as in a service, where the garbage collector meets them."""
    if policy is None:
        shop = overhead.Shop(overhead.stock(1 / 64), ids=RandomIdGenerator)
    else:
        sampler = PartialSampler(policy, redis=url)
        shop = overhead.Shop(sampler, PartialSpanProcessor, ids=RandomIdGenerator)
    while requests := pipe.recv():
        shop.serve(requests)
        pipe.send(time.process_time())


def request(arguments):
    """Each side has a process, so that none pays for another's heap. They take turns."""
    with demo.redis_server(os.devnull) as (url, _):
        sides = {"stock at 1/64": (None, ""), "the same again": (None, "")}
        sides |= {f"{POLICY}, no Redis": (POLICY, ""), POLICY: (POLICY, url)}
        sides |= {"auto, no Redis": ("auto", ""), "auto": ("auto", url)}
        pipes = {}
        for name, side in sides.items():
            pipes[name], theirs = multiprocessing.Pipe()
            multiprocessing.Process(target=serve_rounds, args=(*side, theirs), daemon=True).start()

        def take_turns(seconds):
            deadline, requests = time.monotonic() + seconds, 0
            while time.monotonic() < deadline:
                spent = {name: pipe.send(50) or pipe.recv() for name, pipe in pipes.items()}
                requests += 50
            return spent, requests

        before, _ = take_turns(15)
        after, requests = take_turns(arguments.seconds)
        for process in multiprocessing.active_children():
            process.kill()  # before the server goes, which they would log
    print(f"A Flask request of 5 spans, at {requests / arguments.seconds:,.0f}/s        µs   ratio")
    micros = {name: (after[name] - before[name]) / requests * 1e6 for name in sides}
    for name, own in micros.items():
        print(f"  {name:42}{own:8.0f}{own / micros['stock at 1/64']:8.3f}")


def peak_megabytes(policy, url, per_second, attribute_bytes):
    """The sampler's clock moves by the request, so the load does not depend on the machine."""
    now = [0.0]
    sampler = PartialSampler(policy, redis=url, clock=lambda: now[0])
    shop = overhead.Shop(sampler, PartialSpanProcessor, ids=RandomIdGenerator)
    tracer = shop.provider.get_tracer("chat")
    for _ in range(30 * per_second):
        now[0] += 1 / per_second
        if attribute_bytes:
            tracer.start_span("chat", attributes={"prompt": "x" * attribute_bytes}).end()
        else:
            shop.serve(1)
        if sampler._stream:
            sampler._stream.release_due()
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def memory(_):
    loads = {
        "100 requests/s": (POLICY, 100, 0),
        "1,000 requests/s": (POLICY, 1000, 0),
        "1,000 requests/s, 1/2 of them kept": ("1/2,errors=1,keep=trace", 1000, 0),
        "1,000 spans/s with 100 kB each": (POLICY, 1000, 100_000),
    }
    print("Peak MB of a process                     no Redis   Redis   added")
    with demo.redis_server(os.devnull) as (url, _):
        for name, (policy, *load) in loads.items():
            with multiprocessing.Pool(1, maxtasksperchild=1) as pool:
                without, held = (
                    pool.apply(peak_megabytes, (policy, it, *load)) for it in ("", url)
                )
            print(f"  {name:39}{without:8.0f}{held:8.0f}{held - without:8.0f}")


if __name__ == "__main__":
    parts = {"tail": tail, "request": request, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--orders", type=int, default=6000)
    parser.add_argument("--rate", type=int, default=50, help="orders a second")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--compression", choices=["none", "gzip"], default="none")
    parser.add_argument("--seconds", type=int, default=60, help="for which `request` measures")
    arguments = parser.parse_args()
    os.environ["no_proxy"] = "127.0.0.1"
    for part in arguments.parts:
        parts[part](arguments)
