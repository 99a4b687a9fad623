"""The Goemans-Williamson primal-dual algorithm on the complete graph of points, in linear memory.

This is constraint generation. Moats (dual variables) are grown on a sparse graph of short edges. A
neighbour search then looks for overlaps: pairs of terminals that are closer than the total width of
the moats between them. These pairs become edges and the moats are grown again, until there is no
overlap. The dual solution is then feasible for the complete graph.

A small problem has all its edges from the start, and its cheapest forest is found exactly.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.network import component_labels, network_of
from sublinear._support.arrays import Floats, Indices, contained, pair_keys
from sublinear._support.run import Run
from sublinear_kernels.forest.overlaps import DEPTH_TOLERANCE, TOLERANCE
from sublinear_kernels.forest.partitions import cheapest_forest

from . import spanning_tree
from .bounds import ON_TERMINALS, clamp_to_cost, has_same_lengths, reaches_cost, steiner_ratio
from .neighbours import Dendrogram, KDTreeSearch, NeighbourSearch, dendrogram_of
from .primal_dual import EMPTY_FOREST, BuiltForest, Moats, SteinerGraph
from .spanning_tree import TerminalPairs, concatenate, kruskal, spanning_forest
from .terminals import Terminals

MAX_SMALL_TERMINALS = 64
_MAX_SMALL_STEPS = 2e6  # of `cheapest_forest`; so many take about as long as the local search
_TIE_BREAK = 1e-12  # edges within a group are shortened by this fraction, to win ties as on a grid
_MAX_SEPARATE_SIZE = 32  # terminals; a larger group is not tried with a tree of its own
_MAX_SEPARATE_DEGREE = 16  # a terminal with more edges is a junction, which other groups need
_MIN_SEPARATE_GAIN = 0.02  # of the cost; any less is not worth building the other groups anew

# Terminals; from here on, these constants skip steps that rarely gain anything.
_MANY_TERMINALS = 50_000
_DIRECT_RATIO = 4  # the pairs' own edges are ignored if they cost this many times a forest
_MAX_TREE_TO_DUAL = 2.002  # a spanning tree within 0.1% of twice its moats replaces moat growing
_HUGE_TREE = 1000  # terminals; trees of this average size get no local search


def _graph_of(groups: Indices, edges: TerminalPairs) -> SteinerGraph:
    return SteinerGraph(network_of(len(groups), *edges), groups)


def _edges_of(graph: SteinerGraph) -> TerminalPairs:
    return TerminalPairs(graph.network.tails, graph.network.heads, graph.weights)


def _is_small(m: int, n_groups: int) -> bool:
    return m <= MAX_SMALL_TERMINALS and 2**n_groups * m**2 / 8 + 3**n_groups / 2 <= _MAX_SMALL_STEPS


def pruned_edges(groups: Indices, edges: TerminalPairs) -> TerminalPairs:
    """A forest among `edges` that connects each group, and needs every one of its edges."""
    graph = _graph_of(groups, edges)
    return _edges_of(graph).take(graph.pruned(np.arange(len(graph.weights))))


def build_metric_forest(terminals: Terminals, run: Run, may_split: bool = True) -> BuiltForest:
    """Build a forest whose edges join terminals. Its `ends` are the caller's row numbers."""
    if len(terminals.ids) == 0:
        return EMPTY_FOREST
    builder = _Builder(terminals, run)
    edges = concatenate(builder.first_edges(), builder.pairs)
    longest = terminals.longest_pair
    tree, moats, widths = spanning_forest(builder.n, edges, builder.neighbours, longest, run)
    link_lengths = builder.link_lengths(tree)
    ratio = steiner_ratio(terminals.source)
    lower = ratio.lower_bound(link_lengths)
    links = float(link_lengths.sum())
    on_terminals = links
    has_existing = len(builder.existing.lengths) > 0  # a path may then be shorter than its pair
    longest_path = 0.0 if has_existing else longest
    lower = max(lower, longest_path)
    if builder.n_groups > 1 and not has_existing:
        leaders = builder.leaders(tree, moats)
        lower = max(lower, ratio.priced_bound(*leaders))
        on_terminals = max(on_terminals, ON_TERMINALS.priced_bound(*leaders))
    is_optimal = False
    if builder.n_groups == 1:  # all components stay active to the end, as in Kruskal's algorithm
        forest = tree
        dual = (tree.lengths.sum() + tree.lengths.max()) / 2
    elif builder.neighbours is None:
        forest, dual, is_optimal = builder.primal_dual_forest(edges)
        links = float(forest.lengths.sum())
        on_terminals = links
        lower = max(lower, 0.0 if ratio.sphere_radius else ratio.ratio * links)
    elif (shortcut := builder.pruned_spanning_forest(tree, moats, widths, lower)) is not None:
        forest, dual = shortcut
    else:
        del moats, widths  # frees their memory
        forest, dual, is_optimal = builder.primal_dual_forest(concatenate(edges, tree))
        pruned_tree = pruned_edges(builder.groups, tree)
        if pruned_tree.lengths.sum() < forest.lengths.sum():
            forest = pruned_tree
        if may_split and not (is_optimal or has_existing):
            with run.capped(run.queries_left):
                forest = builder.with_separate_groups(forest, pruned_tree, tree)
    has_only_links = has_same_lengths(forest.lengths, link_lengths)
    is_optimal |= (
        (np.count_nonzero(forest.lengths) <= 1 and float(forest.lengths.sum()) <= longest_path)
        or (has_only_links and ratio.ratio == 1)
        or reaches_cost(lower, forest.lengths)
    )
    is_best_on_terminals = is_optimal or has_only_links or reaches_cost(links, forest.lengths)
    lower = math.inf if is_optimal else builder.less_error(max(lower, dual))
    on_terminals = math.inf if is_best_on_terminals else builder.less_error(on_terminals)
    forest = builder.without_existing(forest)
    ends = builder.rows[np.column_stack([forest.tails, forest.heads])]
    terminal_lower = clamp_to_cost(max(lower, on_terminals), forest.lengths)
    lower = clamp_to_cost(lower, forest.lengths)
    return BuiltForest(np.sort(ends, axis=1), forest.lengths, lower, terminal_lower)


