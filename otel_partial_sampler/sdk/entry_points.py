"""What the SDK loads when a variable or a configuration file selects `partial`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache
from importlib import import_module
from typing import Any

from ..log import logger
from .environment import policy_setting
from .sampler import PartialSampler, configured

_IN_FILE = "The sampler in OTEL_CONFIG_FILE"


def from_variable(argument: str | None = None) -> PartialSampler:
    """For OTEL_TRACES_SAMPLER=partial. The SDK passes OTEL_TRACES_SAMPLER_ARG as the argument."""
    setting = policy_setting(argument)
    return configured(setting.text, origin=setting.variable)


def from_config_file(**policy: object) -> PartialSampler:
    """The SDK does not yet pass a sampler its part of the file, so we look it up there."""
    return configured(policy, _IN_FILE) if policy else _declared(os.getenv("OTEL_CONFIG_FILE"))


@cache
def _declared(path: str | None) -> PartialSampler:
    """One sampler however often the file names it, or each mention would have its own limit."""
    try:
        if not path:
            raise ValueError("the variable is not set")
        configuration = import_module("opentelemetry.configuration").load_config_file(path)
        found, *others = _policies(configuration.tracer_provider.sampler)
        if any(other != found for other in others):
            raise ValueError("it names `partial` with different policies; use rules instead")
    except Exception as error:
        logger.error("%s cannot be read, so the policy is 100/s: %s.", _IN_FILE, error)
        found = None
    return configured(found, _IN_FILE)


def _policies(node: object) -> Iterator[Any]:
    """The value of each `partial` key, which may be inside another sampler."""
    children = vars(node) if is_dataclass(node) else node
    if isinstance(children, Mapping):
        for key, child in children.items():
            if key == "partial":
                yield child
            else:
                yield from _policies(child)
