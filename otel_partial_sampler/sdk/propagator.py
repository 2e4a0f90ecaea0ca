"""W3C Trace Context, plus what a span says of itself in the header that it sends.

A kept span names itself as `a`. Kept or not, it adds its service's stamp. With the SDK's own
propagator, a request's first span would send on its caller's stamp. Unlike that one, this logs no
malformed tracestate, and of a repeated key it keeps the leftmost entry.
"""

import os
import re
from typing import Any

from opentelemetry.context import Context
from opentelemetry.propagators import textmap
from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceFlags

from ..log import QuietLog
from ..wire.pts import format_pts, parse_pts
from ..wire.stamp import stamped
from ..wire.threshold import index_of
from ..wire.tracestate import MAX_HEADER_LENGTH, header_of, parse_header, shortened
from .internals import current_span_fields, entries_of, trace_state_of, with_span
from .state.spans import SpanState

# Only versions after 00 may go on, behind a dash. No id is all zeros, and there is no version ff.
_TRACEPARENT = (
    r"[ \t]*(?:00|(?!00|ff)([0-9a-f]{2}))-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})"
    r"-([0-9a-f]{2})(?(1)(?:-.{0,456})?|)[ \t]*"
)
_KNOWN_FLAGS = 0x03  # sampled, and random trace id


class PartialPropagator(textmap.TextMapPropagator):
    """Use in place of `tracecontext`, so that callees know which service called them.

    Ancestry then also crosses a service that lacks this package. A malformed header is ignored
    without a log line: callers choose what they send.
    """

    def __init__(self) -> None:
        self._log = QuietLog()
        if re.search(r"\bpartial\s*,.*\btracecontext\b", os.environ.get("OTEL_PROPAGATORS", "")):
            self._log.warn(
                "In OTEL_PROPAGATORS, tracecontext overwrites the headers of partial, so callees "
                "get no stamp. Leave tracecontext out: partial does its job."
            )

    @property
    def fields(self) -> set[str]:
        return {"traceparent", "tracestate"}

    def extract(
        self,
        carrier: textmap.CarrierT,
        context: Context | None = None,
        getter: textmap.Getter[textmap.CarrierT] = textmap.default_getter,
    ) -> Context:
        if context is None:
            context = Context()
        try:
            headers = getter.get(carrier, "traceparent")
            if not headers or len(headers) > 1:
                return context
            match = re.fullmatch(_TRACEPARENT, headers[0])
            if match is None:
                return context
            _, trace_id, span_id, flags = match.groups()
            headers = getter.get(carrier, "tracestate")
            state = trace_state_of(parse_header(",".join(headers))) if headers else None
            ids = int(trace_id, 16), int(span_id, 16)
            parent = SpanContext(*ids, True, TraceFlags(int(flags, 16)), state)
            return with_span(NonRecordingSpan(parent), context)
        except Exception:
            self._log.warn("Trace headers could not be read, and are ignored.", traceback=True)
            return context

    def inject(
        self,
        carrier: textmap.CarrierT,
        context: Context | None = None,
        setter: textmap.Setter[textmap.CarrierT] = textmap.default_setter,
    ) -> None:
        try:
            state: Any
            trace_id, span_id, remote, flags, state, valid = current_span_fields(context)
            if not valid:
                return
            traceparent = f"00-{trace_id:032x}-{span_id:016x}-0{flags & _KNOWN_FLAGS}"
            setter.set(carrier, "traceparent", traceparent)
            if remote or not flags & TraceFlags.SAMPLED:
                entries = entries_of(state)
            elif type(state) is SpanState and state.kept:
                local_trace, threshold = state.local_trace, state.threshold
                pts = format_pts(
                    index_of(local_trace.randomness),
                    threshold,
                    ancestor=span_id,
                    in_segment=local_trace.in_segment,
                    floor=state.floor_to_send(),
                )
                entries = state.entries_with(threshold, pts)
            else:  # the application has changed the tracestate, or another sampler has decided
                entries = entries_of(state)
                if old := parse_pts(entries.get("pts", "")):
                    pts = format_pts(
                        old.trace_index,
                        old.threshold,
                        ancestor=span_id,
                        subtree_dropped=old.subtree_dropped,
                        in_segment=old.in_segment,
                        floor=old.floor,
                    )
                    entries = {"pts": pts} | {k: v for k, v in entries.items() if k != "pts"}
            if type(state) is SpanState and not remote and state.service_hash:
                entries = {**entries, "pts": stamped(entries["pts"], state.service_hash, span_id)}
            if entries:
                header = header_of(entries)
                if len(header) > MAX_HEADER_LENGTH:  # The next service would discard it whole.
                    header = header_of(shortened(entries, MAX_HEADER_LENGTH))
                setter.set(carrier, "tracestate", header)
        except Exception:
            self._log.warn("Trace headers could not be written.", traceback=True)
