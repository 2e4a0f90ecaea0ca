"""The fleet demo's gunicorn and Celery services, with a real Redis and a real Collector."""

from collections import Counter

import pytest

from examples.demo_fleet import SPANS_PER_ORDER, Fleet, whole_failures
from otel_partial_sampler.analysis import estimate
from tests.real_peers.servers import pipeline
from tests.real_peers.shop import span_counts
from tests.support.redis import RedisServer

ORDERS = 900


@pytest.mark.parametrize("policy", ["auto", "1/16,errors=1,keep=trace"])
def test_failed_traces_are_whole_and_counts_hold_the_truth(policy, tmp_path, start_collector):
    collector = start_collector(pipeline(span_metrics=True))
    settings = {
        "OTEL_PYTHON_PARTIAL_POLICY": f"{policy},wait=2min",  # so that a slow machine passes too
        "OTEL_TRACES_EXPORTER": "otlp_proto_http",
        "OTEL_EXPORTER_OTLP_ENDPOINT": collector.otlp_http,
    }
    with (
        RedisServer() as redis,
        Fleet(tmp_path, OTEL_PYTHON_PARTIAL_REDIS=redis.url, **settings) as fleet,
    ):
        fleet.start()
        fleet.send(range(1, ORDERS + 1), per_second=150)
    metrics = collector.span_metrics()
    collector.stop()

    assert len(whole_failures(collector.spans)) == ORDERS // 100
    assert metrics == span_counts(collector.spans)
    failed = estimate("traces", collector.spans, where="status=error")
    assert [row.estimate for row in failed.rows] == [ORDERS // 100]
    result, counted = estimate("spans", collector.spans, by="service"), Counter()
    for (service, _), calls in metrics.items():
        counted[service] += calls
    assert (counted.keys(), result.warnings) == (SPANS_PER_ORDER.keys(), [])
    for row in result.rows:
        truth = ORDERS * SPANS_PER_ORDER[row.group["service"]]
        assert row.sampled < truth / 3
        # The ids are not seeded, so this allows for twice the 95% interval, on a log scale.
        assert row.low**2 / row.estimate <= truth <= row.high**2 / row.estimate
