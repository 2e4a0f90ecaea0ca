"""What Jaeger makes of partial traces, and what we make of Jaeger's answers."""

import json
import time
from http.server import HTTPServer
from itertools import pairwise

import pytest
import requests

from otel_partial_sampler.analysis import estimate
from tests.real_peers.middles import Back, running_middle
from tests.real_peers.shop import answers
from tests.real_peers.traffic import PATTERNS, chain, edges_in, long_traces
from tests.support.fleet import Hop, export
from tests.support.formats import json_lines, pairs, record
from tests.support.processes import PATIENCE, connect, get, serving, wait_until
from tests.support.sdk import Clock, Service, headers_of


def traces_in(folder):
    return [trace for path in folder.iterdir() for trace in json.loads(path.read_text())["data"]]


def parents_of(span):
    return [r["spanID"] for r in span["references"] if r["refType"] == "CHILD_OF"]


def tags_of(span):
    return {tag["key"]: tag["value"] for tag in span["tags"]}


def services_of(trace):
    return {process["serviceName"] for process in trace["processes"].values()}


def assert_one_tree(trace):
    """It has one root, and every other span hangs under its real parent."""
    parents = [parent for span in trace["spans"] for parent in parents_of(span)]
    assert len(parents) == len(trace["spans"]) - 1
    assert set(parents) <= {span["spanID"] for span in trace["spans"]}
    for span in trace["spans"]:
        assert not any("parent" in warning for warning in span["warnings"] or [])
        assert "partial_sampler.real_parent_id" not in tags_of(span)


def assert_one_chain(trace, names):
    """It has just these spans, each under the one before it."""
    assert_one_tree(trace)
    assert sorted(span["operationName"] for span in trace["spans"]) == sorted(names)
    spans = {span["operationName"]: span for span in trace["spans"]}
    for parent, child in pairwise(names):
        assert parents_of(spans[child]) == [spans[parent]["spanID"]]


@pytest.mark.parametrize("api", ["v1", "v3"])
def test_each_query_api_estimates_as_the_otlp_does(shop, tmp_path, api):
    assert answers(shop.jaeger.download(api, tmp_path / api)) == answers(shop.exported)


def test_a_parent_in_the_shop_is_missing_only_if_a_boost_might_have_kept_it(shop, tmp_path):
    """That is so under no kept ancestor, and for a failure whose caller's boost met its limit."""
    traces = traces_in(shop.jaeger.download("v1", tmp_path / "v1"))
    assert traces
    for trace in traces:
        ids = {span["spanID"] for span in trace["spans"]}
        for span in trace["spans"]:
            if not set(parents_of(span)) <= ids:
                tags = tags_of(span)
                assert ";a:" not in tags["w3c.tracestate"] or tags.get("error")
                assert tags["span.kind"] == "server"


def test_the_shops_whole_traces_have_every_span_under_its_real_parent(shop):
    whole = shop.jaeger.find("frontend", {"partial_sampler.reason": "whole"})
    assert {len(services_of(trace)) for trace in whole} == {1, 3}
    for trace in whole:
        assert_one_tree(trace)
        kinds = [tags_of(span)["span.kind"] for span in trace["spans"]]
        queries = sum(span["operationName"] in ("SELECT", "INSERT") for span in trace["spans"])
        assert kinds.count("server") == 1 + kinds.count("client") - queries


@pytest.mark.parametrize("processor", [True, False])
def test_only_without_the_processor_does_jaeger_miss_a_parent(start_jaeger, tmp_path, processor):
    front, middle = Service("1", "front", index=1), Service("1/8", "middle")
    back = Service("1/2", "back", processor=processor)
    root = front.start("front")
    dropped = middle.start("middle", headers_of(root))
    for span in (back.start("back", headers_of(dropped)), dropped, root):
        span.end()
    jaeger = start_jaeger()
    jaeger.send(front.spans + middle.spans + back.spans)

    trace = traces_in(jaeger.download("v1", tmp_path / "v1"))[0]
    spans = {span["operationName"]: span for span in trace["spans"]}
    assert spans.keys() == {"front", "back"}
    assert (parents_of(spans["back"]) == [spans["front"]["spanID"]]) == processor
    assert any("parent" in warning for warning in spans["back"]["warnings"] or []) != processor


def test_a_whole_trace_is_found_by_its_tag_and_crosses_java_and_go(start_jaeger, tmp_path):
    clock, back_server = Clock(), HTTPServer(("127.0.0.1", 0), Back)
    back = back_server.hop = Hop("back", {"preset": "auto", "probability": 2**-30}, clock=clock)
    with (
        serving(back_server) as back_port,
        running_middle("go", back_port) as go,
        running_middle("java", f"{go}/default?") as java,  # The path names Go's sampler.
    ):
        front = Hop("front", "auto", lambda h: get(connect(java), "/default", h), clock=clock)
        for _ in range(120):
            clock.now += 1
            front({})
        (sent := tmp_path / "sent").mkdir()
        export(sent, front, back)
        for language, port in (("java", java), ("go", go)):  # Both call themselves `middle`.
            (sent / language).write_text(get(connect(port), "/spans").replace("middle", language))
    jaeger = start_jaeger()
    jaeger.replay(sent)

    whole = jaeger.find("front", {"partial_sampler.reason": "whole"})
    services = ("front", "java", "go", "back")
    for trace in whole:
        assert_one_chain(trace, [f"{name} {side}" for name in services for side in ("in", "out")])
        assert services_of(trace) == set(services)
    assert 2 * len(whole) == len(back.spans)
    assert 2 < len(whole) < len(jaeger.find("go", {})) / 2
    # The first requests have a floor of 1, so some must have come later.
    assert any(span.context.trace_state["ot"] != "th:0" for span in back.spans)


