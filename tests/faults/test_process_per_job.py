"""A limit that starts anew for every job is logged once, by one of the jobs."""

import sys
import uuid
from pathlib import Path

import pytest

from otel_partial_sampler.sdk.pitfalls.short_lived_processes import NUMBER_THAT_WARNS
from tests.support.processes import run

ADVICE = "Add shared=NAME to the policy"


def run_jobs(way, policy, jobs=30):
    script = Path(__file__).with_name("process_per_job.py")
    result = run(sys.executable, script, way, policy, str(jobs))
    return result.stdout.count("kept"), result.stderr.splitlines()


@pytest.mark.parametrize(
    ("way", "policy"),
    [
        ("fork_for_each", "each=20/min"),
        ("set_up_after_each_fork", "limit=20/min"),
        ("fork_inside_a_span", "limit=20/min"),
        ("forking_server", "100/s"),
        ("pool", "auto"),
    ],
)
def test_forks(way, policy):
    kept, log = run_jobs(way, policy)
    assert kept == 30
    assert [ADVICE in line for line in log] == [True]


@pytest.mark.parametrize("way", ["spawn", "spawn_as_celery_does"])
def test_processes_that_inherit_nothing(way):
    _, log = run_jobs(way, "20/min", jobs=NUMBER_THAT_WARNS + 1)
    assert [ADVICE in line for line in log] == [True]


@pytest.mark.parametrize(
    ("way", "policy"),
    [("lasting_workers", "20/min"), ("children_without_spans", "20/min"), ("fork_for_each", "1")],
)
def test_other_forks_are_not_logged(way, policy):
    kept, log = run_jobs(way, policy)
    assert kept
    assert log == []


def test_the_advice_makes_the_limit_hold():
    name = uuid.uuid4().hex
    kept, log = run_jobs("fork_for_each", f"limit=20/min,shared={name}", jobs=60)
    for file in Path("/dev/shm").glob(f"otel-partial-*-{name}-*"):
        file.unlink()
    assert 4 <= kept < 30
    assert log == []
