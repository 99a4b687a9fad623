"""Deduplication of inputs that list their edges."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup import naive_dedup


@pytest.mark.parametrize("keep", ["first", "last"])
def test_sparse_distances_reach_the_result(keep):
    gaps = naive.distances(np.random.default_rng(0).random((300, 2)), "euclidean")
    own, cross = (sparse.csr_array(it * (it < 0.1)) for it in np.hsplit(gaps[:250], [250]))
    result = sl.deduplicate(own, 0.05, "precomputed", keep=keep, against=cross)
    order = naive_dedup.order_of(keep, 250)
    naive_dedup.assert_equal(
        result, naive_dedup.deduplicate(gaps[:250], 0.05, order, gaps[:250, 250:])
    )
    assert (result.distance[result.removed] > 0).all()


def test_a_graph_object_needs_no_metric():
    result = sl.deduplicate(nx.path_graph("abcdef"), 1, against=["a"])
    assert result.labels[result.kept].tolist() == ["c", "e"]
    assert result.match.tolist() == [0, 0, -1, -1, -1, -1]


def test_a_radius_that_joins_every_pair_is_doubted():
    with pytest.warns(sl.InputWarning, match="joins every pair"):
        sl.deduplicate(np.eye(3), 90, "cosine")
