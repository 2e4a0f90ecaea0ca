r"""The W3C `tracestate` header, by the grammar of Trace Context Level 2.

    list   = member 0*31( OWS "," OWS member )
    member = key "=" value / OWS
    key    = ( lcalpha / DIGIT ) 0*255( lcalpha / DIGIT / "_" / "-" / "*" / "/" / "@" )
    value  = 0*255( chr ) nblk-chr        ; printable ASCII but "," and "=", no space at the end

Every Level 1 key is also a Level 2 key. The API and the Collector know only Level 1:

    key    = lcalpha 0*255( keychr ) / tenant "@" system
    tenant = ( lcalpha / DIGIT ) 0*240( keychr )
    system = lcalpha 0*13( keychr )
    keychr = lcalpha / DIGIT / "_" / "-" / "*" / "/"
"""

import re
from collections.abc import Mapping

MAX_ENTRIES = 32
MAX_VALUE_LENGTH = 256
MAX_HEADER_LENGTH = 8192  # as in the SDK; W3C asks for at least 512
OUR_KEYS = frozenset({"ot", "pts"})

# The limits of the Collector's parser, in pkg/sampling. It refuses the 32nd entry.
_COLLECTOR_MAX_ENTRIES = 31
_COLLECTOR_MAX_LENGTH = 1024
_LONG_ENTRY = 128  # W3C says to remove entries longer than this first.

_MEMBER = (
    r"[ \t]*([a-z0-9][a-z0-9_\-*/@]{0,255})="
    r"([\x20-\x2b\x2d-\x3c\x3e-\x7e]{0,255}[\x21-\x2b\x2d-\x3c\x3e-\x7e])[ \t]*"
)
_LEVEL_1_KEY = r"[a-z][a-z0-9_\-*/]{0,255}|[a-z0-9][a-z0-9_\-*/]{0,240}@[a-z][a-z0-9_\-*/]{0,13}"


def parse_header(header: str) -> dict[str, str]:
    """The entries in order. A header that breaks the grammar has none.

    Of a repeated key the leftmost counts, since a vendor puts its newest entry in front.
    """
    if len(header) > MAX_HEADER_LENGTH:
        return {}
    entries: dict[str, str] = {}
    for member in header.split(","):
        if match := re.fullmatch(_MEMBER, member):
            key, value = match.groups()
            if key in entries:
                continue
            if len(entries) == MAX_ENTRIES:
                return {}
            entries[key] = value
        elif member.strip(" \t"):
            return {}
    return entries


def parse_exported(tracestate: str) -> dict[str, str]:
    """A stored span's entries. Unlike in a header, a malformed one does not void the rest."""
    entries: dict[str, str] = {}
    for member in tracestate.split(","):
        key, _, value = member.strip(" \t").partition("=")
        if key:
            entries.setdefault(key, value)
    return entries


def with_ours(inherited: Mapping[str, str], ot: str, pts: str) -> dict[str, str]:
    """Our two entries, then the other vendors'. A full list loses its rightmost."""
    entries = {"ot": ot, "pts": pts} if ot else {"pts": pts}
    for key, value in inherited.items():
        if key != "ot" and key != "pts" and len(entries) < MAX_ENTRIES:
            entries[key] = value
    return entries


def header_of(entries: Mapping[str, str]) -> str:
    return ",".join(map("=".join, entries.items()))


def is_level_1_key(key: str) -> bool:
    return re.fullmatch(_LEVEL_1_KEY, key) is not None


def for_collector(entries: Mapping[str, str]) -> dict[str, str]:
    """Without the other vendors' entries that would make the Collector reject all, `th` too."""
    readable = {k: v for k, v in entries.items() if k in OUR_KEYS or is_level_1_key(k)}
    return shortened(readable, _COLLECTOR_MAX_LENGTH, _COLLECTOR_MAX_ENTRIES)


def shortened(
    entries: Mapping[str, str], max_length: int, max_entries: int = MAX_ENTRIES
) -> dict[str, str]:
    """Removes other vendors' entries from the right until the rest fit, the long ones first."""
    left = dict(entries)
    excess = len(header_of(left)) - max_length
    if excess <= 0 and len(left) <= max_entries:
        return left
    sizes = {k: len(f"{k}={v}") for k, v in reversed(left.items()) if k not in OUR_KEYS}
    for key, size in sizes.items():
        if excess > 0 and size > _LONG_ENTRY:
            del left[key]
            excess -= size + len(",")
    for key, size in sizes.items():
        if key in left and (excess > 0 or len(left) > max_entries):
            del left[key]
            excess -= size + len(",")
    return left
