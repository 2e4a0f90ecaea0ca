"""Turns the hashes in callers' stamps back into names, and warns where that is in doubt.

A hash stands for each service in the input whose name has that hash. It also stands for each
service whose span is the parent of a span with that stamp. The two differ where a Collector renames
a service, or a sampler was given the wrong name.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...wire.stamp import hash_of, label_of
from ..model.arrays import Array
from ..query.conditions import CALLER, values_of
from ..query.selection import Group
from ..traces.chains import NONE
from ..traces.trace_batch import TraceBatch
from .check import Check
from .question import Question


def _called_by_unknown(traces: TraceBatch) -> Array:
    lacks_parent = (traces.ancestry.skipped > 0) & traces.has_kind("server", "consumer")
    known = (traces.calling_service != NONE) | traces.attribute(CALLER).is_valid().to_numpy()
    return np.asarray((lacks_parent | traces.under_another_service) & ~known)


_UNSTAMPED = Check(
    _called_by_unknown,
    "had no stamp, and a parent that is not always kept with them, so they count as having no "
    "caller: set OTEL_PROPAGATORS=partial,baggage in their callers, "
    "or use the service graph",
)


@dataclass
class CallerNames:
    services: dict[str, set[str]] = field(default_factory=dict)
    """For each label, such as `#c7761e58`, the services that it may stand for."""
    unstamped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def in_traces(cls, traces: TraceBatch, measures: Sequence[Question]) -> "CallerNames":
        found = cls()
        if not any(map(_involves_callers, measures)):
            return found
        service, texts = values_of("service", traces)
        names, callers, parent = texts.to_pylist(), traces.callers, traces.ancestry.parent
        for name in names:
            found._note(label_of(hash_of(name)), [name])
        has_writer = (callers.stamped != NONE) & (parent != NONE) & (traces.ancestry.skipped == 0)
        rows = np.flatnonzero(has_writer & (callers.stamped != callers.own[parent]))
        for pair in np.unique(callers.stamped[rows] * len(names) + service[parent[rows]]).tolist():
            found._note(callers.labels[pair // len(names)], [names[pair % len(names)]])
        if any(CALLER in measure.attributes for measure in measures):
            found.unstamped = _UNSTAMPED.by_service(traces)
        return found

    def add(self, other: "CallerNames") -> None:
        for label, names in other.services.items():
            self._note(label, names)
        self.unstamped += other.unstamped

    def _note(self, label: str, names: Iterable[str]) -> None:
        self.services.setdefault(label, set()).update(names)

    def named(self, measure: Question, groups: Iterable[Group]) -> dict[Group, Group]:
        """Maps each group that has rows to the same group with names in place of labels.

        Where two groups would then be equal, each keeps its label beside the name.
        """
        places = [place for place, key in enumerate(measure.keys) if key in measure.caller_keys]
        if not places:
            return {group: group for group in groups}
        names = {label: " or ".join(sorted(found)) for label, found in self.services.items()}

        def written(group: Group, form: str) -> Group:
            values = list(group)
            for place in places:
                if (label := str(group[place])) in names:
                    values[place] = form.format(name=names[label], label=label)
            return tuple(values)

        plain = {group: written(group, "{name}") for group in groups}
        uses = Counter(plain.values())
        return {
            group: named if uses[named] == 1 else written(group, "{name} ({label})")
            for group, named in plain.items()
            if measure.has_row(named)
        }

    def warnings(self, measure: Question) -> Iterator[str]:
        if not _involves_callers(measure):
            return
        for label, names in sorted(self.services.items()):
            misnamed = sorted(name for name in names if label_of(hash_of(name)) != label)
            if misnamed:
                yield (
                    f"{' and '.join(misnamed)} stamped calls with {label}, which is another "
                    f"name's hash, so only caller={label} selects them: give the sampler the "
                    "name that the stored spans have, with service="
                )
            if len(names) > 1:
                yield (
                    f"{' and '.join(sorted(names))} share the hash {label}, so as callers they "
                    "count together, and calls between them may be missing"
                )
        if self.unstamped and CALLER in measure.attributes:
            yield _UNSTAMPED.warning(self.unstamped)


def _involves_callers(measure: Question) -> bool:
    return CALLER in measure.attributes or any(key in measure.caller_keys for key in measure.keys)
