"""Assumed: where the SDK's processors keep their queues, and the processors behind them.

A BatchSpanProcessor starts a thread, so we make none to try this on. We check the application's.
"""

import sys
from collections.abc import Callable, Iterator, Sized
from types import FunctionType, MethodType
from typing import Any, NamedTuple

from opentelemetry.sdk.trace import (
    ConcurrentMultiSpanProcessor,
    SpanProcessor,
    SynchronousMultiSpanProcessor,
    TracerProvider,
)

from .checks import holds, report

_PUBLIC_HOOKS = ("on_start", "on_end", "shutdown", "force_flush")
OTHER_HOOKS = [
    name
    for name, member in vars(SpanProcessor).items()
    if callable(member) and not name.startswith("__") and name not in _PUBLIC_HOOKS
]
_SPAN_HOOKS = ("on_start", "on_end", *OTHER_HOOKS)
_OWN_MODULES = ("opentelemetry.sdk.trace", __name__.partition(".")[0] + ".")
_NO_BACK_PRESSURE = "back pressure is off, and spans that a full queue discards go uncounted"


class ForwardingProcessor(SpanProcessor):
    """Passes on every hook beyond the public four, such as the newer SDKs' `_on_ending`."""

    def __init__(self, next: SpanProcessor) -> None:
        self._next = next
        vars(self).update({n: getattr(next, n) for n in OTHER_HOOKS if hasattr(next, n)})


class _Unwrapped(ForwardingProcessor):
    """A provider's list of processors, as it behaved before `wrap_processors`."""

    def __init__(self, processors: SpanProcessor) -> None:
        super().__init__(processors)
        vars(self).update({name: getattr(processors, name) for name in _PUBLIC_HOOKS})


def wrap_processors(
    provider: TracerProvider, wrap: Callable[[SpanProcessor], ForwardingProcessor]
) -> None:
    """Puts one processor in front of all that the provider has, and all that it will get."""

    def install() -> bool:
        tracer: Any = provider.get_tracer("otel_partial_sampler")
        processors = tracer.span_processor  # All of a provider's tracers share this object.
        front = wrap(_Unwrapped(processors))
        vars(processors).update({name: getattr(front, name) for name in _PUBLIC_HOOKS})
        vars(processors).pop("_partial_sampler_front", None)
        return True

    holds(
        install,
        "how a tracer reaches its processors",
        "boosts, back pressure and re-parenting are off until you add a PartialSpanProcessor",
    )


def front_if_all_export(processors: Any) -> SpanProcessor | None:
    """Where a provider's spans go first. None if one of its processors may look at a dropped span.

    The answer is left on `processors` beside the list that it is for, which adding one replaces.
    """
    if type(processors) is not SynchronousMultiSpanProcessor:
        return None
    listed = getattr(processors, "_span_processors", None)
    checked, front = getattr(processors, "_partial_sampler_front", (None, None))
    if listed is not checked:
        front = None
        if type(listed) is tuple and _has_own_hooks(processors) and all(map(_only_exports, listed)):
            front = (
                listed[0] if len(listed) == 1 and "on_end" not in vars(processors) else processors
            )
        processors._partial_sampler_front = listed, front  # type: ignore[attr-defined]
    return front


def _only_exports(processor: object) -> bool:
    if not _has_own_hooks(processor):
        return False
    if isinstance(processor, ForwardingProcessor):
        return _only_exports(processor._next)
    return _is_a(processor, "BatchSpanProcessor") or _is_a(processor, "SimpleSpanProcessor")


def _has_own_hooks(processor: object) -> bool:
    hooks = (getattr(processor, name, None) for name in _SPAN_HOOKS)
    return all(type(hook) is MethodType and is_unpatched(hook.__func__) for hook in hooks)


def is_unpatched(function: object, home: str | tuple[str, ...] = _OWN_MODULES) -> bool:
    """Whether the SDK or this package defined it. A wrapper copies a name, but not the globals."""
    module = function.__globals__.get("__name__", "") if type(function) is FunctionType else ""
    return module.startswith(home)


class ExportQueue(NamedTuple):
    spans: Sized
    capacity: int
    batch_size: int


def export_queues(processor: object) -> Iterator[ExportQueue]:
    """The queue of each BatchSpanProcessor that is, or is behind, this processor."""
    if isinstance(processor, ForwardingProcessor):
        yield from export_queues(processor._next)
    elif queue := _queue_of(processor):
        yield queue
    elif isinstance(behind := getattr(processor, "_span_processors", None), tuple | list):
        for inner in behind:
            yield from export_queues(inner)
    elif isinstance(processor, SynchronousMultiSpanProcessor | ConcurrentMultiSpanProcessor):
        report("how a provider lists its processors", _NO_BACK_PRESSURE)
    elif _is_a(processor, "BatchSpanProcessor"):
        report("BatchSpanProcessor", _NO_BACK_PRESSURE)


def _queue_of(processor: Any) -> ExportQueue | None:
    try:
        batch = getattr(processor, "_batch_processor", processor)
        if hasattr(batch, "_max_export_batch_size"):
            spans, batch_size = batch._queue, batch._max_export_batch_size
        else:  # SDK 1.33 and older
            spans, batch_size = batch.queue, batch.max_export_batch_size
        return ExportQueue(spans, int(spans.maxlen), int(batch_size))
    except (AttributeError, TypeError):
        return None


def _is_a(processor: object, exporting_class: str) -> bool:
    """If its module is not loaded there can be none, and we need not import it."""
    module = sys.modules.get("opentelemetry.sdk.trace.export")
    return isinstance(processor, getattr(module, exporting_class, ()))
