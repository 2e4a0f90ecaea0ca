"""Weights in the attributes `SampleRate` and `_MS.sampleRate`, on their way into the span table.

They weigh a span that has no threshold, and show whether a threshold still holds. Readers add them
to the tracestate, and look for a mark first, so that other input does not pay for parsing.
"""

from collections.abc import Mapping

from ...wire.attributes import WEIGHT_ATTRIBUTES, parse_weight
from ...wire.exported import ATTRIBUTE_WEIGHT

THRESHOLD_MARK = "th:"
ATTRIBUTE_MARK = "ampleRate"
"""Both attributes' names end in this."""
ROWS_PROBED = 4096
"""Attributes are most of a table's bytes. They are not read if all spans have thresholds, and none
of this many first rows has a weight in an attribute."""
_BYTES_PROBED = 8192


def begins_with_weights(message: bytes) -> bool:
    """The same for each message. Searching all of its bytes would add a tenth to reading."""
    return message.find(ATTRIBUTE_MARK.encode(), 0, _BYTES_PROBED) >= 0


def weight_in(own: Mapping[str, object], resource: Mapping[str, object]) -> float | None:
    """`own` holds only these two attributes. If the span has neither, its resource's count."""
    values = own or resource
    weights = (parse_weight(key, values[key]) for key in WEIGHT_ATTRIBUTES if key in values)
    return next(filter(None, weights), None)


def with_weight(tracestate: str, weight: float | None) -> str:
    return f"{tracestate},{ATTRIBUTE_WEIGHT}={weight!r}".lstrip(",") if weight else tracestate
