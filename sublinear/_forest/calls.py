"""The public calls on Steiner forests."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from sublinear._data.guessing import guessing
from sublinear._data.items.cached import CachedSource
from sublinear._data.items.functions import Batched
from sublinear._data.networks.network import Weight
from sublinear._input.data import Items, MetricLike, Progress, Seed, Vertices, as_input
from sublinear._input.problems import NetworkProblem, as_problem
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.engines.engine import Engine, EngineOptions
from sublinear._scan.tuning import has_cells
from sublinear._support import public
from sublinear._support.arrays import Floats, Indices, distinct
from sublinear._support.checks import fraction, generator
from sublinear._support.run import Run

from .area import AreaEstimate, ClusterSampler, check_precision, hits_needed
from .graph_forest import build_graph_forest
from .levels import Engines, Level, Levels, UnindexedEngine, group_diameter_bounds
from .metric_forest import MAX_SMALL_TERMINALS, build_metric_forest
from .primal_dual import EMPTY_FOREST, BuiltForest
from .results import ForestEstimate, SteinerForest
from .terminals import Terminals, terminals_of

_MAX_TERMINALS_TO_BUILD = 2048  # up to here, building takes no more queries than sampling
_MAX_FUNCTION_TO_BUILD = 8192  # terminals; up to here, sampling would spare a function little
_SCANS_PER_HIT = 8  # of all terminals, which sampling seldom exceeds
_MAX_TERMINALS_FLAT = 2**15  # beyond, exact levels are worth compiling an index of cells for
_MAX_TERMINALS_UNINDEXED = 2**17  # up to here, a first prefix takes milliseconds without an index


@public
def steiner_forest(
    X: Items,
    pairs: Vertices | None = None,
    *,
    groups: Vertices | None = None,
    existing: Vertices | None = None,
    metric: MetricLike | None = None,
    workers: int | None = None,
    batched: Batched = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    progress: Progress = False,
    check: bool = True,
) -> SteinerForest:
    """Build a forest that connects the given pairs or groups, at no more than twice the least cost.

    On a weighted graph, the forest is made of the graph's edges. On points, its edges join
    terminals directly.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n points, one a row, a matrix of their distances for "precomputed", or a weighted graph.
    pairs : array-like of shape (k, 2), optional
        The pairs to connect, as row numbers or node labels. Give either `pairs` or `groups`.
    groups : sequence of array-like, optional
        Sets of terminals that must each be connected. One group asks for a Steiner tree.
    existing : array-like of shape (j, 2) or graph, optional
        Pairs that are linked already, at no cost. They need not be terminals, or edges of the
        graph. All costs and bounds are of what is added to them.
    metric : str or callable, optional
        A name as in `radius_graph`, or a function ``metric(a, b)``. It must obey the triangle
        inequality, so "cosine" is refused in favour of "angular". By default, "shortest_path" for
        a graph object, and otherwise "euclidean".
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    memory : int or str, default="256 MiB"
        If `X` is stored, the most that the terminals' rows may take, in bytes or as text such as "2
        GB". No other rows are read.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    forest : SteinerForest
        The edges, their cost, and a lower bound on the optimum.

    See Also
    --------
    estimate_steiner_forest : The cost alone, which is faster for many points.

    Examples
    --------
    >>> import sublinear as sl
    >>> X = [[0, 0], [3, 4], [100, 0], [100, 1]]
    >>> forest = sl.steiner_forest(X, pairs=[(0, 1), (2, 3)])
    >>> forest.cost, len(forest.edges)
    (6.0, 2)
    """
    with Run(workers, progress) as run, guessing(check):
        given = as_input(X, metric, "forest", batched=batched, weight=weight)
        problem = as_problem(given, pairs, groups, existing, memory)
        demanded = distinct(problem.demands.given)
        if isinstance(problem, NetworkProblem):
            demanded = problem.nodes.to_labels(demanded)
            forest = build_graph_forest(problem.network, problem.demands, run)
            run.count(len(problem.network.weights))
            edges, keys = problem.stored_edges(forest.ends, forest.lengths)
            segments = None
        else:
            terminals = terminals_of(problem, run).for_searches(math.inf, run)
            forest = build_metric_forest(terminals, run)
            edges = forest.ends
            keys = None
            segments = terminals.segments(forest.ends)
    return SteinerForest(
        edges=edges,
        lengths=forest.lengths,
        cost=forest.cost,
        lower=forest.lower,
        queries=run.queries,
        segments=segments,
        terminal_lower=forest.terminal_lower,
        keys=keys,
        terminals=demanded,
        library=given.library,
    )


@public
def estimate_steiner_forest(
    X: Items,
    pairs: Vertices | None = None,
    *,
    groups: Vertices | None = None,
    existing: Vertices | None = None,
    metric: MetricLike | None = None,
    eps: float = 0.1,
    delta: float = 0.01,
    rng: Seed = None,
    workers: int | None = None,
    build: bool | None = None,
    max_queries: int | None = None,
    batched: Batched = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    progress: Progress = False,
    check: bool = True,
) -> ForestEstimate:
    """Bound and estimate the least cost of a network that connects the given pairs or groups.

    On many points, the bounds come from sampled clusters of terminals and from the sizes of maximal
    independent sets at a range of radii. On few points, and on a graph, a forest is built.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n points, one a row, a matrix of their distances for "precomputed", or a weighted graph.
    pairs : array-like of shape (k, 2), optional
        The pairs to connect, as row numbers or node labels. Give either `pairs` or `groups`.
    groups : sequence of array-like, optional
        Sets of terminals that must each be connected. One group asks for a Steiner tree.
    existing : array-like of shape (j, 2) or graph, optional
        Pairs that are linked already, at no cost. They need not be terminals, or edges of the
        graph. All costs and bounds are of what is added to them.
    metric : str or callable, optional
        A name as in `radius_graph`, or a function ``metric(a, b)``. It must obey the triangle
        inequality, so "cosine" is refused in favour of "angular". By default, "shortest_path" for
        a graph object, and otherwise "euclidean".
    eps : float, default=0.1
        The relative precision of the sampled terms. The intervals are wider than that. Sampling
        refuses less than 0.0064 at the default `delta`, unless there are very many terminals.
    delta : float, default=0.01
        The probability that any of the bounds may fail. Sampling refuses less than 1e-100.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    build : bool, optional
        Whether to build a forest. By default, one is built where that is cheaper.
    max_queries : int, optional
        The most pairs to evaluate. The interval still holds, but may be wider, and not `converged`.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    memory : int or str, default="256 MiB"
        If `X` is stored, the most that the terminals' rows may take, in bytes or as text such as "2
        GB". No other rows are read.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    cost : ForestEstimate
        Proved bounds on the optimum, and a point estimate.

    See Also
    --------
    steiner_forest : The forest itself.

    Examples
    --------
    >>> import numpy as np
    >>> import sublinear as sl
    >>> X = np.random.default_rng(0).random((10_000, 2))
    >>> pairs = np.arange(10_000).reshape(-1, 2)
    >>> cost = sl.estimate_steiner_forest(X, pairs, rng=0)
    >>> cost.built
    False
    >>> cost.lower <= cost.terminal_lower <= sl.steiner_forest(X, pairs).cost
    True
    """
    eps = fraction(eps, "eps")
    delta = fraction(delta, "delta")
    rng = generator(rng)
    if not (build is None or isinstance(build, bool | np.bool_)):
        raise TypeError(f"build must be True, False or None, not {build!r}")
    with Run(workers, progress, max_queries) as run, guessing(check):
        given = as_input(X, metric, "forest", batched=batched, weight=weight)
        problem = as_problem(given, pairs, groups, existing, memory)
        if isinstance(problem, NetworkProblem):
            if build is not None and not build:
                raise ValueError("build=False cannot be had with 'shortest_path', which builds")
            return _estimate_on_network(problem, rng, run)
        terminals = terminals_of(problem, run)
        if len(problem.demands.existing):
            return _estimate_with_existing(terminals.for_searches(math.inf, run), build, run)
        if not terminals.longest_pair:
            return _without_levels(EMPTY_FOREST, converged=True, run=run)
        must_build = build
        if build is None:
            build = _is_cheaper_to_build(terminals, eps, delta, run)
        n_scans = math.inf if build else _SCANS_PER_HIT * hits_needed(eps, delta / 2)
        terminals = terminals.for_searches(n_scans, run)
        if build:
            # If the budget runs out, the block ends early, and a fifth is left for sampling.
            with run.capped(run.queries_left * (1 if must_build else 0.8)):
                forest = build_metric_forest(terminals, run)
                engines = _exact_engines(terminals, run)
                distances = terminals.max_pair_distances[terminals.demands.groups]
                return _with_levels(forest, engines, terminals.ids, distances, rng, run)
        if must_build:
            raise ValueError(f"max_queries={max_queries:,} is too few for build=True")
        return _estimate_by_sampling(terminals, eps, delta, rng, run)


def _exact_engines(terminals: Terminals, run: Run) -> Engines:
    """The engines for the exact levels of a built forest."""
    m = len(terminals.ids)
    if m > _MAX_TERMINALS_FLAT and has_cells(terminals.source, terminals.longest_pair):
        return partial(_cell_engines, terminals, run)
    if m <= MAX_SMALL_TERMINALS and terminals.source.n_columns and run.queries_left > 8 * m * m:
        return partial(_unindexed_engines, terminals)
    return partial(_flat_engines, terminals, run)


def _flat_engines(terminals: Terminals, run: Run, ids: Indices, radii: Floats) -> Iterator[Engine]:
    options = EngineOptions(layout=terminals.layout(run))
    return make_engines(terminals.source, ids, radii, run, options)


def _cell_engines(terminals: Terminals, run: Run, ids: Indices, radii: Floats) -> Iterator[Engine]:
    """An engine for each radius, as wide cells are slow at a narrow one. It gains 3 times."""
    for radius in radii:
        yield from make_engines(terminals.source, ids, np.array([radius]), run)


def _unindexed_engines(terminals: Terminals, ids: Indices, radii: Floats) -> Iterator[Engine]:
    yield UnindexedEngine(terminals.source, ids, radii)


def _is_cheaper_to_build(terminals: Terminals, eps: float, delta: float, run: Run) -> bool:
    """Building takes a few scans for each terminal, and sampling a few for each of its hits."""
    m = len(terminals.ids)
    is_small = m <= max(_MAX_TERMINALS_TO_BUILD, 1.9 * hits_needed(eps, delta / 2))
    if not isinstance(source := terminals.source, CachedSource):
        return is_small and 8 * m * m <= run.queries_left
    is_small |= bool(source.pivots or source.function.interpreted) and m <= _MAX_FUNCTION_TO_BUILD
    n_queries = 2 * m * source.pivots.n_candidates if source.pivots else source.n_pairs
    return is_small and n_queries <= run.queries_left


def _estimate_with_existing(terminals: Terminals, build: bool | None, run: Run) -> ForestEstimate:
    """Samples and levels do not allow for links that cost nothing, so a forest is built."""
    if build is not None and not build:
        raise ValueError("build=False cannot be had with existing=, which builds")
    with run.capped(run.queries_left):
        return _without_levels(build_metric_forest(terminals, run), converged=True, run=run)
    raise ValueError(f"max_queries={run.limit:,} is too few to build a forest, as existing= must")


def _without_levels(forest: BuiltForest, converged: bool, run: Run) -> ForestEstimate:
    return ForestEstimate(
        estimate=forest.cost,
        lower=forest.lower,
        upper=forest.cost,
        queries=run.queries,
        levels=(),
        shares=np.empty(0),
        built=True,
        converged=converged,
        terminal_lower=forest.terminal_lower,
    )


def _estimate_on_network(problem: NetworkProblem, rng: Generator, run: Run) -> ForestEstimate:
    """A forest on a graph is built in near-linear time, so it is never sampled."""
    network = problem.network
    demands = problem.demands
    if len(network.weights) > run.queries_left:
        raise ValueError(f"max_queries must cover the graph's {len(network.weights):,} edges")
    forest = build_graph_forest(network, demands, run)
    run.count(len(network.weights))
    engines = partial(make_engines, network, run=run)
    distances = group_diameter_bounds(network, demands, run)[demands.groups]
    return _with_levels(forest, engines, demands.terminals, distances, rng, run)


def _with_levels(
    forest: BuiltForest, engines: Engines, ids: Indices, distances: Floats, rng: Generator, run: Run
) -> ForestEstimate:
    """A built forest with its exact levels, given the terminals and their max pair distances."""
    cost = forest.cost
    if not distances.any():
        return _without_levels(forest, converged=cost == 0, run=run)
    order = rng.permutation(len(ids))
    levels = Levels(engines, ids[order], distances[order], forest.lower)
    levels.estimate(eps=None, delta=0.5, rng=rng, run=run)
    cost_below = [np.minimum(forest.lengths, width).sum() for width in _bin_edges(levels.levels)]
    result = _without_levels(forest, levels.converged, run)
    shares = np.diff(cost_below) / cost
    return replace(result, lower=min(levels.lower, cost), levels=levels.levels, shares=shares)


def _estimate_by_sampling(
    terminals: Terminals, eps: float, delta: float, rng: Generator, run: Run
) -> ForestEstimate:
    """Intersect the bounds from sampled clusters with those from the levels' MIS sizes.

    Each of the two gets half of `delta`. The longest pair is a lower bound too, and the cost of
    joining each pair directly is an upper bound.
    """
    check_precision(eps, delta, len(terminals.ids), run)
    shuffled = terminals.shuffled(rng)
    area = AreaEstimate(converged=False)  # stands if the budget runs out during sampling
    prefix_engines = None
    with run.capped(0.8 * run.queries_left):
        sampler = ClusterSampler(terminals, shuffled, rng, run)
        area = sampler.estimate(eps, delta / 2)
        if sampler.search.spatial and len(terminals.ids) <= _MAX_TERMINALS_UNINDEXED:
            prefix_engines = partial(_unindexed_engines, terminals)
    lower = max(area.lower, terminals.longest_pair)
    upper = min(area.upper, terminals.direct_cost)

    engines = partial(_flat_engines, terminals, run)
    distances = terminals.max_pair_distances[shuffled.groups]
    levels = Levels(engines, shuffled.ids, distances, lower, upper, prefix_engines)
    levels.estimate(eps, delta / 2, rng, run)
    upper = max(min(upper, levels.upper), terminals.longest_pair)
    lower = min(levels.lower, upper)
    terminal_lower = min(max(area.terminal_lower, lower), upper)

    estimate = area.estimate
    if estimate == math.inf:
        estimate = math.sqrt(terminal_lower) * math.sqrt(upper)
    counts = np.diff(np.searchsorted(np.sort(area.widths), _bin_edges(levels.levels)))
    return ForestEstimate(
        estimate=min(max(estimate, terminal_lower), upper),
        lower=lower,
        upper=upper,
        queries=run.queries,
        levels=levels.levels,
        shares=counts / max(counts.sum(), 1),
        built=False,
        converged=area.converged and levels.converged,
        terminal_lower=terminal_lower,
    )


def _bin_edges(levels: tuple[Level, ...]) -> list[float]:
    """The edges of a histogram of widths with a bin for each level. A width is twice a radius."""
    inner_edges = [2 * level.radius for level in levels[1:]]
    return [0.0, *inner_edges, math.inf] if levels else [0.0]
