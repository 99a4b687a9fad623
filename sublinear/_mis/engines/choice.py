"""Chooses the engine for a graph. Nothing below this module sees a `Graph`."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.lists import Lists
from sublinear._data.networks.network import Network
from sublinear._input.graphs import Graph
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.protocols import MOST_RADII
from sublinear._scan.streaming.reader import StreamingReader
from sublinear._scan.streaming.scanner import StreamingScanner
from sublinear._scan.tuning import choose_layout
from sublinear._storage.protocol import StoredRows
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear._support.run import Run

from .engine import Engine
from .lists import ListEngine
from .paths import PathEngine
from .scans import ScanEngine

_InMemory = Source | Network | Lists | SparseDistances


class EngineMaker:
    """Makes engines on one order of a graph's data. Stored data that fits in `memory` is read."""

    def __init__(self, graph: Graph, order: Indices, memory: int | str | None = None) -> None:
        self.order, self.n = order, len(order)
        self._memory = memory_size(memory) or graph._memory or DEFAULT_MEMORY
        data = graph._data
        if not isinstance(data, _InMemory) and data.fits(self._memory):
            data = data.load()
        self._data = data
        self.source = data if isinstance(data, Source) else None  # items that any pair measures
        self.streamed = not isinstance(data, _InMemory)
        self._reader: StreamingReader | None = (
            None  # all engines share it, and the rows that it holds
        )

    @property
    def passes(self) -> int:
        """The passes that all the engines have made over stored data."""
        return self._reader.passes if self._reader else 0

    def sample(self, run: Run) -> Source | None:
        """Items of which any pair can be measured: all, or some of the stored ones."""
        if isinstance(self._data, _InMemory):
            return self.source
        return self._reader_of(self._data, run).sample()

    def _reader_of(self, stored: StoredRows, run: Run) -> StreamingReader:
        self._reader = self._reader or StreamingReader(stored, self.order, self._memory, run)
        return self._reader

    def of_first(self, count: int) -> Self:
        """The same, for the start of the order."""
        other = copy.copy(self)
        other.order, other.n = self.order[:count], min(count, self.n)
        other._reader = None
        return other

    def at(self, radius: float, run: Run) -> Engine:
        """The engine at one radius."""
        return next(self.at_each(np.array([radius]), run))

    def at_each(self, radii: Floats, run: Run) -> Iterator[Engine]:
        """Engines for ascending radii, each serving as many of the next ones as it can."""
        data, order = self._data, self.order
        while len(radii):
            count = 1
            if isinstance(data, Network):
                yield PathEngine(data, float(radii[0]), order)
            elif isinstance(data, Lists):
                yield ListEngine(data, order)
            elif isinstance(data, SparseDistances):
                yield ListEngine(data.within(radii[0]), order)
            elif isinstance(data, Source):
                count = MOST_RADII
                layout = choose_layout(data, order, radii[:count], run)
                yield ScanEngine(InMemoryScanner(data, layout, radii[:count]), order)
            else:
                count = MOST_RADII
                yield ScanEngine(
                    StreamingScanner(self._reader_of(data, run), radii[:count], run), order
                )
            radii = radii[count:]


def engine_for(graph: Graph, order: Indices, run: Run, memory: int | str | None = None) -> Engine:
    """The engine at the graph's own radius."""
    return EngineMaker(graph, order, memory).at(graph._radius, run)
