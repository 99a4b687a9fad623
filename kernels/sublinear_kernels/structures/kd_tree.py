"""A k-d tree of points in three dimensions, and the nodes that any tree of items shares.

A point is a row of four numbers: x, y, z and its item. A box is its lowest corner, then its
highest. Node 0 is the root, and children come after their parent.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

# A node holds the places `start:end`, and its children are `child` and `child + 1`, or -1.
# `first` and `last` are its least and greatest item. None is beyond `radius` from the first.
NODE = np.dtype(
    [(name, "i8") for name in ("start", "end", "child", "parent", "first", "last")]
    + [("radius", "f8")]
)

LEAF = 24  # points
STACK = 320  # no tree is as deep as this
_DEEPEST = 256  # from here on, nodes are halved as they lie
_SAMPLE = 12


@inline
def _widest(points: Array, start: int, end: int, step: int) -> tuple[int, float]:
    """The axis along which these points spread most, or -1, and a value that parts them there."""
    axis, spread, middle = -1, 0.0, 0.0
    for k in range(3):
        low = high = points[start, k]
        for at in range(start, end, step):
            low, high = min(low, points[at, k]), max(high, points[at, k])
        if high - low > spread:
            axis, spread, middle = k, high - low, low + (high - low) / 2
            middle = middle if middle < high else low
    return axis, middle


@inline
def _partition(points: Array, start: int, end: int, axis: int, middle: float) -> int:
    """Move the points up to `middle` to the front, without a branch. Returns where they end."""
    front = np.uint64(start)
    for at in range(np.uint64(start), np.uint64(end)):
        below = points[at, np.uint64(axis)] <= middle
        x, y, z, item = points[at, 0], points[at, 1], points[at, 2], points[at, 3]
        others = points[front, 0], points[front, 1], points[front, 2], points[front, 3]
        points[at, 0], points[at, 1], points[at, 2], points[at, 3] = others
        points[front, 0], points[front, 1], points[front, 2], points[front, 3] = x, y, z, item
        front += np.uint64(below)
    return np.int64(front)  # type: ignore[return-value]


@lean_kernel
def split(points: Array, nodes: Array, stack: Array, stop: Array) -> int:
    """Reorder the points into a tree. Returns the number of nodes, which is below twice theirs.

    A node is cut in the middle of a sample's extent, which tends to fall in a gap. `stack` has
    `STACK` rows of two.
    """
    nodes[0].start, nodes[0].end, nodes[0].parent = 0, len(points), -1
    stack[0, 0], stack[0, 1], size, count = 0, 0, 1, 1
    while size and not stopped(stop):
        size -= 1
        at, depth = stack[size, 0], stack[size, 1]
        start, end, nodes[at].child = nodes[at].start, nodes[at].end, -1
        if end - start <= LEAF:
            continue
        axis, middle = _widest(points, start, end, (end - start) // _SAMPLE)
        if axis < 0:
            axis, middle = _widest(points, start, end, 1)
        cut = (start + end) // 2
        if axis >= 0 and depth < _DEEPEST:
            cut = _partition(points, start, end, axis, middle)
        nodes[at].child = count
        for low, high in ((start, cut), (cut, end)):
            nodes[count].start, nodes[count].end, nodes[count].parent = low, high, at
            stack[size, 0], stack[size, 1] = count, depth + 1
            size, count = size + 1, count + 1
    return count


@lean_kernel
def enclose_leaves(points: Array, nodes: Array, boxes: Array, items: Array, places: Array) -> None:
    """For the leaves among some nodes: their boxes, first and last, and each item and its place."""
    for at in range(len(nodes)):
        node, first, last = nodes[at], len(points), -1
        if node.child >= 0:
            continue
        for place in range(node.start, node.end):
            item = items[place] = np.int64(points[place, 3])
            places[item], first, last = place, min(first, item), max(last, item)
        node.first, node.last = first, last
        for k in range(3):
            low = high = points[node.start, k]
            for place in range(node.start, node.end):
                low, high = min(low, points[place, k]), max(high, points[place, k])
            boxes[at, k], boxes[at, 3 + k] = low, high


@lean_kernel
def enclose_parents(nodes: Array, boxes: Array) -> None:
    """Give the other nodes their boxes, first and last."""
    for at in range(len(nodes) - 1, -1, -1):
        node, child = nodes[at], nodes[at].child
        if child >= 0:
            node.first = min(nodes[child].first, nodes[child + 1].first)
            node.last = max(nodes[child].last, nodes[child + 1].last)
            for k in range(3):
                boxes[at, k] = min(boxes[child, k], boxes[child + 1, k])
                boxes[at, 3 + k] = max(boxes[child, 3 + k], boxes[child + 1, 3 + k])
