"""Section 3 of the paper: Algorithms 1 to 4, and the parallel runs that prove Theorem 1.3.

`Runner` has the algorithms, with the paper's line numbers. The public functions validate their
arguments and call it. The recursion of Algorithms 1 and 2 is in the kernels `mis/lists.py` and
`mis/oracle.py`.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guessing import guessing
from sublinear._data.items.source import Source
from sublinear._data.networks.lists import AdjacencyLists, SparseDistances
from sublinear._input.data import Progress, Seed, Vertices
from sublinear._input.graphs import Graph, GraphLike, as_graph, order_for
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.engines.edges import ListEngine
from sublinear._mis.engines.scans import ScanEngine, Stacks
from sublinear._support import public
from sublinear._support.arrays import Indices
from sublinear._support.checks import fraction, generator, integer, real
from sublinear._support.display import format_cost
from sublinear._support.run import Run

_BATCH = 4096  # oracle calls that advance together
_MAX_SAMPLES = 10**8  # of one run

Steps = Generator[None, None, float]  # a run that yields after each batch, and returns its estimate


@public
@dataclass(frozen=True, eq=False, repr=False)
class OracleCalls:
    """The answers of `oracle`, and the work that they took.

    Attributes
    ----------
    contains : ndarray of bool
        Whether each of the vertices is in the greedy MIS.
    calls : int
        The calls of the oracle: one for each vertex, and all recursive ones.
    queries : int
        The entries of the adjacency matrix, or of the sorted lists, that the pseudocode reads.

    Examples
    --------
    >>> import sublinear as sl
    >>> path = sl.radius_graph([0, 1, 2, 3], radius=1)
    >>> sl.paper.oracle(path, [2, 3], order=[0, 1, 2, 3])
    OracleCalls(2 vertices, 7 calls, 9 queries)
    """

    contains: NDArray[np.bool_]
    calls: int
    queries: int

    def __repr__(self) -> str:
        n = self.contains.size
        return f"OracleCalls({n:,} vertices, {self.calls:,} calls, {self.queries:,} queries)"


@public
@dataclass(frozen=True, eq=False, repr=False)
class PaperEstimate:
    """A one-sided estimate of the size of a greedy MIS, as in the paper's Definition 3.3.

    Attributes
    ----------
    estimate : float
        With high probability, at least the size of the greedy MIS of `order`.
    samples : int
        The vertices that were sampled. It is 0 if the size was counted exactly.
    queries : int
        The queries that the pseudocode makes.
    order : ndarray
        The permutation of the vertices.

    Examples
    --------
    >>> import sublinear as sl
    >>> clique = sl.radius_graph([0, 0, 0, 0], radius=1)
    >>> result = sl.paper.alg_mul(clique, rng=0)
    >>> result.estimate, result.samples, result.queries
    (1.0, 0, 3)
    """

    estimate: float
    samples: int
    queries: int
    order: NDArray[Any]

    def __repr__(self) -> str:
        work = f"{self.samples:,} samples, {self.queries:,} queries"
        return f"PaperEstimate({format_cost(self.estimate)}, {work})"


class Runner:
    """The algorithms on one graph and order. `queries` counts the reads of the pseudocode."""

    def __init__(self, engine: ScanEngine[Any] | ListEngine, run: Run) -> None:
        self.engine = engine
        self.order = engine.order[:]
        self.run = run
        self.calls = 0
        self.queries = 0
        self.samples = 0

    def oracle(self, ranks: Indices) -> NDArray[np.bool_]:
        """Algorithm 1 on adjacency lists, and otherwise Algorithm 2. Neither uses a memo."""
        if isinstance(self.engine, ListEngine):
            answers, n_calls = self.engine.run_oracle(ranks, self.run, memoise=False)
            self.calls += n_calls
            self.queries += n_calls - len(ranks)  # each recursive call reads one list entry
            return answers
        answers = np.empty(len(ranks), bool)
        for start in range(0, len(ranks), _BATCH):
            roots = ranks[start : start + _BATCH]
            stacks = Stacks(roots, asked=np.ones(len(roots), np.uint32))
            self.engine.run_stacks(stacks, self.run, memoise=False)
            answers[start : start + _BATCH] = stacks.frames.pending[: len(roots)]
            self.calls += stacks.n_calls
            self.queries += stacks.n_iterations
        return answers

    def alg_add_mul(self, s: float, eps: float, rng: np.random.Generator, n_runs: int = 1) -> Steps:
        """Algorithm 3. As one of `n_runs` parallel runs, it fails `n_runs` times less often."""
        n = self.engine.n
        if n <= 1:  # log(n) would give no samples
            return float(n)
        unrounded = 27 * s / eps / eps * math.log(n * n_runs)  # line 1
        if unrounded > _MAX_SAMPLES:
            raise ValueError(
                f"eps={eps} would take {unrounded:.2g} samples, and the limit is "
                f"{_MAX_SAMPLES:,}: raise eps, or use estimate_mis"
            )
        r = math.ceil(unrounded)
        n_hits = 0  # the sum of the X_i
        for start in range(0, r, _BATCH):  # line 2
            ranks = rng.integers(n, size=min(_BATCH, r - start))  # line 3
            n_hits += int(self.oracle(ranks).sum())  # line 4
            self.samples += len(ranks)
            yield
        return (1 + eps / 2) * (n_hits / r * n + eps * n / (3 * s))  # line 5

    def alg_mul(
        self, eps: float, prefix_size: int | None, rng: np.random.Generator, n_runs: int = 1
    ) -> Steps:
        """Algorithm 4. The permutation of line 1 is the engine's order."""
        engine = self.engine
        n = engine.n
        s = math.ceil(math.sqrt(n)) if prefix_size is None else prefix_size  # line 2

        # Lines 3 to 12 find the first s members. The engine grows its prefix in doubling steps, so
        # it may find more, and those are ignored.
        while engine.prefix < n and np.count_nonzero(engine.memo.sure[:]) < s:
            engine.grow(min(n, 2 * engine.prefix + s), self.run)
        member_ranks = np.flatnonzero(engine.memo.sure[:])[:s]
        self.queries += len(member_ranks) * (n - 1)  # line 11, for each member and other vertex

        if len(member_ranks) < s or n == 0:  # line 13
            return float(len(member_ranks))  # line 14
        self.engine = engine.remainder(member_ranks, self.run)  # lines 16 and 17
        # Line 18 passes s, which in the paper equals n / s. For any other s, it is n / s that keeps
        # the additive error within eps * s.
        return s + (yield from self.alg_add_mul(max(n / s, 1), eps, rng, n_runs))


