"""The shortest-path heuristic: join the nearest terminal to the tree so far, group by group."""

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.heap import pop, push

# A node's distance to the tree of the group `round`, and the first edge on the way (-1 within).
REACH = np.dtype([("distance", "f8"), ("edge", "i8"), ("round", "i8")])

HEAP_WORK = 12  # a heap entry takes about as long as reading this many arcs


@lean_kernel
def join_groups(
    graph: Adjacency,
    groups: Array,
    roots: Array,
    sizes: Array,
    costs: Array,
    bought: Array,
    reach: Array,
    keys: Array,
    values: Array,
    budget: int,
    stop: Array,
) -> tuple[bool, int]:
    """Mark edges as `bought`, and set their `costs` to 0. Returns success, and the budget left.

    `sizes[i]` nodes are in the group of `roots[i]`. One search serves a whole group: each new path
    goes back into its heap at distance 0. It gives up once it falls well behind the pace at which
    the budget would last.
    """
    whole = budget
    for turn in range(len(roots)):
        reserve = 0.75 * whole * (len(roots) - 1 - turn) / len(roots)
        root, missing = roots[turn], sizes[turn] - 1
        reach[root].distance, reach[root].edge, reach[root].round = 0.0, -1, turn + 1
        keys[0], values[0], size = 0.0, root, np.int64(1)
        while missing > 0:
            if size == 0 or budget < reserve or stopped(stop):
                return False, budget
            distance, at, size = pop(keys, values, size)
            budget -= HEAP_WORK
            if distance > reach[at].distance:
                continue
            if size + len(reach) > len(keys):
                return False, budget
            if groups[at] == groups[root] and reach[at].edge >= 0:
                while reach[at].edge >= 0:
                    edge = reach[at].edge
                    missing -= groups[at] == groups[root]
                    costs[edge], bought[edge] = 0.0, True
                    reach[at].distance, reach[at].edge = 0.0, -1
                    size = push(keys, values, size, 0.0, at)
                    at = graph.tails[edge] + graph.heads[edge] - at
                continue
            budget -= graph.indptr[at + 1] - graph.indptr[at]
            for arc in range(graph.indptr[at], graph.indptr[at + 1]):
                other, edge = graph.neighbours[arc], graph.edge_of[arc]
                node, further = reach[other], distance + costs[edge]
                if node.round <= turn or further < node.distance:
                    node.distance, node.edge, node.round = further, edge, turn + 1
                    size = push(keys, values, size, further, other)
    return True, budget
