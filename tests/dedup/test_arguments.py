"""Deduplication of graphs and sparse distances, and in the order of dates and times."""

from datetime import date, datetime, timedelta, timezone

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup import naive_dedup


@pytest.mark.parametrize("keep", ["first", "last"])
def test_sparse_distances_appear_in_the_result(keep):
    distances = naive.distances(np.random.default_rng(0).random((300, 2)), "euclidean")
    among_rows, to_reference = np.hsplit(distances[:250], [250])
    X = sparse.csr_array(np.where(among_rows < 0.1, among_rows, 0))
    against = sparse.csr_array(np.where(to_reference < 0.1, to_reference, 0))
    result = sl.deduplicate(X, 0.05, "precomputed", keep=keep, against=against)
    order = naive_dedup.order_of(keep, 250)
    naive_dedup.assert_equal(result, naive_dedup.deduplicate(among_rows, 0.05, order, to_reference))
    assert (result.distance[result.removed] > 0).all()


def test_a_graph_object_needs_no_metric():
    result = sl.deduplicate(nx.path_graph("abcdef"), 1, against=["a"])
    assert result.labels[result.kept].tolist() == ["c", "e"]
    assert result.match.tolist() == [0, 0, -1, -1, -1, -1]


def test_sparse_distances_to_reference_rows_sum_repeats_and_ignore_padding():
    no_edges = sparse.csr_array((3, 3))
    repeated = sparse.coo_array(([0.6, 0.6, 0.6], ([0, 0, 1], [0, 0, 0])), (3, 1))
    padded = sparse.dia_array(np.array([[2, 0], [0.5, 0], [0, 0]]))
    for against in repeated, padded:
        result = sl.deduplicate(
            no_edges, 1, "precomputed", against=against, check=against is padded
        )
        assert result.kept.tolist() == [0, 2]
    with pytest.raises(ValueError, match="against stores a pair more than once"):
        sl.deduplicate(no_edges, 1, "precomputed", against=repeated)


DAYS = [date(2020, 1, day) for day in (2, 9, 5)]
TIMES = [datetime(2020, 1, 1, 9, tzinfo=timezone(timedelta(hours=zone))) for zone in (3, -5, 0)]


@pytest.mark.parametrize(
    "times", [DAYS, TIMES, pd.Series(DAYS), pa.array(DAYS), pa.array(TIMES), pd.Series(TIMES)]
)
def test_the_newest_row_stays(times):
    assert sl.deduplicate([0, 0, 0], 0, keep=times).kept.tolist() == [1]
