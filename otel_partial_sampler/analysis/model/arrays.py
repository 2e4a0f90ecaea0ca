"""Small tools for columns. A run is a stretch of equal neighbours in a sorted column."""

from binascii import unhexlify
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Array = NDArray[Any]

SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio. A product with it has well-mixed high bits."""


def to_numpy(column: pa.Array | pa.ChunkedArray) -> Array:
    return np.asarray(column.to_numpy(zero_copy_only=False))


def factorize(column: pa.ChunkedArray | Array) -> tuple[Array, pa.Array]:
    """A code from 0 up for each value, and the distinct values. Null is a value like any other."""
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return to_numpy(encoded.indices).astype(np.intp), encoded.dictionary


def ranks(values: Array) -> tuple[Array, Array]:
    """Like `factorize`, with the codes in the order of the values."""
    size = len(values)
    if values.dtype == np.intp and 0 <= values.min(initial=0) <= values.max(initial=0) < size:
        present = np.bincount(values) > 0  # three times as fast as hashing
        return (present.cumsum() - 1).take(values), np.flatnonzero(present)
    codes, distinct = factorize(values)
    ordered, rank = np.unique(to_numpy(distinct), return_inverse=True)
    return rank[codes], ordered


def sorted_with_order(numbers: Array) -> tuple[Array, Array]:
    """Whole numbers from 0 up in ascending order, and the place that each of them had."""
    bits = len(numbers).bit_length()
    if int(numbers.max(initial=0)).bit_length() + bits > 63:
        order = np.argsort(numbers, kind="stable")
        return numbers[order], order
    both = np.sort(numbers << bits | np.arange(len(numbers)))  # twice as fast as `argsort`
    return both >> bits, both & (1 << bits) - 1


def least_by(code: Array, values: Array, count: int) -> Array:
    """The least value with each of `count` codes, or infinity."""
    least = np.full(count, np.inf)
    np.minimum.at(least, code, values)
    return least


def greatest_by(code: Array, values: Array, count: int) -> Array:
    """The greatest value with each of `count` codes, and at least 0."""
    greatest = np.zeros(count, values.dtype)
    np.maximum.at(greatest, code, values)
    return greatest


def quotient(dividend: Array, divisor: Array, otherwise: float = 0) -> Array:
    """Their quotient, or `otherwise` where the divisor is 0."""
    found = np.full(len(divisor), otherwise, float)
    return np.asarray(np.divide(dividend, divisor, out=found, where=divisor != 0))


def text_bytes(text: pa.StringArray) -> tuple[Array, Array]:
    """The bytes of all the strings in a row, and the offsets where each begins and ends."""
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(text) + 1, text.offset * 4)
    return np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]], bounds - bounds[0]


def decode_ids(ids: pa.ChunkedArray) -> Array:
    """The 64-bit words of hex ids, all in one row. Empty ids give none."""
    raw = b"".join(unhexlify(text_bytes(part)[0].data) for part in ids.chunks if len(part))
    return np.frombuffer(raw, ">u8").astype(np.uint64)


def run_starts(values: Array) -> Array:
    """Where each run begins."""
    changed = np.ones(len(values), bool)
    changed[1:] = values[1:] != values[:-1]
    return np.flatnonzero(changed)


def spread(per_run: Array, starts: Array, length: int) -> Array:
    """Each run's value, repeated over the run."""
    return np.repeat(per_run, np.diff(starts, append=length))


def places_in_runs(starts: Array, length: int) -> Array:
    """Each item's place in its run, from 0 up."""
    return np.asarray(np.arange(length) - spread(starts, starts, length))


def sums_before(values: Array, starts: Array) -> Array:
    """For each value, the sum of those before it in its run.

    Differences of one cumulative sum would let a huge value spoil the runs after it.
    """
    place = places_in_runs(starts, len(values))
    later = np.flatnonzero(place)
    sums = np.zeros_like(values)
    sums[later] = values[later - 1]
    reach = 1
    while len(later := later[place[later] > reach]):
        sums[later] += sums[later - reach]
        reach *= 2
    return sums
