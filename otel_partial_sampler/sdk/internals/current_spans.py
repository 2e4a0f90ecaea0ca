"""Assumed: unless its block raises, `start_as_current_span` only starts, attaches and ends a span.

The SDK does that with two nested generators. A tracer that defers does it with the class here,
which takes 3% off a Flask request. An exception is still left to the SDK, so that its event
and status are the SDK's own.
"""

from functools import cache
from types import SimpleNamespace, TracebackType
from typing import Any

from opentelemetry import context as contexts
from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.trace import Tracer
from opentelemetry.trace import SpanKind

from .checks import holds
from .contexts import with_span
from .deferred import takes_the_same
from .processors import is_unpatched

_START_AS_CURRENT: Any = Tracer.start_as_current_span
_USE_SPAN = trace.use_span


def start_as_current_span(
    tracer: Any,
    name: str,
    context: Context | None = None,
    kind: SpanKind = SpanKind.INTERNAL,
    attributes: Any = None,
    links: Any = (),
    start_time: int | None = None,
    record_exception: bool = True,
    set_status_on_exception: bool = True,
    end_on_exit: bool = True,
    **_kwargs: Any,
) -> Any:
    arguments = (
        name,
        context,
        kind,
        attributes,
        links,
        start_time,
        record_exception,
        set_status_on_exception,
    )
    by_the_sdk = Tracer.start_as_current_span
    if _kwargs or by_the_sdk is not _START_AS_CURRENT or trace.use_span is not _USE_SPAN:
        return by_the_sdk(tracer, *arguments, end_on_exit, **_kwargs)
    block = _Block()
    block.tracer, block.arguments, block.end_on_exit, block.span = (
        tracer,
        arguments,
        end_on_exit,
        None,
    )
    return block


class _Block:
    """A `with` block in which a new span is the current one, or a decorator."""

    __slots__ = ("arguments", "end_on_exit", "span", "token", "tracer")

    tracer: Any
    arguments: tuple[Any, ...]
    """The arguments of `start_span`."""
    end_on_exit: bool
    span: Any
    """None outside the block."""
    token: Any

    def __enter__(self) -> Any:
        span = self.tracer.start_span(*self.arguments)
        self.token = contexts.attach(with_span(span, contexts.get_current()))
        self.span = span
        return span

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> Any:
        span, self.span = self.span, None
        if span is None:
            return False
        contexts.detach(self.token)
        if kind is not None:
            started = SimpleNamespace(start_span=lambda *_, **__: span)
            by_the_sdk = _START_AS_CURRENT(started, *self.arguments, self.end_on_exit)
            by_the_sdk.__enter__()
            return by_the_sdk.__exit__(kind, error, traceback)
        if self.end_on_exit:
            span.end()
        return False

    def __call__(self, function: Any) -> Any:
        return _START_AS_CURRENT(self.tracer, *self.arguments, self.end_on_exit)(function)

    def __del__(self) -> None:
        """A generator that is freed inside its block is closed, which ends the SDK's span too."""
        if self.span is not None:
            self.__exit__(None, None, None)


@cache
def can_start_as_current() -> bool:
    """Functions that another package has wrapped are not tried."""
    for function in _START_AS_CURRENT, _USE_SPAN:
        if not is_unpatched(function, "opentelemetry.util."):  # That is where its decorator is.
            return False
    return holds(_does_the_same, "start_as_current_span", "boosts are slower")


def _does_the_same() -> bool:
    ours, theirs = start_as_current_span, _START_AS_CURRENT
    if not takes_the_same(ours, theirs):
        return False
    seen: list[object] = []
    span = SimpleNamespace(end=lambda *given: seen.append(given))  # It has nothing else to call.
    tracer = SimpleNamespace(start_span=lambda *_, **__: span)
    for function in ours, theirs:
        with function(tracer, "check") as current:
            seen += current, contexts.get_current()
        seen.append(contexts.get_current())
    return seen[: len(seen) // 2] == seen[len(seen) // 2 :]
