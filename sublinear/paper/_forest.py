"""Section 2 of the paper: the sum over levels, and the forest that proves its upper bound.

At level i, a terminal is active if its pair is at least tau_i long. The ball graph H_i joins active
terminals that are closer than 2 tau_i, and M_i is the size of an MIS of H_i. Then

    max of M_i tau_i  <=  OPT  <=  6 * sum of M_i tau_i          (Lemmas 2.1 and 2.2)

D is the length of the longest of the k pairs. The paper calls it X, which here is the data.
"""

import math
from dataclasses import dataclass

import numpy as np

from sublinear._data.guessing import guessing
from sublinear._forest.levels import Level
from sublinear._forest.metric_forest import pruned_edges
from sublinear._forest.neighbours import index_of
from sublinear._forest.spanning_tree import TerminalPairs
from sublinear._forest.terminals import Terminals, terminals_of
from sublinear._input.data import Items, MetricLike, Progress, Seed, Vertices
from sublinear._input.problems import as_point_problem
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.engines.engine import EngineOptions
from sublinear._mis.engines.scans import ScanEngine
from sublinear._support import public
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import fraction, generator
from sublinear._support.display import format_cost
from sublinear._support.run import Run

from ._mis import Runner, first_to_finish

_MIN_SAMPLED_EPS = 0.1


@public
@dataclass(frozen=True, eq=False, repr=False)
class LevelSum:
    """The paper's estimate of the cost of a Steiner forest, and the bounds that follow from it.

    The bounds hold with high probability if the M_i were estimated, and always if they are exact.

    Attributes
    ----------
    total : float
        The sum of M_i * tau_i over all levels: the paper's SOL.
    lower : float
        A lower bound on the optimum: the largest term, divided by ``1 + eps`` if it is estimated.
    upper : float
        An upper bound on the optimum: ``6 * total``, plus the cost of joining the shortest pairs
        directly and of connecting each cluster of the lowest level.
    levels : tuple of Level
        For each level, tau_i as `radius`, the number of `active` terminals, and M_i as `mis_size`.

    Examples
    --------
    >>> import sublinear as sl
    >>> result = sl.paper.level_sum([0, 8], [(0, 1)], eps=None)
    >>> result.total, result.lower, result.upper
    (16.0, 8.0, 112.0)
    """

    total: float
    lower: float
    upper: float
    levels: tuple[Level, ...]

    def __repr__(self) -> str:
        bounds = f"optimum {format_cost(self.lower)} to {format_cost(self.upper)}"
        return f"LevelSum({format_cost(self.total)}, {bounds})"


@public
@dataclass(frozen=True, eq=False, repr=False)
class PaperForest:
    """A forest that connects each pair, as constructed in the proof of Lemma 2.2.

    Attributes
    ----------
    edges : ndarray of shape (m, 2)
        The edges, as row numbers of `X`.
    cost : float
        The total length of the edges.
    bound : float
        The proof's bound on `cost`: the `upper` of a `LevelSum` with the exact M_i.

    Examples
    --------
    >>> import sublinear as sl
    >>> forest = sl.paper.build_forest([0, 8], [(0, 1)])
    >>> forest.edges.tolist(), forest.cost, forest.bound
    ([[0, 1]], 8.0, 112.0)
    """

    edges: Indices
    cost: float
    bound: float

    def __repr__(self) -> str:
        costs = f"cost {format_cost(self.cost)} <= {format_cost(self.bound)}"
        return f"PaperForest({len(self.edges):,} edges, {costs})"


