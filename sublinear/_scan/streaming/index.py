"""The index of the greedy prefix's members, for stored rows."""

import numpy as np

from sublinear._scan.protocols import TooManyMembers
from sublinear._storage.protocol import Job
from sublinear._support.arrays import Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained

from .passes import IndexFactory, uncovered_in_chunk, uncovered_rows
from .reader import StreamingReader


class StreamingIndex:
    """An `Index` that keeps its members' rows in memory, and reads query rows from storage."""

    def __init__(self, reader: StreamingReader, factory: IndexFactory) -> None:
        self.reader = reader
        self.factory = factory
        self._rows = reader.stored.template.empty(min(reader.max_rows, reader.stored.n))
        self._index = factory.scanner(self._rows).empty_index()
        self._clear_cache()

    def _clear_cache(self) -> None:
        # Ascending items, and for each the radii at which it is known to have no neighbour here.
        # This saves reading their rows again, and is valid until the next member is added.
        self._uncovered_ids = np.empty(0, np.int64)
        self._uncovered_masks = np.empty(0, np.uint32)

    @property
    def size(self) -> int:
        """The number of members."""
        return self.n_in_memory

    @property
    def n_in_memory(self) -> int:
        """The number of members whose rows are in memory: all but stored reference rows."""
        return self._index.size

    def contents(self, start: int, end: int) -> tuple[Rows, Masks]:
        """The rows and the radius masks of a range of the members in memory."""
        return self._rows[start:end], self._index.radius_masks[start:end]

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        start = self.n_in_memory
        end = start + len(ids)
        if end > len(self._rows):
            raise TooManyMembers(
                f"memory of {self.reader.memory} bytes cannot hold the more than {start} members "
                "that this call must keep; raise memory"
            )
        rows, positions = self.reader.fetch(ids, run)
        self._rows[start:end] = rows[positions]
        self._clear_cache()
        self._index.add(np.arange(start, end), radius_masks, run)

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        rows, positions = self.reader.fetch(ids, run)
        index = self.factory.scanner(rows[positions]).empty_index()
        joined = index.add_greedy(np.arange(len(ids)), pending, known, run)
        radius_masks = joined | known
        self.add(ids[radius_masks != 0], radius_masks[radius_masks != 0], run)
        return joined

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """If the query rows fit in memory, fetch them. Otherwise take the members on a pass."""
        uncovered = np.zeros_like(pending)
        is_cached = contained(ids, self._uncovered_ids)
        cache_positions = np.searchsorted(self._uncovered_ids, ids[is_cached])
        uncovered[is_cached] = self._uncovered_masks[cache_positions]

        to_search = np.flatnonzero(pending & ~uncovered)
        needs_pass = len(to_search) > self.reader.max_rows
        if needs_pass:
            to_search = to_search[np.argsort(ids[to_search])]
        query_ids = ids[to_search]
        asked = (pending & ~uncovered)[to_search]
        if needs_pass:
            answers = self._uncovered_by_pass(query_ids, asked, start, run)
        else:
            rows, positions = self.reader.fetch(query_ids, run)
            answers = uncovered_rows(self._index, rows, positions, asked, start=start, run=run)
        uncovered[to_search] |= answers

        if start == 0 and len(self._uncovered_ids) < self.reader.search_batch:
            new = to_search[answers != 0]
            # The new entries come first, so that they replace older ones of the same items.
            self._uncovered_ids, first = np.unique(
                np.append(ids[new], self._uncovered_ids), return_index=True
            )
            self._uncovered_masks = np.append(uncovered[new], self._uncovered_masks)[first]
        return pending & uncovered

    def _uncovered_by_pass(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """`uncovered` for ascending `ids`, in one pass that skips the chunks without any."""

        def for_chunk(chunk_start: int, chunk_end: int) -> tuple[Indices, Masks] | None:
            low, high = np.searchsorted(ids, [chunk_start, chunk_end])
            return (ids[low:high], pending[low:high]) if low < high else None

        member_rows, radius_masks = self.contents(start, self.n_in_memory)
        job = Job(
            work=uncovered_in_chunk,
            merge=list.__add__,
            shared=(self.factory, member_rows, radius_masks),
            for_chunk=for_chunk,
        )
        return np.concatenate(self.reader.run_pass(job, run))

    def prefetch(self, ids: Indices, run: Run) -> None:
        """Fetch in one read the rows of items that are about to be searched in small batches."""
        if len(ids) <= self.reader.max_rows:
            self.reader.fetch(ids, run)
