"""Notices when requests do not each bring a fresh, uniform randomness, and corrects what it can.

    what happens                              correction
    this process repeats its trace ids,       each new trace draws an `rv`
      or they are not uniform
    callers' trace ids are not uniform        `rv` is a hash of the whole id, so services agree
    one trace or `rv` comes as many requests  after `split_after` spans, each begins a segment

What cannot be corrected is reported to the estimator, in the fields of `wire/draws.py`.
"""

from hashlib import blake2b
from math import inf
from typing import Protocol

from ...log import QuietLog
from ...policy.running.limit import Clock
from ...wire.draws import FEWEST_IN_CROWD, Ids
from ...wire.threshold import BITS, MAX_RANDOMNESS, Randomness
from .recent import RecentRandomness

USUAL_REQUESTS = 8
"""Many traces call one service a few times. The spans of those requests are not counted."""

_OWN_IDS = 256
"""Ids that repeat less often than this are varied enough to sample by."""
_GIVEN_VALUES = 2048
_MOST_SHARED = 256
_RUNNING_REQUESTS = 8
"""This many of the latest requests with one randomness may still be starting spans."""
_SIGN_SECONDS = 300.0
"""All the affected requests may be dropped, so other spans report a problem for this long."""


class Request(Protocol):
    """The fields of a `LocalTrace` that are read here."""

    trace_id: int
    spans_started: int
    spans_dropped: int


class _Shared:
    """The requests that have one randomness."""

    __slots__ = ("earlier_spans", "is_recent", "latest", "previous")

    def __init__(self, first: Request) -> None:
        self.previous, self.is_recent = first, True
        self.latest: list[Request] = []
        self.earlier_spans = USUAL_REQUESTS


class RandomnessMonitor:
    def __init__(self, clock: Clock, log: QuietLog) -> None:
        self.own = RecentRandomness(_OWN_IDS)
        """From the ids of traces that begin here."""
        self.given = RecentRandomness(_GIVEN_VALUES)
        """From callers, and from an `rv` that the application gave to a root."""
        self.distrusts_own_ids = self.distrusts_given_ids = False
        self.has_noticed = False
        """Whether any problem was seen. Until then, `crowd` and `ids` have nothing to report."""
        self._clock, self._log = clock, log
        self._shared: dict[Randomness, _Shared] = {}
        self._crowd, self._crowd_until = 0, -inf
        self._skewed_until = -inf

    def review_own(self, *, repeated: bool) -> None:
        """For a root whose randomness keeps coming back, or when `own` is due for a review."""
        if repeated or not self.own.review():
            self.distrusts_own_ids = self.has_noticed = True
            self._log.warn(
                "Trace ids %s, so each trace now draws a randomness of its own. "
                "Set OTEL_PYTHON_ID_GENERATOR=partial, or pass PartialIdGenerator to the provider.",
                "repeat, at least in their last 14 digits, as they do after random.seed()"
                if repeated
                else "are not random in their last 14 digits",
            )
        elif self.own.is_full:
            self.own.start_over({})

    def review_given(self) -> None:
        if not self.given.review():
            if self.distrusts_given_ids:  # Ids are hashed already, so callers chose these values.
                self._skewed_until = self._clock() + _SIGN_SECONDS
                self._log.warn(
                    "The rv or the trace ids by which callers have sampled are not random, so "
                    "counts may be far off. Make them random where those traces begin."
                )
            self._distrust_given_ids()
        if self.given.is_full:
            shared, requests = self._shared.copy(), self.given.requests
            self._shared = {value: each for value, each in shared.items() if each.is_recent}
            for each in shared.values():
                each.is_recent = False
            self.given.start_over({value: requests.get(value, 0) for value in self._shared})

    def spans_sharing(self, randomness: Randomness, request: Request, *, enough: int) -> int:
        """For a request beyond the usual ones: the spans that earlier ones have started.

        Counting stops once there are `enough`.
        """
        if (shared := self._shared.get(randomness)) is None:
            if len(self._shared) >= _MOST_SHARED:
                self._shared = dict(list(self._shared.items())[_MOST_SHARED // 2 :])
            shared = self._shared[randomness] = _Shared(request)
        previous, shared.previous, shared.is_recent = shared.previous, request, True
        trace_id = request.trace_id
        if trace_id != previous.trace_id and trace_id & MAX_RANDOMNESS == randomness:
            self._distrust_given_ids()
        if previous.spans_dropped:
            self._note_crowd(self.given.requests.get(randomness, 0))
        if shared.earlier_spans >= enough:
            return shared.earlier_spans
        latest = shared.latest
        spans = shared.earlier_spans + sum([each.spans_started for each in latest])
        if spans >= enough:
            shared.earlier_spans, shared.latest = spans, []
        else:
            if len(latest) >= _RUNNING_REQUESTS:
                shared.earlier_spans += latest[0].spans_started
                latest = latest[1:]
            shared.latest = [*latest, request]
        return spans

    def _note_crowd(self, requests: int) -> None:
        if requests >= FEWEST_IN_CROWD and 2 * requests > self.crowd:
            self._crowd, self.has_noticed = max(requests, self.crowd), True
            self._crowd_until = self._clock() + _SIGN_SECONDS

    @property
    def crowd(self) -> int:
        """The most requests that lately shared a randomness that dropped spans. 0 if under 64."""
        if self._crowd and self._clock() > self._crowd_until:
            self._crowd = 0
        return self._crowd

    def ids(self, *, is_root: bool) -> Ids:
        if is_root and self.distrusts_own_ids:
            return Ids.REPLACED
        is_skewed = self.distrusts_given_ids and self._clock() < self._skewed_until
        return Ids.NOT_RANDOM if is_skewed else Ids.TRUSTED

    def _distrust_given_ids(self) -> None:
        self.distrusts_given_ids = self.has_noticed = True
        self._log.warn(
            "Callers send trace ids that are not random in their last 14 digits, so a request "
            "that comes without a sampling decision is now sampled by a hash of its whole id. "
            "Make the ids random where those traces begin."
        )


def hashed_randomness(trace_id: int) -> Randomness:
    digest = blake2b(trace_id.to_bytes(16, "big"), digest_size=BITS // 8).digest()
    return int.from_bytes(digest, "big")
