import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the services that tests stop with it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def corpus():
    """The folder of public trace files that benchmarks/README.md lists."""
    folder = os.environ.get("TRACE_CORPUS")
    if not folder:
        pytest.skip("TRACE_CORPUS does not name a folder of public trace files")
    return Path(folder).resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "corpus" in item.fixturenames or "spark" in item.fixturenames:
            item.add_marker("large")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has every peer and file, so a skip there is a check that has quietly stopped."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report