def first_to_finish(runs: dict[Runner, Steps]) -> tuple[Runner, float]:
    """The first runner to finish, and its estimate. The one with the fewest queries steps next."""
    while True:
        runner = min(runs, key=lambda runner: runner.queries)
        try:
            next(runs[runner])
        except StopIteration as finished:
            return runner, finished.value


def _runner(graph: Graph, order: Vertices | None, rng: np.random.Generator, run: Run) -> Runner:
    if not isinstance(graph._data, Source | AdjacencyLists | SparseDistances):
        raise TypeError("graph must be in memory, and not use 'shortest_path', for sublinear.paper")
    (engine,) = make_engines(graph._data, order_for(graph, order, rng, run), [graph._radius], run)
    assert isinstance(engine, ScanEngine | ListEngine)
    return Runner(engine, run)


@public
def oracle(
    graph: GraphLike,
    vertices: Vertices,
    *,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
    check: bool = True,
) -> OracleCalls:
    """Test vertices for membership in the greedy MIS, by the recursive oracle with no memo.

    This is Algorithm 1 on a graph that lists its edges, such as a sparse matrix, and otherwise
    Algorithm 2. On an order that is not random, it can take exponential time.

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The graph. It must be in memory, and not use the metric ``"shortest_path"``.
    vertices : array_like
        The vertices to test: numbers, or node labels if the graph has them.
    order : array_like, default=None
        The paper's permutation of the vertices. By default it is drawn from `rng`.
    rng : int, Generator or None, default=None
        The source of randomness, as for `numpy.random.default_rng`.
    workers : int, default=None
        The number of threads. By default, one for each core within the CPU quota.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    result : OracleCalls
        The answers, and the numbers of calls and queries.

    Examples
    --------
    >>> import sublinear as sl
    >>> path = sl.radius_graph([0, 1, 2, 3], radius=1)
    >>> result = sl.paper.oracle(path, [0, 1, 2, 3], order=[0, 1, 2, 3])
    >>> result.contains.tolist()
    [True, False, True, False]
    >>> result.calls, result.queries
    (10, 10)
    """
    with Run(workers) as run, guessing(check):
        graph = as_graph(graph)
        ids = graph._nodes.to_ids(vertices, "vertices")
        runner = _runner(graph, order, generator(rng), run)
        rank_of = np.argsort(runner.order)
        answers = runner.oracle(rank_of[ids.ravel()])
    return OracleCalls(answers.reshape(ids.shape), runner.calls, runner.queries)


