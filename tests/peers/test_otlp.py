"""The real OTLP exporters deliver thresholds, ancestry and links to a receiver on loopback."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
import pytest
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter as GrpcExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter as HttpExporter
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as services
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import Link, StatusCode

from otel_partial_sampler import PartialSpanProcessor
from tests.support.processes import serving
from tests.support.sdk import Service, caller, id_of, without_serial

POLICY = {
    "probability": "1/4",
    "rules": [{"match": {"name": "rare*"}, "probability": "1/64"}],
    "boost": [{"status": "error", "probability": "1/2"}],
}


@contextlib.contextmanager
def over_http(requests):
    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            requests.append(messages.ExportTraceServiceRequest.FromString(body))
            self.send_response(200)
            self.end_headers()

    with serving(HTTPServer(("127.0.0.1", 0), Receiver)) as port:
        yield HttpExporter(f"http://127.0.0.1:{port}/v1/traces")


@contextlib.contextmanager
def over_grpc(requests):
    class Receiver(services.TraceServiceServicer):
        def Export(self, request, context):
            requests.append(request)
            return messages.ExportTraceServiceResponse()

    with ThreadPoolExecutor(1) as pool:
        server = grpc.server(pool)
        services.add_TraceServiceServicer_to_server(Receiver(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield GrpcExporter(f"127.0.0.1:{port}", insecure=True)
        finally:
            server.stop(None).wait()


@pytest.mark.parametrize("transport", [over_http, over_grpc])
def test_thresholds_ancestry_and_links_arrive_intact(transport, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []
    with transport(requests) as exporter:
        service = Service(POLICY, processor=False)
        service.provider.add_span_processor(PartialSpanProcessor(BatchSpanProcessor(exporter)))
        request = service.start("request", caller("acme=1", index=3))
        dropped = service.start("rare", request)
        query = service.start("query", dropped, links=[Link(dropped.get_span_context())])
        failure = service.start("rare failure", request)
        failure.set_status(StatusCode.ERROR)
        for span in (query, dropped, failure, request):
            span.end()
        service.provider.shutdown()

    scopes = [s for r in requests for resource in r.resource_spans for s in resource.scope_spans]
    spans = {span.name: span for scope in scopes for span in scope.spans}
    assert {
        n: (without_serial(s.trace_state), int(s.parent_span_id.hex(), 16))
        for n, s in spans.items()
    } == {
        "request": ("ot=th:8,pts=r:3;p:2;b:1;dr:1,acme=1", 0xCA11),
        "query": (f"ot=th:c,pts=r:3;p:2;a:{id_of(request):016x};d:1,acme=1", id_of(request)),
        "rare failure": ("ot=th:8,pts=r:3;p:6;b:1,acme=1", id_of(request)),
    }
    attributes = {attribute.key: attribute.value for attribute in spans["query"].attributes}
    assert attributes["partial_sampler.skipped_spans"].int_value == 1
    # A span link is left as the application made it.
    real_parent = attributes["partial_sampler.real_parent_id"].string_value
    assert real_parent == spans["query"].links[0].span_id.hex() == f"{id_of(dropped):016x}"
