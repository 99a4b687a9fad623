"""Exact search under a user's function, with many pairs in each call of it.

A scan ends at its first neighbour, so pairs beyond that are evaluated in vain. Each pair that a
scan needed earns the run a fraction of a *spare pair*, and each one in vain spends a whole one. A
step is only as long as the spare pairs allow. So batches grow geometrically, and a call evaluates
at most `1 + _SPARE_FRACTION` times the pairs that it would one at a time.
"""

from typing import Final

import numpy as np

from sublinear._data.items.cached import CachedSource
from sublinear._data.items.functions import PythonFunction
from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.scan.requests import (
    ANY,
    FIRST,
    NEAREST,
    MeasuredPairs,
    Requests,
    record_pairs,
)
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .index import InMemoryIndex, InMemoryScanner, select
from .layouts import Layout

_SPARE_FRACTION = 0.35
_MAX_REQUESTS = 4096  # that advance together
_MAX_PAIRS = 2**14  # of one step
_MAX_ENTRIES = 2**20  # of one matrix, or of the lists of candidates for the nearest
_MIN_OVERLAP = 0.8  # of a matrix with the requests' ranges
_GREEDY_BATCH = 512
_SIDES: Final = "left", "right"


def exact_scanner(
    source: Source, layout: Layout, radii: Floats, witnesses: Witnesses = NO_WITNESSES
) -> InMemoryScanner:
    """The scanner that indexes a source in memory."""
    scanner_class = BatchedScanner if source.batched else InMemoryScanner
    return scanner_class(source, layout, radii, witnesses)


class BatchedScanner(InMemoryScanner):
    """Makes indexes that evaluate the pairs of `function`. Their codes are those of its pivots."""

    greedy_batch = _GREEDY_BATCH

    def __init__(
        self, function: Source, layout: Layout, radii: Floats, witnesses: Witnesses
    ) -> None:
        self.function = function
        self.pivots = function.pivots if isinstance(function, CachedSource) else None
        super().__init__(self.pivots.source if self.pivots else function, layout, radii, witnesses)
        self.traits = self.traits._replace(interpreted=True)
        self.index_class = MatrixIndex if function.batched == "cdist" else BatchedIndex
        if self.pivots:
            self.index_class = PivotIndex


