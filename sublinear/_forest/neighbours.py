"""Neighbour search among terminals: by a k-d tree, or by a flat index and a ball tree."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import MAX_EXACT_INTEGER
from sublinear._data.items.source import Source
from sublinear._scan.batches import exact_scanner
from sublinear._scan.index import InMemoryIndex
from sublinear._scan.kd_tree import NODES_PER_THREAD, empty_stack, kd_tree_of
from sublinear._scan.layouts import FlatLayout
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Dense, Space
from sublinear_kernels.forest import overlaps
from sublinear_kernels.forest.dendrogram import lay_out_merges, max_of_leaves
from sublinear_kernels.forest.expand import BallTree, Tree
from sublinear_kernels.forest.overlaps import DEPTH_TOLERANCE, TOLERANCE, worst_overlaps
from sublinear_kernels.scan import kd_search
from sublinear_kernels.scan.kd_search import KDTree
from sublinear_kernels.structures.kd_tree import NODE

_SEARCHES_PER_THREAD = 1024  # so many are worth a thread
_MAX_FLOAT_COORDINATE = 1e150  # its square must not overflow
_CAP_BATCH = 2**17  # query points
_OVERLAP_BATCH = 2**16  # query points
_LEAF_SIZE = 8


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
    """The dendrogram of some merges and moat widths. Merges of width 0 join what is left."""
    n_clusters = len(widths)
    roots = np.flatnonzero(np.bincount(children.ravel(), minlength=n_clusters) == 0)
    # Each further merge takes two clusters from the front of a queue, and adds one at the back.
    queue = np.concatenate([roots, np.arange(n_clusters, n_clusters + len(roots) - 1)])
    children = np.concatenate([children, queue[:-1].reshape(-1, 2)])
    widths = np.concatenate([widths, np.zeros(len(roots) - 1)])
    sizes, starts = np.empty((2, len(widths)), np.int64)
    depths = np.empty(len(widths))
    lay_out_merges(children, widths, sizes, starts, depths)
    return Dendrogram(children, sizes, starts, depths)


class NeighbourSearch(Protocol):
    """Searches among a source's `ids`. A terminal is its index there, and lower is *earlier*."""

    source: Source
    ids: Indices
    run: Run
    space: Space  # the source, in the form that kernels take
    spatial: bool  # whether a search reads only the terminals nearby

    @cached_property
    def tree(self) -> Tree:
        """A tree of all the terminals. Unless it is set, a ball tree is built on first use."""
        return ball_tree_of(self.source, self.ids, self.run)

    def measure(self, tails: Indices, heads: Indices) -> Floats:
        """The distance between terminals `tails[k]` and `heads[k]`, for each `k`."""
        return self.source.measure((self.ids[tails], self.ids[heads]), self.run)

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

    def overlaps(self, moats: Dendrogram, shrunk: bool, strict: bool) -> tuple[Indices, Indices]:
        """Some of the pairs that are shorter than the moats between them, if there are any.

        `shrunk` promises that no pair has wider moats between it than at the last call. Unless the
        search is `strict`, it ignores an overlap that may be only the rounding of the moats.
        """


def kd_tree_search(source: Source, ids: Indices, run: Run) -> "KDTreeSearch | None":
    """The search among `ids`, or None if a coordinate is huge."""
    tree = kd_tree_of(source, ids, run)
    is_float = isinstance(source.rows, Dense) and source.rows.query_rows.dtype.kind == "f"
    max_coordinate = _MAX_FLOAT_COORDINATE if is_float else MAX_EXACT_INTEGER
    if np.abs(tree.boxes[0]).max() >= max_coordinate:
        return None
    kd_search.set_radii(tree)
    return KDTreeSearch(source, ids, tree, run)


class KDTreeSearch(NeighbourSearch):
    """A search on the k-d tree of `ids`."""

    tree: KDTree
    spatial = True

    def __init__(self, source: Source, ids: Indices, tree: KDTree, run: Run) -> None:
        self.source = source
        self.ids = ids
        self.tree = tree
        self.run = run
        self.space = source.rows
        self._overlapping = np.empty(0, np.int64)  # the positions that overlapped at the last call

    def renumber(self) -> Indices:
        """Put `ids` in the tree's order, so that near terminals are near in memory.

        Returns each terminal's former index. Building a tree gains 1.5 times by it.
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

    def overlaps(self, moats: Dendrogram, shrunk: bool, strict: bool) -> tuple[Indices, Indices]:
        """Find each terminal's worst overlap. Skipping those that had none gains 1.3 times."""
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
            n_evals = worst_overlaps(
                tree, depths, query_pos[batch], found_pos[batch], empty_stack(), self.run.stop
            )
            self.run.count(n_evals)

        self.run.split(search, len(query_pos), _SEARCHES_PER_THREAD)
        found = found_pos >= 0
        self._overlapping = query_pos[found]
        return tree.items[self._overlapping], tree.items[found_pos[found]]


def index_of(source: Source, ids: Indices, layout: FlatLayout, run: Run) -> InMemoryIndex:
    """A fixed index of `ids`, for searches at any radius."""
    scanner = exact_scanner(source, layout, np.array([np.inf]))
    return scanner.fixed_index(ids, np.ones(len(ids), np.uint32), run)


class BruteForceSearch(NeighbourSearch):
    """A search on flat indexes. It is fastest if `ids` are in random order."""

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
        return self._index.nearest(self.ids[terminals], 0, ends, self.run, count, radius)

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
            ids = self.ids[batch]
            _, distances = index.nearest(ids, 0, n_earlier[batch], self.run, radius=caps[batch])
            np.minimum(caps[batch], distances.ravel(), out=caps[batch])

    def overlaps(self, moats: Dendrogram, shrunk: bool, strict: bool) -> tuple[Indices, Indices]:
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
            first = starts[sides]
            end = first + sizes[sides]
            found_pos, _ = index.nearest(
                ids[query_pos], first, end, self.run, radius=radii[possible], offsets=offsets
            )
            found = found_pos[:, 0] >= 0
            pairs.append(np.array([query_pos[found], found_pos[found, 0]]))
        tails, heads = np.concatenate(pairs, axis=1)
        return order[tails], order[heads]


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
