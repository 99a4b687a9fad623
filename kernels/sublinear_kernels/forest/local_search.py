"""Local search for Steiner forests: node insertion, key path exchange and key node elimination.

A key node is a terminal or a node with three or more edges in the forest, and a key path runs from
one key node to the next. Every move keeps the terminals of each tree connected, and is undone if
it raises the cost. A move that leaves the cost unchanged is kept, so the search can cross plateaus.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.heap import pop, push

from .rooted_forest import (
    Forest,
    common_ancestor,
    cut,
    finish_move,
    journal_has_space,
    link,
    set_parent,
    trim_dead_end,
)
from .shortest_paths import HEAP_WORK

INSERT = 0
EXCHANGE = 1
ELIMINATE = 2

Limits = tuple[int, Array]  # the budget of work, and the stop flag


class ExchangeBuffers(NamedTuple):
    """Working memory for reconnecting the pieces into which a move splits a tree."""

    heap_distances: Array  # with `heap_nodes`, Dijkstra's heap: at least one entry for each arc
    heap_nodes: Array
    piece_roots: Array  # one entry for each node
    sources: Array  # its length is the most nodes that one search starts from


@lean_kernel
def load_forest(forest: Forest, groups: Array, dfs_nodes: Array) -> None:
    """Set up a forest from the parents that `prune.keep_needed` has written to `dfs_nodes`."""
    nodes = forest.nodes
    for node in range(len(nodes)):
        nodes[node].parent = -1
        nodes[node].neighbour_xor = 0
        nodes[node].degree = 2 if groups[node] >= 0 else 0  # see `rooted_forest.NODE`
    for node in range(len(nodes)):
        set_parent(nodes, node, dfs_nodes[node].parent, dfs_nodes[node].edge)


@lean_kernel
def try_moves(
    graph: Adjacency, forest: Forest, scratch: ExchangeBuffers, move: int, budget: int, stop: Array
) -> float:
    """Try one kind of move at each node, until the work reaches `budget`. Returns the gain."""
    total_gain = 0.0
    counters = forest.counters[0]
    limits = (budget, stop)
    for node in range(len(forest.nodes)):
        if not _may_continue(forest, limits):
            break
        record = forest.nodes[node]
        eliminate = move == ELIMINATE
        if move == INSERT:
            completed = _insert_node(graph, forest, node, limits)
        elif record.degree <= 2:
            continue  # not a key node
        elif eliminate and record.degree == 3 and record.neighbour_xor == record.parent:
            continue  # at a leaf, an elimination would only repeat the exchange
        else:
            completed = _replace_key_paths(graph, forest, scratch, node, eliminate, limits)
        keep = completed and counters.gain >= 0
        total_gain += finish_move(forest, keep)
    return total_gain


@inline
def _may_continue(forest: Forest, limits: Limits) -> bool:
    budget, stop = limits
    return journal_has_space(forest) and forest.counters[0].work < budget and not stopped(stop)


@inline
def _insert_node(graph: Adjacency, forest: Forest, node: int, limits: Limits) -> bool:
    """Attach a node by its lightest edge, then try its other edges in place of key paths.

    A node that is in the forest already gets only the second step. Returns False, with nothing
    changed, for a new node that has fewer than two neighbours in the forest.
    """
    nodes = forest.nodes
    arcs = range(graph.indptr[node], graph.indptr[node + 1])
    forest.counters[0].work += 1 + len(arcs)
    if nodes[node].degree == 0:
        lightest_arc = -1
        n_forest_neighbours = 0
        for arc in arcs:
            if nodes[graph.neighbours[arc]].degree > 0:
                n_forest_neighbours += 1
                if lightest_arc < 0 or graph.lengths[arc] < graph.lengths[lightest_arc]:
                    lightest_arc = arc
        if n_forest_neighbours < 2:
            return False
        link(forest, node, graph.neighbours[lightest_arc], graph.edge_of[lightest_arc])
        neighbour_limit = len(nodes)
    else:
        neighbour_limit = node  # an edge between two nodes of the forest is tried from one end only
    for arc in arcs:
        neighbour = graph.neighbours[arc]
        if neighbour >= neighbour_limit or nodes[neighbour].degree == 0:
            continue
        if nodes[neighbour].parent != node and nodes[node].parent != neighbour:
            if not _may_continue(forest, limits):
                break
            _swap_in_edge(forest, node, neighbour, graph.edge_of[arc])
    trim_dead_end(forest, node)
    return True


@inline
def _swap_in_edge(forest: Forest, u: int, v: int, edge: int) -> None:
    """Let the edge (u, v) replace the longest key path on the cycle that it closes.

    Nothing changes if that path is shorter than the edge, or if u and v are in different trees.
    The cycle is walked up from u and from v, so a path also ends at their common ancestor.
    """
    nodes = forest.nodes
    ancestor = common_ancestor(forest, u, v)
    if ancestor < 0:
        return
    best_length = forest.weights[edge]
    best_bottom = -1  # the lower end of the longest key path
    best_endpoint = -1  # whichever of u and v lies below that path
    for endpoint in (u, v):
        node = endpoint
        bottom = endpoint
        length = 0.0
        while node != ancestor:
            length += forest.weights[nodes[node].edge]
            node = nodes[node].parent
            if node == ancestor or nodes[node].degree > 2:
                if length >= best_length:
                    best_length = length
                    best_bottom = bottom
                    best_endpoint = endpoint
                bottom = node
                length = 0.0
    if best_bottom >= 0:
        old_parent = nodes[best_bottom].parent
        cut(forest, best_bottom)
        other_endpoint = u + v - best_endpoint
        link(forest, best_endpoint, other_endpoint, edge)
        trim_dead_end(forest, old_parent)


@inline
def _replace_key_paths(
    graph: Adjacency,
    forest: Forest,
    scratch: ExchangeBuffers,
    node: int,
    eliminate: bool,
    limits: Limits,
) -> bool:
    """Remove key paths at a key node, and reconnect the pieces by shortest paths.

    An exchange removes the path above the node, and an elimination all the paths at it. Returns
    whether every piece was reconnected.
    """
    nodes = forest.nodes
    piece_roots = scratch.piece_roots
    n_pieces = 0
    main_node = node  # a node of the main piece, which keeps the root of the tree
    parent = nodes[node].parent
    if parent >= 0:
        cut(forest, node)
        main_node = trim_dead_end(forest, parent)
    if eliminate:
        for arc in range(graph.indptr[node], graph.indptr[node + 1]):
            child = graph.neighbours[arc]
            if nodes[child].parent == node:
                cut(forest, child)
                piece_roots[n_pieces] = trim_dead_end(forest, child)
                n_pieces += 1
    if parent >= 0 and nodes[node].degree > 0:
        piece_roots[n_pieces] = node
        n_pieces += 1
    for piece in range(n_pieces):
        nodes[piece_roots[piece]].detached = 1
    connected = True
    for piece in range(n_pieces - 1, -1, -1):
        if connected:
            connected = _reconnect(graph, forest, scratch, piece_roots[piece], main_node, limits)
        nodes[piece_roots[piece]].detached = 0
    return connected


@inline
def _reconnect(
    graph: Adjacency,
    forest: Forest,
    scratch: ExchangeBuffers,
    piece_root: int,
    main_node: int,
    limits: Limits,
) -> bool:
    """Join a detached piece to another piece of its tree. Returns whether that succeeded.

    If a different tree is nearer, that tree becomes part of the piece, and the search continues
    from the node where it was joined.
    """
    nodes = forest.nodes
    start = piece_root
    while _may_continue(forest, limits):
        node, same_tree = _nearest_outside(graph, forest, scratch, start, piece_root, main_node)
        if node < 0:
            break
        start = node
        while nodes[node].path_edge >= 0:
            edge = nodes[node].path_edge
            predecessor = graph.tails[edge] + graph.heads[edge] - node
            # The piece goes below another piece of its tree, but a different tree goes below it.
            child = predecessor if same_tree else node
            parent = node if same_tree else predecessor
            link(forest, child, parent, edge)
            node = predecessor
        if same_tree:
            return True
    return False


@inline
def _nearest_outside(
    graph: Adjacency,
    forest: Forest,
    scratch: ExchangeBuffers,
    start: int,
    piece_root: int,
    main_node: int,
) -> tuple[int, bool]:
    """Dijkstra's algorithm from a piece's nodes around `start`, up to the move's gain so far.

    Returns the nearest node of the forest outside the piece, or -1, and whether that node is in
    another piece of the same tree.
    """
    nodes = forest.nodes
    counters = forest.counters[0]
    heap_distances = scratch.heap_distances
    heap_nodes = scratch.heap_nodes
    n_sources = _collect_sources(graph, forest, scratch.sources, start)
    stamp = counters.stamp
    heap_size = np.int64(0)
    while n_sources > 0 or heap_size > 0:
        if n_sources > 0:
            n_sources -= 1
            dist = 0.0
            node = scratch.sources[n_sources]
        else:
            dist, node, heap_size = pop(heap_distances, heap_nodes, heap_size)
            if dist > nodes[node].distance:
                continue
            if nodes[node].degree > 0:
                ancestor = common_ancestor(forest, node, main_node)
                if ancestor != piece_root:
                    return node, ancestor >= 0
                continue
        counters.work += graph.indptr[node + 1] - graph.indptr[node]
        for arc in range(graph.indptr[node], graph.indptr[node + 1]):
            new_dist = dist + graph.lengths[arc]
            if new_dist <= counters.gain:
                neighbour = graph.neighbours[arc]
                record = nodes[neighbour]
                if record.search_stamp != stamp or new_dist < record.distance:
                    record.search_stamp = stamp
                    record.distance = new_dist
                    record.path_edge = graph.edge_of[arc]
                    heap_size = push(heap_distances, heap_nodes, heap_size, new_dist, neighbour)
                    counters.work += HEAP_WORK
    return -1, False


@inline
def _collect_sources(graph: Adjacency, forest: Forest, sources: Array, start: int) -> int:
    """Begin a new search: fill `sources` breadth first along the forest. Returns their number."""
    nodes = forest.nodes
    counters = forest.counters[0]
    counters.stamp += 1
    nodes[start].search_stamp = counters.stamp
    nodes[start].distance = 0.0
    nodes[start].path_edge = -1
    sources[0] = start
    n_scanned = 0
    n_sources = 1
    while n_scanned < n_sources < len(sources):
        node = sources[n_scanned]
        n_scanned += 1
        counters.work += graph.indptr[node + 1] - graph.indptr[node]
        for arc in range(graph.indptr[node], graph.indptr[node + 1]):
            neighbour = graph.neighbours[arc]
            record = nodes[neighbour]
            is_forest_edge = record.parent == node or nodes[node].parent == neighbour
            if (
                is_forest_edge
                and record.search_stamp != counters.stamp
                and n_sources < len(sources)
            ):
                record.search_stamp = counters.stamp
                record.distance = 0.0
                record.path_edge = -1
                sources[n_sources] = neighbour
                n_sources += 1
    return n_sources
