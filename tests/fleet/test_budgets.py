"""`shared` through a real Redis, for samplers on a simulated clock. No two clocks agree."""

import gc
import itertools

import pytest
from opentelemetry.trace import StatusCode

from otel_partial_sampler.policy.running import shared
from otel_partial_sampler.policy.running.counts import MAX_KEYS, POOLS
from tests.support.sdk import Service
from tests.support.simulated_fleet import Kept, SimulatedFleet

LOADS = (40, 20, 10, 10, 5, 2, 1, 0.3)
BUDGETS = ("limit=100/s", "each=100/s")


@pytest.fixture(autouse=True)
def hosts(tmp_path, monkeypatch):
    """Every file is in a folder of its own, as if every process had a host to itself."""
    folders = (tmp_path / str(number) for number in itertools.count())
    monkeypatch.setattr(shared, "_folder", lambda: (new := next(folders)).mkdir() or str(new))
    monkeypatch.setattr(shared, "_created", set())


def fleet_of(server, policy, loads=LOADS, clocks_differ_by=1e6):
    fleet = SimulatedFleet(server.url)
    fleet.clocks_differ_by = clocks_differ_by
    for load in loads:
        fleet.add(policy, load)
    return fleet


@pytest.fixture(params=BUDGETS)
def fleet(request, server):
    """It has run for a while at five times its budget of 100/s."""
    fleet = fleet_of(server, f"{request.param},shared=shop")
    fleet.policy = f"{request.param},shared=shop"
    fleet.run(8, 500)
    return fleet


def assert_on_budget(fleet, seconds=10, per_second=500, rel=0.12):
    kept = fleet.run(seconds, per_second)
    assert kept.total() / seconds == pytest.approx(100, rel=rel)
    assert kept.is_unbiased()


def names(fleet, **parts):
    return lambda: fleet.random.choices(list(parts), parts.values())[0]


def test_no_probability_depends_on_what_was_kept(server):
    def probabilities(trace_id):
        server.client.flushall()
        fleet, found = fleet_of(server, "each=20/s,limit=30/s,shared=shop"), []

        def start_span(process, name, kept):
            process.sampler.should_sample(None, trace_id, name)
            found.append(process.sampler._plan.default.latest)

        fleet.start_span = start_span
        fleet.run(5, 300, names(fleet, a=5, b=2, c=1))
        return found

    all_kept, none_kept = probabilities(2**128 - 1), probabilities(1 << 64 | 1 << 20)
    assert all_kept == none_kept
    assert all_kept[-1] < 0.5


def test_a_fleet_under_its_limit_keeps_every_span(server):
    fleet = fleet_of(server, "limit=500/s,shared=shop", [1] * 40)
    fleet.run(2, 0)
    kept = fleet.run(10, 100, together=25)
    assert kept.total() == kept.estimate == kept.started


def test_a_share_may_be_less_than_one_request(server):
    fleet = fleet_of(server, "limit=40/s,shared=shop", [1] * 60)
    fleet.run(5, 400, together=10)
    kept = fleet.run(20, 400, together=10)
    assert kept.total() == pytest.approx(800, rel=0.15)
    assert kept.variance < 1.5 * kept.started * 9  # what a probability of 1/10 for all would give


@pytest.mark.parametrize("budget", ["limit=60/s,per=name", "each=50/s,limit=60/s"])
def test_a_key_is_rare_only_if_it_is_rare_in_the_fleet(budget, server):
    fleet = fleet_of(server, f"{budget},shared=shop", [1] * 4)

    def start_span(process, name, kept, start=fleet.start_span):
        is_last = process is fleet.processes[-1]
        start(process, "only here" if is_last and name == "busy" else name, kept)

    fleet.start_span, mix = start_span, names(fleet, busy=995, rare=5)
    fleet.run(10, 600, mix)
    kept = fleet.run(15, 600, mix)
    assert kept.total() == pytest.approx(900, rel=0.1)
    assert kept["only here"] == pytest.approx(kept["busy"], rel=0.25)
    assert kept["rare"] == pytest.approx(45, rel=0.35)


def test_every_part_of_a_policy_is_shared(server):
    policy = {
        "probability": "parent",
        "root": "7/s",
        "rules": [{"match": {"name": "a"}, "limit": 3, "per": "name"}],
        "boost": [{"status": "error", "each": 1, "limit": 2}],
        "whole": "2/min",
        "unusual": "2/min",
        "shared": "shop",
    }
    fleet = fleet_of(server, policy, [1])
    fleet.run(1, 0)
    # root; the rule's limit and shares; and both the limit and the keys of the other three
    assert len(server.client.keys()) == 1 + 2 + 3 * 2


