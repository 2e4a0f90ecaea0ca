"""W3C Trace Context, Levels 1 and 2, as a service that continues its caller's trace shows it."""

import re
import string

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from opentelemetry import baggage
from opentelemetry.context import Context
from opentelemetry.propagators.textmap import Getter, Setter
from opentelemetry.sdk.trace.sampling import ALWAYS_ON
from opentelemetry.trace import get_current_span, use_span
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from otel_partial_sampler import PartialPropagator
from tests.support.sdk import Service, caller, entries, headers_of, id_of, weight

OURS, STOCK = PartialPropagator(), TraceContextTextMapPropagator()
TRACE, PARENT = "5b8efff798038103d269b633813fc60c", "eee19b7ec3c1b174"
VALUE_CHARACTERS = "".join(chr(c) for c in range(0x20, 0x7F) if chr(c) not in ",=")
KEY_CHARACTERS = string.ascii_lowercase + string.digits + "_-*/"


class HttpFields(Getter):
    """Reads a list of (name, value), where names have any case and may repeat."""

    def get(self, carrier, key):
        return [value for name, value in carrier if name.lower() == key] or None

    def keys(self, carrier):
        return [name for name, _ in carrier]


def traceparent(version="00", trace=TRACE, parent=PARENT, flags="01"):
    return f"{version}-{trace}-{parent}-{flags}"


def members(count):
    return [f"vendor{i}={i}" for i in range(count)]


def onward(*fields):
    """The headers that a service sends while it serves a request with these."""
    span = Service(1).tracer.start_span("serve", OURS.extract(fields, getter=HttpFields()))
    headers = headers_of(span)
    assert re.fullmatch(rf"00-[0-9a-f]{{32}}-{id_of(span):016x}-0[13]", headers["traceparent"])
    return headers


def continues(headers):
    return TRACE in headers["traceparent"]


def others(headers):
    """The other vendors' entries, in order."""
    return [m for m in headers["tracestate"].split(",") if not m.startswith(("ot=", "pts="))]


def onward_with(*tracestates):
    headers = onward(("traceparent", traceparent()), *(("tracestate", t) for t in tracestates))
    assert continues(headers)
    return others(headers)


def passed_through(headers, propagator=OURS):
    """What a service that starts no span sends on."""
    sent = {}
    propagator.inject(sent, propagator.extract(headers))
    return sent


@pytest.mark.parametrize(
    "header",
    [
        traceparent(),
        *(traceparent(flags=flags) for flags in ("00", "02", "03", "09", "ff")),
        *(f"{a}{traceparent()}{b}" for a in ("", " ", "\t", " \t ") for b in (" ", "\t", "")),
        *(traceparent(version) for version in ("01", "a7", "fe")),
        traceparent("01") + "-",
        traceparent("a7") + "-fields of a later version",
    ],
)
def test_a_valid_traceparent_is_continued_in_version_00(header):
    assert continues(onward(("traceparent", header)))


def spoilt(field):
    """Too short, too long, upper case, and each thing that `int(x, 16)` would let through."""
    ends = [c + field[1:] for c in ".g+ \N{ARABIC-INDIC DIGIT ONE}"] + [field[:-1] + "."]
    return ["", field[1:], field + "0", "A" + field[1:], field[0] + "_" + field[2:], *ends]


@pytest.mark.parametrize(
    "header",
    [
        "",
        *(traceparent(version) for version in ("ff", "0000", *spoilt("01"))),
        *(traceparent(trace=trace) for trace in ("0" * 32, "0x" + TRACE[2:], *spoilt(TRACE))),
        *(traceparent(parent=parent) for parent in ("0" * 16, *spoilt(PARENT))),
        *(traceparent(flags=flags) for flags in spoilt("01")),
        *(traceparent() + tail for tail in (".", "-", "-more", "\n", "," + traceparent())),
        traceparent().replace("-", "_"),
        traceparent("a7") + ".more",
        traceparent("a7")[:-1],
        traceparent("a7", trace="0" * 32),
        traceparent("a7") + "-" + "x" * 457,
    ],
)
def test_an_invalid_traceparent_restarts_the_trace_without_its_tracestate(header, caplog):
    fields = [("traceparent", header), ("tracestate", "acme=1")]
    assert OURS.extract(fields, getter=HttpFields()) == Context()
    headers = onward(*fields)
    assert not continues(headers)
    assert others(headers) == []
    assert not caplog.records


def test_two_traceparents_or_none_restart_the_trace():
    assert not continues(onward(*[("traceparent", traceparent())] * 2))
    assert others(onward(("tracestate", "acme=1"))) == []


