"""The greedy MIS and the oracle equal the naive float64 greedy, vertex for vertex."""

from functools import partial

import networkx as nx
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist, squareform

import naive
import sublinear as sl
from samples import METRIC_NAMES, ON_COORDINATES, check_graph, radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.tuning import choose_layout
from sublinear._support.run import BudgetExhausted, Run


def check_rows(X, radius, metric="euclidean"):
    graph = sl.radius_graph(X, radius, metric, check=False)
    check_graph(graph, naive.distances(X, metric) <= radius)


def naive_greedy_prefix(dist, radii, order, pending, known):
    """The radius mask at which each vertex of `order` joins by a search, one radius at a time."""
    joined = np.zeros_like(pending)
    for k, radius in enumerate(radii):
        bit = 1 << k
        members = []
        for i, v in enumerate(order):
            if pending[i] & bit and not (dist[v, members] <= radius).any():
                joined[i] |= bit
            if (joined[i] | known[i]) & bit:
                members.append(v)
    return joined


@pytest.mark.parametrize("max_queries", [None, 300])
@pytest.mark.parametrize(("dims", "has_cells"), [(2, True), (37, False)])
def test_the_greedy_prefix_kernel_equals_a_naive_loop(dims, has_cells, max_queries):
    n = 600
    rng = np.random.default_rng(dims)
    X = rows_for("euclidean", n, dims, rng)
    dist = naive.distances(X, "euclidean")
    radii = np.array([radius_for(dist, fraction) for fraction in (0.004, 0.008, 0.02)])
    order = rng.permutation(n)
    known = np.where(rng.random(n) < 0.1, rng.integers(8, size=n), 0).astype(np.uint32)
    pending = rng.integers(8, size=n).astype(np.uint32) & ~known
    expected = naive_greedy_prefix(dist, radii, order, pending, known)
    assert (expected != pending).any()

    source = as_source(X, "euclidean")
    with Run() as run:
        scanner = InMemoryScanner(source, choose_layout(source, order, radii, run), radii)
    assert scanner.traits.constant_time == has_cells
    index = scanner.empty_index()
    member_ranks = np.flatnonzero(expected | known)
    with Run(max_queries=max_queries) as run:
        if max_queries is None:
            assert np.array_equal(index.add_greedy(order, pending, known, run), expected)
            assert index.size == len(member_ranks)
        else:  # the members that it finds before the budget runs out are still the right ones
            with pytest.raises(BudgetExhausted):
                index.add_greedy(order, pending, known, run)
            assert run.queries <= max_queries
            assert 0 < index.size < len(member_ranks)
    found_ranks = member_ranks[: index.size]
    assert np.array_equal(index.ids[: index.size], order[found_ranks])
    assert np.array_equal(index.radius_masks[: index.size], (expected | known)[found_ranks])


@pytest.mark.parametrize("dims", [1, 2, 3, 5, 37, 130])
@pytest.mark.parametrize("metric", METRIC_NAMES)
def test_every_metric(metric, dims):
    X = rows_for(metric, 1300, dims, np.random.default_rng(dims))
    dist = naive.distances(X, metric)
    for radius in (0.0, radius_for(dist, 0.003), radius_for(dist, 0.1)):
        check_graph(sl.radius_graph(X, radius, metric, check=False), dist <= radius)


@pytest.mark.parametrize("dims", [2, 40, 700])
@pytest.mark.parametrize("metric", [*ON_COORDINATES, "jaccard", "weighted_jaccard"])
def test_sparse_rows(metric, dims):
    rng = np.random.default_rng(dims)
    X = rows_for(metric, 500, dims, rng) * (rng.random((500, dims)) < 0.5)
    dist = naive.distances(X, metric)
    radius = radius_for(dist, 0.01)
    check_graph(sl.radius_graph(sparse.csr_array(X), radius, metric), dist <= radius)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(ON_COORDINATES), st.integers(1, 200), st.integers(1, 20), st.integers(0, 99))
