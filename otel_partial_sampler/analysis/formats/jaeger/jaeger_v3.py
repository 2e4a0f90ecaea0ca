"""An answer of Jaeger's API v3: OTLP/JSON under `result`.

Unlike other OTLP it holds whole traces, so a root's `sampler.param` can weigh all their spans.
"""

from ..base import JsonFormat
from ..otlp import otlp_json, otlp_json_fast
from ..records import Json, Record
from .root_sampler import with_root_thresholds


def matches(document: Json) -> bool:
    return isinstance(document.get("result"), dict) and otlp_json.matches(document)


def records(document: Json) -> list[Record]:
    return with_root_thresholds(list(otlp_json.records(document)))


FORMAT = JsonFormat(
    otlp_json_fast.FORMAT.name,
    matches,
    records,
    sign="",  # OTLP's signs serve
    is_search_result=otlp_json.is_search_result,
)
