"""The members of the greedy prefix, for stored rows."""

import numpy as np

from sublinear._input.stored.protocol import Job
from sublinear._scan.protocols import NoRoom
from sublinear._support.arrays import Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear._support.sorted_sets import among, contained, distinct

from .passes import clear_chunk, ones, uncovered
from .reader import Reader


class StreamMembers:
    """A `Shelf` whose rows are held in memory."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        blank = reader.stored.blank.left
        self._rows = np.empty((min(reader.room, reader.stored.n), blank.shape[1]), blank.dtype)
        self._shelf = reader.maker.scanner(self._rows).members()
        self._open = np.empty(0, np.int64)  # items that are known to have no neighbour here

    @property
    def size(self) -> int:
        """The number of members."""
        return self._shelf.size

    @property
    def rows(self) -> Rows:
        """The members' rows."""
        return self._rows[: self.size]

    def extend(self, ids: Indices, tags: Masks, run: Run) -> None:
        start, end = self.size, self.size + len(ids)
        if end > len(self._rows):
            raise NoRoom(
                f"memory of {self.reader.memory} bytes cannot hold the more than {start} members "
                "that this call must keep; raise memory"
            )
        rows, places = self.reader.fetch(ids, run)
        self._rows[start:end], self._open = rows[places], self._open[:0]
        self._shelf.extend(np.arange(start, end), tags, run)

    def admit(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        rows, places = self.reader.fetch(ids, run)
        shelf = self.reader.maker.scanner(rows[places]).members()
        joined = shelf.admit(np.arange(len(ids)), pending, known, run)
        chosen = ids[(joined | known) != 0]
        self.extend(chosen, ones(len(chosen)), run)
        return joined

    def clear(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """A few rows are fetched; to many, the members are sent in a pass."""
        asking = np.flatnonzero((pending != 0) & ~contained(ids, self._open))
        if len(asking) > self.reader.room:
            some = np.sort(ids[asking])
            shared = self.reader.maker, self.rows[start:]
            job = Job(clear_chunk, list.__add__, shared, lambda low, high: among(some, low, high))
            still = contained(ids[asking], np.concatenate(self.reader.sweep(job, run)))
        else:
            still = uncovered(self._shelf, *self.reader.fetch(ids[asking], run), start, run)
        if start == 0 and len(self._open) < self.reader.block:
            self._open = distinct(self._open, ids[asking[still]])
        pending = pending.copy()
        pending[asking[~still]] = 0
        return pending

    def expect(self, ids: Indices, run: Run) -> None:
        """Fetch together the rows of items that are about to be asked about in small batches."""
        if len(ids) <= self.reader.room:
            self.reader.fetch(ids, run)
