"""The variance that counts would have at other probabilities, estimated from what was kept.

Two items of one segment add min(w, w') - 1 to the variance of their group's count, where w and w'
are their weights under the policy in question. A sample shows that pair with the lower of the
probabilities that it was taken with. So weighing each pair by its heavier item estimates the number
of pairs without bias: it is the paper's estimator for the squared count. In a capture it is exact.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..model.arrays import Array, quotient, run_starts, to_numpy


class Moments(NamedTuple):
    """Items are in groups, which are counted, and in parts, which each have one probability."""

    number: Array
    """Each group's items."""
    group: Array
    first: Array
    second: Array
    pairs: Array
    """The group's ordered pairs within a segment, of an item from each of the two parts."""

    def variance(self, probability: Array) -> Array:
        likelier = np.maximum(probability[self.first], probability[self.second])
        return np.bincount(self.group, self.pairs * (1 / likelier - 1), len(self.number))

    def errors(self, probability: Array) -> Array:
        """Each group's relative standard error. A sampler mixes the two nearest powers of 1/2."""
        lower = 2 ** np.floor(np.log2(probability))
        mean_weight = (3 - probability / lower) / (2 * lower)
        return quotient(np.sqrt(self.variance(1 / mean_weight)), self.number)

    def squares(self) -> Array:
        """For each group, the sum of its segments' squared counts."""
        return np.bincount(self.group, self.pairs, len(self.number))


def moments_of(groups: int, group: Array, part: Array, segment: Array, weight: Array) -> Moments:
    items = pa.table({"group": group, "segment": segment, "part": part, "weight": weight})
    # Where Arrow cannot start its threads, as under a cap on memory, it waits for ever.
    cells = items.group_by(items.column_names, use_threads=False).aggregate([([], "count_all")])
    both = cells.join(
        cells, ["group", "segment"], join_type="inner", right_suffix="2", use_threads=False
    )
    heavier = pc.max_element_wise(both["weight"], both["weight2"])
    pairs = pc.multiply(both["count_all"], both["count_all2"])
    # Arrow sums in any order, so it gets only whole numbers, whose sum is always the same.
    keys = ["group", "part", "part2", "heavier"]
    both = both.append_column("heavier", heavier).append_column("pairs", pairs)
    sums = both.group_by(keys, use_threads=False).aggregate([("pairs", "sum")])
    sums = sums.sort_by([(key, "ascending") for key in keys])
    *columns, heavier, pairs = (to_numpy(sums[name]) for name in (*keys, "pairs_sum"))
    starts = np.unique(np.concatenate([run_starts(column) for column in columns]))
    of_group, first, second = (column[starts] for column in columns)
    weighted = np.add.reduceat(heavier * pairs, starts)
    return Moments(
        number=np.bincount(group, weight, groups),
        group=of_group,
        first=first,
        second=second,
        pairs=weighted,
    )


def squared_estimates(groups: int, group: Array, unit: Array, weight: Array) -> Array:
    """For each group, the sum over traces or segments of their estimated counts, each squared."""
    units = unit.max(initial=0) + 1
    cells, cell = np.unique(group * units + unit, return_inverse=True)
    squares = np.bincount(cell, weight) ** 2
    order = np.argsort(squares)  # The units' numbers follow the input's order, and must not matter.
    return np.bincount(cells[order] // units, squares[order], groups)
