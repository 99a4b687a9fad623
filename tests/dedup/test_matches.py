"""`match` is the first of the nearest reference rows, on every route, and copies cost little."""

import numba
import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.naive_dedup import assert_equal
from dedup.route_checks import counting_calls, expect_inverted, expect_joins_by
from sublinear._dedup import matches
from sublinear._mis.engines.scans import ScanEngine


def clustered(metric, dims, sizes, rng):
    """Shuffled clusters of these sizes. Their small integers make many distances equal."""
    centres = rng.integers(-30, 30, (len(sizes), dims)).repeat(sizes, axis=0)
    rows = rng.permutation(centres + rng.integers(-2, 3, centres.shape))
    if metric == "jaccard":
        return (rows > 15).astype(float)
    return rows.astype(float)


def expected_of(rows, n_reference, radius, metric, within=True, keys=None):
    distances = naive.distances(rows, metric)[n_reference:]
    if keys is not None:
        distances[keys[n_reference:, None] != keys] = np.inf
    to_reference, among = np.hsplit(distances, [n_reference])
    return naive_dedup.deduplicate(among, radius, range(len(among)), to_reference, within)


def test_a_verbatim_leak_is_at_distance_0():
    train = np.array([[1.0, 0.45], [1.0, 0.0], [1.0, 0.0]])
    leaks = sl.deduplicate(train[[1]], 0.1, "cosine", against=train, within=False)
    assert (leaks.match[0], leaks.distance[0]) == (1, 0)


@pytest.mark.parametrize("n_keys", [1, 2])
@pytest.mark.parametrize(
    ("metric", "dims", "radius", "search"),
    [
        ("euclidean", 3, 4.0, "_match_in_kd_tree"),
        ("chebyshev", 8, 3.0, "_match_in_index"),
        ("cosine", 40, 0.01, "_match_in_index"),
        ("jaccard", 200, 0.2, "_match_in_index"),
    ],
)
def test_crowded_rows(metric, dims, radius, search, n_keys, monkeypatch):
    monkeypatch.setattr("sublinear._dedup.by_key._SMALL_KEY_ALLOWANCE", 8)
    monkeypatch.setattr("sublinear._dedup.engines._ALLOWANCE", 8)
    rng = np.random.default_rng(0)
    rows = clustered(metric, dims, [700, 700] + [3] * 300, rng)
    keys = rng.integers(n_keys, size=len(rows))
    options = {"against": rows[:900], "by": keys[900:], "against_by": keys[:900]}
    monkeypatch.setattr("sublinear._dedup.engines._OFFERS_PER_SETUP", 0)
    with counting_calls(matches, search, force=None) as searches:
        result = sl.deduplicate(rows[900:], radius, metric, **options)
    assert len(searches) >= (3 if dims > 3 and n_keys == 1 else n_keys)  # two groups and the rest
    assert_equal(result, expected_of(rows, 900, radius, metric, keys=keys), 1e-12)


@pytest.mark.parametrize(("dims", "radius"), [(2, 4.0), (8, 8.0)])
def test_a_few_crowded_rows_search_the_same_index_again(dims, radius, monkeypatch):
    monkeypatch.setattr("sublinear._dedup.engines._ALLOWANCE", 2)
    rows = clustered("euclidean", dims, [100] + [1] * 900, np.random.default_rng(0))
    with counting_calls(ScanEngine, "search_again", force=None) as searches:
        result = sl.deduplicate(rows[950:], radius, against=rows[:950])
    assert searches
    assert_equal(result, expected_of(rows, 950, radius, "euclidean"))


