"""The members of the greedy prefix, for stored rows."""

import numpy as np

from sublinear._scan.protocols import TooManyMembers
from sublinear._storage.protocol import Job
from sublinear._support.arrays import Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained

from .passes import IndexFactory, clear_chunk, uncovered_rows
from .reader import StreamingReader


class StreamingIndex:
    """A `Index` whose rows are held in memory."""

    def __init__(self, reader: StreamingReader, maker: IndexFactory) -> None:
        self.reader, self.maker = reader, maker
        blank = reader.stored.blank.query_rows
        self._rows = np.empty((min(reader.max_rows, reader.stored.n), blank.shape[1]), blank.dtype)
        self._index = maker.scanner(self._rows).empty_index()
        self._forget()

    def _forget(self) -> None:
        # Ascending items, and the radii at which each is known to have no neighbour here.
        self._open, self._open_at = np.empty(0, np.int64), np.empty(0, np.uint32)

    @property
    def size(self) -> int:
        """The number of members."""
        return self.held

    @property
    def held(self) -> int:
        """The number of those whose rows are here."""
        return self._index.size

    def contents(self, start: int, end: int) -> tuple[Rows, Masks]:
        """The rows and the tags of a range of members."""
        return self._rows[start:end], self._index.radius_masks[start:end]

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        start, end = self.held, self.held + len(ids)
        if end > len(self._rows):
            raise TooManyMembers(
                f"memory of {self.reader.memory} bytes cannot hold the more than {start} members "
                "that this call must keep; raise memory"
            )
        rows, places = self.reader.fetch(ids, run)
        self._rows[start:end] = rows[places]
        self._forget()
        self._index.add(np.arange(start, end), radius_masks, run)

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        rows, places = self.reader.fetch(ids, run)
        index = self.maker.scanner(rows[places]).empty_index()
        joined = index.add_greedy(np.arange(len(ids)), pending, known, run)
        radius_masks = joined | known
        self.add(ids[radius_masks != 0], radius_masks[radius_masks != 0], run)
        return joined

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """A few rows are fetched; to many, the members are sent in a pass."""
        known, listed = np.zeros_like(pending), contained(ids, self._open)
        known[listed] = self._open_at[np.searchsorted(self._open, ids[listed])]
        asking = np.flatnonzero(pending & ~known)
        if many := len(asking) > self.reader.max_rows:
            asking = asking[np.argsort(ids[asking])]
        some, asked = ids[asking], (pending & ~known)[asking]
        if many:
            left = self._clear_in_pass(some, asked, start, run)
        else:
            left = uncovered_rows(self._index, *self.reader.fetch(some, run), asked, start, run)
        known[asking] |= left
        if start == 0 and len(self._open) < self.reader.block:
            new = asking[left != 0]
            self._open, first = np.unique(np.append(ids[new], self._open), return_index=True)
            self._open_at = np.append(known[new], self._open_at)[first]
        return pending & known

    def _clear_in_pass(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """`clear`, for ascending `ids`."""

        def for_chunk(low: int, high: int) -> tuple[Indices, Masks] | None:
            part = slice(*np.searchsorted(ids, [low, high]))
            return (ids[part], pending[part]) if part.start < part.stop else None

        shared = self.maker, *self.contents(start, self.held)
        job = Job(clear_chunk, list.__add__, shared, for_chunk)
        return np.concatenate(self.reader.run_pass(job, run))

    def prefetch(self, ids: Indices, run: Run) -> None:
        """Fetch together the rows of items that are about to be asked about in small batches."""
        if len(ids) <= self.reader.max_rows:
            self.reader.fetch(ids, run)