class _Levels:
    """The thresholds tau_i = 2**i * D / 2k up to D, and the ball graph of each.

    As in the paper's preprocessing, pairs of length at most D / k are left out and joined directly.
    The longest pair is always kept, which matters if k is 1.
    """

    def __init__(self, terminals: Terminals, rng: np.random.Generator, run: Run) -> None:
        self.terminals = terminals
        self.rng = rng
        self.run = run
        self.layout = terminals.layout(run)
        lengths = terminals.lengths
        longest = terminals.longest_pair
        k = max(len(lengths), 1)
        self.is_kept = (lengths > longest / k) | ((lengths == longest) & (longest > 0))
        taus = longest / (2 * k) * 2.0 ** np.arange((2 * k).bit_length())
        self.taus: Floats = taus[taus > 0]

    def active_terminals(self, tau: float) -> Indices:
        """The terminals of the kept pairs that are at least `tau` long, ascending."""
        is_active = self.is_kept & (self.terminals.lengths >= tau)
        return np.unique(self.terminals.demands.pairs[is_active])

    def ball_graph(self, tau: float) -> tuple[Indices, ScanEngine]:
        """The active terminals in random order, and an engine on the ball graph in that order."""
        active = self.rng.permutation(self.active_terminals(tau))
        radii = np.nextafter([2 * tau], 0)  # an engine's radius is inclusive, and 2 tau is not
        ids = self.terminals.ids[active]
        options = EngineOptions(layout=self.layout)
        (engine,) = make_engines(self.terminals.source, ids, radii, self.run, options)
        assert isinstance(engine, ScanEngine)
        return active, engine

    def exact_mis(self, engine: ScanEngine) -> Indices:
        """The ranks of the greedy MIS of a ball graph: the paper's U_i."""
        engine.grow(engine.n, self.run)
        return np.flatnonzero(engine.memo.sure[:])

    def centres(self, tau: float) -> tuple[Indices, int]:
        """Each terminal's centre c_i (the nearest member of U_i, or -1 if inactive), and M_i."""
        ids = self.terminals.ids
        active, engine = self.ball_graph(tau)
        members = active[self.exact_mis(engine)]
        index = index_of(self.terminals.source, ids[members], self.layout, self.run)
        nearest, _ = index.nearest(
            ids[active], start=0, end=len(members), run=self.run, count=1, radius=2 * tau
        )
        centres = np.full(len(ids), -1)
        centres[active] = members[nearest.ravel()]
        return centres, len(members)

    def upper_bound(self, total: float) -> float:
        """The bound of Lemma 2.2, plus the pairs that were left out, plus the edges F_0.

        The paper's F_0 is empty, because it takes the clusters of level 0 to be single terminals.
        They need not be, so here each terminal gets an edge to its centre, shorter than 2 tau_0.
        """
        f0_cost = 2 * self.taus[0] * len(self.active_terminals(0.0)) if len(self.taus) else 0.0
        return float(6 * total + f0_cost + self.terminals.lengths[~self.is_kept].sum())


@public
def level_sum(
    X: Items,
    pairs: Vertices,
    *,
    metric: MetricLike | None = None,
    eps: float | None = 0.5,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
    check: bool = True,
) -> LevelSum:
    """Estimate the cost of a Steiner forest to a factor O(log k), by the algorithm of Section 2.

    At each threshold tau_i, M_i is the size of an MIS of the balls of radius tau_i around the
    terminals whose pairs are at least that long. The estimate is the sum of M_i * tau_i.

    Parameters
    ----------
    X : array_like or sequence
        The points: rows of coordinates, or any items that `metric` can measure.
    pairs : array_like of shape (k, 2)
        The terminal pairs, as row numbers of `X`.
    metric : str or callable, optional
        The name of a metric, or a function of two items. By default, "euclidean".
    eps : float or None, default=0.5
        The relative error of AlgMul, which estimates each M_i. With None, each M_i is exact, and so
        it is below 0.1, where sampling would take longer than that.
    rng : int, Generator or None, default=None
        The source of randomness, as for `numpy.random.default_rng`.
    workers : int, default=None
        The number of threads. By default, one for each core within the CPU quota.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar, or the class to show it with.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    result : LevelSum
        The sum, its terms, and bounds on the optimum.

    Examples
    --------
    >>> import sublinear as sl
    >>> result = sl.paper.level_sum([0, 8], [(0, 1)], eps=None)
    >>> [(level.radius, level.mis_size) for level in result.levels]
    [(4.0, 2), (8.0, 1)]
    >>> result.total
    16.0
    """
    eps = None if eps is None else fraction(eps, "eps")
    if eps and eps < _MIN_SAMPLED_EPS:
        eps = None
    rng = generator(rng)
    summaries = []
    terms = []
    with Run(workers, progress) as run, guessing(check):
        terminals = terminals_of(as_point_problem(X, pairs, None, metric), run)
        levels = _Levels(terminals, rng, run)
        for tau in levels.taus.tolist():
            active, engine = levels.ball_graph(tau)
            if eps is None:
                mis_size = float(len(levels.exact_mis(engine)))
            else:
                runner = Runner(engine, run)
                steps = runner.alg_mul(eps, prefix_size=None, rng=rng)
                _, mis_size = first_to_finish({runner: steps})
            summaries.append(Level(radius=tau, active=len(active), mis_size=round(mis_size)))
            terms.append(tau * mis_size)
    total = math.fsum(terms)
    lower = max(terms, default=0.0) / (1 + (eps or 0.0))  # Lemma 2.1
    return LevelSum(total, lower, levels.upper_bound(total), tuple(summaries))


