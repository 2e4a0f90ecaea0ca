"""The settings with which ClickHouse cuts an answer short and does not say so.

A user's profile may have any of them. Each query overrides them in its own SETTINGS clause, since
a proxy such as chproxy removes those in the URL.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ....errors import InputError

ALWAYS_SENT = {"limit": "0", "offset": "0", "skip_unavailable_shards": "0"}
"""`system.settings` shows the first two as 0 whatever they are, and a Distributed table may set the
third for itself. Even a read-only user may send a value that changes nothing."""

_STAGES = ("read", "result", "timeout", "set", "transfer", "sort", "group_by", "join", "distinct")
_WHOLE_ANSWERS = {
    **ALWAYS_SENT,
    **{f"{stage}_overflow_mode": "throw" for stage in _STAGES},
    "read_overflow_mode_leaf": "throw",
    "timeout_overflow_mode_leaf": "throw",
    "filter": "",
    "additional_result_filter": "",
    "parallel_replicas_count": "0",  # with more, the server reads one replica's share
    "distributed_group_by_no_merge": "0",  # or each shard gives rows of its own
    "empty_result_for_aggregation_by_empty_set": "0",
}
"""A user who cannot have these values is refused."""

_WHERE_ALLOWED = {
    # Older servers, and profiles with `compatibility`, have other defaults for these two.
    "output_format_arrow_string_as_string": "1",
    "output_format_json_quote_64bit_integers": "0",
    # These leave out only the newest spans.
    "use_query_cache": "0",
    "fallback_to_stale_replicas_for_distributed_queries": "0",
    "ignore_cold_parts_seconds": "0",
}

TABLE_FILTERS = "additional_table_filters"
"""Like a row policy, this decides what a user may see. So we report it, and leave it in force."""

NAMES = ("readonly", TABLE_FILTERS, *_WHOLE_ANSWERS, *_WHERE_ALLOWED)


class Setting(NamedTuple):
    value: str
    is_fixed: bool


def overrides(profile: Mapping[str, Setting], place: str) -> dict[str, str]:
    """`profile` has those of NAMES that the server knows."""
    needed = dict(ALWAYS_SENT)
    for name, setting in profile.items():
        if _WHOLE_ANSWERS.get(name, setting.value) != setting.value:
            if setting.is_fixed:
                raise refusal(place, name, setting.value)
            needed[name] = _WHOLE_ANSWERS[name]
        elif name in _WHERE_ALLOWED and not setting.is_fixed:
            needed[name] = _WHERE_ALLOWED[name]
    return needed


def clause(settings: Mapping[str, str]) -> str:
    pairs = (f"`{name}` = {v if v.isdigit() else repr(v)}" for name, v in settings.items())
    return f"SETTINGS {', '.join(pairs)}"


def refusal(place: str, name: str, value: str = "") -> InputError:
    return InputError(
        f"{place}: this user's profile fixes {name}{value and f' at {value}'}, with which answers "
        f"may be cut short unnoticed: set it to {_WHOLE_ANSWERS[name] or 'an empty text'}"
    )
