"""Chooses the engine that deduplicates a corpus."""

import numpy as np

from sublinear._input.duplicates import Corpus
from sublinear._input.items.source import Source
from sublinear._input.networks.distances import SparseDistances
from sublinear._input.networks.network import Network
from sublinear._mis.engines.engine import Engine, Terms
from sublinear._mis.engines.lists import ListEngine
from sublinear._mis.engines.paths import PathEngine
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan.protocols import Witnesses
from sublinear._scan.shelf import MemoryScanner
from sublinear._scan.tuning import choose_layout
from sublinear._support.arrays import Indices
from sublinear._support.run import Run


def engine_on(
    corpus: Corpus, radius: float, order: Indices, within: bool, witnesses: Witnesses, run: Run
) -> Engine:
    """An engine on the rows of `X` in this order, to which the rows of `against` are given."""
    data, given, _ = corpus
    order, terms = order + given if given else order, Terms(np.arange(given), within, witnesses)
    if isinstance(data, Network):
        return PathEngine(data, radius, order, terms)
    if isinstance(data, SparseDistances):
        return ListEngine(data.within(radius), order, terms)
    assert isinstance(data, Source)
    radii = np.array([radius])
    scanner = MemoryScanner(data, choose_layout(data, order, radii, run), radii, witnesses)
    return ScanEngine(scanner, order, terms)
