"""Other libraries' tables, tensors, geometries and graphs are read as their users mean them."""

import pickle
from collections import deque, namedtuple
from dataclasses import make_dataclass

import geopandas as gpd
import igraph as ig
import ml_dtypes
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import rustworkx as rx
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import naive
import sublinear as sl
from samples import ON_COORDINATES, members, radius_for
from sublinear._data.items.source import as_source


class Stream:
    """Offers only the Arrow C stream, which can be read once."""

    def __init__(self, data):
        self.data = [data]

    def __arrow_c_stream__(self, requested_schema=None):
        return self.data.pop().__arrow_c_stream__(requested_schema)


class XarrayLike:
    """An array whose Arrow stream has one row for each value, as in xarray."""

    ndim = 2

    def __init__(self, array):
        self.array = array

    def __len__(self):
        return len(self.array)

    def __array__(self, dtype=None, copy=None):
        return self.array

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table({"value": self.array.ravel()}).__arrow_c_stream__(requested_schema)


class Tensor:
    """Offers only DLPack. As in PyTorch, the export fails while it records gradients."""

    def __init__(self, array, requires_grad=False, device=1):
        self.array = array
        self.requires_grad = requires_grad
        self.device = device

    def __dlpack__(self, **options):
        if self.requires_grad:
            raise BufferError("detach it")
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.device, 0

    def detach(self):
        return Tensor(self.array)

    def float(self):
        return Tensor(self.array.astype(np.float32), self.requires_grad)

    cpu = detach


def fixed_size_lists(X):
    return pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])


def named_columns(X):
    return {f"c{k}": column for k, column in enumerate(X.T)}


FORMS = {
    "list": np.ndarray.tolist,
    "sparse": sparse.csc_array,
    "bfloat16": lambda X: X.astype(ml_dtypes.bfloat16),
    "bfloat16 rows": lambda X: pd.Series(list(X.astype(ml_dtypes.bfloat16))),
    "records": lambda X: np.rec.fromarrays(X.T),
    "pandas": pd.DataFrame,
    "pandas, one name twice": lambda X: pd.DataFrame(X, columns=["a"] * X.shape[1]),
    "pandas on Arrow": lambda X: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(list(X)))),
    "polars": lambda X: pl.DataFrame(named_columns(X)),
    "polars lists": lambda X: pl.DataFrame({"v": X.tolist()}),
    "polars arrays": pl.Series,
    "polars struct": lambda X: pl.DataFrame(named_columns(X)).to_struct(),
    "Arrow lists": lambda X: pa.array(X.tolist()),
    "Arrow large lists": lambda X: pa.array(X.tolist(), pa.large_list(pa.int16())),
    "Arrow fixed": fixed_size_lists,
    "Arrow slice": lambda X: fixed_size_lists(np.vstack([X + 1, X]))[len(X) :],
    "Arrow chunks": lambda X: pa.chunked_array(
        [fixed_size_lists(X)[:1], fixed_size_lists(X)[:0], fixed_size_lists(X)[1:]]
    ),
    "Arrow tensors": pa.FixedShapeTensorArray.from_numpy_ndarray,
    "Arrow table": lambda X: pa.table(named_columns(X)),
    "Arrow batch": lambda X: pa.record_batch({"v": fixed_size_lists(X)}),
    "stream": lambda X: Stream(pa.table({"v": fixed_size_lists(X)})),
    "xarray-like": XarrayLike,
    "DLPack": Tensor,
    "DLPack bfloat16": lambda X: Tensor(X.astype(ml_dtypes.bfloat16), requires_grad=True),
    "DLPack rows": lambda X: list(map(Tensor, X)),
}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(ON_COORDINATES), st.integers(8, 90), st.integers(2, 9), st.integers(0, 99))
@pytest.mark.slow
def test_every_library_gives_the_naive_greedy_result(metric, n, dims, seed):
    X = np.random.default_rng(seed).integers(-3, 4, (n, dims)).astype(np.float32)
    distances = naive.distances(X, metric)
    radius = radius_for(distances, 0.2)
    expected = naive.greedy(distances <= radius, range(n)).tolist()
    for name, form in FORMS.items():
        assert members(form(X), radius, metric) == expected, name


