"""The finder for any metric."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._scan.index import InMemoryIndex, InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.nearest import nearest_of_many
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest.expand import BallTree
from sublinear_kernels.forest.overlaps import NOISE, TOLERANCE

from .ball_tree import ball_tree_of
from .protocol import Dendrogram

_BATCH = 2**16


def index_of(source: Source, ids: Indices, layout: FlatLayout, run: Run) -> InMemoryIndex:
    """A shelf of some items, for searches at any radius."""
    scanner = InMemoryScanner(source, layout, np.array([np.inf]))
    return scanner.fixed_index(ids, np.ones(len(ids), np.uint32), run)


class ScanFinder:
    """A `NeighbourSearch` on shelves. It is fastest if `ids` are in random order."""

    spatial = False

    def __init__(self, source: Source, ids: Indices, layout: FlatLayout, run: Run) -> None:
        self.source, self.ids, self.layout, self.run = source, ids, layout, run
        self._all = self._index(ids)
        self.space = self._all.space

    def _index(self, ids: Indices) -> InMemoryIndex:
        return index_of(self.source, ids, self.layout, self.run)

    def nearest(
        self, askers: Indices, ends: Indices | int, count: int, radius: Floats | float = np.inf
    ) -> tuple[Indices, Floats]:
        return nearest_of_many(self._all, self.ids[askers], ends, self.run, count, radius)

    def has_earlier(self, askers: Indices, radii: Floats) -> NDArray[np.bool_]:
        return self._all.first(self.ids[askers], 0, askers, 1, self.run, 1, radii)[1].ravel() != 0

    def lower_caps(self, caps: Floats, centres: Indices) -> None:
        ids, index = self.ids, self._index(self.ids[centres])
        earlier = np.arange(len(centres) + 1).repeat(np.diff([0, *(centres + 1), len(ids)]))
        for at in range(0, len(ids), 2 * _BATCH):
            some = slice(at, at + 2 * _BATCH)
            gaps = nearest_of_many(index, ids[some], earlier[some], self.run, 1, caps[some])[1]
            np.minimum(caps[some], gaps.ravel(), out=caps[some])

    def tree(self) -> BallTree:
        return self._tree

    @cached_property
    def _tree(self) -> BallTree:
        return ball_tree_of(self.source, self.ids, self.run)

    def overlaps(self, moats: Dendrogram, shrunk: bool = False) -> tuple[Indices, Indices]:
        """At each merge, each terminal of the smaller side asks for its worst with the larger."""
        m, (children, sizes, starts, depths, deepest) = len(self.ids), moats
        at_place = np.argsort(starts[:m])
        ids, depth_at = self.ids[at_place], depths[at_place]
        index = self._index(ids)
        swapped = sizes[children[:, 0]] > sizes[children[:, 1]]
        small, large = np.where(swapped[:, None], children[:, ::-1], children).T
        offsets = np.cumsum(sizes[small])
        found = []
        for at in range(0, int(offsets[-1]), _BATCH):
            numbers = np.arange(at, min(at + _BATCH, offsets[-1]))
            merge = np.searchsorted(offsets, numbers, "right")
            asker, side = starts[small[merge]] + offsets[merge] - 1 - numbers, large[merge]
            moat = depth_at[asker] + deepest[side] - 2 * depths[m + merge]
            radius = moat * (1 - TOLERANCE) - NOISE * deepest[side]
            asker, side, radius = (array[radius > 0] for array in (asker, side, radius))
            span, handicap = (starts[side], starts[side] + sizes[side]), (deepest[side], depth_at)
            places = index.nearest(ids[asker], *span, self.run, 1, radius, handicap)[0].ravel()
            found.append(np.array([asker[places >= 0], places[places >= 0]]))
        first, second = np.concatenate(found, axis=1)
        return at_place[first], at_place[second]
