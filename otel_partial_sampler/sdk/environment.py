"""Reads the sampler's environment variables.

A bad value is logged and not raised, since the fault is the deployment's and not the program's.
"""

import os
import re
from typing import NamedTuple

from ..log import logger
from ..policy.language.short_form import unquoted
from .fleet.poller import RedisPoller
from .state.announcements import DEFAULT_WAITING_BYTES

SDK_VARIABLE = "OTEL_TRACES_SAMPLER_ARG"
_POLICY_VARIABLE = "OTEL_PYTHON_PARTIAL_POLICY"
_REDIS_VARIABLE = "OTEL_PYTHON_PARTIAL_REDIS"
_MEMORY_VARIABLE = "OTEL_PYTHON_PARTIAL_MEMORY"


class PolicySetting(NamedTuple):
    text: str | None
    variable: str


def policy_setting(sdk_argument: str | None) -> PolicySetting:
    """Our own variable comes first: other packages read the SDK's, and some insist on a number."""
    if own := os.environ.get(_POLICY_VARIABLE, "").strip():
        return PolicySetting(own, _POLICY_VARIABLE)
    return PolicySetting(sdk_argument, SDK_VARIABLE)


def poller_from_variable() -> RedisPoller | None:
    """None if no Redis server is set, or its URL is unusable."""
    if not (url := unquoted(os.environ.get(_REDIS_VARIABLE, ""))):
        return None
    try:
        return RedisPoller(url)
    except (ValueError, ImportError) as error:
        logger.error("%s is unusable, so this process works alone: %s.", _REDIS_VARIABLE, error)
        return None


def max_waiting_bytes() -> int:
    """How much memory the spans that wait for announcements may take."""
    text = unquoted(os.environ.get(_MEMORY_VARIABLE, ""))
    if match := re.fullmatch(r"(?i)([1-9][0-9]{0,5}) *(m|mb|mi|mib)?", text):
        return int(match[1]) * 10**6
    if text:
        logger.error("%s takes megabytes, such as 64MB, so the default holds.", _MEMORY_VARIABLE)
    return DEFAULT_WAITING_BYTES
