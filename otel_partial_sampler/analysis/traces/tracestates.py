"""Reads a column of tracestates with one call of `read_sampling` for each distinct form.

Tracestates differ from span to span only in a serial number, an ancestor's id, a randomness, a
stamp and other vendors' entries. We move those digits to columns of their own, and mask them with
`f`s in the text. What is left is a *form*, and a million spans have only a few hundred.
"""

from binascii import unhexlify
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view

from ...wire import serial
from ...wire.exported import ATTRIBUTE_WEIGHT, Sampling, read_sampling
from ...wire.ot import Ot, parse_ot
from ...wire.stamp import MARKER
from ...wire.threshold import MAX_RANDOMNESS
from ...wire.tracestate import parse_exported
from ..model.arrays import Array, factorize, text_bytes, to_numpy

_MASKED_ANCESTOR = (1 << 64) - 1
_MASKED_RANDOMNESS = MAX_RANDOMNESS
_MASKED_SERIAL = ";s0:" + "f" * 16  # a field that no release knows
_DIGITS = np.full(256, 16, np.uint8)
_DIGITS[list(b"0123456789abcdef")] = range(16)


class _Form(NamedTuple):
    sampling: Sampling
    ot: Ot
    serial_is_final: bool
    serial_is_inner: bool
    """`pts` has a serial number, and more text follows it."""


@dataclass(frozen=True)
class Tracestates:
    forms: list[_Form]
    form: Array
    """Each span's place in `forms`."""
    ancestor_digits: Array
    randomness_digits: Array
    stamp_digits: Array
    serial: Array
    """The digits of each span's serial number, or 0."""

    def take(self, rows: Array) -> "Tracestates":
        return replace(
            self,
            form=self.form[rows],
            ancestor_digits=self.ancestor_digits[rows],
            randomness_digits=self.randomness_digits[rows],
            stamp_digits=self.stamp_digits[rows],
            serial=self.serial[rows],
        )

    def column(self, read: Callable[[Sampling], object], dtype: type = bool) -> Array:
        """What the function reads from each span's sampling."""
        return np.array([read(form.sampling) for form in self.forms], dtype).take(self.form)

    @property
    def any_explicit_randomness(self) -> bool:
        """Whether any span's randomness may be other than that of its trace id."""
        ots = (form.ot for form in self.forms)
        return any(ot.randomness is not None or ot.archived_index is not None for ot in ots)

    def ancestor(self) -> Array:
        """The id in each span's `pts`, or 0. `Sampling.ancestor` says whether it may be used."""
        named = self.column(lambda s: s.ancestor or _MASKED_ANCESTOR, np.uint64)
        return np.where(named == _MASKED_ANCESTOR, self.ancestor_digits, named)

    def stamp(self) -> Array:
        """The hash and the tie in each span's `pts`, as one number, or 0."""
        return np.where(self.column(lambda s: s.stamped), self.stamp_digits, np.uint64(0))

    def randomness(self, trace_ids: Array) -> Array:
        """Each span's R, given the low 64 bits of its trace id."""
        ots = [form.ot for form in self.forms]
        least = np.array([ot.randomness_for(0) for ot in ots], np.uint64)
        most = np.array([ot.randomness_for(MAX_RANDOMNESS) for ot in ots], np.uint64)
        masked = np.array([ot.randomness == _MASKED_RANDOMNESS for ot in ots], bool)
        derived = least[self.form] | trace_ids & most[self.form]
        return np.where(masked[self.form], self.randomness_digits, derived)


def read_tracestates(
    tracestates: pa.ChunkedArray, *, attribute_weights: bool = True
) -> Tracestates:
    # Serial numbers make all texts distinct, so they are masked first.
    chunks = [_mask_final_serials(chunk) for chunk in tracestates.chunks if len(chunk)]
    serials = np.concatenate([np.zeros(0, np.uint64), *(numbers for _, numbers in chunks)])
    state, distinct = factorize(pa.chunked_array([texts for texts, _ in chunks], pa.string()))
    distinct, inner_serials = _mask_in_pts(distinct, serial.MARKER)
    distinct, ancestors = _mask_digits(distinct, ";a:", 16)
    distinct, randomness = _mask_digits(distinct, "rv:", 14)
    distinct, stamps = _mask_in_pts(distinct, MARKER)
    shape, distinct = factorize(distinct)
    form, distinct = factorize(_without_other_vendors(distinct))
    texts = distinct.to_pylist()
    if not attribute_weights:
        texts = [
            text.partition(ATTRIBUTE_WEIGHT)[0] if _read_form(text).sampling.by_attribute else text
            for text in texts
        ]
    # Most texts differ only in the index, which no form holds.
    forms: dict[_Form, int] = {}
    form = np.array([forms.setdefault(_read_form(t), len(forms)) for t in texts], np.intp)[form]
    form = form[shape][state]
    serials *= np.array([each.serial_is_final for each in forms], bool)[form]
    inner = np.flatnonzero(np.array([each.serial_is_inner for each in forms], bool)[form])
    serials[inner] = inner_serials[state[inner]]
    return Tracestates(
        forms=list(forms),
        form=form,
        ancestor_digits=ancestors[state],
        randomness_digits=randomness[state],
        stamp_digits=stamps[state],
        serial=serials,
    )


