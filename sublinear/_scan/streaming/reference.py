"""Stored rows that are members from the start, however many they are."""

import numpy as np

from sublinear._storage.protocol import Job, StoredRows
from sublinear._support.arrays import Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .index import StreamingIndex
from .passes import IndexFactory, uncovered_rows
from .reader import StreamingReader

REFERENCE_ID = -1  # the item that stands for each of them


class StoredReference:
    """At one radius. They are never held: the rows that ask are sent past them."""

    def __init__(self, stored: StoredRows, reader: StreamingReader) -> None:
        self.stored, self._reader = stored, reader
        self._unmatched, self._checked = np.zeros(reader.stored.n, bool), False

    def uncovered(self, ids: Indices, pending: Masks, maker: IndexFactory, run: Run) -> Masks:
        """`pending`, without the items that have a neighbour here."""
        reader, asking = self._reader, ids[(pending != 0) & ~self._unmatched[ids]]
        for at in range(0, len(asking), reader.max_rows):
            rows, places = reader.fetch(some := asking[at : at + reader.max_rows], run)
            job = Job(_clear_of_chunk, np.bitwise_and, (maker, rows[places]), lambda *span: True)
            reader.count_pass()
            self._unmatched[some] = self.stored.run_pass(job, not self._checked, reader.memory, run)
            self._checked = True
        return pending * self._unmatched[ids]


class IndexWithReference(StreamingIndex):
    """The members of the prefix, whose places follow those of the given rows."""

    def __init__(
        self, given: StoredReference, reader: StreamingReader, maker: IndexFactory
    ) -> None:
        super().__init__(reader, maker)
        self._given = given

    @property
    def size(self) -> int:
        return self._given.stored.n + self.held

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        super().add(ids[ids != REFERENCE_ID], radius_masks[ids != REFERENCE_ID], run)

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        if (own := max(start - self._given.stored.n, 0)) < self.held:
            pending = super().uncovered(ids, pending, own, run)
        return pending if start else self._given.uncovered(ids, pending, self.maker, run)


def _clear_of_chunk(
    space: Dense | Bits, start: int, run: Run, shared: tuple[IndexFactory, Rows], wanted: bool
) -> Masks:
    """1 for each of some rows that has no neighbour in the chunk."""
    (maker, rows), radius_masks = shared, np.ones(len(space.query_rows), np.uint32)
    index = maker.index_of(space.query_rows, radius_masks, run)
    return uncovered_rows(index, rows, np.arange(len(rows)), np.ones(len(rows), np.uint32), 0, run)
