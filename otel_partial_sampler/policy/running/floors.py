"""`whole`: a least probability for all spans of a trace, which is called its floor.

The trace's entry span, usually the root, picks the floor by its name, as `each` picks a
probability. If the randomness passes the floor, every span of the trace is kept.

Any caller can send a floor. What floors add to a span's own probability therefore has a limit, and
is also charged to the policy's. When that is reached, the other spans' probabilities fall, until
they use a tenth of it. A floor may raise a rule's spans beyond that rule's own limit. Under
`parent`, a span whose caller sent no threshold gets no floor.
"""

from math import inf
from typing import cast

from .branch import Branch
from .each import Each
from .limit import Limit

LABEL = "whole"


class Floors:
    def __init__(self, branch: Branch, policy_limit: Limit | None) -> None:
        """The branch is that of a `floor_quota`."""
        self.branch, self._policy_limit = branch, policy_limit
        self._each, self._limit = cast(Each, branch.each), cast(Limit, branch.limit)

    def for_entry(self, name: str) -> float:
        """Counts an entry, and gives its trace's floor before rounding."""
        self.branch.latest = floor = min(self._each.probability_for(name), 1.0)
        return floor

    def raised(self, probability: float, floor: float) -> float:
        """A span's probability under a floor that is higher, as far as the limit allows."""
        wanted = floor - probability
        granted = self._limit.admit(wanted)
        if self._policy_limit is not None:
            self._policy_limit.admit(granted, rarity=inf)  # This charges it, and lowers nothing.
        return floor if granted == wanted else probability + granted
