"""An answer of Jaeger's API v3: OTLP/JSON under `result`.

Unlike other OTLP it holds whole traces, so a root's `sampler.param` can weigh all their spans.
"""

from http import HTTPStatus

from ..base import JsonFormat
from ..fields import objects
from ..otlp import otlp_json, otlp_json_fast
from ..records import Json, Record
from . import truncation
from .root_sampler import with_root_thresholds


def matches(document: Json) -> bool:
    has_result = isinstance(document.get("result"), dict) and otlp_json.matches(document)
    return has_result or _error_in(document) is not None


def reported_loss(document: Json) -> str | None:
    if error := _error_in(document):
        return f"Jaeger's answer reports an error: {error[:200]}"
    return truncation.loss_in(
        warning
        for group in objects(document["result"].get("resourceSpans"), "resourceSpans")
        for scope in objects(group.get("scopeSpans"), "scopeSpans")
        for span in objects(scope.get("spans"), "spans")
        for warning in truncation.warnings_among(span.get("attributes"), "attributes")
    )


def _error_in(document: Json) -> str | None:
    """An answer that fails half-way ends in a line with the error."""
    match document:
        case {"error": {"httpCode": int(code), "message": str(message)}} if len(document) == 1:
            return message if message and code >= HTTPStatus.INTERNAL_SERVER_ERROR else None
    return None


def records(document: Json) -> list[Record]:
    return with_root_thresholds(list(otlp_json.records(document)))


FORMAT = JsonFormat(
    otlp_json_fast.FORMAT.name,
    matches,
    records,
    sign="",  # OTLP's signs serve
    is_search_result=otlp_json.is_search_result,
    reported_loss=reported_loss,
)
