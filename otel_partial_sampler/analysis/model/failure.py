"""What a span says went wrong: its status message, and the last exception among its events."""

from collections.abc import Mapping
from typing import Any

import msgspec

from ...text import shortened

EXCEPTION_EVENTS = ("exception", "error")
"""The event's name in OpenTelemetry, and in OpenTracing."""

_LONGEST_MESSAGE = 1000
_LONGEST_STACKTRACE = 4000


class Failure(msgspec.Struct, frozen=True, omit_defaults=True):
    """Long texts are shortened in the middle, since a stack trace has the cause at either end."""

    status_message: str = ""
    exception_type: str = ""
    exception_message: str = ""
    stacktrace: str = ""


def format_failure(status_message: str, exception: Mapping[str, Any] | None) -> str | None:
    """As the span table holds it. `exception` has the attributes of that event, if there is one."""
    if not status_message and exception is None:
        return None

    def text(key: str, opentracing_key: str, longest: int) -> str:
        value = exception and (exception.get(key) or exception.get(opentracing_key))
        return shortened(str(value or ""), longest)

    failure = Failure(
        status_message=shortened(status_message, _LONGEST_MESSAGE),
        exception_type=text("exception.type", "error.kind", _LONGEST_MESSAGE),
        exception_message=text("exception.message", "message", _LONGEST_MESSAGE),
        stacktrace=text("exception.stacktrace", "stack", _LONGEST_STACKTRACE),
    )
    return msgspec.json.encode(failure).decode()


parse_failure = msgspec.json.Decoder(Failure).decode
