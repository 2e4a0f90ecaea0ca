"""Logs environment variables that were meant for this package, and that nothing reads.

OTEL_PARTIAL_POLICY, for example, would leave the policy at 100/s unnoticed. A name is judged
by its words, so it may have one too few, one too many, or one misspelt. Values are never logged,
since they may hold a password.
"""

import os
import re

from ...log import logger

_POLICY = "OTEL_PYTHON_PARTIAL_POLICY"
_NAME_BY_WORD = {
    "REDIS": "OTEL_PYTHON_PARTIAL_REDIS",
    "MEMORY": "OTEL_PYTHON_PARTIAL_MEMORY",
    "HEADER": f"{_POLICY}_HEADER",
    "INTERVAL": f"{_POLICY}_INTERVAL",
    "SHARED": f"{_POLICY}_SHARED",
    "GENERATOR": "OTEL_PYTHON_ID_GENERATOR",
    "PROPAGATORS": "OTEL_PROPAGATORS",
    "POLICY": _POLICY,
    "ARG": "OTEL_TRACES_SAMPLER_ARG",
    "PARTIAL": _POLICY,
    "SAMPLER": "OTEL_TRACES_SAMPLER",
}
"""The variables that set this package up. The first of these words in a name tells which it is."""
KNOWN = frozenset(_NAME_BY_WORD.values())

_WORDS = sorted({word for name in KNOWN for word in name.split("_")})
_SYNONYMS = {"OPENTELEMETRY": "OTEL", "PY": "PYTHON", "POLICIES": "POLICY", "ARGUMENT": "ARG"}
_SYNONYMS |= {"SAMPLING": "SAMPLER", "TRACING": "TRACES"}
_MAY_BE_MEANT = r"(?i)(?<![A-Z])(O[TEL]{2,3}(?![A-Z])|OTEL|OPENTELEMETRY|PARTIAL)"
# Kubernetes sets these for every Service, and one may be called otel-partial-policy.
_OF_A_SERVICE = r".*_(SERVICE_HOST|PORT)(_.*)?"


def warn_of_misspelt_variables() -> None:
    for name, value in sorted(os.environ.copy().items()):
        if value and (meant := variable_meant_by(name)):
            logger.warning("The variable %r has no effect. Did you mean %s?", name, meant)


def variable_meant_by(name: str) -> str | None:
    if name in KNOWN or not re.search(_MAY_BE_MEANT, name) or re.fullmatch(_OF_A_SERVICE, name):
        return None
    written = re.findall("[A-Z0-9]+", name.upper())
    for known in KNOWN:
        if "".join(written) == known.replace("_", ""):
            return known
    words = set(map(_corrected, written))
    has_only_our_words = len(words) > 1 and words.issubset(_WORDS)
    if not (has_only_our_words or {"OTEL", "PARTIAL"} <= words):
        return None
    if words.isdisjoint(("PARTIAL", "POLICY")):  # OTEL_HEADERS is meant for an exporter.
        words -= {"HEADER", "INTERVAL", "SHARED"}
    return next((known for word, known in _NAME_BY_WORD.items() if word in words), None)


def _corrected(word: str) -> str:
    if (word := _SYNONYMS.get(word, word)) in _WORDS:
        return word
    from difflib import get_close_matches  # Most services never need this import.

    return next(iter(get_close_matches(word, _WORDS, n=1, cutoff=0.75)), word)
