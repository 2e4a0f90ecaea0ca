"""Our tracestate entry, such as `pts=r:5;p:3;a:00f067aa0ba902b7;d:2`. Fields keep this order.

    r  0 to 56        the trace's index
    p  0 to 56, 63    the span's exponent at its start; 63 is probability 0
    t  1*14 lchex     in place of `p`, a threshold that is no power of 1/2; neither: unknown
    a  16 lchex       the nearest ancestor that was kept at its start
    d  1*9 DIGIT      the dropped spans between that ancestor (or the top) and this span
    z  1*9 DIGIT      how many of those have probability 0, and so are missing from every trace
    x  1              a rule drops this span with all its descendants
    b  0 to 56        on an exported span, the exponent of its boost
    sg 1, 2           the span lies in a later segment of its trace; 2 if it also begins it
    dr 1*9 DIGIT      on an exported local root, how many spans under it this process dropped
    ru 1              the span's probability was below 1, and mixing rounded it up to 1
    up 16 lchex "." 1*9 DIGIT
                      for viewers, on a dropped span without `a`: the nearest kept ancestor above
                      its segment, and the dropped spans between that and the segment
    sb 1              beside `b`: spans of the same status and duration may get no such boost
    fl 0 to 56, 63    the exponent of the trace's floor; 63 once the floor has ended
    ow 0 to 56, 63    on an exported span that the floor raised, its own exponent
    un 1              on an exported span: `unusual` judged its outcome, as for all spans like it
    mb 1 to 4         on a dropped span: a boost may yet keep it; 2 if one will, should it fail;
                      3 if one will, should its trace be announced; 4 in either case
    sa, ac, rq, cr, id  signs of a shared or skewed randomness, which `draws.py` reads and writes
    cs 16 lchex       the caller's stamp, which `stamp.py` reads and writes

A later segment has a randomness of its own, in `rv`, and `r` is the index of that. Ancestry starts
afresh where a segment begins: `a`, `d` and `z` speak only of spans in the same segment, and "the
top" is the segment's. `dr` leaves out spans of probability 0, and is rounded down to a power of 2.

Later versions may add fields after `mb`, with longer keys. Any other deviation voids the entry.
"""

import re
from enum import IntEnum
from typing import NamedTuple

from .threshold import EXPONENTS, NEVER, THRESHOLDS, decode, encode, index_of
from .tracestate import MAX_VALUE_LENGTH

_EXPONENT = r"5[0-6]|[1-4]?[0-9]"
_ENTRY = (  # with the ancestor's digits cut out
    rf"r:({_EXPONENT})(?:;p:(63|{_EXPONENT})|;t:([0-9a-f]{{1,14}}))?"
    r"(?:;a:)?(?:;d:([0-9]{1,9})(?:;z:([0-9]{1,9}))?)?"
    rf"(;x:1)?(?:;b:({_EXPONENT}))?(?:;sg:([12]))?(?:;dr:([0-9]{{1,9}}))?"
    r"(;ru:1)?(?:;up:((?!0{16})[0-9a-f]{16})\.([0-9]{1,9}))?(;sb:1)?"
    rf"(?:;fl:(63|{_EXPONENT}))?(?:;ow:(63|{_EXPONENT}))?(;un:1)?(?:;mb:([1-4]))?"
    r"(?:;[a-z][a-z0-9]+:[A-Za-z0-9._-]*)*"
)
_SPELLINGS = {threshold: str(exponent) for threshold, exponent in EXPONENTS.items()} | {NEVER: "63"}
_THRESHOLDS = {spelling: threshold for threshold, spelling in _SPELLINGS.items()}
_MAX_COUNT = 999_999_999


class Above(NamedTuple):
    """The nearest kept ancestor above a segment, and the dropped spans in between."""

    ancestor: int | None = None
    skipped: int = 0


class Prospect(IntEnum):
    """Whether a span that was dropped at its start may yet be exported."""

    NONE = 0
    MAYBE = 1
    IF_IT_FAILS = 2
    IF_ANNOUNCED = 3
    IN_EITHER_CASE = 4


