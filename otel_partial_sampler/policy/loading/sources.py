"""Tells whether a policy was given as a URL, a path or the policy itself, and loads it."""

import os
import re
from collections.abc import Mapping

from ..language.model import Function, Policy
from ..language.short_form import bare, looks_like_policy
from ..language.values import quoted
from .parsing import explained, parse_document, parse_file, read_data, read_file

PolicySource = float | str | os.PathLike[str] | Mapping[str, object] | Policy | Function

_SHORT_FORM = r"(?i)parent|auto|[-+\d\s.,e%]*\d[\s.%]*(/[\s\w.]*)?|.*=.*"


def load(source: PolicySource) -> Policy:
    if url := url_named_by(source):
        from .remote import RemotePolicy

        return RemotePolicy(url).load()
    if path := file_named_by(source):
        return parse_file(read_file(path), path)
    if isinstance(source, str) and (document := _inline_document(source)):
        return parse_document(document, "policy")
    try:
        return read_data(source)
    except ValueError as error:
        origin = f"policy {quoted(source)}" if isinstance(source, str) else "policy"
        raise explained(error, origin) from None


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