@pytest.mark.parametrize(("route", "kept_at_start"), [("in", []), ("rare", ["front rare"])])
def test_a_failed_request_is_one_tree_although_its_spans_were_dropped_at_their_start(
    start_jaeger, route, kept_at_start
):
    clock = Clock()
    back = Hop("back", "auto", clock=clock)
    middle = Hop("middle", "auto", back, clock=clock)
    front = Hop("front", "auto", middle, clock=clock)
    hops = front, middle, back
    # The rare endpoint is too rare to be sampled, but has had its share of whole traces.
    for number in range(1000):
        clock.now += 0.1
        front.route = "in" if number % 50 else "rare"
        front({})
    for hop in hops:
        hop.fails = True
    front.route = route
    front.start_trace(randomness=0)
    jaeger = start_jaeger()
    jaeger.send([span for hop in hops for span in hop.spans])

    (trace,) = jaeger.find("back", {"partial_sampler.reason": "error"})
    names = [f"front {route}", "front out", "middle in", "middle out", "back in", "back out"]
    assert_one_chain(trace, names)
    failed = [span for hop in hops for span in hop.spans if not span.status.is_ok]
    assert [s.name for s in failed if ";b:" not in s.context.trace_state["pts"]] == kept_at_start


def test_the_segments_of_a_long_trace_hang_under_its_root(start_jaeger, tmp_path):
    spans = long_traces(1, 2000)
    jaeger = start_jaeger()
    jaeger.send(spans)
    (trace,) = traces_in(jaeger.download("v1", tmp_path / "v1"))
    root, *items = sorted(trace["spans"], key=parents_of)
    assert 100 < len(items) == len(spans) - 1 < 1000
    assert all(parents_of(item) == [root["spanID"]] for item in items)
    assert not any("parent" in w for span in trace["spans"] for w in span["warnings"] or [])


def test_its_service_graph_counts_kept_spans_and_skips_a_dropped_middle(start_jaeger, tmp_path):
    jaeger = start_jaeger()
    jaeger.send(chain(front="1", middle="1/8", back="1/2"))
    edges = jaeger.get("/api/dependencies").json()["data"]
    assert {(e["parent"], e["child"]): e["callCount"] for e in edges} == {
        ("front", "middle"): PATTERNS / 8,
        ("middle", "back"): PATTERNS / 8,
        ("front", "back"): PATTERNS / 2 - PATTERNS / 8,
    }
    rows = estimate("calls", jaeger.download("v3", tmp_path / "v3")).rows
    assert {tuple(row.group.values()): row.estimate for row in rows} == {
        ("front", "middle"): PATTERNS,
        ("middle", "back"): PATTERNS,
    }


@pytest.mark.parametrize("api", ["v1", "v3"])
def test_stamps_come_back_from_it(start_jaeger, tmp_path, api):
    jaeger = start_jaeger()
    jaeger.send(chain(stamps=True, front="1/16", middle="1/8", back="1/2"))
    assert edges_in(jaeger.download(api, tmp_path / api)) == {
        ("front", "middle"): (PATTERNS, PATTERNS / 8),
        ("middle", "back"): (PATTERNS, PATTERNS / 2),
    }


def test_a_jaeger_clients_probability_weighs_its_trace_by_every_route(start_jaeger, tmp_path):
    now = time.time_ns()
    fields = {"traceState": "", "startTimeUnixNano": str(now), "endTimeUnixNano": str(now)}
    sampler = pairs({"sampler.type": "probabilistic", "sampler.param": 0.125})
    root = record(4, attributes=sampler, **fields)
    child = record(5, "stock", parentSpanId=root.span["spanId"], **fields)
    (sent := tmp_path / "sent").mkdir()
    (sent / "spans").write_bytes(json_lines([root]) + json_lines([child]))
    jaeger = start_jaeger()
    jaeger.replay(sent)
    downloads = [jaeger.download(api, tmp_path / api) for api in ("v1", "v3")]
    for source in (*downloads, jaeger.query.replace("http", "jaeger")):
        assert [row.estimate for row in estimate("spans", source).rows] == [16], source


def test_it_serves_the_sampling_strategies_that_a_test_gives_it(start_jaeger):
    def strategies(probability):
        return {"default_strategy": {"type": "probabilistic", "param": probability}}

    def served():
        answer = requests.get(jaeger.remote_sampling, {"service": "cart"}, timeout=PATIENCE)
        return answer.json()["probabilisticSampling"]["samplingRate"]

    jaeger = start_jaeger(strategies(0.25))
    assert served() == 0.25
    jaeger.strategies_file.write_text(json.dumps(strategies(0.5)))
    wait_until(lambda: served() == 0.5)
