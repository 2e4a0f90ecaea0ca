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
                      for viewers, on a dropped span without `a`: the nearest kept ancestor in an
                      earlier segment, and the dropped spans between that and this segment
    sb 1              beside `b`: spans of the same status and duration may get no such boost
    fl 0 to 56, 63    the exponent of the trace's floor; 63 once the floor has ended
    ow 0 to 56, 63    on an exported span that the floor raised, its own exponent
    un 1              on an exported span: `unusual` judged its outcome, as for all spans like it
    mb 1 to 4         on a dropped span: a boost may yet keep it; 2 if one will, should it fail;
                      3 if one will, should its trace be announced; 4 in either case

Other modules read and write the fields that follow those, in this order:

    `draws.py`    sa, ac, rq, cr, id   signs of a shared or skewed randomness
    `stamp.py`    cs                   which service made a call
    `serial.py`   sn                   an exported span's serial number

A later segment has a randomness of its own, in `rv`, and `r` is the index of that. Ancestry starts
afresh where a segment begins: `a`, `d` and `z` speak only of spans in the same segment, and "the
top" is the segment's. `dr` leaves out spans of probability 0, and is rounded down to a power of 2.

`p` stays beside `b` because ancestry is settled at a span's start. `dr` depends on the randomness,
so it is evidence and never part of an estimate. `ru` shows that a limit was being reached even
where the root is never exported.

