"""Every form of input gives the same answer as a clean array, and bad input a clear error."""

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
from rdkit import DataStructs
from scipy import sparse

import sublinear as sl

CLEAN = np.random.default_rng(0).integers(0, 4, (1500, 7)).astype(float)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def misaligned(X):
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "list of arrays": list,
    "objects": lambda X: X.astype(object),
    "pandas": lambda X: pd.DataFrame(X, index=np.arange(len(X))[::-1]),
    "pandas, mixed": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "float32", 2: "uint8"}),
    "pandas column": lambda X: pd.Series(list(X), index=np.arange(len(X)) + 9),
    "frame of one column": lambda X: pd.DataFrame({"vector": list(X)}),
    "polars": lambda X: pl.DataFrame(X),
    "polars lists": lambda X: pl.Series(X.tolist()),
    "polars arrays": lambda X: pl.Series(X),
    "Fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "read-only": read_only,
    "misaligned": misaligned,
    "nothing masked": np.ma.masked_array,
    "sparse": sparse.csr_array,
    "sparse, COO": lambda X: sparse.coo_matrix(X.astype(np.int16)),
    **{
        dtype: lambda X, dtype=dtype: X.astype(dtype)
        for dtype in ["f2", "f4", "g", "u1", "i2", "u2", "i4", "u8", ">f8", ">f4", ">f2", ">i4"]
    },
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_gives_the_same_answer(form):
    X = FORMS[form](CLEAN)
    for metric, radius in [("euclidean", 1.5), ("jaccard", 0.2)]:
        graph = sl.radius_graph(X, radius, metric, check=metric != "jaccard")
        clean = sl.radius_graph(CLEAN != 0 if metric == "jaccard" else CLEAN, radius, metric)
        assert np.array_equal(sl.greedy_mis(graph, rng=0), sl.greedy_mis(clean, rng=0))
        expected = sl.estimate_mis(clean, eps=0.6, rng=0)
        assert repr(sl.estimate_mis(graph, eps=0.6, rng=0)) == repr(expected)


@pytest.mark.slow
def test_booleans_fingerprints_and_flat_arrays_match_dense_rows():
    def members(X, radius, metric):
        return sl.greedy_mis(sl.radius_graph(X, radius, metric), rng=0).tolist()

    bits = np.random.default_rng(0).random((300, 21)) < 0.3
    fingerprints = [
        DataStructs.CreateFromBitString("".join("01"[b] for b in row.tolist())) for row in bits
    ]
    for metric, radius in [("euclidean", 2), ("hamming", 4 / 21), ("tanimoto", 0.5)]:
        for X in (bits, fingerprints, pd.Series(fingerprints)):
            assert members(X, radius, metric) == members(bits.astype(float), radius, metric)
    packed = np.packbits(np.pad(bits, ((0, 0), (0, 43))), axis=1)
    for X in (bits, fingerprints, packed, packed.view(">u2"), packed.view(np.uint64).ravel()):
        assert members(X, 4, "bit_hamming") == members(bits, 4 / 21, "hamming")
    line = CLEAN[:, 0] * CLEAN[:, 1]
    for X in (line, line.tolist(), pd.Series(line), pl.Series(line)):
        assert members(X, 1, "euclidean") == members(line[:, None], 1, "euclidean")


def test_a_list_of_64_bit_hashes():
    graph = sl.radius_graph([2**63 + 5, 3, 2**63 + 4, 2**63 + 2], 1, "bit_hamming")
    assert sl.greedy_mis(graph, order=range(4)).tolist() == [0, 1, 3]


def test_sparse_rows_stay_sparse_and_unchanged():
    data = np.array([1.0, 2, 0, 3, 3])
    indices = np.array([10**11, 10**11, 5, 10**11, 7])
    X = sparse.csr_array((data.copy(), indices.copy(), [0, 3, 4, 5]), shape=(3, 10**12))
    assert sl.greedy_mis(sl.radius_graph(X, 0, "jaccard"), order=[0, 1, 2]).tolist() == [0, 2]
    assert sl.greedy_mis(sl.radius_graph(X, 0), order=[0, 1, 2]).tolist() == [0, 2]
    assert np.array_equal(X.data, data)
    assert np.array_equal(X.indices, indices)


def test_pairs_in_every_form_give_the_same_forest():
    pairs = np.array([[0, 5], [7, 2]])
    cost = sl.steiner_forest(CLEAN, pairs).cost
    for form in [
        pairs.astype(float),
        pairs.astype(">u1"),
        pd.DataFrame(pairs).astype("Int64"),
        pl.DataFrame(pairs, orient="row"),
        zip([0, 7], [5, 2], strict=True),
        {(0, 5), (7, 2)},
    ]:
        assert sl.steiner_forest(CLEAN, form).cost == cost


