"""Assumed: all that a TraceState holds is a dict named `_dict`.

Its constructor checks every entry again, and logs and discards the keys that only Level 2 allows.
"""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from opentelemetry.trace import TraceState

from ...wire.tracestate import is_level_1_key
from .checks import holds

_DIRECT = holds(
    lambda: vars(TraceState([("a", "b")])) == {"_dict": {"a": "b"}},
    "TraceState",
    "propagation is slower, and tracestate keys that only W3C Level 2 allows are dropped",
)


def trace_state_of(entries: dict[str, str]) -> TraceState:
    """For entries that are known to be valid."""
    if not _DIRECT:
        return TraceState([entry for entry in entries.items() if is_level_1_key(entry[0])])
    state = TraceState()
    state._dict = entries
    return state


entries_of: Callable[[TraceState], Mapping[str, str]]
entries_of = attrgetter("_dict") if _DIRECT else lambda state: state


class LazyTraceState(TraceState):
    """Has no text until somebody asks for it, which for most dropped spans is never."""

    __init__ = object.__init__
    __entries: dict[str, str] | None = None
    __plain: TraceState | None = None

    def format_entries(self) -> dict[str, str]:
        raise NotImplementedError

    def is_final(self) -> bool:
        """Whether `format_entries` will always give the same, so that it can be cached."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles are plain, and take nothing of the sampler along."""
        return TraceState, (list(self.items()),)

    if TYPE_CHECKING or _DIRECT:

        @property
        def _dict(self) -> dict[str, str]:  # type: ignore[override]
            if self.__entries is None:
                if not self.is_final():
                    return self.format_entries()
                self.__entries = self.format_entries()
            return self.__entries

    else:

        def __getattr__(self, name: str) -> Any:
            """Whatever the inherited methods look for comes from an ordinary TraceState."""
            if not hasattr(TraceState(), name):
                raise AttributeError(name)
            if self.__plain is None or not self.is_final():
                self.__plain = trace_state_of(self.format_entries())
            return getattr(self.__plain, name)
