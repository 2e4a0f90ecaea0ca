"""Times and durations as users write them. Inside, both are nanoseconds."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

from ...errors import InputError
from ...policy.language import values

SECOND = 10**9
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_LONGEST = 2**63 - 1

Time = str | datetime | timedelta


class TimeRange(NamedTuple):
    """From `since` to just before `until`. None leaves that end open."""

    since: int | None = None
    until: int | None = None

    @classmethod
    def parse(cls, since: Time | None, until: Time | None) -> "TimeRange":
        now = datetime.now(timezone.utc)
        first = None if since is None else parse_time(since, "since", now)
        last = None if until is None else parse_time(until, "until", now)
        if last is not None and last <= (first or 0):
            raise InputError("until: the time range is empty")
        return cls(first, last)

    def holds(self, time: Any) -> Any:
        """For one time, or for each in an array."""
        return (self.since is None or time >= self.since) & (
            self.until is None or time < self.until
        )


ALL_TIME = TimeRange()


def parse_duration(duration: str | timedelta, place: str) -> int:
    try:
        return min(_nanoseconds(values.duration(duration)), _LONGEST)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None


def parse_time(time: Time, place: str, now: datetime | None = None) -> int:
    """ISO 8601, in UTC unless it names another zone; or a duration, which counts back from now."""
    with suppress(ValueError, OverflowError):
        time = (now or datetime.now(timezone.utc)) - values.duration(time)
    fraction = ""
    if not isinstance(time, datetime):
        # Before Python 3.11, `fromisoformat` takes neither `Z` nor most lengths of fraction.
        text = re.sub(r"[Zz]$", "+00:00", str(time).strip())
        if match := re.search(r"(?<=:\d\d:\d\d)\.(\d{1,9})", text):
            text, fraction = text.replace(match[0], "", 1), match[1]
        try:
            time = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(
                f"{place}: '{time}' is no time, such as 2026-03-01, 2026-03-01T12:30:00Z, "
                "or 1h for an hour ago"
            ) from None
    since_epoch = time.replace(tzinfo=time.tzinfo or timezone.utc) - _EPOCH
    return max(0, min(_nanoseconds(since_epoch) + int(fraction.ljust(9, "0")), _LONGEST))


def format_time(time: int, precision: int = SECOND) -> str:
    """ISO 8601 in UTC, with the decimals that multiples of `precision` need."""
    seconds, fraction = divmod(time, SECOND)
    decimals = next(count for count in (0, 3, 6, 9) if precision % 10 ** (9 - count) == 0)
    text = f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09}"
    return text[: 20 + decimals].rstrip(".") + "Z"


def _nanoseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1) * 1000
