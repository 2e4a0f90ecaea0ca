"""`each`, on a simulated clock."""

import itertools
import uuid
from pathlib import Path

import pytest

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running import counts, shared
from tests.support.sdk import Clock, Service, is_kept, weight
from tests.support.traffic import Traffic

MIX = {"busy": 0.9, "usual": 0.098, "rare": 0.002}


@pytest.fixture
def group():
    name = uuid.uuid4().hex
    yield name
    for path in Path(shared._folder()).glob(f"otel-partial-*-{name}-*"):
        path.unlink()


@pytest.fixture(params=["alone", "shared"])
def sharing(request, group):
    return f",shared={group}" if request.param == "shared" else ""


def mixed(traffic):
    return lambda: traffic.random.choices(list(MIX), MIX.values())[0]


def test_busy_keys_keep_alike_and_a_rare_one_is_whole(sharing):
    traffic = Traffic("each=60/min" + sharing)
    traffic.send(100, 60, mixed(traffic))
    kept = traffic.send(100, 400, mixed(traffic))
    assert [len(kept["busy"]), len(kept["usual"])] == pytest.approx([400, 400], rel=0.15)
    assert set(kept["rare"]) == {1}
    assert kept.is_unbiased_for(40_000)


def test_a_cold_start_spends_little_more_than_later_minutes(sharing):
    names = itertools.cycle(map(str, range(40)))
    kept = Traffic("each=20/min" + sharing).send(200, 60, lambda: next(names))
    assert 20 * 40 * 0.9 < kept.count < 20 * 40 * 1.4


def test_a_burst_spends_within_the_bound(sharing):
    traffic = Traffic("each=60/min" + sharing)
    traffic.send(0.1, 600)
    burst = traffic.send(2000, 10)
    assert burst.count < 10 + 30 * (1 + 7.6)  # ln(2000) is 7.6
    assert burst.is_unbiased_for(20_000)
    traffic.send(0.1, 300)
    assert set(traffic.send(0.1, 300).weights) == {1}


def test_a_probability_caps_rare_keys_and_leaves_busy_ones_their_due():
    traffic = Traffic("1/4,each=60/min")
    kept = traffic.send(100, 400, mixed(traffic))
    assert set(kept["rare"]) == {4}
    assert len(kept["busy"]) == pytest.approx(400, rel=0.2)


def test_a_limit_lowers_the_busy_keys_first():
    traffic = Traffic("each=50/s,limit=10/s")
    traffic.send(200, 30, mixed(traffic))
    kept = traffic.send(200, 100, mixed(traffic))
    assert kept.count == pytest.approx(1000, rel=0.1)
    assert len(kept["busy"]) == pytest.approx(len(kept["usual"]), rel=0.25)
    assert sum(kept["rare"]) < 1.5 * len(kept["rare"])


def test_a_limit_holds_when_every_span_has_a_new_key(sharing):
    traffic, names = Traffic("each=20/min,limit=100/s" + sharing), map(str, itertools.count())
    kept = traffic.send(2000, 20, lambda: next(names))
    assert kept.count < 100 * 20 + 400
    assert kept.is_unbiased_for(40_000)
    if not sharing:
        assert len(traffic.sampler._plan.default.each.counts._cells) <= counts.CELLS


def test_workers_share_each_keys_allowance(group):
    clock = Clock()
    workers = [Service(f"each=60/min,shared={group}", clock=clock, seed=n) for n in range(4)]
    kept = 0
    for number in range(6000):
        clock.now += 1 / 20
        kept += is_kept(workers[number % 4].start("busy"))
        if number % 100 == 99:
            assert weight(workers[0].start("rare").get_span_context().trace_state) == 1
    assert kept == pytest.approx(300, rel=0.2)


def test_shared_counts_from_before_a_reboot_are_void(group):
    Traffic(f"each=60/min,shared={group}").send(1000, 5)
    rebooted = Traffic(f"each=60/min,shared={group}")
    rebooted.clock.now = 10.0
    assert rebooted.send(0.1, 100).weights == [1] * 10


def test_a_long_job_is_cut_so_that_each_holds():
    clock = Clock()
    service = Service("each=5/s", clock=clock, index=20)  # a randomness that would keep them all
    job = service.start("job")
    for _ in range(6000):
        clock.now += 1 / 100
        service.start("item", job).end()
    assert len(service.spans) - 255 == pytest.approx(5 * 57.5, rel=0.2)


@pytest.mark.parametrize(("policy", "spans"), [("each=30/min", 10), ("each=10/s", 200)])
def test_a_new_each_brings_no_burst_and_no_gap(policy, spans):
    traffic, names = Traffic("each=60/min"), itertools.cycle("abcdefghij")
    traffic.send(500, 30, lambda: next(names))
    traffic.sampler.update(policy)
    kept = traffic.send(500, 20, lambda: next(names))
    assert kept.count == pytest.approx(10 * spans, rel=0.25)


def test_each_has_no_limit_unless_one_is_given():
    assert PartialSampler("each=20/min").get_description() == (
        "PartialSampler{keep about 20 spans a minute of each name, and all of a rarer one}"
    )
