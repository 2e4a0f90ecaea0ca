# prometheus --config.file prometheus.yaml

scrape_configs:
  - job_name: span-metrics
    scrape_interval: 10s # below metrics_flush_interval, so that each new counter is seen at 0
    static_configs:
      - targets: ["127.0.0.1:8889"]
