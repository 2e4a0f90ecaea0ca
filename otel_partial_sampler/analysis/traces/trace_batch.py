"""All the spans that the input has of some traces, each once, as the columns that measures use."""

from functools import cached_property

import numpy as np

from ..model.arrays import Array
from .ancestry import Ancestry, find_ancestry
from .callers import Callers, find_callers
from .chains import NONE
from .distinct_spans import DistinctSpans
from .segments import Segments, find_segments


class TraceBatch(DistinctSpans):
    """Adds how the spans relate to each other. Each column is computed when it is first used."""

    @cached_property
    def segments(self) -> Segments:
        return find_segments(self)

    @property
    def segment(self) -> Array:
        """The number of each span's segment, which is its trace's unless that was cut."""
        return self.segments.number

    @cached_property
    def draw_of_segment(self) -> Array:
        """For each segment, the least number among the segments that have its randomness.

        A trace's first segment has the trace's number.
        """
        draw = np.arange(max(len(self.trace_ids), self.segment.max(initial=0) + 1))
        rows = np.flatnonzero(self.start_weight > 1)
        if not len(rows):
            return draw
        randomness, sampled = np.zeros(len(draw), np.uint64), np.zeros(len(draw), bool)
        randomness[self.segment[rows]], sampled[self.segment[rows]] = self.randomness[rows], True
        if (np.diff(np.sort(randomness[sampled])) == 0).any():  # far cheaper than `unique`
            _, first, code = np.unique(randomness[sampled], return_index=True, return_inverse=True)
            draw[sampled] = draw[sampled][first][code]
        return draw

    @cached_property
    def draw(self) -> Array:
        """The number of each span's draw. Spans of different draws are kept independently."""
        return np.asarray(self.draw_of_segment[self.segment])

    @cached_property
    def ancestry(self) -> Ancestry:
        return find_ancestry(self, self.segments)

    @cached_property
    def callers(self) -> Callers:
        return find_callers(self)

    def in_segment_with(self, spans: Array) -> Array:
        """For each span, whether its segment has one of these."""
        segments = np.zeros(self.segment.max() + 1, bool)
        segments[self.segment[spans]] = True
        return segments[self.segment]

    @property
    def under_another_service(self) -> Array:
        """Marks the spans whose parent is in another service, spans of probability 0 aside."""
        service, _ = self.codes("service")
        parent = self.ancestry.parent
        return np.asarray((parent != NONE) & self.ancestry.direct & (service != service[parent]))

    @property
    def calling_service(self) -> Array:
        """Each span's caller, as a place in `callers.labels`, or NONE.

        The answer must not depend on the randomness. So for a span without a stamp, the parent's
        service is used only if the parent is kept whenever the span is.
        """
        callers, parent = self.callers, self.ancestry.parent
        by_parent = self.under_another_service & (self.ancestry.skipped == 0)
        by_parent &= self.start_weight[parent] <= self.weight
        by_parent &= (self.segment[parent] == self.segment) | (self.start_weight[parent] == 1)
        return np.where(by_parent & (callers.stamped == NONE), callers.own[parent], callers.stamped)
