"""The stamp in `pts`, which names the service that made a call.

    cs = hash tie
    hash = 8 lchex     the start of the SHA-256 of the service's name
    tie  = 8 lchex     the end of the parent's span id

Span 00f067aa0ba902b7 of `checkout` sends `cs:c7761e580ba902b7`. That stays true whoever passes it
on, and so a stamp counts only for a span whose parent id ends in the tie. A service without
this package forwards `pts` under its own span id, so the stamp then names nobody. A malformed stamp
names nobody either, and leaves the rest of the entry valid.

Among 1,000 services, two share a hash with a chance of about 1 in 8,600.
"""

import re
from functools import lru_cache
from hashlib import sha256

MARKER = ";cs:"
TIE_MASK = 0xFFFFFFFF
LABEL = r"#[0-9a-f]{8}"
_STAMP = r"[0-9a-f]{16}"


def hash_of(service: str) -> str:
    return sha256(service.encode(errors="surrogatepass")).hexdigest()[:8]


def label_of(service_hash: str) -> str:
    """How a service is shown if its name is not known."""
    return "#" + service_hash


def hash_meant_by(text: str) -> str:
    """Users may write a caller by its name, or by its label."""
    return text[1:] if re.fullmatch(LABEL, text) else hash_of(text)


def stamped(pts: str, service_hash: str, span_id: int) -> str:
    """The entry with this stamp at its end, in place of any other."""
    return f"{pts.partition(MARKER)[0]};cs:{service_hash}{span_id & TIE_MASK:08x}"


def has_stamp(pts: str) -> bool:
    return re.fullmatch(_STAMP, pts.partition(MARKER)[2].partition(";")[0]) is not None


def hash_in(stamp: str, parent_id: int) -> str | None:
    """None unless the stamp is well formed, and tied to this parent."""
    return _checked(stamp[:8]) if stamp[8:] == f"{parent_id & TIE_MASK:08x}" else None


@lru_cache(maxsize=256)  # A service has few callers.
def _checked(service_hash: str) -> str | None:
    return service_hash if re.fullmatch(LABEL, label_of(service_hash)) else None
