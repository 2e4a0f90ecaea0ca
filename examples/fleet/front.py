"""Takes an order: asks the catalog for a price, queues the shipping, and asks for the stock."""

import os

import requests
from flask import Flask
from shipping import ship

app = Flask(__name__)


@app.post("/order/<int:order>")
def order(order):
    catalog = os.environ["CATALOG_URL"]
    price = requests.get(f"{catalog}/price/{order}", timeout=60).json()
    ship.delay(order)
    stock = requests.get(f"{catalog}/stock/{order}", timeout=60)
    return price, 200 if stock.ok else 502
