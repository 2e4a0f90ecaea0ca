# Turns sampled spans into metrics of all spans, for Prometheus to scrape at port 8889.
#
#   otelcol-contrib --config collector.yaml
#
# Add `--config ../collector.yaml` to pass the spans on as well. Tested with Collector 0.165.0, whose
# span_metrics weighs counts and histograms by each span's threshold. Old releases, such as 0.139.0,
# count each span once, and so give numbers that are far too low.

receivers:
  otlp:
    protocols:
      grpc: {endpoint: "127.0.0.1:4317"}
      http: {endpoint: "127.0.0.1:4318"}

# rate() ignores all that a series counted before its first sample. The settings below keep that
# from hiding an endpoint's first errors.
connectors:
  # A new counter shows 0 for one flush, so Prometheus must scrape more often than this flushes.
  span_metrics/requests:
    metrics_flush_interval: 30s
    resource_metrics_key_attributes: [service.name] # a new process starts no new series
    histogram: {disable: true}
  # A new histogram shows no such 0. Without the status, failures join their endpoint's series.
  span_metrics/latency:
    namespace: traces.span.latency
    metrics_flush_interval: 30s
    resource_metrics_key_attributes: [service.name]
    exclude_dimensions: [status.code]
    histogram:
      unit: s
      explicit:
        buckets: [1ms, 2.5ms, 5ms, 10ms, 25ms, 50ms, 100ms, 250ms, 500ms, 1s, 2.5s, 5s, 10s, 30s, 60s]

exporters:
  prometheus:
    endpoint: 127.0.0.1:8889

service:
  pipelines:
    traces/prometheus:
      receivers: [otlp]
      exporters: [span_metrics/requests, span_metrics/latency]
    metrics/prometheus:
      receivers: [span_metrics/requests, span_metrics/latency]
      exporters: [prometheus]
