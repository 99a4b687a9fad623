"""A forest of parent pointers, with a journal so that a move can be tried and taken back."""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.jit import Array, inline

# `edge` leads to the parent. `around` is the exclusive or of the neighbours in the forest, which
# for a leaf is its one neighbour. A terminal's `degree` counts 2 extra, so that a node is in the
# forest if it is positive, a needless leaf if it is 1, and inside a key path if it is 2.
# A `loose` node is the root of a piece that a move has cut off. The other fields belong to
# searches, and are valid while `walked` or `seen` is the search's stamp.
NODE = np.dtype(
    [(name, "i8") for name in ("parent", "edge", "around", "degree", "loose", "walked")]
    + [("seen", "i8"), ("via", "i8"), ("distance", "f8")]
)
CHANGE = np.dtype([("node", "i8"), ("parent", "i8"), ("edge", "i8")])
TALLY = np.dtype([("changes", "i8"), ("stamp", "i8"), ("work", "i8"), ("gain", "f8")])


class Forest(NamedTuple):
    """Between moves, each root is a terminal."""

    nodes: Array
    journal: Array
    tally: Array  # one record; `changes` and `gain` are those of the present move
    weights: Array


@inline
def repoint(nodes: Array, at: int, parent: int, edge: int) -> None:
    """Give a node a new parent, or -1 for none."""
    node = nodes[at]
    for other, step in ((node.parent, -1), (parent, 1)):
        if other >= 0:
            node.degree += step
            node.around ^= other
            nodes[other].degree += step
            nodes[other].around ^= at
    node.parent, node.edge = parent, edge


@inline
def hang(forest: Forest, at: int, parent: int, edge: int) -> None:
    """`repoint`, noted in the journal."""
    tally, node = forest.tally[0], forest.nodes[at]
    change = forest.journal[tally.changes]
    change.node, change.parent, change.edge = at, node.parent, node.edge
    tally.changes += 1
    tally.work += 2
    repoint(forest.nodes, at, parent, edge)


@inline
def link(forest: Forest, at: int, parent: int, edge: int) -> None:
    """Make a node the root of its tree, and hang it from a node of another tree."""
    forest.tally[0].gain -= forest.weights[edge]
    while at >= 0:
        above, upward = forest.nodes[at].parent, forest.nodes[at].edge
        hang(forest, at, parent, edge)
        at, parent, edge = above, at, upward


@inline
def cut(forest: Forest, at: int) -> None:
    """Remove the edge from a node to its parent."""
    forest.tally[0].gain += forest.weights[forest.nodes[at].edge]
    hang(forest, at, np.int64(-1), np.int64(-1))


@inline
def trim(forest: Forest, at: int) -> int:
    """Remove the dead end that stops at this node, if any. Returns the node where it began."""
    nodes = forest.nodes
    while nodes[at].degree == 1:
        other = nodes[at].around
        cut(forest, at if nodes[at].parent == other else other)
        at = other
    return at


@inline
def has_room(forest: Forest) -> bool:
    """Whether the journal can take one more path, with the turning and trimming that it causes."""
    return forest.tally[0].changes + 3 * len(forest.nodes) <= len(forest.journal)


@inline
def conclude(forest: Forest, keep: bool) -> float:
    """Keep the present move or take it back. Returns what was gained."""
    tally = forest.tally[0]
    gain = tally.gain if keep else 0.0
    for at in range(-1 if keep else tally.changes - 1, -1, -1):
        change = forest.journal[at]
        repoint(forest.nodes, change.node, change.parent, change.edge)
    tally.changes, tally.gain = 0, 0.0
    return gain


@inline
def climb(forest: Forest, a: int, b: int) -> int:
    """Climb from two nodes in turn to their common ancestor or a loose root, or else return -1."""
    nodes, tally = forest.nodes, forest.tally[0]
    tally.stamp += 1
    while a >= 0 or b >= 0:
        if a >= 0:
            if nodes[a].walked == tally.stamp or nodes[a].loose:
                return a
            nodes[a].walked, a = tally.stamp, nodes[a].parent
            tally.work += 1
        a, b = b, a
    return -1
