"""Input that looks like a mistake is refused, unless `check=False`. Similar input is read."""

import inspect
from collections import namedtuple

import geopandas as gpd
import networkx as nx
import numba
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import shapely
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

import sublinear as sl
from samples import Slices

N = 40
RNG = np.random.default_rng(0)
ROWS = np.arange(N)
POINTS = RNG.normal(size=(N, 4))
FRAME = pd.DataFrame(POINTS, columns=list("abcd"))
SHUFFLED = FRAME.sample(frac=1, random_state=0)
DISTANCES = cdist(POINTS, POINTS)
SIMILARITIES = 1 / (1 + DISTANCES)
NEAR = (DISTANCES < 1.5) & (DISTANCES > 0)
EMBEDDINGS = RNG.normal(size=(N, 32))
HASHES = RNG.integers(2**64, size=N, dtype=np.uint64)
BITS = RNG.random((N, 64)) < 0.3
COUNTS = RNG.poisson(0.2, (N, 32))
TOKENS = RNG.integers(1, 30_000, (N, 16))
SINGAPORE = np.array([1.3, 103.8]) + 0.1 * RNG.random((N, 2))
EUROPE = np.array([40, -5]) + 20 * RNG.random((N, 2))
LON_LAT = gpd.GeoSeries.from_xy(EUROPE[:, 1], EUROPE[:, 0], crs=4326)
PLACES = pd.DataFrame(EUROPE, columns=["lat", "lon"])
EDGES = nx.to_pandas_edgelist(nx.cycle_graph(5))
NANOSECONDS = 1_700_000_000 * 10**9 + np.array([1, 10**8 + 3, 10**17 + 7])
REPEATED = sparse.coo_array(([0.2, 0.2], ([0, 0], [1, 1])), shape=(2, 2))
HINT = "check=False$"


def similarity(a, b):
    return 1 / (1 + abs(a[0] - b[0]))


