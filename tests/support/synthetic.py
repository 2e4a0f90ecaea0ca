"""Span files written without an SDK, from random traces whose truth is known.

Every probability is a multiple of 1/16, so 16 values of the randomness show every outcome.
"""

import json
import random
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from math import inf

from otel_partial_sampler.analysis import Span
from otel_partial_sampler.wire.pts import format_pts
from otel_partial_sampler.wire.threshold import NEVER, encode, index_of

PATTERNS = 16
START = 1_767_261_600 * 10**9  # 2026-01-01 10:00 UTC
SECOND = 10**9
FLEETS = ("plain", "ours", "re-parented", "mixed")


def random_bits(count, seed):
    """For the end of a trace id. Traces whose ids end alike would share one randomness."""
    return random.Random(seed).getrandbits(count)


def kept_id(number, exponent):
    """A trace id whose randomness is uniform among those that probability 2^-exponent keeps."""
    return number << 64 | NEVER - 1 - random_bits(56 - exponent, seed=number)


def otlp_span(trace, span, parent=0, state="ot=th:0", **fields):
    """A span with its resource. `service`, `name`, `status`, `start` and `duration` are fields,
    and any other keyword is an attribute."""
    service, start = fields.pop("service", "a"), START + fields.pop("start", 0)
    body = {
        "traceId": f"{trace:032x}",
        "spanId": f"{span:016x}",
        "parentSpanId": f"{parent:016x}" if parent else "",
        "traceState": state,
        "name": fields.pop("name", "work"),
        "kind": fields.pop("kind", 1),
        "status": {"code": 2 * (fields.pop("status", "") == "error")},
        "startTimeUnixNano": str(start),
        "endTimeUnixNano": str(start + fields.pop("duration", SECOND)),
        "attributes": _attributes(fields),
    }
    resource = {"attributes": _attributes({"service.name": service})}
    return {"resource": resource, "scopeSpans": [{"spans": [body]}]}


def _attributes(values):
    kinds = {str: "stringValue", int: "intValue", float: "doubleValue", bool: "boolValue"}
    return [{"key": key, "value": {kinds[type(value)]: value}} for key, value in values.items()]


def write(path, spans):
    lines = (json.dumps({"resourceSpans": spans[i : i + 50]}) for i in range(0, len(spans), 50))
    path.write_text("".join(line + "\n" for line in lines))
    return str(path)


@dataclass(eq=False)
class Node:
    id: int
    parent: "Node | None"
    fields: dict
    ours: bool
    sixteenths: int
    """Its probability at its start."""
    boosted: int

    def kept_at_start(self, pattern):
        return pattern >= PATTERNS - self.sixteenths


def random_trace(rng, fleet):
    nodes = []
    for place in range(rng.randint(1, 9)):
        ours = fleet != "plain" and (fleet != "mixed" or rng.random() < 0.6)
        sixteenths = rng.choice((0, 1, 2, 4, 8, 16)) if ours else rng.randint(1, 16)
        boosted = 0
        if ours and sixteenths and rng.random() < 0.25:
            boosted = rng.choice([n for n in (0, 2, 4, 8, 16) if n > sixteenths or not n])
        fields = {
            "service": rng.choice("abc"),
            "name": rng.choice(("get", "put")),
            "status": rng.choice(("error", "unset", "unset")),
            "start": rng.randrange(120) * SECOND,
            "duration": rng.randrange(1, 40) * SECOND,
            "code": rng.choice((200, 404, 503)),
        }
        parent = rng.choice(nodes[-3:]) if nodes else None
        nodes.append(Node(place + 1, parent, fields, ours, sixteenths, boosted))
    return nodes


def exported(nodes, trace, pattern, re_parent=False):
    """What the samplers export when the top four bits of the randomness are that pattern."""
    trace_id = trace << 64 | pattern << 52 | random_bits(52, seed=trace)
    for node in nodes:
        if pattern < PATTERNS - max(node.sixteenths, node.boosted):
            continue
        state = f"ot=th:{encode(_threshold(max(node.sixteenths, node.boosted)))}"
        parent = node.parent.id if node.parent else 0
        if node.ours:
            ancestor, passed = _nearest_kept(node, lambda above: above.kept_at_start(pattern))
            named = ancestor.id if ancestor and passed else None
            state += ",pts=" + format_pts(
                index_of(pattern << 52),
                _threshold(node.sixteenths),
                ancestor=named,
                dropped_ancestors=len(passed),
                excluded_ancestors=sum(not above.sixteenths for above in passed),
                boost=_threshold(node.boosted) if node.boosted else None,
            )
            parent = (named or 0) if re_parent and passed else parent
        yield otlp_span(trace_id, node.id, parent, state, **node.fields)


def complete(nodes):
    """The trace that the estimates are about: all spans but those of probability 0."""
    spans = {}
    for node in filter(lambda node: node.sixteenths, nodes):
        fields = dict(node.fields)
        ancestor, passed = _nearest_kept(node, lambda above: above.sixteenths)
        start, attributes = START + fields.pop("start"), {"code": fields.pop("code")}
        spans[node] = Span(
            start=start,
            end=start + fields.pop("duration"),
            attributes=attributes,
            weight=Fraction(PATTERNS, max(node.sixteenths, node.boosted)),
            start_weight=Fraction(PATTERNS, node.sixteenths),
            parent=spans.get(ancestor),
            skipped=len(passed),
            bridges=node.ours,
            **fields,
        )
    return list(spans.values())


