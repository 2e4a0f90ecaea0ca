"""The shop's front door, in Flask. Like the other two services, it has no telemetry code."""

import os
from collections import Counter

import requests
from flask import Flask, request
from werkzeug import run_simple

app = Flask(__name__)
served = []


@app.before_request
def count():
    served.append(f"{request.method} {request.url_rule}")


@app.get("/product/<int:product>")
def product(product):
    return {"product": product}


@app.get("/cart/<int:cart>")
@app.post("/refund/<int:cart>")
def cart(cart):
    answer = requests.get(f"{os.environ['CART_URL']}/cart/{cart}", timeout=30)
    return answer.json(), answer.status_code


@app.post("/checkout/<int:cart>")
def checkout(cart):
    answer = requests.post(f"{os.environ['CART_URL']}/checkout/{cart}", timeout=30)
    return answer.json(), answer.status_code


@app.get("/health")
def health():
    return Counter(served.copy())


if __name__ == "__main__":
    run_simple("127.0.0.1", int(os.environ["PORT"]), app, threaded=True)
