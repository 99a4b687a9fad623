"""A tree of balls in any metric, built a level at a time so that distances come in batches."""

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear_kernels.forest.expand import BallTree
from sublinear_kernels.structures.kd_tree import NODE

_LEAF = 8


def ball_tree_of(source: Source, ids: Indices, run: Run) -> BallTree:
    """A node's centre is its first item. The first that is not close to it becomes a second
    centre, and takes the later ones that are nearer to it. Items ascend within each node."""
    m = len(ids)
    items, gaps = np.arange(m), source.measure((ids, ids[:1].repeat(m)), run)
    level, levels, count = np.array([(0, m, -1, -1, 0, 0, 0.0)], NODE), [], 0
    while len(level):
        levels.append(level)
        sizes = level["end"] - level["start"]
        offsets, node = np.cumsum(sizes) - sizes, np.arange(len(level)).repeat(sizes)
        places = np.arange(len(node)) + (level["start"] - offsets)[node]
        level["first"], level["last"] = items[level["start"]], items[level["end"] - 1]
        level["radius"] = np.maximum.reduceat(gaps[places], offsets)
        split = (sizes > _LEAF) & (level["radius"] > 0) & (len(levels) < 4 * m.bit_length())
        far = gaps[places] > (np.add.reduceat(gaps[places], offsets) / sizes / 2)[node]
        centres = np.minimum.reduceat(np.where(far, items[places], m), offsets)
        places, node = places[split[node]], node[split[node]]
        some, centre, before = items[places], centres[node], gaps[places]
        after = source.measure((ids[some], ids[centre]), run)
        moves = (some >= centre) & ((after < before) | ((after == before) & (places % 2 == 0)))
        order = np.argsort(2 * node + moves, kind="stable")
        items[places], gaps[places] = some[order], np.where(moves, after, before)[order]
        parents = np.flatnonzero(split)
        cuts = (level["end"] - np.bincount(node[moves], minlength=len(level)))[parents]
        level["child"][parents] = count + len(level) + 2 * np.arange(len(parents))
        children = np.zeros(2 * len(parents), NODE)
        children["start"] = np.column_stack([level["start"][parents], cuts]).ravel()
        children["end"] = np.column_stack([cuts, level["end"][parents]]).ravel()
        children["child"], children["parent"] = -1, (count + parents).repeat(2)
        level, count = children, count + len(level)
    return BallTree(np.concatenate(levels), items, np.argsort(items))
