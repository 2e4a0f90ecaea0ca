"""Random trees with all that a store may hold: boosts, segments, copies, shared ids, odd text."""

import copy
import random

from tests.support.synthetic import FLEETS, PATTERNS, SECOND, exported, random_trace

ODD_KEY = "it's a \\ \"`key` %_ {k:String} $x"
ODD_VALUES = ("it's", "a\\b", "a\\", "100%", "1000", "a_b", "axb", "two\nlines\t.", "é$x[[y]]", "")
NUMBERS = (7, -3, 0, 0.25, "12", "+1.5e3", 2**63 - 1, 9e99, 1e-300)
NO_NUMBERS = (True, "", "many", "1,000", "0x10", "NaN", "Infinity", "-inf", 1e100, -1e308, "1e999")
_SERVER, _CLIENT = 2, 3


def mixed_spans(seed, traces=150):
    rng, spans = random.Random(seed), []
    for trace in range(1, traces + 1):
        fleet = rng.choice(FLEETS)
        first = list(
            exported(_tree(rng, fleet), trace, rng.randrange(PATTERNS), fleet == "re-parented")
        )
        spans += first
        trace_id = _body(first[0])["traceId"] if first else f"{trace << 64:032x}"
        for segment in range(1, rng.choice((0, 0, 0, 2, 5))):
            spans += _later_segment(rng, trace_id, segment)
    spans += [twin for span in spans if rng.random() < 0.2 for twin in _twins(rng, span)]
    rng.shuffle(spans)
    return spans


def _body(span):
    return span["scopeSpans"][0]["spans"][0]


def _tree(rng, fleet, first_id=0):
    nodes = random_trace(rng, fleet)
    for node in nodes:
        node.id += first_id
        node.fields |= {"kind": rng.randrange(6), "ratio": rng.choice((0.25, 0.3, 1.5))}
        if rng.random() < 0.8:
            node.fields |= {ODD_KEY: rng.choice(ODD_VALUES), "cached": rng.random() < 0.5}
    return nodes


def _later_segment(rng, trace_id, number):
    pattern = rng.randrange(PATTERNS)
    randomness = pattern << 52 | rng.getrandbits(52)
    for span in exported(_tree(rng, "ours", 100 * number), 0, pattern):
        body = _body(span)
        mark = ";sg:1" if body["parentSpanId"] else ";sg:2"
        state = body["traceState"].replace(",pts=", f";rv:{randomness:014x},pts=")
        body |= {"traceId": trace_id, "traceState": state + mark}
        body["parentSpanId"] = body["parentSpanId"] or f"{1:016x}"
        yield span


def _twins(rng, span):
    """Rows with the span's id: copies that may differ, and halves of a call."""
    for _ in range(rng.randint(1, 3)):
        twin = copy.deepcopy(span)
        body = _body(twin)
        match rng.randrange(7):
            case 0:
                body["endTimeUnixNano"] = str(int(body["endTimeUnixNano"]) + SECOND)
                body["status"] = {"code": 2 - body["status"]["code"]}
            case 1:
                body["traceState"] = rng.choice(("", "ot=th:0"))
            case 2:
                body["name"] = "get" if body["name"] == "put" else "put"
            case 3 | 4:
                body["kind"] = _CLIENT if body["kind"] == _SERVER else _SERVER
            case 5:
                body["kind"] = rng.choice((_SERVER, body["kind"]))
                twin["resource"]["attributes"][0]["value"]["stringValue"] = "callee"
        yield twin
