"""Conversion of weighted graphs to a `Network`, and of node labels to numbers."""

from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import naive_forest as naive
from sublinear import radius_graph
from sublinear._data.networks.network import as_network, network_of
from sublinear._data.networks.nodes import Nodes


def edges_of(network):
    ends = zip(network.tails.tolist(), network.heads.tolist(), strict=True)
    return dict(zip(ends, network.weights.tolist(), strict=True))


@pytest.mark.parametrize("batch_size", [3, 1000])
def test_arrays_match_a_dictionary_of_edges(batch_size, monkeypatch):
    monkeypatch.setattr("sublinear._data.networks.network._BATCH_SIZE", batch_size)
    for seed in range(50):
        rng = np.random.default_rng(seed)
        n_nodes = rng.integers(1, 12)
        n_edges = rng.integers(0, 40)
        tails, heads = rng.integers(0, n_nodes, (2, n_edges))
        weights = rng.integers(0, 5, n_edges)
        network = network_of(n_nodes, tails, heads, weights)
        expected = naive.lightest(zip(tails, heads, weights, strict=True))
        assert edges_of(network) == expected
        assert len(network.weights) == len(expected)
        rows = np.repeat(np.arange(n_nodes), np.diff(network.indptr))
        arcs = sorted(zip(rows, network.neighbours, network.lengths, strict=True))
        assert arcs == sorted(
            (*arc, weight) for edge, weight in expected.items() for arc in (edge, edge[::-1])
        )
        assert (network.tails[network.edge_of] == np.minimum(rows, network.neighbours)).all()
        assert (network.heads[network.edge_of] == np.maximum(rows, network.neighbours)).all()


@pytest.mark.parametrize("coo_class", [sp.coo_array, sp.coo_matrix])
@pytest.mark.parametrize("sparse_format", ["coo", "csr", "csc", "lil", "dok"])
def test_sparse_formats_keep_zeros_and_the_lighter_direction(coo_class, sparse_format):
    coo = coo_class(([5, 2, 0, -7, 4], ([0, 1, 2, 3, 3], [1, 0, 1, 3, 0])), (5, 5))
    X = coo.asformat(sparse_format)
    assert edges_of(as_network(X)) == {(0, 1): 2, (1, 2): 0, (0, 3): 4}


def test_padding_of_block_and_diagonal_formats_adds_no_edges():
    X = sp.coo_array(([1.0, 2.0], ([0, 2], [3, 1])), (4, 4))
    for padded in (X.tobsr((2, 2)), X.todia()):
        assert edges_of(as_network(padded)) == {(0, 3): 1, (1, 2): 2}


def test_repeated_entries_are_parallel_edges_and_the_input_is_unchanged():
    coo = sp.coo_array(([3.0, 2.0], ([0, 0], [1, 1])), (2, 2))
    csr = sp.csr_array(([3.0, 2.0], [1, 1], [0, 2, 2]), (2, 2))
    for X in (coo, csr):
        assert edges_of(as_network(X)) == {(0, 1): 2}
        assert X.data.tolist() == [3, 2]
        assert X.data.flags.writeable


@pytest.mark.parametrize("graph_class", [nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_graphs_keep_their_labels(graph_class):
    graph = graph_class()
    graph.add_weighted_edges_from([("a", (0, 1), 3), ((0, 1), "a", Fraction(5, 2))])
    graph.add_weighted_edges_from([("a", "a", None), (7, "a", Decimal("0.5"))])
    graph.add_edge(7, (0, 1))
    graph.add_node("alone")
    with pytest.raises(ValueError, match="1 of the graph's 4 edges"):
        radius_graph(graph, 1)
    network = as_network(graph)
    assert edges_of(network) == {(0, 1): 2.5, (0, 2): 0.5, (1, 2): 1}
    assert network.nodes.to_labels(range(network.n)).tolist() == ["a", (0, 1), 7, "alone"]


@pytest.mark.parametrize("weight", [-1, -0.5, np.nan, np.inf, "3", None, 1j, 10**400, [1]])
def test_a_bad_networkx_weight_names_its_edge(weight):
    graph = nx.Graph([("a", "b"), ("b", (1, 2), {"weight": weight})])
    with pytest.raises(ValueError, match=r"edge \('b', \(1, 2\)\) has weight"):
        as_network(graph)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, 1j])
def test_a_bad_sparse_weight_names_its_edge(weight):
    with pytest.raises(ValueError, match=r"edge \(2, 1\) has weight"):
        as_network(sp.csr_array(([weight], ([2], [1])), (3, 3)))


def test_weights_that_overflow_are_refused():
    with pytest.raises(ValueError, match="too large"):
        as_network(sp.coo_array(([1e308, 1e308], ([0, 1], [1, 2])), (3, 3)))


def test_dense_and_non_square_matrices_are_refused():
    with pytest.raises(TypeError, match="needs a weighted scipy"):
        as_network(np.ones((3, 3)))
    with pytest.raises(ValueError, match="square"):
        as_network(sp.csr_array((2, 3)))


def test_tuple_labels_are_not_pairs():
    nodes = Nodes(3, [(0, 0), (0, 1), (1, 1)])
    assert nodes.to_ids([(1, 1), (0, 0)], "groups[0]").tolist() == [2, 0]
    assert nodes.to_ids([((1, 1), (0, 0))], "pairs", paired=True).tolist() == [[2, 0]]
    assert nodes.to_ids(np.array([[[1, 1], [0, 1]]]), "pairs", paired=True).tolist() == [[2, 1]]
    assert nodes.to_ids([], "pairs", paired=True).shape == (0, 2)
    assert nodes.to_labels([[2, 0]]).shape == (1, 2)
    assert nodes.to_labels([[2, 0]]).tolist() == [[(1, 1), (0, 0)]]


def test_labels_are_int64_where_they_fit():
    assert Nodes(3).to_labels([2, 0]).tolist() == [2, 0]
    assert Nodes(2, [10, np.int32(-4)]).to_labels([1]).dtype == np.int64
    assert Nodes(2, [10, 2**70]).to_labels([1]).tolist() == [2**70]


def test_errors_name_the_bad_label():
    nodes = Nodes(2, "ab")
    with pytest.raises(ValueError, match="pairs has 'c' in row 1"):
        nodes.to_ids([("a", "b"), ("a", "c")], "pairs", paired=True)
    with pytest.raises(ValueError, match="row 0 is 'ab'"):
        nodes.to_ids(["ab"], "pairs", paired=True)
    with pytest.raises(TypeError, match="order must be a collection"):
        nodes.to_ids("ab", "order")
    with pytest.raises(ValueError, match="order has 5 in row 0"):
        Nodes(2).to_ids([5], "order")
