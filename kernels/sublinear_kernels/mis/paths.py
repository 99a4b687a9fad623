"""The greedy MIS under shortest-path distance.

Each new member covers the nodes within the radius, by a pruned run of Dijkstra's algorithm.
"""

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, kernel
from sublinear_kernels.structures.heap import pop, push

# The roles of vertices. A vertex covers the nodes within the radius if it joins the MIS (GREEDY),
# in any case (REFERENCE), or never (PASSIVE).
GREEDY, REFERENCE, PASSIVE = range(3)


@kernel
def greedy_on_paths(
    graph: tuple[Array, Array, Array],
    radius: float,
    vertices: Array,
    role: int,
    member_dist: Array,
    joined: Array,
    witnesses: tuple[Array, Array],
    max_evals: int,
    stop: Array,
) -> tuple[int, int]:
    """Run the greedy MIS on `vertices`. Returns how many were decided, and the edges read.

    `member_dist` holds each node's distance to the nearest member, or infinity if that exceeds the
    radius. A search is pruned wherever an earlier member is at least as near. Unless the two
    arrays of `witnesses` are empty, they get each node's witness and the distance to it: the first
    of its nearest REFERENCE vertices, or else its first member within the radius.
    """
    indptr, neighbours, lengths = graph
    heap_keys = np.empty(len(neighbours) + 1)
    heap_nodes = np.empty(len(neighbours) + 1, np.int64)
    witness_ids, witness_dist = witnesses
    n_evals = 0
    for i in range(len(vertices)):
        v = vertices[i]
        heap_size = 0
        joined[i] = member_dist[v] > radius
        if role == REFERENCE or (role == GREEDY and joined[i]):
            member_dist[v] = 0.0
            heap_size = push(heap_keys, heap_nodes, heap_size, 0.0, v)
        while heap_size:
            dist, u, heap_size = pop(heap_keys, heap_nodes, heap_size)
            if dist > member_dist[u]:  # a stale entry: u has since been reached by a shorter path
                continue
            if len(witness_ids) and (role == REFERENCE or witness_ids[u] < 0) and u != v:
                witness_ids[u] = v
                witness_dist[u] = dist
            degree = indptr[u + 1] - indptr[u]
            if n_evals + degree > max_evals or stopped(stop):
                return i, n_evals
            n_evals += degree
            for k in range(indptr[u], indptr[u + 1]):
                new_dist = dist + lengths[k]
                w = neighbours[k]
                if new_dist <= radius and new_dist < member_dist[w]:
                    member_dist[w] = new_dist
                    heap_size = push(heap_keys, heap_nodes, heap_size, new_dist, w)
    return len(vertices), n_evals
