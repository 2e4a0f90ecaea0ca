"""Carries the counts of `shared` limits and `each` to Redis and back, about once a second.

Each limit, and each table of keys, is one sorted set:

    otel-partial:budget:TABLE:EPOCH     TABLE is a hash of the `shared` name and the policy's part
        a hash of each key              the key's fading count, times the weight
        "created"                       when this set was created, times 2^600
        "counting since"                when the fleet began counting, times 2^600

Redis cannot make a score fade, so later spans are added with a higher weight instead (Cormode's
"forward decay"): e^(seconds into the epoch / memory). A score over the present weight is then the
faded count. `memory` is the time in which a count fades by a factor of e. An epoch lasts 256 times
that, which keeps the weight within a float. All times are Redis's own, so the hosts' clocks do not
matter.

A process that finds a new "created" publishes its whole counts again. That covers a new epoch, a
restart, an eviction, and a set that was deleted because it held invalid counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import exp, inf
from random import Random
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ...policy.running.fleet.budgets import FleetBudgets
from ...policy.running.fleet.counts import Published, Reading
from .exchange import Command

_PREFIX = "otel-partial:budget:"
_CREATED, _SINCE = "created", "counting since"
_TIME_SCALE = 2.0**600  # This sorts the two times above all counts, so that one command reads both.
_MEMORIES_IN_EPOCH = 256
_MOST_PER_SECOND = 1e9  # No fleet starts more spans.
_CLOCK_JUMP = 2.0  # seconds
_MOST_COMMANDS, _MOST_KEYS_READ = 1024, 8192
"""A round trip takes no further table beyond these, and so stays under 200 kB out and 700 kB in."""


@dataclass
class _LastReading:
    """What the last reading told about a sorted set."""

    created: float | None = None
    keys: float = inf
    is_corrupt: bool = False


class _Update(NamedTuple):
    part: Published
    weight: float
    increments: dict[str, float]
    commands: list[Command]
    most_keys: int


class BudgetExchange:
    def __init__(
        self, budgets: FleetBudgets, *, poll_soon: Callable[[], None], seed: int | None = None
    ) -> None:
        self._poll_soon = poll_soon
        self._budgets, self._clock, self._random = budgets, budgets.clock, Random(seed)
        self._known: WeakKeyDictionary[Published, _LastReading] = WeakKeyDictionary()
        self._offset: float | None = None
        """Redis's time minus our clock's."""
        self._is_down = False
        self._updates: list[_Update] = []
        self._asked_at = self._due_at = -inf

    def commands(self) -> list[Command]:
        now, self._updates = self._clock(), []
        parts = self._budgets.in_use()
        if self._asked_at <= now < self._due_at:
            parts = [part for part in parts if part.counts.is_young(now)]
        if not (parts := [part for part in parts if part.counts.is_due(now)]):
            return []
        commands: list[Command] = [("TIME",)]
        for part in parts:
            part.update_counts(now)
        self._asked_at = now
        if self._offset is None or self._is_down:  # Counts are sent only to a server that answers.
            return commands

        keys_read = 0
        for part in sorted(parts, key=lambda part: part.counts.read_at):
            if len(commands) > _MOST_COMMANDS or keys_read > _MOST_KEYS_READ:
                return commands  # The rest are still due at the next poll.
            self._updates.append(update := self._update_for(part, now, now + self._offset))
            commands += update.commands
            keys_read += update.most_keys
        if now >= self._due_at:
            # With the wait for the poller's next poll, the mean is 1 s. A fixed pace would always
            # read a neighbour's counts just after it has added to them, or always just before.
            self._due_at = now + self._random.uniform(0.6, 1.15)
        return commands

    def received(self, replies: list[object]) -> None:
        updates, self._updates = self._updates, []
        try:
            clock_jumped = self._note_time(replies[0])
        except Exception:
            self._updates = updates
            self.failed()
            raise
        errors, first = [], 1
        for update in updates:
            own = replies[first : first + len(update.commands)]
            first += len(update.commands)
            try:
                self._note_replies(update, own, clock_jumped)
            except Exception as error:
                update.part.note_failure()
                errors.append(error)
        if errors:
            raise errors[0]

    def failed(self) -> None:
        """The commands count as run. A frozen server runs them later, and would add twice."""
        for update in self._updates:
            update.part.counts.note_published(update.increments, self._asked_at)
        self._updates, self._is_down, self._due_at = [], True, -inf
        for part in self._budgets.in_use():
            part.note_failure()

    def forked(self) -> None:
        self._updates, self._due_at = [], -inf
        self._random.seed()
        for part in self._budgets.in_use():
            part.note_fork()

    def _update_for(self, part: Published, now: float, redis_time: float) -> _Update:
        counts, known = part.counts, self._known.setdefault(part, _LastReading())
        epoch, memories = divmod(redis_time / counts.memory, _MEMORIES_IN_EPOCH)
        key, weight = f"{_PREFIX}{counts.id}:{epoch:.0f}", exp(memories)
        since = redis_time - (now - counts.fleet_started_at)
        most_keys = int(min(4 * known.keys + 64, counts.most_keys))
        increments = counts.unpublished(now)
        commands: list[Command] = [("DEL", key)] * known.is_corrupt
        commands += [("ZINCRBY", key, spans * weight, id) for id, spans in increments.items()]
        times = redis_time * _TIME_SCALE, _CREATED, since * _TIME_SCALE, _SINCE
        commands += [("ZADD", key, "NX", *times), ("EXPIRE", key, int(4 * counts.memory) + 60)]
        if counts.has_new_keys(increments):  # The lowest counts go.
            commands.append(("ZREMRANGEBYRANK", key, 0, -2 * counts.most_keys))
        least, limit = counts.least_count * weight, ("LIMIT", 0, most_keys + 2)
        commands.append(("ZREVRANGEBYSCORE", key, "+inf", least, "WITHSCORES", *limit))
        return _Update(
            part=part, weight=weight, increments=increments, commands=commands, most_keys=most_keys
        )

    def _note_time(self, reply: object) -> bool:
        """Returns whether Redis's clock, or ours, has jumped."""
        if isinstance(reply, Exception):
            raise reply
        try:
            seconds, microseconds = map(int, _texts(reply, most=2))
            if not (0 < seconds < 1 << 36 and 0 <= microseconds < 10**6):
                raise ValueError
        except ValueError:
            raise ValueError("its answer to TIME was no time") from None
        redis_time, old = seconds + microseconds / 1e6, self._offset
        least, most = redis_time - self._clock(), redis_time - self._asked_at
        self._offset = most if old is None else min(max(old, least), most)
        if old is None or self._is_down:
            self._poll_soon()  # The counts have waited for this answer.
        self._is_down = False
        return old is not None and abs(self._offset - old) > _CLOCK_JUMP

    def _note_replies(self, update: _Update, replies: list[object], clock_jumped: bool) -> None:
        part, now, known = update.part, self._asked_at, self._known[update.part]
        answered = zip(update.commands, replies, strict=True)
        ran = [command for command, reply in answered if not isinstance(reply, Exception)]
        added = {str(command[-1]) for command in ran if command[0] == "ZINCRBY"}
        known.is_corrupt = clock_jumped  # Counts with the weights of two clocks do not add up.
        try:
            if len(ran) < len(replies):
                error = next(reply for reply in replies if isinstance(reply, Exception))
                known.is_corrupt |= "WRONGTYPE" in str(error)
                raise error
            if clock_jumped:
                return
            try:
                created, reading = self._read(update, replies[-1])
            except (ValueError, KeyError):
                known.is_corrupt = True
                raise ValueError("it holds counts that cannot be true") from None
            if known.created not in (None, created):
                part.counts.note_emptied(now)
            known.created, known.keys = created, len(reading.counts)
        finally:
            part.counts.note_published({id: update.increments[id] for id in added}, now)
        part.note_reading(reading, now)

    def _read(self, update: _Update, reply: object) -> tuple[float, Reading]:
        """The time at which the set was created, and its counts."""
        texts = _texts(reply, most=2 * (update.most_keys + 2))
        scores = dict(zip(texts[::2], map(float, texts[1::2]), strict=True))
        created, since = scores.pop(_CREATED) / _TIME_SCALE, scores.pop(_SINCE) / _TIME_SCALE
        counts = {id: score / update.weight for id, score in scores.items()}
        most = _MOST_PER_SECOND * update.part.counts.memory
        if not all(0 <= number < most for number in counts.values()):  # NaN fails this too
            raise ValueError
        if not (0 < created < 1 << 36 and 0 < since < 1 << 36):
            raise ValueError
        return created, Reading(counts, age=max(self._asked_at + (self._offset or 0) - since, 0))


def _texts(reply: object, most: int) -> list[str]:
    if not isinstance(reply, list) or len(reply) > most:
        raise ValueError
    if not all(isinstance(item, bytes | str) and len(item) <= 32 for item in reply):
        raise ValueError
    return [item.decode("ascii") if isinstance(item, bytes) else item for item in reply]
