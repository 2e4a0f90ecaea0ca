"""One stock query in 150 fails. Half of those become a 503, and the rest are swallowed here."""

from flask import Flask
from opentelemetry import trace

app = Flask(__name__)
tracer = trace.get_tracer("catalog")


@app.get("/price/<int:order>")
def price(order):
    with tracer.start_as_current_span("read price", attributes={"order": order}):
        return {"price": order % 90}


@app.get("/stock/<int:order>")
def stock(order):
    try:
        with tracer.start_as_current_span("read stock", attributes={"order": order}):
            if order % 300 in (100, 200):
                raise TimeoutError("the warehouse does not answer")
    except TimeoutError:
        return {"left": None}, 503 if order % 300 == 100 else 200
    return {"left": order % 7}
