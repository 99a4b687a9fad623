"""Builds the k-d tree of items in up to three dimensions, or on the sphere."""

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.scan.kd_search import KDTree
from sublinear_kernels.structures import kd_tree

# How much work of each kind is worth a thread.
POINTS_PER_THREAD = 50_000
NODES_PER_THREAD = 8192


def kd_tree_of(source: Source, ids: Indices, run: Run) -> KDTree:
    """The k-d tree of `ids`, whose items are indices into `ids`. Its nodes have no radii yet."""
    m = len(ids)
    points = np.zeros((m, 4))

    def embed(batch: slice) -> None:
        embed_all(source.rows, frozen(ids[batch]), source.dims, points[batch])
        points[batch, 3] = np.arange(batch.start, batch.stop)

    run.split_kernel(embed, m, POINTS_PER_THREAD)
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

    run.split_kernel(bound_leaves, n_nodes, NODES_PER_THREAD)
    kd_tree.bound_inner_nodes(nodes, tree.boxes)
    return tree
