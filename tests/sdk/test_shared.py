"""Each sampler here maps the file for itself, as a separate process would."""

import os
import uuid
from pathlib import Path

import pytest

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running import shared
from tests.support.sdk import Clock, Service, is_kept


@pytest.fixture
def name():
    name = uuid.uuid4().hex
    yield name
    for path in Path(shared._folder()).glob(f"otel-partial-*-{name}-*"):
        path.unlink()


@pytest.fixture
def file(name):
    return Path(shared._folder(), f"otel-partial-{os.geteuid()}-{name}-default-100")


def kept_by_two(policy):
    clock = Clock()
    busy, quiet = (Service(policy, clock=clock, seed=seed) for seed in (1, 2))
    kept = 0
    for number in range(10_000):
        clock.now += 1 / 1000
        kept += is_kept((quiet if number % 5 == 0 else busy).start())
    return kept


def test_unevenly_loaded_samplers_share_one_limit(name, file, caplog):
    assert kept_by_two(f"limit=100/s,shared={name}") == pytest.approx(1170, rel=0.08)
    assert file.stat().st_mode & 0o777 == 0o600
    assert not caplog.records


def test_different_limits_under_one_name_hold_each_for_itself(name):
    clock, kept = Clock(), {70: 0, 120: 0}
    services = {n: Service(f"limit={n}/s,shared={name}", clock=clock, seed=n) for n in kept}
    for _ in range(5000):
        clock.now += 1 / 250
        for limit, service in services.items():
            kept[limit] += is_kept(service.start())
    assert kept == pytest.approx({70: 70 * 21, 120: 120 * 21}, rel=0.08)


@pytest.mark.parametrize("trap", ["writable", "symlink", "hard link", "pipe", "another owner"])
def test_a_file_that_others_could_write_is_not_used(
    name, file, trap, tmp_path, caplog, monkeypatch
):
    victim = tmp_path / "victim"
    victim.touch(0o600)
    if trap == "symlink":
        file.symlink_to(victim)
    elif trap == "pipe":
        os.mkfifo(file, 0o600)
    elif trap == "another owner":
        other = os.geteuid() + 1
        monkeypatch.setattr(os, "geteuid", lambda: other)
    else:
        file.touch(0o600)
        file.chmod(0o666) if trap == "writable" else os.link(file, f"{file}-twin")
    assert kept_by_two(f"limit=100/s,shared={name}") > 2000
    assert ["each process alone" in message for message in caplog.messages] == [True, True]
    assert victim.read_bytes() == b""


@pytest.mark.parametrize("content", [b"\xff" * 16, b"short"])
def test_a_damaged_file_mends_itself(name, file, content):
    file.touch(0o600)
    file.write_bytes(content)
    assert kept_by_two(f"limit=100/s,shared={name}") == pytest.approx(1170, rel=0.08)


def test_a_debt_from_before_a_reboot_is_soon_paid(name):
    before = Service(PartialSampler(f"limit=100/s,shared={name}", clock=Clock(9e6)))
    for _ in range(1000):
        before.start()
    assert kept_by_two(f"limit=100/s,shared={name}") == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("change", ["restart", "update", "side by side"])
def test_a_small_limit_leaves_no_debt_to_a_big_one(name, change):
    clock, small, big = Clock(), f"limit=1/h,shared={name}", f"limit=500/s,shared={name}"
    sampler = PartialSampler(small, clock=clock, seed=1)
    old = Service(sampler)
    for _ in range(200):
        clock.now += 1 / 100
        old.start()
    if change == "update":
        sampler.update(big)
    new = old if change == "update" else Service(big, clock=clock, seed=2)
    kept = []
    for _ in range(500):
        clock.now += 1 / 100
        kept.append(is_kept(new.start()))
        if change == "side by side":
            old.start()
    assert all(kept[400:])


def test_ever_changing_limits_cannot_fill_the_folder(name, monkeypatch, caplog):
    monkeypatch.setattr(shared, "_created", set())
    monkeypatch.setattr(shared, "_MAX_FILES", 3)
    sampler = PartialSampler()
    for limit in range(1, 10):
        sampler.update(f"limit={limit}/s,shared={name}")
    assert len(list(Path(shared._folder()).glob(f"*-{name}-*"))) == 3
    (message,) = caplog.messages
    assert "holds for each process alone" in message


def test_per_service_shares_nothing_without_redis(tmp_path, monkeypatch):
    monkeypatch.setattr(shared, "_folder", lambda: str(tmp_path))
    assert kept_by_two("limit=100/s,shared=per service") > 2000
    assert not list(tmp_path.iterdir())
