"""Algorithms 1 to 4 of the paper, and the race of its main theorem."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.lists import Lists
from sublinear._input.argument_types import Progress, Seed, Vertices
from sublinear._input.graphs import Graph, GraphLike, as_graph, order_for
from sublinear._mis.engines.choice import engine_for
from sublinear._mis.engines.lists import ListEngine
from sublinear._mis.engines.scans import ScanEngine, Stacks
from sublinear._support.arrays import Indices
from sublinear._support.checks import fraction, generator, real, whole
from sublinear._support.formatting import amount
from sublinear._support.public import public
from sublinear._support.run import Run

_BATCH = 4096  # oracle calls that advance together

Steps = Generator[None, None, float]  # a run that pauses now and then, and returns its estimate


@public
@dataclass(frozen=True, eq=False, repr=False)
class OracleCalls:
    """The answers, the calls of the oracle (the first ones included), and its queries."""

    contains: NDArray[np.bool_]
    calls: int
    queries: int

    def __repr__(self) -> str:
        asked = self.contains.size
        return f"OracleCalls({asked:,} vertices, {self.calls:,} calls, {self.queries:,} queries)"


@public
@dataclass(frozen=True, eq=False, repr=False)
class PaperEstimate:
    """A one-sided estimate: with high probability, at least the size of the MIS of `order`."""

    estimate: float
    samples: int
    queries: int
    order: NDArray[Any]

    def __repr__(self) -> str:
        work = f"{self.samples:,} samples, {self.queries:,} queries"
        return f"PaperEstimate({amount(self.estimate)}, {work})"


class Runner:
    """The paper's algorithms on one engine. `queries` counts as its pseudocode does."""

    def __init__(self, engine: ScanEngine[Any] | ListEngine, run: Run) -> None:
        self.engine = engine
        self.order, self.run = engine.order, run
        self.calls = self.queries = self.samples = 0

    def oracle(self, ranks: Indices) -> NDArray[np.bool_]:
        """Algorithm 2, or on neighbour lists Algorithm 1, with no memo."""
        if isinstance(self.engine, ListEngine):
            answers, calls = self.engine.ask(ranks, self.run, remember=False)
            self.calls, self.queries = self.calls + calls, self.queries + calls - len(ranks)
            return answers
        answers = np.empty(len(ranks), bool)
        for at in range(0, len(ranks), _BATCH):
            roots = ranks[at : at + _BATCH]
            stacks = Stacks(roots, np.ones(len(roots), np.uint32))
            self.engine.run_stacks(stacks, self.run, remember=False)
            answers[at : at + _BATCH] = stacks.frames.pending[: len(roots)]
            self.calls, self.queries = self.calls + stacks.calls, self.queries + stacks.steps
        return answers

    def alg_add_mul(self, s: float, eps: float, rng: np.random.Generator, runs: int = 1) -> Steps:
        """Algorithm 3. Each of several `runs` may fail only that much less often."""
        n = self.engine.n
        if n <= 1:  # there would be no samples
            return float(n)
        if (wanted := 27 * s / eps / eps * math.log(n * runs)) > 1e15:
            raise ValueError(f"eps={eps} would take {wanted:.1g} samples")
        r = math.ceil(wanted)
        hits = 0
        for at in range(0, r, _BATCH):
            hits += int(self.oracle(rng.integers(n, size=min(_BATCH, r - at))).sum())
            self.samples += min(_BATCH, r - at)
            yield
        return (1 + eps / 2) * (hits / r * n + eps * n / (3 * s))

    def alg_mul(
        self, eps: float, prefix_size: int | None, rng: np.random.Generator, runs: int = 1
    ) -> Steps:
        """Algorithm 4."""
        engine, n = self.engine, self.engine.n
        wanted = math.ceil(math.sqrt(n)) if prefix_size is None else prefix_size
        while engine.prefix < n and np.count_nonzero(engine.memo.sure) < wanted:
            engine.grow(min(n, 2 * engine.prefix + wanted), self.run)
        members = np.flatnonzero(engine.memo.sure)[:wanted]
        self.queries += len(members) * (n - 1)  # each member looks at every other vertex
        if len(members) < wanted or n == 0:
            return float(len(members))
        self.engine = engine.remainder(members, self.run)
        return wanted + (yield from self.alg_add_mul(max(n / wanted, 1), eps, rng, runs))

    def result(self, estimate: float, graph: Graph) -> PaperEstimate:
        """The public form of a finished run."""
        return PaperEstimate(estimate, self.samples, self.queries, graph._nodes.name(self.order))


