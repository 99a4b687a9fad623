"""The guarantees of deduplication hold for values at the limits of their types."""

import numpy as np
import pytest
from scipy import sparse

import sublinear as sl
from dedup import naive_dedup
from dedup.extremes import EXTREMES, MAX
from dedup.route_checks import deduplicate_exactly, expect_joins

needs_long_doubles = pytest.mark.skipif(
    np.finfo(np.longdouble).nmant < 63, reason="the reference needs a type wider than float64"
)


def wide_distances(X, metric):
    """All distances, computed in long doubles, which hold any int64 and any float64's square."""
    X = X.astype(np.longdouble)
    if metric == "cosine":
        norms = np.sqrt((X * X).sum(axis=1, keepdims=True))
        X = X / np.where(norms > 0, norms, 1)
        return (1 - X @ X.T).astype(np.float64).clip(0) * ~np.eye(len(X), dtype=bool)
    p = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}[metric]
    distances = [np.linalg.norm(X - row, ord=p, axis=1) for row in X]
    return np.minimum(distances, MAX).astype(np.float64)


def radius_among_copies(distances, min_gap):
    """A radius that holds most pairs of a row and its copy, and is clear of every distance."""
    target = np.quantile(distances.diagonal(len(distances) // 2), 0.9, method="lower")
    values = np.unique(distances)
    values = values[values >= target]
    is_gap = np.diff(values) > 1e-6 * values[:-1] + min_gap
    if not is_gap.any():
        return values[-1] + min_gap
    low, high = values[is_gap.argmax() :][:2]
    return low + min((high - low) / 2, low / 1000 + min_gap / 2)


@pytest.mark.slow
@needs_long_doubles
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "cosine"])
@pytest.mark.parametrize("name", EXTREMES)
def test_exact_search_finds_the_naive_result(name, metric):
    """These widths take the cell index, the flat index, and groups of sparse columns."""
    for dims in 2, 16, 300:
        X = EXTREMES[name](np.random.default_rng(dims), 80, dims)
        distances = wide_distances(X, metric)
        radius = radius_among_copies(distances, 1e-12 if metric == "cosine" else 2e-323)
        expected = naive_dedup.deduplicate(distances, radius, range(len(X)))
        assert len(expected["kept"]) < len(X)
        for rows in [X] if X.dtype == np.float16 else [X, sparse.csr_array(X)]:
            result = deduplicate_exactly(rows, radius, metric)
            assert np.array_equal(result.representative, expected["representative"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "radius"),
    [
        ("large float32", 4e36),
        ("subnormal float32", 5e-44),
        ("a column of 1e15", 0.05),
        ("a column of the maximum", 0.05),
        ("huge last rows", 0.05),
        ("a common offset", 0.05),
        ("int64", 5),
        ("uint64", 5),
    ],
)
def test_hashing_finds_the_result_of_exact_search(name, radius):
    X = EXTREMES[name](np.random.default_rng(0), 8000, 32)
    exact = deduplicate_exactly(X, radius)
    assert len(exact.removed) > 1000
    with expect_joins(force=True):
        hashed = sl.deduplicate(X, radius, delta=1e-6, rng=0)
    naive_dedup.assert_equal(hashed, exact)


def test_a_pair_is_found_where_one_rows_difference_from_the_centre_overflows():
    X = np.random.default_rng(0).normal(size=(200, 16)) * 1e307
    X[:, 0] = -9e307
    X[199] = X[198]
    X[198:, 0] = 8.97e307, 8.98e307
    assert deduplicate_exactly(X, 2e305).removed.tolist() == [199]


def test_a_small_sparse_column_counts_beside_a_huge_one_in_its_group():
    rng = np.random.default_rng(0)
    rows = rng.random((600, 300)) * (rng.random((600, 300)) < 0.02)
    rows[:, 0] = 1.7e15
    rows[:, 233] = rng.random(600)
    X = np.vstack([rows, rows + 0.05 * np.eye(300)[233]])
    dense = deduplicate_exactly(X, 0.06, "manhattan")
    assert len(dense.kept) == 599
    naive_dedup.assert_equal(deduplicate_exactly(sparse.csr_array(X), 0.06, "manhattan"), dense)


def unmix(x):
    """The inverse of `sketches.mix`."""
    x = (x ^ x >> 31 ^ x >> 62) * pow(0x94D049BB133111EB, -1, 2**64) % 2**64
    x = (x ^ x >> 27 ^ x >> 54) * pow(0xBF58476D1CE4E5B9, -1, 2**64) % 2**64
    return x ^ x >> 30 ^ x >> 60


@pytest.mark.slow
def test_minhash_finds_a_pair_on_columns_whose_unsalted_hashes_would_collide():
    rng = np.random.default_rng(0)
    n = 20_000
    shared = [unmix(a << 27 | b << 59 | c << 44) for a, b, c in np.ndindex(32, 32, 32)]
    shared = np.array([column for column in shared if column < 2**63 - 1])
    larger = np.append(shared, rng.integers(2**62, size=len(shared) // 10))
    rows = [*rng.integers(2**62, size=(n, 30)), shared, larger]
    columns = np.concatenate(rows)
    starts = np.cumsum([0, *map(len, rows)])
    X = sparse.csr_array((np.ones(len(columns)), columns, starts), (n + 2, 2**63 - 1))
    for seed in range(3):
        with expect_joins(force=True):
            result = sl.deduplicate(X, 0.1, "weighted_jaccard", delta=1e-6, rng=seed)
        assert result.removed.tolist() == [n + 1]
