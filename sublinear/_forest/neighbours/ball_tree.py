"""Builds a ball tree in any metric, a level at a time so that distances are evaluated in bulk."""

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear_kernels.forest.expand import BallTree
from sublinear_kernels.structures.kd_tree import NODE

_LEAF_SIZE = 8


def ball_tree_of(source: Source, ids: Indices, run: Run) -> BallTree:
    """The ball tree of `ids`, whose items are indices into `ids`.

    A node's centre is its least item. To split the node, its least item beyond half the mean
    distance from the centre becomes a second centre. The later items that are nearer to the second
    centre go with it to the right child. The partition is stable, so each child's items ascend.
    """
    m = len(ids)
    max_levels = 4 * m.bit_length()
    items = np.arange(m)  # by position
    distances = source.measure((ids, ids[:1].repeat(m)), run)  # by position, to the node's centre
    level = np.array([(0, m, -1, -1, 0, 0, 0.0)], NODE)  # the root
    levels = []
    n_nodes_above = 0
    while len(level):
        levels.append(level)

        # List the positions in this level's nodes, with the node of each.
        sizes = level["end"] - level["start"]
        offsets = np.cumsum(sizes) - sizes
        node_of = np.arange(len(level)).repeat(sizes)
        positions = np.arange(len(node_of)) + (level["start"] - offsets)[node_of]
        level["first"] = items[level["start"]]
        level["last"] = items[level["end"] - 1]
        level["radius"] = np.maximum.reduceat(distances[positions], offsets)

        # Choose the nodes to split, and their second centres.
        splits = (sizes > _LEAF_SIZE) & (level["radius"] > 0) & (len(levels) < max_levels)
        mean_distances = np.add.reduceat(distances[positions], offsets) / sizes
        is_far = distances[positions] > (mean_distances / 2)[node_of]
        second_centres = np.minimum.reduceat(np.where(is_far, items[positions], m), offsets)
        positions = positions[splits[node_of]]
        node_of = node_of[splits[node_of]]

        # Partition those nodes. Ties alternate, so that equidistant items split evenly.
        split_items = items[positions]
        to_first = distances[positions]
        to_second = source.measure((ids[split_items], ids[second_centres[node_of]]), run)
        prefers_second = (to_second < to_first) | ((to_second == to_first) & (positions % 2 == 0))
        goes_right = (split_items >= second_centres[node_of]) & prefers_second
        order = np.argsort(2 * node_of + goes_right, kind="stable")  # by node, and then by side
        items[positions] = split_items[order]
        distances[positions] = np.where(goes_right, to_second, to_first)[order]

        # Their children are the next level.
        parents = np.flatnonzero(splits)
        right_sizes = np.bincount(node_of[goes_right], minlength=len(level))
        right_starts = (level["end"] - right_sizes)[parents]
        level["child"][parents] = n_nodes_above + len(level) + 2 * np.arange(len(parents))
        children = np.zeros(2 * len(parents), NODE)
        children["start"] = np.column_stack([level["start"][parents], right_starts]).ravel()
        children["end"] = np.column_stack([right_starts, level["end"][parents]]).ravel()
        children["child"] = -1
        children["parent"] = (n_nodes_above + parents).repeat(2)
        n_nodes_above += len(level)
        level = children
    return BallTree(nodes=np.concatenate(levels), items=items, positions=np.argsort(items))
