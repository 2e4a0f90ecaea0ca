"""Tests whether a span meets the `match` of a rule or a boost."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import NamedTuple, cast

from opentelemetry.trace import SpanKind

from ...wire.stamp import hash_meant_by
from .conventions import RENAMED_VALUES, Reader, fallback_for
from .model import Match, Parent

Attributes = Mapping[str, object]
_Test = Callable[[str], object]

# At a span's start, each instrumentation and convention offers a different few of these.
PATH_KEYS = ("url.path", "http.target", "url.full", "http.url", "http.route")
_PATH = r"(?:[A-Za-z][A-Za-z0-9+.-]*://[^/?#]*)?([^?#]*)"


class Surroundings(NamedTuple):
    """What is known at a span's start beyond the span itself."""

    caller: str | None = None
    """The hash in the stamp of the span's own remote parent."""
    inherited: Attributes = MappingProxyType({})
    """The attributes that `per` names, from the nearest local ancestor that started with each."""
    baggage: Attributes = MappingProxyType({})


NO_SURROUNDINGS = Surroundings()


def is_for_service(match: Match, service: str | None) -> bool:
    """Tests `service`. That is the same for all of a sampler's spans, so `Matcher` skips it."""
    return not match.service or (service is not None and bool(_wildcards(match.service)(service)))


def path_of(name: str, attributes: Attributes) -> str | None:
    """The request's path, without host or query."""
    for key in PATH_KEYS:
        value = attributes.get(key)
        if value and isinstance(value, str) and (match := re.match(_PATH, value)):
            return match[1] or "/"
    method, _, route = name.partition(" ")
    if route and method == attributes.get("http.request.method"):  # Django under `runserver`
        return "/" + route.lstrip("^/").rstrip("$")
    return None


class Matcher:
    def __init__(self, match: Match) -> None:
        self._name = _wildcards(match.name) if match.name else None
        self._path = _wildcards(match.path) if match.path else None
        self._parents = tuple(match.parent)
        self._kinds = tuple(SpanKind[kind.upper()] for kind in match.kind)
        if match.path and not match.kind:
            # `/health` means requests that we serve, not ones that we send while serving others.
            self._kinds = tuple(kind for kind in SpanKind if kind is not SpanKind.CLIENT)
        self._attributes = tuple(_attribute_test(*each) for each in _patterns(match.attributes))
        self._baggage = tuple((key, _wildcards(texts)) for key, texts in _patterns(match.baggage))
        self._callers = frozenset(map(hash_meant_by, match.caller))
        self._any_caller = "*" in match.caller

    def matches(
        self,
        name: str,
        kind: SpanKind,
        attributes: Attributes,
        parent: Parent,
        surroundings: Surroundings,
    ) -> bool:
        if self._name and not self._name(name):
            return False
        if self._kinds and kind not in self._kinds:
            return False
        if self._parents and parent not in self._parents:
            return False
        for key, test, fallback in self._attributes:
            value = attributes.get(key)
            if value is None and fallback:
                value = fallback(attributes, kind)
            if value is None or not _passes(value, test):
                return False
        if self._callers:
            caller = surroundings.caller
            if caller is None or not (self._any_caller or caller in self._callers):
                return False
        for key, test in self._baggage:
            value = surroundings.baggage.get(key)
            if value is None or not _passes(value, test):
                return False
        if self._path:
            path = path_of(name, attributes) if attributes else None
            return path is not None and bool(self._path(path))
        return True


def _patterns(wanted: Attributes | None) -> Iterable[tuple[str, Sequence[str]]]:
    return cast(Mapping[str, Sequence[str]], wanted or {}).items()


def _attribute_test(key: str, patterns: Sequence[str]) -> tuple[str, _Test, Reader | None]:
    """A pattern that matches a renamed value, such as `mssql`, also matches its other spelling."""
    test = _wildcards(patterns)
    renamed = (pair for pair in RENAMED_VALUES.get(key, {}).items() if any(map(test, pair)))
    return key, _wildcards(chain(patterns, *renamed)), fallback_for(key)


def _passes(value: object, test: _Test) -> bool:
    if isinstance(value, str):
        return bool(test(value))
    if isinstance(value, list | tuple):
        return any(_passes(item, test) for item in value)
    text = str(value)
    return any(map(test, {text.lower(), text}))  # `true` or `True`, and a number only once


def _wildcards(patterns: Iterable[str]) -> _Test:
    """Only `*` is special. The expressions that fnmatch builds never backtrack for long."""
    literal = (re.sub(r"([?[])", r"[\1]", pattern) for pattern in patterns)
    return re.compile("|".join(map(fnmatch.translate, literal))).match