def test_a_radius_that_is_one_of_the_distances(metric, n, dims, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-2, 3, (n, dims)) * rng.choice([1, 0.1, 1e-30, 1e30])
    dist = naive.distances(X, metric)
    radius = np.sort(dist[0])[min(3, n - 1)]
    if metric == "angular":  # the two implementations of acos round differently
        radius *= 1 + 1e-12
    check_graph(sl.radius_graph(X, radius, metric, check=False), dist <= radius, seed)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
@pytest.mark.parametrize("shape", [(30, 30), (9, 9, 9), (5, 5, 5, 5), (2,) * 9])
def test_an_integer_grid_at_radius_one(metric, shape):
    X = np.indices(shape).reshape(len(shape), -1).T
    check_rows(X, 1.0, metric)
    assert len(sl.greedy_mis(sl.radius_graph(X, np.nextafter(1, 0), metric))) == len(X)


@pytest.mark.parametrize("copies", [1, 50])
def test_a_jaccard_distance_of_three_tenths_is_within_radius_0_3(copies):
    sets = np.kron(np.eye(copies), [[1] * 10, [1] * 7 + [0] * 3]).astype(bool)
    for X, metric in [(sets, "jaccard"), (np.packbits(sets, axis=1), "bit_jaccard")]:
        assert len(sl.greedy_mis(sl.radius_graph(X, 0.3, metric))) == copies
        assert len(sl.greedy_mis(sl.radius_graph(X, np.nextafter(0.3, 0), metric))) == 2 * copies


def test_rows_of_zeros():
    zeros = np.zeros((100, 16), np.uint8)
    assert len(sl.greedy_mis(sl.radius_graph(zeros, 0.999, "bit_jaccard"))) == 100
    assert len(sl.greedy_mis(sl.radius_graph(zeros, 0.999, "cosine"))) == 100
    assert len(sl.greedy_mis(sl.radius_graph(zeros, 1, "cosine"))) == 1


@pytest.mark.parametrize("dims", [2, 5, 20])
@pytest.mark.slow
def test_float32_far_from_the_origin(dims):
    metres = np.random.default_rng(0).uniform(0, 60 / dims, (800, dims))
    check_rows((4e6 + metres).astype(np.float32), {2: 1.0, 5: 3.0, 20: 3.5}[dims])


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.float16])
@pytest.mark.slow
def test_narrow_types(dtype):
    X = np.clip(rows_for("euclidean", 600, 49, np.random.default_rng(0)) * 80, -128, 127)
    X = (X + 128 if dtype == np.uint8 else X).astype(dtype)
    if dtype == np.float16:
        X[:300] *= dtype(2**-22)  # subnormal
    for metric in ON_COORDINATES:
        check_rows(X, radius_for(naive.distances(X, metric), 0.01), metric)


@pytest.mark.parametrize("scale", [1e-30, 1e30, 2.0**-1000, 2.0**1000])
@pytest.mark.parametrize("dims", [2, 5, 40])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "cosine"])
def test_extreme_scales(metric, dims, scale):
    X = rows_for(metric, 300, dims, np.random.default_rng(0))
    fits_float32 = 1e-35 < scale < 1e35
    for rows in [X, X.astype(np.float32)] if fits_float32 else [X]:
        scaled = (rows.astype(np.float64) * scale).astype(rows.dtype)
        dist = naive.distances(scaled.astype(np.float64) / scale, metric)
        radius = radius_for(dist, 0.01)
        graph = sl.radius_graph(scaled, radius * (1 if metric == "cosine" else scale), metric)
        check_graph(graph, dist <= radius)


@pytest.mark.parametrize("dims", [3, 5, 40])
def test_outliers_beside_a_tiny_cloud(dims):
    X = rows_for("euclidean", 400, dims, np.random.default_rng(0)) * 1e-30
    X[::40] = 1e30
    check_rows(X, 1e-30 * np.sqrt(dims) / 2)


