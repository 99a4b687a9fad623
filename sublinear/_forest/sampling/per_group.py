"""Heuristic estimates of two forests that connect each group by itself.

One has a direct edge for each pair, which near copies of the pair share. The other has a minimum
spanning tree for each group. They beat the merging of clusters in high dimensions, and where small
groups lie side by side. Neither enters the bounds.
"""

import math
from dataclasses import dataclass

import numpy as np

from sublinear._forest.neighbours.protocol import NeighbourSearch
from sublinear._forest.terminals import Terminals
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest.clusters import RankedTerminals, next_members

# The search for near copies widens in stages: the pairs to draw, and the neighbours of each.
_STAGES = (32, 16), (256, 64), (64, 1024)
_MAX_TREE_SIZE = 64  # terminals; a larger group keeps its pairs' own edges
_PILOT_DRAWS = 32  # groups
_MAX_DRAWS = 400  # groups
_STANDARD_ERROR = 0.01  # the relative error that the draws aim for


def _systematic_sample(weights: Floats, n_draws: int, rng: np.random.Generator) -> Indices:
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
    run: Run

    def improve(self, cost: float) -> float:
        """The least of `cost` and the two estimates, as far as the budget goes."""
        direct_cost = self.terminals.direct_cost
        with self.run.capped(self.run.queries_left):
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
        ranked = self.ranked
        demands = self.terminals.demands
        pair_groups = demands.groups[demands.pairs[:, 0]]
        direct_costs = np.bincount(
            pair_groups, weights=self.terminals.lengths, minlength=len(ranked.group_sizes)
        ).astype(float)
        drawn = _systematic_sample(direct_costs, n_draws, self.rng)
        fractions = np.ones(n_draws)  # of the direct cost
        for draw, groups in enumerate(self._touching_groups(drawn)):
            if ranked.group_sizes[list(groups)].sum() > 2:
                tree_cost = self._spanning_tree_cost(ranked.ids[self._members(groups)])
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
        """For each drawn group, all groups that coincident terminals connect it to, with itself.

        The set is empty if it would have more than `_MAX_TREE_SIZE` terminals.
        """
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
            neighbours, distances = self.search.nearest(
                np.array(pending)[:, 1],
                ends=len(ranked.ids),
                count=_MAX_TREE_SIZE // 2 + 1,
                radius=0.0,
            )
            for (draw, v), row, coincides in zip(pending, neighbours, distances == 0, strict=True):
                searched[draw] |= {v, *row[coincides].tolist()}
                components[draw] |= set(ranked.groups[row[coincides]].tolist())

    def _spanning_tree_cost(self, ids: Indices) -> float:
        from scipy.cluster.hierarchy import single

        i, j = np.triu_indices(len(ids), 1)
        linkage = single(self.terminals.source.measure((ids[i], ids[j]), self.run))
        return float(linkage[:, 2].sum())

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
        second_distances = self.terminals.source.measure(
            (ranked.ids[second_ends], ranked.ids[partners]), self.run
        )
        detours = np.ones(neighbours.shape)
        detours[rows, columns] = (distances[rows, columns] + second_distances) / lengths[rows]
        return np.sort(np.minimum(detours, 1), axis=1)
