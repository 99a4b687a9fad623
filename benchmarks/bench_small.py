"""Times small calls, as in a `groupby`, against the least that SciPy would take."""

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import peers
import sublinear as sl


@pytest.mark.parametrize("call", [sl.steiner_forest, sl.estimate_steiner_forest])
def test_ten_pairs(table, call):
    instances = np.random.default_rng(1).random((20, 20, 2))
    pairs = np.arange(20).reshape(-1, 2)
    (forests, seconds), (trees, peer_seconds) = table.time_interleaved(
        lambda: [call(X, pairs) for X in instances],
        lambda: [minimum_spanning_tree(cdist(X, X)).sum() for X in instances],
        rounds=20,
    )
    assert all(forest.lower <= tree + 1e-9 for forest, tree in zip(forests, trees, strict=True))
    work = f"20 calls of {call.__name__} for 10 pairs"
    table.row(work, seconds, peer="cdist and a spanning tree", peer_seconds=peer_seconds, goal=0.1)


@pytest.mark.parametrize(("n", "dims"), [(10, 2), (100, 2), (10, 64), (100, 64)])
def test_few_rows(table, n, dims):
    X = np.random.default_rng(1).random((n, dims))
    radius = 0.1 if dims == 2 else 2.8
    (result, seconds), (peer_kept, peer_seconds) = table.time_interleaved(
        lambda: sl.deduplicate(X, radius),
        lambda: peers.cdist_greedy(X, radius, np.arange(n)),
        rounds=200,
    )
    assert np.array_equal(result.kept, peer_kept)
    work = f"deduplicate of {n} points in {dims}-D"
    table.row(work, seconds, peer="cdist greedy", peer_seconds=peer_seconds)
