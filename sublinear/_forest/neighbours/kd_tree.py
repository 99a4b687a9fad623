"""Neighbour search by a k-d tree, for up to three dimensions and for the sphere."""

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._scan.kd_tree import NODES_PER_THREAD, empty_stack, kd_tree_of
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Dense, Space
from sublinear_kernels.forest import overlaps
from sublinear_kernels.scan import kd_search
from sublinear_kernels.scan.kd_search import KDTree

from .protocol import Dendrogram

_SEARCHES_PER_THREAD = 1024  # so many are worth a thread

_MAX_FLOAT_COORDINATE = 1e150  # its square must not overflow
_MAX_INTEGER_COORDINATE = 2**53  # float64 must hold it exactly


def kd_tree_search(source: Source, ids: Indices, run: Run) -> "KDTreeSearch | None":
    """The search among `ids`, or None if a coordinate is huge."""
    tree = kd_tree_of(source, ids, run)
    is_float = isinstance(source.rows, Dense) and source.rows.query_rows.dtype.kind == "f"
    max_coordinate = _MAX_FLOAT_COORDINATE if is_float else _MAX_INTEGER_COORDINATE
    if np.abs(tree.boxes[0]).max() >= max_coordinate:
        return None
    kd_search.set_radii(tree)
    return KDTreeSearch(source, ids, tree, run)


class KDTreeSearch:
    """A `NeighbourSearch` on the k-d tree of `ids`."""

    spatial = True

    def __init__(self, source: Source, ids: Indices, tree: KDTree, run: Run) -> None:
        self.source = source
        self.ids = ids
        self.tree = tree
        self.run = run
        self.space: Space = source.rows
        self._overlapping = np.empty(0, np.int64)  # the positions that overlapped at the last call

    def renumber(self) -> Indices:
        """Put `ids` in the tree's order, so that near terminals are near in memory.

        Returns each terminal's former index.
        """
        order = self.tree.items
        nodes = self.tree.nodes
        nodes["first"] = nodes["start"]
        nodes["last"] = nodes["end"] - 1
        identity = np.arange(len(order))
        self.ids = self.ids[order]
        self.tree = self.tree._replace(items=identity, positions=identity)
        return order

    def nearest(
        self, terminals: Indices, ends: Indices | int, count: int, radius: Floats | float = np.inf
    ) -> tuple[Indices, Floats]:
        n = len(terminals)
        query_items = np.array(terminals)  # a contiguous, writable copy compiles nothing new
        query_ends = np.full(n, ends, np.int64)
        radii = np.full(n, radius, float)
        neighbours = np.full((n, count), -1)
        distances = np.full((n, count), np.inf)

        def search(batch: slice) -> None:
            n_evals = kd_search.find_nearest(
                tree=self.tree,
                query_items=query_items[batch],
                ends=query_ends[batch],
                radii=radii[batch],
                neighbours=neighbours[batch],
                rdists=np.empty(count),
                stack=empty_stack(),
                stop=self.run.stop,
            )
            self.run.count(n_evals)
            # Measure the pairs found in the metric itself. They have been counted already.
            found = neighbours[batch] >= 0
            query_ids = self.ids[query_items[batch]].repeat(found.sum(axis=1))
            neighbour_ids = self.ids[neighbours[batch][found]]
            uncounted = Run.nested(self.run.stop, np.inf)
            distances[batch][found] = self.source.measure((query_ids, neighbour_ids), uncounted)

        self.run.split(search, n, _SEARCHES_PER_THREAD)
        return neighbours, distances

    def has_earlier(self, terminals: Indices, radii: Floats) -> NDArray[np.bool_]:
        _, distances = self.nearest(terminals, ends=terminals, count=1, radius=radii)
        return distances.ravel() <= radii

    def tighten_caps(self, caps: Floats, centres: Indices) -> None:
        def tighten(batch: slice) -> None:
            kd_search.tighten_caps(self.tree, batch.start, batch.stop, caps)

        self.run.split(tighten, len(self.tree.nodes), NODES_PER_THREAD)
        self.run.count(len(caps))

    def overlaps(
        self, moats: Dendrogram, shrunk: bool = False, strict: bool = False
    ) -> tuple[Indices, Indices]:
        """Find each terminal's worst overlap, skipping those that had none under wider moats."""
        tree = self.tree
        m = len(self.ids)
        # The leaves of the segment tree: each merge's depth, at the start of its second child.
        merge_depths = np.full(2 * m, moats.depths[-1])
        merge_depths[m + moats.starts[moats.children[:, 1]]] = moats.depths[m:]
        depths = overlaps.MoatDepths(
            depths=moats.depths[tree.items],
            leaves=moats.starts[tree.items],
            merge_depths=merge_depths,
            summaries=np.empty(len(tree.nodes), overlaps.SUMMARY),
            margin=0.0 if strict else 1.0,
        )
        overlaps.summarise(tree, depths)
        query_pos = self._overlapping if shrunk else np.arange(m)
        found_pos = np.empty(len(query_pos), np.int64)

        def search(batch: slice) -> None:
            n_evals = overlaps.worst_overlaps(
                tree=tree,
                moats=depths,
                query_positions=query_pos[batch],
                found=found_pos[batch],
                stack=empty_stack(),
                stop=self.run.stop,
            )
            self.run.count(n_evals)

        self.run.split(search, len(query_pos), _SEARCHES_PER_THREAD)
        found = found_pos >= 0
        self._overlapping = query_pos[found]
        return tree.items[self._overlapping], tree.items[found_pos[found]]
