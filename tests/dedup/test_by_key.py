"""With `by`, each call equals a loop over the keys, for small keys, large keys and both."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.chains import chain
from dedup.naive_dedup import assert_equal, order_of
from dedup.planted import planted
from dedup.route_checks import counting_calls, expect_inverted, expect_joins, expect_no_joins
from samples import TYPICAL_METRICS, Interrupter, Slices, radius_for, rows_for
from sublinear._dedup import by_key
from sublinear._scan.hashing.planning import LSHCostModel
from sublinear._scan.index import InMemoryIndex
from sublinear._scan.streaming import scanner


def mixed_keys(n, rng, n_small=20):
    """Key 0 has most rows, key 1 a sixth of them, and the others a few each."""
    small = rng.integers(2, 2 + n_small, size=n)
    return np.choose(np.digitize(rng.random(n), [0.6, 0.77]), [0, 1, small])


@pytest.fixture
def low_limit(monkeypatch):
    """Keys of more than 50 items count as large."""
    max_small_key = by_key._max_small_key
    monkeypatch.setattr(by_key, "_max_small_key", lambda *args: min(max_small_key(*args), 50))


def check(X, against, radius, metric, distances, keys, tolerance=0.0, **options):
    """`distances` and `keys` are those of the rows of `against`, and then of `X`."""
    n_reference = len(keys) - (X.shape[0] if hasattr(X, "shape") else len(X))
    distances = np.where(keys[:, None] == keys, distances, np.inf)[n_reference:]
    to_reference, distances = np.hsplit(distances, [n_reference])
    n = len(distances)
    options["by"] = keys[n_reference:]
    clusters = sl.cluster_duplicates(X, radius, metric, **options)
    assert np.array_equal(clusters.cluster, naive_dedup.clusters(distances <= radius))
    scores = np.random.default_rng(n).integers(9, size=n)
    for keep, within, has_reference in [
        ("first", True, False),
        ("random", True, True),
        (scores, True, True),
        ("last", False, True),
    ]:
        given = options | {"keep": keep, "within": within, "rng": 7}
        if has_reference:
            given |= {"against": against, "against_by": keys[:n_reference]}
        expected = naive_dedup.deduplicate(
            distances, radius, order_of(keep, n, 7), to_reference if has_reference else None, within
        )
        result = sl.deduplicate(X, radius, metric, **given)
        assert_equal(result, expected, tolerance)
        count = sl.estimate_duplicates(X, radius, metric, eps=0.9, delta=1e-4, **given)
        assert count.lower <= len(result.removed) <= count.upper and count.converged
        assert result.certain and clusters.certain


@pytest.mark.parametrize("dims", [2, 40])
@pytest.mark.parametrize("metric", TYPICAL_METRICS)
def test_each_kind_of_metric(metric, dims, low_limit):
    rng = np.random.default_rng(dims)
    rows = rows_for(metric, 700, dims, rng)
    distances = naive.distances(rows, metric)
    radius = radius_for(distances, 0.03)
    with (
        counting_calls(InMemoryIndex, "greedy_by_key", force=None) as small,
        counting_calls(by_key, "record_witnesses", force=None) as large,
    ):
        check(rows[90:], rows[:90], radius, metric, distances, mixed_keys(700, rng), 1e-7)
    assert small and len(large) == 2 * 4


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 150), st.integers(0, 20), st.integers(1, 6), st.integers(1, 40))
def test_ties_in_distances(n, n_reference, dims, n_keys):
    rng = np.random.default_rng(n)
    rows = rng.integers(4, size=(n_reference + n, dims)).astype(float)
    keys = rng.integers(n_keys, size=len(rows))
    against, X = np.split(rows, [n_reference])
    check(X, against, n % 4, "manhattan", cdist(rows, rows, "cityblock"), keys)


@numba.njit
def compiled_distance(a, b):
    return np.abs(a - b).sum()


@pytest.mark.parametrize("form", ["sparse", "stored", "compiled", "python", "dense", "listed"])
def test_other_forms_of_input(form, low_limit):
    rng = np.random.default_rng(0)
    rows = rng.integers(9, size=(300, 4)) + rng.random((300, 4)) / 100
    distances = cdist(rows, rows, "cityblock")
    listed = sparse.csr_array(np.where(distances < 6, distances, 0))
    X, against, metric = {
        "sparse": (sparse.csr_array(rows[40:]), sparse.csr_array(rows[:40]), "manhattan"),
        "stored": (Slices(rows[40:]), Slices(rows[:40]), "manhattan"),
        "compiled": (rows[40:], rows[:40], compiled_distance),
        "python": (range(40, 300), range(40), lambda i, j: distances[i, j]),
        "dense": (distances[40:, 40:], distances[40:, :40], "precomputed"),
        "listed": (listed[40:, 40:], listed[40:, :40], "precomputed"),
    }[form]
    check(X, against, 4.5, metric, distances, mixed_keys(300, rng, n_small=6))


def test_paths_may_lead_through_nodes_of_other_keys():
    rng = np.random.default_rng(0)
    graph = sparse.random_array((200, 200), density=0.01, rng=rng, format="csr")
    items = np.r_[10:30, :200]
    distances = dijkstra(graph, directed=False)[np.ix_(items, items)]
    check(graph, items[:20], 0.9, "shortest_path", distances, mixed_keys(220, rng), 1e-12)


def loop_over_keys(X, radius, metric, keys):
    """The representatives and the clusters, from calls on the rows of each key."""
    representative, cluster = np.empty((2, len(keys)), int)
    for key in np.unique(keys):
        rows = np.flatnonzero(keys == key)
        representative[rows] = rows[sl.deduplicate(X[rows], radius, metric, delta=0).representative]
        cluster[rows] = rows[sl.cluster_duplicates(X[rows], radius, metric, delta=0).cluster]
    return representative, cluster


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("plane", lambda: expect_no_joins(force=True)),
        ("hashes", lambda: expect_joins(force=True)),
        ("windows", lambda: expect_inverted(force=True)),
    ],
)
@pytest.mark.slow
def test_large_keys_take_the_routes_of_whole_calls(name, route):
    X, radius, metric, _ = chain(name, 24_000)
    keys = mixed_keys(24_000, np.random.default_rng(0))
    representative, cluster = loop_over_keys(X, radius, metric, keys)
    with route():
        result = sl.deduplicate(X, radius, metric, by=keys, rng=0)
    with route():
        clusters = sl.cluster_duplicates(X, radius, metric, by=keys, rng=0)
    assert np.array_equal(result.representative, representative)
    assert np.array_equal(clusters.cluster, cluster)
    assert result.certain == clusters.certain == (name != "hashes")


@pytest.mark.parametrize("call", [sl.deduplicate, sl.cluster_duplicates])
def test_all_keys_share_one_delta(call, monkeypatch):
    X, radius, metric = planted("cosine", n_inside=20_000, n_outside=0)
    alphas = []
    plans = LSHCostModel.plans
    monkeypatch.setattr(LSHCostModel, "plans", lambda *args: alphas.append(args[1]) or plans(*args))
    with expect_joins(force=True):
        call(X, radius, metric, by=np.arange(40_000) % 2, delta=0.01, rng=0)
    assert len(alphas) >= 2 and max(alphas) <= 0.01 / 40_000


def test_one_key_is_the_call_without_keys():
    X = np.random.default_rng(0).random((20_000, 5))
    for call in sl.deduplicate, sl.estimate_duplicates, sl.cluster_duplicates:
        plain = call(X, 0.1, rng=0)
        keyed = call(X, 0.1, by=["a"] * len(X), rng=0)
        assert repr(keyed) == repr(plain) and keyed.queries == plain.queries


def test_many_small_keys_with_any_number_of_threads():
    rng = np.random.default_rng(0)
    X = rng.random((30_000, 8))
    keys = rng.integers(300, size=len(X))
    representative, cluster = loop_over_keys(X, 0.5, "euclidean", keys)
    results = [sl.deduplicate(X, 0.5, by=keys, workers=workers) for workers in (1, 3)]
    assert all(np.array_equal(result.representative, representative) for result in results)
    assert results[0].queries == results[1].queries < 70 * len(X)
    assert np.array_equal(sl.cluster_duplicates(X, 0.5, by=keys).cluster, cluster)


def test_dense_regions_in_small_keys_are_not_searched_pair_by_pair():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 8)) * np.where(rng.random((20_000, 1)) < 0.9, 0.001, 0.1)
    keys = np.append(rng.integers(5, size=19_900), rng.integers(5, 9, size=100))
    result = sl.cluster_duplicates(X, 0.15, by=keys)
    assert np.array_equal(result.cluster, loop_over_keys(X, 0.15, "euclidean", keys)[1])
    assert result.queries < 0.25 * (np.bincount(keys) ** 2).sum() / 2


@pytest.fixture(scope="module")
def keyed_rows():
    """Rows in four large keys and many small ones, and how many of them go at radius 0.45."""
    rng = np.random.default_rng(0)
    X = rng.random((80_000, 10))
    keys = np.where(rng.random(len(X)) < 0.95, np.arange(len(X)) % 4, rng.integers(4, 99, len(X)))
    return X, keys, len(sl.deduplicate(X, 0.45, by=keys, delta=0).removed)


@pytest.mark.slow
def test_coverage_of_the_estimate(keyed_rows):
    X, keys, n_removed = keyed_rows
    counts = [sl.estimate_duplicates(X, 0.45, by=keys, delta=0.2, rng=k) for k in range(40)]
    assert all(count.samples and not count.exact for count in counts)
    assert all(count.upper - count.lower <= 0.1 * count.lower for count in counts)
    n_misses = sum(not count.lower <= n_removed <= count.upper for count in counts)
    assert n_misses <= naive.max_misses(40, 0.2)


@pytest.mark.parametrize("n_reference", [0, 5000])
def test_passes_over_a_huge_key_skip_the_rows_of_others(n_reference, monkeypatch):
    monkeypatch.setattr(scanner, "MIN_ROWS_FOR_PASSES", 0)
    rng = np.random.default_rng(0)
    hashes = rng.integers(2**63, size=100_000, dtype=np.uint64)[rng.integers(10**5, size=200_000)]
    keys = mixed_keys(len(hashes), rng)
    against, X = np.split(hashes, [n_reference])
    options = {"by": keys[n_reference:], "against": against, "against_by": keys[:n_reference]}
    n_removed = len(sl.deduplicate(X, 3, "bit_hamming", **options).removed)
    with counting_calls(scanner.InMemoryReader, "find_neighbours", force=False) as passes:
        count = sl.estimate_duplicates(X, 3, "bit_hamming", rng=0, **options)
    assert passes and count.lower <= n_removed <= count.upper


def test_the_keys_of_an_estimate_divide_its_delta(keyed_rows, monkeypatch):
    X, keys, _ = keyed_rows
    deltas = []
    estimator = by_key.Estimator
    monkeypatch.setattr(
        by_key, "Estimator", lambda *args: deltas.append(args[0]) or estimator(*args)
    )
    sl.estimate_duplicates(X, 0.45, by=keys, delta=0.1, rng=0)
    assert len(deltas) == 4 and 0.09 < sum(deltas) <= 0.1


@pytest.mark.parametrize("max_queries", [0, 100, 10**5, 10**7])
def test_a_query_budget_holds_for_all_keys_together(keyed_rows, max_queries):
    X, keys, n_removed = keyed_rows
    count = sl.estimate_duplicates(X, 0.45, by=keys, max_queries=max_queries, rng=0)
    assert count.queries <= max_queries and not count.converged and not count.exact
    assert count.lower <= n_removed <= count.upper
    assert count.lower <= count.estimate <= count.upper
    assert max_queries < 10**7 or count.upper - count.lower < n_removed


@pytest.mark.slow
@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates, sl.cluster_duplicates])
def test_ctrl_c_stops_the_small_keys(call):
    X = np.random.default_rng(0).random((1_000_000, 16))
    keys = np.arange(len(X)) % 500
    call(X[:9000], 0.1, compiled_distance, by=keys[:9000])  # compiles
    with pytest.raises(KeyboardInterrupt):
        call(X, 0.1, compiled_distance, by=keys, progress=Interrupter)
