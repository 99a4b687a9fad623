"""Distances are correct for large integers, bits, sets, tiny angles and precomputed input."""

from collections import Counter

import ml_dtypes
import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
from rdkit import DataStructs
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import squareform

import naive
import sublinear as sl
from samples import Slices, all_distances, check_graph, members, radius_for
from sublinear._data.items.source import as_source

ON_DIFFERENCES = ["euclidean", "manhattan", "chebyshev", "hamming"]


def large_integers(n, dims, dtype):
    """Three clusters across the dtype's range, with differences too small for float64 there."""
    rng = np.random.default_rng(dims)
    info = np.iinfo(dtype)
    centres = np.array([info.min, 2**60 + 100, info.max - 3000], dtype)[rng.integers(3, size=n)]
    return centres[:, None] + rng.integers(3000 if dims < 4 else 3, size=(n, dims)).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ON_DIFFERENCES)
def test_64_bit_integers_are_compared_exactly(metric):
    for dims in (1, 2, 5, 20):
        X = large_integers(300, dims, np.int64)
        if dims >= 4:
            X += 126  # so that clusters straddle a value where rounding changes direction
        distances = naive.exact_distances(X, metric)
        for radius in (0, radius_for(distances, 0.01)):
            check_graph(sl.radius_graph(X, radius, metric, check=False), distances <= radius)
    assert members(Slices(X), radius, metric) == members(X, radius, metric)


@pytest.mark.parametrize("metric", ON_DIFFERENCES)
def test_64_bit_integers_in_every_form(metric):
    X = large_integers(20, 5, np.uint64)
    expected = naive.exact_distances(X, metric)
    for form in (X, X.tolist(), X.astype(">u8"), pl.DataFrame(X), sparse.csr_array(X)):
        assert np.allclose(all_distances(as_source(form, metric)), expected, rtol=1e-14, atol=0)
    times = 2**60 + np.arange(4)
    small = np.array([0, 0, 1, 1])
    expected = naive.exact_distances(np.column_stack([times, small]), metric)
    for column in (small.astype(np.uint64), small + 0.5):
        frame = pd.DataFrame({"time": times, "other": column})
        assert np.array_equal(all_distances(as_source(frame, metric)), expected)


def test_integers_that_must_be_rounded_are_refused():
    for X in (
        pd.DataFrame({"a": [0, 2**60 + 1], "b": 0.5}),
        [2**70 + 1, 2**70],
        [[2**60 + 1, 0.5]],
    ):
        with pytest.raises(ValueError, match="rounded to float64"):
            sl.radius_graph(X, 0)


@pytest.mark.parametrize("metric", ["bit_hamming", "bit_jaccard"])
def test_signed_integers_and_hex_strings_are_read_as_bits(metric):
    words = np.random.default_rng(0).integers(2**64, size=30, dtype=np.uint64)
    words[:3] = 0, 1, 255
    signed = words.view(np.int64)
    values = words.tolist()
    expected = naive.distances(words[:, None], metric)
    for X in [
        signed,
        signed.tolist(),
        signed.tolist()[:15] + values[15:],
        words.view(np.int8).reshape(30, 8),
        words.view(np.int8).reshape(30, 8).tolist(),
        [value << 70 for value in values],
        list(map(hex, values)),
        np.array([f"{value:016X}" for value in values]),
        pd.Series([f"{value:x}" for value in values]),
        pl.DataFrame({"hash": list(map(hex, values))}),
    ]:
        assert np.array_equal(all_distances(as_source(X, metric)), expected)
    with pytest.raises(ValueError, match="'fg' in row 1, which is no hex"):
        as_source(["ff", "fg"], metric)


def count_vector(row, vector_class=DataStructs.UIntSparseIntVect, length=None):
    vector = vector_class(length or len(row))
    for column in np.flatnonzero(row).tolist():
        vector[column] = int(row[column])
    return vector


