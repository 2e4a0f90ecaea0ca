"""Faults that need a process of their own."""

import sys
from pathlib import Path

from tests.support.processes import run

FORKS = 40
POLICY = """
limit: 1000/s
per: name
draw_randomness: true
rules: [{match: {name: in the child}, probability: 1}]
boost: [{status: error, limit: 10/s}]
"""
LEAVES_SPANS_OPEN = """
import sys
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter
from otel_partial_sampler import PartialSampler, PartialSpanProcessor

provider = TracerProvider(PartialSampler(sys.argv[1]))
exporter = ConsoleSpanExporter(formatter=lambda span: span.name)
provider.add_span_processor(PartialSpanProcessor(BatchSpanProcessor(exporter)))
tracer = provider.get_tracer("test")
request = tracer.start_as_current_span("open")
request.__enter__()
tracer.start_span("in the child").end()
"""


def test_children_forked_amid_sampling_neither_hang_nor_share_their_draws(tmp_path):
    (policy := tmp_path / "policy.yaml").write_text(POLICY)
    result = run(sys.executable, Path(__file__).with_name("forking.py"), policy, str(FORKS))
    thresholds, draws = zip(*(line.split(";") for line in result.stdout.split()), strict=True)
    assert thresholds == ("th:0",) * FORKS
    assert len(set(draws)) == FORKS
    assert [line for line in result.stderr.splitlines() if "Add shared=NAME" not in line] == []


def test_a_process_exits_with_spans_open_and_a_policy_file_watched(tmp_path):
    (policy := tmp_path / "policy.yaml").write_text(POLICY)
    result = run(sys.executable, "-c", LEAVES_SPANS_OPEN, policy)
    assert (result.stdout, result.stderr) == ("in the child", "")
