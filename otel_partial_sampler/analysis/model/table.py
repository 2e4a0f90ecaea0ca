"""The span table: what every source produces and every engine consumes.

It has one row for each span as delivered, in no order, duplicates included.
"""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

KINDS = ("unspecified", "internal", "server", "client", "producer", "consumer")
STATUSES = ("unset", "ok", "error")
ERROR = STATUSES.index("error")

_COLUMNS = (
    ("trace_id", pa.string()),  # 32 lowercase hex digits
    ("span_id", pa.string()),  # 16 lowercase hex digits
    ("parent_id", pa.string()),  # likewise, or empty on a root
    ("trace_state", pa.string()),  # as the W3C header spells it, plus any ATTRIBUTE_WEIGHT
    ("service", pa.string()),
    ("name", pa.string()),
    ("kind", pa.int8()),  # a position in KINDS
    ("status", pa.int8()),  # a position in STATUSES
    ("start", pa.int64()),  # nanoseconds since 1970
    ("end", pa.int64()),
)

ALL_ATTRIBUTES = "attributes"
"""A column of JSON objects with typed values: the resource's attributes, then the span's."""
FAILURE = "failure"
"""A column of what `failure.format_failure` gives, which is null for most spans."""


class Wanted(NamedTuple):
    """The span table's columns beyond the fixed ones."""

    attributes: Sequence[str] = ()
    all_attributes: bool = False
    failures: bool = False

    @property
    def any_attributes(self) -> bool:
        return bool(self.attributes) or self.all_attributes or self.failures


NO_ATTRIBUTES = Wanted()


def attribute_column(position: int) -> str:
    """Columns are named by position, so that no attribute's key ever reaches a query."""
    return f"attribute_{position}"


def schema(wanted: Wanted = NO_ATTRIBUTES) -> pa.Schema:
    """The fixed columns, which hold no nulls, and one column for each attribute asked for.

    An attribute is the span's, else its resource's, else null. It is held as text: strings as
    they are, and other values as JSON spells them (`500`, `0.25`, `true`, `["a","b"]`).
    """
    extra = [attribute_column(position) for position in range(len(wanted.attributes))]
    if wanted.all_attributes:
        extra.append(ALL_ATTRIBUTES)
    if wanted.failures:
        extra.append(FAILURE)
    return pa.schema([*_COLUMNS, *((name, pa.string()) for name in extra)])
