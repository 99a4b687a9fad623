"""Builds the k-d tree of items in up to three dimensions, or on the sphere."""

import math

import numpy as np

from sublinear._data.containers.arrays import MAX_EXACT_INTEGER
from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, Rows, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.spaces import Dense
from sublinear_kernels.scan.kd_search import KDTree
from sublinear_kernels.structures import kd_tree

# How much work of each kind is worth a thread.
POINTS_PER_THREAD = 50_000
NODES_PER_THREAD = 8192


def empty_stack() -> tuple[Indices, Floats]:
    """The stack of a depth-first search: nodes, and a bound for each."""
    return np.empty(kd_tree.STACK_SIZE, np.int64), np.empty(kd_tree.STACK_SIZE)


def rounding_error_of(tree: KDTree, source: Source) -> float:
    """The `Source.rounding_error` that remains between the points of its tree."""
    return source.rounding_error if np.abs(tree.boxes[0]).max() >= MAX_EXACT_INTEGER else 0.0


def _near_origin(column: Rows, radius: float) -> Rows:
    """Smaller integers, with the same differences up to `radius`, and no others within it."""
    offsets = column.view(np.uint64) - column.min().view(np.uint64)
    if offsets.max() >= MAX_EXACT_INTEGER > radius:
        order = np.argsort(offsets)
        gaps = np.minimum(np.diff(offsets[order]), 2 * math.ceil(radius) + 1)
        offsets[order[1:]] = gaps.cumsum()
    return np.asarray(offsets)


def kd_tree_of(source: Source, ids: Indices, run: Run, radius: float = math.inf) -> KDTree:
    """The k-d tree of `ids`, whose items are indices into `ids`. Its nodes have no radii yet.

    Integers that float64 would round are moved, which keeps only the distances up to `radius`.
    """
    m = len(ids)
    points = np.zeros((m, 4))

    def embed(batch: slice) -> None:
        embed_all(source.rows, frozen(ids[batch]), source.dims, points[batch])
        points[batch, 3] = np.arange(batch.start, batch.stop)

    run.split(embed, m, POINTS_PER_THREAD)
    if isinstance(source.space, Dense) and source.rounding_error:
        for axis, column in enumerate(source.space.query_rows.T):
            points[:, axis] = _near_origin(column[ids], radius)
    nodes = np.empty(2 * m, kd_tree.NODE)
    stack = np.empty((kd_tree.STACK_SIZE, 2), np.int64)
    n_nodes = run.call(kd_tree.build_nodes, points, nodes, stack, long=m >= POINTS_PER_THREAD)
    nodes = nodes[:n_nodes].copy()
    tree = KDTree(
        nodes=nodes,
        items=np.empty(m, np.int64),
        positions=np.empty(m, np.int64),
        metric=source.metric.formula,
        points=points,
        boxes=np.empty((n_nodes, 6)),
    )

    def bound_leaves(batch: slice) -> None:
        kd_tree.bound_leaves(
            points=points,
            nodes=nodes[batch],
            boxes=tree.boxes[batch],
            items=tree.items,
            positions=tree.positions,
        )

    run.split(bound_leaves, n_nodes, NODES_PER_THREAD)
    kd_tree.bound_inner_nodes(nodes, tree.boxes)
    return tree
