"""Finds keys, values and time ranges that no span has. A typo in one would give a silent 0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from ...policy.language.values import suggestion
from ..model.times import format_time
from ..query.conditions import CALLER, ENUMS, FIELDS, TEXTS, Condition, all_match, built_in_key_like
from ..query.contradictions import contradicted_keys
from ..query.selection import Selection, is_outcome, least_duration
from ..traces.trace_batch import TraceBatch
from .question import Question

# Jaeger shows these fields of a span as tags, so people look for them among the attributes.
_FIELD_HINTS = {
    "error": "; for spans that failed, write status=error",
    "otel.status_code": "; the span's status has the key status, as in status=error",
    "span.kind": "; the span's kind has the key kind, as in kind=server",
    "operation": "; the span's name has the key name",
}


@dataclass
class FilterMatches:
    """Which of the measures' attributes, values and time ranges some span has."""

    attributes: set[str] = field(default_factory=set)
    values: set[Condition] = field(default_factory=set)
    ranges: set[Selection] = field(default_factory=set)
    met: set[tuple[Condition, ...]] = field(default_factory=set)
    """Which of a measure's `of_one_span` a span in its time range meets, alone or all together."""
    services: set[str] = field(default_factory=set)
    """The input's services, for a hint. They are noted only if a `service=` matches no span."""
    starts: tuple[int, ...] = ()
    """The earliest and the latest start of a span."""

    @classmethod
    def in_traces(cls, traces: TraceBatch, measures: Sequence[Question]) -> "FilterMatches":
        keys = {key for measure in measures for key in measure.attributes}
        values = {value for measure in measures for value in _values(measure)}
        ranges = {_range(measure) for measure in measures}
        start = traces.numbers("start")
        seen = cls(
            attributes={
                key
                for key in keys
                if key == CALLER or traces.attribute(key).null_count < len(traces)
            },
            values={value for value in values if value.matches(traces).any()},
            ranges={each for each in ranges if each.matches(traces).any()},
            starts=(int(start.min()), int(start.max())),
        )
        for measure in measures:
            if len(measure.of_one_span) > 1:
                in_range = _range(measure).matches(traces)
                for each in (measure.of_one_span, *zip(measure.of_one_span)):
                    if (in_range & all_match(each, traces)).any():
                        seen.met.add(each)
        if any(value.key == "service" for value in values - seen.values):
            seen.services.update(traces.codes("service")[1].to_pylist())
        return seen

    def add(self, other: "FilterMatches") -> None:
        self.attributes |= other.attributes
        self.values |= other.values
        self.ranges |= other.ranges
        self.met |= other.met
        self.services |= other.services
        if starts := self.starts + other.starts:
            self.starts = min(starts), max(starts)

    def warnings(self, measure: Question) -> Iterator[str]:
        for key in measure.attributes:
            if key not in self.attributes:
                yield f"no span has an attribute named '{key}'{_key_hint(key)}"
        for key in contradicted_keys(measure.selection.where):
            yield (
                f"no span can meet all the conditions on {key}: each `where` must hold for the "
                "same span; to see several values, group by the key"
            )
        if self.met_only_apart(measure):
            yield (
                "each condition matches some kept span, but no one span meets them all: for a "
                "condition that any span of the trace may meet, use --having"
            )
        for value in self._unseen_values(measure):
            yield f"no span has the {value.key} '{value.value}'{self._hint(value)}"
        if self.starts and not self.has_time_range(measure):
            first, last = map(format_time, self.starts)
            yield f"no span starts in the time range: the input runs from {first} to {last}"

    def met_only_apart(self, measure: Question) -> bool:
        together = measure.of_one_span
        return bool(together) and together not in self.met and self.met.issuperset(zip(together))

    def has_time_range(self, measure: Question) -> bool:
        return _range(measure) in self.ranges

    def could_match(self, measure: Question) -> bool:
        """Whether sampling may be why nothing matches, and not the question itself."""
        contradicts_itself = any(contradicted_keys(measure.selection.where))
        hints = [_key_hint(key) for key in measure.attributes if key not in self.attributes]
        hints += map(self._hint, self._unseen_values(measure))
        return self.has_time_range(measure) and not contradicts_itself and not any(hints)

    def _unseen_values(self, measure: Question) -> list[Condition]:
        known_keys = (*TEXTS, *self.attributes)
        return [v for v in _values(measure) if v not in self.values and v.key in known_keys]

    def _hint(self, value: Condition) -> str:
        if "=" in str(value.value):
            return "; give each condition by itself"
        if value.key == CALLER and value.value != "*" and "*" in str(value.value):
            return "; a stamp has only a hash, so give the whole name"
        if value.key == "service":
            return suggestion(str(value.value), self.services)
        return _FIELD_HINTS["error"] if value.key == "error" else ""


def policy_advice(conditions: Sequence[Condition]) -> str:
    """Names the policy key that keeps the spans that meet these conditions.

    The input does not show the policy, so the advice must be right also if it has that key.
    """
    if any(map(_only_errors_meet, conditions)):
        return (
            "none were if your policy has a rate for errors and stayed under it; otherwise set or "
            "raise one, as in errors=10/s"
        )
    if least := least_duration(conditions):
        return (
            f"to keep spans this slow, a policy needs the key slow, as in slow={least / 1e6:.12g}ms"
        )
    keys = [condition.key for condition in conditions if condition.operator != "!="]
    if outcome := next(filter(is_outcome, keys), None):
        return f"to keep spans by their {outcome}, a policy needs the key boost"
    if attribute := next((key for key in keys if key not in (*FIELDS, CALLER)), None):
        return (
            "to keep some spans of every value, a policy needs the key each, as in each=30/min,per="
            f"{attribute}; if the attribute is set after a span's start, use a boost with a match"
        )
    example = "each=30/min" + ",per=name+caller" * (CALLER in keys)
    return f"to keep some spans of every operation, a policy needs the key each, as in {example}"


def _only_errors_meet(condition: Condition) -> bool:
    if condition.key != "status":
        return False
    unset, failed = condition.matches_texts(pa.array(["unset", "error"]))
    return bool(failed and not unset)


def _key_hint(key: str) -> str:
    meant = built_in_key_like(key)
    if not meant and "." in key:  # `user.name` is no misspelling of `name`
        return _FIELD_HINTS.get(key, "")
    return _FIELD_HINTS.get(key) or suggestion(meant or key.lower(), (*FIELDS, CALLER))


def _values(measure: Question) -> list[Condition]:
    """The conditions on free text, each as `=`. Parsing has checked the others."""
    conditions = (*measure.selection.where, *measure.conditions)
    texts = (c for c in conditions if isinstance(c.value, str) and c.key not in ENUMS)
    return list(dict.fromkeys(replace(c, operator="=") for c in texts))


def _range(measure: Question) -> Selection:
    return Selection(since=measure.selection.since, until=measure.selection.until)
