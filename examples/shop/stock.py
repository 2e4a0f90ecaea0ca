"""The back service, in Flask with SQLite.

One item in 500 fails to be looked up, and every reservation fails while the database is locked.
"""

import os
import sqlite3
import threading
from collections import Counter
from contextlib import closing

from flask import Flask
from werkzeug import run_simple

app = Flask(__name__)
served = []
one_writer = threading.Lock()


def query(sql, *parameters):
    with closing(sqlite3.connect(":memory:")) as database:
        cursor = database.cursor()
        cursor.execute(sql, parameters)
        return cursor.fetchone()[0]


@app.get("/stock/<int:item>")
def stock(item):
    served.append("requests")
    served.append("queries")
    left = query("SELECT ? % 7", item)
    if item % 500 == 0:
        served.append("errors")
        return {"error": "the warehouse does not answer"}, 503
    return {"left": left}


@app.post("/reserve/<int:item>")
def reserve(item):
    served.append("requests")
    database = sqlite3.connect(os.environ["STOCK_DATABASE"], timeout=0.03, isolation_level=None)
    with one_writer, closing(database):
        try:
            database.cursor().execute("INSERT INTO reservations VALUES (?)", (item,))
        except sqlite3.OperationalError:
            served.append("errors")
            raise
    return {"reserved": item}


@app.get("/health")
def health():
    query("SELECT 1")
    return Counter(served.copy())


if __name__ == "__main__":
    with closing(sqlite3.connect(os.environ["STOCK_DATABASE"])) as database:
        database.executescript("CREATE TABLE IF NOT EXISTS reservations (item)")
    run_simple("127.0.0.1", int(os.environ["PORT"]), app, threaded=True)
