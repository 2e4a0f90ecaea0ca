"""A real Collector and a real Jaeger, on free ports of 127.0.0.1, with their own telemetry off."""

import contextlib
import json
import socket
import subprocess
from datetime import datetime, timedelta, timezone

import requests
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace.export import SpanExportResult

from tests.real_peers.built import built
from tests.support.processes import PATIENCE, running, wait_until

TAIL_SAMPLING_GATE = "processor.tailsamplingprocessor.usetracestate"


def free_addresses(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


@contextlib.contextmanager
def started(*command, log, cwd=None, **variables):
    """A process whose output goes to a file."""
    with (
        open(log, "w") as output,
        running(
            *command, variables=variables, cwd=cwd, stdout=output, stderr=subprocess.STDOUT
        ) as process,
    ):
        yield process


class Server:
    """Either program: Jaeger is built on the Collector, and is configured in the same way.

    `configs` are files or mappings, merged in order. Relative paths in them start at `folder`.
    The receiver `otlp` is added, and listens at `otlp_http` and `otlp_grpc`.
    """

    def __init__(self, program, folder, configs, gates=(), **variables):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.log = folder, folder / f"{program}.log"
        http, grpc = free_addresses(2)
        self.otlp_http, self.otlp_grpc = f"http://{http}", f"http://{grpc}"
        protocols = {"http": {"endpoint": http}, "grpc": {"endpoint": grpc}}
        local = {
            "receivers": {"otlp": {"protocols": protocols}},
            "service": {"telemetry": {"metrics": {"level": "none"}}},
        }
        command = [built(program), *(f"--feature-gates={gate}" for gate in gates)]
        for number, config in enumerate([*configs, local]):
            path = config
            if isinstance(config, dict):
                path = folder / f"config-{number}.yaml"
                path.write_text(json.dumps(config))
            command.append(f"--config=file:{path}")
        self._launch = started(*command, log=self.log, cwd=folder, **variables)

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self._process = stack.enter_context(self._launch)
            wait_until(self._is_ready)
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def _is_ready(self):
        assert self._process.poll() is None, self.log.read_text()
        return "Everything is ready" in self.log.read_text()

    def send(self, spans):
        """Sends finished SDK spans with the SDK's own exporter."""
        exporter = OTLPSpanExporter(f"{self.otlp_http}/v1/traces", timeout=PATIENCE)
        assert exporter.export(spans) is SpanExportResult.SUCCESS
        exporter.shutdown()

    def replay(self, folder):
        """Sends each line of a folder of OTLP JSON Lines as a request."""
        for path in sorted(folder.iterdir()):
            for line in path.read_text().splitlines():
                url = f"{self.otlp_http}/v1/traces"
                requests.post(url, json=json.loads(line), timeout=PATIENCE).raise_for_status()

    def stop(self):
        """Shuts down in good order, so that all that was received has been exported."""
        self._process.terminate()
        assert self._process.wait(PATIENCE) == 0, self.log.read_text()


class Collector(Server):
    def __init__(self, folder, *configs, gates=(), **variables):
        super().__init__("collector", folder, configs, gates, **variables)
        self.spans = folder / "spans"

    def span_metrics(self):
        """Calls by service and span name, from a flush that began after this call."""
        path = self.folder / "metrics" / "span-metrics.jsonl"

        def flushes():
            return path.read_text().split("\n")[:-1] if path.exists() else []

        seen = len(flushes())
        wait_until(lambda: len(flushes()) >= seen + 2)
        calls = {}
        for resource in json.loads(flushes()[-1])["resourceMetrics"]:
            metrics = {m["name"]: m for scope in resource["scopeMetrics"] for m in scope["metrics"]}
            for point in metrics["traces.span.metrics.calls"]["sum"]["dataPoints"]:
                labels = {a["key"]: a["value"].get("stringValue") for a in point["attributes"]}
                key = labels["service.name"], labels["span.name"]
                calls[key] = calls.get(key, 0) + int(point["asInt"])
        return calls


def pipeline(processors=None, span_metrics=False, **file_options):
    """A Collector's configuration: through these processors, into files in `Collector.spans`."""
    file = {"path": "spans/traces.out", "create_directory": True, **file_options}
    traces = {"receivers": ["otlp"], "processors": list(processors or {}), "exporters": ["file"]}
    config = {
        "processors": processors or {},
        "exporters": {"file": file},
        "service": {"pipelines": {"traces": traces}},
    }
    if span_metrics:
        traces["exporters"].append("span_metrics")
        config["connectors"] = {"span_metrics": {"metrics_flush_interval": "100ms"}}
        config["exporters"]["file/metrics"] = {
            "path": "metrics/span-metrics.jsonl",
            "create_directory": True,
            "rotation": {"max_megabytes": 100},  # with rotation, the exporter buffers nothing
        }
        metrics = {"receivers": ["span_metrics"], "exporters": ["file/metrics"]}
        config["service"]["pipelines"]["metrics"] = metrics
    return config


class Jaeger(Server):
    """Stores spans in memory. Its query APIs are at `query` (HTTP) and `query_grpc`.

    With `strategies`, it serves them at `remote_sampling`, and reloads `strategies_file` when a
    test changes it.
    """

    def __init__(self, folder, strategies=None):
        query, self.query_grpc, sampling = free_addresses(3)
        self.query = f"http://{query}"
        extensions = {
            "jaeger_storage": {"backends": {"memory": {"memory": {"max_traces": 100_000}}}},
            "jaeger_query": {
                "storage": {"traces": "memory"},
                "http": {"endpoint": query},
                "grpc": {"endpoint": self.query_grpc},
            },
        }
        if strategies is not None:
            folder.mkdir(parents=True, exist_ok=True)
            self.strategies_file = folder / "strategies.json"
            self.strategies_file.write_text(json.dumps(strategies))
            self.remote_sampling = f"http://{sampling}/sampling"
            extensions["remote_sampling"] = {
                "file": {"path": str(self.strategies_file), "reload_interval": "100ms"},
                "http": {"endpoint": sampling},
            }
        traces = {"receivers": ["otlp"], "exporters": ["jaeger_storage_exporter"]}
        config = {
            "extensions": extensions,
            "exporters": {"jaeger_storage_exporter": {"trace_storage": "memory"}},
            "service": {"extensions": list(extensions), "pipelines": {"traces": traces}},
        }
        super().__init__("jaeger", folder, [config], OTEL_TRACES_SAMPLER="always_off")

    def get(self, path, parameters=None):
        response = requests.get(f"{self.query}{path}", parameters, timeout=PATIENCE)
        assert response.ok, response.text
        return response

    def find(self, service, tags):
        """The traces with a span of that service that has these tags, as the UI searches."""
        search = {"service": service, "tags": json.dumps(tags), "limit": 100_000}
        return self.get("/api/traces", search).json()["data"]

    def download(self, api, folder):
        """Saves the last day's traces, as `v1` (the UI's API) or `v3` gives them by service."""
        folder.mkdir()
        now = datetime.now(timezone.utc)
        for service in self.get("/api/services").json()["data"]:
            if api == "v1":
                response = self.get("/api/traces", {"service": service, "limit": 100_000})
            else:
                search = {
                    "query.service_name": service,
                    "query.start_time_min": (now - timedelta(days=1)).isoformat(),
                    "query.start_time_max": now.isoformat(),
                    "query.num_traces": 100_000,
                }
                response = self.get("/api/v3/traces", search)
            (folder / f"{service}.json").write_bytes(response.content)
        return folder
