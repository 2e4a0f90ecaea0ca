"""The claims that the README makes of public captures."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import accuracy
from otel_partial_sampler.analysis.simulation.capture import open_capture
from otel_partial_sampler.analysis.simulation.comparison import compare
from otel_partial_sampler.analysis.simulation.replay import replay
from otel_partial_sampler.analysis.suggestion.suggest import Budget, suggest
from otel_partial_sampler.policy.loading import load
from tests.support.captures import simulate


@pytest.fixture(scope="module")
def astronomy(corpus):
    with open_capture([corpus / "astronomy.otlp.zst"]) as capture:
        yield capture


def sixteenth(capture):
    return capture.input.spans / 16 / capture.input.seconds


def gains(simulation):
    return [mean.head / mean.policy for mean in (simulation.operation_error, simulation.edge_error)]


def spent(simulation):
    return 16 * simulation.policy.spans / simulation.input.spans


def test_one_line_of_each_in_every_service(astronomy):
    result = compare(astronomy, accuracy.run(astronomy, load("each=16.3/min,per=name+caller")))
    assert (result.input.spans, len(result.operations), len(result.services)) == (64_151, 64, 11)
    assert spent(result) == pytest.approx(1, rel=0.05)
    assert all(np.greater(gains(result), [3.8, 2.3]))


def test_whole_and_unusual_beside_each(astronomy):
    played = accuracy.run(astronomy, load(accuracy.WHOLE_AND_UNUSUAL.format(rate=12.6, extra=0.84)))
    result = compare(astronomy, played)
    assert spent(result) == pytest.approx(1, rel=0.03)
    assert all(np.greater(accuracy.marked_whole(astronomy, played), [0.9, 0.95]))
    assert accuracy.slowest_kept(astronomy, played) > 0.85
    of_durations = [e.head / e.policy for e in (result.duration_error, result.p99_error)]
    assert all(np.greater([*gains(result), *of_durations], [3.4, 2, 5, 2.5]))


def test_failures_are_whole_under_keep_trace(astronomy):
    policies = [load("1/64,errors=1,keep=trace")] * len(astronomy.services)
    result = compare(astronomy, replay(astronomy, policies, seed=1))
    assert result.whole_failures.policy >= 0.95


def test_suggestions_on_the_half_that_they_have_not_seen(astronomy, tmp_path):
    first, second = accuracy.write_halves(astronomy, tmp_path)
    with open_capture([second]) as unseen:
        from_capture = accuracy.judged(first, unseen)
        from_samples = list(accuracy.from_samples(first, unseen, 3, tmp_path))
    assert all(np.greater(gains(from_capture), [3.8, 3.3]))
    assert all(np.mean([gains(result) for result in from_samples], axis=0) > [3.4, 2.9])
    assert all(0.8 < spent(result) < 1.25 for result in (from_capture, *from_samples))


def test_a_suggestion_loses_nothing_on_uniform_traffic(corpus):
    result = suggest([corpus / "media.jaeger.json.gz"], Budget(1 / 16, is_share=True)).suggested
    assert gains(result) == pytest.approx([1, 1], rel=0.001)
    assert result.operation_error.policy == pytest.approx(0.122, abs=0.001)


def test_a_fair_share_in_one_sampler_has_3_5_times_less_error(astronomy):
    capture = replace(astronomy, service=0 * astronomy.service, services=["all"])
    policy = load({"limit": sixteenth(capture), "per": "name"})
    result = compare(capture, replay(capture, [policy], seed=1))
    assert result.policy.spans == pytest.approx(64_151 / 16, rel=0.1)
    assert result.operation_error.head >= 3.5 * result.operation_error.policy


def test_a_fair_share_gains_nothing_on_uniform_traffic(corpus):
    result = simulate(corpus / "media.jaeger.json.gz", "limit=13/s,per=name")
    assert result["operation_error"]["policy"] >= result["operation_error"]["head"]
    assert result["warnings"] == []