@public
def alg_add_mul(
    graph: GraphLike,
    s: float,
    *,
    eps: float = 0.5,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
    check: bool = True,
) -> PaperEstimate:
    """Estimate the size of the greedy MIS by sampling alone: Algorithm 3, AlgAddMul.

    It takes ``27 * s * log(n) / eps**2`` samples, and refuses more than 10**8. With high
    probability, the estimate is at least the size, and at most ``(1 + eps) * size + eps * n / s``
    (Lemma 3.14).

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The graph. It must be in memory, and not use the metric ``"shortest_path"``.
    s : float
        At least 1. A larger value takes more samples, and gives a smaller additive error.
    eps : float, default=0.5
        The relative error, strictly between 0 and 1.
    order : array_like, default=None
        The paper's permutation of the vertices. By default it is drawn from `rng`.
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
    result : PaperEstimate
        The estimate, the work that it took, and the order.

    Examples
    --------
    Every MIS of 50 disjoint edges has 50 vertices.

    >>> import sublinear as sl
    >>> edges = sl.radius_graph([i // 2 for i in range(100)], radius=0.5)
    >>> result = sl.paper.alg_add_mul(edges, s=2, eps=0.5, rng=0)
    >>> result.samples
    995
    >>> 50 <= result.estimate <= 1.5 * 50 + 0.5 * 100 / 2
    True
    """
    eps = fraction(eps, "eps")
    rng = generator(rng)
    if real(s, "s") < 1:
        raise ValueError(f"s must be at least 1, not {s}")
    with Run(workers, progress) as run, guessing(check):
        graph = as_graph(graph)
        runner = _runner(graph, order, rng, run)
        return _result(graph, {runner: runner.alg_add_mul(s, eps, rng)})


@public
def alg_mul(
    graph: GraphLike,
    *,
    eps: float = 0.5,
    prefix_size: int | None = None,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
    check: bool = True,
) -> PaperEstimate:
    """Estimate the size of the greedy MIS to a factor ``1 + eps``: Algorithm 4, AlgMul.

    It finds the first `prefix_size` members explicitly, and runs AlgAddMul on the vertices that
    those leave active. With high probability, the estimate is at least the size, and at most
    ``(1 + eps) * size``.

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The graph. It must be in memory, and not use the metric ``"shortest_path"``.
    eps : float, default=0.5
        The relative error, strictly between 0 and 1.
    prefix_size : int, default=ceil(sqrt(n))
        The paper's s: how many members to find explicitly. Its warm-up takes ``n**(2/3)``.
    order : array_like, default=None
        The paper's permutation of the vertices. By default it is drawn from `rng`.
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
    result : PaperEstimate
        The estimate, the work that it took, and the order.

    Examples
    --------
    Every MIS of 50 disjoint edges has 50 vertices.

    >>> import sublinear as sl
    >>> edges = sl.radius_graph([i // 2 for i in range(100)], radius=0.5)
    >>> 50 <= sl.paper.alg_mul(edges, eps=0.5, rng=0).estimate <= 1.5 * 50
    True
    """
    with Run(workers, progress) as run, guessing(check):
        return _race(as_graph(graph), [order], eps, prefix_size, generator(rng), run)


@public
def race(
    graph: GraphLike,
    *,
    eps: float = 0.5,
    runs: int | None = None,
    prefix_size: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = False,
    check: bool = True,
) -> PaperEstimate:
    """Run AlgMul on several random orders in parallel, and take the first run to finish.

    One run is fast only in expectation. The proof of Theorem 1.3 takes the first of several, which
    is fast with high probability.

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The graph. It must be in memory, and not use the metric ``"shortest_path"``.
    eps : float, default=0.5
        The relative error, strictly between 0 and 1.
    runs : int, default=None
        The number of runs. By default it is ``floor(log2(n)) + 1``.
    prefix_size : int, default=ceil(sqrt(n))
        The paper's s: how many members to find explicitly. Its warm-up takes ``n**(2/3)``.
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
    result : PaperEstimate
        The estimate and the order of the first run to finish, and all runs' samples and queries.

    Examples
    --------
    Every MIS of 50 disjoint edges has 50 vertices.

    >>> import sublinear as sl
    >>> edges = sl.radius_graph([i // 2 for i in range(100)], radius=0.5)
    >>> 50 <= sl.paper.race(edges, eps=0.5, runs=3, rng=0).estimate <= 1.5 * 50
    True
    """
    with Run(workers, progress) as run, guessing(check):
        graph = as_graph(graph)
        n_runs = max(graph.n.bit_length(), 1) if runs is None else integer(runs, "runs", minimum=1)
        return _race(graph, [None] * n_runs, eps, prefix_size, generator(rng), run)


def _race(
    graph: Graph, orders: list[Any], eps: Any, prefix_size: Any, rng: np.random.Generator, run: Run
) -> PaperEstimate:
    """AlgMul on each order at once. An order of None is drawn at random."""
    eps = fraction(eps, "eps")
    if prefix_size is not None:
        prefix_size = integer(prefix_size, "prefix_size", minimum=1)
    runners = [_runner(graph, order, rng, run) for order in orders]
    runs = {runner: runner.alg_mul(eps, prefix_size, rng, len(orders)) for runner in runners}
    return _result(graph, runs)


def _result(graph: Graph, runs: dict[Runner, Steps]) -> PaperEstimate:
    """The estimate and the order of the first run to finish, with the work of all."""
    winner, estimate = first_to_finish(runs)
    samples = sum(runner.samples for runner in runs)
    queries = sum(runner.queries for runner in runs)
    return PaperEstimate(estimate, samples, queries, graph._nodes.to_labels(winner.order))
