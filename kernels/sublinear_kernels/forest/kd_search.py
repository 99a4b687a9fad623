"""Searches among embedded terminals in a k-d tree.

The *size* of a step between embedded points rises with the distance, and is cheaper to find.
"""

import math
from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.distance.embedding import embedded_radius, step_size
from sublinear_kernels.distance.metrics import (
    CHEBYSHEV,
    EARTH_RADIUS,
    GREAT_CIRCLE,
    MANHATTAN,
    on_sphere,
)

Corner = tuple[float, float, float]
Box = tuple[Corner, Corner]


class KDTree(NamedTuple):
    """A k-d tree, as `kd_tree` lays it out."""

    nodes: Array
    items: Array  # by place
    places: Array  # by item
    metric: int
    points: Array
    boxes: Array


@inline
def length(metric: int, size: float, slack: float) -> float:
    """The distance of a step of this size, rounded up (`slack` 1) or down (-1)."""
    if metric != MANHATTAN and metric != CHEBYSHEV:
        size = math.sqrt(size) + slack * 1e-150
    if on_sphere(metric):
        size = 2 * math.asin(min(size / 2 + slack * 1e-14, 1.0))
        size *= EARTH_RADIUS if metric == GREAT_CIRCLE else 1.0
    return max(size * (1 + slack * 1e-13), 0.0)


@inline
def point_box(tree: KDTree, place: int) -> Box:
    """The box of one point."""
    at = np.uint64(place)
    corner = tree.points[at, 0], tree.points[at, 1], tree.points[at, 2]
    return corner, corner


@inline
def node_box(tree: KDTree, node: int) -> Box:
    """The box of a node."""
    box, at = tree.boxes, np.uint64(node)
    return (box[at, 0], box[at, 1], box[at, 2]), (box[at, 3], box[at, 4], box[at, 5])


@inline
def between(metric: int, one: Box, other: Box) -> float:
    """The size of the shortest step from one box to another."""
    (low, high), (least, most) = one, other
    x = max(low[0] - most[0], least[0] - high[0], 0.0)
    y = max(low[1] - most[1], least[1] - high[1], 0.0)
    z = max(low[2] - most[2], least[2] - high[2], 0.0)
    return step_size(metric, x, y, z)


@inline
def size_to(tree: KDTree, point: Corner, place: int) -> float:
    """The size of the step from a point to the one at a place."""
    x, y, z = point_box(tree, place)[0]
    return step_size(tree.metric, x - point[0], y - point[1], z - point[2])


@inline
def _at_most(metric: int, one: Corner, other: Corner) -> float:
    x, y, z = one[0] - other[0], one[1] - other[1], one[2] - other[2]
    return length(metric, step_size(metric, x, y, z), 1.0) if x or y or z else 0.0


@lean_kernel
def measure_nodes(tree: KDTree) -> None:
    """Give each node its diagonal as its radius."""
    for at in range(len(tree.nodes)):
        low, high = node_box(tree, at)
        tree.nodes[at].radius = _at_most(tree.metric, low, high)


@lean_kernel
def lower_caps(tree: KDTree, start: int, end: int, caps: Array) -> None:
    """Lower items' caps to the distance of an earlier one nearby. Each item falls to one node."""
    nodes = tree.nodes
    for at in range(start, end):
        node = nodes[at]
        first = point_box(tree, tree.places[node.first])[0]
        if at and nodes[node.parent].first < node.first:
            earlier = point_box(tree, tree.places[nodes[node.parent].first])[0]
            caps[node.first] = min(caps[node.first], _at_most(tree.metric, first, earlier))
        for place in range(node.start, node.end if node.child < 0 else 0):
            item = tree.items[place]
            if item != node.first:
                gap = _at_most(tree.metric, first, point_box(tree, place)[0])
                caps[item] = min(caps[item], gap)


@lean_kernel
def find_nearest(
    tree: KDTree,
    requests: tuple[Array, Array, Array],
    found: Array,
    sizes: Array,
    stack: tuple[Array, Array],
    stop: Array,
) -> int:
    """Answer requests: an item, the end of the items that count, and a radius.

    Each has a row in `found`, which starts as -1 and gets its nearest items in order. `sizes` is
    as long as a row. Returns the queries.
    """
    (askers, ends, radii), (waiting, bounds) = requests, stack
    nodes, metric, queries, last = tree.nodes, tree.metric, 0, len(sizes) - 1
    for a in range(len(askers)):
        if stopped(stop):
            break
        here = point_box(tree, tree.places[askers[a]])
        widest = step_size(metric, embedded_radius(metric, radii[a], 1.0), 0.0, 0.0) + 1e-300
        for k in range(len(sizes)):
            sizes[k] = widest
        waiting[0], bounds[0], count = 0, 0.0, 1
        while count:
            count -= 1
            node = nodes[waiting[count]]
            if bounds[count] >= sizes[last] or node.first >= ends[a]:
                continue
            if node.child >= 0:
                one = between(metric, here, node_box(tree, node.child))
                other = between(metric, here, node_box(tree, node.child + 1))
                waiting[count], bounds[count] = node.child + (one < other), max(one, other)
                count += 1
                waiting[count], bounds[count] = node.child + (one >= other), min(one, other)
                count += 1
                continue
            queries += node.end - node.start
            for place in range(node.start, node.end):
                size, k = size_to(tree, here[0], place), last
                if size < sizes[last] and tree.items[place] < ends[a]:
                    while k and sizes[k - 1] > size:
                        sizes[k], found[a, k] = sizes[k - 1], found[a, k - 1]
                        k -= 1
                    sizes[k], found[a, k] = size, tree.items[place]
    return queries
