"""Groups that are cheaper to connect by themselves than in the forest F of `area.py`.

A group's *own cost* is that of a forest on its terminals alone, and is known exactly. What it pays
in F is known only from samples, so similar groups are pooled into *strata*, and each stratum is
decided as a whole. Any choice gives a feasible forest, so no bound depends on choosing well.

`PerGroupEstimator` prices two forests in which all groups are separate. One has a direct edge for
each pair, which near copies of the pair share. The other has a minimum spanning tree for each
group. They beat the merging of clusters in high dimensions, and where small groups lie side by
side. Neither enters the bounds.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.network import component_labels
from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.forest.clusters import BUYS_EDGE, MOAT, RankedTerminals, next_members

from .classify import Flags
from .neighbours import NeighbourSearch
from .spanning_tree import TerminalPairs, group_trees
from .terminals import Terminals

# Fractions of cost(F).
_MIN_GAIN = 0.015  # that is worth a second sample
_MIN_UPPER_GAIN = 0.04  # the same, if the point estimate would not gain
_MIN_MISJUDGED = 0.04  # any more, and the distances to neighbours are measured

_SMALL_GROUP = 8  # terminals; its own tree may beat even the merging of clusters
_MAX_BUNDLE = 64  # terminals
_CLOSE = 0.2  # groups are bundled if they come within this fraction of a terminal's share
_N_SHIFTS = 7  # the terminals of a ball tree's leaf are at most this far apart in its order
_MAX_JUNCTIONS = 64

# The search for near copies widens in stages: the pairs to draw, and the neighbours of each.
_STAGES = (32, 16), (256, 64), (64, 1024)
_MAX_TREE_SIZE = 64  # terminals; a larger group keeps its pairs' own edges
_PILOT_DRAWS = 32  # groups
_MAX_DRAWS = 400  # groups
_STANDARD_ERROR = 0.01  # the relative error that the draws aim for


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


@dataclass
class Splitter:
    """Chooses a `Split` from the hits of one sample. `search` names the terminals by rank.

    A group's *direct cost* is the length of its pairs, of which each terminal has an equal *share*.
    """

    terminals: Terminals
    ranked: RankedTerminals
    search: NeighbourSearch
    hits: Hits

    def __post_init__(self) -> None:
        self.direct_costs = self.terminals.direct_costs
        self.shares = self.direct_costs / self.ranked.group_sizes
        self.hit_groups = self.ranked.groups[self.hits.ranks]
        self.is_above_share = self.hits.widths > self.shares[self.hit_groups]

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
        kept = is_kept[terminals.pair_groups]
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
            distances = self.search.measure(*ends)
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
        trees = group_trees(self.terminals.source, self.ranked.ids, groups, self.search.run)
        tree_costs = np.bincount(groups[trees.tails], trees.lengths, len(sizes))
        direct_costs = np.bincount(bundles, self.direct_costs)
        return np.where(gets_tree, np.minimum(tree_costs, direct_costs), direct_costs)

    def _junctions(self) -> tuple[TerminalPairs, float]:
        """Edges to terminals that many hits are close to, but may not join by an allowed edge.

        In high dimensions, a terminal in the middle of a large group is the nearest neighbour of
        much of it. Also returns about how many hits these junctions would join.
        """
        hits = self.hits
        candidates = np.flatnonzero(hits.flags & MOAT == 0)
        if len(candidates) <= _MIN_GAIN * len(hits.ranks):
            return TerminalPairs(candidates[:0], candidates[:0], np.empty(0)), 0.0
        drawn = candidates[:: math.ceil(len(candidates) / _MAX_JUNCTIONS)]
        ranks = hits.ranks[drawn]
        neighbours, distances = self.search.nearest(ranks, ends=len(self.ranked.ids), count=2)
        others = np.arange(len(ranks)), distances.argmax(axis=1)  # each finds itself too
        edges = TerminalPairs(ranks, neighbours[others], distances[others])
        edges = edges.take(edges.lengths > self.ranked.class_limits[edges.heads])
        # A junction counts only for the terminals that did not propose it.
        i, j = np.nonzero(ranks[:, None] != edges.tails)
        joins = self.search.measure(ranks[i], edges.heads[j]) <= hits.widths[drawn[i]]
        n_joined = len(np.unique(i[joins])) / len(drawn) * len(candidates)
        return edges.take(np.unique(j[joins])), n_joined


def _systematic_sample(weights: NDArray[Any], n_draws: int, rng: np.random.Generator) -> Indices:
    """Draw indices in proportion to their weights, evenly spaced from one random offset."""
    cumulative = np.cumsum(weights)
    values = (rng.random() + np.arange(n_draws)) / n_draws * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, values), len(cumulative) - 1)


@dataclass(frozen=True)
class PerGroupEstimator:
    """Samples groups to estimate the two forests. `search` names the terminals by rank."""

    terminals: Terminals
    ranked: RankedTerminals
    search: NeighbourSearch
    rng: np.random.Generator

    def improve(self, cost: float) -> float:
        """The least of `cost` and the two estimates, as far as the budget goes."""
        direct_cost = self.terminals.direct_cost
        with self.search.run.capped(self.search.run.queries_left):
            cost = min(cost, direct_cost * self._fraction_after_sharing())
            if 3 * cost > direct_cost:  # small trees are not expected to save more than that
                tree_costs = self._sample_tree_costs(_PILOT_DRAWS)
                relative_std = float(np.std(tree_costs / cost))
                n_draws = min(math.ceil((relative_std / _STANDARD_ERROR) ** 2), _MAX_DRAWS)
                margin = 2 * relative_std / math.sqrt(_PILOT_DRAWS)
                if n_draws > _PILOT_DRAWS and tree_costs.mean() / cost < 1 + margin:
                    tree_costs = self._sample_tree_costs(n_draws)
                cost = min(cost, float(tree_costs.mean()))
        return cost

    def _sample_tree_costs(self, n_draws: int) -> Floats:
        """Samples whose mean estimates the cost of a minimum spanning tree for each group.

        Groups are drawn in proportion to the length of their pairs. Groups that have terminals at
        the same point share one tree.
        """
        direct_costs = self.terminals.direct_costs
        drawn = _systematic_sample(direct_costs, n_draws, self.rng)
        fractions = np.ones(n_draws)  # of the direct cost
        for draw, groups in enumerate(self._touching_groups(drawn)):
            if len(ranks := self._members(groups)) > 2:
                tree_cost = self._spanning_tree_cost(np.array(ranks))
                fractions[draw] = tree_cost / direct_costs[list(groups)].sum()
        return fractions * direct_costs.sum()

    def _members(self, groups: set[int]) -> list[int]:
        """The ranks of all the terminals in these groups."""
        members = [int(self.ranked.first_in_group[group]) for group in groups]
        for rank in members:  # the list grows as it is read
            if self.ranked.next_in_group[rank] >= 0:
                members.append(int(self.ranked.next_in_group[rank]))
        return members

    def _touching_groups(self, drawn: Indices) -> list[set[int]]:
        """For each drawn group, all that coincident terminals join with it; none if too large."""
        ranked = self.ranked
        components = [{group} for group in drawn.tolist()]
        searched: list[set[int]] = [set() for _ in components]  # the ranks whose copies are known
        while True:
            pending = []
            for draw, groups in enumerate(components):
                if ranked.group_sizes[list(groups)].sum() > _MAX_TREE_SIZE:
                    groups.clear()
                pending += [(draw, v) for v in self._members(groups) if v not in searched[draw]]
            if not pending:
                return components
            ranks = np.array(pending)[:, 1]
            count = _MAX_TREE_SIZE // 2 + 1
            neighbours, distances = self.search.nearest(ranks, len(ranked.ids), count, radius=0.0)
            for (draw, v), row, coincides in zip(pending, neighbours, distances == 0, strict=True):
                searched[draw] |= {v, *row[coincides].tolist()}
                components[draw] |= set(ranked.groups[row[coincides]].tolist())

    def _spanning_tree_cost(self, ranks: Indices) -> float:
        from scipy.cluster.hierarchy import single

        i, j = np.triu_indices(len(ranks), 1)
        return float(single(self.search.measure(ranks[i], ranks[j]))[:, 2].sum())

    def _fraction_after_sharing(self) -> float:
        """The fraction of the direct cost that remains if near copies of a pair share one edge.

        Only groups of two terminals take part. In a random order of those pairs, each takes the
        cheapest detour over an earlier pair, or else buys its own edge.
        """
        lengths = np.where(self.ranked.group_sizes == 2, self.ranked.max_pair_distances, 0)
        if not lengths.any():
            return 1.0
        for stage, (n_draws, n_neighbours) in enumerate(_STAGES):
            detours = self._detours(_systematic_sample(lengths, n_draws, self.rng), n_neighbours)
            # Column 0 is the pair itself. Column j is the cheapest earlier pair with probability
            # 1 / j(j + 1), and with probability 1 / n_neighbours there is no earlier one.
            j = np.arange(1, n_neighbours)
            fraction = float((detours[:, 1:] @ (1 / (j * (j + 1))) + 1 / n_neighbours).mean())
            # More neighbours would help only the pairs whose last detour is still cheap.
            few_need_more = np.mean(detours[:, -1] < 0.5) < 0.02
            if fraction > 0.99 or (stage > 0 and few_need_more):
                break
        return 1 - (1 - fraction) * float(lengths.sum()) / self.terminals.direct_cost

    def _detours(self, groups: Indices, n_neighbours: int) -> Floats:
        """For each group of two, the costs of joining both its ends to those of a pair nearby.

        Each row ascends. The costs are fractions of the group's own length, and at most 1.
        """
        ranked = self.ranked
        first_ends = ranked.first_in_group[groups]
        lengths = ranked.max_pair_distances[groups]
        neighbours, distances = self.search.nearest(
            first_ends, ends=len(ranked.ids), count=n_neighbours, radius=lengths / 2
        )
        in_pair = ranked.group_sizes[ranked.groups[neighbours]] == 2
        rows, columns = np.nonzero((distances <= lengths[:, None] / 2) & in_pair)
        second_ends = ranked.next_in_group[first_ends[rows]]
        partners = next_members(ranked, neighbours[rows, columns])
        second_distances = self.search.measure(second_ends, partners)
        detours = np.ones(neighbours.shape)
        detours[rows, columns] = (distances[rows, columns] + second_distances) / lengths[rows]
        return np.sort(np.minimum(detours, 1), axis=1)
