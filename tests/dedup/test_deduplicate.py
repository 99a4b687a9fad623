"""`deduplicate` equals the sequential greedy; its result's methods; its argument checks."""

import pickle

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.naive_dedup import assert_equal, order_of
from samples import TYPICAL_METRICS, Interrupter, radius_for, rows_for

matplotlib.use("agg")


MODES = [(0, True), (90, True), (90, False), (0, False)]  # (n_reference, within)


def check(X, radius, metric, *, against, within, distances, to_reference, tolerance=0.0):
    """Compare both calls with the sequential greedy, for each kind of `keep`."""
    n = len(distances)
    for keep in "first", "last", "random", np.random.default_rng(n).integers(9, size=n):
        order = order_of(keep, n, seed=7)
        expected = naive_dedup.deduplicate(distances, radius, order, to_reference, within=within)
        options = {"keep": keep, "against": against, "within": within, "rng": 7}
        result = sl.deduplicate(X, radius, metric, **options)
        assert_equal(result, expected, tolerance)
        assert result.certain
        count = sl.estimate_duplicates(X, radius, metric, eps=0.9, delta=1e-4, **options)
        assert count.lower <= n - len(result.kept) <= count.upper


@pytest.mark.parametrize("dims", [2, 40])
@pytest.mark.parametrize("metric", TYPICAL_METRICS)
def test_each_kind_of_metric(metric, dims):
    rows = rows_for(metric, 1200, dims, np.random.default_rng(dims))
    distances = naive.distances(rows, metric)
    for (n_reference, within), edge_density in zip(MODES, (0.05, 0.004, 0.02, 0.02), strict=True):
        check(
            rows[n_reference:],
            radius_for(distances, edge_density),
            metric,
            against=rows[:n_reference] if n_reference or not within else None,
            within=within,
            distances=distances[n_reference:, n_reference:],
            to_reference=distances[n_reference:, :n_reference] if n_reference else None,
            tolerance=1e-7,
        )


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 150), st.integers(0, 20), st.integers(1, 6), st.booleans(), st.integers(0, 3))
def test_ties_in_distances(n, n_reference, dims, within, radius):
    rows = np.random.default_rng(n).integers(5, size=(n_reference + n, dims)).astype(float)
    distances = naive.distances(rows, "manhattan")
    check(
        rows[n_reference:],
        radius,
        "manhattan",
        against=rows[:n_reference],
        within=within,
        distances=distances[n_reference:, n_reference:],
        to_reference=distances[n_reference:, :n_reference],
    )


