"""Finds violated dual constraints among points, by branch and bound in a k-d tree.

The overlap of two terminals is the total width of the moats that separate them, less their
distance. The moats are a feasible dual solution on the complete graph if no overlap is positive.
The separating moats add up to the two terminals' depths in the dendrogram, less twice the depth of
their lowest common ancestor; see `dendrogram.lay_out_merges`.

A terminal is identified by its position `pos` in the k-d tree. Its `leaf` is its number in the
dendrogram's order of the leaves.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.scan.kd_search import (
    Box,
    KDTree,
    box_rdist,
    node_box,
    point_box,
    point_rdist,
    rdist_to_dist,
)

# Unless a search is strict, these two margins for rounding are taken off each overlap.
TOLERANCE = 1e-11  # a fraction of the separating moats
DEPTH_TOLERANCE = 1e-14  # a fraction of the depths, from which those moats are found by subtraction

# Of the terminals in a node of the k-d tree.
SUMMARY = np.dtype([("max_depth", "f8"), ("min_leaf", "i8"), ("max_leaf", "i8")])


class MoatDepths(NamedTuple):
    """The dendrogram of the moats, in the form that the search needs.

    `merge_depths` is a segment tree of minima. With m terminals, its entry `m + i` is the depth of
    the lowest common ancestor of leaves `i - 1` and `i`. So entry 1 is the depth of the root.
    """

    depths: Array  # by position
    leaves: Array  # by position
    merge_depths: Array
    summaries: Array  # by node of the k-d tree
    margin: float  # multiplies all margins for rounding errors: 1, or 0 in a strict search


@lean_kernel
def summarise(tree: KDTree, moats: MoatDepths) -> None:
    """Fill in the inner nodes of the segment tree, and the summaries."""
    for i in range(len(moats.leaves) - 1, 0, -1):
        moats.merge_depths[i] = min(moats.merge_depths[2 * i], moats.merge_depths[2 * i + 1])
    for node_id in range(len(tree.nodes) - 1, -1, -1):
        node = tree.nodes[node_id]
        max_depth = 0.0
        min_leaf = len(moats.leaves)
        max_leaf = 0
        if node.child >= 0:
            left = moats.summaries[node.child]
            right = moats.summaries[node.child + 1]
            max_depth = max(left.max_depth, right.max_depth)
            min_leaf = min(left.min_leaf, right.min_leaf)
            max_leaf = max(left.max_leaf, right.max_leaf)
        else:
            for pos in range(node.start, node.end):
                max_depth = max(max_depth, moats.depths[pos])
                min_leaf = min(min_leaf, moats.leaves[pos])
                max_leaf = max(max_leaf, moats.leaves[pos])
        summary = moats.summaries[node_id]
        summary.max_depth = max_depth
        summary.min_leaf = min_leaf
        summary.max_leaf = max_leaf


@inline
def _overlap_bound(
    moats: MoatDepths,
    pos: int,
    depth: float,
    min_leaf: int,
    max_leaf: int,
    dist: float,
    best: float,
) -> float:
    """An upper bound on a terminal's overlap with any of a set, or 0 if that cannot exceed `best`.

    The set's terminals are at most `depth` deep, at least `dist` away, and within the given range
    of leaves. For a set of one, the bound is the overlap itself.
    """
    leaf = moats.leaves[pos]
    merge_depths = moats.merge_depths
    depth_sum = moats.depths[pos] + depth
    if depth_sum - 2 * merge_depths[1] - dist <= best:
        return 0.0
    # The common ancestor of a range of leaves is the shallowest merge between adjacent ones.
    start = min(min_leaf, leaf) + 1 + len(moats.leaves)
    end = max(max_leaf, leaf) + 1 + len(moats.leaves)
    ancestor_depth = np.inf
    while start < end:
        ancestor_depth = min(ancestor_depth, merge_depths[start], merge_depths[end - 1])
        start = (start + 1) >> 1
        end >>= 1
    separating_width = depth_sum - 2 * ancestor_depth
    least_width = separating_width * (1 - TOLERANCE * moats.margin)
    return least_width - DEPTH_TOLERANCE * moats.margin * depth_sum - dist


@inline
def _node_bound(
    tree: KDTree, moats: MoatDepths, pos: int, query_box: Box, node_id: int, best: float
) -> float:
    """`_overlap_bound` for the terminals in a node of the k-d tree."""
    summary = moats.summaries[node_id]
    rdist = box_rdist(tree.metric, query_box, node_box(tree, node_id))
    dist = rdist_to_dist(tree.metric, rdist, -moats.margin)
    return _overlap_bound(
        moats, pos, summary.max_depth, summary.min_leaf, summary.max_leaf, dist, best
    )


@inline
def _repeats_previous(tree: KDTree, moats: MoatDepths, pos: int) -> bool:
    """Whether the previous terminal has the same coordinates and moats, so the same overlaps."""
    if pos == 0 or point_box(tree, pos - 1)[0] != point_box(tree, pos)[0]:
        return False
    leaf = moats.leaves[pos - 1]
    # A negative `best` rules out the early return.
    return _overlap_bound(moats, pos, moats.depths[pos - 1], leaf, leaf, dist=0.0, best=-1.0) <= 0


@lean_kernel
def worst_overlaps(
    tree: KDTree,
    moats: MoatDepths,
    query_positions: Array,
    found: Array,
    stack: tuple[Array, Array],
    stop: Array,
) -> int:
    """For each query point, write to `found` the position of the terminal that it overlaps most.

    That is -1 if it overlaps none, or repeats the previous terminal. `stack` is working memory for
    nodes and their bounds. Returns the number of pairs evaluated.
    """
    stack_nodes, stack_bounds = stack
    n_evals = 0
    for q, pos in enumerate(query_positions):
        if stopped(stop):
            break
        query_box = point_box(tree, pos)
        best = 0.0
        best_pos = -1
        stack_nodes[0] = 0
        stack_bounds[0] = np.inf
        size = 0 if _repeats_previous(tree, moats, pos) else 1
        while size:
            size -= 1
            node = tree.nodes[stack_nodes[size]]
            if stack_bounds[size] <= best:
                continue
            if node.child >= 0:
                for child in (node.child, node.child + 1):
                    stack_nodes[size] = child
                    stack_bounds[size] = np.inf
                    if not tree.nodes[child].start <= pos < tree.nodes[child].end:
                        stack_bounds[size] = _node_bound(tree, moats, pos, query_box, child, best)
                    size += 1
                top = size - 1
                if stack_bounds[top] < stack_bounds[top - 1]:  # visit the larger bound first
                    stack_nodes[top - 1] = node.child + 1
                    stack_nodes[top] = node.child
                    stack_bounds[top - 1], stack_bounds[top] = (
                        stack_bounds[top],
                        stack_bounds[top - 1],
                    )
                continue
            n_evals += node.end - node.start
            for db_pos in range(node.start, node.end):
                dist = rdist_to_dist(
                    tree.metric, point_rdist(tree, query_box[0], db_pos), -moats.margin
                )
                leaf = moats.leaves[db_pos]
                overlap = _overlap_bound(moats, pos, moats.depths[db_pos], leaf, leaf, dist, best)
                if overlap > best:
                    best = overlap
                    best_pos = db_pos
        found[q] = best_pos
    return n_evals
