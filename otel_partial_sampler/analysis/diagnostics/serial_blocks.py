"""The serial numbers that arrived, in a summary that merges and does not grow with the spans.

Each series' numbers are divided into at most 257 blocks of neighbours. A block is a row that says
how many of its numbers arrived, and when those spans started. The blocks of an input are the same
however it was divided into batches.
"""

import numpy as np
import pyarrow as pa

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
    "traces_end": "min",  # the last start in a span's trace
    "traces_begin": "max",  # the first start in a span's trace
    "longest_trace": "max",  # the time between those two
}
"""A block's columns, each with the function that combines it. Times are in nanoseconds."""

LEAST_BITS = 4
"""A block covers at least 16 numbers."""
BLOCK_BITS = 8
_LAST_START = np.iinfo(np.int64).max - LAGS[-1]


def blocks_in(traces: TraceBatch, times: TimeRange) -> pa.Table | None:
    """Of the numbered spans that start in the time range, if there are any."""
    if not traces.states.serial.any():
        return None
    start = traces.numbers("start").clip(max=_LAST_START)
    rows = np.flatnonzero((traces.states.serial != 0) & times.holds(start))
    if not len(rows):
        return None
    begins, ends = _extremes(traces.trace, start, start)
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
        "traces_end": ends[rows],
        "traces_begin": begins[rows],
        "longest_trace": ends[rows] - begins[rows],
    }
    blocks = merged(pa.table(spans))
    place = blocks.column_names.index("service")
    return blocks.set_column(place, "service", names.take(blocks["service"]))


def merged(blocks: pa.Table) -> pa.Table:
    """Joins the rows that belong in one block. A wider range of numbers gets wider blocks."""
    series, first = to_numpy(blocks["series"]), to_numpy(blocks["first"])
    least, greatest = _extremes(factorize(series)[0], first, to_numpy(blocks["last"]))
    bits = np.maximum(np.frexp(greatest - least)[1] - BLOCK_BITS, LEAST_BITS)
    keyed = blocks.append_column("block", pa.array(series * NUMBERS + (first >> bits)))
    sums = keyed.group_by("block", use_threads=False).aggregate(list(MERGED_BY.items()))
    return pa.table({name: sums[f"{name}_{how}"] for name, how in MERGED_BY.items()})


def _extremes(code: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """For each row, the least `low` and the greatest `high` among the rows with its code."""
    least, greatest = np.full(code.max() + 1, _LAST_START), np.zeros(code.max() + 1, np.int64)
    np.minimum.at(least, code, low)
    np.maximum.at(greatest, code, high)
    return least[code], greatest[code]
