"""A forest of parent pointers, with a journal so that a move of the local search can be undone."""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.jit import Array, inline

# A terminal's `degree` counts 2 more than its edges in the forest. So the degree is 0 outside the
# forest, 1 at a leaf that is not a terminal, 2 inside a key path, and more at a key node.
NODE = np.dtype(
    [
        ("parent", "i8"),  # or -1
        ("edge", "i8"),  # to the parent
        ("neighbour_xor", "i8"),  # the XOR of its neighbours in the forest: a leaf's only neighbour
        ("degree", "i8"),
        ("detached", "i8"),  # 1 at the root of a piece that the current move has cut off
        ("ancestor_stamp", "i8"),  # of the last call of `common_ancestor` that passed the node
        ("search_stamp", "i8"),  # of the shortest-path search that wrote the next two fields
        ("path_edge", "i8"),  # the last edge of the path to the node, or -1 at a source
        ("distance", "f8"),
    ]
)

# An entry of the journal: a node, with its parent and edge before the change.
CHANGE = np.dtype([("node", "i8"), ("parent", "i8"), ("edge", "i8")])

COUNTERS = np.dtype(
    [
        ("n_changes", "i8"),  # in the journal
        ("stamp", "i8"),  # each traversal takes a new one, so that no marks need clearing
        ("work", "i8"),  # in arcs read, or their equivalent
        ("gain", "f8"),  # by how much the current move has lowered the cost
    ]
)


class Forest(NamedTuple):
    """A forest on a graph's nodes. Between moves, the root of each tree is a terminal."""

    nodes: Array
    journal: Array  # the changes of the current move
    counters: Array  # one record
    weights: Array  # of the graph's edges


@inline
def set_parent(nodes: Array, node: int, parent: int, edge: int) -> None:
    """Give a node a new parent, or -1 for none, and update the degrees."""
    record = nodes[node]
    for neighbour, degree_change in ((record.parent, -1), (parent, 1)):
        if neighbour >= 0:
            record.degree += degree_change
            record.neighbour_xor ^= neighbour
            nodes[neighbour].degree += degree_change
            nodes[neighbour].neighbour_xor ^= node
    record.parent = parent
    record.edge = edge


@inline
def _set_parent_undoably(forest: Forest, node: int, parent: int, edge: int) -> None:
    counters = forest.counters[0]
    record = forest.nodes[node]
    change = forest.journal[counters.n_changes]
    change.node = node
    change.parent = record.parent
    change.edge = record.edge
    counters.n_changes += 1
    counters.work += 2
    set_parent(forest.nodes, node, parent, edge)


@inline
def link(forest: Forest, node: int, parent: int, edge: int) -> None:
    """Make a node the root of its tree, and then the child of a node of another tree."""
    forest.counters[0].gain -= forest.weights[edge]
    while node >= 0:  # reverse the path from the node to its old root
        old_parent = forest.nodes[node].parent
        old_edge = forest.nodes[node].edge
        _set_parent_undoably(forest, node, parent, edge)
        parent = node
        edge = old_edge
        node = old_parent


@inline
def cut(forest: Forest, node: int) -> None:
    """Remove the edge from a node to its parent."""
    forest.counters[0].gain += forest.weights[forest.nodes[node].edge]
    none = np.int64(-1)  # a literal would compile the callee a second time
    _set_parent_undoably(forest, node, none, none)


@inline
def trim_dead_end(forest: Forest, node: int) -> int:
    """Starting at this node, remove leaves that are not terminals. Returns the first node kept."""
    nodes = forest.nodes
    while nodes[node].degree == 1:
        neighbour = nodes[node].neighbour_xor
        child = node if nodes[node].parent == neighbour else neighbour
        cut(forest, child)
        node = neighbour
    return node


@inline
def journal_has_space(forest: Forest) -> bool:
    """Whether the journal can take one more path, with the rerooting and trimming that follow."""
    return forest.counters[0].n_changes + 3 * len(forest.nodes) <= len(forest.journal)


@inline
def finish_move(forest: Forest, keep: bool) -> float:
    """Keep the current move or undo it, and empty the journal. Returns what was gained."""
    counters = forest.counters[0]
    gain = counters.gain if keep else 0.0
    if not keep:
        for i in range(counters.n_changes - 1, -1, -1):
            change = forest.journal[i]
            set_parent(forest.nodes, change.node, change.parent, change.edge)
    counters.n_changes = 0
    counters.gain = 0.0
    return gain


@inline
def common_ancestor(forest: Forest, u: int, v: int) -> int:
    """The lowest common ancestor of two nodes, found by climbing from each in turn.

    If either climb arrives at the root of a detached piece, that root is returned instead.
    Otherwise the result is -1 for nodes of different trees.
    """
    nodes = forest.nodes
    counters = forest.counters[0]
    counters.stamp += 1
    while u >= 0 or v >= 0:
        if u >= 0:
            if nodes[u].ancestor_stamp == counters.stamp or nodes[u].detached:
                return u
            nodes[u].ancestor_stamp = counters.stamp
            u = nodes[u].parent
            counters.work += 1
        u, v = v, u
    return -1
