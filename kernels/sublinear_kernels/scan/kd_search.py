"""Nearest-neighbour searches and distance bounds in a k-d tree of embedded points.

Searches compare *reduced distances* (`rdist`, as in scikit-learn), which rise with the true
distance and are cheaper. They are the squared Euclidean distance between the embedded points, or
for Manhattan and Chebyshev the distance itself.
"""

import math
from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.distance.embedding import difference_norm, embedded_radius
from sublinear_kernels.distance.metrics import (
    CHEBYSHEV,
    EARTH_RADIUS,
    GREAT_CIRCLE,
    MANHATTAN,
    on_sphere,
)
from sublinear_kernels.distance.spaces import Space, distance
from sublinear_kernels.structures.witnesses import Witnesses, keep_better

Point = tuple[float, float, float]
Box = tuple[Point, Point]  # the lowest corner and the highest


class KDTree(NamedTuple):
    """A k-d tree, as `structures/kd_tree.py` builds it."""

    nodes: Array
    items: Array  # by position
    positions: Array  # by item
    metric: int
    points: Array  # by position
    boxes: Array  # by node


@inline
def rdist_to_dist(metric: int, rdist: float, slack: float) -> float:
    """The true distance for a reduced distance, rounded up (`slack` 1) or down (`slack` -1)."""
    dist = rdist
    if metric != MANHATTAN and metric != CHEBYSHEV:
        dist = math.sqrt(rdist) + slack * 1e-150  # covers squares that underflowed
    if on_sphere(metric):  # from a chord to its arc
        dist = 2 * math.asin(min(dist / 2 + slack * 1e-14, 1.0))
        dist *= EARTH_RADIUS if metric == GREAT_CIRCLE else 1.0
    return max(dist * (1 + slack * 1e-13), 0.0)


@inline
def point_box(tree: KDTree, pos: int) -> Box:
    """The box that holds only the point at a position."""
    row = np.uint64(pos)  # an unsigned index needs no check for a negative value
    point = tree.points[row, 0], tree.points[row, 1], tree.points[row, 2]
    return point, point


@inline
def node_box(tree: KDTree, node: int) -> Box:
    """The bounding box of a node."""
    row = np.uint64(node)
    low = tree.boxes[row, 0], tree.boxes[row, 1], tree.boxes[row, 2]
    high = tree.boxes[row, 3], tree.boxes[row, 4], tree.boxes[row, 5]
    return low, high


@inline
def box_rdist(metric: int, box_a: Box, box_b: Box) -> float:
    """The least reduced distance between two boxes."""
    low_a, high_a = box_a
    low_b, high_b = box_b
    dx = max(low_a[0] - high_b[0], low_b[0] - high_a[0], 0.0)
    dy = max(low_a[1] - high_b[1], low_b[1] - high_a[1], 0.0)
    dz = max(low_a[2] - high_b[2], low_b[2] - high_a[2], 0.0)
    return difference_norm(metric, dx, dy, dz)


@inline
def point_rdist(tree: KDTree, point: Point, pos: int) -> float:
    """The reduced distance from a point to the point at a position."""
    x, y, z = point_box(tree, pos)[0]
    return difference_norm(tree.metric, x - point[0], y - point[1], z - point[2])


@inline
def _upper_bound(metric: int, point_a: Point, point_b: Point) -> float:
    """The distance between two points, rounded up. It is exactly 0 if they coincide."""
    dx = point_a[0] - point_b[0]
    dy = point_a[1] - point_b[1]
    dz = point_a[2] - point_b[2]
    return (
        rdist_to_dist(metric, difference_norm(metric, dx, dy, dz), 1.0) if dx or dy or dz else 0.0
    )


@lean_kernel
def set_radii(tree: KDTree) -> None:
    """Set each node's radius to the diagonal of its box."""
    for node_id in range(len(tree.nodes)):
        low, high = node_box(tree, node_id)
        tree.nodes[node_id].radius = _upper_bound(tree.metric, low, high)


@lean_kernel
def tighten_caps(tree: KDTree, start: int, end: int, caps: Array) -> None:
    """Reduce each item's cap to its distance from an earlier item nearby, for nodes `start:end`.

    That earlier item is the first of the smallest node in which the item is not itself the first.
    Only one node writes each cap, so threads can take different ranges of nodes.
    """
    nodes = tree.nodes
    for node_id in range(start, end):
        node = nodes[node_id]
        first_point = point_box(tree, tree.positions[node.first])[0]
        if node_id and nodes[node.parent].first < node.first:
            parent_point = point_box(tree, tree.positions[nodes[node.parent].first])[0]
            dist = _upper_bound(tree.metric, first_point, parent_point)
            caps[node.first] = min(caps[node.first], dist)
        for pos in range(node.start, node.end if node.child < 0 else 0):  # in leaves only
            item = tree.items[pos]
            if item != node.first:
                dist = _upper_bound(tree.metric, first_point, point_box(tree, pos)[0])
                caps[item] = min(caps[item], dist)


