"""One policy keeps the same spans of real instrumentations under either convention."""

import json
import re
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.support.processes import run

ROOT = Path(__file__).parents[2]
BOOSTS = (ROOT / "docs/policies.md").read_text("utf-8").partition("## Boosts")[2]
FIRST_EXAMPLE = re.search(r"(?s)```yaml\n(.*?)```", BOOSTS)[1]
SERVERS, CLIENT = {"flask": 2, "fastapi": 2}, {"requests": 4}
ONE_PAGE = {"flask": 1, "fastapi": 1}


def rule(attributes, **match):
    # The boost never applies. It has every span recorded, so that the app can wait for its end.
    rules = [{"match": {"attributes": attributes, **match}, "probability": 1}]
    return json.dumps({"probability": "1/64", "rules": rules, "slow": "1h"})


def boost(attributes):
    return json.dumps({"probability": "1/64", "boost": [{"match": {"attributes": attributes}}]})


# Each site gets two requests, of which one is answered with 429.
CASES = {
    FIRST_EXAMPLE: {**ONE_PAGE, "requests": 2},
    boost({"http.status_code": 429}): {**ONE_PAGE, "requests": 2},
    rule({"http.method": "GET"}): SERVERS | CLIENT,
    rule({"http.request.method": "GET"}): SERVERS | CLIENT,
    rule({"url.path": "/429"}): ONE_PAGE,
    rule({"url.query": "retry=1"}): ONE_PAGE,
    rule({"http.target": "/429*"}): ONE_PAGE,
    rule({"url.full": "*/200"}): {"requests": 2},
    rule({"http.url": "*/200"}, kind="client"): {"requests": 2},
    rule({"server.address": "127.0.0.1*", "server.port": "*"}): SERVERS | CLIENT,
    rule({"net.host.port": "*", "http.host": "127.0.0.1*"}): SERVERS,
    rule({"client.address": "127.0.0.1", "client.port": "*"}): SERVERS,
    rule({"net.peer.ip": "127.0.0.1"}, kind="server"): SERVERS,
    rule({"url.scheme": "http", "user_agent.original": "python-*"}): SERVERS,
    rule({"http.flavor": "1.1", "http.user_agent": "python-*"}): SERVERS,
    boost({"db.system": "sqlite", "db.query.text": "SELECT 1"}): SERVERS | {"sqlite3": 4},
    boost({"db.system.name": "sqlite", "db.statement": "SELECT 1"}): SERVERS | {"sqlite3": 4},
    rule({"db.system": "sqlite"}): {},  # It is set too late, which `check` warns of.
}


@pytest.mark.parametrize(
    ("opt_in", "absent"),
    [
        ("", {"http.response.status_code", "db.system.name"}),
        ("http,database", {"http.status_code", "db.system"}),
    ],
)
def test_a_policy_keeps_the_same_spans(opt_in, absent):
    app = Path(__file__).parent / "apps" / "conventions.py"
    result = run(sys.executable, app, *CASES, OTEL_SEMCONV_STABILITY_OPT_IN=opt_in, PYTHONPATH=ROOT)
    kept = dict(zip(CASES, map(json.loads, result.stdout.splitlines()), strict=True))
    assert all(absent.isdisjoint(names) for spans in kept.values() for _, names in spans)
    counts = {policy: Counter(library for library, _ in spans) for policy, spans in kept.items()}
    assert counts == CASES
