"""Input that looks like a mistake is accepted with one warning. Other input gives none."""

import networkx as nx
import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import sublinear as sl
from samples import Slices

RNG = np.random.default_rng(0)
POINTS = RNG.random((30, 8))
BITS = (POINTS < 0.5).astype(np.uint8)
COUNTS = RNG.poisson(1, (30, 8))
SIMILARITIES = 1 / (1 + np.abs(POINTS[:, :1] - POINTS[:, 0]))
PAIRS = [(0, 1), (1, 2)]


def similarity(a, b):
    return 1 / (1 + abs(a[0] - b[0]))


# For each expected warning, an `X` and a metric that cause it.
SUSPICIOUS = {
    "'row_id' beside the vectors in 'v'": (
        pd.DataFrame({"row_id": range(30), "v": list(POINTS)}),
        "angular",
    ),
    r"'id' beside.*X\['v'\]": (pl.DataFrame({"v": POINTS, "id": range(30)}), "euclidean"),
    "'km'.*weight=": (nx.Graph([(0, 1, {"km": 2, "toll": True}), (1, 2)]), "shortest_path"),
    "1 of the graph's 2 edges": (nx.Graph([(0, 1, {"weight": 2}), (1, 2)]), "euclidean"),
    "similarities.*1 - X": (SIMILARITIES, "precomputed"),
    "similarities": (sparse.csr_array(SIMILARITIES), "precomputed"),
    "like a similarity": (POINTS, similarity),
    "weighted_jaccard": (COUNTS, "tanimoto"),
    "'weighted_jaccard' for counts": (sparse.csr_array(COUNTS), "jaccard"),
    "for counts": (Slices(COUNTS), "jaccard"),
    "'hamming' for MinHash": (RNG.integers(1, 2**32, (30, 8), np.uint64), "jaccard"),
    "bit_jaccard": (pd.DataFrame(np.packbits(POINTS < 0.5, axis=1)), "jaccard"),
    "only ask which columns": (POINTS, "jaccard"),
    "values from 0.0 to 3.0": (np.diag([1.0] * 211 + [3] + [1] * 88), "jaccard"),
    "at 100 from itself": (["ab", "ac", "ad"], lambda a, b: 100 if a == b else 50),
    "convert it to int8": (RNG.integers(-128, 128, (30, 8)), "bit_hamming"),
}
CALLS = {
    "greedy": lambda X, metric: sl.greedy_mis(sl.radius_graph(X, 0.3, metric)),
    "curve": lambda X, metric: sl.mis_curve(X, [0.1, 0.3], metric=metric),
    "deduplicate": lambda X, metric: sl.deduplicate(X, 0.3, metric),
    "estimate_duplicates": lambda X, metric: sl.estimate_duplicates(X, 0.3, metric),
    "forest": lambda X, metric: sl.steiner_forest(X, PAIRS, metric=metric),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("message", SUSPICIOUS)
def test_one_warning_at_the_callers_line(message, call):
    X, metric = SUSPICIOUS[message]
    with pytest.warns(sl.InputWarning, match=message) as caught:
        CALLS[call](X, metric)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_whose_integers_are_rounded_for_a_function_warns(frame):
    with pytest.warns(sl.InputWarning, match="rounded to float64"):
        sl.radius_graph(frame({"t": [2**60, 2**60 + 1], "x": [0.5, 1]}), 0.3, similarity)


def test_a_compiled_similarity_warns():
    with pytest.warns(sl.InputWarning, match="like a similarity"):
        sl.radius_graph(POINTS, 0.3, numba.njit(similarity))


@pytest.mark.parametrize(
    ("X", "radius", "metric", "hint"),
    [
        (BITS, 6, "hamming", "bit_hamming"),
        (Slices(BITS), 1, "hamming", "bit_hamming"),
        (POINTS[:, :2], 15, "haversine", "great_circle"),
        (POINTS[:, :2], 50_000, "great_circle", "not metres"),
        (POINTS, 10, "angular", "radians"),
        (POINTS, 2, "cosine", "1 minus"),
        (BITS, 80, "tanimoto", "fraction"),
        (BITS, 64, "bit_hamming", "exceeds 64"),
    ],
)
def test_a_radius_that_joins_every_pair_warns(X, radius, metric, hint):
    for call in (sl.radius_graph, sl.deduplicate):
        with pytest.warns(sl.InputWarning, match=f"joins every pair.*{hint}"):
            call(X, radius, metric)


def undefined_on_equal_items(a, b):
    return {(0, 1): 0.5, (0, 2): 0.5, (1, 2): 0.5}[min(a, b), max(a, b)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", CALLS)
def test_ordinary_input_gives_no_warning(call):
    distances = np.abs(POINTS[:, :1] - POINTS[:, 0])
    for X, metric in [
        (BITS, "jaccard"),
        (255 * BITS, "jaccard"),
        (-BITS.view(np.int8), "jaccard"),
        (BITS * POINTS, "jaccard"),
        (COUNTS, "weighted_jaccard"),
        (pd.DataFrame(POINTS).assign(count=COUNTS[:, 0]), "euclidean"),
        (pl.DataFrame({"a": POINTS, "b": POINTS}), "euclidean"),
        (nx.path_graph(3), "euclidean"),
        (nx.Graph([(0, 1, {"name": "A1", "toll": True}), (1, 2)]), "shortest_path"),
        (distances + 1e-4 * np.eye(30), "precomputed"),
        (POINTS, lambda a, b: np.sqrt(1e-8 + (a[0] - b[0]) ** 2)),
        (range(3), undefined_on_equal_items),
    ]:
        assert CALLS[call](X, metric) is not None


@pytest.mark.filterwarnings("error")
def test_stored_zeros_on_the_diagonal_or_as_padding_give_no_warning():
    matrix = sparse.coo_array(([0.0, 1.0], ([0, 0], [0, 3])), (4, 4))
    for graph in (matrix, matrix.tobsr((2, 2)), matrix.todia()):
        assert sl.greedy_mis(graph, order=range(4)).tolist() == [0, 1, 2]
