"""Builds the engine that deduplicates a corpus on one machine, and collects its witnesses.

The *witness* of a removed row is the earliest reference row or kept row within the radius.
"""

from typing import NamedTuple

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Corpus
from sublinear._mis.engines.choice import make_engine
from sublinear._mis.engines.engine import DedupOptions, Engine
from sublinear._mis.engines.joins import JoinEngine
from sublinear._mis.sequential import Goal
from sublinear._scan.hashing.scanner import HashingOptions
from sublinear._scan.layouts import Layout
from sublinear._scan.protocols import Witnesses
from sublinear._scan.streaming.reader import StreamingReader
from sublinear._scan.streaming.reference import REFERENCE_ID
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.run import Run


class Task(NamedTuple):
    """The options of one deduplication.

    With LSH, it is right with probability `1 - delta`. If `per_pair`, that is only the probability
    of finding any given pair: the recall.
    """

    radius: float
    order: Indices  # of the rows of `X`
    within: bool  # whether kept rows of `X` remove later ones
    delta: float
    rng: np.random.Generator
    force_hashing: bool | None  # see `planning.FORCE_HASHING`
    per_pair: bool = False

    @property
    def alpha(self) -> float:
        """The probability with which a given pair may be missed. Each row has only one witness."""
        return self.delta if self.per_pair else self.delta / max(len(self.order), 1)

    def order_with_reference(self, n_reference: int) -> Indices:
        """The corpus's items in the order of the greedy: those of `against`, then those of `X`."""
        if not n_reference:
            return self.order
        return np.concatenate([np.arange(n_reference), n_reference + self.order])


class Subset(NamedTuple):
    """Some items of data with random access: `n_reference` reference rows, and then an order."""

    data: Source | Network | SparseDistances
    ids: Indices
    n_reference: int

    @classmethod
    def whole(cls, corpus: Corpus, task: Task) -> "Subset":
        """All the items of a corpus."""
        assert not isinstance(corpus.data, ConcatenatedRows)
        return cls(corpus.data, task.order_with_reference(corpus.n_reference), corpus.n_reference)

    def engine(
        self, task: Task, witnesses: Witnesses, run: Run, layout: Layout | None = None
    ) -> Engine:
        """An engine on the order, in which the reference rows are members from the start."""
        return make_engine(
            self.data,
            self.ids[self.n_reference :],
            np.array([task.radius]),
            run,
            layout=layout,
            dedup=DedupOptions(self.ids[: self.n_reference], task.within, witnesses),
            hashing=HashingOptions(self.ids, task.alpha, task.rng, force=task.force_hashing),
        )


def find_witnesses(corpus: Corpus, task: Task, run: Run) -> tuple[Witnesses, bool]:
    """Every item's witness, and whether the result is guaranteed to be the sequential greedy's."""
    witnesses = Witnesses.empty(corpus.n_reference + corpus.rows.n)
    certain = record_witnesses(Subset.whole(corpus, task), task, witnesses, run)
    fill_in_distances(corpus, witnesses, run)
    return witnesses, certain


def record_witnesses(subset: Subset, task: Task, witnesses: Witnesses, run: Run) -> bool:
    """Run the greedy on a subset. Returns whether the result is guaranteed."""
    engine = subset.engine(task, witnesses, run)
    engine.grow(engine.n, run)
    hashed = isinstance(engine, JoinEngine) and engine.scanner.joiner is not None
    return task.delta == 0 or not hashed


def fill_in_distances(corpus: Corpus, witnesses: Witnesses, run: Run) -> None:
    """Add the distances to the witnesses, which adjacency lists and the cell index leave out."""
    if isinstance(corpus.data, SparseDistances):
        network = corpus.data.network
        for rows, neighbours in (network.tails, network.heads), (network.heads, network.tails):
            edges = np.flatnonzero(witnesses.items[rows] == neighbours)
            witnesses.distances[rows[edges]] = network.weights[edges]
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


def streamed_engine(
    stored: ConcatenatedRows, task: Task, reader: StreamingReader, run: Run
) -> Engine:
    """An engine that copies no rows, and makes a pass for each round of scans."""
    options = DedupOptions(np.broadcast_to(REFERENCE_ID, stored.n_reference), task.within)
    radii = np.array([task.radius])
    return make_engine(reader, task.order, radii, run, dedup=options, reference=stored.against)
