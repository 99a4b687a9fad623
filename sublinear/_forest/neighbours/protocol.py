"""The neighbour search that sampling and building are written against."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.distance.spaces import Space
from sublinear_kernels.forest.dendrogram import lay_out_merges, max_of_leaves
from sublinear_kernels.forest.expand import Tree


class Dendrogram(NamedTuple):
    """Nested clusters and their moats, with the terminals ordered so that each cluster is a range.

    The first `m` clusters are the terminals, and merge `i` makes cluster `m + i`.
    """

    children: Indices  # by merge, the two clusters that it joins
    # By cluster:
    sizes: Indices
    starts: Indices  # of its range
    depths: Floats  # the width of its moat, plus those of all the clusters that contain it

    def maxima(self, by_terminal: Floats) -> Floats:
        """For each cluster, the greatest of some values among its terminals."""
        values = np.append(by_terminal, np.empty(len(self.children)))
        max_of_leaves(self.children, values)
        return values


def dendrogram_of(children: Indices, widths: Floats) -> Dendrogram:
    """The dendrogram of some merges, given each cluster's moat width.

    Further merges, with moats of width 0, join what is left into one cluster.
    """
    n_clusters = len(widths)
    roots = np.flatnonzero(np.bincount(children.ravel(), minlength=n_clusters) == 0)
    # Each further merge takes two clusters from the front of a queue, and adds one at the back.
    queue = np.concatenate([roots, np.arange(n_clusters, n_clusters + len(roots) - 1)])
    children = np.concatenate([children, queue[:-1].reshape(-1, 2)])
    widths = np.concatenate([widths, np.zeros(len(roots) - 1)])
    sizes, starts = np.empty((2, len(widths)), np.int64)
    depths = np.empty(len(widths))
    lay_out_merges(children=children, widths=widths, sizes=sizes, starts=starts, depths=depths)
    return Dendrogram(children=children, sizes=sizes, starts=starts, depths=depths)


class NeighbourSearch(Protocol):
    """Searches among the items `ids` of a source.

    A terminal is named by its index in `ids`, and an *earlier* terminal is one of lower index.
    """

    source: Source
    ids: Indices
    space: Space  # the source, in the form that kernels take
    spatial: bool  # whether a search reads only the terminals nearby

    @property
    def tree(self) -> Tree:
        """A k-d tree or a ball tree of all the terminals. It may be built on first use."""

    def nearest(
        self, terminals: Indices, ends: Indices | int, count: int, radius: Floats | float = np.inf
    ) -> tuple[Indices, Floats]:
        """The `count` nearest to each terminal among those below its end, and their distances.

        Rows are padded with -1 and infinity. Neighbours beyond the radius may be left out, and a
        terminal counts as its own neighbour.
        """

    def has_earlier(self, terminals: Indices, radii: Floats) -> NDArray[np.bool_]:
        """Whether each terminal is found to have an earlier one within its radius."""

    def tighten_caps(self, caps: Floats, centres: Indices) -> None:
        """Reduce each terminal's cap, in place, to its distance from some earlier terminal.

        Brute force takes the nearest of the ascending `centres`. A k-d tree ignores them.
        """

    def overlaps(
        self, moats: Dendrogram, shrunk: bool = False, strict: bool = False
    ) -> tuple[Indices, Indices]:
        """Some of the pairs that are shorter than the moats between them, if there are any.

        `shrunk` promises that no pair has wider moats between it than at the last call. Unless the
        search is `strict`, it ignores an overlap that may be only the rounding of the moats.
        """