@pytest.mark.parametrize("n", [0, 1, 2])
@pytest.mark.parametrize("metric", METRIC_NAMES)
def test_at_most_two_points(metric, n):
    X = rows_for(metric, 4, 5, np.random.default_rng(0))[:n]
    for radius, size in [(0.0, n), (1e9, min(n, 1))]:
        identical = n == 2 and naive.distances(X, metric)[0, 1] == 0
        graph = sl.radius_graph(X, radius, metric)
        result = sl.estimate_mis(graph)
        assert result.exact
        assert result.lower == result.upper == (1 if identical else size)
        assert len(sl.greedy_mis(graph)) == sl.MISOracle(graph).contains(range(n)).sum()


@numba.njit
def taxicab(a, b):
    total = 0.0
    for k in range(len(a)):
        total += abs(a[k] - b[k])
    return total


@numba.njit
def matrix_entry(i, j, matrix):
    return matrix[i, j]


def test_every_kind_of_graph():
    X = np.random.default_rng(0).integers(40, size=(400, 2)).astype(float)
    dist = naive.distances(X, "manhattan")
    adjacent = dist <= 3
    for graph in [
        sl.radius_graph(dist, 3, "precomputed"),
        sl.radius_graph(squareform(dist), 3, "precomputed"),
        sl.radius_graph(X, 3, taxicab),
        sl.radius_graph(X, 3, taxicab.py_func),
        sl.radius_graph(X, 3, lambda a, b: np.abs(a - b).sum(axis=1), batched=True),
        sl.implicit_graph(400, matrix_entry, (adjacent,)),
        sl.implicit_graph(400, matrix_entry.py_func, (adjacent,)),
        sl.implicit_graph(400, matrix_entry.py_func, (adjacent,), batched=True),
        adjacent,
        adjacent.astype(float).tolist(),
        sl.radius_graph(X, 3, partial(cdist, metric="cityblock"), batched="cdist"),
        sl.implicit_graph(400, lambda i, j: adjacent[i][:, j], batched="cdist"),
        sparse.csr_array(adjacent),
        sparse.triu(adjacent),
        sparse.csc_matrix(np.tril(adjacent) * -2.5),
        nx.from_numpy_array(adjacent),
        nx.from_numpy_array(np.triu(adjacent), create_using=nx.MultiDiGraph),
    ]:
        check_graph(graph, adjacent)


def test_stored_zeros_are_no_edges():
    matrix = sparse.csr_array(([0.0, 1.0], ([0, 1], [1, 2])), (3, 3))
    assert sl.greedy_mis(matrix, order=[0, 1, 2]).tolist() == [0, 1]
    assert matrix.nnz == 2


@pytest.mark.parametrize("radius", [0, 3, 9, 1000])
def test_shortest_paths(radius):
    rng = np.random.default_rng(radius)
    matrix = sparse.random_array((300, 300), density=0.005, rng=rng, format="csr")
    matrix.data = np.floor(6 * matrix.data)
    graph = sl.radius_graph(matrix, radius, "shortest_path")
    check_graph(graph, dijkstra(matrix, directed=False) <= radius)


def test_a_long_path_in_path_order():
    n = 100_000
    lists = sparse.eye_array(n, k=1)
    for graph in (lists, sl.radius_graph(np.arange(n), 1)):
        assert np.array_equal(sl.greedy_mis(graph, order=range(n)), np.arange(0, n, 2))
        assert sl.MISOracle(graph, order=range(n)).contains(n - 2)
        result = sl.estimate_mis(graph, order=range(n), rng=0)
        assert result.lower <= n // 2 <= result.upper


@pytest.mark.slow
def test_a_stack_100_000_deep():
    n = 100_000
    deep = sl.paper.oracle(sl.radius_graph(np.arange(n), 1), [n - 1], order=range(n))
    assert (deep.contains.tolist(), deep.calls) == ([False], n)


def test_an_oracle_on_sorted_points_falls_back_on_the_prefix():
    graph = sl.radius_graph(np.arange(100_000), 100)
    oracle = sl.MISOracle(graph, order=range(100_000))
    assert oracle.contains([505 * 101, 505 * 101 + 1]).tolist() == [True, False]
    assert oracle.queries < 10**6
