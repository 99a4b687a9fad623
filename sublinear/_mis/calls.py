"""The public calls on one greedy maximal independent set."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._input import state
from sublinear._input.argument_types import Progress, Seed, Vertices
from sublinear._input.graphs import GraphLike, as_graph, order_for
from sublinear._support.arrays import Indices
from sublinear._support.checks import fraction, generator
from sublinear._support.formatting import interval
from sublinear._support.public import public
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct

from .engines.choice import engine_for
from .estimator import Estimator, Size, within


@public
@dataclass(frozen=True, eq=False, repr=False)
class MISEstimate:
    """The size of the greedy MIS of `order`.

    With probability `1 - delta` it lies from `lower` to `upper`. If `converged`, then
    `upper <= (1 + eps) * lower`. If `exact`, the three sizes are equal and certain.
    """

    estimate: int
    lower: int
    upper: int
    exact: bool
    converged: bool
    queries: int
    samples: int
    order: NDArray[Any]
    passes: int = 0  # over stored data that does not fit in memory

    def __repr__(self) -> str:
        return f"MISEstimate({describe(self)}, {self.queries:,} queries)"


def describe(size: MISEstimate) -> str:
    """A size and its interval, in words."""
    bounds = interval(size.lower, size.upper, exact=size.exact, converged=size.converged)
    return f"{size.estimate:,} of {len(size.order):,}, {bounds}"


def result_of(size: Size, queries: int, order: NDArray[Any], passes: int = 0) -> MISEstimate:
    """The public form of an estimator's size."""
    bounds = size.lower, size.upper
    return MISEstimate(
        size.estimate, *bounds, size.exact, size.done, queries, size.samples, order, passes
    )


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
) -> MISEstimate:
    """Estimate the size of the greedy MIS, to a factor `1 + eps` with probability `1 - delta`.

    `order` is a permutation of the vertices; by default it is drawn from `rng`. The guarantee
    holds for any order, but the speed needs a random one. With `max_queries`, the call stops
    within that many pairs, and may return a wider interval that is marked as not converged.
    """
    eps, delta, rng = fraction(eps, "eps"), fraction(delta, "delta"), generator(rng)
    with Run(workers, progress, max_queries) as run:
        graph = as_graph(graph)
        ids = order_for(graph, order, rng)
        engine = engine_for(graph, ids, run, memory)
        (size,) = Estimator(delta, rng, run).sizes(engine, [within(eps)])
    return result_of(size, run.queries, graph._nodes.name(ids), engine.passes)


@public
def greedy_mis(
    graph: GraphLike,
    *,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    progress: Progress = False,
) -> NDArray[Any]:
    """The members of the greedy MIS, in the order in which they were picked.

    Each vertex of `order` joins unless a neighbour has joined before it.
    """
    rng = generator(rng)
    with Run(workers, progress) as run:
        graph = as_graph(graph)
        ids = order_for(graph, order, rng)
        engine = engine_for(graph, ids, run, memory)
        engine.grow(graph.n, run)
    joined = engine.memo.sure != 0
    del engine  # frees its shelf before the result is allocated
    return graph._nodes.name(ids[joined])


@public
class MISOracle:
    """Tells which vertices are in the greedy MIS of `order`, without building all of it.

    It remembers what it learns. Threads may share it; their calls take turns.
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        order: Vertices | None = None,
        rng: Seed = None,
        workers: int | None = None,
        memory: int | str | None = None,
    ) -> None:
        self._graph, self._memory, self._workers = as_graph(graph), memory, workers
        self._order = order_for(self._graph, order, generator(rng))
        self._start()

    def _start(self) -> None:
        with Run(self._workers) as run:
            self._engine = engine_for(self._graph, self._order, run, self._memory)
        self._ranks = np.empty_like(self._order)
        self._ranks[self._order] = np.arange(self._graph.n)
        self._queries, self._asked = run.queries, 0
        self._lock = threading.Lock()

    @property
    def queries(self) -> int:
        """The pairs evaluated so far."""
        return self._queries

    @property
    def order(self) -> NDArray[Any]:
        """A copy of the order."""
        return self._graph._nodes.name(self._order.copy())

    def contains(self, vertices: Any, *, progress: Progress = False) -> Any:
        """Whether each of `vertices` is a member: a Boolean array, or a bool for one vertex."""
        ranks = self._ranks[self._numbers(vertices)]
        with self._lock:
            run = Run(self._workers, progress)
            try:
                with run:
                    self._resolve(distinct(ranks), run)
            finally:
                self._queries += run.queries
            found = self._engine.memo.sure[ranks] != 0
        return found if found.ndim else bool(found)

    def _numbers(self, vertices: Any) -> Indices:
        nodes = self._graph._nodes
        if nodes.labels is not None and (vertices in nodes or np.isscalar(vertices)):
            return nodes.number([vertices], "vertices").reshape(())
        return nodes.number(vertices, "vertices")

    def _resolve(self, ranks: Indices, run: Run) -> None:
        """Ask the oracle. Where its chains are very long, as on sorted data, extend the prefix."""
        engine = self._engine
        asked = self._asked + int(np.count_nonzero(engine.unknown(ranks)))
        end = engine.prefix_for(asked)
        impatient = None if engine.expensive_metric or engine.streamed else lambda: False
        while len(ranks := ranks[engine.unknown(ranks) != 0]):
            if end > 1.5 * engine.prefix:
                engine.grow(min(end, int(ranks[-1]) + 1), run)
            engine.resolve(ranks, np.ones(len(ranks), np.uint32), run, impatient)
            end = 8 * engine.prefix + 4096
        self._asked = asked

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the graph and the order, and starts with an empty memo."""
        kept = {name: getattr(self, name) for name in ("_graph", "_memory", "_workers", "_order")}
        return kept | {"version": state.VERSION}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        state.check_version(saved)
        self._graph, self._order = saved["_graph"], saved["_order"]
        self._memory, self._workers = saved["_memory"], saved["_workers"]
        self._start()

    def __repr__(self) -> str:
        return f"MISOracle({self._graph.n:,} vertices, {self.queries:,} queries)"