class Pts(NamedTuple):
    trace_index: int
    threshold: int | None = None
    ancestor: int | None = None
    skipped: int = 0
    excluded: int = 0
    subtree_dropped: bool = False
    boost: int | None = None
    """The boost's threshold."""
    in_segment: bool = False
    begins_segment: bool = False
    dropped: int = 0
    rounded_up: bool = False
    above: Above | None = None
    selective_boost: bool = False
    floor: int | None = None
    """A threshold, as is `before_floor`."""
    before_floor: int | None = None
    judged: bool = False
    prospect: Prospect = Prospect.NONE

    @property
    def names_its_writer(self) -> bool:
        """Whether `a` is the kept span that sent this header, as our propagator writes it."""
        return self.ancestor is not None and not self.skipped


def parse_pts(text: str) -> Pts | None:
    shape, ancestor = cut_ancestor(text)
    pts = parse_shape(shape)
    return pts._replace(ancestor=ancestor) if pts and ancestor else pts


def cut_ancestor(text: str) -> tuple[str, int | None]:
    """The entry's shape, and its ancestor. Shapes are few, so a reader can remember them."""
    if ";a:" not in text:
        return text, None
    before, _, after = text.partition(";a:")
    digits = after[:16]
    if len(digits) < 16 or digits.strip("0123456789abcdef") or len(text) > MAX_VALUE_LENGTH:
        return "", None
    ancestor = int(digits, 16)
    return (f"{before};a:{after[16:]}", ancestor) if ancestor else ("", None)


def parse_shape(text: str) -> Pts | None:
    match = re.fullmatch(_ENTRY, text) if len(text) <= MAX_VALUE_LENGTH else None
    if match is None:
        return None
    r, p, t, d, z, x, b, sg, dr, ru, up, up_skipped, sb, fl, ow, un, mb = match.groups()
    if z and int(z) > int(d):
        return None
    return Pts(
        int(r),
        _THRESHOLDS[p] if p else decode(t) if t else None,
        None,
        int(d) if d else 0,
        int(z) if z else 0,
        x is not None,
        THRESHOLDS[int(b)] if b else None,
        sg is not None,
        sg == "2",
        int(dr) if dr else 0,
        ru is not None,
        Above(int(up, 16), int(up_skipped)) if up else None,
        sb is not None,
        _THRESHOLDS[fl] if fl else None,
        _THRESHOLDS[ow] if ow else None,
        un is not None,
        Prospect(int(mb or 0)),
    )


def format_pts(
    index: int,
    threshold: int | None = None,
    ancestor: int | None = None,
    skipped: int = 0,
    excluded: int = 0,
    subtree_dropped: bool = False,
    boost: int | None = None,
    in_segment: bool = False,
    begins_segment: bool = False,
    dropped: int = 0,
    rounded_up: bool = False,
    above: Above | None = None,
    selective_boost: bool = False,
    floor: int | None = None,
    before_floor: int | None = None,
    judged: bool = False,
    prospect: Prospect = Prospect.NONE,
) -> str:
    text = f"r:{index}"
    if threshold is not None:
        exponent = _SPELLINGS.get(threshold)
        text += f";p:{exponent}" if exponent else f";t:{encode(threshold)}"
    if ancestor is not None:
        text += f";a:{ancestor:016x}"
    if skipped:
        text += f";d:{min(skipped, _MAX_COUNT)}"
        if excluded:
            text += f";z:{min(excluded, _MAX_COUNT)}"
    if subtree_dropped:
        text += ";x:1"
    if boost is not None:
        text += f";b:{EXPONENTS[boost]}"
    if in_segment:
        text += ";sg:2" if begins_segment else ";sg:1"
    if dropped:
        text += f";dr:{min(dropped, _MAX_COUNT)}"
    if rounded_up:
        text += ";ru:1"
    if above and above.ancestor:
        text += f";up:{above.ancestor:016x}.{min(above.skipped, _MAX_COUNT)}"
    if selective_boost:
        text += ";sb:1"
    if floor is not None:
        text += f";fl:{_SPELLINGS[floor]}"
    if before_floor is not None:  # A followed threshold is rounded to a power of 1/2.
        text += f";ow:{_SPELLINGS.get(before_floor) or index_of(before_floor)}"
    if judged:
        text += ";un:1"
    if prospect:
        text += f";mb:{prospect:d}"
    return text
