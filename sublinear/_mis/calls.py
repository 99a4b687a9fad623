"""The public calls on one greedy maximal independent set."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guessing import guessing
from sublinear._input.data import Progress, Seed, Vertices
from sublinear._input.graphs import VERSION, GraphLike, as_graph, check_version, order_for
from sublinear._support import public
from sublinear._support.arrays import Indices, distinct
from sublinear._support.checks import fraction, generator
from sublinear._support.display import interval
from sublinear._support.run import Run

from .engines.choice import make_engines, open_graph
from .estimator import Estimator, SizeEstimate, within

_PICKLED = "_graph", "_order", "_memory", "_workers"  # the attributes that a `MISOracle` saves


@public
@dataclass(frozen=True, eq=False, repr=False)
class MISEstimate:
    """The size of a greedy maximal independent set, with a confidence interval.

    Attributes
    ----------
    estimate : int
        The best guess at the size, between `lower` and `upper`.
    lower, upper : int
        With probability ``1 - delta``, they enclose the size.
    exact : bool
        Whether the set was built, because that was cheaper. The three sizes are then equal.
    converged : bool
        Whether ``upper <= (1 + eps) * lower``. Only `max_queries` can make it False.
    queries : int
        The pairs of items that were evaluated.
    samples : int
        The vertices that were sampled.
    order : ndarray of shape (n,)
        The permutation. `greedy_mis` with this order gives the set itself. A long one that
        was drawn has the dtype int32.
    passes : int
        The passes over stored rows; 0 for data in memory.

    Examples
    --------
    >>> import sublinear as sl
    >>> size = sl.estimate_mis(sl.radius_graph([0.0, 0.1, 5.0], 0.5), rng=0)
    >>> size.lower, size.estimate, size.upper, size.exact
    (2, 2, 2, True)
    """

    estimate: int
    lower: int
    upper: int
    exact: bool
    converged: bool
    queries: int
    samples: int
    order: NDArray[Any]
    passes: int = 0

    def __repr__(self) -> str:
        return f"MISEstimate({describe(self)}, {self.queries:,} queries)"


def describe(size: MISEstimate) -> str:
    """A size and its interval, in words."""
    bounds = interval(size.lower, size.upper, exact=size.exact, converged=size.converged)
    return f"{size.estimate:,} of {len(size.order):,}, {bounds}"


def result_of(size: SizeEstimate, order: NDArray[Any], run: Run) -> MISEstimate:
    """The public form of an estimator's size."""
    counts = size.estimate, size.lower, size.upper
    return MISEstimate(*counts, size.exact, size.done, run.queries, size.samples, order, run.passes)


@public
def estimate_mis(
    graph: GraphLike,
    *,
    eps: float = 0.1,
    delta: float = 0.01,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
    max_queries: int | None = None,
    memory: int | str | None = None,
    progress: Progress = False,
    check: bool = True,
) -> MISEstimate:
    """Estimate the size of the greedy maximal independent set (MIS), without building it.

    The greedy MIS of an order takes each vertex in turn, unless a neighbour was taken before it.
    This call builds the set for a prefix of the order, and asks a recursive oracle about a sample
    of the other vertices. The interval holds for any order, but the speed needs a random one.

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The result of `radius_graph` or `implicit_graph`, a dense or sparse adjacency matrix, or a
        graph of networkx, rustworkx or igraph.
    eps : float, default=0.1
        The relative width of the interval: ``upper <= (1 + eps) * lower``.
    delta : float, default=0.01
        The probability that the interval may miss the true value.
    order : array-like of shape (n,), optional
        A permutation of the vertices, first vertex first. By default it is drawn from `rng`.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    max_queries : int, optional
        The most pairs to evaluate. The interval still holds, but may be wider, and not `converged`.
    memory : int or str, optional
        Working memory for stored rows, in bytes or as text such as "2 GB". By default, the graph's.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    size : MISEstimate
        The estimate, and an interval that holds with probability ``1 - delta``.

    See Also
    --------
    greedy_mis : The set itself.
    mis_curve : The sizes at many radii.

    Examples
    --------
    >>> import numpy as np
    >>> import sublinear as sl
    >>> X = np.random.default_rng(0).random((100_000, 2))
    >>> graph = sl.radius_graph(X, 0.003)
    >>> size = sl.estimate_mis(graph, eps=0.1, rng=0)
    >>> size.upper <= 1.1 * size.lower
    True
    >>> size.lower <= len(sl.greedy_mis(graph, order=size.order)) <= size.upper
    True
    """
    eps = fraction(eps, "eps")
    delta = fraction(delta, "delta")
    rng = generator(rng)
    with Run(workers, progress, max_queries) as run, guessing(check):
        graph = as_graph(graph)
        ids = order_for(graph, order, rng, run)
        (engine,) = make_engines(open_graph(graph, ids, memory, run), ids, [graph._radius], run)
        (size,) = Estimator(delta, rng, run).sizes(engine, [within(eps)])
    is_labelled = graph._nodes.labels is not None
    drawn = graph._nodes.to_labels(ids[:]) if is_labelled else np.asarray(ids.values)
    return result_of(size, drawn, run)