def test_header_names_have_any_case_and_no_other_spelling():
    headers = onward(("TraceParent", traceparent()), ("TRACESTATE", "acme=1"))
    assert continues(headers)
    assert others(headers) == ["acme=1"]
    assert set(headers) == OURS.fields == {"traceparent", "tracestate"}
    for mark in "-._":
        assert not continues(onward((f"trace{mark}parent", traceparent())))
        assert not others(onward(("traceparent", traceparent()), (f"trace{mark}state", "acme=1")))


def test_sampled_and_random_flags_pass_and_unknown_flags_are_cleared():
    for flags in range(256):
        sent = passed_through({"traceparent": traceparent(flags=f"{flags:02x}")})
        assert sent == {"traceparent": traceparent(flags=f"{flags & 3:02x}")}


def test_each_call_has_the_trace_id_and_its_own_parent_id():
    service = Service(1)
    request = service.start(parent={"traceparent": traceparent()})
    sent = [headers_of(service.start(parent=request))["traceparent"].split("-") for _ in range(3)]
    assert {trace for _, trace, _, _ in sent} == {TRACE}
    assert len({parent for _, _, parent, _ in sent} - {PARENT}) == 3


@pytest.mark.parametrize(
    "member",
    [
        f"{KEY_CHARACTERS}={VALUE_CHARACTERS}",
        f"{KEY_CHARACTERS}@s0_-*/=1",
        "acme=  leading and inner spaces",
        "k" * 256 + "=1",
        "acme=" + "v" * 256,
        "t" * 241 + "@" + "s" * 14 + "=1",
        # Level 2 lifts Level 1's rules on where digits and `@` may stand.
        *(f"{key}=1" for key in ("7up", "a@", "a@@b", "a@b@c", "t" * 242 + "@s", "t@" + "s" * 15)),
    ],
)
def test_a_valid_entry_is_passed_on(member):
    assert onward_with(f"first=1,{member}") == ["first=1", member]


@pytest.mark.parametrize(
    "member",
    [
        *(f"{key}=1" for key in ("", "Acme", "a.b", "a b", "a ", "@a", "_a", "é", "k" * 257)),
        *(f"acme={value}" for value in ("", " ", "a=b", "a\tb", "a\n", "é", "\x7f", "v" * 257)),
        "acme",
    ],
)
def test_an_invalid_entry_voids_the_tracestate_alone(member, caplog):
    assert onward_with(f"first=1,{member}") == []
    assert onward_with("first=1", member) == []
    assert not caplog.records


@pytest.mark.parametrize("repeat", ["first=1", "first=2"])
def test_a_repeated_key_costs_only_the_repeat(repeat, caplog):
    assert onward_with(f"first=1,{repeat},last=3") == ["first=1", "last=3"]
    assert onward_with("first=1", repeat) == ["first=1"]
    assert not caplog.records


def test_a_weight_survives_another_vendors_repeat():
    span = Service("parent").start(parent=caller("acme=1,ot=th:c,acme=2"))
    assert weight(entries(span)) == 4


@pytest.mark.parametrize(
    "fields",
    [
        ["z=1,a=2,m=3"],
        ["z=1", "a=2,m=3"],
        ["", "z=1,a=2", " ", "m=3", ""],
        [",z=1,,a=2, \t,m=3,"],
        ["\t z=1 \t, \ta=2\t,  m=3 \t"],
    ],
)
def test_fields_are_joined_in_order_without_blanks(fields):
    assert onward_with(*fields) == ["z=1", "a=2", "m=3"]


def test_an_empty_tracestate_is_accepted_and_not_sent():
    assert onward_with("") == []
    assert "tracestate" not in passed_through({"traceparent": traceparent(), "tracestate": ""})


def test_there_are_32_entries_at_most_and_the_rightmost_make_room():
    full = {"traceparent": traceparent(), "tracestate": ",".join(members(32))}
    assert passed_through(full) == full
    assert onward_with(*members(32)) == members(30)
    assert onward_with(*members(33)) == []


def test_a_header_that_our_entries_make_too_long_loses_its_last_long_entry():
    long = [f"{letter * 255}={'v' * 254}" for letter in "abcdefghijklmnop"]
    assert len(",".join([*long, "short=1"])) == 8183
    assert onward_with(*long, "short=1") == [*long[:-1], "short=1"]


@pytest.mark.parametrize("sampler", [1, ALWAYS_ON], ids=["ours", "another sampler"])
def test_a_changed_entry_moves_to_the_left(sampler):
    span = Service(sampler).start(parent=caller("z=1,pts=r:3;p:1,a=2"))
    keys = [member.partition("=")[0] for member in headers_of(span)["tracestate"].split(",")]
    assert [key for key in keys if key != "ot"] == ["pts", "z", "a"]


