"""A weighted undirected graph as arrays, and the counting sorts that build them."""

from typing import NamedTuple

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


@lean_kernel
def lightest_edges(
    tails: Array, heads: Array, weights: Array, first: Array, after: Array, best: Array, kept: Array
) -> int:
    """List in `kept` the lightest entry between each two distinct nodes. Returns their number.

    `first` and `best` hold -1 for each node, and `after` has room for each entry.
    """
    for entry in range(len(tails) - 1, -1, -1):
        if tails[entry] != heads[entry]:
            low = min(tails[entry], heads[entry])
            after[entry], first[low] = first[low], entry
    count = 0
    for low in range(len(first)):
        start, entry = count, first[low]
        while entry >= 0:
            high = tails[entry] + heads[entry] - low
            if best[high] < start:
                best[high], kept[count] = count, entry
                count += 1
            elif weights[entry] < weights[kept[best[high]]]:
                kept[best[high]] = entry
            entry = after[entry]
    return count


@lean_kernel
def fill_arcs(tails: Array, heads: Array, indptr: Array, neighbours: Array, edge_of: Array) -> None:
    """Write both arcs of each edge. `indptr` starts as zeros."""
    for edge in range(len(tails)):
        indptr[tails[edge]] += 1
        indptr[heads[edge]] += 1
    for node in range(1, len(indptr)):
        indptr[node] += indptr[node - 1]
    for edge in range(len(tails) - 1, -1, -1):
        for node in (tails[edge], heads[edge]):
            indptr[node] -= 1
            neighbours[indptr[node]] = tails[edge] + heads[edge] - node
            edge_of[indptr[node]] = edge
