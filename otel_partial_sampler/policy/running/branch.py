"""The running state of one quota (the default, a rule, a boost or `root`), with its limit."""

import threading
from zlib import crc32

from opentelemetry.trace import SpanKind

from ...log import QuietLog
from ..language.jaeger import PerOperation
from ..language.keys import key_reader, keys_of
from ..language.matching import NO_SURROUNDINGS, Attributes, Surroundings
from ..language.model import DEFAULT_LIMIT, Extra, Function, Parent, Quota, SpanStart
from .budgets import BudgetName, Budgets
from .each import Each, memory_of
from .limit import Clock, Limit

_MAX_OPERATIONS = 2000  # as in Jaeger's own clients

_LOWEST_START = 1e-6  # A limit that replaces probability 0 starts here, and rises in seconds.
_in_function = threading.local()


class Branch:
    def __init__(self, quota: Quota, budgets: Budgets, name: BudgetName, log: QuietLog) -> None:
        """The name's `part` is the label that `check` and the metrics give this branch."""
        self.label, clock = name.part, budgets.clock
        self.quota = quota
        self.follows_parent = quota.probability == "parent"
        self.ceiling = quota.probability if isinstance(quota.probability, float) else 1.0
        self._function = quota.probability if callable(quota.probability) else None
        if isinstance(self._function, PerOperation) and self._function.lower_bound:
            self._function = LowerBounds(self._function, clock)
        self.has_function = self._function is not None
        self._fallback = Limit(DEFAULT_LIMIT, clock)
        self._log = log
        self.keys = keys_of(quota)
        self._key = key_reader(self.keys)
        # Processes share a limit only if it has the same value: a backlog is in seconds, so one
        # from 1/h would stop 500/s for hours. Likewise, they share counts only of the same keys.
        keys = f"{crc32(repr(self.keys).encode()):08x}"
        self.limit = self.shares = self.each = None
        if quota.limit:
            part = f"{self.label}-{quota.limit:.12g}"
            self.limit = budgets.limit(
                name._replace(part=part), quota.limit, reacts_slowly=bool(self.keys)
            )
            if self.keys and not quota.each:
                self.shares = budgets.shares(name._replace(part=f"{part}-{keys}"), quota.limit)
        if quota.each:
            part = f"{self.label}-each-{quota.each:.12g}-{keys}"
            counts = budgets.counts(name._replace(part=part), memory_of(quota.each))
            self.each = Each(quota.each, clock, counts, is_extra=isinstance(quota, Extra))

        self.fixed = None if self.limit or self.each or self._function else self.ceiling
        """The probability, if it is the same for every span."""
        self.latest = self.ceiling
        """The probability of the latest span."""
        self.kept = self.dropped = 0

    def probability(
        self,
        name: str,
        kind: SpanKind | None,
        attributes: Attributes | None,
        parent: Parent,
        surroundings: Surroundings = NO_SURROUNDINGS,
        parent_probability: float | None = None,
        spans: float = 1.0,
        each_probability: float | None = None,
    ) -> float:
        """The probability of a span. This charges the limit, so call it once for each span.

        `each_probability` is what `each` gave the span, if it has been counted there already.
        """
        probability = self.ceiling
        if self._function is not None:
            kind, baggage = kind or SpanKind.INTERNAL, surroundings.baggage
            span = SpanStart(name, kind, attributes or {}, parent, parent_probability, baggage)
            probability = self._call(self._function, span)
        rarity = 1.0
        if self.shares is not None:
            key = self._key(name, kind, attributes or {}, surroundings)
            rarity = self.shares.rarity(key, spans)
        elif self.each is not None:
            if each_probability is None:
                each_probability = self.each.probability_for(
                    self._key(name, kind, attributes or {}, surroundings), spans
                )
            if each_probability < probability:
                probability = each_probability
            elif probability:
                rarity = (
                    each_probability / probability
                )  # A limit lowers `each`, so rare keys stay whole.
        if self.limit is not None:
            probability = self.limit.admit(probability, rarity, spans)
        self.latest = probability
        return probability

    def count(self, kept: bool) -> None:
        if kept:
            self.kept += 1
        else:
            self.dropped += 1

    def take_over_from(self, old: "Branch") -> None:
        """Starts from the old branch's probability, so that a new policy brings no burst."""
        if isinstance(self._function, LowerBounds) and isinstance(old._function, LowerBounds):
            self._function.take_over_from(old._function)
        if self.each and old.each and self.keys == old.keys:
            self.each.take_over_from(old.each)
        has_same_spans = self.label == old.label or old.label != "default"
        if self.limit and old.limit and has_same_spans and self.ceiling == old.ceiling:
            self.limit.take_over_from(old.limit)
        if self.limit is None or not (old.kept or old.dropped):
            return
        if self.shares and old.shares and self.keys == old.keys:
            self.shares.take_over_from(old.shares)
        before = old.ceiling * old.limit.throttle if old.limit else old.latest
        if self.each and not old.limit:
            before = self.ceiling  # `each` allows no burst at its start anyway.
        throttle = max(before, _LOWEST_START) / (self.ceiling or 1.0)
        self.limit.resume(throttle, old.limit.backlog if old.limit else 0.0)

    def _call(self, function: Function, span: SpanStart) -> float:
        if getattr(_in_function, "active", False):
            return 0.0  # The function started this span, and calling it again would never end.
        _in_function.active = True
        try:
            probability = float(function(span))
            if 0 <= probability <= 1:
                return probability
            raise ValueError(f"it returned {probability}, which is not between 0 and 1")
        except Exception:
            self._log.warn(
                "The policy function failed on span %r. Such spans are limited to 100/s.",
                span.name,
                traceback=True,
            )
            return self._fallback.admit(1.0)
        finally:
            _in_function.active = False


class LowerBounds:
    """Raises each operation's probability to what a limit of its own would give it.

    Jaeger's clients let single traces through instead, which leaves those without a true weight.
    """

    def __init__(self, strategy: PerOperation, clock: Clock) -> None:
        self._strategy = strategy
        self._clock = clock
        self._limits: dict[str, Limit] = {}

    def __call__(self, span: SpanStart) -> float:
        probability, limit = self._strategy(span), self._limits.get(span.name)
        if limit is None:
            if len(self._limits) >= _MAX_OPERATIONS:
                return probability
            limit = self._limits[span.name] = Limit(self._strategy.lower_bound, self._clock)
        return max(probability, limit.admit(1.0))

    def take_over_from(self, old: "LowerBounds") -> None:
        """An adaptive strategy changes every minute, which must not bring a burst each time."""
        if old._strategy.lower_bound == self._strategy.lower_bound:
            self._limits = old._limits
