"""Chooses the engine for a graph. The engines themselves never see a `Graph`."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Self, TypeVar

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.lists import AdjacencyLists
from sublinear._data.networks.network import Network
from sublinear._input.graphs import Graph
from sublinear._scan.hashing.planning import may_hash
from sublinear._scan.hashing.scanner import HashingOptions, LSHScanner
from sublinear._scan.layouts import Layout
from sublinear._scan.protocols import MAX_RADII, TooManyMembers
from sublinear._scan.streaming.in_memory import scanner_for
from sublinear._scan.streaming.reader import MAX_PASSES, StreamingReader, TooManyPasses
from sublinear._scan.streaming.scanner import StreamingScanner
from sublinear._scan.tuning import choose_layout
from sublinear._storage.chunked_reader import ChunkedReader
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._storage.protocol import StoredRows
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.scratch import Scratch

from .engine import PLAIN, DedupOptions, Engine
from .joins import JoinEngine
from .lists import ListEngine
from .paths import PathEngine
from .scans import ScanEngine

T = TypeVar("T")

_InMemory = Source | Network | AdjacencyLists | SparseDistances


def make_engine(
    data: _InMemory | StreamingReader,
    order: Indices,
    radii: Floats,
    run: Run,
    *,
    layout: Layout | None = None,
    dedup: DedupOptions = PLAIN,
    hashing: HashingOptions | None = None,
    reference: StoredRows | None = None,
) -> Engine:
    """The engine for the first of ascending `radii`, and for as many more as it can serve.

    Items in memory are scanned in `layout`, which by default is tuned on a sample. They may be
    hashed only if `hashing` is given. For streamed rows, `reference` holds the rows of `against`.
    """
    if isinstance(data, Network):
        return PathEngine(data, float(radii[0]), order, dedup)
    if isinstance(data, SparseDistances):
        if not dedup.within:  # the reference rows come first, so they are their edges' tails
            data = data.subset(data.network.tails < len(dedup.reference_ids))
        return ListEngine(data.within(radii[0]), order, dedup)
    if isinstance(data, AdjacencyLists):
        return ListEngine(data, order, dedup)
    radii = radii[:MAX_RADII]
    if isinstance(data, StreamingReader):
        return ScanEngine(StreamingScanner(data, radii, run, reference), order, dedup)
    layout = layout or choose_layout(data, order, radii, run)
    scanner = scanner_for(data, layout, radii, dedup.witnesses, n_ranks=len(order))
    budget_may_run_out = run.queries_left < 4 * data.n**2  # a join cannot stop at a query limit
    exact_only = scanner.spatial or budget_may_run_out
    if hashing and may_hash(data.metric, len(hashing.ids), hashing.force) and not exact_only:
        return JoinEngine(LSHScanner(scanner, len(dedup.reference_ids), hashing, run), dedup)
    return ScanEngine(scanner, order, dedup)


def make_engines(
    data: _InMemory | StreamingReader,
    order: Indices,
    radii: Floats,
    run: Run,
    *,
    layout: Layout | None = None,
) -> Iterator[Engine]:
    """Engines for all the ascending `radii`, each serving as many of the next ones as it can."""
    while len(radii):
        engine = make_engine(data, order, radii, run, layout=layout)
        radii = radii[engine.radius_mask.bit_length() :]
        yield engine


class EngineFactory:
    """Makes engines on one order of a graph. Stored data is loaded if it fits in `memory`."""

    def __init__(self, graph: Graph, order: Indices, memory: int | str | None = None) -> None:
        self.order = order
        self.n = len(order)
        self._memory = memory_size(memory) or graph._memory or DEFAULT_MEMORY
        data = graph._data
        if not isinstance(data, _InMemory) and data.fits(self._memory):
            data = data.load()
        self._data = data
        self.source = data if isinstance(data, Source) else None  # if any pair can be evaluated
        self.streamed = not isinstance(data, _InMemory)
        self._reader: StreamingReader | None = None  # all engines share it and its cached rows
        self._max_passes = math.inf

    def estimate(self, call: Callable[[float], T], delta: float, is_random: bool, run: Run) -> T:
        """`call(delta)`, which makes engines here, with a bound on its passes over stored rows.

        On sorted rows, the recursion may be as deep as the order is long, with a pass for each
        step. The call then starts again, on the rows as `deduplicate` holds them. Each of the two
        attempts gets half of `delta`.
        """
        stored = self._data
        if is_random or run.limit != UNLIMITED or not isinstance(stored, ChunkedReader):
            return call(delta)
        self._max_passes = MAX_PASSES
        with suppress(TooManyMembers, TooManyPasses):
            return call(delta / 2)
        assert self._reader
        self._reader.passes += 1
        rows = ConcatenatedRows(None, stored)
        with Scratch(self._memory, None) as scratch:
            run.zeros = scratch.zeros
            self.source = rows.materialise(scratch, run)
            self._data = self.source
            self.streamed = False
            result = call(delta / 2)
        rows.check_unchanged()
        return result

    @property
    def passes(self) -> int:
        """The passes that all the engines have made over stored data."""
        return self._reader.passes if self._reader else 0

    def sample(self, run: Run) -> Source | None:
        """All items if in memory, or the cached ones if stored. None if edges are listed."""
        if isinstance(self._data, _InMemory):
            return self.source
        return self._reader_of(self._data, run).sample()

    def _reader_of(self, stored: StoredRows, run: Run) -> StreamingReader:
        self._reader = self._reader or StreamingReader(stored, self.order, self._memory, run)
        return self._reader

    def for_prefix(self, count: int) -> Self:
        """A factory of engines on the first `count` vertices of the order."""
        shortened = copy.copy(self)
        shortened.order = self.order[:count]
        shortened.n = min(count, self.n)
        shortened._reader = None
        return shortened

    def for_radii(self, radii: Floats, run: Run) -> Iterator[Engine]:
        """`make_engines` for this graph and order."""
        if isinstance(self._data, _InMemory):
            return make_engines(self._data, self.order, radii, run)
        reader = self._reader_of(self._data, run)
        reader.max_passes = reader.passes + self._max_passes * (1 + len(radii) // MAX_RADII)
        return make_engines(reader, self.order, radii, run)


def engine_for(graph: Graph, order: Indices, run: Run, memory: int | str | None = None) -> Engine:
    """The engine at the graph's own radius."""
    radii = np.array([graph._radius])
    return next(EngineFactory(graph, order, memory).for_radii(radii, run))
