"""The serial numbers that arrived, in a summary that merges and does not grow with the spans.

Each series' numbers are divided into at most 257 blocks of neighbours. A block is a row that says
how many of its numbers arrived, and when those spans started. The blocks of an input are the same
however it was divided into batches.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...wire.serial import LAGS, NUMBERS, split_serial
from ..model.arrays import Array, factorize, to_numpy
from ..model.times import TimeRange
from ..traces.trace_batch import TraceBatch

MERGED_BY = {
    "series": "min",
    "service": "min",
    "first": "min",  # the least number
    "last": "max",
    "spans": "sum",
    "earliest": "min",  # the first start
    "latest": "max",
    "least_reach": "min",  # a start plus its lag: no span with a lower number started after that
    "greatest_reach": "max",
    "worst_lag": "max",
    "traces_end": "min",  # the last start in a span's trace, for the trace where that is earliest
    "traces_begin": "max",  # the first start in a span's trace, for the trace where that is latest
    "longest_trace": "max",  # the time between those two
}
"""A block's columns, each with the function that combines it. Times are in nanoseconds."""

LEAST_BITS = 4
"""A block covers at least 16 numbers."""
BLOCK_BITS = 8
"""A series is divided into at most about 2^8 blocks."""
_INT64 = np.iinfo(np.int64)
_LAST_START = _INT64.max - LAGS[-1]
_FUNCTIONS: dict[str, tuple[np.ufunc, int]] = {
    "min": (np.minimum, _INT64.max),
    "max": (np.maximum, _INT64.min),
    "sum": (np.add, 0),
}


def blocks_in(traces: TraceBatch, times: TimeRange) -> pa.Table | None:
    """The blocks of the numbered spans that start in the time range, if there are any."""
    if not traces.states.serial.any():
        return None
    start = traces.numbers("start").clip(max=_LAST_START)
    rows = np.flatnonzero((traces.states.serial != 0) & times.holds(start))
    if not len(rows):
        return None
    begins, ends = (_combined(h, traces.trace, start)[traces.trace[rows]] for h in ("min", "max"))
    serial = split_serial(traces.states.serial[rows])
    number, start, lags = serial.number.astype(np.int64), start[rows], np.array(LAGS)
    reach = start + lags.take(serial.lag.astype(np.intp))
    service, names = traces.codes("service")
    spans = {
        "series": serial.series.astype(np.int64),
        "service": service[rows],
        "first": number,
        "last": number,
        "spans": np.ones(len(rows), np.int64),
        "earliest": start,
        "latest": start,
        "least_reach": reach,
        "greatest_reach": reach,
        "worst_lag": lags.take(serial.worst_lag.astype(np.intp)),
        "traces_end": ends,
        "traces_begin": begins,
        "longest_trace": ends - begins,
    }
    return _in_blocks(spans, names)


def merged(parts: list[pa.Table]) -> pa.Table:
    table = pa.concat_tables(parts)
    service, names = factorize(table["service"])
    columns = {name: to_numpy(table[name]) for name in MERGED_BY if name != "service"}
    return _in_blocks(columns | {"service": service}, names)


def _in_blocks(rows: dict[str, Array], services: pa.Array) -> pa.Table:
    """Joins the rows that belong in one block. A wider range of numbers gets wider blocks."""
    series, _ = factorize(rows["series"])
    width = _combined("max", series, rows["last"]) - _combined("min", series, rows["first"])
    bits = np.maximum(np.frexp(width)[1] - BLOCK_BITS, LEAST_BITS)
    block, _ = factorize(series * NUMBERS + (rows["first"] >> bits[series]))
    by_name = to_numpy(pc.sort_indices(services))
    rows["service"] = np.argsort(by_name)[rows["service"]]
    blocks = {name: _combined(how, block, rows[name]) for name, how in MERGED_BY.items()}
    return pa.table(blocks | {"service": services.take(by_name[blocks["service"]])})


def _combined(how: str, code: Array, values: Array) -> Array:
    """A value for each code. Measured: Arrow's `group_by` takes three times as long."""
    function, initial = _FUNCTIONS[how]
    found = np.full(code.max() + 1, initial, np.int64)
    function.at(found, code, values)
    return found