def test_whole_holds_for_the_fleet_and_inside_its_limit(server):
    fleet = fleet_of(server, "limit=50/s,whole=30/s,shared=shop")
    mix = names(fleet, busy=9, other=1)
    fleet.run(8, 600, mix)
    assert fleet.run(10, 600, mix).total() == pytest.approx(500, rel=0.15)
    fleet = fleet_of(server, "probability=0.0001,whole=30/s,shared=other")
    fleet.run(8, 600, mix)
    assert fleet.run(10, 600, mix) == pytest.approx({"busy": 300, "other": 300}, rel=0.2)


@pytest.mark.parametrize("boost", ["errors=20/s", "unusual=20/s"])
def test_a_storm_of_errors_costs_the_fleet_one_boosts_budget(boost, server):
    fleet = fleet_of(server, f"probability=0.0001,{boost},shared=shop")
    services = {process: Service(process.sampler) for process in fleet.processes}

    def fail(process, name, kept):
        service = services[process]
        before, span = len(service.spans), service.start(name)
        span.set_status(StatusCode.ERROR)
        span.end(span.start_time + 1000)
        kept[name] += len(service.spans) - before

    fleet.start_span = fail
    fleet.run(8, 150)
    assert fleet.run(20, 150).total() == pytest.approx(400, rel=0.25)


@pytest.mark.parametrize(
    ("first", "second", "budgets"),
    [("shop", "shop", 1), ("shop", "other", 2), ("per service", "per service", 2)],
)
def test_who_shares_with_whom(first, second, budgets, server):
    fleet = SimulatedFleet(server.url)
    for _ in range(2):
        fleet.add(f"limit=50/s,shared={first}", service="cart")
        fleet.add(f"limit=50/s,shared={second}", service="stock")
    fleet.run(4, 400)
    assert fleet.run(10, 400).total() == pytest.approx(500 * budgets, rel=0.12)


def test_a_new_process_knows_a_busy_key_before_it_has_seen_it(server):
    fleet = fleet_of(server, "each=60/min,shared=shop")
    fleet.run(40, 100)
    new = fleet.add("each=60/min,shared=shop", load=0)
    fleet.run(0.6, 100)
    for name, probability in (("span", 1 / 100), ("rare", 1)):
        fleet.start_span(new, name, Kept())
        assert new.sampler._plan.default.latest == pytest.approx(probability, rel=0.15)


def test_a_burst_in_all_processes_passes_a_few_seconds_worth(server):
    fleet = fleet_of(server, "limit=100/s,shared=shop")
    fleet.run(5, 10)
    kept = fleet.run(4, 3000)
    assert kept.total() < 100 * (4 + 10)
    assert kept.is_unbiased()


def test_a_reload_brings_no_burst(fleet):
    for policy in (fleet.policy + ",draw_randomness=true", fleet.policy.replace("100", "101")):
        for process in fleet.processes:
            process.sampler.update(policy)
        assert_on_budget(fleet, seconds=5, rel=0.15)
    gc.collect()
    assert len(fleet.processes[0].budgets.in_use()) == 1


def test_a_forked_child_does_not_publish_its_parents_counts_again(server):
    def score():
        (key,) = server.client.keys()
        return server.client.zrange(key, 0, 0, withscores=True)

    fleet = fleet_of(server, "each=60/min,shared=shop", [1])
    fleet.run(20, 100)
    before, (process,) = score(), fleet.processes
    process.exchange.forked()
    fleet.run(1, 0)
    assert score() == before
    fleet.start_span(process, "span", Kept())
    assert process.sampler._plan.default.latest < 0.02


def test_without_redis_each_process_keeps_its_last_share(fleet, server):
    server.kill()
    assert_on_budget(fleet, rel=0.2)
    fleet.run(6, 1500)
    assert_on_budget(fleet, seconds=5, per_second=1500, rel=0.25)
    server.start()
    fleet.run(8, 500)
    fleet.errors.clear()
    fleet.processes[0].load, fleet.processes[-1].load = LOADS[-1], LOADS[0]
    fleet.run(8, 500)
    assert_on_budget(fleet)
    assert not fleet.errors


def test_a_server_that_is_emptied_brings_no_burst(server):
    fleet = fleet_of(server, "each=60/min,shared=shop")
    fleet.run(60, 100)
    server.client.flushall()
    for _ in range(12):
        fleet.run(1, 100)
        assert fleet.processes[0].sampler._plan.default.latest == pytest.approx(0.01, rel=0.2)


