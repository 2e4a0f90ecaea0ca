"""Times and durations as users write them. Both are parsed to nanoseconds."""

import re
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

from ...errors import InputError
from ...policy.language import values

SECOND = 10**9
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_LONGEST = 2**63 - 1

_PART = r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)) ?([a-zA-Zµμ]+) ?"
_UNITS = {
    spelling: (short_unit, factor)
    for short_unit, factor, spellings in (
        ("us", 1, "us µs μs"),
        ("ms", 1, "ms"),
        ("s", 1, "s sec secs second seconds"),
        ("min", 1, "m min mins minute minutes"),
        ("h", 1, "h hr hrs hour hours"),
        ("d", 1, "d day days"),
        ("d", 7, "w week weeks"),
    )
    for spelling in spellings.split()
}
_AGO = re.compile(r"(?i)(?:now ?- ?|-)?(?P<duration>(?![0-9]{8})[0-9.][^:/-]*?[a-z])(?: ago)?")
_UNIX_TIME = re.compile(
    r"@?(?!20[0-9]{2}[01])(?P<whole>[0-9]{10}(?:[0-9]{3}){0,3})(?:\.(?P<fraction>[0-9]+))?"
)
"""In seconds, or down to nanoseconds. 2026030114 would be in 2034, and is more likely a date."""
_OFFSET = re.compile(r"(?<=[0-9]) ?(?:UTC|GMT)?([+-][0-9]{2}):?([0-9]{2})?(?: [A-Z]{3,5})?$")
"""As `+01:00`, or Go's `+0100 CET`."""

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
    """As `500ms`, `1h30m`, `1w` or `2 hours`."""
    try:
        return min(_nanoseconds(_duration(duration)), _LONGEST)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from None


def _duration(duration: str | timedelta) -> timedelta:
    text = str(duration).strip()
    if isinstance(duration, timedelta) or not re.fullmatch(rf"(?:{_PART})+", text):
        return values.duration(duration)
    total = timedelta()
    for number, unit in re.findall(_PART, text):
        if unit == "M":
            raise ValueError(
                f"'{text}' is ambiguous, since M is a month elsewhere: "
                f"write {number}min for minutes, or days, as in 30d"
            )
        if unit.lower() not in _UNITS:
            return values.duration(text)  # for its error
        short_unit, factor = _UNITS[unit.lower()]
        total += factor * values.duration(number + short_unit)
    return total


def parse_time(time: Time, place: str, now: datetime | None = None) -> int:
    """ISO 8601, in UTC unless it names another zone; Unix time; or a duration back from now."""
    now = now or datetime.now(timezone.utc)
    text = " ".join(str(time).split())
    if isinstance(time, datetime):
        nanoseconds = _since_epoch(time)
    elif isinstance(time, timedelta):
        nanoseconds = _since_epoch(now) - parse_duration(time, place)
    elif text.lower() == "now":
        nanoseconds = _since_epoch(now)
    elif ago := _AGO.fullmatch(re.sub(r"(?i)^an? ", "1 ", text)):
        nanoseconds = _since_epoch(now) - parse_duration(ago["duration"], place)
    elif unix := _UNIX_TIME.fullmatch(text):
        nanoseconds = int((unix["whole"] + (unix["fraction"] or "")).ljust(19, "0")[:19])
    else:
        nanoseconds = _date_and_time(text, place)
    return max(0, min(nanoseconds, _LONGEST))


def _date_and_time(given: str, place: str) -> int:
    # Before Python 3.11, `fromisoformat` takes neither `Z`, `+0100` nor most lengths of fraction.
    text, zone, fraction = given, "", ""
    if ":" in text and (match := _OFFSET.search(text)):
        text, zone = text[: match.start()], f"{match[1]}:{match[2] or '00'}"
    else:
        text = re.sub(r"(?i) ?(?:Z|UTC|GMT)$", "", text)
    if match := re.search(r"(?<=:\d\d:\d\d)[.,]([0-9]{1,9})[0-9]*$", text):
        text, fraction = text[: match.start()], match[1]
    try:
        time = datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text) + zone)
    except ValueError:
        names_zone = re.search(r":\d\d ?(?![AP]M)[A-Z]{3,5}$", given)
        raise InputError(
            f"{place}: '{given}' is no time, such as 2026-03-01, 2026-03-01T12:30:00Z, "
            "or 1h for an hour ago" + ("; write the zone as in +01:00" if names_zone else "")
        ) from None
    return _since_epoch(time) + int(fraction.ljust(9, "0"))


def _since_epoch(time: datetime) -> int:
    return _nanoseconds(time.replace(tzinfo=time.tzinfo or timezone.utc) - _EPOCH)


def format_time(time: int, precision: int = SECOND) -> str:
    """ISO 8601 in UTC, with the decimals that multiples of `precision` need."""
    seconds, fraction = divmod(time, SECOND)
    decimals = next(count for count in (0, 3, 6, 9) if precision % 10 ** (9 - count) == 0)
    text = f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09}"
    return text[: 20 + decimals].rstrip(".") + "Z"


def _nanoseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1) * 1000