def test_contiguous_buffers_are_not_copied():
    X = np.ones((50, 4), np.float32)
    for form in ("Arrow fixed", "stream", "DLPack", "polars arrays"):
        assert np.shares_memory(as_source(FORMS[form](X), "cosine").space.query_rows, X), form


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pa.array([[1.0], None]), "missing value .* in row 1"),
        (pa.array([[1, 2], [3, None]]), "NaN in row 1, column 1"),
        (pl.Series([[1, 2], [3, None]]), "NaN in row 1, column 1"),
        (pa.array([[1, 2], [3], [4, 5, 6]]), "ragged: row 1"),
        (pl.Series([[1, 2], [3], [4, 5, 6]]), "ragged: row 1"),
        (pa.table({"v": [[1.0]], "text": ["a"]}), "column 'text'"),
        (pa.array([1], pa.timestamp("ns")), "give times as integers"),
        (Tensor(np.ones(2), device=2), r"X.cpu\(\)"),
        ([{1}, {2}], "sets need 'jaccard'"),
        (pd.DataFrame({"v": [[1.0]], "text": ["a"]}), "row 0; select the columns"),
        (pl.LazyFrame({"v": [1.0]}), r"X.collect\(\)"),
        (["ff", "0f"], "hex strings need 'bit_hamming'"),
    ],
)
def test_bad_columns_raise_a_clear_error(X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.radius_graph(X, 1)


# The second and third points are 11.1 and 22.2 km from the first.
LAT = [60.0, 60.0, 60.2]
LON = [10.0, 10.2, 10.0]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "columns",
    [
        {"lon": LON, "lat": LAT},
        {"LNG": LON, "Latitude": LAT},
        {"Long": LON, "other": LAT},
        {"pickup_longitude": LON, "decimalLatitude": LAT},
        {"city": list("abc"), "longitude": LON, "lat_error": LON, "LAT": LAT},
        {"north": LAT, "along": LON},
        {"INTPTLONG": LON, "INTPTLAT": LAT},
        {"decimallongitude": LON, "population": LON, "decimallatitude": LAT},
        {"Longitud": LON, "Latitud": LAT},
    ],
)
def test_latitude_and_longitude_are_found_by_column_name(frame, columns):
    assert members(frame(columns), 15, "great_circle") == [0, 2]


def test_latitude_and_longitude_are_found_in_records():
    records = [{"lon": lon, "city": "a", "lat": lat} for lon, lat in zip(LON, LAT, strict=True)]
    tuples = list(map(namedtuple("Place", "lon lat"), LON, LAT))
    for X in (records, tuples, pd.Series(records), pl.DataFrame({"place": records})):
        assert members(X, 15, "great_circle") == [0, 2]
    with pytest.raises(ValueError, match=r"'lat'.* missing value in row 3"):
        sl.radius_graph([*records, {"lon": 0}], 15, "great_circle")


def test_sets_and_hashes_in_other_containers():
    words = [["a", "b"], ["b", "a"], ["a", "c"]]
    sets = list(map(set, words))
    fixed_size = pl.Series(words, dtype=pl.Array(pl.String, 2))
    for X in (np.array(words), fixed_size, deque(sets), dict(enumerate(sets)).values()):
        assert members(X, 0.5, "jaccard") == [0, 2]
    hashes = pl.Series([2**100, 2**100 + 1, 7], dtype=pl.Int128)
    assert members(hashes, 1, "bit_hamming") == [0, 2]
    with pytest.raises(ValueError, match=r"ragged.*each as a set"):
        sl.radius_graph(pl.Series([[5, 7], [9]]), 0.5, "jaccard")
    with pytest.raises(TypeError, match="real numbers, but has '0'"):
        sl.radius_graph(np.array([[0, 1, 1], [1, 0, 0]]).astype(str), 0.5, "jaccard")


