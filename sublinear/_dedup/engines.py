"""Runs the engine that deduplicates a corpus on one machine, and collects its witnesses.

The *witness* of a removed row is its nearest reference row within the radius, or else the earliest
kept row there.
"""

from typing import NamedTuple

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.lists import SparseDistances
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Corpus
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.engines.engine import EngineOptions
from sublinear._mis.engines.joins import JoinEngine
from sublinear._mis.engines.scans import ScanEngine
from sublinear._mis.sequential import Goal
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Precomputed
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .matches import (
    allow,
    match_crowded,
    match_edges,
    match_matrix,
    without_frequent_copies,
    without_isolated,
)

_MIN_PAIRS_TO_DROP_COPIES = 4096
# A row's search gives up once its offers have cost about as much as `match_crowded` would.
_ALLOWANCE = 32
_REFERENCE_ROWS_PER_OFFER = 8192
_OFFERS_PER_SETUP = 4  # for each reference row: the cost of indexing it anew


class Task(NamedTuple):
    """The options of one deduplication.

    With LSH, it is right with probability `1 - delta`. If `per_pair`, that is only the probability
    of finding any given pair: the recall.
    """

    radius: float
    order: OrderLike  # of the rows of `X`
    within: bool  # whether kept rows of `X` remove later ones
    delta: float
    rng: np.random.Generator
    per_pair: bool = False
    nearest: bool = True  # if not, the earliest reference row within the radius is the witness

    @property
    def alpha(self) -> float:
        """The probability with which a given pair may be missed. Each row has only one witness."""
        return self.delta if self.per_pair else self.delta / max(len(self.order), 1)

    def witnesses(self, n_items: int, n_reference: int) -> Witnesses:
        """Empty witnesses for so many items, which start with `n_reference` reference rows."""
        return Witnesses.empty(n_items, n_reference if self.nearest else 0)

    def options(self, reference_ids: Indices, witnesses: Witnesses = NO_WITNESSES) -> EngineOptions:
        """The options of an engine that may hash."""
        return EngineOptions(reference_ids, self.within, witnesses, rng=self.rng, alpha=self.alpha)


class Subset(NamedTuple):
    """Some items of data with random access: reference rows, and an order of rows to decide."""

    data: Source | Network | SparseDistances
    reference: Indices
    order: OrderLike

    @property
    def ids(self) -> Indices:
        """The reference rows, and then the order."""
        return np.append(self.reference, self.order[:]) if len(self.reference) else self.order[:]

    @classmethod
    def whole(cls, corpus: Corpus, task: Task, run: Run) -> "Subset":
        """A corpus's items, less empty rows without neighbours, and copies within `against`."""
        data = corpus.data
        assert not isinstance(data, ConcatenatedRows)
        reference = np.arange(corpus.n_reference)
        order = task.order[:] + corpus.n_reference if corpus.n_reference else task.order
        if isinstance(data, Source):
            reference, order = without_isolated(data, task.radius, reference, order)
            if task.nearest and len(reference) * len(order) >= _MIN_PAIRS_TO_DROP_COPIES:
                reference = without_frequent_copies(data, reference, corpus.keys, run)
        return cls(data, reference, order)


def find_witnesses_in_memory(corpus: Corpus, task: Task, run: Run) -> tuple[Witnesses, bool]:
    """Every item's witness, and whether the result is guaranteed to be the sequential greedy's."""
    witnesses = task.witnesses(corpus.n_reference + corpus.n_rows, corpus.n_reference)
    subset = Subset.whole(corpus, task, run)
    if isinstance(corpus.data, Source) and isinstance(corpus.data.space, Precomputed):
        certain = record_witnesses(subset, task, witnesses._replace(n_reference=0), run)
        match_matrix(corpus.data.space, witnesses, run)
    else:
        certain = record_witnesses(subset, task, witnesses, run)
    fill_in_distances(corpus, witnesses, run)
    return witnesses, certain


def record_witnesses(subset: Subset, task: Task, witnesses: Witnesses, run: Run) -> bool:
    """Run the greedy on a subset. Returns whether the result is guaranteed."""
    data, reference, order = subset
    rows = order[:]
    if not len(rows):
        return True
    if isinstance(data, Source):
        allow(data, witnesses, rows, _ALLOWANCE + len(reference) // _REFERENCE_ROWS_PER_OFFER)
    (engine,) = make_engines(data, rows, [task.radius], run, task.options(reference, witnesses))
    engine.grow(engine.n, run)
    hashed = isinstance(engine, JoinEngine) and engine.scanner.joiner is not None
    if isinstance(data, Source) and witnesses.n_reference:
        assert isinstance(engine, ScanEngine)
        crowded = rows[witnesses.are_crowded(rows)]
        allowance = _OFFERS_PER_SETUP * len(reference) // max(len(crowded), 1)
        if len(crowded) and allowance > 2 * _ALLOWANCE and not hashed:
            allow(data, witnesses, crowded, allowance)
            engine.search_again(crowded, run)
        del engine  # frees its index
        match_crowded(data, reference, crowded, task.radius, witnesses, run)
    return task.delta == 0 or not hashed


def fill_in_distances(corpus: Corpus, witnesses: Witnesses, run: Run) -> None:
    """Add the distances to the witnesses, which adjacency lists and the cell index leave out."""
    if isinstance(corpus.data, SparseDistances):
        network = corpus.data.network
        for rows, neighbours in (network.tails, network.heads), (network.heads, network.tails):
            edges = np.flatnonzero(witnesses.items[rows] == neighbours)
            witnesses.distances[rows[edges]] = network.weights[edges]
        match_edges(network, witnesses)
    elif isinstance(corpus.data, Source):
        rows = np.flatnonzero(np.isnan(witnesses.distances))
        if len(rows):
            witnesses.distances[rows] = corpus.data.measure((rows, witnesses.items[rows]), run)


def removal_goal(eps: float, n: int, lower_before: int = 0, upper_before: int = 0) -> Goal:
    """The goal of `estimate_duplicates` for `n` rows, on bounds for the rows that stay.

    The bounds may leave out some of the rows, whose own bounds are then given here.
    """

    def goal(lower: int, upper: int) -> bool:
        lower += lower_before
        upper += upper_before
        return upper - lower <= eps * max(n - upper, n / 100)

    return goal
