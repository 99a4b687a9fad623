"""Chooses the engine that deduplicates a corpus."""

from typing import NamedTuple

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Corpus
from sublinear._mis.engines.engine import DedupOptions, Engine
from sublinear._mis.engines.joins import JoinEngine
from sublinear._mis.engines.lists import ListEngine
from sublinear._mis.engines.paths import PathEngine
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan.hashing.scanner import LSHScanner
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.protocols import Witnesses
from sublinear._scan.streaming.reader import StreamingReader
from sublinear._scan.streaming.reference import REFERENCE_ID
from sublinear._scan.streaming.scanner import StreamingScanner
from sublinear._scan.tuning import choose_layout
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.run import Run


class Task(NamedTuple):
    """What a call asks of a corpus. Engines may hash, and are then right with chance 1 - delta."""

    radius: float
    order: Indices
    within: bool
    delta: float
    rng: np.random.Generator


def find_witnesses(corpus: Corpus, task: Task, run: Run) -> tuple[Witnesses, bool]:
    """Every item's witness, and whether no chances were taken."""
    witnesses = Witnesses.blank(corpus.n_reference + corpus.rows.n)
    engine = engine_on(corpus, task, witnesses, run)
    engine.grow(corpus.rows.n, run)
    if isinstance(corpus.data, SparseDistances):
        _look_up(corpus.data.network, witnesses)
    elif isinstance(corpus.data, Source):  # cells leave this to all the threads
        rows = np.flatnonzero(np.isnan(witnesses.distances))
        if len(rows):
            witnesses.distances[rows] = corpus.data.measure((rows, witnesses.items[rows]), run)
    hashed = isinstance(engine, JoinEngine) and engine.scanner.joiner is not None
    return witnesses, task.delta == 0 or not hashed


def _look_up(network: Network, witnesses: Witnesses) -> None:
    """Lists carry no distances, so each is taken from the edge to the witness."""
    for one, other in (network.tails, network.heads), (network.heads, network.tails):
        edges = np.flatnonzero(witnesses.items[one] == other)
        witnesses.distances[one[edges]] = network.weights[edges]


def streamed_engine(
    stack: ConcatenatedRows, task: Task, reader: StreamingReader, run: Run
) -> Engine:
    """An engine that copies no rows, and makes a pass for each round of scans."""
    scanner = StreamingScanner(reader, np.array([task.radius]), run, stack.against)
    return ScanEngine(
        scanner,
        task.order,
        DedupOptions(np.broadcast_to(REFERENCE_ID, stack.n_reference), task.within),
    )


def engine_on(corpus: Corpus, task: Task, witnesses: Witnesses, run: Run) -> Engine:
    """An engine on the rows of `X`, to which the rows of `against` are given."""
    radius, order, within, delta, rng = task
    data, n_reference, _ = corpus
    ids = np.concatenate([np.arange(n_reference), n_reference + order]) if n_reference else order
    order, terms = ids[n_reference:], DedupOptions(ids[:n_reference], within, witnesses)
    if isinstance(data, Network):
        return PathEngine(data, radius, order, terms)
    if isinstance(data, SparseDistances):
        return ListEngine(data.within(radius), order, terms)
    assert isinstance(data, Source)
    radii = np.array([radius])
    scanner = InMemoryScanner(data, choose_layout(data, order, radii, run), radii, witnesses)
    budgeted = run.queries_left < 4 * data.n**2
    if scanner.spatial or not data.metric.prefilters or budgeted or not 8192 < data.n < 2**30:
        return ScanEngine(scanner, order, terms)
    own_rng = np.random.default_rng(rng.integers(2**63))
    return JoinEngine(LSHScanner(scanner, ids, n_reference, delta, own_rng), terms, run)
