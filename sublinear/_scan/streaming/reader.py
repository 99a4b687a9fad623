"""Reads stored rows for the shelves: in counted passes, or a few that are then kept at hand.

An eighth of the memory budget may hold fetched rows, and an eighth the members of the prefix.
The rest is for their codes and passing copies, and for the chunks that are being worked on.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.tuning import choose_quantizer
from sublinear._storage.protocol import ForChunk, Job, StoredRows
from sublinear._support.arrays import Floats, Indices, Rows
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained, distinct, without

from .passes import IndexFactory


class TooManyPasses(Exception):
    """The next pass would be one more than the reader's `most_passes`."""


class StreamingReader:
    """The rows of one order, at any radii. Its first pass validates every row."""

    def __init__(self, stored: StoredRows, order: Indices, memory: int, run: Run) -> None:
        self.stored, self.order, self.memory = stored, order, memory
        self.max_rows = memory // (8 * stored.row_bytes)  # rows
        if self.max_rows < 16:
            raise ValueError(
                f"memory must hold at least 128 rows of X, which {memory} bytes do not"
            )
        self.block = max(memory // 64, self.max_rows)
        self.first_prefix = min(int(12 * math.sqrt(stored.n)), self.max_rows // 2, stored.n)
        self.passes, self.most_passes = 1, math.inf
        self._ids = np.sort(order[: self.first_prefix])
        self._rows = stored.take(self._ids, True, memory, run)

    def sample(self) -> Source:
        """The rows that are at hand."""
        return self.stored.form.source(self._rows)

    def maker(self, radii: Floats, run: Run) -> IndexFactory:
        """Shelves for these radii, with a sieve that is tuned on the rows at hand."""
        stored, sample = self.stored, self.sample()
        quantizer = choose_quantizer(sample, np.arange(sample.n), radii[-1], run, stored.n)
        return IndexFactory(stored.form, FlatLayout(quantizer), radii)

    @cached_property
    def ranks_of_chunk(self) -> ForChunk:
        """Hands each chunk the ranks of its rows."""
        n = len(self.order)
        ranks = np.empty(n, np.int32 if n < 2**31 else np.int64)
        for at in range(0, n, 2**16):
            ranks[self.order[at : at + 2**16]] = np.arange(at, min(at + 2**16, n))
        return self.stored.by_row(ranks)

    def count_pass(self) -> None:
        """Note a pass that is about to be made."""
        if self.passes >= self.most_passes:
            raise TooManyPasses
        self.passes += 1

    def run_pass(self, job: Job, run: Run) -> Any:
        """Make one pass."""
        self.count_pass()
        return self.stored.run_pass(job, False, self.memory, run)

    def fetch(self, ids: Indices, run: Run) -> tuple[Rows, Indices]:
        """An array that holds the rows of at most `max_rows` items, and where each one is in it."""
        missing = without(ids, self._ids)
        if len(missing):
            if not self.stored.random_access:
                self.count_pass()
            self.keep(missing, self.stored.take(missing, False, self.memory, run), ids)
        return self._rows, np.searchsorted(self._ids, ids)

    def keep(self, ids: Indices, rows: Rows, needed: Indices) -> None:
        """Add rows to those at hand. If there is no room for all, only the `needed` stay."""
        old = ~contained(self._ids, np.sort(ids))
        if np.count_nonzero(old) + len(ids) > self.max_rows:
            old &= contained(self._ids, np.sort(needed))
        self._ids, self._rows = self._ids[old], self._rows[old]
        merged = distinct(self._ids, ids)
        both = np.empty((len(merged), rows.shape[1]), rows.dtype)
        both[np.searchsorted(merged, self._ids)] = self._rows
        both[np.searchsorted(merged, ids)] = rows
        self._ids, self._rows = merged, both
