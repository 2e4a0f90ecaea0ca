"""OpenTelemetry's own tracestate entry, such as `ot=th:e;rv:e3a1f0c4d2b697`.

    entry = field *( ";" field )          ; at most 256 characters, no key twice
    field = lcalpha *( lcalpha / DIGIT ) ":" *( ALPHA / DIGIT / "." / "_" / "-" )
    th    = 1*14 lchex                    ; the threshold
    rv    = 14 lchex                      ; the randomness
    p, r  = 1*2 DIGIT                     ; exponent and index, from the archived specification

A field that breaks its grammar is left out, and never becomes a weight.

The randomness is `rv`. Without that it follows from the archived `r`, and without either it is the
trace id's low 56 bits. The threshold is `th`, unless a sampler of the archived specification
changed `p` and left our `th`.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from .threshold import (
    BITS,
    EXPONENTS,
    MAX_RANDOMNESS,
    THRESHOLDS,
    Randomness,
    Threshold,
    decode,
    encode,
)
from .tracestate import MAX_VALUE_LENGTH

_FIELD = r"([a-z][a-z0-9]*):([A-Za-z0-9._-]*)"
_THRESHOLD = r"[0-9a-f]{1,14}"
_RANDOMNESS = r"[0-9a-f]{14}"
_ARCHIVED_MAX_INDEX = 62


class Ot(NamedTuple):
    threshold: Threshold | None = None
    """From `th`, else from the archived `p`. None means an unknown weight."""
    randomness: Randomness | None = None
    archived_index: int | None = None
    unknown: tuple[str, ...] = ()
    """Fields that we pass on unread."""
    archived_threshold: Threshold | None = None
    """From `p`."""

    def threshold_since(self, written: Threshold | None) -> Threshold | None:
        """The threshold in force, given the one that we wrote.

        A sampler that knows only `p` sets that, and passes on our `th` as an unknown field.
        """
        stale = self.threshold is not None and self.threshold == written
        return (
            self.archived_threshold
            if stale and self.archived_threshold is not None
            else self.threshold
        )

    def randomness_for(self, trace_id: int) -> Randomness:
        if self.randomness is not None:
            return self.randomness
        if self.archived_index is None:
            return trace_id & MAX_RANDOMNESS
        # That many ones, a zero, and the rest from the trace id.
        ones = min(self.archived_index, BITS)
        return THRESHOLDS[ones] | trace_id & (MAX_RANDOMNESS >> ones + 1)


EMPTY = Ot()


def parse_ot(text: str) -> Ot:
    if len(text) > MAX_VALUE_LENGTH:
        return EMPTY
    fields: dict[str, str] = {}
    for field in text.split(";"):
        if match := re.fullmatch(_FIELD, field):
            if match[1] in fields:
                return EMPTY
            fields[match[1]] = match[2]
        elif field.startswith(("th:", "rv:", "r:")):
            fields[field.partition(":")[0]] = ""  # present, and malformed

    th, rv = fields.pop("th", None), fields.pop("rv", None)
    exponent = _number(fields.pop("p", ""), at_most=BITS)
    r = fields.pop("r", None)
    index = _number(r or "", at_most=_ARCHIVED_MAX_INDEX)
    void = exponent is None or (r is not None and index is None)
    archived = None if void else THRESHOLDS[exponent or 0]
    randomness = int(rv, 16) if rv and re.fullmatch(_RANDOMNESS, rv) else None

    if rv is not None and randomness is None:
        threshold = None  # The randomness that `th` was compared with cannot be read.
    elif th is not None:
        threshold = decode(th) if re.fullmatch(_THRESHOLD, th) else None
    else:
        threshold = archived
    return Ot(
        threshold=threshold,
        randomness=randomness,
        archived_index=index,
        unknown=tuple(map(":".join, fields.items())),
        archived_threshold=archived,
    )


def claims_threshold(text: str) -> bool:
    """Whether the entry has a `th` or a `p`, be it valid or not."""
    return any(field.startswith(("th:", "p:")) for field in text.split(";"))


@lru_cache(maxsize=256)  # without `rv`, a process writes only a few
def format_ot(inherited: Ot, threshold: Threshold | None, *, archived: bool = False) -> str:
    """The entry with a new threshold, or with none. `archived` also spells it as `p`."""
    fields = []
    if threshold is not None:
        fields.append("th:" + encode(threshold))
    if inherited.randomness is not None:
        fields.append(f"rv:{inherited.randomness:014x}")
    if archived and threshold in EXPONENTS:
        fields.append(f"p:{EXPONENTS[threshold]}")
    if inherited.archived_index is not None:
        fields.append(f"r:{inherited.archived_index}")
    text = ";".join((*fields, *inherited.unknown))
    if len(text) > MAX_VALUE_LENGTH:
        text = text[: MAX_VALUE_LENGTH + 1].rpartition(";")[0]
    return text


def _number(digits: str, at_most: int) -> int | None:
    return int(digits) if len(digits) <= 2 and digits.isdigit() and int(digits) <= at_most else None