def every_outcome(path, fleet, seed, count):
    """Writes random traces at each pattern, in any order, and returns the complete traces."""
    rng = random.Random(seed)
    traces = [random_trace(rng, fleet) for _ in range(count)]
    spans = [
        span
        for number, nodes in enumerate(traces, 1)
        for pattern in range(PATTERNS)
        for span in exported(nodes, number, pattern, fleet == "re-parented")
    ]
    rng.shuffle(spans)
    write(path, spans)
    return [spans for nodes in traces if (spans := complete(nodes))]


def _threshold(sixteenths):
    return NEVER - sixteenths * (NEVER // PATTERNS)


def _nearest_kept(node, is_kept):
    """The nearest kept ancestor that `pts` can name, and the dropped spans on the way."""
    passed, above = [], node.parent
    while above and not is_kept(above):
        passed.append(above)
        above = above.parent if node.ours and above.ours else None
    return above, passed


def ancestors(span):
    while span := span.parent:
        yield span


def _graph(spans):
    edges = ((s.parent.service, s.service) for s in spans if s.parent and s.direct)
    return Counter(edge for edge in edges if edge[0] != edge[1])


def _calls(spans):
    called = (s for s in spans if s.service != "c" and s.attributes["code"] >= 400)
    return Counter((s.name,) for s in called if any(a.service == "a" for a in ancestors(s)))


def _a_but_not_b(spans):
    if any(s.service == "b" or s.duration > 35 for s in spans):
        return {}
    return {(s.name,): 1 for s in spans if s.service == "a"}


def _a_with_others(spans):
    has_both = any(s.service == "b" for s in spans) and any(s.status == "error" for s in spans)
    if not has_both or any(s.duration > 38 for s in spans):
        return {}
    return {(s.name,): 1 for s in spans if s.service == "a"}


def _traces_with_b(spans):
    return _traces(spans) if any(s.service == "b" for s in spans) else {}


def _by_minute(spans):
    late = (s for s in spans if s.start >= START + 30 * SECOND)
    return Counter((f"2026-01-01T10:0{(s.start - START) // (60 * SECOND)}:00Z",) for s in late)


def _seconds(spans):
    return Counter((s.service,) for s in spans for _ in range(int(s.duration)))


def _codes(spans):
    sums = Counter()
    for span in spans:
        sums[span.service,] += span.attributes["code"]
    return sums


def _spans(spans):
    return Counter((s.service,) for s in spans)


def _traces(spans):
    return {(s.service,): 1 for s in spans}


def _depths(spans):
    return dict.fromkeys(_traces(spans), max(1 + len(list(ancestors(s))) for s in spans))


def _errors_of(quantity):
    return lambda spans: quantity([s for s in spans if s.status == "error"])


BY_SERVICE = {"by": "service"}
ERROR_SHARE = {"by": "service", "share": "status=error"}

TOTALS = {
    "spans": ("spans", BY_SERVICE, _spans),
    "spans by time": ("spans", {"every": "1m", "since": "2026-01-01T10:00:30Z"}, _by_minute),
    "traces": ("traces", BY_SERVICE, _traces),
    "a but not b": (
        "traces",
        {"by": "name", "where": "service=a", "without": ["service=b", "duration>35s"]},
        _a_but_not_b,
    ),
    "a with others": (
        "traces",
        {
            "by": "name",
            "where": "service=a",
            "having": ["service=b", "status=error"],
            "without": "duration>38s",
        },
        _a_with_others,
    ),
    "calls": (
        "calls",
        {"by": "name", "from_": "service=a", "to": ["service!=c", "code>=400"]},
        _calls,
    ),
    "graph": ("calls", {}, _graph),
    "duration": ("duration", BY_SERVICE, _seconds),
    "sum": ("sum", {**BY_SERVICE, "of": "code"}, _codes),
}
"""Each measure with its options, and the same quantity as a function of a trace's spans."""

RATIOS = {
    "share of spans": ("spans", ERROR_SHARE, _errors_of(_spans), _spans),
    "share of traces": ("traces", ERROR_SHARE, _errors_of(_traces), _traces),
    "share of traces with b": (
        "traces",
        {**ERROR_SHARE, "having": "service=b"},
        lambda spans: _errors_of(_traces)(spans) if _traces_with_b(spans) else {},
        _traces_with_b,
    ),
    "mean duration": ("duration", BY_SERVICE, _seconds, _spans),
    "depth": ("depth", BY_SERVICE, _depths, _traces),
}
"""Likewise, with a numerator and a denominator."""


def numbers(result):
    """Every row's group and statistic in order, and then all their numbers, for `approx`."""
    names = [(*row.group.values(), row.statistic) for row in result.rows]
    fields = ("estimate", "stderr", "low", "high", "sampled", "traces")
    values = [getattr(row, field) for row in result.rows for field in fields]
    return names, [-1 if value == inf else value for value in values]


def sessions(count, requests, by_id=False):
    """Spans kept at 1/8. A session's traces share an `rv`, or else the end of their ids."""
    spans = []
    for session in range(1, count + 1):
        randomness = kept_id(session, 3) % 2**56
        state = "ot=th:e" if by_id else f"ot=th:e;rv:{randomness:014x}"
        for number in range(session * requests, (session + 1) * requests):
            trace_id = number << 64 | (randomness if by_id else 7 * number)
            spans.append(otlp_span(trace_id, 1, 0, state))
    return spans
