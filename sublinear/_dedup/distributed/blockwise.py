"""Deduplicates blocks by meetings: calls in memory on two blocks, each with a seed of its own."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sublinear._data.networks.nodes import Nodes
from sublinear._dedup.engines import Task, find_witnesses
from sublinear._input.duplicates import Corpus
from sublinear._storage.conversion import RowForm
from sublinear._storage.dask_client import Opaque
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import UNLIMITED, Run

from .blocks import Block, Future, TaskSubmitter


class Pairs(NamedTuple):
    """Rows and their neighbours, by position, and what it took to find them."""

    rows: Indices = np.empty(0, np.int64)
    neighbours: Indices = np.empty(0, np.int64)
    distances: Floats = np.empty(0)
    queries: int = 0
    certain: bool = True


class BlockJoin(NamedTuple):
    """Each method gives, for each block, the future `Pairs` of its removed rows and their
    witnesses. All of those are right with probability `1 - delta`."""

    submitter: TaskSubmitter
    form: RowForm
    radius: float
    delta: float
    rng: np.random.Generator
    force_hashing: bool | None

    def _meet(self, among: int, within: bool, *blocks: Future, priority: int = 0) -> Future:
        terms = (
            self.form,
            self.radius,
            within,
            self.delta / among,
            self.rng.integers(2**63),
            self.force_hashing,
        )
        return self.submitter.submit(_meet, Opaque(terms), *blocks, priority=priority)

    def against(self, members: list[Future], blocks: list[Future]) -> list[Future]:
        """The first neighbours among rows that stay regardless."""
        count = len(members)
        met = [
            self._meet(count * len(blocks), False, earlier, block)
            for block, earlier in product(blocks, members)
        ]
        return [
            self.submitter.submit(_after, block, *met[count * j : count * (j + 1)])
            for j, block in enumerate(blocks)
        ]

    def within(self, blocks: list[Future], removed: list[Future]) -> list[Future]:
        """A wavefront: what is not yet `removed` of a block meets the kept rows of each earlier
        one in turn, and with the last of those, itself. Earlier blocks have priority."""
        among, removed, kept = len(blocks) ** 2 // 2 + 1, list(removed), None
        for i, block in enumerate(blocks):
            removed[i] = self._meet(among, True, kept, block, removed[i], priority=-2 * i)
            for j in range(i + 1, len(blocks) if i else 0):
                removed[j] = self._meet(
                    among, False, kept, blocks[j], removed[j], priority=~(2 * i)
                )
            if i + 1 < len(blocks):
                kept = self.submitter.submit(_without, block, removed[i])
        return removed


def _meet(
    terms: Opaque, earlier: Block | None, block: Block, removed: Pairs | None = None
) -> Pairs:
    """Clean what is left of a block against earlier rows, and perhaps within itself."""
    (form, radius, within, delta, seed, force_hashing), removed = terms.value, removed or Pairs()
    block, n_reference = _without(block, removed), len(earlier.rows) if earlier else 0
    if not (n := len(block.rows)) or not (n_reference or within):
        return removed
    if earlier:
        block = Block(*map(np.concatenate, zip(earlier, block, strict=True)))
    task = Task(radius, np.arange(n), within, delta, np.random.default_rng(seed), force_hashing)
    run = Run.inside(None, UNLIMITED)
    (items, distances), certain = find_witnesses(
        Corpus(form.source(block.rows), n_reference, Nodes(n)), task, run
    )
    gone = np.flatnonzero(items >= 0)
    found = block.positions[gone], block.positions[items[gone]], distances[gone]
    return _first(removed, Pairs(*found, run.queries, certain))


def _without(block: Block, removed: Pairs) -> Block:
    if not len(removed.rows):
        return block
    left = np.ones(len(block.rows), bool)
    left[np.searchsorted(block.positions, removed.rows)] = False
    return block.among(left)


def _after(block: Block, *found: Pairs) -> Pairs:
    """It waits for the block, whose rows are then checked even if they meet no others."""
    return _first(*found)


def _first(*found: Pairs) -> Pairs:
    """For each row, the first of its pairs."""
    *arrays, queries, certain = zip(Pairs(), *found, strict=True)
    rows, neighbours, distances = map(np.concatenate, arrays)
    rows, first = np.unique(rows, return_index=True)
    return Pairs(rows, neighbours[first], distances[first], sum(queries), all(certain))