def first_to_finish(runners: list[Runner], runs: list[Steps]) -> tuple[Runner, float]:
    """Always advance the run that has made the fewest queries."""
    while True:
        runner, steps = min(zip(runners, runs, strict=True), key=lambda pair: pair[0].queries)
        try:
            next(steps)
        except StopIteration as finished:
            return runner, finished.value


def _runner(graph: Graph, order: Vertices | None, rng: np.random.Generator, run: Run) -> Runner:
    if not isinstance(graph._data, Source | Lists | SparseDistances):
        raise TypeError("graph must be in memory, and not use 'shortest_path', for sublinear.paper")
    engine = engine_for(graph, order_for(graph, order, rng), run)
    assert isinstance(engine, ScanEngine | ListEngine)
    return Runner(engine, run)


@public
def oracle(
    graph: GraphLike,
    vertices: Any,
    *,
    order: Vertices | None = None,
    rng: Seed = None,
    workers: int | None = None,
) -> OracleCalls:
    """The recursive oracle with no memo: Algorithm 1 on sparse graphs, else Algorithm 2.

    On an order that is not random, it can take exponential time.
    """
    graph = as_graph(graph)
    ids = graph._nodes.number(vertices, "vertices")
    with Run(workers) as run:
        runner = _runner(graph, order, generator(rng), run)
        answers = runner.oracle(np.argsort(runner.order)[ids.ravel()])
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
) -> PaperEstimate:
    """AlgAddMul: a `(1 + eps, eps * n / s)` estimate, from `27 s log(n) / eps**2` samples."""
    graph, eps, rng = as_graph(graph), fraction(eps, "eps"), generator(rng)
    if real(s, "s") < 1:
        raise ValueError(f"s must be at least 1, not {s}")
    with Run(workers, progress) as run:
        runner = _runner(graph, order, rng, run)
        return runner.result(first_to_finish([runner], [runner.alg_add_mul(s, eps, rng)])[1], graph)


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
) -> PaperEstimate:
    """AlgMul: a `1 + eps` estimate, from `prefix_size` members and AlgAddMul on what they leave.

    The default is `sqrt(n)`, rounded up. The paper's warm-up takes `n**(2/3)`.
    """
    return _race(graph, eps, prefix_size, 1, order, rng, Run(workers, progress))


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
) -> PaperEstimate:
    """The first to finish of `log2(n)` runs of AlgMul, with the samples and queries of all."""
    graph = as_graph(graph)
    runs = max(graph.n.bit_length(), 1) if runs is None else whole(runs, "runs", least=1)
    return _race(graph, eps, prefix_size, runs, None, rng, Run(workers, progress))


def _race(
    graph: GraphLike,
    eps: float,
    prefix_size: int | None,
    runs: int,
    order: Vertices | None,
    rng: Seed,
    run: Run,
) -> PaperEstimate:
    graph, eps, rng = as_graph(graph), fraction(eps, "eps"), generator(rng)
    if prefix_size is not None:
        prefix_size = whole(prefix_size, "prefix_size", least=1)
    with run:
        runners = [_runner(graph, order, rng, run) for _ in range(runs)]
        steps = [runner.alg_mul(eps, prefix_size, rng, runs) for runner in runners]
        winner, estimate = first_to_finish(runners, steps)
    winner.queries = sum(runner.queries for runner in runners)
    winner.samples = sum(runner.samples for runner in runners)
    return winner.result(estimate, graph)
