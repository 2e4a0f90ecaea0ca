"""The files that commands write: never over an input, and never half written."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import BinaryIO

from ..errors import InputError

_DOCTYPE = b"<!doctype html"


def check_target(path: str, spans: Sequence[str], policies: Sequence[str] = ()) -> None:
    """Refuses a path that cannot be written or is an input, before any spans are read."""
    from ..analysis.sources import is_url
    from ..analysis.sources.files.paths import STDIN, find_files
    from ..policy.loading.sources import file_named_by

    if not os.path.isdir(os.path.dirname(path) or "."):
        raise InputError(f"{path}: there is no such folder to write in")
    if path in ("", STDIN) or os.path.isdir(path):
        raise InputError(f"'{path}' is no file to write to: name one")
    if path.endswith((".gz", ".zst")):
        raise InputError(f"{path}: what is written is not compressed, so name it otherwise")
    if os.path.isfile(path) and not _is_page(path):  # an earlier page may lie among the spans
        paths = [location for location in spans if not is_url(location)]
        sources = [0 if f.path == STDIN else f.path for f in find_files(paths)] if paths else []
        read = (*sources, *filter(None, map(file_named_by, policies)))
        if any(os.path.samestat(os.stat(each), os.stat(path)) for each in read):
            raise InputError(f"{path}: this is part of the input; write to another file")


def check_page_target(path: str, spans: Sequence[str], policies: Sequence[str] = ()) -> None:
    """Also catches a forgotten name, as in `report -o *.jsonl`."""
    check_target(path, spans, policies)
    has_content = os.path.isfile(path) and os.path.getsize(path)
    if has_content and not _is_page(path) and not path.lower().endswith((".html", ".htm")):
        raise InputError(f"{path}: this file is no page, and would be lost; write to another")


def read_policy_target(path: str, spans: Sequence[str]) -> bytes:
    """What the file holds now, if anything."""
    from ..analysis.formats.registry import shows_spans
    from ..policy.loading.parsing import read_file

    check_target(path, spans)
    if not os.path.isfile(path):
        return b""
    with open(path, "rb") as file:
        if shows_spans(file.read(4096).decode(errors="replace")):
            raise InputError(f"{path}: this file holds spans, and would be lost; name another")
    return read_file(path)


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """The old file stays until the new one is complete. A device or a pipe is written directly."""
    target = draft = path
    if os.path.isfile(path) or not os.path.exists(path):
        target = os.path.realpath(path)
        draft = os.path.join(os.path.dirname(target), f".otel-partial-{os.urandom(8).hex()}")
    try:
        with open(draft, "wb") as file:
            if os.path.isfile(target):
                shutil.copymode(target, draft)
            yield file
            if draft != target:  # Or a crash could leave the name on an empty file.
                file.flush()
                os.fsync(file.fileno())
        if draft != target:
            os.replace(draft, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    finally:
        if draft != target:
            with suppress(OSError):
                os.remove(draft)


def write_text(path: str, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _is_page(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_DOCTYPE)).lower() == _DOCTYPE
