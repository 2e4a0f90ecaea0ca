"""Finds the JSON documents in a text: one to a line or indented, between lines of anything else.

Other text is passed over, since exporters share standard output with the application. That must
never hide a loss, so text that shows any sign of a span is reported or refused instead.
"""

import json
import re
from collections.abc import Callable, Iterator
from io import BufferedReader, BytesIO

from ....errors import InputError
from ...formats import limits, registry
from ...formats.chunks import Chunk
from ...formats.limits import Malformed
from ...formats.unsupported import UnsupportedFormat
from ...model.read_log import ReadLog
from ...model.table import Wanted
from . import containers
from .streams import Lines

_SPACE = re.compile(r"[\s\x00\x1a\x1e\ufeff]*")  # with padding, record and byte-order marks
_OPENING = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[\[{]|$)')
_BARE_BRACE = re.compile(r"\{\s*")
_NO_JSON = re.compile(rb'\s*[^\s"}]')  # what cannot follow an opening brace
_REST_OF_LINE = re.compile(r"[^\r\n]*")
_LINE_END = re.compile(r"\r\n?|\n")
_INDENTED_KEY = re.compile(r'[ \t]+"')
_HALF_A_TOKEN = re.compile(r"[-+.\\\w]{0,12}")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_LOOK_AHEAD = 8 << 20
_LONGEST_OPENING = 200  # characters that registry.OPENING may need

_decode = json.JSONDecoder().raw_decode


class JsonText:
    """One pass over a stream of UTF-8.

    `place` turns a line number and that line's byte offset into words. `wanted` is None when whole
    records are needed, which no fast path gives. `may_be_cut` is false within a message whose
    length is known, and `ends_file` is false for a piece that others follow. `may_have_prefixes` is
    false for lines that have lost their container's prefix already.
    """

    def __init__(
        self,
        stream: BufferedReader,
        place: Callable[[int, int], str],
        log: ReadLog,
        wanted: Wanted | None,
        *,
        may_be_cut: bool = True,
        ends_file: bool = True,
        may_have_prefixes: bool = True,
    ) -> None:
        self._lines, self._describe_place, self._log = Lines(stream, place), place, log
        self._wanted, self._may_be_cut, self._ends_file = wanted, may_be_cut, ends_file
        # The lines being parsed, the position reached in them, and that position in the stream.
        self._text, self._at = "", 0
        self._line = self._offset = 0
        self._may_have_prefixes, self._prefixed = may_have_prefixes, containers.Documents()
        self.saw_telemetry = False
        """Whether there was anything that an exporter writes, be it logs or a cut-off line."""
        self.first_other: str | None = None
        """The place of the first thing that was passed over."""
        self.unsupported: dict[UnsupportedFormat, str] = {}
        """The first place of each span format that we do not read."""

    def chunks(self) -> Iterator[Chunk]:
        while True:
            self._line, self._offset = self._lines.count + 1, self._lines.offset
            if not (line := self._lines.read()):
                break
            if chunk := self._fast_chunk(line):
                self.saw_telemetry = True
                yield chunk
                continue
            self._text, self._at = line.decode(errors="surrogateescape"), 0
            number, cut_off, holds_spans = self._lines.count, self._log.cut_off_count, False
            if registry.is_long_and_spanless(self._text) and line.rstrip().endswith((b"}", b"]")):
                self._pass_over_line()
            while self._skip_space():
                if _OPENING.match(self._text, self._at):
                    chunks = self._document()
                    holds_spans |= bool(chunks)
                    yield from chunks
                elif (lines := self._behind_prefix()) is None:
                    self._pass_over_line()
                else:
                    holds_spans = True  # or a part of one
                    yield from self._chunks_in(lines) if lines else ()
            was_one_whole_line = number == self._lines.count and cut_off == self._log.cut_off_count
            if was_one_whole_line and not holds_spans:
                self._lines.skip_repeats_of(line)
        for lines in self._prefixed.unfinished():
            yield from self._chunks_in(lines)

    def _behind_prefix(self) -> list[containers.Line] | None:
        """Takes a container's line of JSON, and gives the lines of any document that is over."""
        prefix = self._may_have_prefixes and containers.PREFIX.match(self._text, self._at)
        if not prefix:
            return None
        end = self._end_of_line()
        line = containers.Line(self._text[prefix.end() : end], self._place())
        if line.text.rstrip() == "{":
            following = self._text[end : end + 16] or self._lines.peek()[:16].decode("latin-1")
            if _INDENTED_KEY.match(following):
                return None  # a logger's prefix, which only the first line has
        if (lines := self._prefixed.add(prefix[1] or "", line)) is not None:
            self._move_to(end)
        return lines

    def _chunks_in(self, lines: list[containers.Line]) -> Iterator[Chunk]:
        data = "".join(line.text for line in lines).encode(errors="surrogateescape")
        inner = JsonText(
            BufferedReader(BytesIO(data)),
            lambda number, _: lines[min(number, len(lines)) - 1].place,
            self._log,
            self._wanted,
            may_be_cut=self._may_be_cut,
            ends_file=False,
            may_have_prefixes=False,
        )
        yield from inner.chunks()
        self.saw_telemetry |= inner.saw_telemetry
        self.first_other = self.first_other or inner.first_other
        self.unsupported = inner.unsupported | self.unsupported

    def _fast_chunk(self, line: bytes) -> Chunk | None:
        for line_chunk in registry.LINE_CHUNKS:
            if self._wanted and (chunk := line_chunk(line, self._place(), self._wanted)):
                return chunk
        return None

    def _document(self) -> list[Chunk]:
        while True:
            try:
                document, end = _decode(self._text, self._at)
                break
            except json.JSONDecodeError as error:
                ran_out = _ran_out(error)
                if not (ran_out and self._read_more()):
                    self._broken(error, ran_out)
                    return []
            except RecursionError as error:
                raise limits.refusal(self._place(), error) from None
            except ValueError:
                raise InputError(f"{self._place()}: a number has too many digits") from None

        place, text = self._place(), self._text[self._at : end]
        not_read: dict[UnsupportedFormat, str] = {}
        try:
            chunks = registry.chunks_of(document, text, place, self._log, not_read)
        except (Malformed, RecursionError) as error:
            raise limits.refusal(place, error) from None
        if chunks:
            self._require_utf8(text)
        self._move_to(end)
        self.saw_telemetry |= chunks is not None
        if not_read:
            self.unsupported = not_read | self.unsupported
        elif not chunks:
            self.first_other = self.first_other or place
        return chunks or []

    def _read_more(self) -> bool:
        """Reads to where an indented document closes, and enough that retries stay linear."""
        unparsed = self._text[self._at :]
        enough = 3 * len(unparsed) if unparsed.count("\n") > 1 else 0
        more = bytearray()
        while line := self._lines.read():
            more += line
            if len(unparsed) + len(more) > limits.MAX_MESSAGE:
                if len(unparsed) > limits.MAX_MESSAGE:
                    raise limits.too_big(self._place(), "a JSON document")
                break
            if len(more) == len(line) and _BARE_BRACE.fullmatch(unparsed) and _NO_JSON.match(line):
                break
            may_close = line.startswith((b"}", b"]", b'{"resource'))
            if len(more) >= enough + (0 if may_close else _LOOK_AHEAD):
                break
        if more:
            self._text, self._at = unparsed + more.decode(errors="surrogateescape"), 0
        return bool(more)

    def _broken(self, error: json.JSONDecodeError, ran_out: bool) -> None:
        if self._may_be_cut and (restart := self._restart(error)):
            self._skip_torn(restart)
            return
        if not ran_out and _BARE_BRACE.fullmatch(self._text, self._at, error.pos):
            self._pass_over_line()  # no JSON at all, as when JavaScript prints an object
            return
        next_document = self._text.find("\n{", self._at)
        text = self._text[self._at : next_document if next_document >= 0 else None]
        # Within an array, a document to a line is no sign that the writer started again.
        is_last = next_document < 0 or text.startswith("[")
        if ran_out and is_last and self._may_be_cut and not registry.is_other_signal(text):
            what = "the last JSON document" if self._ends_file else "a JSON document"
            self._log.cut_off(self._place(), what)
            self.saw_telemetry = True
            self._move_to(len(self._text))
        elif registry.shows_spans(text):
            self._require_utf8(text[: error.pos - self._at + 1])  # Shift JIS makes backslashes
            self._move_to(min(error.pos, self._at + len(text.rstrip())))
            column = self._at - self._text.rfind("\n", 0, self._at)
            cause = f"broken JSON at column {column}: {error.msg.removesuffix(' at')}"
            raise InputError(f"{self._place()}: {cause}")
        else:
            self._pass_over_line()

    def _restart(self, error: json.JSONDecodeError) -> int | None:
        """Where a writer began again after a crash, if all before that is a document's start."""
        if self._text[self._at] != "{":
            return None
        own = registry.OPENING.match(self._text, self._at)
        # The new document may pass for a value of the torn one, so the error can come later.
        limit = error.pos + _LONGEST_OPENING
        if restart := registry.OPENING.search(
            self._text, own.end() if own else self._at + 1, limit
        ):
            torn = self._text[self._at : restart.start()]
            if _is_truncated(torn) and (own or _begins_export(torn) or registry.shows_spans(torn)):
                return restart.start()
        # After a document that is never wrapped, the next line is new, be it a log or prefixed.
        is_one_line = registry.ONE_LINE.match(self._text, self._at)
        line = is_one_line and _REST_OF_LINE.match(self._text, self._at)
        if line and _is_truncated(line.group()) and not _SPACE.fullmatch(self._text, line.end()):
            return line.end()
        return None

    def _skip_torn(self, end: int) -> None:
        if registry.is_other_signal(self._text[self._at : end]):
            self.first_other = self.first_other or self._place()
        else:
            self._log.cut_off(self._place(), "a JSON document")
        self.saw_telemetry = True
        self._move_to(end)

    def _require_utf8(self, text: str) -> None:
        """`text` must begin at the current position."""
        if not text.isascii() and (stray := _NOT_UTF8.search(text)):
            self._move_to(self._at + stray.start())
            raise InputError(f"{self._place()}: {limits.NOT_UTF8}")

    def _pass_over_line(self) -> None:
        """To its end, or to an export that follows a prefix such as a logger adds."""
        end = self._end_of_line()
        has_brace = self._text.find("{", self._at + 1, end) >= 0  # far quicker than the pattern
        if export := has_brace and registry.AFTER_PREFIX.search(self._text, self._at + 1, end):
            end = export.start()
        text = self._text[self._at : end]
        if text == "{" and export and self._may_be_cut:  # torn after its first character
            self._skip_torn(end)
            return
        if found := registry.unsupported_format(text):
            self.unsupported.setdefault(found, self._place())
        elif registry.shows_spans(text):
            raise InputError(f"{self._place()}: this is part of a span, but no whole JSON document")
        self.first_other = self.first_other or self._place()
        self._move_to(end)

    def _end_of_line(self) -> int:
        line_end = _LINE_END.search(self._text, self._at)
        return line_end.end() if line_end else len(self._text)

    def _skip_space(self) -> bool:
        """Whether anything follows."""
        if (space := _SPACE.match(self._text, self._at)) and space.end() > self._at:
            self._move_to(space.end())
        return self._at < len(self._text)

    def _move_to(self, position: int) -> None:
        passed = self._text[self._at : position]
        self._line += passed.count("\n")
        self._offset += len(passed.encode(errors="surrogateescape"))
        self._at = position

    def _place(self) -> str:
        return self._describe_place(self._line, self._offset)


def _ran_out(error: json.JSONDecodeError) -> bool:
    """Whether the text is good JSON as far as it goes."""
    if error.msg.startswith("Unterminated string"):
        return True
    token = _HALF_A_TOKEN.match(error.doc, error.pos)
    return bool(token and _SPACE.fullmatch(error.doc, token.end()))


def _is_truncated(text: str) -> bool:
    try:
        _decode(text)
    except json.JSONDecodeError as error:
        return _ran_out(error)
    return False


def _begins_export(text: str) -> bool:
    """For a document that was torn too early to show its format."""
    compact = _SPACE.sub("", text[:_LONGEST_OPENING])
    return any(opening.startswith(compact) for opening in ('{"resourceSpans":', '{"name":'))
