"""What sampling and building ask about a list of terminals, which are named by their places."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.distance.spaces import Space
from sublinear_kernels.forest.dendrogram import lay_out_merges
from sublinear_kernels.forest.expand import Tree


class Dendrogram(NamedTuple):
    """Moats in one tree of merges. All but `children` are by cluster, as in `lay_out_merges`."""

    children: Indices
    sizes: Indices
    starts: Indices
    depths: Floats
    deepest: Floats


def dendrogram_of(children: Indices, widths: Floats) -> Dendrogram:
    """Continue a history of merges at no width until one cluster is left, and lay it out."""
    count = len(widths)
    roots = np.flatnonzero(np.bincount(children.ravel(), minlength=count) == 0)
    queue = np.concatenate([roots, np.arange(count, count + len(roots) - 1)])
    children = np.concatenate([children, queue[:-1].reshape(-1, 2)])
    widths = np.concatenate([widths, np.zeros(len(roots) - 1)])
    sizes, starts = np.empty((2, len(widths)), np.int64)
    depths, deepest = np.empty((2, len(widths)))
    lay_out_merges(children, widths, sizes, starts, depths, deepest)
    return Dendrogram(children, sizes, starts, depths, deepest)


class NeighbourSearch(Protocol):
    """Searches among the items `ids` of a source."""

    ids: Indices
    space: Space  # as kernels take it
    spatial: bool  # whether a search reads only the terminals nearby

    def nearest(
        self, askers: Indices, ends: Indices | int, count: int, radius: Floats | float = np.inf
    ) -> tuple[Indices, Floats]:
        """Each one's `count` nearest before its end, with their distances; else -1 and infinity.

        Those beyond the radius may be left out. An asker finds itself.
        """

    def has_earlier(self, askers: Indices, radii: Floats) -> NDArray[np.bool_]:
        """Whether each one surely has an earlier terminal within its radius."""

    def lower_caps(self, caps: Floats, centres: Indices) -> None:
        """Lower caps to the distance of an earlier terminal. A scan tries only the `centres`."""

    def tree(self) -> Tree:
        """A tree of all the terminals."""

    def overlaps(self, moats: Dendrogram, shrunk: bool = False) -> tuple[Indices, Indices]:
        """Some pairs that are shorter than the moats between them, if there are any.

        `shrunk` promises that no pair has wider moats between it than at the last call.
        """
