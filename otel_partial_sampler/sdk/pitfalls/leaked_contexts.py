"""Logs when one span's context has leaked to work that is not its own.

uvicorn, for example, can start a request in the context of an earlier one on its connection. So do
a token that is never detached, a worker task that was created during a request, and a server that
runs inside a span. All later requests then join the old trace and share its randomness. If a rule
dropped that span with its descendants, they are all dropped. Instrumentations also make them
internal spans, which a match on `kind: server` misses, and do not read their headers.

The sampler cannot fix this. The trace id and the kind are settled before it is asked. It knows
that a span has ended only if the span was recorded, which no probability may depend on. And a job
that calls its own application looks just the same, where a rule's probability 0 must hold.
"""

from collections.abc import Mapping

from opentelemetry.context import Context
from opentelemetry.trace import SpanKind, get_current_span

from ...log import QuietLog
from ..internals import current_span_fields

LONG_TRACE = 25
"""Other spans are looked at once their trace has started this many spans in this process."""

# How many of a span's children make a leak likely. Two instrumentations of one server put one
# request under another, a batch puts a few, and a task may rightly outlive its request.
_REQUESTS_UNDER_ENDED = 3
_REQUESTS_UNDER_ANY = 20
_OTHERS = 50
_MAX_PARENTS = 1000

_LEAK = (
    "%s, such as %r, begin under %s. If they are not its work, its context has leaked: they join "
    "its trace and %s. Detach every context that is attached, start long-lived tasks outside any "
    "span, and run uvicorn with --reset-contextvars."
)
_DROPPED = "are all dropped by the rule that dropped it"
_MISJUDGED = "are sampled as parts of it, so rules and boosts for requests miss them"


def is_http(attributes: Mapping[str, object]) -> bool:
    """Instrumentations start a server's spans with a scheme, and a client's without."""
    return "url.scheme" in attributes or "http.scheme" in attributes


class LeakedContexts:
    """Counts the suspect children of each span. Threads may race, which only delays the message.

    Each check has its own place in the sampler. One for all spans added 2% to every decision.
    """

    def __init__(self, log: QuietLog) -> None:
        self._log = log
        self._children: dict[tuple[str, int], int] = {}
        self.is_checking = True

    def check_http(self, context: Context | None, name: str, *, is_excluded: bool) -> None:
        """For an HTTP request, kept or not, that began while another span was current."""
        if not self.is_checking:
            return
        _, parent_id, *_ = current_span_fields(context)
        count = self._count("http", parent_id)
        if count >= _REQUESTS_UNDER_ENDED:
            has_ended = _has_ended(context)
            if has_ended or count >= _REQUESTS_UNDER_ANY:
                self._warn("Requests", name, has_ended=has_ended, is_excluded=is_excluded)

    def check_excluded(self, parent_id: int, name: str, kind: SpanKind | None) -> None:
        """For a span of a long trace that a rule has dropped along with an ancestor."""
        is_entry = kind is SpanKind.SERVER or kind is SpanKind.CONSUMER
        if self.is_checking and is_entry and self._count("excluded", parent_id) >= _OTHERS:
            self._warn("Requests or messages", name, has_ended=False, is_excluded=True)

    def check_recorded(
        self, context: Context | None, parent_id: int, name: str, kind: SpanKind | None
    ) -> None:
        """For a recorded span of a long trace. Client and producer spans begin no new work."""
        if not self.is_checking or kind is SpanKind.CLIENT or kind is SpanKind.PRODUCER:
            return
        has_ended = _has_ended(context)
        if (has_ended or kind is SpanKind.SERVER) and self._count("recorded", parent_id) >= _OTHERS:
            self._warn("Many spans", name, has_ended=has_ended, is_excluded=False)

    def _count(self, check: str, parent_id: int) -> int:
        if len(self._children) >= _MAX_PARENTS:
            self._children = {}
        key = check, parent_id
        count = self._children[key] = self._children.get(key, 0) + 1
        return count

    def _warn(self, what: str, name: str, *, has_ended: bool, is_excluded: bool) -> None:
        self.is_checking = False
        parent = "an ended span" if has_ended else "one earlier span, which may have ended"
        effect = _DROPPED if is_excluded else _MISJUDGED
        self._log.warn(_LEAK, what, str(name)[:80], parent, effect)


def _has_ended(context: Context | None) -> bool:
    """False for a span that was not recorded, since nothing notes its end."""
    return getattr(get_current_span(context), "end_time", None) is not None