@inline
def _max_rdist(metric: int, radius: float) -> float:
    """A reduced distance above that of any pair within `radius`, even if that is 0."""
    return difference_norm(metric, embedded_radius(metric, radius, 1.0), 0.0, 0.0) + 1e-300


@inline
def _push_children(tree: KDTree, box: Box, left: int, stack: tuple[Array, Array], size: int) -> int:
    """Push the child that is farther from `box`, and then the nearer. Returns the stack's size."""
    stack_nodes, stack_bounds = stack
    left_bound = box_rdist(tree.metric, box, node_box(tree, left))
    right_bound = box_rdist(tree.metric, box, node_box(tree, left + 1))
    stack_nodes[size] = left + (left_bound < right_bound)  # adding a Boolean avoids a branch
    stack_bounds[size] = max(left_bound, right_bound)
    stack_nodes[size + 1] = left + (left_bound >= right_bound)
    stack_bounds[size + 1] = min(left_bound, right_bound)
    return size + 2


@lean_kernel
def find_nearest(
    tree: KDTree,
    query_items: Array,
    ends: Array,
    radii: Array,
    neighbours: Array,
    rdists: Array,
    stack: tuple[Array, Array],
    stop: Array,
) -> int:
    """Find the nearest items to each query point `q`, among those below `ends[q]`.

    Row `q` of `neighbours` starts as -1, and gets those within `radii[q]`, nearest first. `rdists`
    is scratch space for one such row. Returns the pairs evaluated.
    """
    stack_nodes, stack_bounds = stack
    nodes = tree.nodes
    last = len(rdists) - 1
    n_evals = 0
    for q in range(len(query_items)):
        if stopped(stop):
            break
        query_box = point_box(tree, tree.positions[query_items[q]])
        max_rdist = _max_rdist(tree.metric, radii[q])
        for k in range(len(rdists)):
            rdists[k] = max_rdist
        stack_nodes[0] = 0
        stack_bounds[0] = 0.0
        stack_size = 1
        while stack_size:
            stack_size -= 1
            node = nodes[stack_nodes[stack_size]]
            if stack_bounds[stack_size] >= rdists[last] or node.first >= ends[q]:
                continue
            if node.child >= 0:
                stack_size = _push_children(tree, query_box, node.child, stack, stack_size)
                continue
            n_evals += node.end - node.start
            for pos in range(node.start, node.end):
                rdist = point_rdist(tree, query_box[0], pos)
                if rdist < rdists[last] and tree.items[pos] < ends[q]:
                    k = last  # one step of insertion sort
                    while k and rdists[k - 1] > rdist:
                        rdists[k] = rdists[k - 1]
                        neighbours[q, k] = neighbours[q, k - 1]
                        k -= 1
                    rdists[k] = rdist
                    neighbours[q, k] = tree.items[pos]
    return n_evals


@lean_kernel
def find_matches(
    space: Space,
    ids: Array,
    tree: KDTree,
    rounding_error: float,
    query_items: Array,
    witnesses: Witnesses,
    stack: tuple[Array, Array],
    stop: Array,
) -> int:
    """Replace each query point's match by the nearest. Returns the pairs evaluated.

    Item `k` of the tree is `ids[k]`, and reference rows come first. Unlike in `find_nearest`,
    exact distances decide, and the tree's may be off by `rounding_error`.
    """
    stack_nodes, stack_bounds = stack
    n_evals = 0
    for query_item in query_items:
        query_id = ids[query_item]
        query_box = point_box(tree, tree.positions[query_item])
        max_rdist = _max_rdist(tree.metric, witnesses.distances[query_id] + rounding_error)
        stack_nodes[0] = 0
        stack_bounds[0] = 0.0
        stack_size = 1
        while stack_size and not stopped(stop):
            stack_size -= 1
            node = tree.nodes[stack_nodes[stack_size]]
            if stack_bounds[stack_size] > max_rdist or ids[node.first] >= witnesses.n_reference:
                continue
            if node.child >= 0:
                stack_size = _push_children(tree, query_box, node.child, stack, stack_size)
                continue
            n_evals += node.end - node.start
            for pos in range(node.start, node.end):
                if point_rdist(tree, query_box[0], pos) <= max_rdist:
                    db_id = ids[tree.items[pos]]
                    if db_id < witnesses.n_reference:
                        keep_better(witnesses, query_id, db_id, distance(space, query_id, db_id))
                        radius = witnesses.distances[query_id] + rounding_error
                        max_rdist = _max_rdist(tree.metric, radius)
    return n_evals