def test_the_callers_arrays_are_not_modified():
    X = CLEAN.copy()
    order = np.arange(1500)[::-1].copy()
    pairs = np.arange(20).reshape(-1, 2)
    result = sl.estimate_mis(sl.radius_graph(X, 0.1, "cosine"), order=order)
    sl.estimate_steiner_forest(X, pairs, build=False)
    assert np.array_equal(X, CLEAN)
    assert X.flags.writeable
    assert order.flags.writeable
    assert order[0] == 1499
    assert not np.shares_memory(order, result.order)
    assert np.array_equal(pairs.ravel(), np.arange(20))


def rows_with(value, dtype=float):
    """Clean rows, except for `value` in row 7, column 2."""
    X = CLEAN[:10].astype(dtype)
    X[7, 2] = value
    return X


@numba.njit
def returns_nan(a, b):
    return np.nan


BAD_POINTS = [
    (rows_with(np.nan), "euclidean", "X has NaN in row 7, column 2"),
    (rows_with(-np.inf, "f2"), "jaccard", "X has infinity in row 7"),
    (rows_with(np.inf, ">f2"), "cosine", "X has infinity in row 7"),
    (sparse.csr_array(rows_with(np.nan)), "cosine", "X has NaN or infinity in row 7"),
    (rows_with(None, object), "euclidean", "missing value in row 7, column 2"),
    (rows_with("3", object).tolist(), "euclidean", "'3' in row 7, column 2"),
    (np.ma.masked_equal(rows_with(9), 9), "euclidean", "masked value in row 7"),
    (list(np.ma.masked_equal(rows_with(9), 9)), "euclidean", "masked value in row 7"),
    ([[1, 2], [3, 4], [5]], "euclidean", "ragged: row 2"),
    (pd.Series([[1, 2], [3], [4, 5]]), "euclidean", "ragged: row 1"),
    (pd.Series([[1, 2], None]), "euclidean", "missing value .* in row 1"),
    (pd.DataFrame({"x": [1, 2], "city": ["7", "b"]}), "euclidean", "column 'city'"),
    (pd.DataFrame({"day": pd.to_datetime(["2020-01-01"])}), "euclidean", "column 'day'"),
    (pl.DataFrame({"x": [1, 2], "city": ["a", "b"]}), "euclidean", "column 'city'"),
    (pd.DataFrame({"x": [1, pd.NA]}, dtype="Int64"), "euclidean", "column 'x'.* row 1"),
    (pl.DataFrame({"x": [1, None]}), "euclidean", "column 'x'.* row 1"),
    (CLEAN + 1j, "euclidean", "X must hold real numbers"),
    (np.zeros((2, 2, 2)), "euclidean", r"X must have shape.*\(2, 2, 2\)"),
    (np.zeros((2, 0)), "euclidean", "X must have shape"),
    (np.array(1.0), "euclidean", "X must"),
    (None, "euclidean", "X must be an array"),
    ([[0, 0], [90.5, 0]], "great_circle", "latitude 90.5 in row 1"),
    ([[0, 0], [-45, 0]], "haversine", "row 1.*takes radians"),
    (CLEAN, "great_circle", r"shape \(n, 2\)"),
    (CLEAN, "bit_hamming", "packed unsigned"),
    ([DataStructs.ExplicitBitVect(8), None], "tanimoto", "None in row 1"),
    ([DataStructs.ExplicitBitVect(k) for k in (8, 9)], "tanimoto", "ragged: row 1"),
    (CLEAN, "euclid", "metric 'euclid' is unknown.*chebyshev.*tanimoto"),
    (CLEAN, 2, "metric 2 is unknown"),
    (CLEAN, "precomputed", "square or condensed"),
    ([1.0, 2.0], "precomputed", "square or condensed"),
    ([[0, 1], [-1, 0]], "precomputed", "negative distance -1 in row 1"),
    ([[0, 1], [2, 0]], "precomputed", "symmetric"),
    (CLEAN, "shortest_path", "needs a weighted"),
    (CLEAN[:3], returns_nan, r"metric returned nan for rows \d and \d"),
    (CLEAN[:3], lambda a, b: -1, "metric returned -1"),
    (CLEAN[:3], lambda a, b: None, "metric must return one number"),
    (CLEAN[:3], lambda a, b: a - b, "metric must return one number"),
    (CLEAN[:3], numba.njit(lambda a: 0.0), "metric does not"),
]


