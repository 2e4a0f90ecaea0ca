"""Merges the evidence of two batches."""

from collections.abc import Callable
from typing import TypeVar

_Key = TypeVar("_Key")


def merge_by(
    combine: Callable[[float, float], float], into: dict[_Key, float], other: dict[_Key, float]
) -> None:
    """Where both have a key, `combine` gives its value."""
    for key, value in other.items():
        into[key] = combine(into[key], value) if key in into else value
