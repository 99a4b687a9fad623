"""Cut a set of edges down to a forest in which each edge separates two terminals of one label."""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency

# `first` starts a list of half edges, and `edge` leads to the parent. In depth-first order, the
# subtree ends at rank `last`, and its labels span the ranks `low` to `high`. All start as -1.
VISIT = np.dtype([(name, "i8") for name in ("first", "parent", "edge", "last", "low", "high")])


@lean_kernel
def keep_needed(
    graph: Adjacency,
    labels: Array,
    edges: Array,
    nodes: Array,
    spans: Array,
    after: Array,
    order: Array,
    kept: Array,
) -> int:
    """List the needed edges in `kept`, and return their number.

    Labels are below `len(spans)`, whose rows start as -1. `after` has room for two numbers an
    edge, and `order` and `kept` for one a node.
    """
    for half in range(2 * len(edges)):
        edge = edges[half >> 1]
        node = nodes[graph.heads[edge] if half & 1 else graph.tails[edge]]
        after[half], node.first = node.first, half
    count = _walk(graph, labels, edges, nodes, after, order, kept)
    for rank in range(count):
        label = labels[order[rank]]
        if label >= 0:
            spans[label, 1] = rank
            if spans[label, 0] < 0:
                spans[label, 0] = rank
    needed = 0
    for rank in range(count - 1, -1, -1):
        node, label = nodes[order[rank]], labels[order[rank]]
        if label >= 0:
            node.low, node.high = min(node.low, spans[label, 0]), max(node.high, spans[label, 1])
        if node.parent >= 0 and (node.low < rank or node.high > node.last):
            kept[needed] = node.edge
            needed += 1
        if node.parent >= 0:
            parent = nodes[node.parent]
            parent.low, parent.high = min(parent.low, node.low), max(parent.high, node.high)
            parent.last = max(parent.last, node.last)
    return needed


@inline
def _walk(
    graph: Adjacency,
    labels: Array,
    edges: Array,
    nodes: Array,
    after: Array,
    order: Array,
    stack: Array,
) -> int:
    """Span each component from its first terminal. Returns the number of nodes in `order`."""
    count = 0
    for root in range(len(labels)):
        if labels[root] < 0 or nodes[root].parent >= 0:
            continue
        stack[0], size = root, 1
        while size:
            size -= 1
            at = order[count] = stack[size]
            nodes[at].last = nodes[at].low = nodes[at].high = count
            count += 1
            half = nodes[at].first
            while half >= 0:
                edge = edges[half >> 1]
                other = graph.tails[edge] + graph.heads[edge] - at
                if other != root and nodes[other].parent < 0:
                    nodes[other].parent, nodes[other].edge, stack[size] = at, edge, other
                    size += 1
                half = after[half]
    return count