@public
def greedy_mis(
    graph: GraphLike,
    *,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    progress: Progress = False,
    check: bool = True,
) -> NDArray[Any]:
    """Build the greedy maximal independent set of an order.

    Each vertex in turn joins the set, unless a neighbour has joined before it. The set is maximal,
    not maximum: no vertex can be added, but another order may give a larger one.

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The result of `radius_graph` or `implicit_graph`, a dense or sparse adjacency matrix, or a
        graph of networkx, rustworkx or igraph.
    order : array-like of shape (n,), optional
        A permutation of the vertices, first vertex first. By default it is drawn from `rng`.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    memory : int or str, optional
        Working memory for stored rows, in bytes or as text such as "2 GB". By default, the graph's.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    members : ndarray
        The vertices of the set, in the order in which they joined.

    Examples
    --------
    >>> import sublinear as sl
    >>> graph = sl.radius_graph([0, 1, 2], radius=1)
    >>> sl.greedy_mis(graph, order=[2, 1, 0])
    array([2, 0])
    >>> sl.greedy_mis(graph, order=[1, 0, 2])
    array([1])
    """
    rng = generator(rng)
    with Run(workers, progress) as run, guessing(check):
        graph = as_graph(graph)
        ids = order_for(graph, order, rng, run)[:]
        (engine,) = make_engines(open_graph(graph, ids, memory, run), ids, [graph._radius], run)
        engine.grow(graph.n, run)
    is_member = engine.memo.sure[:] != 0
    del engine  # frees its index before the result is allocated
    return graph._nodes.to_labels(ids[is_member])


