"""Writes the kept spans as OTLP JSON Lines, as the processor would have exported them."""

from collections.abc import Sequence
from statistics import fmean
from typing import BinaryIO

import msgspec

from ...wire.ot import format_ot, parse_ot
from ...wire.threshold import Randomness
from ...wire.tracestate import header_of, parse_header, with_ours
from ..formats.fields import typed_attributes
from ..formats.records import Json
from .capture import Capture
from .replay import Export, Replay
from .tree import IS_REMOTE, KNOWS_REMOTE

_SPANS_PER_LINE = 512


def write_spans(capture: Capture, replay: Replay, file: BinaryIO) -> None:
    for first in range(0, len(replay.exports), _SPANS_PER_LINE):
        resources: dict[bytes, dict[bytes, list[Json]]] = {}
        for export in replay.exports[first : first + _SPANS_PER_LINE]:
            resource, scope = capture.store.resource_and_scope(export.row)
            span = _exported(capture, export, int(replay.randomness[export.row]))
            resources.setdefault(resource, {}).setdefault(scope, []).append(span)
        groups = [
            {
                "resource": msgspec.Raw(resource),
                "scopeSpans": [
                    {"scope": msgspec.Raw(scope), "spans": spans} for scope, spans in scopes.items()
                ],
            }
            for resource, scopes in resources.items()
        ]
        file.write(msgspec.json.encode({"resourceSpans": groups}) + b"\n")


def added_bytes(exports: Sequence[Export]) -> float:
    """How much the tracestate and the processor's attributes add to a kept span, on average."""

    def size(export: Export) -> int:
        pairs = typed_attributes(export.added_attributes)
        attributes = (len(msgspec.json.encode(pair)) + 1 for pair in pairs)
        return len(f',"traceState":"{header_of(export.tracestate)}"') + sum(attributes)

    return fmean(map(size, exports)) if exports else 0.0


def _exported(capture: Capture, export: Export, randomness: Randomness) -> Json:
    span = capture.store.span(export.row)
    # These differ from the captured ids around a server span that shared its client's.
    span["spanId"] = f"{capture.traces.span_id[export.row]:016x}"
    if parent_id := capture.traces.parent_id[export.row]:
        span["parentSpanId"] = f"{parent_id:016x}"
    # The span keeps its captured trace id, so `rv` must carry the randomness that decided.
    ot = parse_ot(export.tracestate["ot"])._replace(randomness=randomness)
    spelled = format_ot(ot, ot.threshold, archived=ot.archived_index is not None)
    others = parse_header(span.get("traceState", ""))
    span["traceState"] = header_of(with_ours(others, spelled, export.tracestate["pts"]))

    if capture.tree.cyclic[export.row] or export.re_parented:
        del span["parentSpanId"]
    if added := export.added_attributes:
        captured = (pair for pair in span.get("attributes", ()) if pair["key"] not in added)
        span["attributes"] = [*captured, *typed_attributes(added)]
    if export.re_parented:
        if export.parent:
            span["parentSpanId"] = f"{export.parent.span_id:016x}"
        if span.get("flags", 0) & KNOWS_REMOTE:
            remote = export.parent is not None and export.parent.is_remote
            span["flags"] = span["flags"] & ~IS_REMOTE | IS_REMOTE * remote
    return span
