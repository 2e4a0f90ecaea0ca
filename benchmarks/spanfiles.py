"""Writes a big, seeded file of sampled spans, as a Collector's file exporter would.

    python benchmarks/spanfiles.py spans.jsonl --spans 1000000
    python benchmarks/spanfiles.py spans.pb --spans 1000000 --format protobuf

Twelve services answer requests of 40 shapes. Each operation has its own probability, so traces
have gaps for ancestry to cross; each service exports in batches, so traces span many messages; and
one message in 200 is delivered twice. One seed gives the same spans in both formats.
"""

import argparse
import json
import random
import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, InstrumentationScope, KeyValue
from opentelemetry.proto.resource.v1.resource_pb2 import Resource
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from otel_partial_sampler.wire.pts import format_pts
from otel_partial_sampler.wire.threshold import MAX_RANDOMNESS, THRESHOLDS, encode, index_of

SERVICES = (
    *("frontend", "cart", "catalog", "checkout", "currency", "email"),
    *("fraud", "payment", "pricing", "search", "shipping", "stock"),
)
RESOURCES = ("items", "orders", "users", "quotes", "offers")
BATCH = 512
"""Spans in a message: the default of the SDK's batch processor."""

SCOPE = InstrumentationScope(name="opentelemetry.instrumentation.flask", version="0.60b1")

# Stand-ins as long as the real values. Each span is encoded once, and then only filled in.
TRACE, SPAN, PARENT, ANCESTOR = b"\xa1" * 16, b"\xa2" * 8, b"\xa3" * 8, b"\xa4" * 8
START, END = 0x1818181818181818, 0x1919191919191919


class Node(NamedTuple):
    parent: int | None
    service: str
    resource: str
    kind: int
    exponent: int
    failed: bool


class Written(NamedTuple):
    spans: int
    """Distinct spans in the file."""
    duplicates: int
    true_spans: int
    """Spans before sampling: what an estimate should come near."""


def attributes(values: dict[str, str | int]) -> list[KeyValue]:
    return [
        KeyValue(
            key=key,
            value=AnyValue(int_value=v) if isinstance(v, int) else AnyValue(string_value=v),
        )
        for key, v in values.items()
    ]


def resource_of(service: str) -> Resource:
    values = {"service.name": service, "service.version": "2.4.1", "host.name": f"{service}-7d9c"}
    return Resource(attributes=attributes({**values, "telemetry.sdk.language": "python"}))


class JsonLines:
    id = staticmethod(lambda raw: raw.hex().encode())
    time = staticmethod(b"%d".__mod__)

    @staticmethod
    def dump(message, **replaced) -> bytes:
        document = MessageToDict(message, use_integers_for_enums=True) | replaced
        return json.dumps(document, separators=(",", ":")).encode()

    def span(self, span: Span) -> bytes:
        ids = {"traceId": TRACE, "spanId": SPAN, "parentSpanId": span.parent_span_id}
        return self.dump(span, **{name: raw.hex() for name, raw in ids.items() if raw})

    def message(self, service: str, spans: list[bytes]) -> bytes:
        layout = b'{"resourceSpans":[{"resource":%b,"scopeSpans":[{"scope":%b,"spans":[%b]}]}]}\n'
        return layout % (self.dump(resource_of(service)), self.dump(SCOPE), b",".join(spans))


class Protobuf:
    id = staticmethod(bytes)
    time = staticmethod(struct.Struct("<Q").pack)

    @staticmethod
    def field(number: int, content: bytes) -> bytes:
        head, length = [number << 3 | 2], len(content)
        while length > 127:
            head.append(length & 127 | 128)
            length >>= 7
        return bytes([*head, length]) + content

    def span(self, span: Span) -> bytes:
        return self.field(2, span.SerializeToString())

    def message(self, service: str, spans: list[bytes]) -> bytes:
        scoped = self.field(2, self.field(1, SCOPE.SerializeToString()) + b"".join(spans))
        message = self.field(1, self.field(1, resource_of(service).SerializeToString()) + scoped)
        return len(message).to_bytes(4, "big") + message


FORMATS = {"jsonl": JsonLines(), "protobuf": Protobuf()}


def request_shapes(rng: random.Random) -> list[tuple[Node, ...]]:
    exponents = defaultdict(lambda: rng.choice((0, 1, 1, 2, 2, 3, 4)))
    shapes = []
    for _ in range(40):
        nodes = [Node(None, SERVICES[0], rng.choice(RESOURCES), Span.SPAN_KIND_SERVER, 1, False)]
        for _ in range(rng.randint(2, 15)):
            caller = rng.randrange(0, len(nodes), 2)  # servers have the even places
            callee, resource = rng.choice(SERVICES[1:]), rng.choice(RESOURCES)
            failed = rng.random() < 0.03
            for operation in (
                (nodes[caller].service, resource, Span.SPAN_KIND_CLIENT),
                (callee, resource, Span.SPAN_KIND_SERVER),
            ):
                nodes.append(Node(caller, *operation, exponents[operation], failed))
                caller = len(nodes) - 1
        shapes.append(tuple(nodes))
    return shapes


