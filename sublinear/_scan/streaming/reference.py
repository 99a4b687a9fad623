"""Stored reference rows (those of `against`): members from the start, however many they are."""

import numpy as np

from sublinear._storage.chunked_reader import StoredRows
from sublinear._storage.protocol import Job
from sublinear._support.arrays import Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .index import StreamingIndex
from .passes import IndexFactory, uncovered_rows
from .reader import StreamingReader

REFERENCE_ID = -1  # an engine's placeholder for each stored reference row


class StoredReference:
    """Searches the reference rows at one radius, by a pass for each batch of query rows.

    The reference rows are never held in memory. The first pass also validates them.
    """

    def __init__(self, stored: StoredRows, reader: StreamingReader) -> None:
        self.stored = stored
        self._reader = reader
        self._known_uncovered = np.zeros(reader.stored.n, bool)
        self._validated = False

    def uncovered(self, ids: Indices, pending: Masks, factory: IndexFactory, run: Run) -> Masks:
        """`pending`, with 0 for the items that have a neighbour among the reference rows."""
        reader = self._reader
        query_ids = ids[(pending != 0) & ~self._known_uncovered[ids]]
        for start in range(0, len(query_ids), reader.max_rows):
            batch = query_ids[start : start + reader.max_rows]
            rows, positions = reader.fetch(batch, run)
            job = Job(
                work=_no_neighbour_in_chunk,
                merge=np.bitwise_and,
                shared=(factory, rows[positions]),
                for_chunk=lambda chunk_start, chunk_end: True,  # no chunk is skipped
            )
            reader.count_pass(run)
            self._known_uncovered[batch] = self.stored.run_pass(
                job, check=not self._validated, memory=reader.memory, run=run
            )
            self._validated = True
        return np.where(self._known_uncovered[ids], pending, np.uint32(0))


class IndexWithReference(StreamingIndex):
    """An index whose first positions are the stored reference rows. The prefix's members follow."""

    def __init__(
        self, reference: StoredReference, reader: StreamingReader, factory: IndexFactory
    ) -> None:
        super().__init__(reader, factory)
        self._reference = reference

    @property
    def size(self) -> int:
        return self._reference.stored.n + self.n_in_memory

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        super().add(ids[ids != REFERENCE_ID], radius_masks[ids != REFERENCE_ID], run)

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """`start` is 0 or lies beyond the reference rows: they are searched whole or not at all."""
        start_in_memory = max(start - self._reference.stored.n, 0)
        if start_in_memory < self.n_in_memory:
            pending = super().uncovered(ids, pending, start_in_memory, run)
        return pending if start else self._reference.uncovered(ids, pending, self.factory, run)


def _no_neighbour_in_chunk(
    space: Dense | Bits, chunk_start: int, run: Run, shared: tuple[IndexFactory, Rows], _: bool
) -> Masks:
    """1 for each query row that has no neighbour in this chunk of reference rows, and else 0."""
    factory, query_rows = shared
    chunk_rows = space.query_rows
    index = factory.index_of(chunk_rows, np.ones(len(chunk_rows), np.uint32), run)
    pending = np.ones(len(query_rows), np.uint32)
    return uncovered_rows(index, query_rows, np.arange(len(query_rows)), pending, run=run)
