"""Keys and conditions as SQL over the columns of the query's `spans`."""

import re
from collections.abc import Iterable, Sequence

import pyarrow as pa

from ...model.table import attribute_column
from ...query.conditions import ENUMS, FIELDS, NUMBER, Condition
from ...sources.clickhouse.quoting import Literals


class Expressions:
    """`attributes` are the keys that have a column, in the order of those."""

    def __init__(self, attributes: Sequence[str], quote: Literals) -> None:
        self._attributes = attributes
        self._quote = quote

    def value_of(self, key: str) -> str:
        """Text, or NULL for a missing attribute."""
        return f"{list(ENUMS[key])}[{key} + 1]" if key in ENUMS else self._column(key)

    def all_match(self, conditions: Iterable[Condition]) -> str:
        return " AND ".join(map(self.matches, conditions)) or "true"

    def matches(self, condition: Condition) -> str:
        """Never NULL: a span without the attribute meets `!=` and nothing else."""
        key, value = condition.key, condition.value
        column = self._column(key)
        if key == "duration":
            return f"duration {condition.operator} {value}"
        if key in ENUMS:
            fitting = condition.matches_texts(pa.array(ENUMS[key]))
            return f"has({fitting.nonzero()[0].tolist()}, {key})"
        if not isinstance(value, str):
            # Older servers parse some decimals a little off, so both sides go the same way.
            pattern = Literals().string(rf"\A{NUMBER}\z")
            comparison = f"toFloat64OrNull({column}) {condition.operator} toFloat64('{value!r}')"
            return f"ifNull(match({column}, {pattern}) AND {comparison}, false)"
        any_of = " OR ".join(self._fits(column, pattern) for pattern in condition.patterns)
        found = f"({any_of})" if key in FIELDS else f"ifNull({any_of}, false)"
        return f"NOT {found}" if condition.operator == "!=" else found

    def _column(self, key: str) -> str:
        return key if key in FIELDS else attribute_column(self._attributes.index(key))

    def _fits(self, column: str, pattern: str) -> str:
        if "*" not in pattern:
            return f"{column} = {self._quote.string(pattern)}"
        like = re.sub(r"[\\%_]", r"\\\g<0>", pattern).replace("*", "%")
        return f"{column} LIKE {self._quote.string(like)}"
