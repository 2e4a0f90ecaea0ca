import json
import re

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler import PartialSampler
from tests.support.captures import (
    CLIENT,
    SERVER,
    by_group,
    command,
    random_traces,
    read,
    simulate,
    span,
    steady,
    write,
)
from tests.support.sdk import Clock, Service, headers_of, without_serial


@pytest.fixture
def capture(tmp_path):
    return lambda spans: write(tmp_path / "capture.jsonl", spans)


def kept(result):
    return {name: row["kept"] for (_, name), row in by_group(result["operations"]).items()}


def exported_by_the_sdk(spans, policy, randomness):
    """The same spans through real tracers, with each trace's randomness as its id."""
    services = {
        name: Service(policy, name, clock=Clock(), service=name)
        for name in ("web", "cart", "stock")
    }
    live = {}
    times = ("startTimeUnixNano", "endTimeUnixNano")
    events = [(int(fields[t]), name, fields) for name, fields in spans for t in times]
    for time, name, fields in sorted(events, key=lambda event: event[0]):
        trace, service = fields["traceId"], services[name]
        if trace not in randomness:
            continue
        if (trace, fields["spanId"]) in live:
            _, started = live[trace, fields["spanId"]]
            started.set_status(StatusCode(fields["status"]["code"]))
            started.end(time)
            continue
        caller, parent = live.get((trace, fields["parentSpanId"]), (name, None))
        service.ids.trace_id = randomness[trace]
        service.ids.generate_span_id = lambda fields=fields: int(fields["spanId"], 16)
        parent = parent if caller == name else headers_of(parent)
        live[trace, fields["spanId"]] = name, service.start(fields["name"], parent, start_time=time)
    return {
        (
            s.context.span_id,
            s.parent.span_id if s.parent else 0,
            without_serial(s.context.trace_state.to_header()),
            tuple(sorted((key, str(value)) for key, value in s.attributes.items())),
        )
        for service in services.values()
        for s in service.spans
    }


def test_the_output_is_what_real_tracers_export(capture, tmp_path):
    spans = list(random_traces(60, size=12))
    policy = {
        "probability": "parent",
        "root": "1/4",
        "rules": [
            {"match": {"name": "b", "parent": "remote"}, "probability": "1/2"},
            {"match": {"name": "c", "parent": "local"}, "probability": 0},
        ],
        "boost": [{"status": "error"}, {"slower_than": "25ms", "probability": "1/2"}],
    }
    simulate(capture(spans), policy, "--output", tmp_path / "out")
    output = read(tmp_path / "out")
    rv = {s["traceId"]: int(re.search("rv:(.{14})", s["traceState"])[1], 16) for s in output}
    assert len(output) > 200
    assert exported_by_the_sdk(spans, policy, rv) == {
        (
            int(s["spanId"], 16),
            int(s.get("parentSpanId", "0"), 16),
            re.sub(";rv:.{14}", "", without_serial(s["traceState"])),
            tuple(sorted((a["key"], *a["value"].values()) for a in s.get("attributes", ()))),
        )
        for s in output
    }


def test_each_service_has_its_own_limit_on_the_captures_clock(capture):
    spans = [*steady({"a": 100}, 30), *steady({"b": 100}, 30, "db", 10_000)]
    result = simulate(capture(spans), "20/s", "--policy-for", "db", "40/s")
    assert kept(result) == {"a": pytest.approx(600, rel=0.1), "b": pytest.approx(1200, rel=0.1)}
    assert {s["name"]: s["limit"] for s in result["services"]} == {"web": 20, "db": 40}


def test_rules_see_attributes_and_kinds(capture):
    spans = [
        span(1, 1, name="health", kind=SERVER, attributes={"url.path": "/health"}),
        span(1, 2, 1, "db", "ping"),
        span(2, 1, name="probe", kind=CLIENT, attributes={"url.path": "/health"}),
    ]
    rule = {"match": {"path": "/health"}, "probability": 0, "descendants": True}
    assert kept(simulate(capture(spans), {"rules": [rule]})) == {"health": 0, "ping": 0, "probe": 1}


def test_a_parent_in_the_same_service_may_be_remote(capture):
    spans = [
        span(1, 1, name="root", kind=CLIENT),
        span(1, 2, 1, name="by kind", kind=SERVER),
        span(1, 3, 2, name="nested", kind=SERVER),
        span(1, 4, 2, name="by flag", flags=0x300),
        span(1, 5, 1, name="local by flag", kind=SERVER, flags=0x100),
    ]
    policy = {"probability": 0, "rules": [{"match": {"parent": "remote"}, "probability": 1}]}
    remote = {name for name, spans in kept(simulate(capture(spans), policy)).items() if spans}
    assert remote == {"by kind", "by flag"}


