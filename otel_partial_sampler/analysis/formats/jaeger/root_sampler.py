"""Weights from Jaeger's own clients, which decide once for a trace and say so on its root."""

from fractions import Fraction

from ....wire.ot import claims_threshold, format_ot, parse_ot
from ....wire.threshold import NEVER, Threshold
from ....wire.tracestate import header_of, parse_exported
from ..records import Json, Record, plain_attributes

SAMPLER_TYPE = "sampler.type"


def with_root_thresholds(records: list[Record]) -> list[Record]:
    """Takes whole traces, and changes their spans. Roots that disagree give no weight."""
    thresholds: dict[str, set[int | None]] = {}
    for _, _, span in records:
        if "parentSpanId" not in span:
            tags = plain_attributes(span.get("attributes", ()))
            if SAMPLER_TYPE in tags:
                thresholds.setdefault(span["traceId"], set()).add(_threshold(tags))
    for _, _, span in records:
        match list(thresholds.get(span["traceId"], ())):
            case [int(threshold)]:
                span["traceState"] = _with_threshold(span.get("traceState", ""), threshold)
    return records


def _threshold(tags: Json) -> int | None:
    """Only the probabilistic sampler's parameter is a probability."""
    try:
        probability = float(str(tags.get("sampler.param")))
    except ValueError:
        return None
    if tags[SAMPLER_TYPE] != "probabilistic" or not 0 < probability <= 1:
        return None
    return NEVER - max(1, round(Fraction(probability) * NEVER))


def _with_threshold(trace_state: str, threshold: Threshold) -> str:
    """A span's own threshold stands, and so does a broken one: that is no known weight."""
    entries = parse_exported(trace_state)
    own = entries.pop("ot", "")
    if claims_threshold(own):
        return trace_state
    return header_of({"ot": format_ot(parse_ot(own), threshold)} | entries)
