"""The connected components of a radius graph in a k-d tree, by a dual-tree self-join.

Nodes are taken from the leaves up. Each joins its two children, which are done already. That join
skips a pair of nodes if their boxes are too far apart, or if all their points are in one component.
So a dense region costs no more for each point than a sparse one.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel
from sublinear_kernels.distance.embedding import difference_norm
from sublinear_kernels.distance.spaces import Space, distance
from sublinear_kernels.structures.union_find import connected, find, union

from .cells import Grid
from .kd_search import Box, KDTree, node_box, point_box

# The states of a node. In a CONNECTED one, all points are known to be in one component.
WAITING, DONE, CONNECTED = range(3)


@inline
def _gap(metric: int, grid: Grid, box_a: Box, box_b: Box) -> float:
    """The least distance between two boxes, in the terms of `Grid.inner` and `Grid.outer`."""
    low_a, high_a = box_a
    low_b, high_b = box_b
    dx = max(low_a[0] - high_b[0], low_b[0] - high_a[0], 0.0) * grid.cells_per_unit
    dy = max(low_a[1] - high_b[1], low_b[1] - high_a[1], 0.0) * grid.cells_per_unit
    dz = max(low_a[2] - high_b[2], low_b[2] - high_a[2], 0.0) * grid.cells_per_unit
    return difference_norm(metric, dx, dy, dz)


@helper
def _join_leaves(
    space: Space,
    ids: Array,
    tree: KDTree,
    grid: Grid,
    radius: float,
    parents: Array,
    a: int,
    b: int,
) -> int:
    """Merge the neighbours in two leaves, or in one. Returns the pairs evaluated."""
    inner = grid.inner[0]
    outer = grid.outer[0]
    n_evals = 0
    for u in range(tree.nodes[a].start, tree.nodes[a].end):
        point = point_box(tree, u)
        if _gap(tree.metric, grid, point, node_box(tree, b)) > outer:
            continue
        end = u if a == b else tree.nodes[b].end
        n_evals += end - tree.nodes[b].start
        x, y, z = point[0]
        for v in range(tree.nodes[b].start, end):
            other = point_box(tree, v)[0]
            dx = (other[0] - x) * grid.cells_per_unit
            dy = (other[1] - y) * grid.cells_per_unit
            dz = (other[2] - z) * grid.cells_per_unit
            norm = difference_norm(tree.metric, dx, dy, dz)
            if norm > outer or parents[u] == parents[v]:
                continue
            if norm <= inner or distance(space, ids[tree.items[u]], ids[tree.items[v]]) <= radius:
                union(parents, u, v)
    return n_evals


@inline
def _is_connected(tree: KDTree, states: Array, parents: Array, node_id: int) -> bool:
    """Whether a node's points are in one component, if the same is known of its children."""
    node = tree.nodes[node_id]
    if node.child >= 0:
        are_connected = states[node.child] == CONNECTED and states[node.child + 1] == CONNECTED
        return are_connected and connected(parents, node.start, node.end - 1)
    root = find(parents, node.start)
    for pos in range(node.start + 1, node.end):
        if find(parents, pos) != root:
            return False
    return True


@lean_kernel
def join_subtrees(
    space: Space,
    ids: Array,
    tree: KDTree,
    grid: Grid,
    radius: float,
    positions: tuple[int, int],
    parents: Array,
    states: Array,
    stack: Array,
    stop: Array,
) -> int:
    """Do the WAITING nodes that lie within a range of positions. Returns the pairs evaluated.

    `parents` is a union-find structure on the positions, and item `k` of the tree is `ids[k]`.
    `stack` has `2 * STACK_SIZE` rows, each for two nodes. Threads can take disjoint ranges.
    """
    nodes = tree.nodes
    n_evals = 0
    for node_id in range(len(nodes) - 1, -1, -1):  # children come after their parent
        node = nodes[node_id]
        if node.start < positions[0] or node.end > positions[1] or states[node_id] != WAITING:
            continue
        stack[0, 0] = node.child if node.child >= 0 else node_id
        stack[0, 1] = node.child + 1 if node.child >= 0 else node_id
        stack_size = 1
        while stack_size and not stopped(stop):
            stack_size -= 1
            a = stack[stack_size, 0]
            b = stack[stack_size, 1]
            if _gap(tree.metric, grid, node_box(tree, a), node_box(tree, b)) > grid.outer[0]:
                continue
            are_connected = states[a] == CONNECTED and states[b] == CONNECTED
            if are_connected and connected(parents, nodes[a].start, nodes[b].start):
                continue
            if nodes[a].end - nodes[a].start < nodes[b].end - nodes[b].start:
                a, b = b, a
            if nodes[a].child < 0:  # the larger is a leaf, so both are
                n_evals += _join_leaves(space, ids, tree, grid, radius, parents, a, b)
                continue
            for child in range(nodes[a].child, nodes[a].child + 2):
                stack[stack_size, 0] = child
                stack[stack_size, 1] = b
                stack_size += 1
        is_connected = _is_connected(tree, states, parents, np.int64(node_id))
        states[node_id] = CONNECTED if is_connected else DONE
    return n_evals
