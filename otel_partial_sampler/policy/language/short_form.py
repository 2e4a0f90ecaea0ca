"""A policy on one line, such as `1/8,errors=1`, as it arrives from shells, Compose and Helm."""

import re

from .presets import PRESETS
from .schema import KEYS, SchemaError, bare_key
from .values import NO_COMMA, ambiguous, is_dotted_power_of_two, quoted, without_thousands_commas

_CLOSING = {
    '"': '"',
    "'": "'",
    "`": "`",
    "\N{LEFT DOUBLE QUOTATION MARK}": "\N{RIGHT DOUBLE QUOTATION MARK}",
    "\N{LEFT SINGLE QUOTATION MARK}": "\N{RIGHT SINGLE QUOTATION MARK}",
}
_ANY_KEY = "(?i:" + "|".join(key.replace("_", "[-_ ]") for key in KEYS) + ")"
_QUOTED = r"""(?<![^\s=:,])(?:"[^"]*"|'[^']*')"""
_SEPARATOR = rf",|(?:[;&]\s*|\s)(?={_ANY_KEY}(?:=|: ))|;$"
_EXAMPLES = {"errors": "1", "slow": "500ms", "limit": "100/s", "per": "name", "root": "1/8"}
_EXAMPLES |= {"probability": "1/8", "shared": "checkout", "weight_attribute": "SampleRate"}
_EXAMPLES |= {"each": "20/min", "exceptions": "1", "keep": "request"}
_EXAMPLES |= {"whole": "2/min", "unusual": "2/min", "preset": "auto"}


def bare(text: str) -> str:
    """Without a comment, or the quotes that an env file or a Compose list leaves in a value."""
    uncommented = re.sub(rf"({_QUOTED})|(?<!\S)#.*", r"\1", text)
    return unquoted(uncommented)


def unquoted(text: str) -> str:
    text = text.strip()
    if text.startswith('\\"') and text.endswith('\\"'):
        text = text[1:-2] + '"'
    if len(text) > 1 and _CLOSING.get(text[0]) == text[-1] and text[-1] not in text[1:-1]:
        return unquoted(text[1:-1]) if text[0] != text[1] else text
    return text


def looks_like_policy(text: str) -> bool:
    """Whether text with a slash in it, or a file's ending, is meant as a policy and not a path."""
    if re.search(rf"(?:^|[,;\s]){_ANY_KEY}\s*[=:][^/\\]*$", text):
        return True
    starts_like_one = re.match(rf"[-+]?\.?\d|(?:parent|auto)[,;\s]|{_ANY_KEY}\s*[=:]", text)
    return bool(starts_like_one) and not text.lower().endswith((".yaml", ".yml", ".json"))


def read_pairs(text: str) -> dict[str, str]:
    """`limit=100/s,per=name`. The first value may stand alone, as in `1/8,errors=1`."""
    text = bare(bare(text))  # the comment may be inside the quotes
    text = without_thousands_commas(text)
    _check_numbers(re.sub(_QUOTED, "''", text))
    pairs: dict[str, str] = {}
    for part in filter(None, map(unquoted, _parts(text))):
        key, *rest = map(unquoted, re.split("[=:]", part, maxsplit=1))
        if not rest and (pairs or re.fullmatch(_ANY_KEY, key)):
            raise ValueError(f"expected key=value, and found {quoted(key)}{_spelling_of(key)}")
        key, value = (key, rest[0]) if rest else (bare_key(key), key)
        if key in pairs:
            raise SchemaError("this key is given twice", (key,))
        pairs[key] = value
    if not pairs:
        raise ValueError("there is no policy in it")
    return pairs


def _check_numbers(text: str) -> None:
    """A comma in a number would be taken for the end of its value."""
    if comma := re.search(r"(?:^|[\d=]),(\d[^,;=\s]*)(?![^,;\s])", text):
        if re.fullmatch(r"[1-9]\d*/\w+", value := comma[1]):  # as in 1/8,500/s
            raise ValueError(
                f"if {value} is a value of its own, write {bare_key(value)}={value}; "
                f"otherwise {NO_COMMA}"
            )
        raise ValueError(NO_COMMA)
    # In a file, 1/1.024 only gets a warning, since `suggest` may have written it.
    for divisor in re.findall(r"(?:/|in) ?([\d.]+)", text):
        if is_dotted_power_of_two(divisor):
            raise ValueError(ambiguous(divisor))


def _parts(text: str) -> list[str]:
    """Splits at separators outside quotes. A line may break around an equals sign."""
    text = re.sub(r"(?<!\s)\s+=\s*|=\s+", "=", text)
    parts, start = [], 0
    for match in re.finditer(rf"{_QUOTED}|({_SEPARATOR})", text):
        if match[1]:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def _spelling_of(word: str) -> str:
    key = word.lower()
    if key in ("name", "path"):
        return f"; write per={key}"
    if key in PRESETS:
        return f"; put it first, as in {key},limit=500/s"
    if key == "caller":
        return "; join keys as in per=name+caller"
    if key in _EXAMPLES:
        return f"; write it as in {key}={_EXAMPLES[key]}"
    if re.match(r"\.?\d", key):
        return f"; write {bare_key(key)}={word}"
    return ""
