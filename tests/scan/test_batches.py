"""A batched function gives a plain one's results, in large batches and from few more pairs."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import naive
import sublinear as sl
from sublinear._scan import batches

MODES = True, "cdist"
RNG = np.random.default_rng(0)
X = RNG.integers(200, size=(1200, 2))  # with ties
KEYS = RNG.integers(100, size=len(X)) * (RNG.random(len(X)) < 0.7)  # one large key


class Manhattan:
    """The metric in any of the three forms. It records the number of pairs in each call."""

    def __init__(self, batched):
        self.options = {"metric": self, "batched": batched, "check": False}
        self.batched = batched
        self.sizes = []

    def __call__(self, a, b):
        if not self.batched:
            self.sizes.append(1)
            return abs(a[0] - b[0]) + abs(a[1] - b[1])
        values = cdist(a, b, "cityblock") if self.batched == "cdist" else np.abs(a - b).sum(axis=1)
        self.sizes.append(values.size)
        return values


def witnesses(result):
    return result.representative, result.match, result.distance


def leaks(radius, rows, **options):
    return witnesses(sl.deduplicate(rows[200:], radius, against=rows[:200], **options))


BY = {"by": KEYS[200:], "against_by": KEYS[:200]}
CALLS = {
    "greedy_mis": lambda r, X, **options: sl.greedy_mis(sl.radius_graph(X, r, **options), rng=0),
    "MISOracle": lambda r, X, **options: sl.MISOracle(
        sl.radius_graph(X, r, **options), rng=0
    ).contains(range(100)),
    "estimate_mis": lambda r, X, **options: (
        sl.estimate_mis(sl.radius_graph(X, r, **options), eps=0.5, rng=0).estimate
    ),
    "mis_curve": lambda r, X, **options: (
        sl.mis_curve(X[:400], [r, 2 * r, 9 * r], rng=0, **options).estimate
    ),
    "against": leaks,
    "by": lambda r, X, **options: leaks(r, X, **BY, **options),
    "by, not within": lambda r, X, **options: leaks(r, X, within=False, **BY, **options),
    "clusters": lambda r, X, **options: sl.cluster_duplicates(X[:400], r, **options).cluster,
    "clusters by": lambda r, X, **options: sl.cluster_duplicates(X, r, by=KEYS, **options).cluster,
}


@pytest.mark.parametrize("radius", [2, 25, 300])
@pytest.mark.parametrize("name", CALLS)
def test_results_and_pairs_are_those_of_a_plain_function(name, radius):
    plain = Manhattan(False)
    expected = CALLS[name](radius, X.tolist(), **plain.options)
    for mode in MODES:
        metric = Manhattan(mode)
        assert np.array_equal(CALLS[name](radius, X, **metric.options), expected)
        assert sum(metric.sizes) <= (1 + batches._SPARE_FRACTION) * len(plain.sizes) + 50
        if mode is True and len(plain.sizes) > 30_000:
            assert np.mean(metric.sizes) > 1000


@pytest.mark.parametrize("mode", MODES)
def test_the_oracle_gets_thousands_of_pairs_a_call(mode):
    points = np.random.default_rng(0).integers(1000, size=(10_000, 2))
    metric = Manhattan(mode)
    result = sl.estimate_mis(sl.radius_graph(points, 5, **metric.options), rng=0)
    assert result.samples and result.converged
    assert result.queries == sum(metric.sizes)
    assert np.mean(metric.sizes) > 5000


def test_many_small_keys_share_their_batches():
    metric = Manhattan(True)
    points = np.random.default_rng(0).integers(50, size=(6000, 2))
    keys = np.arange(6000) % 1000
    result = sl.deduplicate(points, 5, by=keys, **metric.options)
    assert np.array_equal(result.mask, sl.deduplicate(points, 5, "manhattan", by=keys).mask)
    assert len(metric.sizes) < 12


@pytest.mark.parametrize("max_queries", [0, 1, 300, 3000, 30_000])
@pytest.mark.parametrize("keys", [None, KEYS])
@pytest.mark.parametrize("mode", MODES)
def test_a_budget_holds(mode, keys, max_queries):
    metric = Manhattan(mode)
    options = {"by": keys, "max_queries": max_queries, "rng": 0}
    result = sl.estimate_duplicates(X, 9, **options, **metric.options)
    assert result.queries == sum(metric.sizes) <= max_queries
    n_removed = len(sl.deduplicate(X, 9, "manhattan", by=keys).removed)
    assert 0 <= result.lower <= n_removed <= result.upper <= len(X)
    assert max_queries < 30_000 or result.upper - result.lower < len(X) / 2


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("make", [np.asarray, sparse.csr_array])
def test_wide_rows_come_in_small_batches(mode, make, monkeypatch):
    monkeypatch.setattr("sublinear._data.items.functions._MAX_BATCH_BYTES", 2**16)
    rows = np.random.default_rng(0).random((150, 1024))
    lengths = []

    def first_column(a, b):
        lengths.extend([a.shape[0], b.shape[0]])
        a, b = (sparse.csr_array(side).toarray()[:, 0] for side in (a, b))
        return abs(a[:, None] - b if mode == "cdist" else a - b)

    result = sl.deduplicate(make(rows[:50]), 0.01, first_column, batched=mode)
    adjacent = naive.distances(rows[:50, :1], "manhattan") <= 0.01
    assert result.kept.tolist() == list(naive.greedy(adjacent, range(50)))
    assert 1 < max(lengths) <= 9


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float16, np.float32, object])
def test_a_matrix_may_have_any_dtype_and_any_diagonal(dtype):
    def metric(a, b):
        values = cdist(a, b, "chebyshev")
        is_float = np.dtype(dtype).kind == "f"
        return np.where(values == 0, np.nan if is_float else 0, values).astype(dtype)

    rows = np.random.default_rng(0).permutation(np.unique(X[:300], axis=0))
    expected = sl.deduplicate(rows, 7, "chebyshev")
    result = sl.deduplicate(rows, 7, metric, batched="cdist")
    assert np.array_equal(witnesses(result), witnesses(expected))


@pytest.mark.parametrize(
    ("metric", "mode", "error", "message"),
    [
        (cdist, "pdist", ValueError, "batched must be True, False or 'cdist'"),
        (cdist, True, TypeError, "pass batched='cdist'"),
        (lambda a, b: cdist(b, a), "cdist", TypeError, r"a matrix of shape \(\d+, 1\)"),
        (lambda a, b: np.ones(3), "cdist", TypeError, "a matrix of shape"),
        (lambda a, b: -cdist(a, b), "cdist", ValueError, r"returned -.* for rows \d+ and \d+"),
        (lambda a, b: cdist(a, b) + np.inf, "cdist", ValueError, "returned inf"),
        (lambda a, b: 1 / (1 + cdist(a, b)), "cdist", ValueError, "looks like a similarity"),
    ],
)
def test_bad_functions_are_refused(metric, mode, error, message):
    with pytest.raises(error, match=message):
        sl.deduplicate(X[:100], 0.5, metric, batched=mode)
