"""Chooses the engine that deduplicates a corpus."""

import numpy as np

from sublinear._input.duplicates import Corpus
from sublinear._input.items.source import Source
from sublinear._input.networks.distances import SparseDistances
from sublinear._input.networks.network import Network
from sublinear._mis.engines.engine import Engine, Terms
from sublinear._mis.engines.joins import JoinEngine
from sublinear._mis.engines.lists import ListEngine
from sublinear._mis.engines.paths import PathEngine
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan.hashing.scanner import HashScanner
from sublinear._scan.protocols import Witnesses
from sublinear._scan.shelf import MemoryScanner
from sublinear._scan.tuning import choose_layout
from sublinear._support.arrays import Indices
from sublinear._support.run import Run


def engine_on(
    corpus: Corpus,
    radius: float,
    order: Indices,
    within: bool,
    witnesses: Witnesses,
    delta: float,
    rng: np.random.Generator,
    run: Run,
) -> Engine:
    """An engine on the rows of `X` in this order, to which the rows of `against` are given.

    It may hash, and is then right with probability `1 - delta`.
    """
    data, given, _ = corpus
    order, terms = order + given if given else order, Terms(np.arange(given), within, witnesses)
    if isinstance(data, Network):
        return PathEngine(data, radius, order, terms)
    if isinstance(data, SparseDistances):
        return ListEngine(data.within(radius), order, terms)
    assert isinstance(data, Source)
    radii = np.array([radius])
    scanner = MemoryScanner(data, choose_layout(data, order, radii, run), radii, witnesses)
    budgeted = run.allowance < 4 * data.n**2
    if scanner.indexed or not data.metric.sieves or budgeted or not 8192 < data.n < 2**30:
        return ScanEngine(scanner, order, terms)
    ids, own_rng = np.concatenate([terms.given, order]), np.random.default_rng(rng.integers(2**63))
    return JoinEngine(HashScanner(scanner, ids, given, delta, own_rng), terms, run)


def is_certain(engine: Engine, delta: float) -> bool:
    """Whether the engine took no chances."""
    return delta == 0 or not (isinstance(engine, JoinEngine) and engine.scanner.joiner)
