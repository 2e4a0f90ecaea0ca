"""The one schema behind strings, files, mappings and typed policies.

What comes out is a Policy in one spelling: numbers are floats, words are lower case, patterns
are tuples, `root` is a Quota, and every quota has a probability, a limit or `each`. A preset's
keys are filled in, and reading the result again changes nothing.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass, replace
from datetime import timedelta
from typing import Any, TypeVar, get_args

from ...wire.attributes import AZURE_SAMPLE_RATE, SAMPLE_RATE, WEIGHT_ATTRIBUTES
from . import values
from .implied import MAX_HELD_SECONDS, keeps_traces
from .keys import BUILT_IN
from .model import (
    DEFAULT_LIMIT,
    PER_SERVICE,
    Boost,
    Keep,
    Match,
    Policy,
    Quota,
    Rule,
    is_for_all_errors,
    is_limited,
    written_quotas,
)
from .presets import PRESETS

Place = tuple[str | int, ...]
_T = TypeVar("_T")
_Reader = Callable[[Any], Any]

_KINDS = ("internal", "server", "client", "producer", "consumer")


class SchemaError(ValueError):
    """What is wrong, and its place: the keys and list positions that lead to the value."""

    def __init__(self, cause: str, place: Place = ()) -> None:
        super().__init__(cause)
        self.place = place


def read_policy(data: object) -> Policy:
    fields = _fields(_expanded(data), _POLICY)
    if "preset" in fields:
        fields = _preset_fields(fields) | fields
    boosts = [*fields.get("boost", ()), *_short_boosts(fields)]
    if "probability" not in fields and "each" not in fields:
        fields.setdefault("limit", DEFAULT_LIMIT)
    policy = _checked(Policy(**{**fields, "boost": tuple(boosts)}))

    quotas = written_quotas(policy)
    if policy.root is not None and all(quota.probability != "parent" for quota in quotas):
        raise SchemaError("only a policy with 'probability: parent' has a use for this", ("root",))
    if policy.shared and not (policy.whole or policy.unusual or any(map(is_limited, quotas))):
        raise SchemaError("there is no limit to share", ("shared",))
    if policy.wait and not keeps_traces(policy):
        raise SchemaError("only a policy with 'keep: trace' has a use for this", ("wait",))
    return policy


def _preset_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    fields = _fields(PRESETS[given["preset"]], _POLICY)
    if any(map(is_for_all_errors, given.get("boost", ()))):
        del fields["errors"]  # That boost is the long way to write this key.
    return fields


def bare_key(value: object) -> str:
    """The key that a value stands for when it is given alone."""
    if values.folded(value) in PRESETS:
        return "preset"
    return "limit" if values.is_limit(value) else "probability"


def _expanded(data: object) -> object:
    return data if isinstance(data, Mapping | Quota | list) else {bare_key(data): data}


def _fields(data: object, readers: Mapping[str, _Reader]) -> dict[str, Any]:
    if is_dataclass(data):
        data = {key: value for key, value in vars(data).items() if value != ()}
    if not isinstance(data, Mapping):
        found = "a list" if isinstance(data, list) else values.quoted(data)
        raise ValueError(f"expected keys such as '{next(iter(readers))}', and found {found}")
    fields = {}
    for written, value in data.items():
        try:
            key = values.word(written, readers, "key")
        except ValueError as error:
            # YAML reads {limit: 1,000/s} as two keys, of which the second has no value.
            is_split_number = value == "" and str(written)[:1].isdigit()
            cause = values.NO_COMMA if is_split_number else str(error)
            raise SchemaError(cause, (str(written),)) from None
        if key in fields:
            raise SchemaError("this key is given twice", (written,))
        if value is not None:
            fields[key] = _at(written, readers[key], value)
    return fields


def _at(step: str | int, reader: Callable[[Any], _T], value: object) -> _T:
    try:
        return reader(value)
    except ValueError as error:
        inner = error.place if isinstance(error, SchemaError) else ()
        raise SchemaError(str(error), (step, *inner)) from None


def _list_of(reader: _Reader, *, may_be_empty: bool = False) -> _Reader:
    """Reads a list, or one item in place of a list."""

    def read(data: object) -> tuple[Any, ...]:
        if data in ("", [], ()):
            if may_be_empty:
                return ()
            raise ValueError("this is empty, so nothing would match")
        if not isinstance(data, list | tuple):
            return (reader(data),)
        return tuple(_at(position, reader, item) for position, item in enumerate(data))

    return read


_Q = TypeVar("_Q", bound=Quota)


def _checked(quota: _Q) -> _Q:
    if quota.per is not None and not is_limited(quota):
        raise SchemaError("there is no limit to share; add one, such as 100/s", ("per",))
    if quota.probability is None and not is_limited(quota):
        raise ValueError("give a probability or a limit")
    return quota


def _root(data: object) -> Quota:
    quota = _checked(Quota(**_fields(_expanded(data), _QUOTA)))
    if quota.probability == "parent":
        raise ValueError("a root has no parent to follow")
    return quota


def _rule(data: object) -> Rule:
    fields = _fields(data, {"match": _match, **_QUOTA, "descendants": values.flag})
    if "match" not in fields:
        raise ValueError("a rule needs a 'match'")
    return _checked(Rule(**fields))


def _match(data: object) -> Match:
    if isinstance(data, Mapping) and "status" in data:
        raise SchemaError("a span has no status at its start; use a boost", ("status",))
    fields = _fields(data, _MATCH)
    if not any(fields.values()):
        raise ValueError(f"give at least one of {', '.join(_MATCH)}")
    return Match(**fields)


def _boost(data: object) -> Boost:
    fields = _fields(data, _BOOST)
    if fields.keys().isdisjoint(("status", "slower_than", "exception", "match")):
        raise ValueError("a boost needs 'status', 'slower_than', 'exception' or 'match'")
    return _checked(Boost(**{"probability": 1.0, **fields}))


def _boost_match(data: object) -> Match:
    for key in ("status", "slower_than", "exception"):
        if isinstance(data, Mapping) and key in data:
            raise SchemaError("this goes beside 'match', not inside it", (key,))
    return _match(data)


def _short_boost(value: object, **condition: Any) -> Boost:
    if values.folded(value) == "off":
        return Boost(**condition, probability=0.0)
    if values.is_limit(value):
        return Boost(**condition, probability=1.0, limit=values.limit(value))
    return Boost(**condition, probability=values.probability(value))


def _short_boosts(fields: dict[str, Any]) -> list[Boost]:
    """Takes the keys that are short for a boost out of the fields."""
    boosts = [fields.pop(key) for key in ("errors", "slow", "exceptions") if key in fields]
    stays_in_policy = "unusual" in fields or "preset" in fields  # These two read `Policy.keep`.
    if "keep" in fields and not (boosts or stays_in_policy):
        cause = "this goes with 'errors', 'slow', 'exceptions' or 'unusual', or else inside a boost"
        raise SchemaError(cause, ("keep",))
    keep = fields.get("keep", "path") if stays_in_policy else fields.pop("keep", "path")
    return [replace(boost, keep=keep) for boost in boosts]


def _keep(value: object) -> str:
    return values.word(value, get_args(Keep))


def _wait(value: object) -> timedelta:
    if not 0 < (wait := values.duration(value)).total_seconds() <= MAX_HELD_SECONDS:
        raise ValueError(f"{values.quoted(value)} is not a wait such as 10s, of 5min at most")
    return wait


def _rate_or_off(value: object) -> float:
    """The number 2 means 2/s. The text '2' is refused, since 2/min may have been meant."""
    text = values.folded(value)
    if text in ("off", "false", "no", "never") or re.fullmatch(r"0(\.0*)?(/[a-z]+)?", text):
        return 0.0
    if isinstance(value, bool) or (isinstance(value, str) and not values.is_limit(value)):
        hint = values.separator_hint(value)
        raise ValueError(f"{values.quoted(value)} is not a rate such as 2/min, or 'off'{hint}")
    return values.limit(value)


def _probability(value: object) -> object:
    if callable(value):
        return value
    return "parent" if values.folded(value) == "parent" else values.probability(value)


def _per(data: object) -> str | tuple[str, ...]:
    """One key, or a tuple of several. Only a list can name an attribute with a `+` in it."""
    if not isinstance(data, list | tuple):
        keys = tuple(map(_key, re.split(r"\+| and ", _text(data))))
    elif not (keys := tuple(_at(position, _key, item) for position, item in enumerate(data))):
        raise ValueError("this is empty; give keys such as [name, caller]")
    if len(set(keys)) < len(keys):
        raise ValueError(f"{values.quoted(data)} names a key twice")
    return keys[0] if len(keys) == 1 and "+" not in keys[0] else keys


def _key(value: object) -> str:
    key, word = _text(value).strip(), values.folded(value)
    if word in BUILT_IN:
        return word
    if meant := _key_meant_by(word):
        raise ValueError(f"{values.quoted(value)} is no key to share by; did you mean '{meant}'?")
    return key  # an attribute's


def _key_meant_by(word: str) -> str | None:
    """What was meant, if the word is unlikely to be the name of an attribute."""
    parts = re.findall(r"[^ ,;&|/]+", word)
    if all(part in BUILT_IN for part in parts) or ("," in word and BUILT_IN.keys() & parts):
        return "+".join(parts) or "name"
    for key in BUILT_IN:
        if values.is_typo_of(word, key) or word == f"{key}.":
            return key
    is_name = sorted(word) == sorted("name") or word in ("span.name", "span_name")
    return "name" if is_name or not re.fullmatch(r"[ -~]*[^. ]", word) else None


def _shared(value: object) -> str:
    if values.folded(value) in ("false", "no", "off"):
        raise ValueError("this takes a name; to share nothing, leave it out")
    if values.folded(value) == PER_SERVICE:
        return PER_SERVICE
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,64}", name := _text(value).strip()):
        raise ValueError(
            "a name has up to 64 letters, digits, dots, dashes and underscores; "
            f"or write '{PER_SERVICE}'"
        )
    return name


def _split_after(value: object) -> int | str:
    text = values.folded(value)
    if text == "never":
        return text
    if not re.fullmatch(r"0*[1-9][0-9]{0,8}", text):
        expected = "a number of spans such as 256, or 'never'"
        raise ValueError(f"{values.quoted(value)} is not {expected}{values.separator_hint(value)}")
    return int(text)


def _weight_attribute(value: object) -> str:
    for attribute in WEIGHT_ATTRIBUTES:
        if values.folded(value) == attribute.lower():
            return attribute
    raise ValueError(
        f"unknown attribute {values.quoted(value)}; "
        f"use {SAMPLE_RATE} for ClickStack, or {AZURE_SAMPLE_RATE} for Azure Monitor"
    )


def _text(value: object) -> str:
    if not isinstance(value, str | int | float):
        raise ValueError(f"expected text, and found {values.quoted(value)}")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _caller(value: object) -> str:
    if "*" in (name := _text(value)) and name != "*":
        raise ValueError("a caller is known only by a hash, so give its whole name, or * for any")
    return name


def _baggage(data: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(data, Mapping):
        raise ValueError("expected baggage's keys and their values, such as {debug: 1}")
    return _attributes(data)


def _attributes(data: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(data, Mapping):
        raise ValueError("expected attributes and their values, such as {db.system: redis}")
    return {str(key): _at(str(key), _list_of(_text), value) for key, value in data.items()}


_QUOTA: dict[str, _Reader] = {
    "probability": _probability,
    "limit": values.limit,
    "per": _per,
    "each": values.limit,
}
_MATCH: dict[str, _Reader] = {
    "name": _list_of(_text),
    "path": _list_of(_text),
    "kind": _list_of(lambda value: values.word(value, _KINDS, "kind")),
    "parent": _list_of(lambda value: values.word(value, ("none", "remote", "local"), "parent")),
    "attributes": _attributes,
    "service": _list_of(_text),
    "baggage": _baggage,
    "caller": _list_of(_caller),
}
_BOOST: dict[str, _Reader] = {
    "status": lambda value: values.word(value, ("error", "ok", "unset"), "status"),
    "slower_than": values.duration,
    **_QUOTA,
    "probability": values.probability,
    "match": _boost_match,
    "exception": values.flag,
    "keep": _keep,
}
_POLICY: dict[str, _Reader] = {
    **_QUOTA,
    "root": _root,
    "shared": _shared,
    "rules": _list_of(_rule, may_be_empty=True),
    "boost": _list_of(_boost, may_be_empty=True),
    "errors": lambda value: _short_boost(value, status="error"),
    "slow": lambda value: Boost(slower_than=values.duration(value), probability=1.0),
    "exceptions": lambda value: _short_boost(value, exception=True),
    "keep": _keep,
    "back_pressure": values.flag,
    "trust_callers": values.flag,
    "draw_randomness": values.flag,
    "write_archived": values.flag,
    "split_after": _split_after,
    "weight_attribute": _weight_attribute,
    "send_stamp": values.flag,
    "whole": _rate_or_off,
    "unusual": _rate_or_off,
    "preset": lambda value: values.word(value, PRESETS, "preset"),
    "wait": _wait,
}
KEYS = tuple(_POLICY)
