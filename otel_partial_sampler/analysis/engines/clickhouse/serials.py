"""The SQL for `diagnostics/serial_blocks.py`."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ....wire.serial import LAGS, MARKER, NUMBERS
from ...diagnostics.serial_blocks import BLOCK_BITS, LEAST_BITS, MERGED_BY
from .spans import SpansSql, select, with_steps


def blocks_query(spans: SpansSql) -> str:
    """A table is cut by each span's own start, so a span stands in for its trace."""
    lag = f"toInt64({list(LAGS)}[bitAnd({{}}, 15) + 1])"
    field = rf"'(?:^|,)[ \\t]*pts=[^,]*{MARKER}([0-9a-f]{{16}})'"
    numbered = [
        f"reinterpretAsUInt64(reverse(unhex(extract(trace_state, {field})))) AS digits",
        "toInt64(bitShiftRight(digits, 32)) AS series_id",
        f"toInt64(bitAnd(bitShiftRight(digits, 8), {NUMBERS - 1})) AS number",
        f"start + {lag.format('bitShiftRight(digits, 4)')} AS reach",
        f"{lag.format('digits')} AS worst",
        *("service", "start"),
    ]
    of_span = {
        "series": "series_id",
        "service": "service",
        "worst_lag": "worst",
        "longest_trace": "toInt64(0)",
        **dict.fromkeys(("first", "last"), "number"),
        **dict.fromkeys(("least_reach", "greatest_reach"), "reach"),
        **dict.fromkeys(("earliest", "latest", "traces_end", "traces_begin"), "start"),
    }
    # One bit stands for each number, so that a span that was stored twice counts once.
    bit = f"bitShiftLeft(toUInt64(1), number % {1 << LEAST_BITS})"
    narrow = [
        f"toInt64(bitCount(groupBitOr({bit}))) AS own_spans",
        *(f"{MERGED_BY[name]}({value}) AS own_{name}" for name, value in of_span.items()),
    ]
    in_series = "OVER (PARTITION BY own_series)"
    width = f"max(own_last) {in_series} - min(own_first) {in_series}"
    bits = f"greatest(toInt64(floor(log2({width} + 0.5))) + 1 - {BLOCK_BITS}, {LEAST_BITS})"
    steps = {
        "stored": spans.stored(),
        "numbered": select(numbered, "stored", "WHERE digits != 0"),
        "narrow": select(
            narrow, "numbered", f"GROUP BY series_id, bitShiftRight(number, {LEAST_BITS})"
        ),
        "keyed": select(["*", f"bitShiftRight(own_first, {bits}) AS block"], "narrow"),
    }
    columns = [f"{how}(own_{name}) AS `{name}`" for name, how in MERGED_BY.items()]
    return with_steps(steps, select(columns, "keyed", "GROUP BY own_series, block"))


def blocks_of(rows: Sequence[dict[str, Any]]) -> list[pa.Table]:
    return [pa.Table.from_pylist(rows)] if rows else []