Later versions may add fields after `mb`, with keys of two letters or more. Any other deviation
makes the whole entry invalid. 0.1.0 reads as far as `b`. 0.2.0 reads as far as `sb`, and `cs`.
"""

import re
from enum import IntEnum
from typing import NamedTuple

from .threshold import EXPONENTS, NEVER, Threshold, decode, encode, index_of
from .tracestate import MAX_VALUE_LENGTH

_EXPONENT = r"5[0-6]|[1-4]?[0-9]"
_ENTRY = (  # with the ancestor's digits cut out
    rf"r:(?P<r>{_EXPONENT})"
    rf"(?:;p:(?P<p>63|{_EXPONENT})|;t:(?P<t>[0-9a-f]{{1,14}}))?"
    r"(?:;a:)?"
    r"(?:;d:(?P<d>[0-9]{1,9})(?:;z:(?P<z>[0-9]{1,9}))?)?"
    r"(?:;x:(?P<x>1))?"
    rf"(?:;b:(?P<b>{_EXPONENT}))?"
    r"(?:;sg:(?P<sg>[12]))?"
    r"(?:;dr:(?P<dr>[0-9]{1,9}))?"
    r"(?:;ru:(?P<ru>1))?"
    r"(?:;up:(?P<up>(?!0{16})[0-9a-f]{16}\.[0-9]{1,9}))?"
    r"(?:;sb:(?P<sb>1))?"
    rf"(?:;fl:(?P<fl>63|{_EXPONENT}))?"
    rf"(?:;ow:(?P<ow>63|{_EXPONENT}))?"
    r"(?:;un:(?P<un>1))?"
    r"(?:;mb:(?P<mb>[1-4]))?"
    r"(?:;[a-z][a-z0-9]+:[A-Za-z0-9._-]*)*"
)
_SPELLINGS = {threshold: str(exponent) for threshold, exponent in EXPONENTS.items()} | {NEVER: "63"}
_THRESHOLDS = {spelling: threshold for threshold, spelling in _SPELLINGS.items()}
_MAX_COUNT = 999_999_999


class EarlierAncestry(NamedTuple):
    """The nearest kept ancestor in an earlier segment, and the dropped spans between the two."""

    ancestor: int | None = None
    dropped_ancestors: int = 0


class Prospect(IntEnum):
    """Whether a span that was dropped at its start may yet be exported."""

    NONE = 0
    MAYBE = 1
    IF_IT_FAILS = 2
    IF_ANNOUNCED = 3
    IN_EITHER_CASE = 4


class Pts(NamedTuple):
    """The fields from `r` to `mb`. An exponent is held as its threshold."""

    trace_index: int  # r
    threshold: Threshold | None = None  # p or t
    ancestor: int | None = None  # a
    dropped_ancestors: int = 0  # d
    excluded_ancestors: int = 0  # z
    subtree_dropped: bool = False  # x
    boost: Threshold | None = None  # b
    in_segment: bool = False  # sg
    begins_segment: bool = False  # sg:2
    dropped_descendants: int = 0  # dr
    rounded_up: bool = False  # ru
    earlier_ancestry: EarlierAncestry | None = None  # up
    selective_boost: bool = False  # sb
    floor: Threshold | None = None  # fl
    before_floor: Threshold | None = None  # ow
    judged: bool = False  # un
    prospect: Prospect = Prospect.NONE  # mb

    @property
    def names_its_writer(self) -> bool:
        """Whether `a` is the kept span that sent this header, as our propagator writes it."""
        return self.ancestor is not None and not self.dropped_ancestors


def parse_pts(text: str) -> Pts | None:
    """None if the entry is invalid."""
    shape, ancestor = cut_ancestor(text)
    pts = parse_shape(shape)
    return pts._replace(ancestor=ancestor) if pts and ancestor else pts


def cut_ancestor(text: str) -> tuple[str, int | None]:
    """Parts `r:5;a:00f067aa0ba902b7;d:2` into its shape, `r:5;a:;d:2`, and the ancestor's id.

    Traffic has few shapes, so a reader can cache what `parse_shape` makes of each.
    """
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
    field = match.groupdict("")
    if field["z"] and int(field["z"]) > int(field["d"]):
        return None
    earlier = None
    if field["up"]:
        ancestor, _, count = field["up"].partition(".")
        earlier = EarlierAncestry(ancestor=int(ancestor, 16), dropped_ancestors=int(count))
    return Pts(
        trace_index=int(field["r"]),
        threshold=decode(field["t"]) if field["t"] else _THRESHOLDS.get(field["p"]),
        dropped_ancestors=int(field["d"] or 0),
        excluded_ancestors=int(field["z"] or 0),
        subtree_dropped=bool(field["x"]),
        boost=_THRESHOLDS.get(field["b"]),
        in_segment=bool(field["sg"]),
        begins_segment=field["sg"] == "2",
        dropped_descendants=int(field["dr"] or 0),
        rounded_up=bool(field["ru"]),
        earlier_ancestry=earlier,
        selective_boost=bool(field["sb"]),
        floor=_THRESHOLDS.get(field["fl"]),
        before_floor=_THRESHOLDS.get(field["ow"]),
        judged=bool(field["un"]),
        prospect=Prospect(int(field["mb"] or 0)),
    )


def format_pts(
    trace_index: int,
    threshold: Threshold | None = None,
    ancestor: int | None = None,
    dropped_ancestors: int = 0,
    excluded_ancestors: int = 0,
    subtree_dropped: bool = False,
    boost: Threshold | None = None,
    in_segment: bool = False,
    begins_segment: bool = False,
    dropped_descendants: int = 0,
    rounded_up: bool = False,
    earlier_ancestry: EarlierAncestry | None = None,
    selective_boost: bool = False,
    floor: Threshold | None = None,
    before_floor: Threshold | None = None,
    judged: bool = False,
    prospect: Prospect = Prospect.NONE,
) -> str:
    """Takes the fields of `Pts` by keyword. It runs for every header, so it builds no record."""
    text = f"r:{trace_index}"
    if threshold is not None:
        exponent = _SPELLINGS.get(threshold)
        text += f";p:{exponent}" if exponent else f";t:{encode(threshold)}"
    if ancestor is not None:
        text += f";a:{ancestor:016x}"
    if dropped_ancestors:
        text += f";d:{min(dropped_ancestors, _MAX_COUNT)}"
        if excluded_ancestors:
            text += f";z:{min(excluded_ancestors, _MAX_COUNT)}"
    if subtree_dropped:
        text += ";x:1"
    if boost is not None:
        text += f";b:{EXPONENTS[boost]}"
    if in_segment:
        text += ";sg:2" if begins_segment else ";sg:1"
    if dropped_descendants:
        text += f";dr:{min(dropped_descendants, _MAX_COUNT)}"
    if rounded_up:
        text += ";ru:1"
    if earlier_ancestry and earlier_ancestry.ancestor:
        count = min(earlier_ancestry.dropped_ancestors, _MAX_COUNT)
        text += f";up:{earlier_ancestry.ancestor:016x}.{count}"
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