def test_the_turn_of_an_epoch_goes_unnoticed(server):
    fleet = fleet_of(server, "limit=100/s,shared=shop")
    fleet.redis_ahead = 512 * 3_500_000 - 10
    fleet.run(8, 500)
    assert_on_budget(fleet)
    assert (len(server.client.keys()), fleet.errors) == (2, [])


def test_a_full_server_is_reported_and_changes_nothing(fleet, server):
    server.client.config_set("maxmemory", 1)
    assert_on_budget(fleet, rel=0.2)
    assert "maxmemory" in str(fleet.errors[0])
    server.client.config_set("maxmemory", 0)
    fleet.errors.clear()
    assert_on_budget(fleet, rel=0.2)
    assert not fleet.errors


@pytest.mark.parametrize("seconds", [-60, 60])
def test_a_jump_of_the_servers_clock_changes_nothing(seconds, fleet):
    fleet.redis_ahead += seconds
    assert_on_budget(fleet, rel=0.2)
    assert_on_budget(fleet)


@pytest.mark.parametrize(
    "damage",
    [
        ("SET", "text"),
        ("ZADD", "inf", "0123456789abcdef"),
        ("ZADD", "1e300", "0123456789abcdef"),
        ("ZADD", "1e170", "x" * 1000),
        ("ZADD", "-1", "created"),
    ],
    ids=lambda damage: " ".join(damage)[:20],
)
def test_a_damaged_table_is_reported_and_replaced(damage, fleet, server):
    (key,) = server.client.keys()
    server.client.execute_command(damage[0], key, *damage[1:])
    assert_on_budget(fleet, seconds=5, rel=0.25)
    assert fleet.errors
    fleet.errors.clear()
    fleet.run(2, 500)
    assert not fleet.errors


def test_no_reply_can_move_a_share(fleet):
    nonsense = [None, 7, b"OK", [b"1"], [[b"1"], b"2"], [b"\xff", b"1"], [b"1", b"2"] * 9999]
    scores = [b"nan", b"-5", b"inf", b"1e308", b"many"]

    def damaged(commands, replies):
        if fleet.random.random() < 0.5 and len(replies) > 1:
            replies[-1] += [b"0123456789abcdef", fleet.random.choice(scores)]
        else:
            replies[fleet.random.choice([0, -1])] = fleet.random.choice(nonsense)
        return replies

    fleet.on_replies = damaged
    assert_on_budget(fleet, rel=0.2)
    assert {type(error) for error in fleet.errors} == {ValueError}


@pytest.mark.parametrize("budget", BUDGETS)
def test_if_redis_is_away_from_the_start_a_host_shares_as_without_it(
    budget, server, tmp_path, monkeypatch
):
    monkeypatch.setattr(shared, "_folder", lambda: str(tmp_path))
    server.kill()
    fleet = fleet_of(server, f"{budget},shared=shop", clocks_differ_by=0)
    fleet.run(8, 500)
    assert_on_budget(fleet, rel=0.2)
    server.start()
    assert_on_budget(fleet, rel=0.2)
    assert server.client.keys()


def test_redis_sees_only_hashes_and_every_key_expires(server):
    fleet, sent = fleet_of(server, "each=5/s,limit=9/s,shared=checkout"), []
    fleet.on_replies = lambda commands, replies: sent.append(repr(commands)) or replies
    fleet.run(3, 100, lambda: "tenant-acme")
    assert "ZINCRBY" in "".join(sent)
    assert not any(word in "".join(sent) for word in ("acme", "checkout", "cart", "default"))
    lifetimes = map(server.client.ttl, server.client.keys())
    assert [0 < seconds < 100 for seconds in lifetimes] == [True, True]


def test_memory_and_round_trips_are_bounded_however_many_keys_there_are(server):
    fleet, sizes = fleet_of(server, "each=20/min,limit=100/s,shared=shop", [1, 1]), []
    fleet.on_replies = lambda commands, replies: sizes.append(len(commands)) or replies
    numbers = itertools.count()
    kept = fleet.run(20, 3000, lambda: str(next(numbers) // 2))
    assert kept.total() < 100 * 20 + 1000
    assert max(sizes) < 600
    assert max(map(server.client.zcard, server.client.keys())) <= 2 * MAX_KEYS
    counts = fleet.processes[0].sampler._plan.default.each.counts
    assert max(len(counts._own), len(counts._others)) <= MAX_KEYS + POOLS
    assert not fleet.errors