def test_an_unchanged_traceparent_goes_with_an_unchanged_tracestate():
    headers = caller("acme=1,ot=th:8,pts=r:3;p:1")
    assert passed_through(headers) == headers


def test_a_kept_span_names_itself_in_the_header_only():
    service = Service("1/4", index=3)
    span = service.start()
    assert headers_of(span)["tracestate"] == f"ot=th:c,pts=r:3;p:2;a:{id_of(span):016x}"
    span.end()
    assert entries(service.spans[0]) == {"ot": "th:c", "pts": "r:3;p:2"}


def test_a_dropped_span_names_its_nearest_kept_ancestor():
    root = Service(1, index=0).start()
    dropped = Service("1/4").start(parent=headers_of(root))
    assert headers_of(dropped)["tracestate"] == f"pts=r:0;p:2;a:{id_of(root):016x}"
    assert headers_of(dropped) == headers_of(dropped, STOCK)


def test_the_current_span_is_the_default_and_no_span_sends_nothing():
    span, with_span, without = Service(1).start(), {}, {}
    with use_span(span):
        OURS.inject(with_span)
    OURS.inject(without)
    assert (with_span, without) == (headers_of(span), {})


@pytest.mark.parametrize("header", [traceparent(), "nonsense"])
def test_the_rest_of_the_context_survives(header):
    context = OURS.extract({"traceparent": header}, baggage.set_baggage("user", "7"))
    assert baggage.get_all(context) == {"user": "7"}


def test_a_carrier_that_raises_is_logged_once_each_way(caplog):
    class Broken(HttpFields, Setter):
        def get(self, *_):
            raise OSError

        set = get

    propagator, context = PartialPropagator(), OURS.extract(caller())
    for _ in range(3):
        assert propagator.extract({}, context, Broken()) is context
        propagator.inject({}, context, Broken())
    assert len(caplog.records) == 2


# Against the stock propagator. We differ on purpose in seven ways, each tested above:
# two traceparents restart the trace; so does a newline after one; unknown flags are cleared;
# keys follow Level 2; a repeated key costs only the repeat; a kept local span names itself; and
# nothing that a caller sends is logged.


def hex_digits(count):
    return st.integers(0, 16**count - 1).map(lambda number: f"{number:0{count}x}")


@st.composite
def now_and_then_mistyped(draw, texts):
    text = draw(texts)
    if draw(st.integers(0, 3)):
        return text
    at = draw(st.integers(0, len(text)))
    typo = draw(st.sampled_from(["", *"0fgF-_.,=; \té"]))
    return text[:at] + typo + text[at + draw(st.integers(0, 1)) :]


BLANKS = st.sampled_from(["", "", " ", "\t"])
VERSIONS = st.sampled_from(["00", "00", "00", "01", "fe", "ff"])
TRACEPARENTS = st.tuples(
    BLANKS,
    st.builds(traceparent, VERSIONS, hex_digits(32), hex_digits(16), hex_digits(2)),
    st.sampled_from(["", "", "", "", " ", "-more"]),
).map("".join)
MEMBERS = st.builds(
    "{}{}={}".format,
    st.sampled_from(string.ascii_lowercase),
    st.text(KEY_CHARACTERS, max_size=3),
    st.text(VALUE_CHARACTERS, min_size=1, max_size=6),
)
TRACESTATES = st.builds(lambda b, m: f"{b},{b}".join(m), BLANKS, st.lists(MEMBERS, max_size=5))


@settings(max_examples=400)
@given(
    now_and_then_mistyped(TRACEPARENTS), st.lists(now_and_then_mistyped(TRACESTATES), max_size=2)
)
def test_we_read_and_write_what_the_stock_propagator_does(parent, states):
    headers = {"traceparent": parent}
    # A key that starts with a digit is Level 2. Older SDKs refuse blanks at a field's ends.
    keys = re.findall(r"(?:^|,)\s*([^=,]+)", ",".join(states))
    if len(set(keys)) == len(keys) and not any(key[0].isdigit() for key in keys):
        headers["tracestate"] = [state.strip(" \t") for state in states]
    ours, stock = (get_current_span(p.extract(headers)).get_span_context() for p in (OURS, STOCK))
    assert (*ours[:4], ours.trace_state.to_header()) == (*stock[:4], stock.trace_state.to_header())

    expected = passed_through(headers, STOCK)
    if expected:
        expected["traceparent"] = f"{expected['traceparent'][:-2]}0{stock.trace_flags & 3}"
    assert passed_through(headers) == expected
