"""Callers in estimates: as a key, and how hashes get their names back."""

import re

import pyarrow as pa
import pytest
from opentelemetry.sdk.trace.sampling import ALWAYS_ON
from opentelemetry.trace import SpanKind, StatusCode

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.traces.tracestates import read_tracestates
from otel_partial_sampler.cli import main
from otel_partial_sampler.wire.stamp import hash_of
from tests.exact.running import export
from tests.support.sdk import Service, headers_of
from tests.support.synthetic import random_bits

CHECKOUT = "#c7761e58"
ALIKE = ("service-40850", "service-9049")  # the first two such names with one hash
TRACES = 8


def service(policy, name, stamp=None):
    return Service(policy, name, service=stamp or name)


@pytest.fixture
def run(tmp_path):
    """Runs each chain of services once for each pattern of the randomness's top three bits."""

    def run(*chains, **options):
        for number, chain in enumerate(chains):
            for pattern in range(TRACES):
                chain[0].ids.trace_id = number + 1 << 64 | pattern << 53 | random_bits(53, number)
                headers = None
                for each in chain:
                    span = each.start("call", headers, kind=SpanKind.SERVER, **options)
                    headers = headers_of(span)
                    span.end()
        services = {id(each): each for chain in chains for each in chain}
        return export(services, tmp_path / "spans.jsonl")

    return run


def counts(result):
    return {tuple(row.group.values()): row.estimate for row in result.rows}


def test_an_edge_is_exact_however_seldom_its_caller_is_kept(run):
    result = estimate("calls", run([service("1/8", "checkout"), service(1, "cart")]))
    (row,) = result.rows
    assert row.group == {"from": "checkout", "to": "cart"}
    assert (row.estimate, row.stderr, result.warnings) == (TRACES, 0, [])


@pytest.mark.parametrize("policy", [0, "1e-9"])
def test_a_caller_without_kept_spans_shows_as_its_hash(run, policy):
    path = run([service(1, "front"), service(policy, "checkout"), service("1/2", "cart")])
    assert counts(estimate("calls", path)) == {(CHECKOUT, "cart"): TRACES}
    for caller in ("checkout", CHECKOUT, "*"):
        assert counts(estimate("spans", path, where=f"caller={caller}")) == {(): TRACES}


@pytest.mark.parametrize("measure", ["spans", "traces"])
def test_caller_is_a_key(run, measure):
    front, checkout, cart = (
        service("1/4", "front"),
        service("1/8", "checkout"),
        service("1/2", "cart"),
    )
    path = run([front, cart], [front, checkout, cart], [checkout, cart], [cart, cart])
    result = estimate(measure, path, by="caller", where="service=cart")
    assert counts(result) == {("checkout",): 16, ("front",): 8, ("cart",): 8, (None,): 8}
    assert result.warnings == []
    others = estimate("spans", path, where=["service=cart", "caller!=checkout"])
    assert counts(others) == {(): 24}
    assert ("cart", "cart") not in counts(estimate("calls", path))


