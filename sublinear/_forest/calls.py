"""The public calls on Steiner forests."""

import math
from functools import partial

import numpy as np

from sublinear._data.networks.network import Weight
from sublinear._input.argument_types import Items, MetricLike, Progress, Seed, Vertices
from sublinear._input.problems import NetworkProblem, as_problem
from sublinear._mis.engines.choice import make_engines
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import fraction, generator
from sublinear._support.public import public
from sublinear._support.run import Run

from .graph_forest import forest_on
from .levels import Engines, Level, Levels, path_reach
from .metric_forest import forest_among
from .primal_dual import NOTHING, Built
from .results import ForestEstimate, SteinerForest
from .sampling.area import AreaEstimate, ClusterSampler, hits_needed
from .terminals import Terminals, terminals_of

_MOST_TO_BUILD = 2048  # terminals; up to here, building takes no more queries than sampling


@public
def steiner_forest(
    X: Items,
    pairs: Vertices | None = None,
    *,
    groups: Vertices | None = None,
    metric: MetricLike = "euclidean",
    workers: int | None = None,
    batched: bool = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    progress: Progress = False,
) -> SteinerForest:
    """Build a forest that connects each of `pairs`, or each of `groups`, within twice the optimum.

    With `metric="shortest_path"`, `X` is a weighted graph, and the forest is made of its edges.
    Otherwise the edges join terminals directly.
    """
    with Run(workers, progress) as run:
        problem = as_problem(X, pairs, groups, metric, batched, memory, weight)
        if isinstance(problem, NetworkProblem):
            network = problem.network
            forest = forest_on(network, problem.demands, run)
            run.count(len(network.weights))
            ends, segments = network.nodes.name(forest.ends), None
        else:
            terminals = terminals_of(problem, run)
            forest = forest_among(terminals, run)
            ends, segments = forest.ends, terminals.plane(forest.ends)
    fields = ends, forest.lengths, forest.cost, forest.lower, run.queries, segments
    return SteinerForest(*fields, terminal_lower=forest.terminal_lower)


@public
def estimate_steiner_forest(
    X: Items,
    pairs: Vertices | None = None,
    *,
    groups: Vertices | None = None,
    metric: MetricLike = "euclidean",
    eps: float = 0.1,
    delta: float = 0.01,
    rng: Seed = None,
    workers: int | None = None,
    build: bool | None = None,
    max_queries: int | None = None,
    batched: bool = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    progress: Progress = False,
) -> ForestEstimate:
    """Bound and estimate the cost of connecting each of `pairs`, or each of `groups`.

    `eps` is the relative precision of the sampled terms; the interval is wider than that.
    `build` forces or forbids building a forest, which by default is done where it is cheaper.
    """
    eps, delta, rng = fraction(eps, "eps"), fraction(delta, "delta"), generator(rng)
    if not (build is None or isinstance(build, bool | np.bool_)):
        raise TypeError(f"build must be True, False or None, not {build!r}")
    with Run(workers, progress, max_queries) as run:
        problem = as_problem(X, pairs, groups, metric, batched, memory, weight)
        if isinstance(problem, NetworkProblem):
            if build is not None and not build:
                raise ValueError("build=False cannot be had with 'shortest_path', which builds")
            return _on_network(problem, rng, run)
        terminals = terminals_of(problem, run)
        m, forced = len(terminals.ids), build
        if build is None:  # a hit of the sample costs a few scans, and building a few all-pairs
            cheaper = m <= max(_MOST_TO_BUILD, 1.9 * hits_needed(eps, delta / 2))
            build = terminals.tabulated or (cheaper and 8 * m * m <= run.queries_left)
        engines = partial(make_engines, terminals.source, run=run, layout=terminals.layout(run))
        if terminals.longest == 0:
            return _built(NOTHING, engines, terminals.ids, terminals.reach, rng, run)
        if build:
            with run.capped(run.queries_left * (1 if forced else 0.8)):
                forest = forest_among(terminals, run)
                return _built(forest, engines, terminals.ids, terminals.reach, rng, run)
        if forced:
            raise ValueError(f"max_queries={max_queries:,} is too few for build=True")
        return _sampled(terminals, engines, eps, delta, rng, run)


def _on_network(problem: NetworkProblem, rng: np.random.Generator, run: Run) -> ForestEstimate:
    """A graph is read in near-linear time, so its forest is always built."""
    network, demands = problem
    if len(network.weights) > run.queries_left:
        raise ValueError(f"max_queries must cover the graph's {len(network.weights):,} edges")
    forest = forest_on(network, demands, run)
    run.count(len(network.weights))
    engines = partial(make_engines, network, run=run)
    reach = path_reach(network, demands, run)
    return _built(forest, engines, demands.terminals, reach, rng, run)


def _built(
    forest: Built, engines: Engines, ids: Indices, reach: Floats, rng: np.random.Generator, run: Run
) -> ForestEstimate:
    cost, lower = forest.cost, forest.lower
    if not reach.any():
        return ForestEstimate(cost, lower, cost, run.queries, (), np.empty(0), True, cost == 0)
    order = rng.permutation(len(ids))
    ladder = Levels(engines, ids[order], reach[order], lower)
    ladder.climb(None, 0.5, rng, run)
    edges = _level_edges(ladder.levels)
    shares = np.diff([np.minimum(forest.lengths, edge).sum() for edge in edges]) / cost
    fields = cost, min(ladder.lower, cost), cost, run.queries, ladder.levels, shares
    return ForestEstimate(*fields, True, ladder.converged, terminal_lower=forest.terminal_lower)


def _sampled(
    terminals: Terminals,
    engines: Engines,
    eps: float,
    delta: float,
    rng: np.random.Generator,
    run: Run,
) -> ForestEstimate:
    shuffled, direct = terminals.shuffled(rng), terminals.direct_cost
    area = AreaEstimate(0.0, 0.0, direct, None, np.empty(0), False)
    with run.capped(0.8 * run.queries_left):
        area = ClusterSampler(terminals, shuffled, run).estimate(eps, delta / 2, rng)
    lower, upper = max(area.lower, terminals.longest), min(area.upper, direct)
    ladder = Levels(engines, shuffled.ids, terminals.label_reach[shuffled.labels], lower, upper)
    ladder.climb(eps, delta / 2, rng, run)
    upper = max(min(upper, ladder.upper), terminals.longest)
    lower = min(ladder.lower, upper)
    least = min(max(area.terminal_lower, lower), upper)
    guess = math.sqrt(least) * math.sqrt(upper) if area.estimate is None else area.estimate
    counts = np.diff(np.searchsorted(np.sort(area.widths), _level_edges(ladder.levels)))
    shares, converged = counts / max(counts.sum(), 1), area.converged and ladder.converged
    fields = min(max(guess, least), upper), lower, upper, run.queries, ladder.levels, shares
    return ForestEstimate(*fields, False, converged, terminal_lower=least)


def _level_edges(levels: tuple[Level, ...]) -> list[float]:
    """The widths at which one level hands over to the next. A width is twice a radius."""
    return [0.0, *(2 * level.radius for level in levels[1:]), math.inf][: len(levels) + 1]
