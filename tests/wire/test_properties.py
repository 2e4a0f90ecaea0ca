"""The tracestate parsers on seeded random text, against the grammars and the API's own parser."""

from hypothesis import given, settings
from hypothesis import strategies as st
from opentelemetry.trace import TraceState

from otel_partial_sampler.wire.exported import Origin, read_sampling
from otel_partial_sampler.wire.ot import EMPTY, Ot, format_ot, parse_ot
from otel_partial_sampler.wire.pts import EarlierAncestry, Pts, format_pts, parse_pts
from otel_partial_sampler.wire.threshold import NEVER, THRESHOLDS
from otel_partial_sampler.wire.tracestate import parse_header
from tests.fuzz.tracestate import check

thresholds = st.sampled_from(THRESHOLDS) | st.integers(0, NEVER - 1)
keys = st.text("abz", min_size=1, max_size=3)
values = st.text([chr(c) for c in range(33, 127) if chr(c) not in ",="], min_size=1, max_size=8)
entries = st.dictionaries(keys, values, max_size=32)
ots = st.builds(
    Ot,
    st.none() | thresholds,
    st.none() | st.integers(0, NEVER - 1),
    st.none() | st.integers(0, 62),
    st.sampled_from([(), ("x:1",), ("k2:A.b_-", "e:")]),
    st.none(),
)
ptses = st.builds(
    Pts,
    st.integers(0, 56),
    st.none() | st.just(NEVER) | thresholds,
    st.none() | st.integers(1, 2**64 - 1),
    st.integers(0, 999_999_999),
    st.integers(0, 999_999_999),
    st.booleans(),
    st.none() | st.sampled_from(THRESHOLDS),
    in_segment=st.booleans(),
    begins_segment=st.booleans(),
    dropped_descendants=st.integers(0, 999_999_999),
    rounded_up=st.booleans(),
    earlier_ancestry=st.none()
    | st.builds(EarlierAncestry, st.integers(1, 2**64 - 1), st.integers(0, 999_999_999)),
    selective_boost=st.booleans(),
    floor=st.none() | st.sampled_from([*THRESHOLDS, NEVER]),
    before_floor=st.none() | st.sampled_from([*THRESHOLDS, NEVER]),
).map(
    lambda pts: pts._replace(
        excluded_ancestors=min(pts.excluded_ancestors, pts.dropped_ancestors),
        in_segment=pts.in_segment or pts.begins_segment,
    )
)
junk = st.sampled_from(
    [*";:,= \t\n0f8AFx_+-\u0663\u00b2\x00", "", "th:", "p:", "0x", ",ot=", "f" * 300]
)


@st.composite
def nearly_valid(draw):
    ot, pts = draw(ots), draw(ptses)
    text = f"ot={format_ot(ot, ot.threshold)},pts={format_pts(*pts)},k=v"
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(junk) + text[at + draw(st.integers(0, 2)) :]
    return text


@settings(max_examples=400)
@given(nearly_valid() | st.text())
def test_no_text_raises_or_invents_a_weight(text):
    check(text)


@given(entries, st.sampled_from([",", " ,\t", ",,"]))
def test_a_header_reads_as_the_api_reads_it(expected, comma):
    header = comma.join(map("=".join, expected.items()))
    assert list(parse_header(header).items()) == list(expected.items())
    assert parse_header(header) == dict(TraceState.from_header([header]))


@given(entries.filter(bool), st.sampled_from(["A=1", "k", "=1", "k=", "k=é", "k=a=b", "k=a\n"]))
def test_one_bad_member_voids_a_header(good, bad):
    members = list(map("=".join, good.items()))
    assert parse_header(",".join([*members, bad])) == {}


@given(entries.filter(bool), values)
def test_a_repeated_key_costs_only_the_repeat(good, value):
    members = [*map("=".join, good.items()), f"{next(iter(good))}={value}"]
    assert list(parse_header(",".join(members)).items()) == list(good.items())


@given(ots)
def test_ot_reads_back(ot):
    assert parse_ot(format_ot(ot, ot.threshold)) == ot


@given(ptses)
def test_pts_reads_back_whatever_later_versions_append(pts):
    assert parse_pts(format_pts(*pts)) == pts
    assert parse_pts(format_pts(*pts) + ";later:1.b") == pts


@given(thresholds, st.none() | ptses, entries, st.sampled_from(["", "Broken,", "=,,"]))
def test_th_alone_gives_the_weight_unless_our_sampler_knew_none(threshold, pts, others, broken):
    ours = [f"ot={format_ot(EMPTY, threshold)}", *([f"pts={format_pts(*pts)}"] if pts else [])]
    sampling = read_sampling(broken + ",".join([*map("=".join, others.items()), *ours]))
    assert sampling == read_sampling(",".join(reversed(ours)))
    if pts and pts.threshold is None and pts.boost is None and not pts.names_its_writer:
        assert (sampling.threshold, sampling.later_threshold) == (None, threshold)
    else:
        assert sampling.threshold == threshold
    assert (sampling.origin is Origin.PLAIN) == (pts is None)
