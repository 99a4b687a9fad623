"""Section 2 of the paper: the sum over levels, and the forest that bounds it from above."""

import math
from dataclasses import dataclass

import numpy as np

from sublinear._data.networks.network import network_of
from sublinear._forest.levels import Level
from sublinear._forest.neighbours.brute_force import index_of
from sublinear._forest.search import pruned
from sublinear._forest.terminals import Terminals, terminals_of
from sublinear._input.argument_types import Items, MetricLike, Progress, Seed, Vertices
from sublinear._input.problems import as_point_problem
from sublinear._mis.engines.choice import make_engine
from sublinear._mis.engines.scans import ScanEngine
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import fraction, generator
from sublinear._support.formatting import amount
from sublinear._support.public import public
from sublinear._support.run import Run

from ._mis import Runner, first_to_finish


@public
@dataclass(frozen=True, eq=False, repr=False)
class LevelSum:
    """`total` is the sum of M_i * tau_i, and `lower <= optimum <= upper`."""

    total: float
    lower: float
    upper: float
    levels: tuple[Level, ...]

    def __repr__(self) -> str:
        return (
            f"LevelSum({amount(self.total)}, optimum {amount(self.lower)} to {amount(self.upper)})"
        )


@public
@dataclass(frozen=True, eq=False, repr=False)
class PaperForest:
    """A feasible forest, with `cost <= bound`: the `upper` of the exact sum over its levels."""

    edges: Indices
    cost: float
    bound: float

    def __repr__(self) -> str:
        costs = f"cost {amount(self.cost)} <= {amount(self.bound)}"
        return f"PaperForest({len(self.edges):,} edges, {costs})"


class _Levels:
    """Thresholds tau_i = 2**i * X / 2k, and the ball graph of each.

    Pairs of at most X / k are left out and joined directly, but the longest always stays.
    """

    def __init__(self, terminals: Terminals, rng: np.random.Generator, run: Run) -> None:
        self.terminals, self.rng, self.run = terminals, rng, run
        self.layout = terminals.layout(run)
        lengths, longest, k = terminals.lengths, terminals.longest, max(len(terminals.lengths), 1)
        self.kept = (lengths > longest / k) | ((lengths == longest) & (longest > 0))
        taus = longest / (2 * k) * 2.0 ** np.arange((2 * k).bit_length())
        self.taus: Floats = taus[taus > 0]

    def pairs(self, tau: float) -> Indices:
        """The pairs that are active at a threshold."""
        return self.terminals.demands.pairs[self.kept & (self.terminals.lengths >= tau)]

    def ball_graph(self, tau: float) -> tuple[Indices, ScanEngine]:
        """The active terminals in random order, and the engine in which colliding balls touch."""
        active = self.rng.permutation(np.unique(self.pairs(tau)))
        radii = np.nextafter([2 * tau], 0)
        ids = self.terminals.ids[active]
        engine = make_engine(self.terminals.source, ids, radii, self.run, layout=self.layout)
        assert isinstance(engine, ScanEngine)
        return active, engine

    def members(self, engine: ScanEngine) -> Indices:
        """The ranks of the exact MIS."""
        engine.grow(engine.n, self.run)
        return np.flatnonzero(engine.memo.sure)

    def upper(self, total: float) -> float:
        """Six sums, plus the dropped pairs and the stars that connect the clusters of level 0."""
        base = 2 * self.taus[0] * len(np.unique(self.pairs(0.0))) if len(self.taus) else 0.0
        return float(6 * total + base + self.terminals.lengths[~self.kept].sum())