def test_sets_and_counts_in_every_form():
    counts = np.random.default_rng(0).poisson(0.5, (40, 12))
    counts[:2] = 0
    words = [[f"w{k}" for k in np.repeat(range(12), row)] for row in counts]
    sets = list(map(set, words))
    for X in (sets, pd.Series(map(frozenset, sets)), words, pl.Series(words, dtype=pl.List(str))):
        assert np.array_equal(
            all_distances(as_source(X, "jaccard")), naive.distances(counts, "jaccard")
        )
    for X in [
        counts,
        sparse.coo_array(counts),
        words,
        list(map(Counter, words)),
        list(map(count_vector, counts)),
        pd.Series([count_vector(row, DataStructs.ULongSparseIntVect, 2**64 - 1) for row in counts]),
    ]:
        found = all_distances(as_source(X, "weighted_jaccard"))
        assert np.array_equal(found, naive.distances(counts, "weighted_jaccard"))
    for X in ([[1], [-1]], sparse.csr_array([[1], [-1]]), [{"a": 1}, {"a": -1}], [{1}, None]):
        with pytest.raises((ValueError, TypeError), match="in row 1"):
            as_source(X, "weighted_jaccard")


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-7, 1e-11])
def test_tiny_angles_are_accurate(angle, scale):
    u, v = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 2)))[0].T
    rotated = np.cos(angle) * u + np.sin(angle) * v
    X = scale * np.array([u, 7 * rotated, 3 * u, -rotated])
    for form in (X, sparse.csr_array(X)):
        angles = all_distances(as_source(form, "angular"))[0]
        cosines = all_distances(as_source(form, "cosine"))[0]
        assert angles[2] == cosines[2] == 0
        assert np.allclose([angles[1], np.pi - angles[3]], angle, rtol=1e-4, atol=0)
        assert np.isclose(cosines[1], 2 * np.sin(angle / 2) ** 2, rtol=1e-4, atol=0)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "dok", "lil"])
def test_sparse_distances(form):
    X = np.random.default_rng(0).integers(12, size=(150, 2)).astype(float)
    distances = naive.distances(X, "euclidean")
    tree = KDTree(X)
    matrix = tree.sparse_distance_matrix(tree, 2.1, output_type="coo_matrix").asformat(form)
    for radius in (0, 1.5, 99):
        check_graph(sl.radius_graph(matrix, radius, "precomputed"), distances <= min(radius, 2.1))
    curve = sl.mis_curve(matrix, [0, 1], metric="precomputed", order=range(150))
    assert curve.estimate.tolist() == [len(members(X, r, "euclidean")) for r in (0, 1)]
    graph = sl.radius_graph(matrix, 0, "precomputed")
    answers = sl.paper.oracle(graph, range(150), order=range(150))
    assert np.flatnonzero(answers.contains).tolist() == members(X, 0, "euclidean")


def test_a_forest_on_sparse_distances_uses_only_the_stored_entries():
    matrix = sparse.coo_array(([0.0, 2.0, -1e-9], ([0, 1, 2], [1, 2, 3])), (5, 5))
    assert sl.steiner_forest(matrix, [(0, 3)], metric="precomputed").cost == 2
    with pytest.raises(ValueError, match="4"):
        sl.steiner_forest(matrix, [(0, 4)], metric="precomputed")


def test_a_distance_rounded_below_zero_counts_as_zero():
    distances = np.array([[-2e-7, -1e-7, 1], [1e-7, 0, 1], [1, 1, -1e-7]], np.float32)
    assert members(distances, 1e-6, "precomputed") == [0, 2]
    assert all_distances(as_source(squareform(distances, checks=False), "precomputed")).min() == 0
    compiled = numba.njit(lambda a, b: abs(a[0] - b[0]) - 1e-9)
    for metric in (compiled, compiled.py_func):
        assert all_distances(as_source([[1.0], [1.0]], metric)).tolist() == [[0, 0], [0, 0]]
    for X in (distances - 1e-3, sparse.csr_array(distances - 1e-3)):
        with pytest.raises(ValueError, match="negative distance"):
            sl.radius_graph(X, 1, "precomputed")


def test_the_tolerance_below_zero_depends_on_the_dtype_but_never_admits_minus_one():
    coarse = np.array([[-(2**-7), 0.5], [0.5, 0]]).astype(ml_dtypes.bfloat16)
    assert members(coarse, 0.1, "precomputed") == [0, 1]
    with pytest.raises(ValueError, match=r"negative distance -1\.0"):
        sl.radius_graph([3e6, -1.0, 4e6], 1, "precomputed")


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "lil", "dok"])
def test_repeated_entries_add_up(form):
    with_duplicates = sparse.csr_array(([1.0, -1, 2, 3], [1, 1, 2, 2], [0, 2, 4, 4]), (3, 3))
    matrix = with_duplicates.asformat(form)
    if form in ("lil", "dok"):  # these formats have summed the duplicates already
        matrix[0, 1] = 0
    assert sl.greedy_mis(matrix, order=range(3)).tolist() == [0, 1]


def test_a_masked_scalar_is_named():
    with pytest.raises(ValueError, match="X has a masked value"):
        sl.deduplicate(np.ma.masked, 1)