def test_point_geometries():
    local_crs = 'LOCAL_CS["site",LOCAL_DATUM["peg",0],UNIT["metre",1]]'
    points = gpd.GeoSeries.from_xy(LON, LAT, crs=4326)
    frame = gpd.GeoDataFrame({"city": list("abc")}, geometry=points)
    for X in (points, frame, frame.to_crs(3857), points.array, shapely.points(LON, LAT), [*points]):
        assert members(X, 15, "great_circle") == members(X, 15 / 6371, "haversine") == [0, 2]
    assert members(frame.to_crs(32632), 15_000, "euclidean") == [0, 2]
    two_locations = pd.DataFrame(0, index=[0], columns=["a_lat", "a_lon", "b_lat", "b_lon"])
    for X, message in [
        (list(points.to_crs(3857)), "no CRS.*set_crs"),
        (gpd.GeoSeries.from_xy(LON, LAT, crs=local_crs), "CRS.*'euclidean'"),
        (pd.DataFrame({"g": gpd.GeoSeries.from_xy(LON, LAT, crs=local_crs)}), "CRS.*'euclidean'"),
        (gpd.GeoSeries([points[0], None]), "None in row 1"),
        ([points[0], points[0].buffer(1)], "row 1, which is no point"),
        (two_locations, "select one latitude"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.radius_graph(X, 1, "great_circle")


ROADS = [(0, 3, 5000.0), (0, 1, 100.0), (1, 2, 100.0), (2, 3, 100.0)]


def road_graph(graph_class, attribute):
    if graph_class is ig.Graph:
        lengths = [length for _, _, length in ROADS]
        return ig.Graph([(u, v) for u, v, _ in ROADS], edge_attrs={attribute: lengths})
    graph = graph_class()
    graph.add_nodes_from(range(4))
    graph.add_edges_from([(u, v, {attribute: length}) for u, v, length in ROADS])
    return graph


@pytest.mark.parametrize(
    "graph_class", [nx.Graph, nx.MultiDiGraph, rx.PyGraph, rx.PyDiGraph, ig.Graph]
)
@pytest.mark.filterwarnings("ignore:the graph is directed")
def test_edge_weights_of_graph_objects(graph_class):
    def cost(graph, **options):
        return sl.steiner_forest(graph, [(0, 3)], **options).cost

    def without_middle_edge(u, v, data):
        return None if {u, v} == {1, 2} else data["length"]

    graph = road_graph(graph_class, "length")
    assert cost(road_graph(graph_class, "weight")) == cost(graph, weight="length") == 300
    assert cost(graph, weight=lambda data: 2 * data["length"]) == 600
    assert cost(graph, weight=without_middle_edge) == 5000
    assert cost(graph, weight=None) == 1
    assert cost(graph, check=False) == 1
    with pytest.raises(ValueError, match=r"'length'.*weight="):
        cost(graph)
    with pytest.raises(ValueError, match=r"'metres'.*'length'"):
        cost(graph, weight="metres")
    with pytest.raises(TypeError, match="X is a graph"):
        cost(graph, metric="manhattan")
    assert sl.greedy_mis(graph, order=[1, 0, 2, 3]).tolist() == [1, 3]
    curve = sl.mis_curve(graph, [50, 150, 300], weight="length", order=range(4))
    assert curve.estimate.tolist() == [4, 2, 1]


@pytest.mark.parametrize(
    ("payload", "name"),
    [
        (namedtuple("Road", "km")(5), "'km'"),
        (make_dataclass("Road", ["km"], slots=True)(5), "'km'"),
        (("A1", 5.0), r"data\[1\]"),
        ({"km": "5.5", "id": "7"}, "have 'km':"),
    ],
)
def test_the_error_names_the_lengths_inside_a_payload(payload, name):
    graph = rx.PyGraph()
    graph.extend_from_weighted_edge_list([(0, 1, payload), (1, 2, payload)])
    with pytest.raises(ValueError, match=name):
        sl.steiner_forest(graph, [(0, 2)])


def test_a_weight_may_be_a_zero_dimensional_array():
    assert sl.steiner_forest(nx.Graph([(0, 1, {"weight": np.array(2.5)})]), [(0, 1)]).cost == 2.5


def test_a_function_measures_a_list_of_neighbours_or_payloads_and_no_graph():
    def set_difference(a, b):
        return len(set(a) ^ set(b))

    words = rx.PyGraph()
    words.add_nodes_from(["ab", "c", "ba"])
    star = nx.star_graph(3)
    for graph, items in (star, [star[node] for node in star]), (words, words.nodes()):
        assert members(items, 0, set_difference) == [0, 1]
        with pytest.raises(TypeError, match=r"X is a graph.*give an array or a list"):
            sl.radius_graph(graph, 0, set_difference)


def test_nodes_are_identified_by_index_or_igraph_name():
    with_removed_node = rx.PyGraph()
    with_removed_node.extend_from_weighted_edge_list([(0, 1, 1), (1, 2, 2), (2, 3, 3.5)])
    with_removed_node.remove_node(0)
    forest = sl.steiner_forest(with_removed_node, [(1, 3)])
    assert forest.cost == 5.5
    assert sorted(forest.edges.tolist()) == [[1, 2], [2, 3]]
    named = ig.Graph.TupleList([("a", "b", 2), ("b", "c", 3)], weights=True)
    assert sl.steiner_forest(named, [("a", "c")]).cost == 5
    assert sl.steiner_forest(named, [(0, 2)]).cost == 5
    graph = pickle.loads(pickle.dumps(sl.radius_graph(named, 2)))
    oracle = sl.MISOracle(graph, order=["b", "a", "c"])
    assert [oracle.contains(v) for v in ("a", 1, "c")] == [False, True, True]


def test_a_labelled_frame_in_any_order_of_columns():
    path = nx.Graph(
        [("a", "b", {"weight": 2}), ("b", "c", {"weight": 3}), ("c", "d", {"weight": 4})]
    )
    weights = nx.to_pandas_adjacency(path)[list("dacb")]
    path_lengths = dict(nx.shortest_path_length(path, weight="weight"))
    distances = pd.DataFrame(path_lengths).loc[list("abcd"), list("dacb")]
    for form in (lambda frame: frame, lambda frame: pl.from_pandas(frame.reset_index())):
        assert sl.greedy_mis(form(weights > 0), order=range(4)).tolist() == [0, 2]
        assert sl.greedy_mis(form(weights > 0), order=list("badc")).tolist() == [1, 3]
        assert members(form(distances), 3, "precomputed") == [0, 2, 3]
        assert sl.steiner_forest(form(weights), [("a", "d")], metric="shortest_path").cost == 9
    from_csv = pd.DataFrame(
        [[0, 0, 1], [0, 1, 0], [0, 0, 0]], index=[5, 6, 7], columns=["7", "5", "6"]
    )
    assert sl.greedy_mis(from_csv, order=range(3)).tolist() == [0, 2]


@pytest.mark.parametrize(
    "form",
    [
        pd.Series,
        pl.Series,
        pa.array,
        lambda pairs: pd.DataFrame({"pair": pairs}),
        lambda pairs: pl.DataFrame(pairs, orient="row").to_struct(),
        lambda pairs: pa.table(list(zip(*pairs, strict=True)), ["s", "t"]),
    ],
)
def test_pairs_in_a_column(form):
    assert sl.steiner_forest(np.arange(9.0), form([(0, 1), (4, 7)])).cost == 4
    assert sl.steiner_forest(nx.path_graph("abcde"), form([("a", "b"), ("c", "e")])).cost == 3


@pytest.mark.parametrize("column", [pd.Series, pl.Series, pa.array])
def test_groups_in_a_column(column):
    assert sl.steiner_forest(np.arange(9.0), groups=column([[0, 1, 2], [5, 8]])).cost == 5


def test_pairs_in_other_collections():
    pairs = [(0, 1), (4, 7)]
    sets = [set(pair) for pair in pairs]
    for form in (pd.MultiIndex.from_tuples(pairs), dict(pairs).items(), sets, pd.Series(sets)):
        assert sl.steiner_forest(np.arange(9.0), form).cost == 4
