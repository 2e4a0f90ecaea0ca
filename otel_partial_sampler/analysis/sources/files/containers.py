"""The output of several containers in one text, with the writer's name in front of each line.

    shop-1   | {                    docker compose logs, also in colour
    [pod/shop-7d4b/app] {           kubectl logs --prefix
    2026-01-31T12:00:00.123Z {      --timestamps, alone or after either

Containers take turns line by line, so an indented document has to be put together again. A log
that begins in the middle of a span, as `--tail` can make it, may be refused.
"""

import re
from typing import NamedTuple

from ...formats import limits, registry

_COLOUR = r"(?:\x1b\[[0-9;]*m)?"
_WRITER = rf"{_COLOUR}[\w.@-]+ +\|{_COLOUR} {_COLOUR}|\[pod/[^\]\s]+\] "
_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:\d\d) "
PREFIX = re.compile(rf"(?=({_WRITER})|{_TIME})(?:{_WRITER})?(?:{_TIME})?")
"""Its group is the writer's part."""

_ONE_LINE = re.compile(r'(?:\{\s*"|\[\s*[\[{]).*[}\]]\s*')
_FIRST = re.compile(r"[{\[]\s*")
_SCALAR = r"-?\d[-+.\deE]*|-?Infinity|NaN|true|false|null"
_INNER = re.compile(rf'[ \t]+(?:"|(?:[\[\]{{}}]{{1,2}}|{_SCALAR}),?\s*$)')
_LAST = re.compile(r"[}\]]\s*")


class Line(NamedTuple):
    text: str
    """Without its prefix."""
    place: str


class Documents:
    """Each container's unfinished JSON document."""

    def __init__(self) -> None:
        self._unfinished: dict[str, list[Line]] = {}
        self._size = 0

    def add(self, writer: str, line: Line) -> list[Line] | None:
        """The lines of a document that is now over, if any. None for a line that is part of none.

        That may come in the middle of one, since standard error has the same prefix.
        """
        if _ONE_LINE.fullmatch(line.text) or registry.ONE_LINE.match(line.text):
            return [line]
        over = []
        if _FIRST.fullmatch(line.text):
            over = self._take(writer)  # It was torn, and the container has started again.
            self._unfinished[writer] = []
        elif writer not in self._unfinished:
            return None
        elif _LAST.fullmatch(line.text):
            return [*self._take(writer), line]
        elif not _INNER.match(line.text):
            return None
        self._unfinished[writer].append(line)
        self._size += len(line.text)
        if self._size > limits.MAX_MESSAGE:
            raise limits.too_big(self._unfinished[writer][0].place, "a JSON document")
        return over

    def unfinished(self) -> list[list[Line]]:
        return list(self._unfinished.values())

    def _take(self, writer: str) -> list[Line]:
        lines = self._unfinished.pop(writer, [])
        self._size -= sum(len(line.text) for line in lines)
        return lines
