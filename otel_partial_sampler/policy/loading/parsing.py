"""From the bytes or text of a policy to a checked Policy, or an error that names the place."""

import codecs

from ...errors import PolicyError
from ..language.jaeger import is_strategy, read_strategy
from ..language.model import Policy
from ..language.schema import SchemaError, read_policy
from ..language.short_form import read_pairs
from ..language.values import quoted

MAX_FILE_SIZE = 1 << 20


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
    return parse_document(decoded(content, path), path)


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


def parse_document(text: str, origin: str) -> Policy:
    from .document import Document

    document = Document()
    try:
        return read_data(document.parse(text))
    except ValueError as error:
        line = document.line_of(error.place) if isinstance(error, SchemaError) else None
        raise explained(error, f"{origin}, line {line}" if line else origin) from None


def read_data(data: object) -> Policy:
    if is_strategy(data):
        return read_strategy(data)
    return read_policy(read_pairs(data) if isinstance(data, str) else data)


def explained(error: ValueError, origin: str) -> PolicyError:
    place = error.place if isinstance(error, SchemaError) else ()
    keys = "".join(f"[{s}]" if isinstance(s, int) else f".{quoted(s)[1:-1]}" for s in place)
    return PolicyError(": ".join(filter(None, (origin, keys[1:], str(error)))))
