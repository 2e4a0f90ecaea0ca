"""How often 95% intervals cover the truth, over seeded samplings of one population."""

from binascii import hexlify
from math import inf

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from otel_partial_sampler.analysis import estimate
from otel_partial_sampler.analysis.engines.job import Job
from otel_partial_sampler.analysis.measures import choose
from otel_partial_sampler.analysis.model.read_log import ReadLog
from otel_partial_sampler.analysis.model.table import schema
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.wire.threshold import NEVER, THRESHOLDS, encode
from tests.support.synthetic import SECOND, kept_id, otlp_span, write

SAMPLINGS = 1000
STATES = pa.array([f"ot=th:{encode(threshold)}" for threshold in THRESHOLDS])
IN_BACK = "service=back"
MEASURES = {
    "spans": ("spans", IN_BACK, {}),
    "traces": ("traces", IN_BACK, {}),
    "without": ("traces", "service=front", {"without": "status=error"}),
    "calls": ("calls", (), {"from": "service=front", "to": IN_BACK}),
    "share": ("spans", IN_BACK, {"share": "status=error"}),
    "duration": ("duration", IN_BACK, {}),
    "depth": ("depth", IN_BACK, {}),
}
JOB = Job([choose(m, Selection.parse(where, "name"), o) for m, where, o in MEASURES.values()])


