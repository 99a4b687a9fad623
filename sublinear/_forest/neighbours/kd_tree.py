"""The finder for up to three dimensions and the sphere."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.spaces import Dense, Space
from sublinear_kernels.forest import kd_search, overlaps
from sublinear_kernels.forest.kd_search import KDTree
from sublinear_kernels.structures import kd_tree

from .protocol import Dendrogram

_LONG = 50_000  # terminals
_NODES = 8192  # that are worth a thread
_GRAIN = 1024  # searches that are worth a thread


def _in_parts(task: Callable[[slice], None], count: int, grain: int, run: Run) -> None:
    task(slice(0, 0))  # compiles on this thread, which Ctrl-C can reach
    run.split(task, count, grain)


def kd_tree_of(source: Source, ids: Indices, run: Run) -> KDTree | None:
    """The tree of some items, or None if their embedding is too coarse or too large for one."""
    m, space = len(ids), source.rows
    points = np.zeros((m, 4))

    def embed(part: slice) -> None:
        embed_all(space, frozen(ids[part]), source.dims, points[part])
        points[part, 3] = np.arange(part.start, part.stop)

    _in_parts(embed, m, _LONG, run)
    nodes, stack = np.empty(2 * m, kd_tree.NODE), np.empty((kd_tree.STACK, 2), np.int64)
    nodes = nodes[: run.call(kd_tree.split, points, nodes, stack, long=m >= _LONG)].copy()
    items, places = np.empty((2, m), np.int64)
    tree = KDTree(nodes, items, places, source.metric.formula, points, np.empty((len(nodes), 6)))

    def enclose(part: slice) -> None:
        kd_tree.enclose_leaves(points, nodes[part], tree.boxes[part], items, places)

    _in_parts(enclose, len(nodes), _NODES, run)
    kd_tree.enclose_parents(nodes, tree.boxes)
    floats = isinstance(space, Dense) and space.query_rows.dtype.kind == "f"
    if np.abs(tree.boxes[0]).max() >= (1e150 if floats else 2**53):
        return None
    kd_search.measure_nodes(tree)
    return tree


def _stack() -> tuple[Indices, Floats]:
    return np.empty(kd_tree.STACK, np.int64), np.empty(kd_tree.STACK)


class TreeFinder:
    """A `NeighbourSearch` on the k-d tree of `ids`."""

    spatial = True

    def __init__(self, source: Source, ids: Indices, tree: KDTree, run: Run) -> None:
        self.source, self.ids, self.run, self._tree = source, ids, run, tree
        self.space: Space = source.rows
        self._overlapping = np.empty(0, np.int64)  # the places that the last search found at fault

    def renumber(self) -> Indices:
        """List the terminals as the tree does, near ones together. Returns their former places."""
        tree, order = self._tree, self._tree.items
        tree.nodes["first"], tree.nodes["last"] = tree.nodes["start"], tree.nodes["end"] - 1
        same = np.arange(len(order))
        self.ids, self._tree = self.ids[order], tree._replace(items=same, places=same)
        return order

    def nearest(
        self, askers: Indices, ends: Indices | int, count: int, radius: Floats | float = np.inf
    ) -> tuple[Indices, Floats]:
        n, run = len(askers), self.run
        requests = np.array(askers), np.full(n, ends, np.int64), np.full(n, radius, float)
        found, gaps = np.full((n, count), -1), np.full((n, count), np.inf)

        def search(part: slice) -> None:
            some, room = tuple(array[part] for array in requests), (np.empty(count), _stack())
            run.count(kd_search.find_nearest(self._tree, some, found[part], *room, run.stop))
            real = found[part] >= 0
            pairs = self.ids[askers[part]].repeat(real.sum(axis=1)), self.ids[found[part][real]]
            gaps[part][real] = self.source.measure(pairs, Run.inside(run.stop, np.inf))

        _in_parts(search, n, _GRAIN, run)
        return found, gaps

    def has_earlier(self, askers: Indices, radii: Floats) -> NDArray[np.bool_]:
        return self.nearest(askers, askers, 1, radii)[1].ravel() <= radii

    def lower_caps(self, caps: Floats, centres: Indices) -> None:
        def lower(part: slice) -> None:
            kd_search.lower_caps(self._tree, part.start, part.stop, caps)

        _in_parts(lower, len(self._tree.nodes), _NODES, self.run)
        self.run.count(len(caps))

    def tree(self) -> KDTree:
        return self._tree

    def overlaps(self, moats: Dendrogram, shrunk: bool = False) -> tuple[Indices, Indices]:
        """Each terminal asks for its worst overlap, unless it had none under wider moats."""
        tree, run, m = self._tree, self.run, len(self.ids)
        merges, summaries = np.zeros(2 * m), np.empty(len(tree.nodes), overlaps.SUMMARY)
        merges[m + moats.starts[moats.children[:, 1]]] = moats.depths[m:]
        depths = overlaps.Depths(
            moats.depths[tree.items], moats.starts[tree.items], merges, summaries
        )
        overlaps.summarise(tree, depths)
        askers = self._overlapping if shrunk else np.arange(m)
        found = np.empty(len(askers), np.int64)

        def search(part: slice) -> None:
            room = found[part], _stack()
            run.count(overlaps.worst_overlaps(tree, depths, askers[part], *room, run.stop))

        _in_parts(search, len(askers), _GRAIN, run)
        self._overlapping = askers[found >= 0]
        return tree.items[self._overlapping], tree.items[found[found >= 0]]
