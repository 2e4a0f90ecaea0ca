"""The span attributes that this package writes or knows of, and how a weight is spelt in them."""

from typing import Literal

from .threshold import NEVER, Randomness, Threshold

REASON = "partial_sampler.reason"
"""On the entry of a trace that its floor kept whole, and on a span that earned a boost."""
Reason = Literal["whole", "error", "exception", "slow", "match"]
"""A span with several reasons gets the first."""

# On a span that is exported under another parent than its real one:
SKIPPED_SPANS = "partial_sampler.skipped_spans"
REAL_PARENT = "partial_sampler.real_parent_id"

SAMPLE_RATE = "SampleRate"
"""The weight itself. ClickStack reads it as an integer, and takes anything else for 1."""
AZURE_SAMPLE_RATE = "_MS.sampleRate"
"""The probability in percent, from which Azure Monitor makes an integer `itemCount`."""
WEIGHT_ATTRIBUTES = (SAMPLE_RATE, AZURE_SAMPLE_RATE)
"""Written after boosts, over any value that was there. A span of unknown weight gets none."""

SET_AFTER_START = (
    r"(http|http\.response|rpc\.grpc|rpc\.response|db\.response)\.status_code"
    r"|http\.(request|response)\.header\..+|error\.type"
)
"""Attributes that the usual instrumentations set too late for a span's probability."""


def format_weight(attribute: str, threshold: Threshold, randomness: Randomness) -> int | float:
    """The attribute's value for a kept span. A fractional weight is rounded without bias.

    Of the `kept` values of the randomness that reach the threshold, the highest `rest` round up.
    The weights of all of them then add up to exactly 2^56. So at probability 0.3, a third of the
    kept traces get 4, and the others 3.
    """
    kept = NEVER - threshold
    weight, rest = divmod(NEVER, kept)
    if randomness >= NEVER - rest:
        weight += 1
    return weight if attribute == SAMPLE_RATE else 100 / weight


def parse_weight(attribute: str, value: object) -> float | None:
    """None unless the value is a number, or a number as text, that gives a weight of at least 1."""
    try:
        number = float(str(value))
        weight = number if attribute == SAMPLE_RATE else 100 / number
    except (ValueError, ZeroDivisionError):
        return None
    return weight if 1 <= weight <= NEVER else None
