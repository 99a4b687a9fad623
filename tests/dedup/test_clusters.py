"""`cluster_duplicates` gives SciPy's connected components, on every route and form of input."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import dask.array as da
import networkx as nx
import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist, pdist
from sklearn.model_selection import GroupKFold

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.chains import N_BREAKS, chain
from dedup.extremes import EXTREMES
from dedup.planted import FAMILIES, planted
from dedup.route_checks import (
    counting_calls,
    expect_inverted,
    expect_joins,
    expect_joins_by,
    expect_no_joins,
)
from dedup.test_extremes import needs_long_doubles, radius_among_copies, wide_distances
from samples import TYPICAL_METRICS, Interrupter, Slices, radius_for, rows_for
from sublinear._data.networks.network import merge, roots
from sublinear._dedup import clusters
from sublinear._scan.index import InMemoryIndex
from sublinear_kernels.hashing.equality import hash_rows


def assert_components(result, adjacent):
    expected = naive_dedup.clusters(adjacent)
    assert np.array_equal(result.cluster, expected)
    assert result.n_clusters == len(set(expected))


def check_chain(name, n, **options):
    X, radius, metric, adjacent = chain(name, n)
    result = sl.cluster_duplicates(X, radius, metric, rng=0, **options)
    assert_components(result, adjacent)
    assert result.n_clusters == N_BREAKS + 1
    return result


@pytest.mark.parametrize("n", [3000, 30_000])
@pytest.mark.parametrize("name", ["line", "plane", "space", "equator"])
def test_chains_in_a_kd_tree(name, n):
    with counting_calls(clusters, "join_subtrees", force=None) as joins:
        result = check_chain(name, n)
    assert (len(joins) > 1) == (n == 30_000) and joins
    assert result.certain and result.queries < 40 * n


@pytest.mark.parametrize("name", ["five dimensions", "cosine", "euclidean", "windows", "hashes"])
def test_chains_in_a_flat_index(name):
    with expect_no_joins(force=False), counting_calls(InMemoryIndex, "union", force=False) as calls:
        assert check_chain(name, 9000).certain
    assert calls


def test_chains_in_an_inverted_index():
    with expect_inverted(force=True):
        result = check_chain("windows", 20_000)
    assert result.certain and result.queries < 100 * 20_000


@pytest.mark.parametrize(
    ("name", "search"),
    [
        ("cosine", "tables"),
        ("cosine", "bitmaps"),
        ("euclidean", "tables"),
        ("windows", "tables"),
        ("hashes", "tables"),
    ],
)
def test_chains_in_lsh_joins(name, search):
    with expect_joins_by(search):
        assert not check_chain(name, 10_000).certain


def test_a_delta_of_zero_is_certain():
    with expect_joins(force=True):
        assert check_chain("hashes", 10_000, delta=0).certain
    with expect_no_joins(force=True):
        assert check_chain("cosine", 10_000, delta=0).certain


@numba.njit
def compiled_distance(a, b):
    return np.sqrt(((a - b) ** 2).sum())


def test_chains_under_functions_and_precomputed_distances():
    X, radius, _, adjacent = chain("five dimensions", 500)
    distances = cdist(X, X)
    listed = sparse.csr_array(np.where(distances < 3, distances, 0))
    for given_rows, metric, batched in [
        (X, compiled_distance, False),
        (range(len(X)), lambda i, j: distances[i, j], False),
        (X, lambda A, B: np.linalg.norm(A - B, axis=1), True),
        (distances, "precomputed", False),
        (pdist(X), "precomputed", False),
        (listed, "precomputed", False),
        (listed, "shortest_path", False),
    ]:
        result = sl.cluster_duplicates(given_rows, radius, metric, batched=batched)
        assert_components(result, adjacent)
        assert result.certain


@pytest.mark.parametrize("name", ["plane", "cosine", "hashes"])
def test_chains_in_files(name, tmp_path):
    X, radius, metric, adjacent = chain(name, 9000)
    for k, part in enumerate(np.array_split(X, 3)):
        np.save(tmp_path / f"part-{k}.npy", part)
    np.save(tmp_path / "all.npy", X)
    mapped = np.load(tmp_path / "all.npy", mmap_mode="r")
    for rows in sl.open_rows(tmp_path / "part-*.npy"), Slices(X), da.from_array(X), mapped:
        result = sl.cluster_duplicates(rows, radius, metric, rng=0, memory="400 kB")
        assert_components(result, adjacent)
        assert result.passes == 1 and (result.temp_bytes >= X.nbytes or rows is mapped)


@pytest.mark.parametrize("dims", [2, 40])
@pytest.mark.parametrize("metric", TYPICAL_METRICS)
def test_each_kind_of_metric(metric, dims):
    X = rows_for(metric, 1200, dims, np.random.default_rng(dims))
    distances = naive.distances(X, metric)
    for edge_density in 0.001, 0.004, 0.05:
        radius = radius_for(distances, edge_density)
        assert_components(sl.cluster_duplicates(X, radius, metric), distances <= radius)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 700), st.integers(1, 6), st.integers(0, 3), st.booleans())
def test_ties_in_distances(n, dims, radius, is_sparse):
    X = np.random.default_rng(n).integers(2 + n // dims**3, size=(n, dims)).astype(float)
    result = sl.cluster_duplicates(sparse.csr_array(X) if is_sparse else X, radius, "manhattan")
    assert_components(result, cdist(X, X, "cityblock") <= radius)


@needs_long_doubles
@pytest.mark.slow
@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_values(name):
    for dims in 2, 12:
        X = EXTREMES[name](np.random.default_rng(0), 200, dims)
        distances = wide_distances(X, "euclidean")
        radius = radius_among_copies(distances, min_gap=1e-322)
        assert_components(sl.cluster_duplicates(X, radius), distances <= radius)


def dense_regions(n, rng):
    """Five sizes of tight groups, and single rows. Some groups touch, and some only nearly do."""
    centres = rng.normal(size=(n, 32))
    centres[1:200:2] = centres[:200:2] + 0.15 * rng.normal(size=(100, 32))
    sizes = np.repeat([n // 8, n // 40, n // 200, 20, 3], [2, 4, 20, 60, 114])
    groups = np.append(np.arange(200).repeat(sizes), np.arange(200, 200 + n - sizes.sum()))
    return rng.permutation(centres[groups] + 0.02 * rng.normal(size=(n, 32)))


@pytest.mark.parametrize("search", ["flat", "tables", "bitmaps"])
def test_dense_regions_with_any_number_of_threads(search):
    X = dense_regions(10_000, np.random.default_rng(0))
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    adjacent = sparse.vstack([sparse.csr_array(b @ unit.T >= 0.99) for b in np.split(unit, 10)])
    with expect_no_joins(force=False) if search == "flat" else expect_joins_by(search):
        results = [sl.cluster_duplicates(X, 0.01, "cosine", rng=1, workers=k) for k in (1, 3)]
    for result in results:
        assert_components(result, adjacent)
    assert results[0].queries == results[1].queries


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_lsh_family_finds_the_planted_pairs_and_no_others(name):
    X, radius, metric = planted(name, n_inside=3000, n_outside=2000)
    with expect_joins(force=True):
        result = sl.cluster_duplicates(X, radius, metric, rng=0)
    assert np.array_equal(result.cluster, np.r_[:5000, :3000, 8000:10_000])


@pytest.mark.slow
@pytest.mark.parametrize("search", ["tables", "bitmaps"])
def test_coverage_of_delta_and_recall(search):
    """A `delta` for each pair in place of the whole call, which is a `recall`, fails this test."""
    X, radius, metric, adjacent = chain("cosine", 9000)
    expected = naive_dedup.clusters(adjacent)
    links = sparse.triu(adjacent, 1).nonzero()
    n_wrong = 0
    with expect_joins_by(search):
        for seed in range(30):
            result = sl.cluster_duplicates(X, radius, metric, delta=0.1, rng=seed)
            n_wrong += not np.array_equal(result.cluster, expected)
        loose = sl.cluster_duplicates(X, radius, metric, recall=0.9, rng=0)
    assert n_wrong <= naive.max_misses(30, 0.1)
    assert 0.9 <= np.mean(loose.cluster[links[0]] == loose.cluster[links[1]]) < 1
    assert np.array_equal(expected[loose.cluster], expected), "an error can only split a cluster"
    assert loose.recall == 0.9 and "at recall 0.9" in repr(loose)


def copies(kind, n):
    rng = np.random.default_rng(0)
    if kind == "places":
        return np.tile([48.2, 16.4], (n, 1)), 1.0, "great_circle"
    if kind == "sets":
        return sparse.csr_array(np.ones((1, 20)))[np.zeros(n, int)], 0.2, "jaccard"
    if kind == "hashes":
        return np.full(n, 12345, np.uint64), 3, "bit_hamming"
    noise = 1e-3 if kind == "near copies" else 0
    return (rng.random(8) + noise * rng.random((n, 8))).astype(np.float32), 0.01, "cosine"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["places", "sets", "hashes", "vectors", "near copies"])
def test_a_million_copies_take_linear_queries_and_memory(kind):
    sl.cluster_duplicates(*copies(kind, 50_000))  # compiles
    arguments = copies(kind, 10**6)
    tracemalloc.start()
    result = sl.cluster_duplicates(*arguments)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not result.cluster.any()
    assert result.queries < 40 * 10**6 and peak_bytes < 200 * 10**6


def test_copies_of_a_few_rows_are_not_compared_with_each_other():
    rng = np.random.default_rng(0)
    rows = rng.integers(5, size=50_000)
    result = sl.cluster_duplicates(rng.normal(size=(5, 16))[rows], 0.1)
    assert np.array_equal(result.cluster, np.unique(rows, return_index=True)[1][rows])
    assert result.queries < 51_000


def test_a_python_function_is_called_a_few_times_for_each_copy():
    result = sl.cluster_duplicates(["same"] * 5000, 0.5, lambda a, b: float(a != b))
    assert result.n_clusters == 1 and result.queries < 20_000


def test_rows_with_equal_hashes_are_still_measured(monkeypatch):
    monkeypatch.setattr("sublinear._dedup.matches.hash_rows", lambda *arguments: None)
    check_chain("five dimensions", 500)


@pytest.mark.parametrize("seed", range(3))
def test_graphs(seed):
    rng = np.random.default_rng(seed)
    graph = nx.relabel_nodes(nx.gnm_random_graph(200, 300, seed), lambda node: f"n{node}")
    nx.set_edge_attributes(graph, {edge: int(rng.integers(6)) for edge in graph.edges}, "km")
    distances = dijkstra(nx.to_scipy_sparse_array(graph, weight="km"))
    keys = rng.integers(4, size=200)
    for radius in 0, 2, 7, 1e300:
        result = sl.cluster_duplicates(graph, radius, "shortest_path", weight="km")
        assert_components(result, distances <= radius)
        result = sl.cluster_duplicates(graph, radius, "shortest_path", weight="km", by=keys)
        assert_components(result, (distances <= radius) & (keys[:, None] == keys))
    assert result.to_frame("pandas")["node"].tolist() == list(graph)


@pytest.mark.parametrize("seed", range(30))
def test_a_path_is_added_up_from_either_end(seed):
    """Rounding decides these paths, as with 0.1 + 0.2 + 0.2 + 0.1 <= 0.6 < 0.1 + 0.2 + 0.3."""
    rng = np.random.default_rng(seed)
    graph = nx.to_scipy_sparse_array(nx.gnm_random_graph(150, 170, seed), dtype=float)
    graph = sparse.triu(graph, format="csr")
    graph.data = rng.integers(4, size=graph.nnz) / 10
    distances = dijkstra(graph, directed=False)
    keys = rng.integers(8, size=150)
    for radius in 0.3, 0.6, 0.7:
        result = sl.cluster_duplicates(graph, radius, "shortest_path", by=keys)
        adjacent = (distances <= radius) & (keys[:, None] == keys)
        assert np.array_equal(result.cluster, naive_dedup.clusters(adjacent))


def test_a_split_by_cluster_has_no_leaks_and_one_by_representative_does():
    X = np.random.default_rng(0).random((3000, 2))

    def n_leaks(groups):
        folds = GroupKFold(5).split(X, groups=groups)
        return sum((cdist(X[test], X[train]) <= 0.015).sum() for train, test in folds)

    assert n_leaks(sl.cluster_duplicates(X, 0.015).cluster) == 0
    assert n_leaks(sl.deduplicate(X, 0.015).representative) > 0


def test_the_result():
    times = pd.to_datetime(["2026-01-01 10:00", "2026-03-01 00:00", "2026-01-01 10:01"])
    result = sl.cluster_duplicates(pd.Series(times), timedelta(minutes=1))
    summary = "DuplicateClusters(3 rows in 2 clusters within 60; the largest has 2 rows, 66.7%)"
    assert repr(pickle.loads(pickle.dumps(result))) == summary
    assert b"sublinear._" not in pickle.dumps(result, 0)
    assert {row: rows.tolist() for row, rows in result.groups().items()} == {0: [0, 2], 1: [1]}
    assert list(result.groups(min_size=2)) == [0]
    frame = result.to_frame("polars")
    assert frame.to_dict(as_series=False) == {
        "row": [0, 1, 2],
        "cluster": [0, 1, 0],
        "size": [2, 1, 2],
    }


@pytest.mark.parametrize("n", [0, 1])
@pytest.mark.parametrize("dims", [2, 8])
def test_no_rows_and_one_row(n, dims):
    for by in None, ["a"] * n:
        result = sl.cluster_duplicates(np.ones((n, dims)), 1, by=by)
        assert result.cluster.tolist() == [0] * n and len(result.groups()) == n == result.n_clusters
        assert f"the largest has {n} row" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": -1}, "radius"),
        ({"radius": 1, "delta": 1}, "delta must be"),
        ({"radius": 1, "delta": 0.1, "recall": 0.9}, "only one"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        sl.cluster_duplicates([0.0, 1.0], **options)


@pytest.mark.slow
def test_ctrl_c_stops_the_search():
    X = np.random.default_rng(0).random((400_000, 40))
    sl.cluster_duplicates(X[:9000], 3, "manhattan")  # compiles
    with pytest.raises(KeyboardInterrupt):
        sl.cluster_duplicates(X, 3, "manhattan", progress=Interrupter)


@pytest.mark.parametrize("n_pairs", [100, 15_000, 200_000])
def test_threads_share_a_union_find_structure(n_pairs):
    n = 30_000
    pairs = np.random.default_rng(0).integers(n, size=(2, n_pairs))
    parents = np.arange(n)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda part: merge(parents, *part), np.array_split(pairs, 4, axis=1)))
    expected = naive_dedup.clusters(sparse.coo_array((np.ones(n_pairs), pairs), (n, n)))
    assert np.array_equal(roots(parents, np.arange(n)), expected)


def test_rows_have_equal_hashes_only_if_they_are_equal():
    rng = np.random.default_rng(0)
    rows = [tuple(rng.integers(3, size=size)) for size in rng.integers(5, size=400)]
    ends = np.cumsum([len(row) for row in rows])
    hashes = np.zeros(len(rows), np.uint64)
    hash_rows(np.concatenate(rows).astype(np.uint8), np.append(0, ends[:-1]), ends, hashes)
    assert np.array_equal(hashes[:, None] == hashes, [[a == b for a in rows] for b in rows])
