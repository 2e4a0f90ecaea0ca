"""Logs when one span's context has leaked to work that is not its own.

uvicorn, for example, can start a request in the context of an earlier one on its connection. So do
a token that is never detached, a worker task that was created during a request, and a server that
runs inside a span. All later requests then join the old trace and share its draw. If a rule dropped
that span with its descendants, they are all dropped. Instrumentations also make them internal
spans, which a match on `kind: server` misses, and do not read their callers' headers.

The sampler cannot mend this. The trace id and the kind are settled before it is asked. It knows
that a span has ended only if the span was recorded, which no probability may depend on. And a job
that calls its own application looks just the same, where a rule's probability 0 must hold.
"""

from opentelemetry.context import Context
from opentelemetry.trace import SpanKind, get_current_span

from ...log import QuietLog
from ..internals import current_span_fields

LONG_TRACE = 25
"""Ordinary spans are looked at once their trace has started this many spans in this process."""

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


class LeakedContexts:
    """Counts the suspect children of each span. Threads may race, which only delays the message."""

    def __init__(self, log: QuietLog) -> None:
        self._log = log
        self._children: dict[int, int] = {}
        self.is_watching = True

    def check_request(
        self, context: Context | None, name: str, kind: SpanKind | None, *, is_excluded: bool
    ) -> None:
        """For a span, kept or not, that may be a request or a message.

        `is_excluded` says that a rule has dropped an ancestor along with its descendants.
        """
        if not (self.is_watching and (parent_id := current_span_fields(context)[1])):
            return
        if kind is SpanKind.SERVER:
            count = self._count(parent_id)
            if count >= _REQUESTS_UNDER_ENDED:
                has_ended = _has_ended(context)
                if has_ended or count >= _REQUESTS_UNDER_ANY:
                    self._warn("Requests", name, has_ended=has_ended, is_excluded=is_excluded)
        elif kind is SpanKind.CONSUMER and is_excluded and self._count(parent_id) >= _OTHERS:
            self._warn("Messages", name, has_ended=False, is_excluded=True)

    def check_recorded(
        self, context: Context | None, parent_id: int, name: str, kind: SpanKind | None
    ) -> None:
        """For any recorded span of a long trace. Calls to others are never work of their own."""
        if not self.is_watching or kind is SpanKind.CLIENT or kind is SpanKind.PRODUCER:
            return
        if _has_ended(context) and self._count(parent_id) >= _OTHERS:
            self._warn("Many spans", name, has_ended=True, is_excluded=False)

    def _count(self, parent_id: int) -> int:
        if len(self._children) >= _MAX_PARENTS:
            self._children = {}
        count = self._children[parent_id] = self._children.get(parent_id, 0) + 1
        return count

    def _warn(self, what: str, name: str, *, has_ended: bool, is_excluded: bool) -> None:
        self.is_watching = False
        parent = "an ended span" if has_ended else "one earlier span, which may have ended"
        effect = _DROPPED if is_excluded else _MISJUDGED
        self._log.warn(_LEAK, what, str(name)[:80], parent, effect)


def _has_ended(context: Context | None) -> bool:
    """False for a span that was not recorded, since nothing notes its end."""
    return getattr(get_current_span(context), "end_time", None) is not None