@public
class MISOracle:
    """Tells which vertices are in the greedy maximal independent set, without building all of it.

    This is the paper's recursive oracle, with a memo of its answers. Threads may share one, and
    their calls take turns. A pickled copy starts with an empty memo.

    Parameters
    ----------
    graph : Graph, adjacency matrix or graph object
        The result of `radius_graph` or `implicit_graph`, a dense or sparse adjacency matrix, or a
        graph of networkx, rustworkx or igraph.
    order : array-like of shape (n,), optional
        A permutation of the vertices, first vertex first. By default it is drawn from `rng`.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    memory : int or str, optional
        Working memory for stored rows, in bytes or as text such as "2 GB". By default, the graph's.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Attributes
    ----------
    queries : int
        The pairs evaluated so far.
    order : ndarray of shape (n,)
        A copy of the permutation.

    Examples
    --------
    >>> import sublinear as sl
    >>> oracle = sl.MISOracle(sl.radius_graph([0, 1, 2], radius=1), order=[0, 1, 2])
    >>> oracle.contains([0, 1, 2])
    array([ True, False,  True])
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        order: Vertices | None = None,
        rng: Seed = None,
        workers: int | None = None,
        memory: int | str | None = None,
        check: bool = True,
    ) -> None:
        with Run(workers) as run, guessing(check):
            self._graph = as_graph(graph)
            self._order = order_for(self._graph, order, generator(rng), run)[:]
        self._memory = memory
        self._workers = workers
        self._check = check
        self._start()

    def _start(self) -> None:
        with Run(self._workers) as run:
            data = open_graph(self._graph, self._order, self._memory, run)
            (self._engine,) = make_engines(data, self._order, [self._graph._radius], run)
            self._ranks = self._engine.ranks(run)
        self._queries = run.queries
        self._spare_pairs = 0.0
        self._n_resolved = 0  # vertices asked for, whose answers were not in the memo
        self._lock = threading.Lock()

    @property
    def queries(self) -> int:
        """The pairs evaluated so far."""
        return self._queries

    @property
    def order(self) -> NDArray[Any]:
        """A copy of the order."""
        return self._graph._nodes.to_labels(self._order.copy())

    def contains(self, vertices: Vertices | Hashable, *, progress: Progress = False) -> Any:
        """Tell whether each of `vertices` is in the set. The answers are exact.

        Parameters
        ----------
        vertices : vertex or array-like of vertices
            Vertex numbers, or node labels if the graph has them.
        progress : bool or tqdm class, default=False
            Whether to show a progress bar of the pairs evaluated.

        Returns
        -------
        is_member : bool or ndarray of bool
            A bool for one vertex, and otherwise an array in the shape of `vertices`.

        Examples
        --------
        >>> import sublinear as sl
        >>> oracle = sl.MISOracle(sl.radius_graph([0, 1, 2], radius=1), order=[1, 0, 2])
        >>> oracle.contains(1)
        True
        >>> oracle.contains([0, 2])
        array([False, False])
        """
        ranks = self._ranks[self._vertex_numbers(vertices)].astype(np.int64)
        with self._lock:
            run = Run(self._workers, progress)
            run.spare_pairs = self._spare_pairs
            try:
                with run:
                    self._resolve(distinct(ranks), run)
            finally:
                self._queries += run.queries
                self._spare_pairs = run.spare_pairs
            is_member = self._engine.memo.sure[ranks] != 0
        return is_member if is_member.ndim else bool(is_member)

    def _vertex_numbers(self, vertices: Any) -> Indices:
        nodes = self._graph._nodes
        if nodes.labels is not None and (vertices in nodes or np.isscalar(vertices)):
            return nodes.to_ids([vertices], "vertices").reshape(())
        with guessing(self._check):
            return nodes.to_ids(vertices, "vertices")

    def _resolve(self, ranks: Indices, run: Run) -> None:
        """Decide ascending ranks, on a greedy prefix whose length suits all the calls so far.

        Where the recursion goes very deep, as on sorted data, the oracle gives up, and the prefix
        grows eightfold before it tries again.
        """
        engine = self._engine
        n_resolved = self._n_resolved + int(np.count_nonzero(engine.unknown(ranks)))
        prefix = engine.prefix_for(n_resolved)
        may_give_up = not (engine.traits.interpreted or engine.traits.streamed)
        enough = (lambda: False) if may_give_up else None  # without one, it never gives up
        while len(ranks := ranks[engine.unknown(ranks) != 0]):
            if prefix > 1.5 * engine.prefix:
                engine.grow(min(prefix, int(ranks[-1]) + 1), run)
            engine.resolve(ranks, np.ones(len(ranks), np.uint32), run, enough)
            prefix = 8 * engine.prefix + 4096
        self._n_resolved = n_resolved

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION} | {name: getattr(self, name) for name in _PICKLED}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        check_version(saved)
        vars(self).update({name: saved[name] for name in _PICKLED})
        self._check = False  # the copy of the graph has no index to guess from
        self._start()

    def __repr__(self) -> str:
        return f"MISOracle({self._graph.n:,} vertices, {self.queries:,} queries)"
