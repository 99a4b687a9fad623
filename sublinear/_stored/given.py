"""Stored rows that are members from the start, however many they are."""

import numpy as np

from sublinear._input.stored.protocol import Job, Stored
from sublinear._support.arrays import Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .members import StreamMembers
from .passes import ShelfMaker, uncovered
from .reader import Reader

GIVEN = -1  # the item that stands for each of them


class Given:
    """At one radius. They are never held: the rows that ask are sent past them."""

    def __init__(self, stored: Stored, reader: Reader) -> None:
        self.stored, self._reader = stored, reader
        self._unmatched, self._checked = np.zeros(reader.stored.n, bool), False

    def clear(self, ids: Indices, pending: Masks, maker: ShelfMaker, run: Run) -> Masks:
        """`pending`, without the items that have a neighbour here."""
        reader, asking = self._reader, ids[(pending != 0) & ~self._unmatched[ids]]
        for at in range(0, len(asking), reader.room):
            rows, places = reader.fetch(some := asking[at : at + reader.room], run)
            job = Job(_clear_of_chunk, np.bitwise_and, (maker, rows[places]), lambda *span: True)
            reader.count_pass()
            self._unmatched[some] = self.stored.sweep(job, not self._checked, reader.memory, run)
            self._checked = True
        return pending * self._unmatched[ids]


class MembersBehind(StreamMembers):
    """The members of the prefix, whose places follow those of the given rows."""

    def __init__(self, given: Given, reader: Reader, maker: ShelfMaker) -> None:
        super().__init__(reader, maker)
        self._given = given

    @property
    def size(self) -> int:
        return self._given.stored.n + self.held

    def extend(self, ids: Indices, tags: Masks, run: Run) -> None:
        super().extend(ids[ids != GIVEN], tags[ids != GIVEN], run)

    def clear(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        if (own := max(start - self._given.stored.n, 0)) < self.held:
            pending = super().clear(ids, pending, own, run)
        return pending if start else self._given.clear(ids, pending, self.maker, run)


def _clear_of_chunk(
    space: Dense | Bits, start: int, run: Run, shared: tuple[ShelfMaker, Rows], wanted: bool
) -> Masks:
    """1 for each of some rows that has no neighbour in the chunk."""
    (maker, rows), tags = shared, np.ones(len(space.left), np.uint32)
    shelf = maker.members(space.left, tags, run)
    return uncovered(shelf, rows, np.arange(len(rows)), np.ones(len(rows), np.uint32), 0, run)