def half_copied_texts():
    words = RNG.integers(5000, size=(N, 30)).astype(str)
    words[N // 2 :, :15] = words[: N // 2, :15]
    return sl.shingles([" ".join(row) for row in words])


# The arguments of `deduplicate`, by the words of the error that they must give.
MISREAD = {
    "like an id or an index": [
        (FRAME.reset_index(), 0.1),
        (FRAME.assign(**{"Unnamed: 0": ROWS % 20}), 0.1, "cosine"),
        (FRAME.assign(customerId=HASHES >> 40), 0.1),
        (FRAME.assign(doc_id=1e6), 0.1, "cosine"),
        (pl.DataFrame({"": ROWS + 1, "a": POINTS[:, 0]}), 0.1),
        (pa.Table.from_pandas(SHUFFLED), 0.1),
        (list(FRAME.itertuples()), 0.1),
        (pd.DataFrame({"id": ROWS, "hash": HASHES}), 3, "bit_hamming"),
        (pd.DataFrame({"id": ROWS, "code": ROWS % 2}), 0.1, "hamming"),
    ],
    "beside the vectors in 'v'": [
        (pd.DataFrame({"year": 2026, "v": list(POINTS)}), 0.1, "angular"),
        (pl.DataFrame({"v": POINTS, "id": ROWS}), 0.1),
    ],
    "'year' of X stands beside": [(pd.DataFrame(EMBEDDINGS).assign(year=2026), 0.1, "cosine")],
    "list of edges": [
        (EDGES, 0.5),
        (pl.DataFrame({"km": [0.5, 2], "From_Node": [0, 1], "To_Node": [1, 2]}), 0.5),
        (pd.DataFrame({"u": [0, 1], "v": [1, 2], "length": [0.5, 2]}), 0.5),
    ],
    "holds latitudes and longitudes": [
        (LON_LAT, 50),
        (PLACES.assign(height=ROWS), 50),
        (FRAME.join(PLACES), 50),
        (pl.DataFrame({"INTPTLON": EUROPE[:, 1], "INTPTLAT": EUROPE[:, 0]}), 50),
        (list(map(namedtuple("Place", "lat lng")._make, EUROPE)), 50),
    ],
    "matrix of distances, similarities or edges": [
        (DISTANCES, 0.5),
        (Slices(DISTANCES), 0.5),
        (DISTANCES * RNG.uniform(1, 2, (N, N)), 0.5),
        (NEAR, 0.5),
        (np.corrcoef(EMBEDDINGS), 0.1),
    ],
    "graph of neighbours": [
        (sparse.csr_array(NEAR * DISTANCES), 0.5),
        (sparse.csr_array(np.triu(NEAR * DISTANCES)), 0.5),
        (sparse.csr_array(DISTANCES < 1.5), 0.5),
    ],
    "like hashes, but": [
        (HASHES, 3),
        (HASHES.tolist(), 1),
        (HASHES.reshape(-1, 4), 10),
        (HASHES.view(np.int64), 0.1, "hamming"),
        (HASHES.view(np.uint32), 0.1, "hamming"),
        (Slices(HASHES), 0.1, "hamming"),
    ],
    "which is the latitude": [
        (pd.DataFrame(EUROPE[:, ::-1], columns=["x", "y"]), 5, "great_circle"),
        (pl.DataFrame({"Länge": EUROPE[:, 1], "Breite": EUROPE[:, 0]}), 5, "great_circle"),
    ],
    "like degrees": [(SINGAPORE, 1e-4, "haversine"), (Slices(SINGAPORE), 1e-4, "haversine")],
    "X looks like radians": [
        (np.radians(EUROPE), 5, "great_circle"),
        (np.radians(EUROPE).round(5), 5, "great_circle"),
        (np.radians(SINGAPORE).astype(np.float32), 1, "great_circle"),
        (RNG.uniform((-1.5, -3), (1.5, 3), (N, 2)), 1, "great_circle"),
    ],
    "different heights": [(shapely.points(POINTS[:, :3]), 0.1)],
    "not look like sets": [
        (TOKENS, 0.2, "jaccard"),
        (Slices(TOKENS), 0.2, "jaccard"),
        (sparse.csr_array(TOKENS), 0.2, "jaccard"),
        (TOKENS * (np.arange(16) <= ROWS[:, None] % 6), 0.2, "jaccard"),
        (np.packbits(RNG.random((N, 512)) < 0.02, axis=1), 0.2, "tanimoto"),
        (pd.DataFrame(np.where(BITS, 1, -1)), 0.2, "jaccard"),
        (EMBEDDINGS, 0.2, "jaccard"),
    ],
    "only -1 and 1": [
        (np.where(BITS, 1, -1).astype(np.int8), 3, "bit_hamming"),
        (np.where(BITS, 1, -1).tolist(), 3, "bit_hamming"),
    ],
    "convert it to int8": [(RNG.integers(-128, 128, (N, 8)), 3, "bit_hamming")],
    "convert it to int32": [(HASHES.view(np.int32).tolist(), 3, "bit_hamming")],
    "like decimal": [([str(h) for h in HASHES], 3, "bit_hamming")],
    "hashes in hex": [([f"{h:016x}" for h in HASHES], 0.1, "hamming")],
    "vectors written as text": [
        ([str(row.tolist()) for row in 1 * BITS], 0.1, "hamming"),
        (["0 1 0 1", "0 1 1 0"], 0.1, "hamming"),
    ],
    "one number a row": [
        (EMBEDDINGS[0], 0.1, "cosine"),
        (Slices(EMBEDDINGS[0]), 0.1, "angular"),
        (sparse.csr_array(POINTS[:, :1]), 0.1, "cosine"),
    ],
    "rounded to float64": [
        ([[2**60, 0.5], [2**60 + 1, 0.5]], 0),
        (pd.DataFrame({"time": NANOSECONDS, "value": 0.5}), 100),
        ([2**100, 2**100 + 1], 3),
        (pl.DataFrame({"t": [2**60, 2**60 + 1], "x": [0.5, 1]}), 0.3, lambda a, b: 1),
    ],
    "matrix of similarities": [
        (SIMILARITIES, 0.5, "precomputed"),
        (100 * SIMILARITIES, 5, "precomputed"),
        (sparse.csr_array(SIMILARITIES), 0.5, "precomputed"),
        (BITS @ BITS.T.astype(int), 5, "precomputed"),
    ],
    "adjacency or connectivity": [
        (NEAR, 0.5, "precomputed"),
        (NEAR * DISTANCES, 0.5, "precomputed"),
        (squareform(NEAR * DISTANCES), 0.5, "precomputed"),
    ],
    "only marks": [
        (sparse.csr_array(NEAR), 0.5, "precomputed"),
        (sparse.csr_array(NEAR + 1.0 * (NEAR & (DISTANCES < 1))), 0.5, "precomputed"),
    ],
    "lower triangle": [(DISTANCES[np.tril_indices(N, -1)].tolist(), 0.5, "precomputed")],
    "more than once": [(REPEATED, 0.3, "precomputed")],
    "metric looks like a similarity": [
        (POINTS, 0.3, similarity),
        (POINTS, 0.3, numba.njit(similarity)),
        (["ab", "ac", "ad"], 10, lambda a, b: 100 if a == b else 50),
        (["ab", "ac", "ad"], 0, lambda a, b: a == b),
    ],
    "1 of the graph's 2 edges": [(nx.Graph([(0, 1, {"weight": 2}), (1, 2)]), 1)],
    "'km'.*weight=": [(nx.Graph([(0, 1, {"km": 2, "toll": True}), (1, 2)]), 1)],
}

# These are mistakes only in the calls on duplicates.
MISREAD_RADII = {
    "do not divide": [(EUROPE, 0.5 / 6371, "great_circle"), (EUROPE, 75 / 6378137, "great_circle")],
    "divide it by 6371": [(RNG.uniform(-1.5, 1.5, (N, 2)), 1, "haversine")],
    "exceeds a right angle": [(EMBEDDINGS, 2, "angular")],
    "counts bits: give the number": [(HASHES, 3 / 64, "bit_hamming"), (HASHES, 0.9, "bit_hamming")],
    "like a similarity.*give 1 - ": [
        (EMBEDDINGS, 0.9, "cosine"),
        (EMBEDDINGS, np.float32(0.85), "cosine"),
        (EMBEDDINGS[:5], 1, "cosine"),
        (EMBEDDINGS + 3, 0.95, "cosine"),
        (RNG.normal(size=(1000, 1024)), 0.9, "cosine"),
        (Slices(EMBEDDINGS), 0.85, "cosine"),
        (BITS, 0.8, "tanimoto"),
        (sparse.csr_array(BITS), 0.85, "weighted_jaccard"),
        (BITS, 0.9, "hamming"),
    ],
    "joins every pair": [
        (BITS, 6, "hamming"),
        (Slices(BITS), 1, "hamming"),
        (np.radians(EUROPE), 15, "haversine"),
        (EUROPE, 50_000, "great_circle"),
        (POINTS, 10, "angular"),
        (POINTS, 2, "cosine"),
        (BITS, 80, "tanimoto"),
        (BITS, 64, "bit_hamming"),
    ],
}

MEANT = [
    (FRAME.assign(uv_index=ROWS, humid=ROWS * 7 % 13, class_id=ROWS % 3, year=ROWS + 1990), 0.1),
    (FRAME.reset_index().to_numpy(), 0.1),
    (pd.DataFrame({"store_id": 100 + ROWS % 5, "item_id": 900 + ROWS % 7}), 0.1, "hamming"),
    (pd.DataFrame(EMBEDDINGS).assign(score=POINTS[:, 0]), 0.1, "cosine"),
    (pl.DataFrame({"a": POINTS, "b": POINTS}), 0.1),
    (KDTree(POINTS).query_pairs(1.5, output_type="ndarray"), 1),
    (pd.DataFrame({"row": ROWS, "col": ROWS % 3}), 1),
    (pd.DataFrame({"from": POINTS[:, 0], "to": POINTS[:, 1]}), 1),
    (EDGES, 0, "euclidean"),
    (PLACES, 0.1, "euclidean"),
    (LON_LAT, 0.1, "euclidean"),
    (FRAME.assign(lat_ms=EUROPE[:, 0], long_term=EUROPE[:, 1]), 0.1),
    (LON_LAT.force_3d(ROWS), 50, "great_circle"),
    (LON_LAT.to_crs(3035).force_3d(12), 50_000),
    (pd.DataFrame(EUROPE, columns=["y", "x"]), 5, "great_circle"),
    (pl.DataFrame(EUROPE), 5, "great_circle"),
    (np.radians(EUROPE) % (2 * np.pi), 0.05, "haversine"),
    (np.c_[0 * ROWS, np.linspace(0, 6.4, N)], 0.05, "haversine"),
    (RNG.uniform(-0.2, 0.2, (N, 2)), 2, "great_circle"),
    (RNG.random((N, 2)), 2, "great_circle"),
    ([[1.2, 2.5], [1.201, 2.5]], 1, "great_circle"),
    (SINGAPORE, 100, "great_circle"),
    (DISTANCES, 1, "euclidean"),
    (RNG.random((N, N)), 1),
    (np.eye(5), 1),
    (sparse.random_array((N, N), density=0.1, rng=0), 1),
    (sparse.csr_array(NEAR), 1, "euclidean"),
    (EMBEDDINGS, 0.7, "cosine"),
    (EMBEDDINGS, 0.8123456, "cosine"),
    (EMBEDDINGS, 1, "angular"),
    (half_copied_texts(), 0.8),
    (HASHES, 0),
    (HASHES, 3, "euclidean"),
    (HASHES, 0, "hamming"),
    (HASHES, 0.5, "bit_hamming"),
    (np.array([0, 2**63, 2**64 - 2, 2**64 - 1], np.uint64), 3),
    (NANOSECONDS, 50),
    (pd.DataFrame({"time": NANOSECONDS, "value": 0.5}), 1e9),
    ([f"{h:064b}" for h in HASHES], 3, "bit_hamming"),
    ([f"{k:016x}" for k in range(10)], 1, "bit_hamming"),
    (["555 123 4567", "555 123 4568"], 0.1, "hamming"),
    (RNG.integers(256, size=(N, 16), dtype=np.uint8), 0.2, "hamming"),
    (TOKENS, 0.2, "hamming"),
    (COUNTS, 0.2, "jaccard"),
    (255 * ~BITS, 0.2, "jaccard"),
    (BITS * RNG.random(BITS.shape), 0.2, "jaccard"),
    (sparse.csr_array([[1, 2, 0], [1, 1, 1]]), 0.2, "jaccard"),
    (DISTANCES + 999 * np.eye(N), 0.5, "precomputed"),
    (DISTANCES + 1e-4 * np.diag(RNG.random(N)), 0.5, "precomputed"),
    (1.0 * (DISTANCES > 1.5), 0.5, "precomputed"),
    (1.0 * ((ROWS > 3)[:, None] != (ROWS > 3)), 0.5, "precomputed"),
    (pdist(POINTS, "sqeuclidean"), 0.5, "precomputed"),
    (sparse.csr_array(NEAR), 2, "precomputed"),
    (POINTS, 0.1, lambda a, b: np.sqrt(1e-8 + (a[0] - b[0]) ** 2)),
    (["a", "b"], 0.1, lambda a, b: 1e9 if a == b else 0.5),
    (["a", "b"], 0.1, lambda a, b: {"ab": 0.5, "ba": 0.5}[a + b]),
    (nx.Graph([(0, 1, {"name": "A1", "toll": True}), (1, 2)]), 1),
]


def cases(table):
    return [(words, arguments) for words in table for arguments in table[words]]


def greedy(X, radius, metric=None, **options):
    return sl.greedy_mis(sl.radius_graph(X, radius, metric, **options), rng=0)


def curve(X, radius, metric=None):
    return sl.mis_curve(X, [radius], metric=metric)


@pytest.mark.parametrize(("words", "arguments"), cases(MISREAD))
def test_misread_input_is_refused(words, arguments):
    for call in (sl.deduplicate, sl.estimate_duplicates, sl.cluster_duplicates, greedy, curve):
        with pytest.raises(ValueError, match=f"{words}.*{HINT}"):
            call(*arguments)
    assert sl.radius_graph(*arguments, check=False).n > 1


@pytest.mark.parametrize(("words", "arguments"), cases(MISREAD_RADII))
def test_a_misread_radius_is_refused_for_duplicates_but_not_for_a_graph(words, arguments):
    for call in (sl.deduplicate, sl.estimate_duplicates, sl.cluster_duplicates):
        with pytest.raises(ValueError, match=f"{words}.*{HINT}"):
            call(*arguments)
    assert sl.radius_graph(*arguments).n > 1


@pytest.mark.slow
@pytest.mark.parametrize("arguments", MEANT)
def test_input_that_is_meant_is_read_literally(arguments):
    literal = sl.deduplicate(*arguments, check=False)
    assert sl.deduplicate(*arguments).kept.tolist() == literal.kept.tolist()


def test_check_false_gives_the_literal_result():
    def kept(*arguments):
        return sl.deduplicate(*arguments, check=False).kept.tolist()

    assert kept(FRAME.reset_index(), 2) == kept(np.c_[ROWS, POINTS], 2, "euclidean")
    assert kept(POINTS, 2, "cosine") == [0]
    assert kept(REPEATED, 0.3, "precomputed") == [0, 1]
    assert kept(["ab", "ac"], 0, lambda a, b: a == b) == [0]
    with pytest.raises(ValueError, match="NaN in row 1"):
        kept([0, np.nan], 1)


def test_every_call_that_takes_data_can_skip_the_guesses():
    for package in sl, sl.paper:
        for call in filter(callable, (getattr(package, name) for name in package.__all__)):
            parameters = {} if call is sl.InputWarning else inspect.signature(call).parameters
            if {"X", "graph"} & set(parameters) and not hasattr(call, "__dataclass_fields__"):
                assert "check" in parameters or hasattr(call, "_fields"), call


def test_the_option_ends_with_its_call():
    def checked_inside(a, b):
        return len(sl.deduplicate(POINTS, 2, "cosine").kept)

    with pytest.raises(ValueError, match="joins every pair"):
        sl.deduplicate(["a", "b"], 1, checked_inside, check=False)
    with pytest.raises(TypeError, match="check must be True or False"):
        sl.deduplicate(POINTS, 1, check="no")


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "sqeuclidean", "jaccard"])
def test_the_order_of_a_condensed_matrix_is_told_from_its_triangles(metric):
    n_caught = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n = rng.integers(20, 200)
        X = rng.normal(size=(n // 2, 32))[rng.integers(n // 2, size=n)]
        X += 0.2 * rng.normal(size=X.shape)
        upper = pdist(X > 0 if metric == "jaccard" else X, metric)
        lower = squareform(upper)[np.tril_indices(n, -1)]
        assert np.array_equal(lower[np.lexsort(np.tril_indices(n, -1))], upper)  # the stated fix
        assert sl.radius_graph(upper, 0.1, "precomputed").n == n
        try:
            sl.radius_graph(lower, 0.1, "precomputed")
        except ValueError:
            n_caught += 1
    assert n_caught >= 28


def test_marks_are_refused_as_the_distances_to_reference_rows():
    marks = sparse.csr_array(DISTANCES > 0)
    with pytest.raises(ValueError, match="against holds no distances"):
        sl.deduplicate(sparse.csr_array(DISTANCES), 0.5, "precomputed", against=marks)


@pytest.mark.parametrize("names", ["BAcd", "bcde"])
def test_a_moved_column_is_refused(names):
    moved = FRAME.set_axis(list(names), axis=1)
    for arguments in [
        {"against": moved},
        {"against": moved, "metric": lambda a, b: np.abs(a - b).sum()},
        {"against": FRAME, "by": FRAME, "against_by": moved},
    ]:
        with pytest.raises(ValueError, match=f"has moved.*{HINT}"):
            sl.deduplicate(FRAME, 0, **arguments)
        assert sl.deduplicate(FRAME, 0, **arguments, check=False).match.tolist() == list(ROWS)


@pytest.mark.parametrize("names", ["abce", "ABCD", "wxyz"])
def test_columns_renamed_in_their_places_are_matched_by_position(names):
    result = sl.deduplicate(FRAME, 0, against=FRAME.set_axis(list(names), axis=1))
    assert result.match.tolist() == list(ROWS)


NOON = pd.Series(pd.to_datetime(["2026-01-01 12:00"]))
LOCAL_NOON = NOON.dt.tz_localize("Europe/Berlin")


@pytest.mark.parametrize(
    "form",
    [
        pd.Series,
        pd.Index,
        pd.DataFrame,
        list,
        pa.array,
        pl.from_pandas,
        lambda t: pa.table({"t": t}),
    ],
)
def test_times_with_a_zone_are_not_compared_with_times_without(form):
    minute = pd.Timedelta("1min")
    for first, second in (NOON, LOCAL_NOON), (LOCAL_NOON, NOON):
        with pytest.raises(ValueError, match=f"with a zone.*{HINT}"):
            sl.deduplicate(form(first), minute, against=form(second))
        with pytest.raises(ValueError, match=f"with a zone.*{HINT}"):
            sl.deduplicate([0], 1, against=[0], by=form(first), against_by=form(second))
        assert sl.deduplicate(form(first), minute, against=first).match == [0]
    in_utc = LOCAL_NOON.dt.tz_convert("UTC")
    assert sl.deduplicate(form(in_utc), minute, against=LOCAL_NOON).match == [0]
    with pytest.raises(ValueError, match="zone in row 1, and one without in row 0"):
        sl.deduplicate([*NOON, *LOCAL_NOON], minute)


def test_stored_zeros_are_refused_in_distances_but_not_in_marks():
    ends = [0, 1, 2], [3, 2, 2]
    distances = sparse.coo_array(([0.5, 0.0, 0.0], ends), (4, 4))
    for call in sl.greedy_mis, sl.estimate_mis, sl.MISOracle, sl.paper.alg_mul:
        with pytest.raises(ValueError, match=f"stores zeros.*{HINT}"):
            call(distances)
    assert sl.greedy_mis(distances, order=range(4), check=False).tolist() == [0, 1, 2]
    marks = sparse.coo_array(([1, 0, 0], ends), (4, 4))
    for graph in marks, distances.tobsr((2, 2)), distances.todia():
        assert sl.greedy_mis(graph, order=range(4)).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "call", [sl.steiner_forest, sl.estimate_steiner_forest, sl.paper.level_sum]
)
def test_forests_make_the_guesses_too(call):
    for words, X in ("list of edges", EDGES), ("latitudes", PLACES), ("matrix of", DISTANCES):
        with pytest.raises(ValueError, match=f"{words}.*{HINT}"):
            call(X, [(0, 1)])
        assert call(X, [(0, 1)], check=False).lower == call(X, [(0, 1)], metric="euclidean").lower


@pytest.mark.parametrize("decimals", [0, 1, 2])
def test_a_forest_allows_for_rounded_distances(decimals):
    rounded = (20 * 0.1**decimals * cdist(POINTS[:, :2], POINTS[:, :2])).round(decimals)
    assert (rounded[:, None] > rounded[:, :, None] + rounded + 1e-9).any()
    for distances in rounded, DISTANCES.astype(np.float16):
        assert sl.steiner_forest(distances, [(0, 1)], metric="precomputed").cost == distances[0, 1]


def test_heights_are_compared_across_both_inputs():
    low, high = shapely.points([[[0, 0, 0]], [[0, 0, 30]]])
    with pytest.raises(ValueError, match=f"different heights.*{HINT}"):
        sl.deduplicate(low, 1, against=high)
    assert sl.deduplicate(high, 1, against=shapely.force_2d(low)).match == [0]


def test_a_mask_is_refused_as_the_reference_nodes():
    with pytest.raises(ValueError, match="against looks like a mask"):
        sl.deduplicate(nx.path_graph(5), 1, against=[0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("against=", lambda: sl.deduplicate(POINTS, 0.1, within=False, check=False)),
        ("against=", lambda: sl.estimate_duplicates(POINTS, 0.1, within=False)),
        ("weight='km'", lambda: sl.deduplicate(POINTS, 0.1, against=POINTS, weight="km")),
        ("weight='km'", lambda: sl.deduplicate(Slices(POINTS), 0.1, weight="km")),
        ("networkx view", lambda: sl.deduplicate(G := nx.path_graph(3), 1, by=G.degree)),
        ("networkx view", lambda: sl.deduplicate(G := nx.path_graph(3), 1, by=G.nodes("a"))),
        ("'first', 'last'.*size == 1", lambda: sl.deduplicate(POINTS, 0.1, keep=False)),
        ("'shortest_path'", lambda: sl.deduplicate(nx.path_graph(3), 1, "euclidean")),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(words, call):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_an_option_that_is_harmless_is_ignored():
    assert sl.radius_graph(Slices(POINTS), 0.1, batched=True).n == N
    assert sl.radius_graph(nx.path_graph(3), 1, batched=True).n == 3
    assert sl.radius_graph(sparse.csr_array(DISTANCES), 1, "precomputed", weight=None).n == N
