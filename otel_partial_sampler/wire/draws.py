"""The fields of `pts` that say where one fresh, uniform randomness did not alone decide on a trace.

    sa 1*9 DIGIT   beside `sg:2`: the policy's `split_after`, if it is not 256
    ac 1, 2        beside `sg:2`: the request was cut as it arrived, so its real parent is
                   remote; 2 if that parent was sampled
    rq 1*9 DIGIT   how many requests came to this process with this span's randomness, if 4 or more
    cr 1*9 DIGIT   a crowd: how many requests, if 64 or more, lately came with any one randomness
                   and had spans dropped by it
    id 1, 2        1: the process drew `rv`, since its trace ids repeat or are not random
                   2: the randomness that callers lately sent is not uniform, and was used
    fc 1           it followed the sampled flag, which came cleared on other kept callers' requests

They go on the top span of a request or a segment. `rq` and `cr` are rounded down to a power of 2.
Like `dr`, those two, `id` and `fc` are evidence for warnings, and never part of an estimate.
"""

import re
from enum import IntEnum
from typing import NamedTuple

USUAL_SPLIT_AFTER = 256
FEWEST_REQUESTS = 4
FEWEST_IN_CROWD = 64
CLEARED_FLAGS = ";fc:1"

_FIELD = r";(sa|ac|rq|cr|id|fc):([0-9]{1,9})(?=;|$)"
_MOST = 1 << 29


class Arrival(IntEnum):
    """The field `ac`."""

    NOT_CUT = 0
    CUT_UNDER_DROPPED_PARENT = 1
    CUT_UNDER_SAMPLED_PARENT = 2


class Ids(IntEnum):
    """The field `id`."""

    TRUSTED = 0
    REPLACED = 1
    NOT_RANDOM = 2


class DrawSigns(NamedTuple):
    split_after: int = USUAL_SPLIT_AFTER
    arrival: int = Arrival.NOT_CUT
    requests: int = 0
    crowd: int = 0
    ids: int = Ids.TRUSTED
    cleared_flags: bool = False


NO_SIGNS = DrawSigns()


def format_signs(signs: DrawSigns) -> str:
    """The text to append to `pts`."""
    text = ""
    if signs.split_after != USUAL_SPLIT_AFTER:
        text += f";sa:{min(signs.split_after, _MOST)}"
    if signs.arrival:
        text += f";ac:{signs.arrival:d}"
    if signs.requests >= FEWEST_REQUESTS:
        text += f";rq:{_rounded_down(signs.requests)}"
    if signs.crowd >= FEWEST_IN_CROWD:
        text += f";cr:{_rounded_down(signs.crowd)}"
    if signs.ids:
        text += f";id:{signs.ids:d}"
    return text


def parse_signs(pts: str) -> DrawSigns:
    fields = {key: int(digits) for key, digits in re.findall(_FIELD, pts)}
    return DrawSigns(
        split_after=fields.get("sa", USUAL_SPLIT_AFTER),
        arrival=fields.get("ac", 0),
        requests=fields.get("rq", 0),
        crowd=fields.get("cr", 0),
        ids=fields.get("id", 0),
        cleared_flags="fc" in fields,
    )


def _rounded_down(count: int) -> int:
    return min(1 << count.bit_length() - 1, _MOST)
