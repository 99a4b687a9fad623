"""Empty rows, and rows far from the origin, get the right result in about linear time."""

import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.route_checks import expect_inverted, expect_joins
from samples import members
from sublinear._data.items.source import as_source
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.quantizers import candidate_quantizers
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.scan.flat import N_MEASURED

WITH_EMPTY_ROWS = [
    ("jaccard", sparse.csr_array),
    ("jaccard", np.asarray),
    ("weighted_jaccard", sparse.csr_array),
    ("weighted_jaccard", np.asarray),
    ("bit_jaccard", lambda rows: np.packbits(rows > 0, axis=1)),
    ("cosine", sparse.csr_array),
    ("angular", np.asarray),
]


@pytest.mark.parametrize(("metric", "form"), WITH_EMPTY_ROWS)
def test_empty_rows_have_no_neighbours_and_cost_no_search(metric, form):
    n = 30_000
    rows = np.zeros((n, 40))
    rows[:2, :5] = 1
    X = form(rows)
    keys = np.arange(n) // 100
    results = [
        sl.deduplicate(X, 0.2, metric),
        sl.deduplicate(X, 0.2, metric, by=keys),
        sl.deduplicate(X[1:], 0.2, metric, against=X),
    ]
    assert [result.removed.tolist() for result in results] == [[1], [1], [0]]
    clusters = sl.cluster_duplicates(X, 0.2, metric)
    assert clusters.cluster.tolist() == [0, 0, *range(2, n)]
    counts = [sl.estimate_duplicates(X, 0.2, metric, by=by) for by in (None, keys, keys > 0)]
    assert all(count.lower == count.upper == 1 and count.converged for count in counts)
    size = sl.estimate_mis(sl.radius_graph(X, 0.2, metric), eps=1e-9, rng=0)
    assert size.lower == n - 1
    assert all(result.queries < 5 * n for result in [*results, clusters, *counts, size])


def test_the_inverted_index_serves_rows_of_which_most_are_empty():
    sets = sparse.random_array((5000, 10**6), density=2e-5, rng=np.random.default_rng(0))
    X = sparse.vstack([sparse.csr_array((20_000, 10**6)), sets, sets], format="csr")
    with expect_inverted(force=None):
        assert sl.deduplicate(X, 0.2, "jaccard").removed.tolist() == list(range(25_000, 30_000))


def test_a_forest_links_empty_sets_at_a_cost():
    sets = np.zeros((200, 40), bool)
    assert sl.steiner_forest(sets, np.arange(200).reshape(-1, 2), metric="jaccard").cost == 100


@pytest.mark.parametrize(("metric", "radius"), [("cosine", 1.0), ("angular", np.pi / 2)])
def test_zero_vectors_have_neighbours_at_a_right_angle(metric, radius):
    rows = np.random.default_rng(0).normal(size=(300, 40))
    rows[::7] = 0
    for X in rows, rows[1:]:
        expected = naive.greedy(naive.distances(X, metric) <= radius, range(len(X)))
        assert members(X, radius, metric) == expected.tolist()


def n_measured(X, radius, metric):
    """For the default quantizer, the pairs of the two halves of `X` that pass the prefilter."""
    source = as_source(X, metric)
    first, second = np.split(np.arange(len(X)), 2)
    layout = FlatLayout(next(candidate_quantizers(source, frozen(first))))
    masks = np.ones(len(first), np.uint32)
    with Run() as run:
        index = InMemoryScanner(source, layout, np.array([radius])).fixed_index(first, masks, run)
        index.kernel_indexes = []
        index.uncovered(second, masks, 0, run)
    return sum(each.scratch[N_MEASURED] for each in index.kernel_indexes)


def test_zero_vectors_do_not_pass_the_prefilter():
    X = np.random.default_rng(0).normal(size=(1000, 100))
    X[::3] = 0
    assert n_measured(X, 0.55, "cosine") < 1000


FAR_OFFSETS = [
    np.int64(1_700_000_000 * 10**9),
    np.int64(-(2**63)),
    np.uint64(2**64 - 2**30),
    2.0**52,
]


def moved(rows, offset):
    """The rows, far from the origin, and then one row at it."""
    rows = rows.astype(np.asarray(offset).dtype)
    return np.vstack([rows + offset, 0 * rows[:1]])


@pytest.mark.parametrize("offset", FAR_OFFSETS)
@pytest.mark.parametrize(("dims", "side"), [(1, 100_000), (2, 700)])
def test_points_far_from_the_origin(dims, side, offset):
    rows = np.random.default_rng(0).integers(side, size=(20_000, dims))
    near = np.vstack([rows, -99 * np.ones_like(rows[:1])])
    far = moved(rows, offset)
    for call, field in (sl.deduplicate, "kept"), (sl.cluster_duplicates, "cluster"):
        expected = call(near, 2)
        result = call(far, 2)
        assert np.array_equal(getattr(result, field), getattr(expected, field))
        assert result.queries < 30 * expected.queries
    expected, result = (sl.deduplicate(X[:5000], 99, against=X[5000:-1]) for X in (near, far))
    naive_dedup.assert_equal(result, expected)
    assert result.queries < 3 * expected.queries


@pytest.mark.parametrize(
    "offset", [FAR_OFFSETS[0], pytest.param(FAR_OFFSETS[2], marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "hamming"])
def test_many_columns_far_from_the_origin(metric, offset):
    X = moved(np.random.default_rng(0).integers(40, size=(999, 8)), offset)
    radius = {"euclidean": 12, "manhattan": 25, "hamming": 0.6}[metric]
    expected = naive.greedy(naive.exact_distances(X[-400:], metric) <= radius, range(400))
    assert members(X[-400:], radius, metric) == expected.tolist()
    assert n_measured(X, radius, metric) < 2000


@pytest.mark.slow
def test_hashing_far_from_the_origin():
    rng = np.random.default_rng(0)
    rows = rng.integers(100, size=(8000, 32))[rng.integers(8000, size=20_000)]
    rows += rng.integers(3, size=rows.shape)
    X = moved(rows, FAR_OFFSETS[0])
    with expect_joins(force=True):
        result = sl.deduplicate(X, 7, rng=0)
        assert result.queries < 2 * sl.deduplicate(rows, 7, rng=0).queries
    naive_dedup.assert_equal(result, sl.deduplicate(X, 7, delta=0))