class BatchedIndex(InMemoryIndex):
    """Advances all requests by the same number of positions in each step."""

    scanner: BatchedScanner

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        size = self.size
        self.add(ids, pending | known, run)
        ends = np.where(pending, np.arange(size, self.size), size)
        radius_masks = self._greedy(slice(size, self.size), start=size, end=ends, run=run)
        self.size = size
        self.add(ids[radius_masks != 0], radius_masks[radius_masks != 0], run)
        return radius_masks & pending

    def _greedy(self, positions: slice, start: Indices | int, end: Indices, run: Run) -> Masks:
        """Lines 6 to 12 of the paper's Algorithm 4: each new member deactivates its neighbours.

        The points search each other, and their `pending` masks are their masks in the index. So a
        point stops counting as a neighbour once it is covered. That is known in time, since all
        requests with the same `start` advance together, and are recorded in order.
        """
        requests = self._requests(ANY, self.ids[positions], start=start, end=end, pending=0)
        requests = requests._replace(pending=self.radius_masks[positions])
        return np.array(self._search(requests, run).pending)

    def greedy_by_key(self, ids: Indices, keys: Indices, within: bool, run: Run) -> int:
        """All keys advance together, so if the budget runs out, no item counts as decided."""
        is_reference = ids < self.scanner.function.n_reference
        n_reference = int(is_reference.sum())
        row_keys = keys[~is_reference]
        rows = ids[~is_reference]
        self.size = 0
        self.add(np.append(ids[is_reference], rows), np.ones(len(ids), np.uint32), run)
        with run.capped(run.queries_left):
            start, end = (keys[is_reference].searchsorted(row_keys, side) for side in _SIDES)
            leaks = self._search(self._requests(ANY, rows, start=start, end=end, pending=1), run)
            self.radius_masks[n_reference : self.size] = leaks.pending
            if within:
                start = n_reference + row_keys.searchsorted(row_keys)
                end = np.arange(n_reference, self.size)
                self._greedy(slice(n_reference, self.size), start=start, end=end, run=run)
            return len(ids)
        return 0

    def _search(self, requests: Requests, run: Run) -> Requests:
        """Answer the requests in place. Their `start` advances as they go."""
        for first in range(0, len(requests.ids), _MAX_REQUESTS):
            part = select(requests, slice(first, first + _MAX_REQUESTS))
            while len(active := np.flatnonzero((part.start < part.end) & (part.pending != 0))):
                n_extra = min(run.spare_pairs, run.queries_left - len(active))
                n_evals, n_needed = self._step(part, active, int(max(n_extra, 0)), run)
                run.spare_pairs += _SPARE_FRACTION * n_needed - (n_evals - n_needed)
        if len(requests.witnesses.items):
            requests.pending[requests.radius < np.inf] = 0
        return requests

    def _step(self, requests: Requests, active: Indices, n_extra: int, run: Run) -> tuple[int, int]:
        """Evaluate and record one pair for each active request, and up to `n_extra` more in all.

        Returns the number of pairs, and how many of them the scans needed.
        """
        length = min(1 + n_extra // len(active), _MAX_PAIRS // len(active))
        q, positions, reached = self._next_pairs(requests, active, length, run)
        distances = self.scanner.function.measure((requests.ids[q], self.ids[positions]), run)
        record_pairs(requests, self.ids, self.radius_masks, MeasuredPairs(q, positions, distances))
        requests.start[active] = reached
        is_needed = (positions <= requests.end[q]) & (self.radius_masks[positions] != 0)
        return len(q), int(np.count_nonzero(is_needed))

    def _next_pairs(
        self, requests: Requests, active: Indices, length: int, run: Run
    ) -> tuple[Indices, Indices, Indices]:
        """Up to `length` pairs of each request, and the position at which each then goes on."""
        start = requests.start[active]
        counts = np.minimum(requests.end[active] - start, length)
        q = active.repeat(counts)
        positions = np.arange(len(q)) + (start + counts - counts.cumsum()).repeat(counts)
        may_count = self.radius_masks[positions] & requests.pending[q] != 0
        return q[may_count], positions[may_count], start + counts


class MatrixIndex(BatchedIndex):
    """For "cdist". A step is a matrix: a range of positions, and the requests that are in it."""

    def _step(self, requests: Requests, active: Indices, n_extra: int, run: Run) -> tuple[int, int]:
        function = self.scanner.function.space
        assert isinstance(function, PythonFunction)
        rows, low, high = _next_matrix(requests, active, n_extra, function.max_items)
        start = requests.start[rows]
        end = requests.end[rows]
        pending = np.bitwise_or.reduce(requests.pending[rows])
        positions = low + np.flatnonzero(self.radius_masks[low:high] & pending)
        run.check_budget(len(rows) * len(positions))
        if len(positions):
            matrix = function.matrix(requests.ids[rows], self.ids[positions])
            run.count(matrix.size)
            radius = requests.radii[-1]
            near = np.flatnonzero(matrix.min(axis=1) <= radius)
            i, j = np.divmod(np.flatnonzero(matrix[near] <= radius), len(positions))
            pairs = MeasuredPairs(rows[near[i]], positions[j], matrix[near[i], j].astype(float))
            record_pairs(requests, self.ids, self.radius_masks, pairs)
        requests.start[rows] = high
        members = positions[self.radius_masks[positions] != 0]
        last = np.minimum(requests.end[rows] + 1, end)  # a scan needs the pair that answers it
        n_needed = (members.searchsorted(last) - members.searchsorted(start)).clip(0).sum()
        return len(rows) * len(positions), int(n_needed)


def _next_matrix(
    requests: Requests, active: Indices, n_extra: int, max_items: int
) -> tuple[Indices, int, int]:
    """Some requests, and the range of positions that they scan next. It starts at the hindmost.

    The range is halved until it is affordable, and lies mostly within the requests' own.
    """
    start = requests.start[active]
    end = requests.end[active]
    low = int(start.min())
    n_hindmost = int(np.count_nonzero(start == low))
    length = min(1 + min(n_extra, _MAX_ENTRIES) // n_hindmost, int(end.max()) - low, max_items)
    while True:
        overlaps = np.minimum(end, low + length) - start
        rows = np.flatnonzero(overlaps > 0)[:max_items]
        size = len(rows) * length
        is_affordable = size <= len(rows) + min(n_extra, _MAX_ENTRIES)
        if length == 1 or (is_affordable and overlaps[rows].sum() >= _MIN_OVERLAP * size):
            return active[rows], low, low + length
        length //= 2


class PivotIndex(BatchedIndex):
    """Filter and refine: it evaluates only the pairs that the pivots' bound does not rule out.

    The flat index of the distances to the pivots, under the Chebyshev metric, finds those pairs.
    """

    @property
    def _rounding_error(self) -> float:
        assert self.scanner.pivots
        return self.scanner.pivots.rounding_error

    def _candidates(self, requests: Requests, mode: int, count: int, run: Run) -> Requests:
        """Search by the bound, for the first or the nearest `count` of each request."""
        radius = requests.radius + self._rounding_error
        bounds = self._requests(
            mode, requests.ids, requests.start, requests.end, requests.pending, radius, count
        )._replace(
            radii=requests.radii + self._rounding_error,
            db_offset=requests.db_offset,
            query_offset=requests.query_offset,
        )
        return InMemoryIndex._search(self, bounds, run.uncounted())

    def _next_pairs(
        self, requests: Requests, active: Indices, length: int, run: Run
    ) -> tuple[Indices, Indices, Indices]:
        positions = self._candidates(select(requests, active), FIRST, length, run).positions
        reached = np.where(positions[:, -1] < 0, self.size, positions[:, -1] + 1)
        if np.shares_memory(requests.pending, self.radius_masks):  # `_greedy` keeps them together
            reached[:] = reached.min()
        i, j = np.nonzero((positions >= 0) & (positions < reached[:, None]))
        return active[i], positions[i, j], reached

    def _search(self, requests: Requests, run: Run) -> Requests:
        """The nearest by the bound come first, and double until no other can be nearer.

        That is the multi-step search of Seidl and Kriegel (1998).
        """
        if requests.mode != NEAREST:
            return super()._search(requests, run)
        unfinished = np.arange(len(requests.ids))
        count = requests.positions.shape[1]
        while len(unfinished):
            parts = np.array_split(unfinished, len(unfinished) * count // _MAX_ENTRIES + 1)
            unfinished = np.concatenate([self._refine(requests, q, count, run) for q in parts])
            count = max(2 * count, min(_MAX_PAIRS // (len(unfinished) + 1), self.size))
        return requests

    def _refine(self, requests: Requests, q: Indices, count: int, run: Run) -> Indices:
        """Answer the requests `q` from `count` candidates each. Returns those that need more."""
        candidates = self._candidates(select(requests, q), NEAREST, count, run)
        i, j = np.nonzero(candidates.positions >= 0)
        positions = candidates.positions[i, j]
        distances = self.scanner.function.measure((requests.ids[q[i]], self.ids[positions]), run)
        requests.positions[q] = -1
        requests.distances[q] = np.inf
        pairs = MeasuredPairs(q[i], positions, distances)
        record_pairs(requests, self.ids, self.radius_masks, pairs)
        last_bounds = candidates.distances[:, 0] - self._rounding_error
        is_open = (last_bounds <= requests.radius[q]) & (last_bounds < np.inf)
        return q[is_open & (requests.distances[q, 0] > 0)]
