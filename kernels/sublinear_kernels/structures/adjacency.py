"""A weighted undirected graph in compressed sparse rows, and the linear-time sorts that build it.

`chain_entries` and `lightest_edges` drop self-loops and parallel edges by a bucket sort.
`count_arcs` and `fill_arcs` then make the rows by a counting sort. Each call does only a part of
the work, so that Python sees Ctrl-C between calls.
"""

from typing import NamedTuple

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.jit import Array, lean_kernel


class Adjacency(NamedTuple):
    """Edge `e` joins `tails[e] < heads[e]`. Node `v` has the arcs `indptr[v]:indptr[v + 1]`.

    Each edge is an arc of both its ends. The end opposite `v` is `tails[e] + heads[e] - v`.
    """

    tails: Array
    heads: Array
    weights: Array
    indptr: Array
    neighbours: Array  # by arc: the node at its other end
    lengths: Array  # by arc: the weight of its edge
    edge_of: Array  # by arc: its edge


class Edges(NamedTuple):
    """An edge list. Entry `e` joins `tails[e]` and `heads[e]`, which may be in either order."""

    tails: Array
    heads: Array
    weights: Array


@lean_kernel
def chain_entries(
    entries: Edges, first_entry: Array, next_entry: Array, start: int, end: int
) -> None:
    """Prepend the entries `start:end`, except self-loops, to the linked lists of their lower nodes.

    The list of node `v` begins at `first_entry[v]`, initially -1, and continues by `next_entry`.
    """
    tails, heads, _ = entries
    for entry in range(end - 1, start - 1, -1):
        if tails[entry] != heads[entry]:
            low = min(tails[entry], heads[entry])
            next_entry[entry] = first_entry[low]
            first_entry[low] = entry


@lean_kernel
def lightest_edges(
    entries: Edges,
    first_entry: Array,
    next_entry: Array,
    edge_to: Array,
    kept: Edges,
    low: int,
    n_kept: int,
    steps_left: int,
) -> tuple[int, int]:
    """Append to the `n_kept` edges in `kept` the lightest entry between each two nodes.

    This follows the lists of `chain_entries` from that of node `low` on, for about `steps_left`
    steps, and returns the `low` and `n_kept` for the next call. `edge_to[v]` is the position in
    `kept` of the latest edge whose higher node is `v`, and starts as -1.
    """
    while low < len(first_entry) and steps_left > 0:
        row_start = n_kept
        entry = first_entry[low]
        while entry >= 0:
            high = entries.tails[entry] + entries.heads[entry] - low
            weight = entries.weights[entry]
            if edge_to[high] < row_start:  # the first entry between `low` and `high`
                kept.tails[n_kept] = low
                kept.heads[n_kept] = high
                kept.weights[n_kept] = weight
                edge_to[high] = n_kept
                n_kept += 1
            elif weight < kept.weights[edge_to[high]]:
                kept.weights[edge_to[high]] = weight
            entry = next_entry[entry]
            steps_left -= 1
        low += 1
        steps_left -= 1
    return low, n_kept


@lean_kernel
def count_arcs(graph: Adjacency, start: int, end: int) -> None:
    """Add the edges `start:end` to the degrees of their ends, which are counted in `indptr`."""
    for edge in range(start, end):
        graph.indptr[graph.tails[edge]] += 1
        graph.indptr[graph.heads[edge]] += 1


@lean_kernel
def fill_arcs(graph: Adjacency, start: int, end: int) -> None:
    """Write the `neighbours` and `edge_of` of the edges `start:end`, filling each row backwards.

    `indptr[v]` starts as the end of row `v`, and is its start once all edges are written.
    """
    for edge in range(end - 1, start - 1, -1):
        for node in (graph.tails[edge], graph.heads[edge]):
            graph.indptr[node] -= 1
            graph.neighbours[graph.indptr[node]] = graph.tails[edge] + graph.heads[edge] - node
            graph.edge_of[graph.indptr[node]] = edge
