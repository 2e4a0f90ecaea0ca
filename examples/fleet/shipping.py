"""A Celery task. One in 300 fails, often after its order has been answered."""

import os

from celery import Celery
from opentelemetry import trace

app = Celery(broker=os.environ["BROKER_URL"])
tracer = trace.get_tracer("shipping")


@app.task(name="ship", ignore_result=True)
def ship(order):
    with tracer.start_as_current_span("print label", attributes={"order": order}):
        if order % 300 == 0:
            raise OSError("the printer is out of paper")
