"""Finds, through a k-d tree, the pairs that are shorter than the moats between them.

Terminals are named by their places in the tree. A terminal's *spot* is its place in the layout
of `dendrogram`. The moats between two add up to their depths, less twice that of their merge.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

from .kd_search import Box, KDTree, between, length, node_box, point_box, size_to

TOLERANCE = 1e-11  # an overlap of this share of the moats is none
NOISE = 1e-14  # of a depth

# Of the terminals in a node: the greatest depth, and the range of the spots.
SUMMARY = np.dtype([("deepest", "f8"), ("low", "i8"), ("high", "i8")])


class Depths(NamedTuple):
    """The moats, by terminal."""

    depths: Array
    spots: Array
    merges: Array  # a tree of minima, whose leaf `s` is the depth of the merge just before spot `s`
    summaries: Array  # by node


@lean_kernel
def summarise(tree: KDTree, moats: Depths) -> None:
    """Fill in the summaries, and the inner half of `merges`."""
    for at in range(len(moats.spots) - 1, 0, -1):
        moats.merges[at] = min(moats.merges[2 * at], moats.merges[2 * at + 1])
    for at in range(len(tree.nodes) - 1, -1, -1):
        node, deepest, low, high = tree.nodes[at], 0.0, len(moats.spots), 0
        if node.child >= 0:
            one, other = moats.summaries[node.child], moats.summaries[node.child + 1]
            deepest = max(one.deepest, other.deepest)
            low, high = min(one.low, other.low), max(one.high, other.high)
        else:
            for place in range(node.start, node.end):
                deepest = max(deepest, moats.depths[place])
                low, high = min(low, moats.spots[place]), max(high, moats.spots[place])
        summary = moats.summaries[at]
        summary.deepest, summary.low, summary.high = deepest, low, high


@inline
def _overlap(
    moats: Depths, place: int, others: tuple[float, int, int], gap: float, best: float
) -> float:
    """A bound on the overlap of a terminal with others that are `gap` away, if it beats `best`."""
    (deepest, low, high), spot, merges = others, moats.spots[place], moats.merges
    both = moats.depths[place] + deepest
    if both - gap <= best:
        return 0.0
    left, right = min(low, spot) + 1 + len(moats.spots), max(high, spot) + 1 + len(moats.spots)
    shared = np.inf
    while left < right:
        shared = min(shared, merges[left], merges[right - 1])
        left, right = (left + 1) >> 1, right >> 1
    return (both - 2 * shared) * (1 - TOLERANCE) - NOISE * both - gap


@inline
def _with_node(tree: KDTree, moats: Depths, place: int, here: Box, node: int, best: float) -> float:
    summary = moats.summaries[node]
    gap = length(tree.metric, between(tree.metric, here, node_box(tree, node)), -1.0)
    return _overlap(moats, place, (summary.deepest, summary.low, summary.high), gap, best)


@inline
def _is_copy(tree: KDTree, moats: Depths, place: int) -> bool:
    """Whether the terminal before this one has the same position and moats, and speaks for it."""
    if place == 0 or point_box(tree, place - 1)[0] != point_box(tree, place)[0]:
        return False
    spot = moats.spots[place - 1]
    return _overlap(moats, place, (moats.depths[place - 1], spot, spot), 0.0, -1.0) <= 0


@lean_kernel
def worst_overlaps(
    tree: KDTree,
    moats: Depths,
    askers: Array,
    found: Array,
    stack: tuple[Array, Array],
    stop: Array,
) -> int:
    """For each asker, find the one that it overlaps most: -1 if none, or if it is a copy.

    Returns the queries.
    """
    (waiting, bounds), queries = stack, 0
    for a, place in enumerate(askers):
        if stopped(stop):
            break
        here, best, worst = point_box(tree, place), 0.0, -1
        waiting[0], bounds[0], count = 0, np.inf, 0 if _is_copy(tree, moats, place) else 1
        while count:
            count -= 1
            node = tree.nodes[waiting[count]]
            if bounds[count] <= best:
                continue
            if node.child >= 0:
                for child in (node.child, node.child + 1):
                    waiting[count], bounds[count] = child, np.inf
                    if not tree.nodes[child].start <= place < tree.nodes[child].end:
                        bounds[count] = _with_node(tree, moats, place, here, child, best)
                    count += 1
                if bounds[count - 1] < bounds[count - 2]:
                    waiting[count - 2], waiting[count - 1] = node.child + 1, node.child
                    bounds[count - 2], bounds[count - 1] = bounds[count - 1], bounds[count - 2]
                continue
            queries += node.end - node.start
            for other in range(node.start, node.end):
                gap = length(tree.metric, size_to(tree, here[0], other), -1.0)
                spot = moats.spots[other]
                overlap = _overlap(moats, place, (moats.depths[other], spot, spot), gap, best)
                if overlap > best:
                    best, worst = overlap, other
        found[a] = worst
    return queries
