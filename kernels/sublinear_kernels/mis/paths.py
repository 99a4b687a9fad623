"""The greedy MIS under shortest-path distance: each member covers its ball, by Dijkstra."""

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, kernel
from sublinear_kernels.structures.heap import pop, push

GREEDY, REFERENCE, PASSIVE = range(3)  # a vertex covers its ball if it joins, in any case, or never


@kernel
def greedy_on_paths(
    graph: tuple[Array, Array, Array],
    radius: float,
    vertices: Array,
    role: int,
    cover: Array,
    joined: Array,
    witnesses: tuple[Array, Array],
    max_evals: int,
    stop: Array,
) -> tuple[int, int]:
    """Take `vertices` in turn. Returns how many were settled, and the edges read.

    `cover` holds each node's distance to the nearest member, where that is within the radius. A
    search ends wherever an earlier member is at least as near. If the `witnesses` have room, they
    get each node's first member within the radius, and its distance.
    """
    indptr, neighbours, lengths = graph
    keys, nodes = np.empty(len(neighbours) + 1), np.empty(len(neighbours) + 1, np.int64)
    (first, distances), n_evals = witnesses, 0
    for at in range(len(vertices)):
        v, size = vertices[at], 0
        joined[at] = cover[v] > radius
        if role == REFERENCE or (role == GREEDY and joined[at]):
            cover[v], size = 0.0, push(keys, nodes, size, 0.0, v)
        while size:
            gap, u, size = pop(keys, nodes, size)
            if gap > cover[u]:
                continue
            if len(first) and first[u] < 0 and u != v:
                first[u], distances[u] = v, gap
            if n_evals + indptr[u + 1] - indptr[u] > max_evals or stopped(stop):
                return at, n_evals
            n_evals += indptr[u + 1] - indptr[u]
            for k in range(indptr[u], indptr[u + 1]):
                further, w = gap + lengths[k], neighbours[k]
                if further <= radius and further < cover[w]:
                    cover[w], size = further, push(keys, nodes, size, further, w)
    return len(vertices), n_evals
