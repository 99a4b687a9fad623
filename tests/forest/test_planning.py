"""Existing links, results in the caller's terms, and messages for common mistakes."""

import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rustworkx
from scipy import sparse

import naive
import naive_forest
import sublinear as sl
from sublinear._data.networks.network import component_labels

pytestmark = pytest.mark.filterwarnings("ignore:the graph is directed")


def connects(edges, pairs, n):
    component = component_labels(n, *np.array(edges, int).reshape(-1, 2).T)
    return (component[pairs[:, 0]] == component[pairs[:, 1]]).all()


def assert_adds_to(forest, pairs, existing, n):
    """With the existing links the forest connects the pairs, and it needs each of its edges."""
    edges = forest.edges.tolist()
    assert connects([*edges, *existing], pairs, n)
    for edge in edges:
        assert not connects([*(other for other in edges if other != edge), *existing], pairs, n)


@pytest.mark.parametrize("form", ["graph", "points", "precomputed", "function"])
@pytest.mark.usefixtures("either_builder")
def test_existing_links_against_brute_force(form):
    for seed in range(80):
        rng = np.random.default_rng(seed)
        X = rng.random((12, 2)) if seed % 2 else rng.integers(4, size=(12, 2)) * 1.0
        distances = naive.distances(X, "euclidean")
        pairs = rng.integers(6, size=(rng.integers(1, 5), 2))
        existing = rng.integers(8, size=(rng.integers(1, 4), 2))
        data, metric = {
            "graph": (nx.Graph(np.ones((12, 12))), "shortest_path"),
            "points": (X, "euclidean"),
            "precomputed": (distances.copy(), "precomputed"),
            "function": (X, lambda a, b: float(np.hypot(*(a - b)))),
        }[form]
        if form == "graph":
            nx.set_edge_attributes(data, {edge: distances[edge] for edge in data.edges}, "weight")
        forest = sl.steiner_forest(data, pairs, existing=existing, metric=metric)
        assert forest.lengths == pytest.approx(distances[*forest.edges.T])
        assert_adds_to(forest, pairs, existing, 12)
        distances[*existing.T] = 0
        distances = np.minimum(distances, distances.T)
        assert forest.lower <= naive_forest.optimum(distances, pairs) * (1 + 1e-12) + 1e-15
        assert forest.lower <= forest.terminal_lower <= forest.cost <= 2 * forest.lower
        if form != "graph":
            best = naive_forest.terminal_optimum(distances, [*pairs, *existing])
            assert forest.terminal_lower <= best * (1 + 1e-12)
        result = sl.estimate_steiner_forest(data, pairs, existing=existing, metric=metric)
        assert result.built
        assert result.converged
        assert result.estimate == forest.cost


def test_each_house_goes_to_any_of_the_linked_plants():
    X = [[0, 0], [100, 0], [200, 0], [0, 1], [100, 2], [100, 5], [50, 50]]
    forest = sl.steiner_forest(X, groups=[[0, 3, 4, 5]], existing=[(0, 1), (0, 2)])
    assert sorted(forest.edges.tolist()) == [[0, 3], [1, 4], [4, 5]]
    assert forest.cost == forest.terminal_lower == 6
    streets = nx.path_graph("abcdef")
    streets.add_edge("plant", "island")
    forest = sl.steiner_forest(
        streets, groups=[["a", "e", "island"]], existing=[("a", "f"), ("plant", "f")]
    )
    assert sorted(forest.edges.tolist()) == [["e", "f"], ["plant", "island"]]
    assert forest.optimal


def test_existing_links_among_many_points_and_stored_rows(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.random((60_000, 2))
    pairs = np.arange(56_000).reshape(-1, 2)
    existing = np.argsort(X[:, 0])[::20].reshape(-1, 2)
    np.save(tmp_path / "X.npy", X)
    forest = sl.steiner_forest(sl.open_rows(tmp_path / "X.npy"), pairs, existing=existing)
    assert connects(np.vstack([forest.edges, existing]), pairs, len(X))
    assert forest.cost <= 2 * forest.lower
    assert forest.cost < 0.99 * sl.steiner_forest(X, pairs).cost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"existing": [0, 1]}, r"existing must have shape \(k, 2\)"),
        ({"existing": [(0, 9)]}, "existing has 9 in row 0"),
        ({"existing": [(0, 1)], "build": False}, "build=False cannot be had with existing="),
        ({"existing": [(0, 1)], "max_queries": 2}, "too few to build"),
    ],
)
def test_bad_uses_of_existing_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sl.estimate_steiner_forest([0, 1, 5], [(0, 2)], **options)


def one_way_streets():
    """A forest for (c, a) takes the second edge from c to b, and the edge from a to b."""
    streets = nx.MultiDiGraph(crs="epsg:4326")
    streets.add_nodes_from((name, {"x": k}) for k, name in enumerate("abcd"))
    streets.add_edge("a", "a", length=0)
    streets.add_edge("c", "b", key=3, length=5, name="long")
    streets.add_edge("c", "b", key=7, length=1, name="short")
    streets.add_edge("b", "c", length=2)
    streets.add_edge("a", "b", key="lane", length=2)
    streets.add_edge("a", "d", length=1)
    return streets


