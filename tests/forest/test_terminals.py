"""Every terminal is a node of `to_networkx`, even if the forest has no edge at it."""

import pickle

import networkx as nx
import pytest

import sublinear as sl

CASES = [
    ({"groups": [[2]]}, {2}),
    ({"groups": [[0, 1], [3], []]}, {0, 1, 3}),
    ({"pairs": [(4, 4), (0, 1)]}, {0, 1, 4}),
    ({"pairs": [(0, 3)], "existing": [(0, 3), (4, 5)]}, {0, 3}),
    ({"pairs": [(0, 4)], "existing": [(0, 3)]}, {0, 3, 4}),
    ({"pairs": []}, set()),
]


@pytest.mark.parametrize(("options", "nodes"), CASES)
@pytest.mark.usefixtures("either_builder")
def test_on_points(options, nodes):
    forest = sl.steiner_forest([0, 1, 4, 9, 11, 20], **options)
    assert set(forest.to_networkx()) == nodes


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
@pytest.mark.parametrize("label", [int, str, lambda i: (i, "x")])
@pytest.mark.parametrize(("options", "nodes"), CASES)
def test_on_a_graph(options, nodes, label, kind):
    graph = nx.path_graph(map(label, range(6)), kind)
    nx.set_node_attributes(graph, {label(i): i for i in range(6)}, "number")
    options = {name: [[*map(label, row)] for row in rows] for name, rows in options.items()}
    forest = sl.steiner_forest(graph, **options)
    part = forest.to_networkx(graph)
    assert dict(part.nodes(data="number")) == {label(i): i for i in nodes}
    assert set(forest.to_networkx()) == set(part)
    for node in part:
        part.nodes[node].clear()
    assert len(nx.get_node_attributes(graph, "number")) == 6


def test_a_graph_that_lacks_a_terminal_is_refused():
    forest = sl.steiner_forest(nx.path_graph(5), groups=[[4]])
    with pytest.raises(ValueError, match="graph has no node 4"):
        forest.to_networkx(nx.path_graph(3))


def test_a_pickle_without_terminals_gives_the_ends_of_its_edges():
    forest = sl.steiner_forest([0, 1, 4], groups=[[0, 1], [2]])
    del vars(forest)["terminals"]
    assert set(pickle.loads(pickle.dumps(forest)).to_networkx()) == {0, 1}
