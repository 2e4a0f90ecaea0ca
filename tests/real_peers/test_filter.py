"""The Collector's `filter`, which drops spans and tells no threshold of it."""

import pytest

from otel_partial_sampler.analysis import estimate
from tests.real_peers.servers import pipeline
from tests.support.sdk import Service

SPANS = 2000


@pytest.mark.parametrize("one_in", [50, 10, 2])
def test_what_it_drops_is_reported_as_lost(start_collector, one_in):
    service = Service("1", "web")
    for number in range(SPANS):
        service.start("health" if number % one_in == 1 else "order").end()
    collector = start_collector(pipeline({"filter": {"traces": {"span": ['name == "health"']}}}))
    collector.send(service.spans)
    collector.stop()
    result = estimate("spans", collector.spans)
    assert result.input.lost == pytest.approx(SPANS / one_in, abs=1)
    assert "% of web) got lost after sampling" in result.warnings[0]
