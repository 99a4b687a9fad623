"""Supplies the scan primitive from stored data, in few passes and bounded memory.

An eighth of the memory budget may hold fetched rows, and an eighth the members of the prefix.
The rest is for their codes and passing copies, and for the chunks that are being worked on.
"""

import math
from typing import Any

import numpy as np

from ._checks import Floats, Indices
from ._engine import NoRoom
from ._layouts import StripLayout
from ._passes import Bench, Rows, clear_chunk, ones, uncovered
from ._run import Run
from ._sets import contained, distinct, without
from ._shelf import Masks
from ._source import Source
from ._stored import Job, Stored, among
from ._stream_lists import StreamTargets
from ._tuning import choose_sieve


class StreamScanner:
    """The counterpart of `Scanner`, for one radius. Its first pass validates every row."""

    streamed, indexed, interpreted = True, False, False

    def __init__(
        self, stored: Stored, order: Indices, radii: Floats, memory: int, run: Run
    ) -> None:
        self.stored, self.order, self.radii, self.memory = stored, order, radii, memory
        self.room = memory // (8 * stored.row_bytes)  # rows
        if self.room < 16:
            raise ValueError(
                f"memory must hold at least 128 rows of X, which {memory} bytes do not"
            )
        self.block = max(memory // 64, self.room)
        self.grain = min(256, self.room)
        self.first_prefix = min(int(12 * math.sqrt(stored.n)), self.room // 2, stored.n)
        self.passes = 1
        self._ids = np.sort(order[: self.first_prefix])
        self._rows = stored.take(self._ids, True, memory, run)
        sample = Source.of_rows(stored.blank._replace(left=self._rows), stored.metric)
        sieve = choose_sieve(sample, np.arange(sample.n), radii[-1], run, stored.n)
        self.bench = Bench(stored.blank, stored.metric, StripLayout(sieve), radii)

    def members(self) -> "StreamMembers":
        """An empty shelf that grows, and answers `clear`."""
        return StreamMembers(self)

    def targets(self, ids: Indices, tags: Masks, run: Run) -> StreamTargets:
        """The shelf of the whole order."""
        return StreamTargets(self, tags)

    def sweep(self, job: Job, run: Run) -> Any:
        """Make one pass."""
        self.passes += 1
        return self.stored.sweep(job, False, self.memory, run)

    def fetch(self, ids: Indices, run: Run) -> tuple[Rows, Indices]:
        """An array that holds the rows of at most `room` items, and where each one is in it."""
        missing = without(ids, self._ids)
        if len(missing):
            self.passes += not self.stored.random_access
            self.keep(missing, self.stored.take(missing, False, self.memory, run), ids)
        return self._rows, np.searchsorted(self._ids, ids)

    def keep(self, ids: Indices, rows: Rows, needed: Indices) -> None:
        """Add rows to those at hand. If there is no room for all, only the `needed` stay."""
        old = ~contained(self._ids, np.sort(ids))
        if np.count_nonzero(old) + len(ids) > self.room:
            old &= contained(self._ids, np.sort(needed))
        self._ids, self._rows = self._ids[old], self._rows[old]
        merged = distinct(self._ids, ids)
        both = np.empty((len(merged), rows.shape[1]), rows.dtype)
        both[np.searchsorted(merged, self._ids)] = self._rows
        both[np.searchsorted(merged, ids)] = rows
        self._ids, self._rows = merged, both


class StreamMembers:
    """The members of the prefix, whose rows are held in memory."""

    def __init__(self, scanner: StreamScanner) -> None:
        self.scanner = scanner
        blank = scanner.stored.blank.left
        self._rows = np.empty((min(scanner.room, scanner.stored.n), blank.shape[1]), blank.dtype)
        self._shelf = scanner.bench.scanner(self._rows).members()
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
        """As `Shelf.extend`."""
        start, end = self.size, self.size + len(ids)
        if end > len(self._rows):
            raise NoRoom(
                f"memory of {self.scanner.memory} bytes cannot hold the more than {start} members "
                "that this call must keep; raise memory"
            )
        rows, places = self.scanner.fetch(ids, run)
        self._rows[start:end], self._open = rows[places], self._open[:0]
        self._shelf.extend(np.arange(start, end), tags, run)

    def admit(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        """As `Shelf.admit`."""
        rows, places = self.scanner.fetch(ids, run)
        shelf = self.scanner.bench.scanner(rows[places]).members()
        joined = shelf.admit(np.arange(len(ids)), pending, known, run)
        chosen = ids[(joined | known) != 0]
        self.extend(chosen, ones(len(chosen)), run)
        return joined

    def clear(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """As `Shelf.clear`. A few rows are fetched; to many, the members are sent in a pass."""
        asking = np.flatnonzero((pending != 0) & ~contained(ids, self._open))
        if len(asking) > self.scanner.room:
            some = np.sort(ids[asking])
            common = self.scanner.bench, self.rows[start:]
            job = Job(clear_chunk, list.__add__, common, lambda low, high: among(some, low, high))
            still = contained(ids[asking], np.concatenate(self.scanner.sweep(job, run)))
        else:
            still = uncovered(self._shelf, *self.scanner.fetch(ids[asking], run), start, run)
        if start == 0 and len(self._open) < self.scanner.block:
            self._open = distinct(self._open, ids[asking[still]])
        pending = pending.copy()
        pending[asking[~still]] = 0
        return pending

    def expect(self, ids: Indices, run: Run) -> None:
        """Fetch together the rows of items that are about to be asked about in small batches."""
        if len(ids) <= self.scanner.room:
            self.scanner.fetch(ids, run)
