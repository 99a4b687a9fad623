"""A weighted undirected graph as arrays, and the counting sorts that build them.

Each sort takes a part of the work at a time, so that its caller sees Ctrl-C in between.
"""

from typing import NamedTuple

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.jit import Array, lean_kernel


class Adjacency(NamedTuple):
    """Edge `e` joins `tails[e] < heads[e]`. Node `v` has the arcs `indptr[v]:indptr[v + 1]`."""

    tails: Array
    heads: Array
    weights: Array
    indptr: Array
    neighbours: Array  # by arc, like the next two
    lengths: Array
    edge_of: Array


class Edges(NamedTuple):
    """Entry `e` joins `tails[e]` and `heads[e]`."""

    tails: Array
    heads: Array
    weights: Array


@lean_kernel
def chain_entries(entries: Edges, first: Array, after: Array, start: int, end: int) -> None:
    """Put these entries in front of the chain of their lower node. `first` starts as -1."""
    tails, heads, _ = entries
    for entry in range(end - 1, start - 1, -1):
        if tails[entry] != heads[entry]:
            low = min(tails[entry], heads[entry])
            after[entry], first[low] = first[low], entry


@lean_kernel
def lightest_edges(
    entries: Edges,
    first: Array,
    after: Array,
    best: Array,
    kept: Edges,
    low: int,
    count: int,
    steps: int,
) -> tuple[int, int]:
    """Append to the `count` edges in `kept` the lightest entry between each two nodes.

    It follows the chains from that of `low` on, for about so many `steps`, and returns the next
    `low` and `count`. `best` starts as -1 for each node.
    """
    while low < len(first) and steps > 0:
        start, entry = count, first[low]
        while entry >= 0:
            high, weight = entries.tails[entry] + entries.heads[entry] - low, entries.weights[entry]
            if best[high] < start:
                kept.tails[count], kept.heads[count], kept.weights[count] = low, high, weight
                best[high] = count
                count += 1
            elif weight < kept.weights[best[high]]:
                kept.weights[best[high]] = weight
            entry, steps = after[entry], steps - 1
        low, steps = low + 1, steps - 1
    return low, count


@lean_kernel
def count_arcs(graph: Adjacency, start: int, end: int) -> None:
    """Add these edges to the degrees of their ends, in `indptr`."""
    for edge in range(start, end):
        graph.indptr[graph.tails[edge]] += 1
        graph.indptr[graph.heads[edge]] += 1


@lean_kernel
def fill_arcs(graph: Adjacency, start: int, end: int) -> None:
    """Write the `edge_of` and `neighbours` of these edges, in front of those written so far."""
    tails, heads, indptr = graph.tails, graph.heads, graph.indptr
    for edge in range(end - 1, start - 1, -1):
        for node in (tails[edge], heads[edge]):
            indptr[node] -= 1
            graph.neighbours[indptr[node]] = tails[edge] + heads[edge] - node
            graph.edge_of[indptr[node]] = edge