@pytest.mark.parametrize(("X", "metric", "message"), BAD_POINTS, ids=[c[2] for c in BAD_POINTS])
def test_bad_points_raise_a_clear_error(X, metric, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.estimate_mis(sl.radius_graph(X, 0.5, metric))


GRAPH = sl.radius_graph(CLEAN[:4], 1)
DAMAGED = sparse.csr_array(np.eye(3))
DAMAGED.indices[1] = 99

BAD_CALLS = [
    (lambda: sl.radius_graph(CLEAN, -1), "radius must not be negative"),
    (lambda: sl.radius_graph(CLEAN, np.nan), "radius must be finite"),
    (lambda: sl.radius_graph(CLEAN, "1"), "radius must be a number"),
    (lambda: sl.radius_graph(CLEAN, 1, batched=True), "batched applies"),
    (lambda: sl.mis_curve(CLEAN, [1, -2]), "radii must not be negative, but row 1"),
    (lambda: sl.mis_curve(CLEAN, [1, np.inf]), "radii has infinity in row 1"),
    (lambda: sl.radius_for_size(CLEAN, 2.5), "size must be a whole number"),
    (lambda: sl.implicit_graph(-1, max), "n must be a whole number"),
    (lambda: sl.implicit_graph(3, None), "adjacent must be a function"),
    (lambda: sl.implicit_graph(3, max, CLEAN), "args must be a tuple"),
    (lambda: sl.estimate_mis(GRAPH, eps=1), "eps must be strictly between"),
    (lambda: sl.estimate_mis(GRAPH, delta=0), "delta must be strictly between"),
    (lambda: sl.estimate_mis(GRAPH, workers=0), "workers must be"),
    (lambda: sl.estimate_mis(GRAPH, max_queries=-1), "max_queries must be"),
    (lambda: sl.estimate_mis(GRAPH, memory="lots"), "memory must be"),
    (lambda: sl.estimate_mis(GRAPH, progress="yes"), "progress must be"),
    (lambda: sl.estimate_mis(GRAPH, rng="seed"), "rng must be"),
    (lambda: sl.estimate_mis(CLEAN), "graph must be a square.*radius_graph"),
    (lambda: sl.estimate_mis([[0, 1], [0, 0]]), "graph must be symmetric"),
    (lambda: sl.estimate_mis(np.tri(5000, dtype=bool)), "graph must be symmetric"),
    (lambda: sl.estimate_mis(np.diag([False, True, False], 4997)), "row 1, column 4998 is 1"),
    (
        lambda: sl.steiner_forest(np.eye(600, k=599), [], metric="precomputed"),
        "X must be symmetric",
    ),
    (lambda: sl.estimate_mis([[0, 0.5], [0.5, 0]]), "graph must hold 0 or 1"),
    (lambda: sl.estimate_mis([[0, 1], [np.nan, 0]]), "graph has NaN in row 1"),
    (lambda: sl.estimate_mis(DAMAGED), "graph is a damaged sparse matrix"),
    (lambda: sl.greedy_mis(GRAPH, order=[0, 1, 1, 3]), "order must be a permutation, but row 2"),
    (lambda: sl.greedy_mis(GRAPH, order=[0, 1, 2]), "order must be a permutation of shape"),
    (lambda: sl.greedy_mis(GRAPH, order=[0, 1, 2, 4]), "order has 4 in row 3"),
    (lambda: sl.MISOracle(GRAPH).contains([0, -1]), "vertices has -1 in row 1"),
    (lambda: sl.MISOracle(GRAPH).contains(0.5), "vertices has 0.5"),
    (lambda: sl.MISOracle(GRAPH).contains([True]), "vertices must hold whole numbers"),
    (lambda: sl.steiner_forest(CLEAN, [(0, 1), (2, 1500)]), "pairs has 1500 in row 1"),
    (lambda: sl.steiner_forest(CLEAN, [(0, 1), (np.nan, 2)]), "pairs has nan in row 1"),
    (lambda: sl.steiner_forest(CLEAN, [(0, 1), (2,)]), "pairs is ragged: row 1"),
    (lambda: sl.steiner_forest(CLEAN, [0, 1]), r"pairs must have shape \(k, 2\)"),
    (lambda: sl.steiner_forest(CLEAN, groups=[[0, 1], [2.5]]), r"groups\[1\] has 2.5"),
    (lambda: sl.steiner_forest(CLEAN, groups=[0, 1]), r"groups\[0\] must be a flat set"),
    (lambda: sl.steiner_forest(CLEAN), "either pairs or groups"),
    (lambda: sl.steiner_forest([-1e308, 1e308], [(0, 1)]), "too large"),
    (lambda: sl.estimate_steiner_forest(CLEAN, [(0, 1)], metric="cosine"), "use 'angular'"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS, ids=[case[1] for case in BAD_CALLS])
def test_bad_arguments_raise_a_clear_error(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
