"""Appended to a recipe. Each run of 8 requests has every pattern of the randomness's top 3 bits."""

import contextlib
import itertools
import random

from opentelemetry import propagate, trace

tracer = trace.get_tracer("shop")
numbers = itertools.count(1)


def query(fails):
    with tracer.start_as_current_span("query"):
        if fails:
            raise TimeoutError


def serve(good, failing=0, work=query):
    for fails in [False] * good + [True] * failing:
        number = next(numbers)
        trace_id = number << 64 | number % 8 << 53 | random.Random(number).getrandbits(53)
        caller = propagate.extract({"traceparent": f"00-{trace_id:032x}-{number:016x}-01"})
        request = tracer.start_as_current_span("request", caller, trace.SpanKind.SERVER)
        with contextlib.suppress(TimeoutError), request:
            work(fails)
        if number % 200 == 0:  # A filling queue would lower probabilities.
            trace.get_tracer_provider().force_flush()