class _Builder:
    """The steps of `build_metric_forest`. Terminals are numbered as in the neighbour search."""

    def __init__(self, terminals: Terminals, run: Run) -> None:
        self.terminals = terminals
        self.run = run
        self.n = len(terminals.ids)
        self.n_groups = len(terminals.max_pair_distances)
        order = np.arange(self.n)
        self.neighbours: NeighbourSearch | None = None  # a small problem needs none
        if not _is_small(self.n, self.n_groups):
            order = np.random.default_rng(0).permutation(self.n)
            self.neighbours = terminals.neighbour_search(terminals.ids[order], run)
        if isinstance(self.neighbours, KDTreeSearch):
            order = order[self.neighbours.renumber()]
        self.ids = terminals.ids[order]
        self.positions = np.empty(self.n, np.int64)
        self.positions[order] = np.arange(self.n)
        demands = terminals.demands
        self.rows = demands.terminals[order]
        self.groups = demands.groups[order]
        self.pairs = self._renumbered(demands.pairs, terminals.lengths)
        self.existing = self._renumbered(demands.existing, np.zeros(len(demands.existing)))

    def _renumbered(self, ends: Indices, lengths: Floats) -> TerminalPairs:
        return TerminalPairs(self.positions[ends[:, 0]], self.positions[ends[:, 1]], lengths)

    def first_edges(self) -> TerminalPairs:
        """The edges to nearest neighbours, or in a small problem all that a forest may need.

        A longer edge than the longest pair is never needed: a pair across it would do for less.
        """
        longest = self.terminals.longest_pair
        if self.neighbours:
            return spanning_tree.knn_edges(self.neighbours, longest)
        tails, heads = np.nonzero(self.positions[:, None] < self.positions)
        lengths = self.terminals.source.measure((self.ids[tails], self.ids[heads]), self.run)
        return TerminalPairs(tails, heads, lengths).take(lengths <= longest)

    def less_error(self, bound: float) -> float:
        """A bound, less twice the overlaps that the edges of a forest may have been allowed.

        No terminal is deeper in the moats than half the longest pair. The second half of the margin
        covers the rounding of sums and distances.
        """
        depth_error = self.n * DEPTH_TOLERANCE * self.terminals.longest_pair
        return min(bound * (1 - 2 * TOLERANCE), bound - 2 * depth_error)

    def link_lengths(self, tree: TerminalPairs) -> Floats:
        """The lengths of the edges that the spanning forest loses if each group is contracted.

        Their sum is a lower bound on any forest whose edges join terminals.
        """
        groups = self.groups
        still_needed, _ = kruskal(self.n, groups[tree.tails], groups[tree.heads], self.run)
        return np.delete(tree.lengths, still_needed)

    def leaders(self, tree: TerminalPairs, moats: Dendrogram) -> tuple[Floats, Floats]:
        """For each terminal, the width at which it stops leading a cluster, and its pair distance.

        A cluster's leader is the terminal with the greatest max pair distance. The width is capped
        at the longest pair.
        """
        longest = self.terminals.longest_pair
        distances = moats.maxima(self.terminals.max_pair_distances[self.groups])
        left, right = distances[moats.children].T
        widths = np.append(tree.lengths, np.full(self.n - len(tree.lengths), longest))
        return widths, np.append(np.minimum(left, right), longest)

    def without_existing(self, forest: TerminalPairs) -> TerminalPairs:
        """The edges that a forest adds to the existing links."""
        n_existing = len(self.existing.lengths)
        if not n_existing:
            return forest
        edges = concatenate(self.existing, forest)
        bought = kruskal(self.n, edges.tails, edges.heads, self.run)[0]
        return edges.take(bought[bought >= n_existing])

    def pruned_spanning_forest(
        self, tree: TerminalPairs, moats: Dendrogram, widths: Floats, lower: float
    ) -> tuple[TerminalPairs, float] | None:
        """A shortcut for many terminals: the pruned spanning forest and a dual bound, or None.

        If nearly all of Kruskal's clusters are active, moat growing would only repeat Kruskal's
        algorithm, in 2.4 times the time. The bound is the sum of the active clusters' moats.
        """
        tree_cost = tree.lengths.sum()
        if self.n < _MANY_TERMINALS or _DIRECT_RATIO * tree_cost > self.terminals.direct_cost:
            return None
        dual = float(widths[self._separates_a_pair(moats, len(widths))].sum())
        if tree_cost > _MAX_TREE_TO_DUAL * dual:
            return None
        forest = pruned_edges(self.groups, tree)
        return (forest, dual) if forest.lengths.sum() <= 2 * max(dual, lower) else None

    def _separates_a_pair(self, moats: Dendrogram, n_clusters: int) -> NDArray[np.bool_]:
        """Whether each of the first clusters is active, by hashing.

        Each pair adds a random 64-bit key at one end and subtracts it at the other, so the keys in
        an inactive cluster cancel. If they cancel by coincidence, the bound only gets lower.
        """
        tails, heads, _ = self.pairs
        keys = np.random.default_rng(0).integers(2**64, size=len(tails), dtype=np.uint64)
        leaf_keys = np.zeros(self.n + 1, np.uint64)
        np.add.at(leaf_keys, moats.starts[tails] + 1, keys)
        np.subtract.at(leaf_keys, moats.starts[heads] + 1, keys)
        prefix_sums = np.cumsum(leaf_keys)
        starts = moats.starts[:n_clusters]
        return prefix_sums[starts] != prefix_sums[starts + moats.sizes[:n_clusters]]

    def primal_dual_forest(self, edges: TerminalPairs) -> tuple[TerminalPairs, float, bool]:
        """Grow moats, starting on these edges, and improve their forest.

        Returns the forest, the sum of the moats, and whether they prove it optimal. A few huge
        trees are nearly minimum spanning trees already, and get no local search.
        """
        graph, moats = self._moats_without_overlaps(_graph_of(self.groups, edges), strict=False)
        forest = moats.edges
        n_trees = self.n - len(forest)
        if self.neighbours is None:
            forest = self._cheapest_forest(graph)
        elif self.n < _MANY_TERMINALS or _HUGE_TREE * n_trees > self.n:
            forest = graph.improve(self._use_direct_edges(graph, forest), self.run)
        elif graph.weights[forest].sum() > self.terminals.direct_cost / _DIRECT_RATIO:
            forest = self._use_direct_edges(graph, forest)
        lengths = graph.weights[forest]
        is_optimal = False
        if moats.dual >= lengths.sum() * (1 - TOLERANCE):  # too close for these moats to tell
            _, strict_moats = self._moats_without_overlaps(graph, strict=True)
            is_optimal = reaches_cost(strict_moats.dual, lengths)
        return _edges_of(graph).take(forest), moats.dual, is_optimal

    def _cheapest_forest(self, graph: SteinerGraph) -> Indices:
        tails, heads, lengths = _edges_of(graph)
        distances = np.full((self.n, self.n), np.inf)
        distances[tails, heads] = lengths
        parents = cheapest_forest(np.minimum(distances, distances.T), self.groups, self.n_groups)
        return graph.pruned(np.flatnonzero((parents[tails] == heads) | (parents[heads] == tails)))

    def with_separate_groups(
        self, forest: TerminalPairs, pruned_tree: TerminalPairs, tree: TerminalPairs
    ) -> TerminalPairs:
        """Give each small group its own tree if it pays more than that, and build the rest anew.

        A terminal pays for the edge to its parent, in `forest` or in `pruned_tree`, whichever
        promises the lower cost. Groups with terminals at the same point, as the spanning `tree`
        shows them, count as one. Returns `forest` if that is still cheaper.
        """
        terminals = self.terminals
        tails, heads, _ = tree.take(tree.lengths == 0)
        merged = component_labels(self.n_groups, self.groups[tails], self.groups[heads])
        groups = merged[self.groups]
        is_small = np.bincount(groups) <= _MAX_SEPARATE_SIZE
        small_groups = np.where(is_small[groups], groups, -1)
        trees = spanning_tree.group_trees(terminals.source, self.ids, small_groups, self.run)
        own = np.bincount(groups[trees.tails], trees.lengths, len(is_small))
        own = np.where(is_small, own, np.inf)
        choices = []
        for edges in forest, pruned_tree:
            graph = _graph_of(self.groups, edges)
            weights = np.append(graph.weights, 0)  # a root has the edge -1
            paid = np.bincount(groups, weights[graph.parent_edges()])
            is_separate = own <= paid
            degrees = np.bincount(np.append(edges.tails, edges.heads), minlength=self.n)
            is_separate[groups[degrees > _MAX_SEPARATE_DEGREE]] = False
            choices.append((np.where(is_separate, own, paid).sum(), is_separate))
        promised_cost, is_separate = min(choices, key=lambda choice: choice[0])
        if promised_cost >= (1 - _MIN_SEPARATE_GAIN) * forest.lengths.sum():
            return forest
        kept = ~is_separate[groups[self.pairs.tails]]
        rest = terminals.with_pairs(terminals.demands.pairs[kept], terminals.lengths[kept])
        built = build_metric_forest(rest, self.run, may_split=False)
        own_trees = trees.take(is_separate[groups[trees.tails]])
        rest_trees = self._renumbered(built.ends, built.lengths)
        split = pruned_edges(self.groups, concatenate(own_trees, rest_trees))
        return split if split.lengths.sum() < forest.lengths.sum() else forest

    def _moats_without_overlaps(
        self, graph: SteinerGraph, strict: bool
    ) -> tuple[SteinerGraph, Moats]:
        """Add the overlaps to the graph until its moats have none. `strict` breaks no ties."""
        while True:
            weighted = graph if strict else self._with_ties_broken(graph)
            moats = weighted.grow_moats(self.run)
            if self.neighbours is None:
                return graph, moats
            nested = dendrogram_of(moats.children, moats.widths)
            tails, heads = self.neighbours.overlaps(nested, shrunk=False, strict=strict)
            if not len(tails):
                return graph, moats
            overlaps = TerminalPairs(tails, heads, self.neighbours.measure(tails, heads))
            extended = _graph_of(self.groups, concatenate(_edges_of(graph), overlaps))
            if np.array_equal(extended.weights, graph.weights):  # all were edges already
                return graph, moats
            graph = extended

    def _with_ties_broken(self, graph: SteinerGraph) -> SteinerGraph:
        within_group = self.groups[graph.network.tails] == self.groups[graph.network.heads]
        return graph.reweighted(graph.weights * np.where(within_group, 1 - _TIE_BREAK, 1))

    def _use_direct_edges(self, graph: SteinerGraph, forest: Indices) -> Indices:
        """Replace each tree by its pairs' own edges if that is cheaper, as in high dimensions."""
        tails, heads, lengths = _edges_of(graph)
        keys = np.sort(pair_keys(np.column_stack([self.pairs.tails, self.pairs.heads]), self.n))
        direct = graph.pruned(np.flatnonzero(contained(tails * self.n + heads, keys)))
        tree_of_edge = graph.components(forest)[tails]
        tree_costs = np.bincount(tree_of_edge[forest], lengths[forest], minlength=self.n)
        direct_costs = np.bincount(tree_of_edge[direct], lengths[direct], minlength=self.n)
        use_direct = (direct_costs < tree_costs)[tree_of_edge]
        return np.concatenate([forest[~use_direct[forest]], direct[use_direct[direct]]])