@lru_cache(maxsize=1 << 14)
def _read_form(tracestate: str) -> _Form:
    entries = parse_exported(tracestate)
    pts = entries.get("pts", "")
    return _Form(
        read_sampling(tracestate),
        parse_ot(entries.get("ot", "")),
        serial_is_final=_MASKED_SERIAL in pts,
        serial_is_inner=serial.MARKER in pts,
    )


def _mask_final_serials(texts: pa.StringArray) -> tuple[pa.StringArray, Array]:
    """Most serial numbers end their text, where masking is three times as fast."""
    (data, bounds), numbers = text_bytes(texts), np.zeros(len(texts), np.uint64)
    rows = np.flatnonzero(np.diff(bounds) >= len(_MASKED_SERIAL))
    if not len(rows):
        return texts, numbers

    def fields(data: Array, kind: str, skip: int = 0) -> Array:
        """A value of that type from each byte on."""
        return np.ndarray(len(data) - len(_MASKED_SERIAL) + 1, kind, data, skip, strides=1)

    begins = bounds[1:][rows] - len(_MASKED_SERIAL)
    found = fields(data, "S4")[begins] == serial.MARKER.encode()
    rows, begins = rows[found], begins[found]
    try:
        numbers[rows] = np.frombuffer(unhexlify(fields(data, "V16", 4)[begins].tobytes()), ">u8")
    except ValueError:  # One is malformed.
        return texts, numbers
    if not len(rows):
        return texts, numbers
    data = data.copy()
    fields(data, "S20")[begins] = _MASKED_SERIAL.encode()
    masked = pa.StringArray.from_buffers(len(texts), pa.py_buffer(bounds), pa.py_buffer(data))
    return masked, numbers


def _mask_digits(texts: pa.StringArray, marker: str, count: int) -> tuple[pa.StringArray, Array]:
    """Overwrites the hex number after each text's first marker with `f`s, and returns it, or 0.

    Only a number other than 0 is masked, so whatever was valid or malformed stays so.
    """
    data, bounds = text_bytes(texts)
    numbers, joined = np.zeros(len(texts), np.uint64), data.tobytes()
    if marker.encode() not in joined:
        return texts, numbers
    found = to_numpy(pc.find_substring(texts, marker))
    begins = bounds[:-1] + found + len(marker)
    rows = np.flatnonzero((found >= 0) & (begins + count <= bounds[1:]))
    if not len(rows):
        return texts, numbers
    data = data.copy()
    windows = sliding_window_view(data, count, writeable=True)
    digits = np.zeros((len(rows), 16), np.uint8)
    digits[:, -count:] = _DIGITS[windows[begins[rows]]]
    numbers[rows] = (digits[:, ::2] << 4 | digits[:, 1::2]).view(">u8")[:, 0]
    numbers[rows[np.flatnonzero(digits > 15) // 16]] = 0
    maskable = numbers != 0
    if (all_fs := marker + "f" * count).encode() in joined:
        # A number that really is all `f`s must not be taken for the one that was masked before it.
        genuine = to_numpy(pc.match_substring(texts, all_fs))
        numbers[genuine], maskable = 16**count - 1, maskable & ~genuine
    windows[begins[maskable]] = ord("f")
    masked = pa.StringArray.from_buffers(len(texts), pa.py_buffer(bounds), pa.py_buffer(data))
    return masked, numbers


def _mask_in_pts(texts: pa.StringArray, marker: str) -> tuple[pa.StringArray, Array]:
    """Masks 16 digits in `pts`. Another vendor's entry may have the same marker, in front."""
    markers = text_bytes(texts)[0].tobytes().count(marker.encode())
    if not markers:
        return texts, np.zeros(len(texts), np.uint64)
    if markers > pc.sum(pc.match_substring(texts, marker)).as_py():
        texts = _without_other_vendors(texts)
    return _mask_digits(texts, marker, 16)


def _without_other_vendors(tracestates: pa.StringArray) -> pa.StringArray:
    lists = pc.split_pattern(tracestates, ",")
    members = pc.ascii_trim(lists.values, " \t")
    ours = pc.or_(pc.starts_with(members, "ot"), pc.starts_with(members, "pts"))
    return pc.binary_join(
        pa.ListArray.from_arrays(lists.offsets, pc.if_else(ours, members, "")), ","
    )