@pytest.mark.parametrize("within", [False, True])
def test_the_inverted_index(within):
    rows = clustered("jaccard", 300, [200] + [6] * 150, np.random.default_rng(0))
    sets = sparse.csr_array(rows)
    with expect_inverted(force=True):
        result = sl.deduplicate(sets[700:], 0.15, "jaccard", against=sets[:700], within=within)
    assert_equal(result, expected_of(rows, 700, 0.15, "jaccard", within))


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("search", ["tables", "bitmaps"])
def test_joins(search, within):
    sizes = [600] + [8] * 400 + [1] * 6000
    rows = clustered("cosine", 32, sizes, np.random.default_rng(0))
    reference, X = np.split(rows, [4000])
    options = {"against": reference, "within": within, "rng": 0}
    with expect_joins_by(search):
        result = sl.deduplicate(X, 0.01, "cosine", delta=1e-6, **options)
    assert_equal(result, sl.deduplicate(X, 0.01, "cosine", delta=0, **options))
    matched = np.flatnonzero(result.match >= 0)[::4]
    distances = naive.distances(np.vstack([X[matched], reference]), "cosine")
    nearest = distances[: len(matched), len(matched) :].argmin(axis=1)
    assert np.array_equal(result.match[matched], nearest)


def manhattan(a, b):
    return np.abs(a - b).sum(axis=-1)


@numba.njit
def compiled_manhattan(a, b):
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


@pytest.mark.parametrize(
    ("metric", "batched"), [(manhattan, False), (manhattan, True), (compiled_manhattan, False)]
)
def test_functions(metric, batched):
    rows = clustered("manhattan", 2, [200] + [3] * 30, np.random.default_rng(0))
    result = sl.deduplicate(rows[200:], 3, metric, against=rows[:200], batched=batched)
    assert_equal(result, expected_of(rows, 200, 3, "manhattan"))
    assert result.queries < 90 * len(np.unique(rows, axis=0))  # no copy is searched


@pytest.mark.parametrize("form", [np.float16, np.int32, sparse.csr_array])
def test_equal_precomputed_distances(form):
    to_reference = np.random.default_rng(0).integers(1, 30, (50, 20))
    among = 99 - 99 * np.eye(50, dtype=int)
    result = sl.deduplicate(form(among), 3, "precomputed", against=form(to_reference))
    assert_equal(result, naive_dedup.deduplicate(among, 3, range(50), to_reference))


def test_a_distance_that_was_rounded_to_below_zero_equals_zero():
    result = sl.deduplicate([[0.0]], 1, "precomputed", against=[[0.5, 0.0, -1e-7]])
    assert (result.match[0], result.distance[0]) == (1, 0)


@pytest.mark.parametrize("metric", ["jaccard", "weighted_jaccard"])
def test_signatures_rule_out_only_rows_beyond_the_match(metric):
    rng = np.random.default_rng(0)
    rows = (rng.random((20, 600)) < 0.07)[rng.integers(20, size=600)]
    rows = (rows ^ (rng.random(rows.shape) < 0.005)) * rng.choice([1, 1, 1, 1, 1, 1.5], rows.shape)
    sets = sparse.csr_array(rows)
    with expect_inverted(force=True):
        result = sl.deduplicate(sets[400:], 0.3, metric, against=sets[:400])
    assert_equal(result, expected_of(rows, 400, 0.3, metric))


@pytest.mark.parametrize("n_keys", [1, 10])
@pytest.mark.parametrize("dims", [2, 40])
def test_copies_of_a_reference_row_are_not_searched(dims, n_keys):
    n = 20_000
    X = 1 + np.random.default_rng(0).normal(0, 0.001, (n, dims))
    keys = np.arange(n) % n_keys
    result = sl.deduplicate(X, 0.1, against=np.ones((n, dims)), by=keys, against_by=keys)
    assert np.array_equal(result.match, keys)
    assert result.queries < 40 * n


def test_copies_of_a_text_are_not_searched():
    def lengths_differ(a, b):
        return abs(len(a) - len(b))

    result = sl.deduplicate(["abc"] * 500, 2, lengths_differ, against=["a", "ab"] * 250)
    assert (result.match == 1).all()
    assert result.queries < 3 * 500


def test_a_dense_region_in_the_plane_is_not_quadratic():
    X, reference = np.random.default_rng(0).random((2, 20_000, 2))
    assert sl.deduplicate(X, 0.5, against=reference).queries < 200 * len(X)


def test_an_estimate_stops_at_the_first_reference_row():
    X, reference = np.random.default_rng(0).random((2, 1000, 8))
    keys = np.arange(1000) % 2
    for options in {}, {"by": keys, "against_by": keys}:
        assert sl.estimate_duplicates(X, 2.0, against=reference, **options).queries < 70 * len(X)
