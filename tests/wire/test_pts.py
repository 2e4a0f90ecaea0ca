import re
from itertools import product

import pytest

from otel_partial_sampler.wire.pts import EarlierAncestry, Prospect, Pts, format_pts, parse_pts
from otel_partial_sampler.wire.stamp import hash_of, stamped
from otel_partial_sampler.wire.threshold import NEVER, THRESHOLDS

RELEASED = {
    "r:0": Pts(0),
    "r:0;p:0;ru:1": Pts(0, 0, rounded_up=True),
    "r:0;p:2;sg:1;up:00000000000000ab.3": Pts(
        0, THRESHOLDS[2], in_segment=True, earlier_ancestry=EarlierAncestry(0xAB, 3)
    ),
    "r:0;p:2;b:0;sb:1": Pts(0, THRESHOLDS[2], boost=0, selective_boost=True),
    "r:2;p:1;sg:2": Pts(2, THRESHOLDS[1], in_segment=True, begins_segment=True),
    "r:2;p:1;d:1;sg:1": Pts(2, THRESHOLDS[1], dropped_ancestors=1, in_segment=True),
    "r:0;p:0;dr:64": Pts(0, 0, dropped_descendants=64),
    "r:5;p:3;a:00f067aa0ba902b7;d:2": Pts(5, THRESHOLDS[3], 0xF067AA0BA902B7, 2),
    "r:3;t:b333": Pts(3, 0xB333 << 40),
    "r:1;p:63;d:3;z:2;x:1": Pts(1, NEVER, None, 3, 2, subtree_dropped=True),
    "r:0;p:6;d:2;b:0": Pts(0, THRESHOLDS[6], None, 2, boost=0),
}


@pytest.mark.parametrize(("text", "pts"), RELEASED.items())
def test_stored_entries_keep_their_meaning(text, pts):
    assert parse_pts(text) == parse_pts(text + ";later:1") == pts
    assert format_pts(*pts) == text


def test_the_first_release_skips_every_later_field():
    """It takes its own fields, then any of this form, and 256 characters in all."""
    skipped = r"(?:;[a-z][a-z0-9]+:[A-Za-z0-9._-]*)*"
    most = 10**12
    longest = Pts(56, 2**56 - 3, 2**64 - 1, most, most, True, THRESHOLDS[56])
    later = {
        "in_segment": True,
        "begins_segment": True,
        "dropped_descendants": most,
        "rounded_up": True,
        "earlier_ancestry": EarlierAncestry(2**64 - 1, most),
        "selective_boost": True,
        "floor": THRESHOLDS[56],
        "before_floor": THRESHOLDS[56],
        "judged": True,
        "prospect": Prospect.IF_IT_FAILS,
    }
    assert tuple(later) == Pts._fields[7:]
    for chosen in product([False, True], repeat=len(later)):
        fields = {key: later[key] for key, is_set in zip(later, chosen, strict=True) if is_set}
        text = stamped(format_pts(*longest._replace(**fields)), hash_of("cart"), 0xCA11)
        assert re.fullmatch(re.escape(format_pts(*longest)) + skipped, text)
        assert len(text) <= 256


@pytest.mark.parametrize(
    "text",
    [
        "r:57",
        "p:3;r:5",
        "r:5;d:2;z:5",
        "r:5;a:",
        "r:5;a:0000000000000000",
        "r:5;a:00F067AA0BA902B7",
        "r:5;a:00f067aa0ba902b7f",
        "r:5;d:1;a:00f067aa0ba902b7",
    ],
)
def test_a_deviation_voids_the_entry(text):
    assert parse_pts(text) is None
