"""Chooses the engine and the search for some data. `docs/architecture.md` has it as a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.lists import AdjacencyLists, SparseDistances
from sublinear._data.networks.network import Network
from sublinear._input.graphs import Graph
from sublinear._scan.hashing.planning import may_hash
from sublinear._scan.hashing.scanner import LSHScanner
from sublinear._scan.protocols import MAX_RADII, TooManyMembers
from sublinear._scan.streaming.passes import MAX_PASSES, StreamingReader, TooManyPasses
from sublinear._scan.streaming.scanner import StreamingScanner, scanner_for
from sublinear._scan.tuning import choose_layout
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._storage.stored import StoredRows
from sublinear._support.arrays import Floats
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear._support.permutations import OrderLike
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.scratch import Scratch

from .edges import ListEngine, PathEngine
from .engine import PLAIN, Engine, EngineOptions
from .joins import JoinEngine
from .scans import ScanEngine

T = TypeVar("T")

EngineData = Source | StreamingReader | Network | AdjacencyLists | SparseDistances


def make_engines(
    data: EngineData,
    order: OrderLike,
    radii: Sequence[float] | Floats,
    run: Run,
    options: EngineOptions = PLAIN,
) -> Iterator[Engine]:
    """Engines for the ascending `radii`: one for each on edges, and otherwise for up to 32."""
    n_shared = MAX_RADII if isinstance(data, Source | StreamingReader) else 1
    for start in range(0, len(radii), n_shared):
        shared = np.array(radii[start : start + n_shared], float)
        if isinstance(data, Source):
            yield _engine_in_memory(data, order, shared, run, options)
        elif isinstance(data, StreamingReader):
            yield ScanEngine(StreamingScanner(data, shared, run), order, options)
        elif isinstance(data, Network):
            yield PathEngine(data, float(shared[0]), order, options)
        elif isinstance(data, SparseDistances):
            if not options.within:  # the reference rows come first, so they are their edges' tails
                data = data.subset(data.network.tails < len(options.reference_ids))
            yield ListEngine(data.within(shared[0]), order, options)
        else:
            yield ListEngine(data, order, options)


def _engine_in_memory(
    source: Source, order: OrderLike, radii: Floats, run: Run, options: EngineOptions
) -> Engine:
    layout = options.layout or choose_layout(source, order, radii, run)
    exact = scanner_for(source, layout, radii, options.witnesses, n_ranks=len(order))
    reference = options.reference_ids
    budget_may_run_out = run.queries_left < 4 * source.n**2  # a join cannot stop at a query limit
    is_hashable = may_hash(source.metric, len(reference) + len(order), run)
    if options.rng is None or not is_hashable or layout.constant_time or budget_may_run_out:
        return ScanEngine(exact, order, options)
    ids = np.concatenate([reference, order[:]]) if len(reference) else order
    scanner = LSHScanner(exact, ids, len(reference), options.alpha, options.rng, run)
    return JoinEngine(scanner, order, options)


def open_graph(graph: Graph, order: OrderLike, memory: int | str | None, run: Run) -> EngineData:
    """The data of a graph. Stored rows are loaded if they fit in `memory`, and else streamed."""
    budget = memory_size(memory) or graph._memory or DEFAULT_MEMORY
    data = graph._data
    if not isinstance(data, StoredRows):
        return data
    return data.load() if data.fits(budget) else StreamingReader(data, order, budget, run)


def within_few_passes(
    estimate: Callable[[EngineData, float], T],
    data: EngineData,
    keep: object,
    delta: float,
    run: Run,
) -> T:
    """`estimate(data, delta)` for the order of `keep`, with a bound on its passes.

    On sorted rows, the recursion may be as deep as the order is long, with a pass for each step.
    The estimate then starts again, on the rows as `deduplicate` holds them. Each of the two
    attempts gets half of `delta`.
    """
    is_random = isinstance(keep, str) and keep == "random"
    if is_random or run.limit != UNLIMITED or not isinstance(data, StreamingReader):
        return estimate(data, delta)
    data.passes_per_scanner = MAX_PASSES
    with suppress(TooManyMembers, TooManyPasses):
        return estimate(data, delta / 2)
    rows = ConcatenatedRows(None, data.stored)
    with Scratch(data.memory, None) as scratch:
        result = estimate(rows.materialise(scratch, run), delta / 2)
    rows.check_unchanged()
    return result
