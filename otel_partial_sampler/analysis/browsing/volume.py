"""What the kept spans are made of, by why their trace was kept.

Only the span that earned a boost has a reason, though the boost keeps others with it. So counting
spans by their own reason makes failed and slow traces look far cheaper than they are.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from .trees import Trees


class Cause(NamedTuple):
    name: str
    policy_keys: str


FAILED = Cause("failed", policy_keys="errors, exceptions, unusual")
SLOW = Cause("slow", policy_keys="unusual, slow")
WHOLE = Cause("whole", policy_keys="whole")
OTHER_BOOST = Cause("another boost", policy_keys="boost, or a service not in the input")
ORDINARY = Cause("ordinary", policy_keys="each, limit, probability")


@dataclass
class Volume:
    """Counts of what was kept, which are no estimates. A trace goes by its first cause."""

    traces: Counter[Cause] = field(default_factory=Counter)
    spans: Counter[Cause] = field(default_factory=Counter)

    def add(self, trees: Trees, among: Array) -> None:
        """`among` marks the traces to count."""
        batch = trees.traces
        signs = {
            FAILED: trees.has_reason("error") | trees.has_reason("exception"),
            SLOW: trees.has_reason("slow"),
            WHOLE: trees.has_reason("whole"),
            OTHER_BOOST: trees.has_reason("match") | (batch.start_weight > batch.weight),
            ORDINARY: np.ones(len(batch), bool),
        }
        for cause, spans in signs.items():
            own = among & (trees.count(spans) > 0)
            among = among & ~own
            self.traces[cause] += int(own.sum())
            self.spans[cause] += int(own[batch.trace].sum())
