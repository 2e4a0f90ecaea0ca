"""The column tools give NumPy's plain answers on both their quick and their general path."""

import numpy as np
import pytest

from otel_partial_sampler.analysis.model.arrays import ranks, sorted_with_order


@pytest.mark.parametrize("limit", [1, 90, 1 << 56, 1 << 57, 1 << 62])
def test_sorting_and_ranking(limit):
    numbers = np.random.default_rng(1).integers(limit, size=50).repeat(2)
    ordered, order = sorted_with_order(numbers)
    assert order.tolist() == np.argsort(numbers, kind="stable").tolist()
    assert ordered.tolist() == sorted(numbers)
    for values in (numbers, -numbers):
        rank, distinct = ranks(values)
        assert (distinct.tolist(), distinct[rank].tolist()) == (sorted(set(values)), list(values))