@public
def level_sum(
    X: Items,
    pairs: Vertices,
    *,
    metric: MetricLike = "euclidean",
    eps: float | None = 0.5,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
) -> LevelSum:
    """The paper's estimate. Each M_i comes from AlgMul, or with `eps=None` from the exact MIS."""
    eps, rng = None if eps is None else fraction(eps, "eps"), generator(rng)
    found, terms = [], []
    with Run(workers, progress) as run:
        levels = _Levels(terminals_of(as_point_problem(X, pairs, None, metric), run), rng, run)
        for tau in levels.taus.tolist():
            active, engine = levels.ball_graph(tau)
            if eps is None:
                size = float(len(levels.members(engine)))
            else:
                runner = Runner(engine, run)
                size = first_to_finish([runner], [runner.alg_mul(eps, None, rng)])[1]
            found.append(Level(tau, len(active), round(size)))
            terms.append(tau * size)
    total = math.fsum(terms)
    lower = max(terms, default=0.0) / (1 + (eps or 0.0))
    return LevelSum(total, lower, levels.upper(total), tuple(found))


@public
def build_forest(
    X: Items,
    pairs: Vertices,
    *,
    metric: MetricLike = "euclidean",
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
) -> PaperForest:
    """The construction in the proof of the upper bound, less the edges that no pair needs."""
    with Run(workers, progress) as run:
        terminals = terminals_of(as_point_problem(X, pairs, None, metric), run)
        levels, demands = _Levels(terminals, generator(rng), run), terminals.demands
        edges, total, below = [demands.pairs[~levels.kept]], 0.0, None
        for tau in levels.taus.tolist():
            centres, count = _centres(levels, tau)
            total += tau * count
            active = np.flatnonzero(centres >= 0)
            spokes = np.column_stack([active, centres[active]])
            edges.append(spokes if below is None else _link(levels, below, spokes))  # F_i
            targets = levels.kept & (tau <= terminals.lengths) & (terminals.lengths < 2 * tau)
            edges.append(_link(levels, centres, demands.pairs[targets]))  # J_i
            below = centres
        ends = np.concatenate(edges).T
        lengths = terminals.source.measure(terminals.ids[ends], run)
    network = network_of(len(terminals.ids), ends[0], ends[1], lengths)
    needed = pruned(network, demands.groups, np.arange(len(network.weights)))
    rows = demands.terminals[np.column_stack([network.tails[needed], network.heads[needed]])]
    return PaperForest(rows, float(network.weights[needed].sum()), levels.upper(total))


def _centres(levels: _Levels, tau: float) -> tuple[Indices, int]:
    """For each terminal, the nearest member of the MIS, or -1 if it is not active; and M_i."""
    terminals, run = levels.terminals, levels.run
    active, engine = levels.ball_graph(tau)
    members = active[levels.members(engine)]
    index = index_of(terminals.source, terminals.ids[members], levels.layout, run)
    centres = np.full(len(terminals.ids), -1)
    places = index.nearest(terminals.ids[active], 0, len(members), run, 1, 2 * tau)[0]
    centres[active] = members[places.ravel()]
    return centres, len(members)


def _link(levels: _Levels, centres: Indices, wanted: Indices) -> Indices:
    """Span the clusters that `wanted` pairs join, each edge by the two clusters' closest pair."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    ids, m = levels.terminals.ids, len(centres)
    wanted = centres[wanted[centres[wanted[:, 0]] != centres[wanted[:, 1]]]].astype(np.int32)
    links = coo_array((np.ones(len(wanted)), tuple(wanted.T)), (m, m))
    one, other = minimum_spanning_tree(links).nonzero()
    grouped = np.argsort(centres, kind="stable")
    starts = np.searchsorted(centres[grouped], np.arange(m + 1))
    sizes = np.diff(starts)
    one, other = np.where(sizes[one] <= sizes[other], [one, other], [other, one])
    edge, firsts = np.repeat(np.arange(len(one)), sizes[one]), np.cumsum(sizes[one]) - sizes[one]
    askers = grouped[starts[one[edge]] + np.arange(len(edge)) - firsts[edge]]
    index = index_of(levels.terminals.source, ids[grouped], levels.layout, levels.run)
    places, gaps = index.nearest(
        ids[askers], starts[other[edge]], starts[other[edge] + 1], levels.run
    )
    closest = np.lexsort((gaps.ravel(), edge))[firsts]
    return np.column_stack([askers[closest], grouped[places.ravel()[closest]]])
