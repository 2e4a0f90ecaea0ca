"""Runs jobs of one span in many processes: `process_per_job.py WAY POLICY JOBS`.

Each span that is kept prints a line.
"""

import functools
import multiprocessing
import os
import socket
import socketserver
import sys

import billiard
from opentelemetry.sdk.trace import TracerProvider

from otel_partial_sampler import PartialSampler


@functools.cache
def tracer():
    return TracerProvider(PartialSampler(sys.argv[2])).get_tracer("jobs")


def job(*_):
    if tracer().start_span("job").get_span_context().trace_flags.sampled:
        os.write(1, b"kept\n")


def fork(work):
    if (pid := os.fork()) == 0:
        work()
        os._exit(0)
    return pid


def set_up_after_each_fork(jobs):
    for _ in range(jobs):
        os.waitpid(fork(job), 0)


def fork_for_each(jobs):
    tracer()
    set_up_after_each_fork(jobs)


def fork_inside_a_span(jobs):
    with tracer().start_as_current_span("worker"):
        set_up_after_each_fork(jobs)


def forking_server(jobs):
    tracer()
    with socketserver.ForkingTCPServer(("127.0.0.1", 0), job) as server:
        for _ in range(jobs):
            with socket.create_connection(server.server_address) as client:
                server.handle_request()
                client.recv(1)
            server.collect_children()


def pool(jobs):
    with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as workers:
        workers.map(job, range(jobs), chunksize=1)


def spawn(jobs, library=multiprocessing):
    """Only the last three are started, since each takes long. The others use up their numbers."""
    processes = [library.get_context("spawn").Process(target=job) for _ in range(jobs)]
    for process in processes[-3:]:
        process.start()
        process.join()


def spawn_as_celery_does(jobs):
    spawn(jobs, billiard)


def lasting_workers(jobs):
    tracer()
    (has_worked, worked), (may_end, end) = os.pipe(), os.pipe()

    def work():
        job()
        os.write(worked, b".")
        os.read(may_end, 1)

    workers = [(fork(work), os.read(has_worked, 1))[0] for _ in range(jobs)]
    os.write(end, b"." * jobs)
    for pid in workers:
        os.waitpid(pid, 0)


def children_without_spans(jobs):
    tracer()
    for _ in range(jobs):
        os.waitpid(fork(lambda: None), 0)
    os.waitpid(fork(job), 0)


if __name__ == "__main__":
    globals()[sys.argv[1]](int(sys.argv[3]))