@public
def build_forest(
    X: Items,
    pairs: Vertices,
    *,
    metric: MetricLike | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
    check: bool = True,
) -> PaperForest:
    """Build the Steiner forest from the proof of the upper bound, Lemma 2.2.

    At each level, the active terminals form clusters around the members of an MIS. The edges F_i
    connect each cluster (Lemma 2.3), and the edges J_i connect the pairs that are not active at the
    next level (Lemma 2.4). Edges that no pair needs are then removed.

    Parameters
    ----------
    X : array_like or sequence
        The points: rows of coordinates, or any items that `metric` can measure.
    pairs : array_like of shape (k, 2)
        The terminal pairs, as row numbers of `X`.
    metric : str or callable, optional
        The name of a metric, or a function of two items. By default, "euclidean".
    rng : int, Generator or None, default=None
        The source of randomness, as for `numpy.random.default_rng`.
    workers : int, default=None
        The number of threads. By default, one for each core within the CPU quota.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar, or the class to show it with.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    forest : PaperForest
        The edges, their cost, and the proof's bound on that cost.

    Examples
    --------
    >>> import sublinear as sl
    >>> forest = sl.paper.build_forest([0, 8, 100, 106], [(0, 1), (2, 3)], rng=0)
    >>> sorted(forest.edges.tolist())
    [[0, 1], [2, 3]]
    >>> forest.cost
    14.0
    """
    with Run(workers, progress) as run, guessing(check):
        terminals = terminals_of(as_point_problem(X, pairs, None, metric), run)
        levels = _Levels(terminals, generator(rng), run)
        demands = terminals.demands
        edges = [demands.pairs[~levels.is_kept]]
        total = 0.0
        centres_below = None
        for tau in levels.taus.tolist():
            centres, mis_size = levels.centres(tau)
            total += tau * mis_size
            # F_i: connect each active terminal to its centre, through the clusters one level down.
            active = np.flatnonzero(centres >= 0)
            to_centres = np.column_stack([active, centres[active]])
            if centres_below is None:
                edges.append(to_centres)
            else:
                edges.append(_connect_clusters(levels, centres_below, to_centres))
            # J_i: connect the pairs of Target_i, which are active at this level and no higher.
            is_target = levels.is_kept & (tau <= terminals.lengths) & (terminals.lengths < 2 * tau)
            edges.append(_connect_clusters(levels, centres, demands.pairs[is_target]))
            centres_below = centres
        ends = np.concatenate(edges).T
        lengths = terminals.source.measure(terminals.ids[ends], run)
    forest = pruned_edges(demands.groups, TerminalPairs(ends[0], ends[1], lengths))
    return PaperForest(
        edges=demands.terminals[np.column_stack([forest.tails, forest.heads])],
        cost=float(forest.lengths.sum()),
        bound=levels.upper_bound(total),
    )


def _connect_clusters(levels: _Levels, centres: Indices, pairs: Indices) -> Indices:
    """Edges that connect `pairs` of terminals, given that each cluster is connected already.

    This is the step common to Lemmas 2.3 and 2.4. The graph G' has a node for each cluster, and an
    edge for each of `pairs`. Each edge of a spanning forest of G' becomes the closest pair of
    terminals in its two clusters.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    ids = levels.terminals.ids
    n_terminals = len(centres)
    is_between_clusters = centres[pairs[:, 0]] != centres[pairs[:, 1]]
    ends = centres[pairs[is_between_clusters]].astype(np.int32)  # a cluster is named by its centre
    cluster_graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (n_terminals, n_terminals))
    tails, heads = minimum_spanning_tree(cluster_graph).nonzero()

    # Sorted by centre, the terminals of cluster c are at positions `starts[c] : starts[c + 1]`.
    by_cluster = np.argsort(centres, kind="stable")
    starts = np.searchsorted(centres[by_cluster], np.arange(n_terminals + 1))
    sizes = np.diff(starts)
    index = index_of(levels.terminals.source, ids[by_cluster], levels.layout, levels.run)

    # For each edge, every terminal of the smaller cluster searches the larger for its nearest.
    smaller, larger = np.where(sizes[tails] <= sizes[heads], [tails, heads], [heads, tails])
    edge_of = np.repeat(np.arange(len(smaller)), sizes[smaller])  # for each search
    first_search = np.cumsum(sizes[smaller]) - sizes[smaller]  # of each edge
    offsets = np.arange(len(edge_of)) - first_search[edge_of]
    query_points = by_cluster[starts[smaller[edge_of]] + offsets]
    searched = larger[edge_of]
    nearest, distances = index.nearest(
        ids[query_points], start=starts[searched], end=starts[searched + 1], run=levels.run
    )
    closest = np.lexsort((distances.ravel(), edge_of))[first_search]
    return np.column_stack([query_points[closest], by_cluster[nearest.ravel()[closest]]])
