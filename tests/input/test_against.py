"""`against` and `X`, in whatever forms, become the items that one array of both would be."""

import tracemalloc

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
from rdkit import DataStructs
from scipy import sparse
from scipy.spatial.distance import squareform

import naive
import sublinear as sl
from samples import TYPICAL_METRICS, all_distances, rows_for
from sublinear._data.items.source import as_source

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(1, (12, 5))
BITS = RNG.random((12, 16)) < 0.4


def check(against, X, metric, expected, m=5, batched=False):
    source = as_source(X, metric, batched, against=against)
    off_diagonal = 1 - np.eye(len(expected))
    assert source.n_reference == m
    assert np.allclose(all_distances(source), expected * off_diagonal, rtol=1e-12, atol=0)


@pytest.mark.parametrize("metric", TYPICAL_METRICS)
def test_each_kind_of_metric_and_empty_sides(metric):
    X = rows_for(metric, 12, 9, np.random.default_rng(1))
    distances = naive.distances(X, metric)
    for m in (0, 5, 12):
        check(X[:m], X[m:], metric, distances, m)
        check(X[:m].tolist(), X[m:].tolist(), metric, distances, m)
    assert as_source([], metric, against=[]).n == 0


@pytest.mark.parametrize("metric", ["manhattan", "weighted_jaccard"])
def test_numbers_in_unlike_forms(metric):
    forms = [np.float16, np.uint8, sparse.coo_array, pd.DataFrame, pl.Series]
    for first in forms:
        for second in forms:
            check(first(COUNTS[:5]), second(COUNTS[5:]), metric, naive.distances(COUNTS, metric))


def test_mixed_types_lose_nothing():
    for against, X, distance in [
        (np.float32([0.1]), [0.1], float(np.float32(0.1)) - 0.1),
        (np.int8([-1]), np.uint8([255]), 256),
        (np.int64([2**60]), np.uint64([2**60 + 1]), 1),
        (np.int64([2**60 + 1]), [2.0**60], 1),
        (sparse.csr_array([[2**60]]), [2**60 + 1], 1),
    ]:
        check(against, X, "manhattan", np.full((2, 2), distance), 1)


def fingerprints(bits):
    return [DataStructs.CreateFromBitString("".join(map(str, row))) for row in bits.astype(int)]


def test_bits_in_unlike_forms():
    def packed(bits):
        return np.packbits(bits, axis=1)

    def numbers(bits):
        return packed(bits).view(">u2").ravel().astype(np.uint16)

    def texts(bits):
        return [bytes(row).hex() for row in packed(bits)]

    for metric, naive_metric, forms in [
        ("bit_hamming", "manhattan", [np.array, fingerprints, packed, numbers, texts]),
        ("bit_jaccard", "jaccard", [numbers, lambda bits: numbers(bits).tolist()]),
        ("hamming", "hamming", [np.array, fingerprints, np.float64, sparse.csr_array]),
        ("jaccard", "jaccard", [np.array, fingerprints, np.float64, sparse.csr_array]),
    ]:
        for first in forms:
            for second in forms:
                check(
                    first(BITS[:5]), second(BITS[5:]), metric, naive.distances(BITS, naive_metric)
                )


def test_sets_share_one_vocabulary():
    sets = [{f"w{k}" for k in np.flatnonzero(row)} for row in BITS]
    check(sets[:5], pd.Series(sets[5:]), "jaccard", naive.distances(BITS, "jaccard"))


def test_frames_are_matched_by_name():
    frame = pd.DataFrame(COUNTS, columns=["lat", "lon", "c", "d", "e"])
    against = pl.from_pandas(frame.iloc[:5, ::-1])
    check(against, frame[5:], "euclidean", naive.distances(COUNTS, "euclidean"))
    check(against, COUNTS[5:, :2], "great_circle", naive.distances(COUNTS[:, :2], "great_circle"))
    check(against, frame[5:], taxicab.py_func, naive.distances(COUNTS, "manhattan"))


@numba.njit
def taxicab(a, b):
    return np.abs(a - b).sum() if a[0] < 99 else np.nan


def test_functions():
    distances = naive.distances(COUNTS, "manhattan")
    against = COUNTS[:5].tolist()
    X = COUNTS[5:] * 1.0
    for metric in (taxicab, taxicab.py_func):
        check(against, X, metric, distances)
        check([], X, metric, distances[5:, 5:], 0)
        with pytest.raises(ValueError, match="row 0 of against and row 0 of X"):
            all_distances(as_source(X, metric, against=[[99.0] * 5]))
    check(against, X, lambda a, b: np.abs(a - b).sum(axis=1), distances, batched=True)
    check(np.array(["ab"]), ["b"], naive.edit_distance, np.ones((2, 2)), 1)


def test_precomputed():
    distances = naive.distances(COUNTS, "euclidean")
    for X in (distances[5:, 5:], squareform(distances[5:, 5:])):
        source = as_source(X, "precomputed", against=distances[5:, :5])
        found = all_distances(source)
        assert source.n_reference == 5
        assert np.array_equal(found[5:], distances[5:])
        assert np.array_equal(found, found.T)
        check(np.empty((7, 0)), X, "precomputed", distances[5:, 5:], 0)


def test_one_copy():
    against = np.ones((20_000, 50), np.int16)
    X = np.ones((20_000, 50), np.float16)
    tracemalloc.start()
    size = as_source(X, "cosine", against=against).space.query_rows.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size == 8_000_000 and peak < 1.1 * size


def test_packed_bits_of_unlike_signs_are_copied_once():
    X = np.random.default_rng(0).integers(256, size=(100_000, 32), dtype=np.uint8)
    tracemalloc.start()
    rows = as_source(X, "bit_hamming", against=X.view(np.int8)).space.query_rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * rows.nbytes
    assert np.array_equal(rows[: len(X)], rows[len(X) :])


@pytest.mark.parametrize(
    ("against", "X", "metric", "message"),
    [
        ([[1, 2]], [[1, 2, 3]], "cosine", "against has 2 columns, but X has 3"),
        (sparse.eye_array(2), [[1, 2, 3]], "cosine", "against has 2 columns"),
        (["ff"], ["ffff"], "bit_hamming", "against has 8 bits, but X has 16"),
        ([1, np.nan], [1], "euclidean", "against has NaN in row 1"),
        ([1, 2], [np.nan], "euclidean", "X has NaN in row 0"),
        ([[0, 0], [91, 0]], [[0, 0]], "great_circle", "against has latitude 91 in row 1"),
        ([[1, 0]], [{1}], "jaccard", "X holds sets.*against must"),
        ([[1.5]], [[1]], "bit_hamming", "against must hold packed"),
        ([[1, 1]], np.zeros((2, 2)), "precomputed", r"against must have shape \(2, m\)"),
        (
            [[1], [-1]],
            np.zeros((2, 2)),
            "precomputed",
            "against has the negative distance -1 in row 1",
        ),
        ([[1.0, 2]], np.ones((1, 3)), taxicab.py_func, "against has 2 columns"),
    ],
)
def test_errors_name_their_side(against, X, metric, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_source(X, metric, against=against)


def test_guesses_name_their_side():
    with pytest.raises(ValueError, match="against does not look like sets"):
        sl.deduplicate(COUNTS > 0, 0.1, "jaccard", against=COUNTS + 1)
