"""Pruning: reduce a set of edges to a forest in which every edge separates some group's terminals.

A depth-first search spans the edges and ranks the nodes in preorder, so that each subtree is a
range of ranks. The edge above a subtree is needed exactly if a group has terminals both inside and
outside that range. This takes linear time.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency

# All fields start as -1.
DFS_NODE = np.dtype(
    [
        ("first_half_edge", "i8"),  # the start of the linked list of the node's half-edges
        ("parent", "i8"),
        ("edge", "i8"),  # to the parent
        ("last_rank", "i8"),  # in the node's subtree
        ("min_rank", "i8"),  # over the subtree, and all groups that have a terminal in it
        ("max_rank", "i8"),
    ]
)


@lean_kernel
def keep_needed(
    graph: Adjacency,
    groups: Array,
    edges: Array,
    nodes: Array,
    group_ranges: Array,
    next_half_edge: Array,
    preorder: Array,
    kept: Array,
) -> int:
    """List the needed ones of `edges` in `kept`, and return their number.

    `group_ranges` starts as -1, and has a row for each group's first and last rank.
    `next_half_edge` has two entries for each edge, and `preorder` and `kept` one for each node.
    """
    for half_edge in range(2 * len(edges)):
        edge = edges[half_edge >> 1]
        node = nodes[graph.heads[edge] if half_edge & 1 else graph.tails[edge]]
        next_half_edge[half_edge] = node.first_half_edge
        node.first_half_edge = half_edge
    stack = kept  # not yet in use
    n_visited = _depth_first_search(graph, groups, edges, nodes, next_half_edge, preorder, stack)
    for rank in range(n_visited):
        group = groups[preorder[rank]]
        if group >= 0:
            group_ranges[group, 1] = rank
            if group_ranges[group, 0] < 0:
                group_ranges[group, 0] = rank
    n_kept = 0
    for rank in range(n_visited - 1, -1, -1):  # children before their parents
        node = nodes[preorder[rank]]
        group = groups[preorder[rank]]
        if group >= 0:
            node.min_rank = min(node.min_rank, group_ranges[group, 0])
            node.max_rank = max(node.max_rank, group_ranges[group, 1])
        if node.parent >= 0:
            if node.min_rank < rank or node.max_rank > node.last_rank:
                kept[n_kept] = node.edge
                n_kept += 1
            parent = nodes[node.parent]
            parent.min_rank = min(parent.min_rank, node.min_rank)
            parent.max_rank = max(parent.max_rank, node.max_rank)
            parent.last_rank = max(parent.last_rank, node.last_rank)
    return n_kept


@inline
def _depth_first_search(
    graph: Adjacency,
    groups: Array,
    edges: Array,
    nodes: Array,
    next_half_edge: Array,
    preorder: Array,
    stack: Array,
) -> int:
    """Span each component from its first terminal. Returns the number of nodes in `preorder`."""
    n_visited = 0
    for root in range(len(groups)):
        if groups[root] < 0 or nodes[root].parent >= 0:
            continue
        stack[0] = root
        stack_size = 1
        while stack_size:
            stack_size -= 1
            node = stack[stack_size]
            preorder[n_visited] = node
            nodes[node].last_rank = n_visited
            nodes[node].min_rank = n_visited
            nodes[node].max_rank = n_visited
            n_visited += 1
            half_edge = nodes[node].first_half_edge
            while half_edge >= 0:
                edge = edges[half_edge >> 1]
                neighbour = graph.tails[edge] + graph.heads[edge] - node
                if neighbour != root and nodes[neighbour].parent < 0:
                    nodes[neighbour].parent = node
                    nodes[neighbour].edge = edge
                    stack[stack_size] = neighbour
                    stack_size += 1
                half_edge = next_half_edge[half_edge]
    return n_visited