def test_traces_are_listed_by_caller(run, capsys):
    cart = service("1/2", "cart")
    path = run([service(0, "front"), cart], [service(0, "checkout"), cart])
    assert main(["traces", str(path), "--where", "caller=checkout", "--format", "csv"]) == 0
    _, *rows = capsys.readouterr().out.splitlines()
    assert [int(row[:32], 16) >> 64 for row in rows] == [2] * (TRACES // 2)


@pytest.mark.parametrize(("policy", "shown"), [(0, CHECKOUT), ("1/8", "checkout")])
def test_the_report_selects_by_caller_and_explains_a_hash(run, tmp_path, policy, shown):
    cart, page = service(1, "cart"), tmp_path / "report.html"
    path = run([service(1, "front"), cart], [service(policy, "checkout"), cart])
    assert main(["report", str(path), "--where", "caller=checkout", "-o", str(page)]) == 0
    text = page.read_text("utf-8")
    assert re.findall(r"<title>(\S+) → cart: (\d+)", text) == [(shown, str(TRACES))]
    assert ("is the hash of a caller" in text) == (shown == CHECKOUT)


def test_an_untrusted_stamp_is_not_exported(run):
    cart = service("1,trust_callers=false", "cart")
    path = run([service(0, "checkout"), cart])
    assert counts(estimate("spans", path, by="caller")) == {(None,): TRACES}
    assert "cs:" not in path.read_text()


def test_a_pattern_cannot_select_a_hash(run):
    path = run([service(1, "checkout"), service(1, "cart")])
    result = estimate("spans", path, where="caller=*c*")
    assert counts(result) == {(): 0}
    assert "give the whole name" in result.warnings[0]


@pytest.mark.parametrize(("probability", "caller"), [(1, "front"), ("1/2", "front"), ("1/4", None)])
def test_without_a_stamp_only_a_parent_that_is_always_there_tells(run, probability, caller):
    front = service({"probability": probability, "send_stamp": False}, "front")
    path = run([front, service("1/2", "cart")])
    result = estimate("spans", path, by="caller", where="service=cart")
    assert counts(result) == {(caller,): TRACES}
    assert ["had no stamp" in text for text in result.warnings] == [True] * (caller is None)


def test_an_attribute_named_caller_comes_first(run):
    path = run([service(1, "front"), service(1, "cart")], attributes={"caller": "main.go:7"})
    assert counts(estimate("spans", path, by="caller")) == {("main.go:7",): 2 * TRACES}
    assert counts(estimate("spans", path, where="caller=main*")) == {(): 2 * TRACES}


def test_a_call_to_always_on_counts_once(run):
    path = run([service("1/4", "front"), Service(ALWAYS_ON, "cart")])
    assert counts(estimate("calls", path)) == {("front", "cart"): TRACES}


@pytest.mark.parametrize("stamps", [True, False])
def test_a_call_that_a_boost_kept_counts_once(tmp_path, stamps):
    front = service({"probability": 1, "send_stamp": stamps}, "front")
    cart = service("0,errors=1", "cart")
    call = front.start()
    request = cart.start("request", headers_of(call))
    query = cart.start("query", request)
    query.set_status(StatusCode.ERROR)
    for span in (query, request, call):
        span.end()
    path = export({"front": front, "cart": cart}, tmp_path / "spans.jsonl")
    assert counts(estimate("calls", path)) == {("front", "cart"): 1}


def test_a_service_that_stamps_another_name_is_found_by_its_spans(run):
    renamed = service("1/4", "shop", stamp="checkout")
    result = estimate("calls", run([renamed, service(1, "cart")], [renamed, renamed]))
    assert counts(result) == {("shop", "cart"): TRACES}
    (warning,) = result.warnings
    assert warning.startswith(f"shop stamped calls with {CHECKOUT}")


def test_two_hashes_of_one_service_keep_their_own_rows(run):
    cart = service(1, "cart")
    path = run([service("1/4", "shop", stamp="checkout"), cart], [service("1/4", "shop"), cart])
    assert counts(estimate("calls", path)) == {
        (f"shop ({CHECKOUT})", "cart"): TRACES,
        (f"shop (#{hash_of('shop')})", "cart"): TRACES,
    }


@pytest.mark.parametrize(("names", "stamp"), [(ALIKE, None), (("checkout", "shop"), "checkout")])
def test_services_with_one_hash_count_together(run, names, stamp):
    cart = service(1, "cart")
    result = estimate("calls", run(*([service("1/4", name, stamp), cart] for name in names)))
    assert counts(result) == {(" or ".join(names), "cart"): 2 * TRACES}
    assert "share the hash" in result.warnings[-1]


def test_stamps_add_no_forms_to_read():
    texts = [f"ot=th:8,pts=r:1;p:1;cs:c7761e58{tie:08x}" for tie in range(100)]
    states = read_tracestates(pa.chunked_array([texts]))
    assert len(states.forms) == 1
    assert states.stamp().tolist() == [0xC7761E58 << 32 | tie for tie in range(100)]


@pytest.mark.parametrize(
    ("text", "stamp"),
    [
        ("x=y;cs:1111111111111111,pts=r:1;cs:2222222222222222", 0x2222222222222222),
        ("x=y;cs:1111111111111111,pts=r:1", 0),
        ("pts=r:1;cs:2222222222222222;later:1", 0x2222222222222222),
        ("pts=r:1;cs:22222222222222222", 0),
        ("pts=r:99;cs:2222222222222222", 0),
        ("pts=r:1;cs:222", 0),
    ],
)
def test_only_a_whole_stamp_in_a_valid_entry_counts(text, stamp):
    assert read_tracestates(pa.chunked_array([[text]])).stamp().tolist() == [stamp]
