"""Guesses at two forests in which labels keep to themselves.

They beat the merging of clusters in high dimensions, and where small groups lie side by side.
"""

import math

import numpy as np

from sublinear._forest.neighbours.protocol import NeighbourSearch
from sublinear._forest.terminals import Terminals
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest.clusters import Ranked, next_mates

_STAGES = (32, 16), (256, 64), (64, 1024)  # the pairs to draw, and the neighbours to try for each
_BUNDLE = 64  # terminals; a larger one keeps its pairs' own edges
_PILOT, _MOST_DRAWS = 32, 400  # of bundles
_ERROR = 0.01  # the standard error to aim for


def unshared_cost(
    terminals: Terminals,
    ranked: Ranked,
    finder: NeighbourSearch,
    rival: float,
    rng: np.random.Generator,
    run: Run,
) -> float:
    """The least of the two guesses and a rival's, as far as the budget goes."""
    direct = terminals.direct_cost
    with run.capped(run.queries_left):
        rival = min(rival, direct * _share_without_repeats(terminals, ranked, finder, rng, run))
        if 3 * rival > direct:  # no small tree saves more than that
            costs = _costs_in_bundles(terminals, ranked, finder, _PILOT, rng, run)
            spread = float(np.std(costs / rival))
            draws = min(math.ceil((spread / _ERROR) ** 2), _MOST_DRAWS)
            if draws > _PILOT and costs.mean() / rival < 1 + 2 * spread / math.sqrt(_PILOT):
                costs = _costs_in_bundles(terminals, ranked, finder, draws, rng, run)
            rival = min(rival, float(costs.mean()))
    return rival


def _spread(weights: Floats, draws: int, rng: np.random.Generator) -> Indices:
    """Evenly spaced draws in proportion to some weights."""
    sums = np.cumsum(weights)
    spots = (rng.random() + np.arange(draws)) / draws * sums[-1]
    return np.minimum(np.searchsorted(sums, spots), len(sums) - 1)


def _costs_in_bundles(
    terminals: Terminals,
    ranked: Ranked,
    finder: NeighbourSearch,
    draws: int,
    rng: np.random.Generator,
    run: Run,
) -> Floats:
    """Samples whose mean is the cost if each bundle gets its own spanning tree.

    A *bundle* is a label, together with all that have a terminal in the same place.
    """
    labels = terminals.demands.groups[terminals.demands.pairs[:, 0]]
    own = np.bincount(labels, terminals.lengths, len(ranked.mates)).astype(float)
    shares = np.ones(draws)
    for k, bundle in enumerate(_bundles(ranked, finder, _spread(own, draws, rng))):
        if ranked.mates[list(bundle)].sum() > 2:
            ids = ranked.ids[_members(ranked, bundle)]
            shares[k] = _spanning_cost(terminals, ids, run) / own[list(bundle)].sum()
    return shares * own.sum()


def _members(ranked: Ranked, labels: set[int]) -> list[int]:
    members = [int(ranked.earliest[label]) for label in labels]
    for rank in members:
        if ranked.later[rank] >= 0:
            members.append(int(ranked.later[rank]))
    return members


def _bundles(ranked: Ranked, finder: NeighbourSearch, labels: Indices) -> list[set[int]]:
    """The labels in the bundle of each of these, or none if it is too large."""
    bundles = [{label} for label in labels.tolist()]
    placed: list[set[int]] = [set() for _ in bundles]  # the terminals whose place has been searched
    while True:
        askers = []
        for k, bundle in enumerate(bundles):
            if ranked.mates[list(bundle)].sum() > _BUNDLE:
                bundle.clear()
            askers += [(k, rank) for rank in _members(ranked, bundle) if rank not in placed[k]]
        if not askers:
            return bundles
        near, gaps = finder.nearest(np.array(askers)[:, 1], len(ranked.ids), _BUNDLE // 2 + 1, 0.0)
        for (k, rank), others, same in zip(askers, near, gaps == 0, strict=True):
            placed[k] |= {rank, *others[same].tolist()}
            bundles[k] |= set(ranked.labels[others[same]].tolist())


def _spanning_cost(terminals: Terminals, ids: Indices, run: Run) -> float:
    from scipy.cluster.hierarchy import single

    low, high = np.triu_indices(len(ids), 1)
    return float(single(terminals.source.measure((ids[low], ids[high]), run))[:, 2].sum())


def _share_without_repeats(
    terminals: Terminals,
    ranked: Ranked,
    finder: NeighbourSearch,
    rng: np.random.Generator,
    run: Run,
) -> float:
    """The share of the pairs' lengths that is left if near copies of a lone pair share an edge."""
    lengths = np.where(ranked.mates == 2, ranked.reach, 0)
    if not lengths.any():
        return 1.0
    for stage, (draws, count) in enumerate(_STAGES):
        detours = _detours(terminals, ranked, finder, _spread(lengths, draws, rng), count, run)
        # In a random order, the j-th nearest copy is the nearest earlier one with chance 1/j(j+1).
        j = np.arange(1, count)
        share = float((detours[:, 1:] @ (1 / (j * (j + 1))) + 1 / count).mean())
        if share > 0.99 or (stage and np.mean(detours[:, -1] < 0.5) < 0.02):
            break
    return 1 - (1 - share) * float(lengths.sum()) / terminals.direct_cost


def _detours(
    terminals: Terminals,
    ranked: Ranked,
    finder: NeighbourSearch,
    labels: Indices,
    count: int,
    run: Run,
) -> Floats:
    """For each pair, ascending: what it costs to reach both ends of a pair nearby, or of itself.

    The costs are shares of its own length, and at most 1.
    """
    first, length = ranked.earliest[labels], ranked.reach[labels]
    near, gaps = finder.nearest(first, len(ranked.ids), count, length / 2)
    rows, columns = np.nonzero(
        (gaps <= length[:, None] / 2) & (ranked.mates[ranked.labels[near]] == 2)
    )
    others = near[rows, columns]
    mates = next_mates(ranked, others)
    ends = ranked.ids[ranked.later[first[rows]]], ranked.ids[mates]
    detours = np.ones(near.shape)
    both = gaps[rows, columns] + terminals.source.measure(ends, run)
    detours[rows, columns] = both / length[rows]
    return np.sort(np.minimum(detours, 1), axis=1)