@pytest.mark.parametrize(("n_reference", "within"), MODES)
def test_shortest_paths(n_reference, within):
    rng = np.random.default_rng(n_reference)
    matrix = sparse.random_array((400, 400), density=0.004, rng=rng, format="csr")
    matrix.data = np.floor(6 * matrix.data)
    distances = dijkstra(matrix, directed=False)
    reference_nodes = rng.integers(400, size=n_reference // 9)
    check(
        matrix,
        5,
        "shortest_path",
        against=reference_nodes if n_reference or not within else None,
        within=within,
        distances=distances,
        to_reference=distances[:, reference_nodes],
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(("n_reference", "within"), MODES)
def test_precomputed_distances(n_reference, within, form):
    distances = naive.distances(np.random.default_rng(0).random((300, 2)), "euclidean")
    to_reference, among = np.hsplit(distances[n_reference:], [n_reference])
    check(
        form(among),
        0.05,
        "precomputed",
        against=form(to_reference) if n_reference or not within else None,
        within=within,
        distances=among,
        to_reference=to_reference,
    )


def test_a_graph_names_its_nodes():
    graph = nx.path_graph("dcba")
    result = sl.deduplicate(graph, 1, "shortest_path", against=["a"])
    assert result.labels[result.kept].tolist() == ["d"]
    assert result.match.tolist() == [-1, -1, 0, 0]
    assert result.to_frame()["node"].tolist() == list("dcba")


def test_a_python_function_is_called_only_on_the_pairs_of_the_greedy():
    pairs = []

    def metric(a, b):
        pairs.append((a, b))
        return abs(a - b)

    line = np.random.default_rng(0).permutation(200)
    result = sl.deduplicate(line.tolist(), 2, metric)
    distances = np.abs(line[:, None] - line)
    assert_equal(result, naive_dedup.deduplicate(distances, 2, range(200)))
    assert result.queries == len(pairs) == naive.greedy_queries(distances <= 2, range(200))


@pytest.mark.parametrize("dims", [2, 12])
def test_adding_a_batch_equals_one_call_on_all_rows(dims):
    X = np.random.default_rng(0).random((30_000, dims))
    radius = {2: 0.004, 12: 0.5}[dims]
    whole = sl.deduplicate(X, radius)
    old = sl.deduplicate(X[:20_000], radius)
    new = sl.deduplicate(X[20_000:], radius, against=X[old.kept])
    assert np.array_equal(whole.mask, np.append(old.mask, new.mask))
    assert not new.mask.all()
    matched = new.match >= 0
    assert np.array_equal(matched, whole.representative[20_000:] < 20_000)
    representative = 20_000 + new.representative[~matched]
    assert np.array_equal(whole.representative[20_000:][~matched], representative)
    assert np.array_equal(whole.distance[20_000:][~matched], new.distance[~matched])
    _, nearest = KDTree(X[old.kept]).query(X[20_000:][matched])
    assert np.array_equal(new.match[matched], nearest)


def test_keep_random_uses_the_order_of_greedy_mis():
    X = np.random.default_rng(0).random((5000, 5))
    members = sl.greedy_mis(sl.radius_graph(X, 0.2), rng=3)
    assert np.array_equal(sl.deduplicate(X, 0.2, keep="random", rng=3).kept, np.sort(members))


DAYS = ["2020-01-02", "2021-01-01", "2021-01-01"]


@pytest.mark.parametrize(
    "scores",
    [
        [1, 2, 2],
        [-np.inf, np.inf, 0],
        [False, True, True],
        np.array([2**63, 2**63 + 1, 0], np.uint64),
        np.array([-(2**63), 1 - 2**63, -(2**63)]),
        pd.Series([1, 2, 2], index=[9, 8, 7], dtype="Int64"),
        pd.DataFrame({"score": [1.0, 2, 2]}),
        pl.Series([1, 2, 2]),
        np.array(DAYS, "M8[D]"),
        pd.Series(pd.to_datetime(DAYS, utc=True)),
    ],
    ids=range(10),
)
def test_scores_of_every_type(scores):
    assert sl.deduplicate([0, 0, 0], 0, keep=scores).kept.tolist() == [1]


RESULT = sl.deduplicate([0, 10, 1, 2.5, 20, 11.5, 31], 2, keep="last", against=[30])


def test_the_repr_and_the_methods_of_a_result():
    result = pickle.loads(pickle.dumps(RESULT))
    assert (
        repr(result) == "Deduplication(4 of 7 rows kept, 3 removed within 2, 1 of them for a match)"
    )
    groups = {kept: rows.tolist() for kept, rows in result.groups().items()}
    assert groups == {0: [0], 3: [3, 2], 4: [4], 5: [5, 1]}
    assert list(result.groups(min_size=2)) == [3, 5]
    assert result.removed.tolist() == [1, 2, 6]
    assert result.doubtful(2).tolist() == [(1, -1, 5, 1.5), (2, -1, 3, 1.5)]
    assert sl.deduplicate([], 1).groups() == {}
    assert not len(sl.deduplicate([1], 1).doubtful())


def test_frames_and_the_plot():
    from matplotlib import pyplot

    for frame, kind in (RESULT.to_frame(), pd.DataFrame), (RESULT.to_frame("polars"), pl.DataFrame):
        assert isinstance(frame, kind)
        assert list(frame["kept"]) == RESULT.mask.tolist()
        assert list(frame.columns) == ["row", "kept", "match", "representative", "distance"]
    assert sum(bar.get_height() for bar in RESULT.plot().patches) == 3
    assert not sl.deduplicate([0, 1], 0).plot().patches
    pyplot.close("all")


X = np.random.default_rng(0).random((6, 3))


@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "best"}, "keep must be 'first'"),
        ({"keep": [1, 2]}, "one score for each of 6 rows"),
        ({"keep": X}, r"not shape \(6, 3\)"),
        ({"keep": [1, 2, np.nan, 4, 5, 6]}, "keep has NaN.* row 2"),
        ({"keep": pd.Series([1, None] * 3, dtype="Int64")}, "keep has .* row 1"),
        ({"keep": list("abcdef")}, "keep must hold real numbers"),
        ({"keep": None}, "keep must be"),
        ({"against": X[:, :2]}, "against has 2 columns"),
        ({"against": X * [1, np.nan, 1]}, "against has NaN in row 0"),
        ({"against": [list("abc")]}, "against must hold real numbers"),
        ({"within": "no"}, "within must be True or False"),
        ({"delta": 1}, "delta must be"),
    ],
)
def test_bad_arguments(call, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(X, 0.1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates])
def test_ctrl_c(call):
    points = np.random.default_rng(0).random((3_000_000, 8))
    options = {"eps": 0.001} if call is sl.estimate_duplicates else {}
    call(points[:20_000], 0.0, "manhattan", **options)
    with pytest.raises(KeyboardInterrupt):
        call(points, 0.0, "manhattan", progress=Interrupter, **options)
