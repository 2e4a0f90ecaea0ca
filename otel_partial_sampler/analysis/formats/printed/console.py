"""What the Python SDK's ConsoleSpanExporter prints: a document for each span, in microseconds."""

import json
import re
from functools import lru_cache
from typing import Any

from .. import fields
from ..base import JsonFormat
from ..fields import SPAN_ID_DIGITS, TRACE_ID_DIGITS, date_time, filled, mapping, objects, text
from ..records import Json, Record

_ENTRY = re.compile(r"""(['"])\{key=([^,=]+), value=([^,=]*)\}\1""")
_NO_SCOPE: Json = {}


def matches(document: Json) -> bool:
    return isinstance(document.get("context"), dict) and {"parent_id", "kind"} <= document.keys()


@fields.naming_the_span("context.trace_id", "context.span_id", "name")
def records(document: Json) -> list[Record]:
    context, status = document["context"], mapping(document.get("status"), "status")
    span = fields.span(
        trace_id=fields.required_id(_hex(context.get("trace_id")), TRACE_ID_DIGITS, "trace_id"),
        span_id=fields.required_id(_hex(context.get("span_id")), SPAN_ID_DIGITS, "span_id"),
        name=text(document.get("name"), "name"),
        kind=fields.enum(document["kind"], fields.KIND_SPELLINGS, "kind"),
        start=date_time(document.get("start_time"), "start_time"),
        end=date_time(document.get("end_time"), "end_time"),
        parentSpanId=fields.optional_id(_hex(document["parent_id"]), SPAN_ID_DIGITS, "parent_id"),
        traceState=_trace_state(context),
        status=filled(
            code=fields.enum(status.get("status_code"), fields.STATUS_SPELLINGS, "status_code"),
            message=text(status.get("description"), "description"),
        ),
        attributes=_attributes(document),
        events=[_event(event) for event in objects(document.get("events"), "events")],
        links=[_link(link) for link in objects(document.get("links"), "links")],
    )
    return [Record(_resource(json.dumps(document.get("resource"))), _NO_SCOPE, span)]


@lru_cache(maxsize=64)
def _resource(spelled: str) -> Json:
    """Every span repeats its resource, and records share theirs."""
    resource = mapping(json.loads(spelled), "resource")
    # Early SDKs printed the attributes with nothing around them.
    owner = resource if "schema_url" in resource else {"attributes": resource}
    return filled(attributes=_attributes(owner))


def _event(event: Json) -> Json:
    time, name = date_time(event.get("timestamp"), "timestamp"), text(event.get("name"), "name")
    return fields.event(time, name, attributes=_attributes(event))


def _link(link: Json) -> Json:
    context = mapping(link.get("context"), "a link's context")
    return filled(
        traceId=fields.optional_id(_hex(context.get("trace_id")), TRACE_ID_DIGITS, "trace_id"),
        spanId=fields.optional_id(_hex(context.get("span_id")), SPAN_ID_DIGITS, "span_id"),
        traceState=_trace_state(context),
        attributes=_attributes(link),
    )


def _attributes(owner: Json) -> list[Json]:
    return fields.typed_attributes(mapping(owner.get("attributes"), "attributes"))


def _hex(value: Any) -> Any:
    return value.removeprefix("0x") if isinstance(value, str) else value


def _trace_state(context: Json) -> str:
    """From a Python list's repr, such as `['{key=ot, value=th:8}', '{key=pts, value=r:1;p:1}']`."""
    spelled = text(context.get("trace_state"), "trace_state")
    entries = list(_ENTRY.finditer(spelled))
    if spelled not in ("", "{}", f"[{', '.join(entry[0] for entry in entries)}]"):
        raise fields.wrong("trace_state", spelled, "as the SDK prints it")
    return re.sub(r"\\(.)", r"\1", ",".join(f"{entry[2]}={entry[3]}" for entry in entries))


FORMAT = JsonFormat(
    "console exporter output",
    matches,
    records,
    sign=r'"SpanKind\.',
    opening=r'\{\r?\n {4}"name":',
    after_prefix=r"\{\r?$",
)
