"""The rows of a span table with each span once, and what each span says of itself."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...wire.draws import Ids
from ...wire.threshold import NEVER, Threshold
from ..model.arrays import Array, decode_ids, factorize, greatest_by, to_numpy
from ..model.table import KINDS, attribute_column
from .chains import find_rows
from .collisions import distinct_span_ids, separate_traces
from .fragments import with_fragments_joined
from .repeats import find_repeats, span_hashes
from .tracestates import read_tracestates


class DistinctSpans:
    """`table` is a span table in any order, with a column for each of the `attributes`.

    `assumed_weight` is the weight of all spans without a threshold, whatever their attributes say.
    Which copy of a span counts is decided by comparing the table's columns. Code that will read
    further columns of that copy passes `take_copies`, which gives some rows with those too.
    """

    def __init__(
        self,
        table: pa.Table,
        attributes: Sequence[str] = (),
        assumed_weight: float | None = None,
        take_copies: Callable[[Array], pa.Table] | None = None,
    ):
        self._attributes = list(attributes)
        self._assumed_weight = assumed_weight or 1
        self._columns: dict[str, pa.ChunkedArray] = {}
        self._codes: dict[str, tuple[Array, pa.Array]] = {}

        trace, self.trace_ids = factorize(table["trace_id"])
        span_id = decode_ids(table["span_id"])
        repeats = find_repeats(trace, span_id, take_copies or table.take)
        if repeats.in_fragments:
            table = with_fragments_joined(table, repeats.in_fragments)
        self._table = table
        self.in_fragments = repeats.in_fragments
        """The table's rows for each span that was joined from several. The first one counts."""
        states = read_tracestates(table["trace_state"], attribute_weights=assumed_weight is None)
        self.counted = repeats.counted
        """Marks the table's rows that count, which is one for each span."""
        self._separated_parent_id: Array | None = None
        if len(repeats.servers):
            parent_id, service = _parent_ids(table["parent_id"]), factorize(table["service"])[0]
            span_id, parent_id = repeats.separate(
                trace=trace, span_id=span_id, parent_id=parent_id, service=service
            )
            self._separated_parent_id = parent_id[self.counted]

        self.trace: Array = trace[self.counted]
        """Each span's place in `trace_ids`."""
        self.span_id: Array = span_id[self.counted]
        self.states = states.take(self.counted)
        self.weight = self.states.column(
            lambda s: self._weight(s.threshold) * self._weight(s.later_threshold), float
        )
        self.duplicates = len(table) - len(self) - repeats.joined
        unweighted = ~self.counted & states.column(lambda s: s.threshold in (None, NEVER))
        self._unweighted_copies = span_hashes(trace[unweighted], span_id[unweighted])

        colliding = np.zeros(len(table), bool)
        colliding[repeats.colliding] = True
        self.colliding: Array = colliding[self.counted]
        """Marks the spans that came with the ids of another span."""
        self._separate_collisions()

    def _separate_collisions(self) -> None:
        """Gives each of the traces that share an id its own place in `trace_ids`."""
        replaced = self.states.column(lambda s: s.signs.ids == Ids.REPLACED)
        if not (self.colliding.any() or replaced.any()):
            return
        start = self.numbers("start")
        is_root = (self.parent_id == 0) & self.states.column(
            lambda s: not (s.dropped_ancestors or s.in_segment)
        )
        doubtful_roots = np.bincount(self.trace, is_root & (self.colliding | replaced))
        if len(rows := np.flatnonzero(doubtful_roots[self.trace] > 1)):
            number = separate_traces(
                self.trace[rows],
                start[rows],
                self.randomness[rows],
                is_root=is_root[rows],
                in_segment=self.states.column(lambda s: s.in_segment)[rows],
            )
            place = np.zeros(number.max() + 1, np.intp)
            place[number] = self.trace[rows]
            is_new = np.append(False, place[1:] == place[:-1])
            ids = self.trace_ids
            self.trace_ids = pa.concat_arrays([ids, ids.take(place[is_new])])
            place[is_new] = np.arange(len(ids), len(self.trace_ids))
            self.trace[rows] = place[number]
        if len(rows := np.flatnonzero(self.colliding)):
            self.span_id[rows] = distinct_span_ids(
                self.trace[rows], self.span_id[rows], start[rows]
            )

    def __len__(self) -> int:
        return len(self.trace)

    def column(self, name: str) -> pa.ChunkedArray:
        if name not in self._columns:
            column = self._table[name]
            self._columns[name] = column.filter(self.counted) if len(column) > len(self) else column
        return self._columns[name]

    def codes(self, name: str) -> tuple[Array, pa.Array]:
        """A code for each span's text, and the text of each code."""
        if name not in self._codes:
            self._codes[name] = factorize(self.column(name))
        return self._codes[name]

    def numbers(self, name: str) -> Array:
        return to_numpy(self.column(name))

    def attribute(self, key: str) -> pa.ChunkedArray:
        return self.column(attribute_column(self._attributes.index(key)))

    @cached_property
    def duration(self) -> Array:
        """In nanoseconds, and 0 for a span that ends before it starts."""
        return np.asarray(self.numbers("end") - self.numbers("start")).clip(min=0)

    @cached_property
    def start_weight(self) -> Array:
        """Each span's weight before any boost. Infinite where only a boost kept it."""
        start_weight = self.states.column(lambda s: self._weight(s.start_threshold), float)
        return np.maximum(start_weight, self.weight)

    @cached_property
    def parent_id(self) -> Array:
        """As exported, and 0 on a root."""
        if self._separated_parent_id is not None:
            return self._separated_parent_id
        return _parent_ids(self.column("parent_id"))

    @property
    def trace_id_words(self) -> Array:
        """The low 64 bits of each span's trace id."""
        return np.asarray(decode_ids(pa.chunked_array([self.trace_ids]))[1::2][self.trace])

    @cached_property
    def randomness(self) -> Array:
        return self.states.randomness(self.trace_id_words)

    @property
    def least_dropped(self) -> Array:
        """For each span, the least weight that its randomness would drop, among powers of 2."""
        heaviest_kept = NEVER / (np.uint64(NEVER) - self.randomness)
        return np.asarray(2 * 2 ** np.floor(np.log2(heaviest_kept)))

    @property
    def also_unweighted(self) -> Array:
        """Marks the spans of which a copy without a threshold was left out."""
        return np.isin(span_hashes(self.trace, self.span_id), self._unweighted_copies)

    def rows_of(self, *span_ids: Array) -> list[Array]:
        """For each column of ids, the row of that span in each span's own trace, or NONE."""
        return find_rows(self.trace, self.span_id, *span_ids)

    def has_kind(self, *kinds: str) -> Array:
        return np.isin(self.numbers("kind"), [KINDS.index(kind) for kind in kinds])

    def count_by_service(self, spans: Array, amounts: Array | None = None) -> Counter[str]:
        """For each service that has some of these spans, their number or their total amount.

        `spans` is a mask or a list of rows, and `amounts` has a whole number for every span.
        """
        service, names = self.codes("service")
        sums = np.bincount(service[spans], None if amounts is None else amounts[spans], len(names))
        return +Counter(dict(zip(names.to_pylist(), sums.astype(int).tolist(), strict=True)))

    def heaviest_by_service(self, spans: Array) -> dict[str, float]:
        """For each service that has some of these spans, the greatest weight among them."""
        service, names = self.codes("service")
        weights = greatest_by(service[spans], self.weight[spans], len(names)).tolist()
        return {name: w for name, w in zip(names.to_pylist(), weights, strict=True) if w}

    def in_any(self, spans: Array) -> Array:
        """For each span, whether its trace has one of these."""
        marked = np.zeros(len(self.trace_ids), bool)
        marked[self.trace[spans]] = True
        return marked[self.trace]

    def _weight(self, threshold: Threshold | None) -> float:
        if threshold is None:
            return self._assumed_weight
        return inf if threshold == NEVER else NEVER / (NEVER - threshold)


def _parent_ids(column: pa.ChunkedArray) -> Array:
    ids = np.zeros(len(column), np.uint64)
    ids[to_numpy(pc.binary_length(column)) > 0] = decode_ids(column)
    return ids
