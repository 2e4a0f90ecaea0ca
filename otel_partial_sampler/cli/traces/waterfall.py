"""Prints one trace as a waterfall in a terminal."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ...text import format_seconds, printable, shortened
from .. import output

if TYPE_CHECKING:
    from ...analysis.browsing.waterfall import Line, Waterfall

_BAR_WIDTH = 20
_DEEPEST_INDENT = 12
_LONGEST_NAME = 48
_LONGEST_VALUE = 100
_LONGEST_PROBLEM = 300
_PYTHON_FRAME = re.compile(r'(?m)^\s*File "(.*)", line (\d+), in (.*)')
_LIBRARY = re.compile(r"(site|dist)-packages|[/\\]lib[/\\]python3")
_OTHER_FRAME = re.compile(r"(?m)^\s+(at .*)")  # Java, JavaScript and .NET


class _Glyphs(NamedTuple):
    fork: str
    end: str
    stem: str
    bar: str


_UNICODE = _Glyphs(fork="├─ ", end="└─ ", stem="│  ", bar="━")
_ASCII = _Glyphs(fork="|- ", end="`- ", stem="|  ", bar="=")


class _Prefix(NamedTuple):
    before: str
    """The tree's lines in front of a span's name."""
    below: str
    """The same for a further line about that span."""


def print_waterfall(waterfall: Waterfall, most: int, more_keys: Sequence[str]) -> None:
    from ...analysis.model.times import format_time

    trace, lines = waterfall.trace, waterfall.lines(most, more_keys=more_keys)
    began, took = format_time(trace.start, precision=10**6), format_seconds(trace.duration)
    print(f"Trace {trace.trace_id} began {began} and took {took}.")
    for sentence in (waterfall.contents, waterfall.why_kept, waterfall.what_is_missing):
        print(printable(sentence))
    print()

    glyphs = _UNICODE if (sys.stdout.encoding or "utf").lower().startswith("utf") else _ASCII
    prefixes = list(_prefixes(lines, glyphs))
    cells = [
        [
            prefix.before
            + "".join(f"[{mark}] " for mark in line.marks)
            + shortened(line.name, _LONGEST_NAME),
            shortened(line.service, _LONGEST_NAME),
            format_seconds(line.offset),
            format_seconds(line.duration),
            _bar(line, glyphs.bar),
            "  ".join(_details(line, more_keys)),
        ]
        for line, prefix in zip(lines, prefixes, strict=True)
    ]
    header = ("span", "service", "start", "duration", f"0{took:>{_BAR_WIDTH - 1}}", "")
    heading, *rows = output.table_lines(header, cells, "<<>><<")
    print(heading)
    for line, prefix, row in zip(lines, prefixes, rows, strict=True):
        print(_in_red(row) if line.failed else row)
        if problem := shortened(line.problem, _LONGEST_PROBLEM):
            place = shortened(_raised_at(line), _LONGEST_VALUE)
            print(prefix.below + _in_red(printable(f"! {problem}  {place}".rstrip())))
    if len(lines) < trace.spans:
        print(
            f"\nThese are {len(lines):,} of {trace.spans:,} spans: where failures began, and the "
            "longest of each operation. --top N draws more."
        )


def _bar(line: Line, glyph: str) -> str:
    first = min(round(line.left * _BAR_WIDTH), _BAR_WIDTH - 1)
    return " " * first + glyph * max(round((line.left + line.width) * _BAR_WIDTH) - first, 1)


def _details(line: Line, more_keys: Sequence[str]) -> Iterator[str]:
    """A URL, a query or a status code needs no key to be recognized."""
    if line.failed:
        yield "error"
    yield from (f"({note})" for note in line.notes)
    shown = {line.failure and line.failure.exception_type}
    for key, value in line.attributes.items():
        text = shortened(" ".join(value.split()), _LONGEST_VALUE)
        if key in more_keys:
            yield f"{key}={text}"
        elif value not in shown:
            shown.add(value)
            yield f"gRPC {text}" if key == "rpc.grpc.status_code" else text


def _raised_at(line: Line) -> str:
    """The innermost frame. For Python, that of the application's own code if it has one."""
    stacktrace = line.failure.stacktrace if line.failure else ""
    if frames := _PYTHON_FRAME.findall(stacktrace):
        own = [frame for frame in frames if not _LIBRARY.search(frame[0])]
        path, number, function = (own or frames)[-1]
        return f"at {function} ({os.path.basename(path)}:{number})"
    return frame[1] if (frame := _OTHER_FRAME.search(stacktrace)) else ""


def _in_red(text: str) -> str:
    has_colours = sys.stdout.isatty() and os.environ.get("TERM", "dumb") != "dumb"
    return f"\x1b[31m{text}\x1b[0m" if has_colours and not os.environ.get("NO_COLOR") else text


def _prefixes(lines: list[Line], glyphs: _Glyphs) -> Iterator[_Prefix]:
    """Beyond 12 levels, a span's depth is printed in place of further indentation."""
    stems: list[str] = []
    for line, following in zip(lines, [*lines[1:], None], strict=True):
        if line.indent > _DEEPEST_INDENT:
            yield _Prefix("".join(stems) + f"({line.depth:,} deep) ", "".join(stems) + "   ")
            continue
        del stems[max(line.indent - 1, 0) :]
        before = "".join(stems) + (glyphs.end if line.last else glyphs.fork) if line.indent else ""
        if line.indent:
            stems.append("   " if line.last else glyphs.stem)
        has_child = following is not None and following.indent > line.indent
        yield _Prefix(before, "".join(stems) + (glyphs.stem if has_child else "   "))
