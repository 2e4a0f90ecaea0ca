"""Tables, CSV and JSON in which users' text stays text, and numbers as people read them."""

import csv
import io
import json
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from ..text import printable

_WIDEST_PADDING = 72
"""A longer cell pushes the rest of its own row aside, and leaves the other rows alone."""


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> None:
    for line in table_lines(header, rows, align):
        print(line)


def table_lines(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> Iterator[str]:
    """`align` has a `<` or a `>` for each column."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [min(max(map(_width, column)), _WIDEST_PADDING) for column in zip(*lines, strict=True)]
    for line in lines:
        pads = (" " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True))
        cells = zip(line, pads, align, strict=True)
        yield "  ".join(c + pad if side == "<" else pad + c for c, pad, side in cells).rstrip()


def use_utf8() -> None:
    """For what programs read. Windows would give a redirected stream its legacy code page."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)


def print_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    use_utf8()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(_csv_cell, header))
    writer.writerows(map(_csv_cell, row) for row in rows)


def print_json(document: object) -> None:
    import msgspec  # not on a plain install, which prints no JSON

    try:  # Asked to indent, `json` leaves its C encoder and takes four times as long.
        print(msgspec.json.format(json.dumps(document, allow_nan=False), indent=2))
    except msgspec.DecodeError:  # half a surrogate pair, as from a file name that is not UTF-8
        print(json.dumps(document, indent=2, allow_nan=False))


def complain(kind: str, message: str) -> None:
    print(f"{kind}: {printable(without_passwords(message))}", file=sys.stderr)


def without_passwords(message: str) -> str:
    """Errors about file names and unknown arguments may quote a mistyped URL, password and all."""
    return re.sub(r"((?::/|//)[^\s:/]*:)\S*@", r"\1***@", message)


def print_warnings(warnings: Iterable[str]) -> None:
    sys.stdout.flush()  # so that they come last, also where both streams go to one place
    for warning in warnings:
        complain("warning", warning)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    visible = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _csv_cell(value: object) -> object:
    """A spreadsheet would run text that begins like a formula. An apostrophe keeps it text."""
    if not isinstance(value, str):
        return "true" if value is True else "false" if value is False else value
    if value[:1].isalnum() and value.isprintable():  # most text, in a third of the time
        return value
    text = printable(value)
    first = unicodedata.normalize("NFKC", text.lstrip()[:1])  # full-width signs count too
    return "'" + text if first in ("=", "+", "-", "@") else text
