"""A wheel and a git URL, installed outside the checkout and used as the README says.

Nothing is downloaded. Each environment gets links to just the distributions that the package's
own metadata asks for, so an undeclared dependency is missing there as it would be for a user.
"""

import json
import shutil
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.processes import INSTRUMENT, run

CHECKOUT = Path(__file__).parents[2]
SERVICE = """
from opentelemetry import trace

tracer = trace.get_tracer("service")
for pattern in range(8):
    caller = trace.SpanContext(1 << 64 | pattern << 53, 1, is_remote=True)
    tracer.start_span("request", trace.set_span_in_context(trace.NonRecordingSpan(caller))).end()
"""
SEEDED_SERVICE = """
import random
from opentelemetry import trace

for _ in range(2):
    random.seed(42)
    span = trace.get_tracer("service").start_span("request")
    print(span.get_span_context().trace_id)
"""
PLAIN_SERVICE = """
import json, sys
from opentelemetry.sdk.trace import TracerProvider
from otel_partial_sampler import PartialSampler

span = TracerProvider(PartialSampler.from_env()).get_tracer("service").start_span("request")
print(json.dumps([span.get_span_context().trace_state["ot"], list(sys.modules)]))
"""


def asked_for(requirements, extras=()):
    """The requirements that apply here, with these extras."""
    return [
        requirement
        for requirement in map(Requirement, requirements or ())
        if not requirement.marker
        or any(requirement.marker.evaluate({"extra": extra}) for extra in ("", *extras))
    ]


class Environment:
    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.folder = folder
        self.python = folder / "bin" / "python"
        self.packages = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
        self._linked = set()

    def link(self, requirements):
        for requirement in requirements:
            distribution = metadata.distribution(requirement.name)
            if (name := canonicalize_name(requirement.name)) in self._linked:
                continue
            self._linked.add(name)
            for file in distribution.files:
                link = self.packages / file
                if ".." not in file.parts and not link.is_symlink():
                    link.parent.mkdir(parents=True, exist_ok=True)
                    link.symlink_to(file.locate())
            self.link(asked_for(distribution.requires, requirement.extras))

    def install(self, source, *extras):
        """Returns the names of the package's direct dependencies."""
        pip = [sys.executable, "-m", "pip", "--python", self.python, "--isolated"]
        self.run(*pip, "install", "--no-index", "--no-deps", "--no-build-isolation", source)
        [installed] = metadata.distributions(name="otel-partial-sampler", path=[str(self.packages)])
        requirements = asked_for(installed.requires, extras)
        self.link(requirements)
        return {canonicalize_name(requirement.name) for requirement in requirements}

    def run(self, *command, **options):
        return run(*command, cwd=self.folder, **options)

    def command(self, *arguments, **options):
        return self.run(self.folder / "bin" / "otel-partial", *arguments, **options)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The checkout as it is now, committed to a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(CHECKOUT / "otel_partial_sampler", folder / "otel_partial_sampler")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(CHECKOUT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "--message=test"]):
        run(*git, *step, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """Built from the source distribution, which must therefore be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, repository)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_samples_a_service_and_estimates_from_its_file(source, request, tmp_path):
    environment = Environment(tmp_path)
    if source == "wheel":
        environment.install(request.getfixturevalue("wheel"), "analysis")
    else:
        environment.link(asked_for(["hatchling"]))
        environment.install(f"git+{request.getfixturevalue('repository').as_uri()}", "analysis")
    environment.link(asked_for(["opentelemetry-distro", "opentelemetry-exporter-otlp-json-file"]))

    python = environment.python
    where = environment.run(python, "-c", "import otel_partial_sampler as p; print(p.__file__)")
    assert Path(where.stdout).is_relative_to(environment.packages)

    variables = {"OTEL_TRACES_SAMPLER": "partial", "OTEL_TRACES_SAMPLER_ARG": "1/4"}
    service = environment.run(python, INSTRUMENT, python, "-c", SERVICE, **variables)
    (tmp_path / "spans.jsonl").write_text(service.stdout)
    estimate = environment.command("estimate", "spans", "spans.jsonl", "--format", "json")
    [row] = json.loads(estimate.stdout)["rows"]
    assert (row["sampled"], row["estimate"]) == (2, 8)

    variables["OTEL_PYTHON_ID_GENERATOR"] = "partial"
    seeded = environment.run(python, INSTRUMENT, python, "-c", SEEDED_SERVICE, **variables)
    first, second = map(int, seeded.stdout.split())
    assert first != second


def test_a_plain_install_samples_and_checks_and_names_the_extra_that_it_lacks(wheel, tmp_path):
    environment = Environment(tmp_path)
    assert environment.install(wheel) == {"opentelemetry-api", "opentelemetry-sdk", "pyyaml"}
    assert (environment.packages / "otel_partial_sampler" / "py.typed").exists()

    (tmp_path / "policy.yaml").write_text("probability: 1")
    service = environment.run(
        environment.python, "-c", PLAIN_SERVICE, OTEL_TRACES_SAMPLER_ARG="policy.yaml"
    )
    ot, modules = json.loads(service.stdout)
    assert ot == "th:0"
    assert {"otel_partial_sampler.analysis", "otel_partial_sampler.cli"}.isdisjoint(modules)

    assert environment.command("check", "policy.yaml").stdout
    (tmp_path / "spans.jsonl").write_text("{}")
    [complaint] = environment.command(
        "estimate", "spans", "spans.jsonl", status=1
    ).stderr.splitlines()
    assert "'analysis' extra" in complaint
    imported = environment.run(
        environment.python, "-c", "import otel_partial_sampler.analysis", status=1
    )
    assert imported.stderr.endswith(f"ModuleNotFoundError: {complaint.partition('error: ')[2]}\n")
