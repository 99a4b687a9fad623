"""Builds a k-d tree of points in three dimensions, by midpoint splits of the widest axis.

A point is a row of four floats: x, y, z and its item. Building reorders the rows, and a point's
*position* is its final row. A box is a row of six: its lowest corner, then its highest. Node 0 is
the root, and children come after their parent.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

# A node of this tree, or of a ball tree.
NODE = np.dtype(
    [
        ("start", "i8"),  # it holds the positions start:end
        ("end", "i8"),
        ("child", "i8"),  # its children are `child` and `child + 1`; -1 in a leaf
        ("parent", "i8"),  # -1 in the root
        ("first", "i8"),  # its least item
        ("last", "i8"),  # its greatest item
        ("radius", "f8"),  # none of its items is farther than this from the first
    ]
)

_LEAF_SIZE = 24
_SAMPLE_SIZE = 12  # about this many of a node's points choose its split
_MAX_SPLIT_DEPTH = 256  # deeper nodes are halved by position, whatever their coordinates
STACK_SIZE = _MAX_SPLIT_DEPTH + 64  # exceeds the depth of any tree


@inline
def _value_range(points: Array, start: int, end: int, step: int, axis: int) -> tuple[float, float]:
    """The least and the greatest of `points[start:end:step, axis]`."""
    low = points[start, axis]
    high = low
    for pos in range(start, end, step):
        low = min(low, points[pos, axis])
        high = max(high, points[pos, axis])
    return low, high


@inline
def _choose_split(points: Array, start: int, end: int, step: int) -> tuple[int, float]:
    """The widest axis of `points[start:end:step]` and its midpoint, or -1 if they all coincide."""
    axis = -1
    extent = 0.0
    midpoint = 0.0
    for k in range(3):
        low, high = _value_range(points, start, end, step, k)
        if high - low > extent:
            axis = k
            extent = high - low
            midpoint = low + (high - low) / 2
            midpoint = midpoint if midpoint < high else low  # rounding must not empty one side
    return axis, midpoint


@inline
def _partition(points: Array, start: int, end: int, axis: int, midpoint: float) -> int:
    """Move the points up to `midpoint` to the front, and return where they end.

    This is Lomuto's partition without a branch: it always swaps, and advances by a Boolean.
    """
    front = np.uint64(start)
    for pos in range(np.uint64(start), np.uint64(end)):
        below = points[pos, np.uint64(axis)] <= midpoint
        # Swap the two rows. Both are read before either is written.
        row = points[pos, 0], points[pos, 1], points[pos, 2], points[pos, 3]
        front_row = points[front, 0], points[front, 1], points[front, 2], points[front, 3]
        points[pos, 0], points[pos, 1], points[pos, 2], points[pos, 3] = front_row
        points[front, 0], points[front, 1], points[front, 2], points[front, 3] = row
        front += np.uint64(below)
    return np.int64(front)  # type: ignore[return-value]


@lean_kernel
def build_nodes(points: Array, nodes: Array, stack: Array, stop: Array) -> int:
    """Reorder the points into a tree. Returns the number of nodes, which is below twice theirs.

    Unlike a median, a midpoint tends to fall between clusters. `stack` has `STACK_SIZE` rows, each
    for a node and its depth.
    """
    nodes[0].start = 0
    nodes[0].end = len(points)
    nodes[0].parent = -1
    n_nodes = 1
    stack[0, 0] = 0
    stack[0, 1] = 0
    stack_size = 1
    while stack_size and not stopped(stop):
        stack_size -= 1
        node_id = stack[stack_size, 0]
        depth = stack[stack_size, 1]
        start = nodes[node_id].start
        end = nodes[node_id].end
        nodes[node_id].child = -1
        if end - start <= _LEAF_SIZE:
            continue
        axis, midpoint = _choose_split(points, start, end, (end - start) // _SAMPLE_SIZE)
        if axis < 0:
            axis, midpoint = _choose_split(points, start, end, 1)
        split = (start + end) // 2
        if axis >= 0 and depth < _MAX_SPLIT_DEPTH:
            split = _partition(points, start, end, axis, midpoint)
        nodes[node_id].child = n_nodes
        for child_start, child_end in ((start, split), (split, end)):
            nodes[n_nodes].start = child_start
            nodes[n_nodes].end = child_end
            nodes[n_nodes].parent = node_id
            stack[stack_size, 0] = n_nodes
            stack[stack_size, 1] = depth + 1
            stack_size += 1
            n_nodes += 1
    return n_nodes


@lean_kernel
def bound_leaves(points: Array, nodes: Array, boxes: Array, items: Array, positions: Array) -> None:
    """Set the box, `first` and `last` of each leaf, and the `items` and `positions` of its points.

    `nodes` and `boxes` may be matching slices of the tree's arrays.
    """
    for node_id in range(len(nodes)):
        node = nodes[node_id]
        if node.child >= 0:
            continue
        first = len(points)
        last = -1
        for pos in range(node.start, node.end):
            item = np.int64(points[pos, 3])
            items[pos] = item
            positions[item] = pos
            first = min(first, item)
            last = max(last, item)
        node.first = first
        node.last = last
        for k in range(3):
            low, high = _value_range(points, node.start, node.end, np.int64(1), k)
            boxes[node_id, k] = low
            boxes[node_id, 3 + k] = high


@lean_kernel
def bound_inner_nodes(nodes: Array, boxes: Array) -> None:
    """Set the box, `first` and `last` of each inner node from those of its children."""
    for node_id in range(len(nodes) - 1, -1, -1):
        node = nodes[node_id]
        child = node.child
        if child >= 0:
            node.first = min(nodes[child].first, nodes[child + 1].first)
            node.last = max(nodes[child].last, nodes[child + 1].last)
            for k in range(3):
                boxes[node_id, k] = min(boxes[child, k], boxes[child + 1, k])
                boxes[node_id, 3 + k] = max(boxes[child, 3 + k], boxes[child + 1, 3 + k])
