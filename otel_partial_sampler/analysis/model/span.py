"""A span as users' functions see it, and the downsampling step of the paper's Algorithm 1.

A level is a weight. Downsampling a trace to a level gives exactly the spans and ancestry that
would have been exported, had the trace's randomness been just high enough for spans of that weight.
`traces/ancestry.py` has a worked example.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any


@dataclass(eq=False, slots=True, kw_only=True)
class Span:
    """One exported span. Times are nanoseconds since 1970."""

    name: str = ""
    service: str = ""
    kind: str = "internal"
    status: str = "unset"
    start: int = 0
    end: int = 0
    attributes: Mapping[str, Any] = field(default_factory=dict)
    trace_id: str = ""
    span_id: str = ""
    weight: float = 1
    """1 / probability. Integers and fractions give exact estimates."""
    parent: "Span | None" = field(default=None, repr=False)
    """The nearest exported ancestor that is known."""
    skipped: int = 0
    """How many ancestors are known to be missing between this span and `parent`, or the root."""
    direct: bool = True
    """Whether all of those have probability 0, so that no trace ever shows them."""
    bridges: bool = True
    """Whether its sampler passes on ancestors over dropped spans, as those that write `pts` do."""
    start_weight: float = 1
    """Its weight before a boost lowered it, or infinity if only the boost kept it."""

    @property
    def duration(self) -> float:
        """In seconds, and 0 for a span that ends before it starts."""
        return max(self.end - self.start, 0) / 1e9


def levels_of(spans: Sequence[Span]) -> list[float]:
    """The weights at which the exported trace changes, lightest first."""
    return sorted({level for span in spans for level in (span.weight, _start_weight(span))} - {inf})


def downsample(spans: Sequence[Span], level: float) -> list[Span]:
    """Copies of the spans up to that weight, with the ancestors that they would have had."""
    copies = {span: replace(span) for span in spans if span.weight <= level}
    ancestors = {span: copy for span, copy in copies.items() if _start_weight(span) <= level}
    bridges: dict[Span, tuple[Span | None, int]] = {}

    def bridge(over: Span) -> tuple[Span | None, int]:
        """For a span that is no ancestor at this level, the next that is, and the spans skipped."""
        path = []
        span: Span | None = over
        while span is not None and span not in ancestors and span not in bridges:
            path.append(span)
            bridges[span] = None, 1  # also ends a walk around a cycle
            span = span.parent if span.bridges else None
        end, skipped = (None, 0) if span is None else bridges.get(span) or (ancestors[span], 0)
        for span in reversed(path):
            skipped += 1 + (span.skipped if span.bridges else 0)
            bridges[span] = end, skipped
        return end, skipped

    for span, copy in copies.items():
        if span not in ancestors:
            copy.start_weight = inf
        if span.parent in ancestors:
            copy.parent = ancestors[span.parent]
        elif span.parent is not None:
            copy.parent, skipped = bridge(span.parent) if span.bridges else (None, 1)
            copy.skipped += skipped
            copy.direct = False
    return list(copies.values())


def _start_weight(span: Span) -> float:
    """The level from which this span is an ancestor: its children start before any boost."""
    return max(span.weight, span.start_weight)
