"""Reads stored rows for the indexes: all of them in counted passes, or a few into a cache.

An eighth of the memory budget may hold cached rows, and an eighth the members of the prefix.
The rest is for their codes and temporary copies, and for the chunks that are being worked on.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.tuning import choose_quantizer
from sublinear._storage.chunked_reader import StoredRows
from sublinear._storage.protocol import ForChunk, Job
from sublinear._support.arrays import Floats, Indices, Rows
from sublinear._support.permutations import ranks_by_item
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained, distinct, without

from .passes import IndexFactory

MAX_PASSES = 31  # after the first, before an estimate gives up; a random order seldom takes half


class TooManyPasses(Exception):
    """The reader has no `passes_left`."""


class PassReader(ABC):
    """What `StreamingRankIndex` needs of the rows of one order, whether stored or in memory."""

    random_access: bool  # whether single rows can be read without a pass
    max_rows: int  # the most query points of one pass
    search_batch: int  # the most vertices to hold lists for

    def __init__(self, order: Indices, n_rows: int) -> None:
        self.order = order
        self._n_rows = n_rows  # the order may leave some out
        self._ranks: Any = None

    def ranks_of_chunk(self, run: Run) -> ForChunk:
        """The `for_chunk` of a `Job` that needs the rank of each row."""
        if self._ranks is None:
            self._ranks = ranks_by_item(self.order, self._n_rows, run)
        return lambda start, end: self._ranks[start:end]

    @abstractmethod
    def run_pass(self, job: Job, run: Run) -> Any:
        """Make one pass, and return the job's merged result."""

    @abstractmethod
    def fetch(self, ids: Indices, run: Run) -> tuple[Rows, Indices]:
        """Some rows that include those of up to `max_rows` items, and the items' positions."""

    @abstractmethod
    def cache_rows(self, ids: Indices, rows: Rows, needed: Indices) -> None:
        """Keep rows for `fetch`. If there is no space, evict all older rows but the `needed`."""


class StreamingReader(PassReader):
    """The `PassReader` of stored rows, for engines at any radii.

    Making it takes one pass, which validates every row and caches the rows of the first prefix.
    """

    def __init__(
        self,
        stored: StoredRows,
        order: Indices,
        memory: int,
        run: Run,
        reference: StoredRows | None = None,
    ) -> None:
        super().__init__(order, stored.n)
        self.stored = stored
        self.reference = reference  # the rows of `against`
        self.memory = memory
        self.random_access = stored.random_access
        self.max_rows = memory // (8 * stored.row_bytes)  # in the cache, and among the members
        if self.max_rows < 16:
            raise ValueError(
                f"memory must hold at least 128 rows of X, which {memory} bytes do not"
            )
        self.search_batch = max(memory // 64, self.max_rows)  # vertices, without their rows
        self.first_prefix = min(int(12 * math.sqrt(stored.n)), self.max_rows // 2, stored.n)
        self.passes_per_scanner = math.inf  # a caller may lower it to `MAX_PASSES`
        self.passes_left = math.inf
        run.passes += 1
        self._cached_ids = np.sort(order[: self.first_prefix])
        self._cached_rows = stored.take(self._cached_ids, check=True, memory=memory, run=run)

    def sample(self) -> Source:
        """The rows that are in the cache."""
        return self.stored.template.source(self._cached_rows)

    def index_factory(self, radii: Floats, run: Run) -> IndexFactory:
        """A factory of indexes for these radii, with a prefilter that is tuned on the cache."""
        sample = self.sample()
        quantizer = choose_quantizer(sample, np.arange(sample.n), radii[-1], run, n=self.stored.n)
        return IndexFactory(self.stored.template, FlatLayout(quantizer), radii)

    def count_pass(self, run: Run) -> None:
        """Count a pass that is about to be made, or raise `TooManyPasses`."""
        if self.passes_left < 1:
            raise TooManyPasses
        self.passes_left -= 1
        run.passes += 1

    def run_pass(self, job: Job, run: Run) -> Any:
        self.count_pass(run)
        return self.stored.run_pass(job, check=False, memory=self.memory, run=run)

    def fetch(self, ids: Indices, run: Run) -> tuple[Rows, Indices]:
        missing = without(ids, self._cached_ids)
        if len(missing):
            if not self.random_access:
                self.count_pass(run)
            rows = self.stored.take(missing, check=False, memory=self.memory, run=run)
            self.cache_rows(missing, rows, needed=ids)
        return self._cached_rows, np.searchsorted(self._cached_ids, ids)

    def cache_rows(self, ids: Indices, rows: Rows, needed: Indices) -> None:
        stays = ~contained(self._cached_ids, np.sort(ids))
        if np.count_nonzero(stays) + len(ids) > self.max_rows:
            stays &= contained(self._cached_ids, np.sort(needed))
        # Evict before the merged array is allocated, to lower the peak of memory.
        self._cached_rows = self._cached_rows[stays]
        self._cached_ids = self._cached_ids[stays]
        merged_ids = distinct(self._cached_ids, ids)
        merged_rows = np.empty((len(merged_ids), rows.shape[1]), rows.dtype)
        merged_rows[np.searchsorted(merged_ids, self._cached_ids)] = self._cached_rows
        merged_rows[np.searchsorted(merged_ids, ids)] = rows
        self._cached_ids = merged_ids
        self._cached_rows = merged_rows