def test_a_forest_comes_back_as_part_of_the_callers_graph():
    streets = one_way_streets()
    forest = pickle.loads(pickle.dumps(sl.steiner_forest(streets, [("c", "a")], weight="length")))
    part = forest.to_networkx(streets)
    assert type(part) is nx.MultiDiGraph
    assert part.graph == streets.graph
    assert dict(part.nodes(data="x")) == {"a": 0, "b": 1, "c": 2}
    assert set(part.edges) == {("a", "b", "lane"), ("c", "b", 7)}
    part.edges["c", "b", 7].pop("name")
    assert streets.edges["c", "b", 7]["name"] == "short"
    assert forest.to_frame().to_dict("list") == {
        "source": ["a", "c"],
        "target": ["b", "b"],
        "key": ["lane", 7],
        "length": [2, 1],
    }
    plain = forest.to_networkx()
    assert type(plain) is nx.Graph
    assert plain.size("weight") == forest.cost
    with pytest.raises(ValueError, match="give the graph that the forest was built on"):
        forest.to_networkx(streets.reverse())
    with pytest.raises(TypeError, match="must be a networkx graph"):
        forest.to_networkx(np.eye(3))


def test_keys_skip_the_edges_that_a_function_leaves_out():
    def unless_short(data):
        return None if data.get("name") == "short" else data["length"]

    forest = sl.steiner_forest(one_way_streets(), [("b", "c")], weight=unless_short)
    assert (forest.edges.tolist(), forest.keys.tolist()) == ([["b", "c"]], [0])


def test_other_graphs_keep_their_directions_and_edge_indices():
    edges = [(1, 1, 0.0), (2, 1, 5.0), (2, 1, 1.0), (0, 1, 2.0)]
    in_igraph = igraph.Graph([edge[:2] for edge in edges], directed=True)
    in_igraph.es["weight"] = [edge[2] for edge in edges]
    in_rustworkx = rustworkx.PyDiGraph()
    in_rustworkx.extend_from_weighted_edge_list([(0, 2, 0.0), *edges])
    in_rustworkx.remove_edge(0, 2)
    matrix = sparse.csc_array(([1.0, 2.0, 2.0], ([2, 0, 1], [1, 1, 0])), (3, 3))
    for graph, keys in (in_igraph, [3, 2]), (in_rustworkx, [4, 3]), (matrix, None):
        forest = sl.steiner_forest(graph, [(0, 2)], metric="shortest_path")
        assert forest.edges.tolist() == [[0, 1], [2, 1]]
        assert np.array_equal(forest.keys, keys)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_frames_of_points_of_labels_and_of_no_edges(library):
    for X, pairs, n_edges in (
        ([0, 1, 5], [(0, 2)], 1),
        ([0, 1, 5], [], 0),
        (nx.path_graph("abc"), [("a", "c")], 2),
        (nx.grid_2d_graph(2, 2), [((0, 0), (1, 1))], 2),
        (nx.MultiGraph([(0, 1)]), [], 0),
    ):
        forest = sl.steiner_forest(X, pairs)
        assert len(forest.to_frame(library)) == forest.to_networkx().size() == n_edges


def test_unreachable_terminals_are_counted_with_their_components():
    graph = nx.disjoint_union_all([nx.path_graph(n) for n in (10, 3, 2, 4)])
    with pytest.raises(ValueError) as error:
        sl.steiner_forest(graph, groups=[[0, 1, 2, 3, 4, 10, 11, 13], [15, 16]])
    message = str(error.value)
    assert message.startswith("3 of the 10 terminals cannot be reached")
    assert "3 of the graph's 4 components: one of size 10 has 0, 1, 2, 3 and 1 more" in message
    assert "one of size 3 has 10, 11; one of size 2 has 13." in message


MASK = np.array([False, False, True, False, True])
INPUTS = [np.arange(5.0), nx.path_graph(5), igraph.Graph.Ring(5), nx.path_graph("abcde")]


@pytest.mark.parametrize("X", INPUTS)
@pytest.mark.parametrize("mask", [MASK, MASK.tolist(), pd.Series(MASK, dtype=object)])
def test_a_mask_is_refused_with_the_fix(X, mask):
    for demands in {"groups": [mask]}, {"groups": mask}, {"pairs": mask}:
        with pytest.raises(TypeError, match="flatnonzero"):
            sl.steiner_forest(X, **demands)


def test_booleans_may_be_node_labels():
    assert sl.steiner_forest(nx.path_graph([True, "a", False]), groups=[[True, False]]).cost == 2


@pytest.mark.parametrize("argument", ["pairs", "groups"])
@pytest.mark.parametrize(
    ("X", "terminals"),
    [
        (np.arange(5.0), [0, 2, 4]),
        (nx.path_graph(5), np.array([0, 4])),
        (nx.path_graph(["ab", "cd", "ef"]), ["ab", "ef"]),
        (nx.grid_2d_graph(3, 3), [(0, 0), (2, 2), (0, 2)]),
    ],
)
def test_a_flat_list_of_terminals_is_refused_with_the_fix(X, terminals, argument):
    with pytest.raises((TypeError, ValueError), match=r"give groups=\[terminals\]"):
        sl.steiner_forest(X, **{argument: terminals})


def test_a_square_sparse_matrix_needs_a_metric():
    X = sparse.csr_array(np.triu(np.ones((4, 4))))
    with pytest.raises(ValueError, match="'shortest_path' for a graph"):
        sl.steiner_forest(X, [(0, 3)])
    assert sl.steiner_forest(X, [(0, 3)], metric="euclidean").cost == np.sqrt(3)
    assert sl.steiner_forest(X, [(0, 3)], check=False).cost == np.sqrt(3)


def test_a_directed_graph_warns_and_a_mask_of_integers_is_refused():
    for graph in nx.DiGraph([(0, 1)]), igraph.Graph([(0, 1)], directed=True):
        with pytest.warns(sl.InputWarning, match="the graph is directed"):
            sl.estimate_steiner_forest(graph, [(1, 0)])
    with pytest.raises(ValueError, match="mask of 0 and 1"):
        sl.steiner_forest(np.arange(5.0), groups=[MASK.astype(int)])
