"""A shuffle by blocks is a true shuffle, whoever draws it and wherever it is taken up."""

import numpy as np
import pytest

from torch_tvw.solvers.sgd.shards import Blocks, split_rows


def drawn(shards, i, skipped, count):
    shards.draw(i, skipped, out := np.empty(count, np.int32))
    return out


@pytest.mark.parametrize("seed", range(10))
def test_each_pass_by_blocks_sees_each_row_once(seed):
    random = np.random.default_rng(seed)
    rows, nodes = random.integers(500, 3000), random.integers(1, 6)
    deal = np.zeros(rows), nodes, "shuffle", seed
    blocks = Blocks(random.integers(1, 20), random.integers(1, 9))
    shards = split_rows(*deal, range(nodes), blocks)
    assert sorted(np.concatenate(shards.rows)) == [*range(rows)]
    for node, size in enumerate(shards.sizes):
        first, second = (order := drawn(shards, node, 0, 2 * size)).reshape(2, -1)
        assert sorted(first) == sorted(second) == [*shards.rows[node]]
        assert (first != second).mean() > 0.8
        places, alone = split_rows(*deal, range(node, node + 1), blocks).gathered()
        skipped = random.integers(2 * size)
        assert [*places[drawn(alone, 0, skipped, 2 * size - skipped)]] == [*order[skipped:]]
