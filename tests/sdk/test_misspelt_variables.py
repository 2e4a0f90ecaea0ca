import re
from pathlib import Path

import pytest
from opentelemetry import environment_variables as of_api
from opentelemetry.sdk import environment_variables as of_sdk

import otel_partial_sampler
from otel_partial_sampler import PartialSampler
from otel_partial_sampler.sdk.pitfalls.variables import KNOWN, variable_meant_by

POLICY = "OTEL_PYTHON_PARTIAL_POLICY"
MEANT = {
    POLICY: [
        "OTEL_PARTIAL_POLICY",
        "OTEL_PYTHON_PARTIAL_POLICIES",
        "OTEL_PYTHON_PARTIAL_SAMPLER_POLICY",
        "OTEL_PYTHON_PARTIAL_POLICY_FILE",
        "OTEL_PYTHON_PARTIAL_LIMIT",
        "OTEL_PYTHON_PARTIAL",
        "OTEL_PYTHON_PARTIALPOLICY",
        "OTEL_PYTHON_POLICY",
        "OTEL_TRACES_SAMPLER_POLICY",
        "OTLE_PYHTON_PARITAL_POLCY",
        "PARTIAL_SAMPLER_POLICY",
        "otel.python.partial.policy",
        f"{POLICY} ",
        POLICY.lower(),
    ],
    f"{POLICY}_HEADER": [f"{POLICY}_HEADERS", "OTEL_PYTHON_PARTIAL_HEADER"],
    f"{POLICY}_INTERVAL": [f"{POLICY}_INTERVALL", f"{POLICY}_POLL_INTERVAL"],
    f"{POLICY}_SHARED": [f"{POLICY}_SHARE"],
    "OTEL_PYTHON_PARTIAL_REDIS": ["OTEL_PARTIAL_REDIS", "OTEL_PYTHON_PARTIAL_REDIS_URL"],
    "OTEL_PYTHON_ID_GENERATOR": ["OTEL_ID_GENERATOR", "OTEL_PYTHON_PARTIAL_ID_GENERATER"],
    "OTEL_TRACES_SAMPLER_ARG": ["OTEL_TRACES_SAMPLER_ARGS", "OTEL_TRACE_SAMPLER_ARG"],
    "OTEL_TRACES_SAMPLER": ["OTEL_TRACE_SAMPLER"],
    "OTEL_PROPAGATORS": ["OTEL_PROPAGATOR", "OTEL_PYTHON_PROPAGATORS"],
}


@pytest.mark.parametrize(("name", "meant"), [(n, meant) for meant in MEANT for n in MEANT[meant]])
def test_one_line_names_the_right_variable_and_not_the_value(name, meant, monkeypatch, caplog):
    monkeypatch.setenv(name, "secret")
    PartialSampler.from_env()
    assert caplog.messages == [f"The variable {name!r} has no effect. Did you mean {meant}?"]


def test_other_programs_variables_are_left_alone():
    modules = of_api, of_sdk
    names = [name for module in modules for name in vars(module) if name.startswith("OTEL_")]
    assert len(names) > 60
    names += ["OTEL_PARTIAL_POLICY_SERVICE_HOST", "OTEL_PARTIAL_POLICY_PORT_80_TCP", "REDIS_URL"]
    names += ["OTEL_PYTHON_REDIS_SANITIZE_QUERY", "OTEL_REDIS_URL", "PARTIAL_REFUND_POLICY"]
    names += ["OTEL_PYTHON_DISABLED_INSTRUMENTATIONS", "OTEL_PYTHON_DISTRO"]
    names += [
        "OTEL_PYTHON_CONFIGURATOR",
        "OTEL_PYTHON_AUTO_INSTRUMENTATION_EXPERIMENTAL_GEVENT_PATCH",
    ]
    names += ["HOTEL_POLICY", "OTEL_HEADERS", "OTEL_PYTHON", "PARTIAL", "PYTHONPATH"]
    assert {name: meant for name in names if (meant := variable_meant_by(name))} == {}


def test_every_variable_that_the_package_names_is_known():
    files = Path(otel_partial_sampler.__file__).parent.rglob("*.py")
    source = "".join(file.read_text("utf-8") for file in files)
    named = set(re.findall(r"OTEL_PYTHON_PARTIAL\w+", source))
    assert POLICY in named
    assert named <= KNOWN
