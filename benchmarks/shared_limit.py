"""One budget for many processes. Name a part to run only that one.

host      Four gunicorn workers under 1,000/s, on the real clock, with `shared` and without. Each
          serves one long request that starts spans at its own pace. The first two seconds are
          shown apart, because a limit lets a second's worth through for free.
replicas  Eight real processes that share only a Redis server, under one `limit` and one `each`.
thousand  1,000 samplers on a simulated clock with a real Redis server, and the load on that server.
"""

import http.client
import json
import logging
import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from opentelemetry.sdk.trace import TracerProvider

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running import shared

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.redis import RedisServer
from tests.support.replicas import Replicas
from tests.support.simulated_fleet import SimulatedFleet

LIMIT = 1000
TRAFFIC = (10_000, 3000, 1000, 100)  # spans a second, for each worker
START, SECONDS = 2, 12
REDIS_COUNTERS = (
    "total_commands_processed",
    "total_net_input_bytes",
    "total_net_output_bytes",
    "used_cpu_user",
    "used_cpu_sys",
)


def worker():
    """The application, as each worker makes it for itself."""
    tracer = TracerProvider(PartialSampler.from_env()).get_tracer("benchmark")

    def application(environ, start_response):
        per_second = int(environ["PATH_INFO"][1:])
        seen, kept, start = 0, [0] * SECONDS, time.monotonic()
        while (elapsed := time.monotonic() - start) < SECONDS:
            if seen < elapsed * per_second:
                seen += 1
                kept[int(elapsed)] += tracer.start_span("work").is_recording()
            else:
                time.sleep(0.001)
        start_response("200 OK", [])
        return [json.dumps({"pid": os.getpid(), "seen": seen, "kept": kept}).encode()]

    return application


def load(port, per_second):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=3 * SECONDS)
    connection.request("GET", f"/{per_second}")
    return json.load(connection.getresponse())


def measure(policy):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = [f"--workers={len(TRAFFIC)}", f"--bind=fd://{listener.fileno()}"]
        quiet = ["--no-control-socket", "--log-level=warning"]
        with subprocess.Popen(
            [sys.executable, "-m", "gunicorn", "shared_limit:worker()", *options, *quiet],
            cwd=Path(__file__).parent,
            env=os.environ | {"OTEL_PYTHON_PARTIAL_POLICY": policy},
            pass_fds=[listener.fileno()],
        ) as server:
            try:
                time.sleep(3)  # for all the workers to boot, so that they start together
                with ThreadPoolExecutor(len(TRAFFIC)) as pool:
                    port = listener.getsockname()[1]
                    return list(pool.map(load, [port] * len(TRAFFIC), TRAFFIC))
            finally:
                server.terminate()


def report(title, workers):
    assert len({worker["pid"] for worker in workers}) == len(TRAFFIC)
    print(f"\n{title:20}{'seen/s':>8}{'kept/s':>8}")
    for number, worker in enumerate(workers, 1):
        steady = sum(worker["kept"][START:]) / (SECONDS - START)
        print(f"  worker {number:<11}{worker['seen'] / SECONDS:8.0f}{steady:8.0f}")
    kept = [sum(second) / LIMIT for second in zip(*(w["kept"] for w in workers), strict=True)]
    steady = kept[START:]
    print(
        f"  kept / limit: {sum(steady) / len(steady):.2f}, single seconds from {min(steady):.2f} "
        f"to {max(steady):.2f}; {sum(kept) / SECONDS:.2f} with the first {START} seconds"
    )


def host():
    name = f"benchmark-{os.getpid()}"
    try:
        report("shared", measure(f"limit={LIMIT}/s,shared={name}"))
    finally:
        for folder in ("/dev/shm", os.environ.get("TMPDIR") or "/tmp"):
            for file in Path(folder).glob(f"otel-partial-*-{name}-*"):
                file.unlink()
    report("each on its own", measure(f"limit={LIMIT}/s"))


def replicas():
    policy = "{shared: shop, limit: 300/s, rules: [{match: {name: GET *}, each: 100/s}]}"
    names, budgets = {"query": 5, "GET /busy": 4, "GET /other": 1}, (300, 100, 100)
    print(f"\n{'kept / budget':44}{'limit':>8}{'each, 16 times over':>22}{'4 times over':>14}")
    with RedisServer() as server, Replicas(server.url, policy, names) as fleet:

        def show(title, seconds, every=None):
            kept = fleet.kept_per_second(seconds, every)
            limit, busy, other = (kept[name] / n for name, n in zip(names, budgets, strict=True))
            print(f"  {title:42}{limit:8.2f}{busy:22.2f}{other:14.2f}", flush=True)

        for per_second in (1600, 100, 800, 20, 800, 200, 400, 80):
            fleet.start(per_second)
        fleet.wait_until_all_run()
        show("the first 4 s", 4)
        show("steady, 30 s", 30)
        show("a process is replaced every 2 s, 32 s", 32, every=2)
        show("steady again, 10 s", 10)
        server.kill()
        show("Redis is away, 20 s", 20)
        server.start()
        show("Redis is back, and empty, 20 s", 20)


def thousand():
    logging.disable()  # Every sampler would say that it has no processor.
    scenarios = {  # a policy, its number of span names, and the spans a second that it should keep
        "limit=500/s": (1, 500),
        "each=5/s": (50, 250),
        "auto": (50, 25),
    }
    print("\n1,000 processes with loads from 1 to 30 start 10,000 spans a second, five at a time")
    titles = "kept / due", "commands/s", "kB/s in", "kB/s out", "Redis CPU", "Redis kB"
    print(" " * 46, *(f"{title:>11}" for title in titles))
    for policy, (names, due) in scenarios.items():
        with RedisServer() as server, tempfile.TemporaryDirectory() as folder:
            shared._folder = lambda: f"{folder}/none"  # No file can stand in for Redis.
            fleet = SimulatedFleet(server.url)
            for number in range(1000):
                fleet.add(f"{policy},shared=shop", load=1 + number % 30)
            keys = [f"GET /{number}" for number in range(names)]
            traffic = {"name": partial(fleet.random.choice, keys), "together": 5}
            fleet.run(8, 10_000, **traffic)
            before, seconds = server.client.info(), 12
            kept = fleet.run(seconds, 10_000, **traffic)
            after = server.client.info()
            assert kept.is_unbiased()
            assert not fleet.errors
            used = {key: (after[key] - before[key]) / seconds for key in REDIS_COUNTERS}
            commands, bytes_in, bytes_out, user, system = used.values()
            stored = sum(map(server.client.memory_usage, server.client.keys()))
            print(
                f"  {policy:44}{kept.total() / seconds / due:12.2f}{commands:12,.0f}"
                f"{bytes_in / 1000:12,.0f}{bytes_out / 1000:12,.0f}{user + system:12.1%}"
                f"{stored / 1000:12,.1f}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (host, replicas, thousand)}
    for part in sys.argv[1:] or parts:
        parts[part]()
