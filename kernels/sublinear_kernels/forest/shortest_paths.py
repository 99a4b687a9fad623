"""The shortest-path heuristic of Takahashi and Matsuyama, applied to one group after another.

A group's tree starts as its root, and the nearest terminal of the group joins it by a shortest path
until none is left. Edges that were bought for earlier groups are free.
"""

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.heap import pop, push

NODE = np.dtype(
    [
        ("distance", "f8"),  # to the current tree
        ("edge", "i8"),  # the first edge on the way to the tree, or -1 within it
        ("stamp", "i8"),  # i + 1 if the search from `roots[i]` wrote the other fields; starts as 0
    ]
)

HEAP_WORK = 12  # a heap entry takes about as long as reading this many arcs
_RESERVE = 0.75  # each group still to come is left this fraction of an equal part of the budget


@lean_kernel
def connect_groups(
    graph: Adjacency,
    groups: Array,
    roots: Array,
    group_sizes: Array,
    costs: Array,
    bought: Array,
    nodes: Array,
    heap_distances: Array,
    heap_nodes: Array,
    budget: int,
    stop: Array,
) -> tuple[bool, int]:
    """Mark edges as `bought`, and set their `costs` to 0. Returns success, and the budget left.

    The group of `roots[i]` has `group_sizes[i]` terminals. One run of Dijkstra's algorithm serves
    a whole group, since each new path goes back into the heap at distance 0. The heuristic fails
    if a group is disconnected, if the heap could overflow, or if the work eats into the budget
    that is reserved for later groups.
    """
    initial_budget = budget
    for i in range(len(roots)):
        n_later_groups = len(roots) - 1 - i
        reserved = _RESERVE * initial_budget * n_later_groups / len(roots)
        stamp = i + 1
        root = roots[i]
        n_missing = group_sizes[i] - 1
        nodes[root].distance = 0.0
        nodes[root].edge = -1
        nodes[root].stamp = stamp
        heap_size = push(heap_distances, heap_nodes, np.int64(0), 0.0, root)
        while n_missing > 0:
            if heap_size == 0 or budget < reserved or stopped(stop):
                return False, budget
            dist, node, heap_size = pop(heap_distances, heap_nodes, heap_size)
            budget -= HEAP_WORK
            if dist > nodes[node].distance:
                continue
            if heap_size + len(nodes) > len(heap_distances):
                return False, budget
            if groups[node] == groups[root] and nodes[node].edge >= 0:
                while nodes[node].edge >= 0:  # buy the path from this terminal to the tree
                    edge = nodes[node].edge
                    if groups[node] == groups[root]:
                        n_missing -= 1
                    costs[edge] = 0.0
                    bought[edge] = True
                    nodes[node].distance = 0.0
                    nodes[node].edge = -1
                    heap_size = push(heap_distances, heap_nodes, heap_size, 0.0, node)
                    node = graph.tails[edge] + graph.heads[edge] - node
                continue
            budget -= graph.indptr[node + 1] - graph.indptr[node]
            for arc in range(graph.indptr[node], graph.indptr[node + 1]):
                neighbour = graph.neighbours[arc]
                edge = graph.edge_of[arc]
                record = nodes[neighbour]
                new_dist = dist + costs[edge]
                if record.stamp < stamp or new_dist < record.distance:
                    record.distance = new_dist
                    record.edge = edge
                    record.stamp = stamp
                    heap_size = push(heap_distances, heap_nodes, heap_size, new_dist, neighbour)
    return True, budget
