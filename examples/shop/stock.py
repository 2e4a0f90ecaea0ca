"""The back service, in Flask with SQLite. One item in 500 makes it fail, after its query."""

import os
import sqlite3
from collections import Counter
from contextlib import closing

from flask import Flask
from werkzeug import run_simple

app = Flask(__name__)
served = []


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


@app.get("/health")
def health():
    query("SELECT 1")
    return Counter(served.copy())


if __name__ == "__main__":
    run_simple("127.0.0.1", int(os.environ["PORT"]), app, threaded=True)