def test_a_missing_parent_makes_no_root_and_tears_no_trace(capture, tmp_path):
    spans = [
        each
        for trace in range(1, 41)
        for each in (
            span(trace, 1, 0 if trace % 2 else 7, name="top", start=trace),
            span(trace, 2, 8, "db", "served", trace + 0.1, kind=SERVER),
            span(trace, 3, 9, "db", "inner", trace + 0.1),
            span(trace, 4, 10, name="local", start=trace + 0.1),
        )
    ]
    result = simulate(capture(spans), "parent,root=0.3", "--output", tmp_path / "out")
    assert result["input"]["missing_parents"] == 140
    assert len(set(kept(result).values())) == 1
    assert result["policy"]["complete_traces"] == pytest.approx(result["head_probability"])
    assert result["edges"] == []
    assert {int(s.get("parentSpanId", "0"), 16) for s in read(tmp_path / "out")} == {0, 7, 8, 9, 10}


def test_a_child_that_starts_first_still_follows_its_parent(capture):
    spans = [span(1, 2, 1, "db", "child", start=0, lasts=-1), span(1, 1, name="root", start=5)]
    assert kept(simulate(capture(spans), "parent,root=1/8")) == {"root": 1 / 8, "child": 1 / 8}


def test_a_boost_raises_the_open_path_within_one_instant(capture):
    spans = [span(1, 2, 1, name="child", lasts=0, error=True), span(1, 1, name="root", lasts=0)]
    assert kept(simulate(capture(spans), "1/8,errors=1")) == {"root": 1, "child": 1}


def test_cycles_become_roots_and_duplicates_count_once(capture, tmp_path):
    spans = [span(1, 1, 2), span(1, 2, 1, "db"), span(1, 3, 2), span(1, 3, 2), span(2, 1, 1)]
    result = simulate(capture(spans), "1", "--output", tmp_path / "out")
    assert (result["input"]["spans"], result["input"]["duplicates"]) == (4, 1)
    assert result["warnings"] == ["3 spans formed a cycle of parents, and became roots"]
    assert list(by_group(result["edges"])) == [("db", "web")]
    assert sum("parentSpanId" in s for s in read(tmp_path / "out")) == 1


def test_a_chain_100_000_deep(capture):
    depth = 100_000
    spans = [
        span(1, n, n - 1, start=-n / 1e6, lasts=0, error=n == depth) for n in range(1, depth + 1)
    ]
    result = simulate(capture(spans), "0,errors=1/1048576")
    assert result["policy"]["spans"] == depth / 1048576


def test_seeds_repeat_and_differ_whatever_the_trace_ids(capture, tmp_path):
    path = capture(steady({"a": 20}))

    def traces(seed):
        simulate(path, "0.3", "--output", tmp_path / "out", seed=seed)
        return {int(s["traceId"], 16) for s in read(tmp_path / "out")}

    assert traces(1) == traces(1)
    assert traces(-1) != traces(1) != traces(2)
    assert traces(1) < set(range(1, 401))
    assert len(traces(1)) == pytest.approx(120, abs=35)


def test_the_output_has_all_that_was_captured(capture, tmp_path):
    fields = {"events": [{"timeUnixNano": "5", "name": "é"}], "attributes": {"k": "v"}}
    _, captured = one = span(1, 1, traceState="vendor=x,ot=th:0", **fields)
    simulate(capture([one]), "1", "--output", tmp_path / "out")
    (written,) = read(tmp_path / "out")
    assert re.fullmatch(
        r"ot=th:0;rv:\w{14},pts=r:\d+;p:0;sn:\w{16},vendor=x", written["traceState"]
    )
    assert all(written[key] == captured[key] for key in (*fields, "traceId", "endTimeUnixNano"))


def test_a_shared_limit_on_this_host_is_left_alone(capture, monkeypatch):
    opened = []
    cells = "otel_partial_sampler.policy.running.budgets.shared_cells"
    monkeypatch.setattr(cells, lambda name, count: opened.append(name))
    simulate(capture([span(1, 1)]), "limit=5/s,shared=live")
    assert opened == []
    PartialSampler("limit=5/s,shared=live")
    assert opened


def test_the_duration_is_that_of_the_recording(capture):
    later = [span(100 + n, 1, start=86_400 + n) for n in range(6)]
    stream = span(200, 1, start=-3600, lasts=3605)
    result = simulate(capture([*steady({"a": 1}, 11), *later, stream]), "1")
    assert result["input"]["seconds"] == 15


@pytest.mark.parametrize(
    ("tracestate", "sign"),
    [("ot=th:e", "probability 0.125"), ("ot=th:0,pts=r:0;p:0;d:1", "a parent that was dropped")],
)
def test_a_sampled_capture_is_refused(capture, tracestate, sign):
    path = capture([span(1, 1), span(2, 1, traceState=tracestate)])
    status, out, errors = command("simulate", "--policy", "1", path)
    assert (status, out) == (1, "")
    assert "capture.jsonl: these spans were already sampled" in errors
    assert sign in errors
    assert "`suggest` fits a policy to sampled spans" in errors


@pytest.mark.parametrize(("bits", "warns"), [(64, False), (63, False), (60, True), (8, False)])
def test_a_ratio_samplers_trace_ids_are_recognised(capture, bits, warns):
    spans = [span(2**bits - n, 1) for n in range(1, 41)]
    assert ("ratio sampler" in json.dumps(simulate(capture(spans), "1")["warnings"])) == warns
