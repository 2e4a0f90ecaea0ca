"""The columnar reading of tracestates must say what `read_sampling` says of each one."""

import pyarrow as pa
from hypothesis import example, given, settings
from hypothesis import strategies as st

from otel_partial_sampler.analysis.model.arrays import decode_ids
from otel_partial_sampler.analysis.traces.tracestates import read_tracestates
from otel_partial_sampler.wire.exported import read_sampling
from otel_partial_sampler.wire.ot import parse_ot

TRACE_ID = 0x0123456789ABCDEF


def digits(count):
    valid = st.integers(0, 16**count - 1).map(lambda number: f"{number:0{count}x}")
    odd = ("0" * count, "f" * count, "A" * count, "1" * (count - 1), "1" * (count + 1), "é" * 8)
    return valid | st.sampled_from(odd)


ots = st.builds(
    "{}{}{}".format,
    st.sampled_from(("th:0", "th:c", "th:e666", "th:G", "p:3", "")),
    st.just("") | digits(14).map(";rv:{}".format),
    st.sampled_from(("", ";r:5", ";x:y")),
)
entries = st.builds(
    "pts=r:5;p:{}{}{}".format,
    st.sampled_from((0, 2, 63)),
    st.just("") | digits(16).map(";a:{}".format),
    st.sampled_from(("", ";d:2", ";d:1;z:1", ";d:1;b:0")),
)
vendors = st.sampled_from(
    ("dd=s:1;a:00000000000000aa", "x=rv:000000000000bb", "other=1", "otx", "")
)


@st.composite
def tracestates(draw):
    ot = draw(ots)
    members = draw(st.permutations([f"ot={ot}", *draw(st.lists(entries | vendors, max_size=3))]))
    return draw(st.sampled_from((",", " , "))).join(members), parse_ot(ot)


@settings(max_examples=150)
@example([(f"dd=s:1;a:{0xAA:016x},pts=r:5;p:0;a:{'f' * 16},ot=th:0", parse_ot("th:0"))])
@example([(f"x=rv:{0xBB:014x},ot=th:0;rv:{'f' * 14}", parse_ot(f"th:0;rv:{'f' * 14}"))])
@given(st.lists(tracestates(), min_size=1, max_size=5))
def test_every_field_agrees_with_the_plain_reading(examples):
    column = pa.array(["cut off", *(text for text, _ in examples)])[1:]
    states = read_tracestates(pa.chunked_array([column]))
    trace_ids = decode_ids(pa.chunked_array([[f"{TRACE_ID:016x}"] * len(examples)]))
    for row, (text, ot) in enumerate(examples):
        expected, found = read_sampling(text), states.forms[states.form[row]].sampling
        if found.ancestor is not None:
            found = found._replace(ancestor=int(states.ancestor()[row]))
        assert found == expected
        assert int(states.randomness(trace_ids)[row]) == ot.randomness_for(TRACE_ID)


def test_ids_randomness_and_other_vendors_do_not_multiply_the_forms():
    texts = [f"dd=p:{n},ot=th:8;rv:{n:014x},pts=r:1;p:1;a:{n:016x};d:1" for n in range(1, 500)]
    assert len(read_tracestates(pa.chunked_array([texts])).forms) == 1


def test_a_serial_number_is_read_wherever_it_stands_in_our_entry_and_nowhere_else():
    ours, theirs = "pts=r:1;p:0;sn:00000000000000ab", "acme=x;sn:00000000000000cd"
    serials = {
        ours: 0xAB,
        f"{ours},acme=1": 0xAB,
        f"{ours},{theirs}": 0xAB,
        f"{theirs},{ours}": 0xAB,
        f"pts=r:1;p:0,{theirs}": 0,
        f"{theirs},pts=r:1;p:0": 0,
        "pts=r:1;p:0;sn:ab": 0,
        "": 0,
    }
    for more in ({}, {"pts=r:1;p:0;sn:00000000000000xy": 0}):
        texts = serials | more
        states = read_tracestates(pa.chunked_array([list(texts)]))
        assert states.serial.tolist() == list(texts.values())
