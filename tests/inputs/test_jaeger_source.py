"""Jaeger's URLs, against a server that searches as its stores do, and fails as servers do.

The real Jaeger is in tests/real_peers/test_jaeger_source.py.
"""

import base64
import contextlib
import json
import random
import ssl
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
import trustme

from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.analysis.formats import limits
from otel_partial_sampler.analysis.model.times import TimeRange, parse_time
from otel_partial_sampler.analysis.sources import SpanReader
from tests.support.captures import as_json, command
from tests.support.formats import START, otlp, pairs, record
from tests.support.processes import serving

MILLISECOND = 10**6
NO_TRACES = b'{"error":{"httpCode":404,"message":"No traces found"}}\n'


@pytest.fixture(autouse=True)
def no_proxy_on_loopback(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def span(trace, number, start, service="cart"):
    times = {"startTimeUnixNano": str(START + start), "endTimeUnixNano": str(START + start + 9)}
    return record(number, service, traceId=f"{trace:032x}", **times)


def traffic(seed, traces=300):
    """In two bursts a day apart. Most traces are short, and some last through a whole burst."""
    draw = random.Random(seed)
    spans = []
    for trace in range(1, traces + 1):
        began = draw.choice([0, 86_400_000]) + draw.randrange(2000)
        length = draw.choice([5] * 9 + [2000])
        for number in range(draw.choice([1, 2, 3, 20])):
            start = (began + draw.randrange(length)) * MILLISECOND
            spans.append(span(trace, number, start, draw.choice(["cart", "a&b é"])))
    return spans


def start_of(found):
    return int(found.span["startTimeUnixNano"])


def ids(records):
    return sorted((found.span["traceId"], found.span["spanId"]) for found in records)


def newest(matching, depth):
    return list(dict.fromkeys(found.span["traceId"] for found in matching))[:depth]


SEARCHES = {
    "newest first": newest,
    "oldest first": lambda matching, depth: newest(matching[::-1], depth),
    "by spans, as Cassandra": lambda matching, depth: newest(matching[: 3 * depth], depth),
    "with a cap of its own": lambda matching, depth: newest(matching, min(depth, 25)),
}


def store(spans, search=newest):
    def answer(path, query):
        def service_of(found):
            return found.resource["attributes"][0]["value"]["stringValue"]

        if path.endswith("/api/v3/services"):
            return 200, json.dumps({"services": sorted(set(map(service_of, spans)))}).encode()
        first, last = (parse_time(query[f"query.start_time_{end}"], end) for end in ("min", "max"))
        own = (found for found in spans if service_of(found) == query["query.service_name"])
        matching = sorted((f for f in own if first < start_of(f) < last), key=start_of)[::-1]
        if not (traces := set(search(matching, int(query["query.search_depth"])))):
            return 404, NO_TRACES
        whole = [found for found in spans if found.span["traceId"] in traces]
        return 200, json.dumps({"result": otlp(whole)}).encode()

    return answer


@contextlib.contextmanager
def jaeger(answer, login=None, tls=None):
    """`answer` gives a status, a body and perhaps headers. This gives the host and port."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            status, body, *headers = answer(url.path, dict(parse_qsl(url.query)))
            if (
                login
                and self.headers["Authorization"] != f"Basic {base64.b64encode(login).decode()}"
            ):
                status, body = 401, b"Unauthorized"
            self.send_response(status)
            for header in ({"Content-Length": len(body)} | dict(headers)).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    with serving(server) as port:
        yield f"127.0.0.1:{port}"


def read(url, *times, **options):
    return [found for _, found in SpanReader([url], **options).records(TimeRange(*times))]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("search", SEARCHES)
def test_every_span_comes_once_however_a_search_is_cut_off(search, seed):
    spans = traffic(seed)
    with jaeger(store(spans, SEARCHES[search])) as address:
        assert ids(read(f"jaeger://{address}?depth=40")) == ids(spans)


def test_suggest_reads_a_sample():
    spans = traffic(0, traces=100)
    for found in spans:
        found.span["traceState"] = "ot=th:c"
    with jaeger(store(spans)) as address:
        result = as_json("suggest", f"jaeger://{address}?depth=40", "--budget", "1/8")
    assert result["suggested"]["input"]["spans"] == 4 * len(spans)


def test_a_time_range_gives_its_traces_whole_and_shows_progress():
    spans, seen = traffic(0), []
    since, until = START + 500 * MILLISECOND, START + 1500 * MILLISECOND
    within = {found.span["traceId"] for found in spans if since <= start_of(found) <= until}
    with jaeger(store(spans)) as address:
        url = f"jaeger://{address}?depth=20"
        found = read(url, since, until, progress=lambda _, done, total: seen.append(done / total))
    assert ids(found) == ids(each for each in spans if each.span["traceId"] in within)
    assert (len(seen) > 4, seen, seen[-1]) == (True, sorted(seen), 1)


def test_a_trace_that_grows_between_searches_comes_whole_with_its_roots_weight():
    root, child, late = span(1, 1, 0, "a"), span(1, 2, 0, "b"), span(1, 3, 0, "a")
    root.span["attributes"] = pairs({"sampler.type": "probabilistic", "sampler.param": 0.125})
    child.span["parentSpanId"] = late.span["parentSpanId"] = root.span["spanId"]
    for each in root, child, late:
        del each.span["traceState"]

    def growing(path, query):
        grown = query.get("query.service_name") == "b"
        return store([root, child, late] if grown else [root, child])(path, query)

    with jaeger(growing) as address:
        [row] = estimate("spans", f"jaeger://{address}").rows
    assert (row.sampled, row.estimate) == (3, 3 * 8)


def test_traces_that_arrive_meanwhile_are_not_taken_for_a_cap():
    spans = [span(trace, 1, 0) for trace in range(1, 31)]
    before, answer = ids(spans), store(spans)

    def busy(path, query):
        spans.append(span(len(spans) + 1, 1, 0))
        return answer(path, query)

    with jaeger(busy) as address:
        assert ids(read(f"jaeger://{address}"))[:30] == before


def test_more_in_a_millisecond_than_a_search_returns_is_refused():
    spans = [span(trace, 1, 0) for trace in range(1, 31)]
    with jaeger(store(spans)) as address:
        with pytest.raises(InputError, match=r"cart has more in one millisecond .*\?depth=300"):
            read(f"jaeger://{address}?depth=30")
        assert ids(read(f"jaeger://{address}?depth=300")) == ids(spans)


GOOD = json.dumps({"result": otlp([span(1, 1, 0)])}).encode()


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ((500, b'{"error":{"httpCode":500,"message":"no shards"}}'), "reports an error: no shards"),
        ((404, b'{"error":{"message":"trace not found"}}'), "reports an error: trace not found"),
        ((200, GOOD + b'\n{"error":{"message":"timeout"}}'), "reports an error: timeout"),
        ((200, GOOD, ("Content-Length", 9999)), "the connection failed: it broke off"),
        (
            (200, b"ff\r\n{", ("Transfer-Encoding", "chunked")),
            "the connection failed: it broke off",
        ),
        ((502, b"<html>"), "the answer is HTTP 502 Bad Gateway"),
        ((302, b"", ("Location", "/login")), "the answer is HTTP 302 Found"),
        ((403, b""), r"access was refused \(HTTP 403\)"),
        ((404, b"404 page not found"), "no answer of Jaeger's API v3"),
        ((200, b"<!doctype html>"), "no answer of Jaeger's API v3"),
        ((200, b""), "no answer of Jaeger's API v3"),
        ((200, GOOD[:-9]), "no answer of Jaeger's API v3"),
        ((200, b'{"result":{"resourceSpans":[7]}}'), "no answer of Jaeger's API v3"),
        ((200, GOOD.replace(b'"kind": 2', b'"kind": 9')), "kind is 9"),
        ((200, b" " * 5001), r"over the limit .* \?depth=50"),
    ],
)
def test_a_failure_half_way_gives_no_count(failure, message, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MESSAGE", 5000)
    answer = store([span(2, 1, 0, "a"), span(1, 1, 0, "b")])

    def failing(path, query):
        return failure if query.get("query.service_name") == "b" else answer(path, query)

    with jaeger(failing) as address, pytest.raises(InputError, match=message) as refusal:
        estimate("spans", f"jaeger://ann:secret@{address}")
    assert str(refusal.value).startswith(f"jaeger://{address}: ")


@pytest.mark.parametrize("services", [b"{}", b'{"services":null}', b'{"services":[]}'])
def test_an_empty_server_is_no_count_of_zero(services):
    with (
        jaeger(lambda *_: (200, services)) as address,
        pytest.raises(InputError, match=r"holds no spans .* no trace in this time range"),
    ):
        estimate("spans", f"jaeger://{address}", since="1h")


def test_a_server_that_has_stopped():
    with jaeger(store([])) as address:
        pass
    with pytest.raises(InputError, match="the connection failed: Connection refused"):
        read(f"jaeger://{address}")


def test_a_password_is_sent_and_never_shown(monkeypatch, tmp_path):
    with jaeger(store([span(1, 1, 0)]), login=b"ann:s@cr/t") as address:
        status, out, errors = command("estimate", "spans", f"jaeger://ann:s3cret@{address}")
        assert (status, out) == (1, "")
        assert f"jaeger://{address}: access was refused" in errors
        assert "s3cret" not in errors

        url, page = f"jaeger://ann:s%40cr%2Ft@{address}/base/", tmp_path / "page.html"
        assert command("report", url, "-o", page)[0] == 0
        assert f"<code>jaeger://{address}/base/</code>" in page.read_text("utf-8")
        assert "s%40cr" not in page.read_text("utf-8")

        monkeypatch.setenv("JAEGER_PASSWORD", "s@cr/t")
        assert len(read(f"jaeger://ann@{address}")) == 1


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("jaeger://", "expected jaeger://HOST:PORT"),
        ("jaeger://ann:secret@{}x", "expected jaeger://HOST:PORT"),
        *((f"jaeger://ann:secret{sign}secret@{{}}", "percent-encoded") for sign in "/?#["),
        ("jaeger://{}?password=secret", "the only option is depth"),
        ("jaeger://{}?password=a@secret", "expected jaeger://HOST:PORT"),
        ("jaeger://{}?depth=0", "the only option is depth"),
        ("yaeger://ann:secret@{}", "no such source; .* jaeger://"),
    ],
)
def test_a_wrong_url(url, message):
    with jaeger(store([])) as address, pytest.raises(InputError, match=message) as refusal:
        read(url.format(address))
    assert "secret" not in str(refusal.value)


def test_tls_needs_a_trusted_certificate(tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with jaeger(store([span(1, 1, 0)]), tls=tls) as address:
        with pytest.raises(InputError, match="certificate verify failed"):
            read(f"jaegers://{address}")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        assert len(read(f"jaegers://{address}")) == 1


def test_the_roots_sampler_weighs_its_trace():
    spans = [span(1, 1, 0), span(1, 2, 5, "stock")]
    for each in spans:
        del each.span["traceState"]
    spans[0].span["attributes"] = pairs({"sampler.type": "probabilistic", "sampler.param": 0.125})
    spans[1].span["parentSpanId"] = spans[0].span["spanId"]
    with jaeger(store(spans)) as address:
        assert [row.estimate for row in estimate("spans", f"jaeger://{address}").rows] == [16]


def one_a_second(count):
    return [span(trace, 1, trace * 1000 * MILLISECOND) for trace in range(1, count + 1)]


@pytest.mark.parametrize(
    "unreadable",
    [{300}, set(range(1, 301, 2)), set(range(120, 150)), set(range(281, 301))],
    ids=["one", "half", "a batch", "the newest"],
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_traces_that_the_store_cannot_read_hide_no_others(unreadable, shuffled):
    spans, draw = one_a_second(300), random.Random(1)

    def skipping(matching, depth):
        """Jaeger takes them from a Go map of Cassandra's newest index entries."""
        traces = newest(matching[: 3 * depth], 3 * depth)
        picked = (draw.sample(traces, len(traces)) if shuffled else traces)[:depth]
        return [trace for trace in picked if int(trace, 16) not in unreadable]

    with jaeger(store(spans, skipping)) as address:
        found = read(f"jaeger://{address}?depth=40")
    assert ids(found) == ids(f for f in spans if int(f.span["traceId"], 16) not in unreadable)


def test_a_trace_that_is_skipped_once_hides_no_others():
    spans, failures = one_a_second(300), [1]

    def flaky(matching, depth):
        return newest(matching, depth)[failures.pop() if failures else 0 :]

    with jaeger(store(spans, flaky)) as address:
        assert ids(read(f"jaeger://{address}?depth=40")) == ids(spans)


def test_a_store_that_refuses_long_windows():
    spans, day = traffic(0, traces=30), 86_400_000 * MILLISECOND
    answer = store(spans)

    def daily_indices(path, query):
        ends = [
            parse_time(query.get(f"query.start_time_{end}", "now"), "") for end in ("min", "max")
        ]
        if ends[1] - ends[0] > 100 * day:
            return 500, b'{"error":{"httpCode":500,"message":"elastic: Error 400 (Bad Request)"}}'
        return answer(path, query)

    with jaeger(daily_indices) as address:
        with pytest.raises(InputError, match=r"Error 400 .* give --since"):
            read(f"jaeger://{address}")
        assert ids(read(f"jaeger://{address}", START - 400 * day, START + 2 * day)) == ids(spans)


def test_a_service_that_the_list_lacks_is_searched_too():
    spans = [span(1, 1, 0, "listed"), span(1, 2, 0, "retired"), span(2, 1, 0, "retired")]

    def answer(path, query):
        return store(spans if query else spans[:1])(path, query)

    with jaeger(answer) as address:
        assert ids(read(f"jaeger://{address}")) == ids(spans)


def test_a_trace_that_jaeger_cut_is_told():
    cut = span(1, 1, 0)
    cut.span["attributes"] = pairs({"@jaeger@warnings": "trace has more than 1 spans, showing"})
    with jaeger(store([cut])) as address:
        assert "max_trace_size" in estimate("spans", f"jaeger://{address}").warnings[0]
        with pytest.raises(InputError, match="max_trace_size"):
            estimate("spans", f"jaeger://{address}", strict=True)
