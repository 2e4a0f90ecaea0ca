"""Jaeger cuts a trace at its `max_trace_size`, and says so in a warning on the first span."""

import re
from collections.abc import Iterable
from typing import Any

from ..fields import objects

WARNINGS = "@jaeger@warnings"
"""The attribute in which OTLP carries a span's warnings."""

_CUT = re.compile(r"trace has more than ([0-9]{1,12}) spans")


def loss_in(warnings: Iterable[Any]) -> str | None:
    """Each may be a text, a list of texts, or an attribute's typed value."""
    for warning in filter(None, warnings):
        if found := _CUT.search(str(warning)):
            return f"Jaeger cut traces off at {int(found[1]):,} spans, which is its max_trace_size"
    return None


def warnings_among(attributes: Any, field: str) -> list[Any]:
    return [each.get("value") for each in objects(attributes, field) if each.get("key") == WARNINGS]
