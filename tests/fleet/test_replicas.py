"""One budget for real processes, on the real clock."""

import os
import time

import pytest

from otel_partial_sampler import PartialSampler
from otel_partial_sampler.policy.running import shared
from tests.support.processes import wait_until
from tests.support.replicas import Replicas
from tests.support.sdk import Service, is_kept

POLICY = "{shared: shop, limit: 300/s, rules: [{match: {name: GET *}, each: 100/s}]}"
NAMES = {"query": 5, "GET /busy": 4, "GET /other": 1}
LOADS = (1600, 100, 800, 20, 800, 200, 400, 80)


def test_eight_processes_keep_one_limit_and_one_each_while_they_come_and_go(server):
    with Replicas(server.url, POLICY, NAMES) as replicas:
        for per_second in LOADS:
            replicas.start(per_second)
        replicas.wait_until_all_run()
        time.sleep(4)
        for kept in (replicas.kept_per_second(8), replicas.kept_per_second(16, every=2)):
            assert kept["query"] == pytest.approx(300, rel=0.1)
            assert [kept["GET /busy"], kept["GET /other"]] == pytest.approx([100, 100], rel=0.2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(shared, "_folder", lambda: str(tmp_path))
    return tmp_path


def has_read(sampler):
    return all(part.counts.read_at > 0 for part in sampler._budgets.in_use())


def test_a_process_that_has_read_the_counts_needs_no_file(server, folder):
    sampler = PartialSampler("auto,shared=shop", redis=server.url)
    wait_until(lambda: has_read(sampler))
    assert is_kept(Service(sampler).start())
    assert not list(folder.iterdir())


def test_a_policy_without_shared_sends_no_counts(server):
    sampler = PartialSampler("each=1/s,limit=5/s", redis=server.url)
    Service(sampler).start()
    sampler._poller.flush(5)
    assert "cmdstat_time" not in server.client.info("commandstats")


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("made", ["before the fork", "after the fork"])
@pytest.mark.parametrize("budget", ["limit=20/min", "each=20/min"])
def test_a_worker_that_forks_for_every_job_stays_within_the_budget(budget, made, server, folder):
    def service():
        return Service(PartialSampler(f"{budget},shared=jobs", redis=server.url))

    inherited, kept = service() if made == "before the fork" else None, 0
    for _ in range(80):
        if not (child := os.fork()):
            try:
                os._exit(is_kept((inherited or service()).start()))
            finally:
                os._exit(100)
        kept += os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert 1 <= kept < 40