def kept_spans(shape: tuple[Node, ...], index: int) -> Iterator[tuple[int, int | None, Span]]:
    """The place, nearest kept ancestor and span of each node that this index keeps."""
    for place, node in enumerate(shape):
        if node.exponent > index:
            continue
        ancestor, skipped = node.parent, 0
        while ancestor is not None and shape[ancestor].exponent > index:
            ancestor, skipped = shape[ancestor].parent, skipped + 1
        named = int.from_bytes(ANCESTOR, "big") if skipped and ancestor is not None else None
        threshold = THRESHOLDS[node.exponent]
        pts = format_pts(index, threshold, ancestor=named, dropped_ancestors=skipped)
        is_server = node.kind == Span.SPAN_KIND_SERVER
        values = {"http.response.status_code": 500 if node.failed else 200}
        if is_server:
            values["http.route"] = f"/{node.resource}/<id>"
        else:
            values["server.port"] = 8080
        span = Span(
            trace_id=TRACE,
            span_id=SPAN,
            parent_span_id=None if node.parent is None else PARENT,
            trace_state=f"ot=th:{encode(threshold)},pts={pts}",
            flags=0x301 if is_server and place else 0x101,
            name=f"GET /{node.resource}/<id>" if is_server else f"fetch {node.resource}",
            kind=node.kind,
            start_time_unix_nano=START,
            end_time_unix_nano=END,
            attributes=attributes(values),
            status=Status(code=Status.STATUS_CODE_ERROR if node.failed else None),
        )
        yield place, ancestor, span


def write(path: Path, spans: int, format: str = "jsonl", seed: int = 1) -> Written:
    """Writes whole traces until the file holds at least that many distinct spans."""
    rng, encoder = random.Random(seed), FORMATS[format]
    shapes = request_shapes(rng)
    slots = {
        b"%(trace)b": encoder.id(TRACE),
        b"%(span)b": encoder.id(SPAN),
        b"%(parent)b": encoder.id(PARENT),
        b"%(ancestor)b": ANCESTOR.hex().encode(),
        b"%(start)b": encoder.time(START),
        b"%(end)b": encoder.time(END),
    }

    @cache
    def templates(shape: int, index: int) -> list[tuple[int, int, int, str, bytes]]:
        found = []
        for place, ancestor, span in kept_spans(shapes[shape], index):
            template, node = encoder.span(span).replace(b"%", b"%%"), shapes[shape][place]
            for slot, stand_in in slots.items():
                template = template.replace(stand_in, slot)
            found.append((place, node.parent or 0, ancestor or 0, node.service, template))
        return found

    written = duplicates = true_spans = 0
    now = 1_790_000_000 * 10**9
    waiting: dict[str, list[bytes]] = defaultdict(list)
    with open(path, "wb") as file:
        while written < spans:
            shape, trace_id = rng.randrange(len(shapes)), rng.randbytes(16)
            ids = [rng.randbytes(8) for _ in shapes[shape]]
            now += rng.randrange(2_000_000)
            duration = int(rng.lognormvariate(17.5, 0.8))
            true_spans += len(ids)
            index = index_of(int.from_bytes(trace_id, "big") & MAX_RANDOMNESS)
            trace = encoder.id(trace_id)
            for place, parent, ancestor, service, template in templates(shape, index):
                start = now + duration * place // 64
                values = {
                    b"trace": trace,
                    b"span": encoder.id(ids[place]),
                    b"parent": encoder.id(ids[parent]),
                    b"ancestor": ids[ancestor].hex().encode(),
                    b"start": encoder.time(start),
                    b"end": encoder.time(start + duration // (1 + place)),
                }
                waiting[service].append(template % values)
                written += 1
                if len(waiting[service]) == BATCH:
                    again = rng.random() < 1 / 200
                    file.write(encoder.message(service, waiting.pop(service)) * (1 + again))
                    duplicates += BATCH * again
        file.writelines(encoder.message(service, rest) for service, rest in waiting.items())
    return Written(written, duplicates, true_spans)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", type=Path)
    parser.add_argument("--spans", type=int, default=1_000_000)
    parser.add_argument("--format", choices=FORMATS, default="jsonl")
    parser.add_argument("--seed", type=int, default=1)
    print(write(**vars(parser.parse_args())))
