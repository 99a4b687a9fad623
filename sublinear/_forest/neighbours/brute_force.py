"""Neighbour search in any metric, by scanning a flat index of the terminals."""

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
from sublinear_kernels.forest.overlaps import DEPTH_TOLERANCE, TOLERANCE

from .ball_tree import ball_tree_of
from .protocol import Dendrogram

_CAP_BATCH = 2**17  # query points
_OVERLAP_BATCH = 2**16  # query points


def index_of(source: Source, ids: Indices, layout: FlatLayout, run: Run) -> InMemoryIndex:
    """A fixed index of `ids`, for searches at any radius."""
    scanner = InMemoryScanner(source, layout, np.array([np.inf]))
    return scanner.fixed_index(ids, np.ones(len(ids), np.uint32), run)


class BruteForceSearch:
    """A `NeighbourSearch` on flat indexes. It is fastest if `ids` are in random order."""

    spatial = False

    def __init__(self, source: Source, ids: Indices, layout: FlatLayout, run: Run) -> None:
        self.source = source
        self.ids = ids
        self.layout = layout
        self.run = run
        self._index = index_of(source, ids, layout, run)
        self.space = self._index.space

    def nearest(
        self, terminals: Indices, ends: Indices | int, count: int, radius: Floats | float = np.inf
    ) -> tuple[Indices, Floats]:
        return nearest_of_many(
            self._index, self.ids[terminals], end=ends, run=self.run, count=count, radius=radius
        )

    def has_earlier(self, terminals: Indices, radii: Floats) -> NDArray[np.bool_]:
        _, radius_masks = self._index.first(
            self.ids[terminals], start=0, end=terminals, pending=1, run=self.run, radius=radii
        )
        return radius_masks.ravel() != 0

    def tighten_caps(self, caps: Floats, centres: Indices) -> None:
        m = len(self.ids)
        index = index_of(self.source, self.ids[centres], self.layout, self.run)
        # For each terminal, the number of centres before it.
        n_earlier = np.arange(len(centres) + 1).repeat(np.diff([0, *(centres + 1), m]))
        for start in range(0, m, _CAP_BATCH):
            batch = slice(start, start + _CAP_BATCH)
            _, distances = nearest_of_many(
                index,
                self.ids[batch],
                end=n_earlier[batch],
                run=self.run,
                count=1,
                radius=caps[batch],
            )
            np.minimum(caps[batch], distances.ravel(), out=caps[batch])

    @cached_property
    def tree(self) -> BallTree:
        return ball_tree_of(self.source, self.ids, self.run)

    def overlaps(
        self, moats: Dendrogram, shrunk: bool = False, strict: bool = False
    ) -> tuple[Indices, Indices]:
        """At each merge, find each terminal of the smaller side's worst overlap with the larger.

        The moats between `u` and `v` add up to `depth(u) + depth(v) - 2 * depth(merge)`. So the
        worst `v` for `u` is its nearest neighbour once `depth(v)` is taken off each distance.
        """
        m = len(self.ids)
        children, sizes, starts, depths = moats
        deepest = moats.maxima(depths[:m])
        # In the dendrogram's order, each side of a merge is a range of the index.
        order = np.argsort(starts[:m])
        ids = self.ids[order]
        terminal_depths = depths[order]
        index = index_of(self.source, ids, self.layout, self.run)
        larger_first = sizes[children[:, 0]] > sizes[children[:, 1]]
        smaller, larger = np.where(larger_first[:, None], children[:, ::-1], children).T
        search_ends = np.cumsum(sizes[smaller])  # the searches are numbered merge by merge
        n_searches = int(search_ends[-1])
        pairs = []
        for start in range(0, n_searches, _OVERLAP_BATCH):
            searches = np.arange(start, min(start + _OVERLAP_BATCH, n_searches))
            merges = np.searchsorted(search_ends, searches, "right")
            query_pos = starts[smaller[merges]] + search_ends[merges] - 1 - searches
            sides = larger[merges]
            widest_moats = terminal_depths[query_pos] + deepest[sides] - 2 * depths[m + merges]
            if strict:
                radii = np.nextafter(widest_moats, 0)
            else:
                radii = widest_moats * (1 - TOLERANCE) - DEPTH_TOLERANCE * deepest[sides]
            possible = radii > 0
            query_pos = query_pos[possible]
            sides = sides[possible]
            offsets = deepest[sides], terminal_depths  # a query's is added, a neighbour's taken off
            found_pos, _ = index.nearest(
                ids=ids[query_pos],
                start=starts[sides],
                end=starts[sides] + sizes[sides],
                run=self.run,
                count=1,
                radius=radii[possible],
                offsets=offsets,
            )
            found = found_pos[:, 0] >= 0
            pairs.append(np.array([query_pos[found], found_pos[found, 0]]))
        tails, heads = np.concatenate(pairs, axis=1)
        return order[tails], order[heads]
