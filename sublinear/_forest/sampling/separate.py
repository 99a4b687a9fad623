"""Chooses the groups that are cheaper to connect by themselves than in the forest F of `area.py`.

A group's *own cost* is that of a forest on its terminals alone, and is known exactly. What it pays
in F is known only from samples, so similar groups are pooled into *strata*, and each stratum is
decided as a whole. Any choice gives a feasible forest, so no bound depends on choosing well.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.network import component_labels
from sublinear._forest.neighbours.protocol import NeighbourSearch
from sublinear._forest.neighbours.spanning_tree import TerminalPairs, group_trees
from sublinear._forest.terminals import Terminals
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest.clusters import BUYS_EDGE, MOAT, RankedTerminals

from .classify import Flags

# Fractions of cost(F).
_MIN_GAIN = 0.015  # that is worth a second sample
_MIN_UPPER_GAIN = 0.04  # the same, if the point estimate would not gain
_MIN_MISJUDGED = 0.04  # any more, and the distances to neighbours are measured

_SMALL_GROUP = 8  # terminals; its own tree may beat even the merging of clusters
_MAX_BUNDLE = 64  # terminals
_CLOSE = 0.2  # groups are bundled if they come within this fraction of a terminal's share
_N_SHIFTS = 7  # the terminals of a ball tree's leaf are at most this far apart in its order
_MAX_JUNCTIONS = 64


class Hits(NamedTuple):
    """The samples that count for cost(F)."""

    ranks: Indices
    widths: Floats
    flags: Flags
    area: float  # that each one stands for


class Split(NamedTuple):
    """The total own cost of the separate groups, and the problem that is left."""

    own_cost: float
    rest: Terminals
    rest_fraction: float  # of the whole cost, roughly


def _strata(*features: Floats) -> Indices:
    """Number the distinct rows of up to seven features, each rounded to a power of sqrt(2)."""
    keys = np.zeros(len(features[0]), np.int64)
    for feature in features:
        keys = 256 * keys + np.floor(2 * np.log2(feature.clip(2.0**-50, 2.0**50))).astype(int)
    return np.unique(keys, return_inverse=True)[1]


class Splitter:
    """Chooses a `Split` from the hits of one sample. `search` names the terminals by rank.

    A group's *direct cost* is the length of its pairs, of which each terminal has an equal *share*.
    """

    def __init__(
        self,
        terminals: Terminals,
        ranked: RankedTerminals,
        search: NeighbourSearch,
        hits: Hits,
        run: Run,
    ) -> None:
        self.terminals = terminals
        self.ranked = ranked
        self.search = search
        self.hits = hits
        self.run = run
        self.pair_groups = terminals.demands.groups[terminals.demands.pairs[:, 0]]
        self.direct_costs = np.bincount(self.pair_groups, terminals.lengths)
        self.shares = self.direct_costs / ranked.group_sizes
        self.hit_groups = ranked.groups[hits.ranks]
        self.is_above_share = hits.widths > self.shares[self.hit_groups]

    def split(self, caps: Floats) -> Split | None:
        """The split, or None if it would gain too little. `caps` are by rank."""
        hits = self.hits
        n_hits = len(hits.ranks)
        junctions, junction_gain = self._junctions()
        may_gain = self.is_above_share | self._fits_tree(self.ranked.group_sizes[self.hit_groups])
        if junction_gain + may_gain.sum() < _MIN_GAIN * n_hits:
            return None

        # Groups that nearly touch form a *bundle*, which from here on counts as one group.
        bundles = np.arange(len(self.shares))
        spacings = caps
        if self._n_misjudged() > _MIN_MISJUDGED * n_hits:
            bundles, spacings = self._measure_neighbours()
        by_rank = bundles[self.ranked.groups]
        sizes = np.bincount(by_rank)
        own_costs = self._own_costs(bundles, by_rank, sizes)
        longest = self.terminals.longest_pair
        spacing_ratios = np.bincount(by_rank, spacings) / (own_costs + 1e-15 * longest)
        strata = _strata(np.sqrt(sizes - 1), own_costs / sizes / longest, spacing_ratios)

        # What each stratum costs, in hits: alone, in F, and by the point estimate.
        own = np.bincount(strata, own_costs) / hits.area
        hit_strata = strata[by_rank[hits.ranks]]
        paid = np.bincount(hit_strata, minlength=len(own))
        bought = np.bincount(hit_strata, hits.flags & BUYS_EDGE != 0, len(own))
        # Half a standard error comes off each gain, since the choice favours gains by chance.
        upper_gain = junction_gain + (paid - own - np.sqrt(paid) / 2)[paid > own].sum()
        gain = junction_gain + (bought - own - np.sqrt(bought) / 2).clip(0).sum()
        if gain < _MIN_GAIN * n_hits and upper_gain < _MIN_UPPER_GAIN * n_hits:
            return None

        is_separate = (paid > own)[strata]
        junctions = junctions.take(~is_separate[by_rank[junctions.tails]])
        is_separate[by_rank[junctions.heads]] = False
        own_cost = float(own_costs[is_separate].sum())
        rest_cost = hits.area * int(paid[paid <= own].sum())
        rest = self._rest(~is_separate[bundles], junctions)
        return Split(own_cost, rest, rest_cost / (rest_cost + own_cost or 1))

    def _rest(self, is_kept: NDArray[np.bool_], junctions: TerminalPairs) -> Terminals:
        """The problem of the kept groups, in which the edges to junctions are pairs too."""
        terminals = self.terminals
        kept = is_kept[self.pair_groups]
        ends = self.ranked.ids[np.column_stack([junctions.tails, junctions.heads])]
        pairs = terminals.demands.pairs[kept], np.searchsorted(terminals.ids, ends)
        lengths = np.append(terminals.lengths[kept], junctions.lengths)
        return terminals.with_pairs(np.concatenate(pairs), lengths)

    def _fits_tree(self, sizes: Indices) -> NDArray[np.bool_]:
        """Whether a group of each size may get a spanning tree: at most 2 m^1.5 queries in all."""
        return (sizes > 2) & (sizes <= 4 * math.isqrt(len(self.ranked.ids)))

    def _n_misjudged(self) -> float:
        """How many hits may be lost if the strata go by size and share alone.

        In each stratum, that is the lesser of what its terminals pay above their shares, and what
        they save below them.
        """
        sizes = self.ranked.group_sizes
        strata = _strata(np.sqrt(sizes - 1), self.shares / self.terminals.longest_pair)
        direct = np.bincount(strata, self.direct_costs) / self.hits.area
        above = np.bincount(strata[self.hit_groups], self.is_above_share, len(direct))
        below = np.bincount(strata[self.hit_groups], ~self.is_above_share, len(direct))
        return float(np.minimum(above, direct - below).sum())

    def _measure_neighbours(self) -> tuple[Indices, Floats]:
        """Measure the terminals of different groups that are near in the order of the tree.

        Returns each group's bundle, and each terminal's least distance, up to its class limit.
        """
        ranked = self.ranked
        order = self.search.tree.items
        spacings = ranked.class_limits.copy()
        close_groups = []
        for shift in range(1, _N_SHIFTS + 1):
            ends = np.array([order[:-shift], order[shift:]])
            ends = ends[:, np.not_equal(*ranked.groups[ends])]
            distances = self.terminals.source.measure(ranked.ids[ends], self.run)
            for side in ends:
                spacings[side] = np.minimum(spacings[side], distances)
            groups = ranked.groups[ends]
            close_groups.append(groups[:, distances <= _CLOSE * self.shares[groups].min(axis=0)])
        n_groups = len(self.shares)
        labels = component_labels(n_groups, *np.concatenate(close_groups, axis=1))
        is_too_large = np.bincount(labels, ranked.group_sizes)[labels] > _MAX_BUNDLE
        labels = np.where(is_too_large, n_groups + np.arange(n_groups), labels)
        return np.unique(labels, return_inverse=True)[1], spacings

    def _own_costs(self, bundles: Indices, by_rank: Indices, sizes: Indices) -> Floats:
        """Each bundle's direct cost, or its spanning tree's where that seems worth computing.

        It does in each octave of sizes that has enough hits which such trees may avoid.
        """
        hit_bundles = by_rank[self.hits.ranks]
        is_avoidable = self.hits.flags & BUYS_EDGE == 0
        is_avoidable |= sizes[hit_bundles] <= _SMALL_GROUP
        is_avoidable |= sizes[hit_bundles] > self.ranked.group_sizes[self.hit_groups]
        octaves = np.log2(sizes - 1).astype(int)
        n_avoidable = np.bincount(octaves[hit_bundles], is_avoidable, octaves.max() + 1)
        gets_tree = self._fits_tree(sizes) & (n_avoidable[octaves] > _MIN_GAIN * len(hit_bundles))
        groups = np.where(gets_tree[by_rank], by_rank, -1)
        trees = group_trees(self.terminals.source, self.ranked.ids, groups, self.run)
        tree_costs = np.bincount(groups[trees.tails], trees.lengths, len(sizes))
        direct_costs = np.bincount(bundles, self.direct_costs)
        return np.where(gets_tree, np.minimum(tree_costs, direct_costs), direct_costs)

    def _junctions(self) -> tuple[TerminalPairs, float]:
        """Edges to terminals that many hits are close to, but may not join by an allowed edge.

        In high dimensions, a terminal in the middle of a large group is the nearest neighbour of
        much of it. Also returns about how many hits these junctions would join.
        """
        hits = self.hits
        ids = self.ranked.ids
        candidates = np.flatnonzero(hits.flags & MOAT == 0)
        if len(candidates) <= _MIN_GAIN * len(hits.ranks):
            return TerminalPairs(candidates[:0], candidates[:0], np.empty(0)), 0.0
        drawn = candidates[:: math.ceil(len(candidates) / _MAX_JUNCTIONS)]
        ranks = hits.ranks[drawn]
        neighbours, distances = self.search.nearest(ranks, ends=len(ids), count=2)
        others = np.arange(len(ranks)), distances.argmax(axis=1)  # each finds itself too
        edges = TerminalPairs(ranks, neighbours[others], distances[others])
        edges = edges.take(edges.lengths > self.ranked.class_limits[edges.heads])
        # A junction counts only for the terminals that did not propose it.
        i, j = np.nonzero(ranks[:, None] != edges.tails)
        lengths = self.terminals.source.measure((ids[ranks[i]], ids[edges.heads[j]]), self.run)
        joins = lengths <= hits.widths[drawn[i]]
        n_joined = len(np.unique(i[joins])) / len(drawn) * len(candidates)
        return edges.take(np.unique(j[joins])), n_joined
