import gc
import threading
import time

import pytest

from otel_partial_sampler import PartialSampler, PolicyError
from otel_partial_sampler.policy.loading import feeds
from otel_partial_sampler.sdk.entry_points import from_variable
from tests.support.sdk import Service, entries, weight
from tests.support.traffic import Traffic


@pytest.fixture(autouse=True)
def eager_watchers(monkeypatch):
    monkeypatch.setattr(feeds, "_INTERVAL", 0.01)


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def weight_in(service):
    return weight(entries(service.start()))


def replace(path, text):
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def test_existing_tracers_follow_an_update_and_a_bad_one_changes_nothing():
    service = Service("1/2", index=9)
    service.sampler.update("1/8")
    with pytest.raises(PolicyError):
        service.sampler.update("eighth")
    assert weight_in(service) == 8


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1000/s", "1000/s,errors=1"),
        ("1000/s", "999/s"),
        ("1/20", "1000/s"),
        ("1000/s,per=name", "1000/s"),
        ("1000/s", "1000/s,per=name"),
        ("1000/s", {"rules": [{"match": {"name": "*"}, "limit": 1000}]}),
    ],
)
def test_an_update_brings_no_burst(old, new):
    traffic = Traffic(old)
    traffic.send(20_000, 1)
    traffic.sampler.update(new)
    kept = traffic.send(20_000, 0.5)
    assert kept.count == pytest.approx(500, rel=0.2)
    assert kept.is_unbiased_for(10_000)


def test_frequent_updates_do_not_renew_the_free_second():
    traffic, kept = Traffic("100/s"), 0
    for _ in range(200):
        traffic.sampler.update("100/s")
        kept += traffic.send(300, 0.1).count
    assert kept < 2300


def test_a_limit_after_probability_zero_soon_opens_up():
    traffic = Traffic(0)
    traffic.send(100, 1)
    traffic.sampler.update("1000/s")
    traffic.send(100, 4)
    assert traffic.send(100, 1).count == 100


def test_a_file_is_reloaded_and_a_broken_one_is_logged_once(tmp_path, caplog):
    path = tmp_path / "policy.yaml"
    path.write_text("probability: 1/2")
    service = Service(path, index=9)
    replace(path, "probability: 1/4")
    eventually(lambda: weight_in(service) == 4)

    replace(path, "probability: 1/8\nlimt: 3/s")
    eventually(lambda: caplog.messages)
    assert weight_in(service) == 4
    path.unlink()
    eventually(lambda: len(caplog.messages) > 1)
    replace(path, "probability: 1/16")
    eventually(lambda: weight_in(service) == 16)
    broken, missing = caplog.messages
    assert f"{path}, line 2: limt: unknown key 'limt'; did you mean 'limit'?" in broken
    assert "No such file" in missing


def test_a_config_map_swaps_a_symlink(tmp_path):
    for version, policy in (("v1", "1/2"), ("v2", "1/4")):
        (tmp_path / version).mkdir()
        (tmp_path / version / "policy.yaml").write_text(f"probability: {policy}")
    (tmp_path / "..data").symlink_to("v1")
    (tmp_path / "policy.yaml").symlink_to("..data/policy.yaml")
    service = Service(str(tmp_path / "policy.yaml"), index=9)
    assert weight_in(service) == 2
    (tmp_path / "..data_tmp").symlink_to("v2")
    (tmp_path / "..data_tmp").replace(tmp_path / "..data")
    eventually(lambda: weight_in(service) == 4)


def test_a_file_that_is_missing_at_the_start_is_picked_up(tmp_path):
    service = Service(from_variable(str(tmp_path / "policy.yaml")), index=9)
    assert weight_in(service) == 1
    replace(tmp_path / "policy.yaml", "probability: 1/4")
    eventually(lambda: weight_in(service) == 4)


@pytest.mark.parametrize("end", ["update", "forget"])
def test_the_thread_ends_when_the_file_is_no_longer_the_policy(tmp_path, end):
    path = tmp_path / "policy.yaml"
    path.write_text("1/2")
    others = set(threading.enumerate())
    sampler = PartialSampler(path)
    (thread,) = set(threading.enumerate()) - others
    if end == "update":
        sampler.update(1)
    else:
        del sampler
        gc.collect()
    eventually(lambda: not thread.is_alive())