def population(rng, traces, front, back, sigma=0.7):
    """Each trace is a front span over a chain of back spans. Each service has some exponents."""
    sizes = 1 + rng.geometric(0.55, traces)
    trace = np.repeat(np.arange(traces), sizes)
    place = np.arange(len(trace)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    exponent = np.where(place, rng.choice(back, traces)[trace], rng.choice(front, traces)[trace])
    slowness = rng.normal(0, sigma / 2**0.5, traces)[trace]
    duration = rng.lognormal(17 + slowness, sigma / 2**0.5).astype(np.int64)
    failed = (place > 0) & (rng.random(len(trace)) < 0.2)
    return trace, place, exponent, duration, failed


def sample(spans, randomness):
    """The span table of a sampling for each row of randomness, whose number is the spans' name."""
    kept = randomness[:, spans[0]] >= np.array(THRESHOLDS)[spans[2]]
    sampling, rows = np.nonzero(kept)
    trace, place, exponent, duration, failed = (column[rows] for column in spans)
    columns = [
        hex_ids(sampling << 32 | trace, randomness[sampling, trace]),
        hex_ids(place + 1),
        pc.if_else(place > 0, hex_ids(place), ""),
        STATES.take(exponent),
        pa.array(["front", "back"]).take(np.sign(place)),
        pa.array(sampling).cast(pa.string()),
        *(np.ones(len(rows), np.int8), (2 * failed).astype(np.int8), 0 * duration, duration),
    ]
    return pa.table(columns, schema=schema())


def hex_ids(*words):
    digits = hexlify(np.column_stack(words).astype(">u8").tobytes())
    return pa.array(np.frombuffer(digits, f"S{16 * len(words)}")).cast(pa.string())


def rows_of(table):
    results = JOB.results(JOB.summarize(table), ReadLog())
    return [(name, row) for name, r in zip(MEASURES, results, strict=True) for row in r.rows]


def coverage(traces, front, back, seed=1, samplings=SAMPLINGS, **shape):
    """For each statistic, the share of intervals that cover, and the rows' median of traces."""
    rng = np.random.default_rng(seed)
    spans = population(rng, traces, front, back, **shape)
    whole = sample((*spans[:2], 0 * spans[2], *spans[3:]), np.zeros((1, traces), np.int64))
    truth = {(name, row.statistic): row.estimate for name, row in rows_of(whole)}
    for percent in (50, 95, 99):
        durations = spans[3][spans[1] > 0] / SECOND
        truth["duration", f"p{percent}"] = np.percentile(durations, percent, method="inverted_cdf")
    found = {key: [] for key in truth}
    for name, row in rows_of(sample(spans, rng.integers(NEVER, size=(samplings, traces)))):
        assert 0 <= row.low < row.high
        covered = row.low <= truth[name, row.statistic] <= row.high
        found[name, row.statistic].append((covered, row.traces))
    return {
        key: (np.mean([c for c, _ in rows]), np.median([n for _, n in rows]))
        for key, rows in found.items()
    }


POLICIES = {"half": ([1], [1]), "back sampled harder": ([2], [4]), "mixed powers": ([3], [2, 3])}


def traces_for(sampled, back):
    return int(sampled / np.mean(0.5 ** np.array(back)))


@pytest.mark.parametrize(("front", "back"), POLICIES.values(), ids=POLICIES)
def test_rows_of_many_traces_cover_93_to_97_percent(front, back):
    found = coverage(traces_for(150, back), front, back)
    assert min(traces for _, traces in found.values()) >= 30
    covered = {key: share for key, (share, _) in found.items()}
    assert covered.pop(("duration", "p99")) >= 0.93  # its upper end is still open
    assert {key: share for key, share in covered.items() if not 0.93 <= share <= 0.97} == {}


@pytest.mark.parametrize("sampled", [3, 12])
@pytest.mark.parametrize(("front", "back"), POLICIES.values(), ids=POLICIES)
def test_rows_of_few_traces_cover_at_least_90_percent(front, back, sampled):
    found = coverage(traces_for(sampled, back), front, back)
    assert {key: share for key, (share, _) in found.items() if share < 0.9} == {}


def test_counts_allow_for_heavy_traces_that_a_row_has_not_seen():
    back = [1, 2, 3, 5]
    found = coverage(traces_for(20, back), [1], back)
    assert min(found[name, "count"][0] for name in ("spans", "traces", "calls")) >= 0.9


def test_a_depth_allows_for_heavy_spans_that_its_traces_have_not_shown(tmp_path):
    spans = [otlp_span(n, 1) for n in range(1, 101)]
    spans.append(otlp_span(0xF << 52, 1, 0, "ot=th:f", service="b"))
    (row,) = estimate("depth", write(tmp_path / "spans.jsonl", spans), where="service=a").rows
    assert row.low == row.estimate == 1 < row.high < 2


@pytest.fixture
def one_in_16(tmp_path):
    spans = [otlp_span(kept_id(n, 4), 1, state="ot=th:f") for n in range(1, 41)]
    return write(tmp_path / "spans.jsonl", spans)


def test_a_count_of_nothing_leaves_room_for_what_sampling_would_miss(one_in_16):
    (row,) = estimate("spans", one_in_16, where="status=error").rows
    assert (row.estimate, row.low, row.few_traces) == (0, 0, True)
    # At the upper end, seeing nothing is about as unlikely as the interval allows.
    assert 0.025 < (15 / 16) ** row.high < 0.1


def test_a_sample_without_variety_is_not_taken_for_exact(one_in_16):
    (share,) = estimate("spans", one_in_16, share="status=error").rows
    assert share.estimate == share.low == 0
    assert 0.05 < share.high < 0.15
    (depth,) = estimate("depth", one_in_16).rows
    assert depth.estimate == depth.low == 1 < depth.high
    mean = estimate("duration", one_in_16).rows[1]
    assert mean.low < mean.estimate == 1 < mean.high


def test_a_percentile_beyond_the_sample_has_no_upper_bound(one_in_16):
    result = estimate("duration", one_in_16)
    assert [row.high for row in result.rows[2:]] == [1, inf, inf]
    assert result.to_dict()["rows"][-1]["high"] is None


def test_unsampled_spans_give_exact_rows(tmp_path):
    path = write(tmp_path / "spans.jsonl", [otlp_span(1, 1), otlp_span(1, 2, 1, service="b")])
    for measure in ("spans", "traces", "calls", "duration", "depth", len):
        for row in estimate(measure, path).rows:
            assert (row.low, row.high, row.stderr) == (row.estimate, row.estimate, 0)
            assert not row.few_traces
    assert estimate("spans", path, where="name=other").rows[0].high == 0


def test_a_negative_estimate_stays_unbiased_and_its_interval_does_not_go_below_zero(tmp_path):
    trace = 0xF << 52
    spans = [otlp_span(trace, 1, 0, "ot=th:8"), otlp_span(trace, 2, 1, "ot=th:f", service="b")]
    result = estimate("traces", write(tmp_path / "spans.jsonl", spans), without="service=b")
    (row,) = result.rows
    assert row.estimate == 2 - 16
    assert 0 == row.low < row.high
    assert "below 0" in result.warnings[0]


def test_a_row_is_not_exact_while_sampled_spans_could_undo_it(tmp_path):
    spans = [otlp_span(n, 1) for n in range(1, 101)]
    spans.append(otlp_span(0xF << 52, 1, 0, "ot=th:8", service="b"))
    path = write(tmp_path / "spans.jsonl", spans)
    (row,) = estimate("traces", path, where="service=a", without="service=b").rows
    assert 90 < row.low < row.estimate == row.high == 100


def test_percentiles_are_within_the_stated_error_of_the_weighted_ones(tmp_path):
    rng = np.random.default_rng(1)
    durations, exponents = rng.lognormal(17, 0.2, 2000).astype(int), rng.integers(4, size=2000)
    spans = [
        otlp_span(kept_id(n, 4), 1, 0, STATES[exponent].as_py(), duration=duration)
        for n, (duration, exponent) in enumerate(zip(durations.tolist(), exponents, strict=True))
    ]
    rows = estimate("duration", write(tmp_path / "spans.jsonl", spans)).rows[2:]
    every = np.repeat(durations, 2**exponents) / SECOND
    exact = np.percentile(every, [50, 95, 99], method="inverted_cdf")
    assert [row.estimate for row in rows] == pytest.approx(exact, rel=0.004)
