"""From whatever a user gave us to a checked Policy, or a PolicyError that names the place."""

import codecs
import os
import re
from collections.abc import Mapping

from ..errors import PolicyError
from .jaeger import is_strategy, read_strategy
from .model import Function, Policy
from .schema import SchemaError, read_policy
from .short_form import bare, looks_like_policy, read_pairs
from .values import quoted

PolicySource = float | str | os.PathLike[str] | Mapping[str, object] | Policy | Function

MAX_FILE_SIZE = 1 << 20
_SHORT_FORM = r"(?i)parent|auto|[-+\d\s.,e%]*\d[\s.%]*(/[\s\w.]*)?|.*=.*"


def load(source: PolicySource) -> Policy:
    if url := url_named_by(source):
        from .remote import RemotePolicy

        return RemotePolicy(url).load()
    if path := file_named_by(source):
        return parse_file(read_file(path), path)
    if isinstance(source, str) and (document := _inline_document(source)):
        return _parse_document(document, "policy")
    try:
        return _read(source)
    except ValueError as error:
        origin = f"policy {quoted(source)}" if isinstance(source, str) else "policy"
        raise _explained(error, origin) from None


def url_named_by(source: PolicySource) -> str | None:
    is_url = isinstance(source, str) and re.match(r"(?i)[^\w/{#]*([a-z]{2,}://|https?:)", source)
    return bare(str(source)) if is_url and not os.path.isfile(str(source)) else None


def file_named_by(source: PolicySource) -> str | None:
    """The absolute path, if the source is one. A file named `0.5` cannot take a number's place."""
    if isinstance(source, os.PathLike):
        return os.path.abspath(source)
    if not isinstance(source, str) or _inline_document(source) or url_named_by(source):
        return None
    exists = os.path.isfile(os.path.expanduser(source.strip()))
    text = source.strip() if exists else bare(source)
    has_ending = text.lower().endswith((".yaml", ".yml", ".json"))
    if not has_ending and re.fullmatch(_SHORT_FORM, text):
        return None
    like_a_path = (has_ending or re.search(r"[/\\]", text)) and not looks_like_policy(text)
    path = os.path.expanduser(text)
    return os.path.abspath(path) if like_a_path or os.path.isfile(path) else None


def _inline_document(source: str) -> str | None:
    """JSON, perhaps still in a shell's quotes, or the lines of a YAML file."""
    text = source.strip()
    if text[:2] in ("'{", '"{') and text[-1] == text[0]:
        return text[1:-1].replace('\\"', '"') if text[0] == '"' else text[1:-1]
    is_yaml = "\n" in text and re.search(r"(?m)^ *[\w-]+:\s", text)
    return source if text.startswith("{") or is_yaml else None


def read_file(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_FILE_SIZE + 1)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise PolicyError(f"{path}: cannot read the policy file: {cause}") from None
    if len(content) > MAX_FILE_SIZE:
        raise PolicyError(f"{path}: a policy file has at most 1 MiB")
    return content


def parse_file(content: bytes, path: str) -> Policy:
    return _parse_document(decoded(content, path), path)


def decoded(content: bytes, path: str) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0, 0, 2), "utf-8-sig")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise PolicyError(f"{path}, line {line}: not UTF-8 or UTF-16 text") from None


def _parse_document(text: str, origin: str) -> Policy:
    from .document import Document  # the YAML parser takes longer to import than all the rest

    document = Document()
    try:
        return _read(document.parse(text))
    except ValueError as error:
        line = document.line_of(error.place) if isinstance(error, SchemaError) else None
        raise _explained(error, f"{origin}, line {line}" if line else origin) from None


def _read(data: object) -> Policy:
    if is_strategy(data):
        return read_strategy(data)
    return read_policy(read_pairs(data) if isinstance(data, str) else data)


def _explained(error: ValueError, origin: str) -> PolicyError:
    place = error.place if isinstance(error, SchemaError) else ()
    keys = "".join(f"[{s}]" if isinstance(s, int) else f".{quoted(s)[1:-1]}" for s in place)
    return PolicyError(": ".join(filter(None, (origin, keys[1:], str(error)))))
