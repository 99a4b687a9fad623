"""A `Scanner` that hashes where that is faster, and else leaves a request to the certain scan."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.index import InMemoryIndex, InMemoryScanner
from sublinear._scan.protocols import Neighbours, Recursion
from sublinear._support.arrays import Indices, Masks, frozen
from sublinear._support.run import Run

from .cost_model import LSHPlan, Work
from .joins import LIST, Entries, Joiner
from .planning import LSHPlanner, draw_sample

_MIN_SCAN_NS = 4e8  # a shorter scan is not worth planning for
_ROW_OVERHEAD_NS = 200.0
_GLANCE = 0.06  # of the tables


class HashingOptions(NamedTuple):
    """Lets a deduplication hash, and then be wrong with probability at most `delta`."""

    ids: Indices  # the reference items, and then the order
    delta: float
    rng: np.random.Generator
    force: bool | None  # see `planning.FORCE_HASHING`


class LSHScanner:
    """Scans among `ids`: the given items, and then the order. Positions in it name the items.

    With probability `1 - delta`, no join ever loses the pair of an item and the earliest member
    within the radius. Then the greedy, and the oracle, give what they give with the certain scan.
    """

    streamed = spatial = interpreted = False
    max_members, passes = math.inf, 0

    def __init__(
        self, scan: InMemoryScanner, n_reference: int, options: HashingOptions, run: Run
    ) -> None:
        self.scan = scan
        self.ids = frozen(options.ids)
        self.n_reference = n_reference
        self.radii = scan.radii
        self.block = scan.block
        self.grain = scan.grain
        self.joiner: Joiner | None = None
        n_rows = len(self.ids)
        self._rng = np.random.default_rng(options.rng.integers(2**63))
        self._alpha = options.delta / max(n_rows - n_reference, 1) / 2  # of the next sketch
        self._planner = LSHPlanner(
            exact=scan,
            sample_ids=self.ids[draw_sample(n_rows, self._rng)],
            n_rows=n_rows,
            rng=self._rng,
            run=run,
            min_ns=_MIN_SCAN_NS,
            row_overhead_ns=_ROW_OVERHEAD_NS,
            forced=bool(options.force),
        )
        self._positions = np.empty(0, np.int32)  # by item

    def prefix_for(self, questions: int) -> int:
        return questions

    def empty_index(self) -> "LSHIndex":
        return LSHIndex(self)

    def rank_index(self, order: Indices, maybe: Masks, run: Run) -> "LSHRankIndex":
        return LSHRankIndex(self, maybe)

    def scan_time(self, work: Work) -> float:
        """The nanoseconds of the certain scan."""
        return self.scan.layout.nanoseconds(work.askers, work.pairs)

    def join_time(self, work: Work) -> float:
        """The nanoseconds of a join on the sketches at hand."""
        return self.joiner.option.best_for(work)[0] if self.joiner else math.inf

    def prefers_join(self, work: Work, scan_time: float) -> bool:
        """Whether to join on the sketches at hand, rather than scan for this long."""
        return bool(self.joiner) and (self._planner.forced or self.join_time(work) <= scan_time)

    def best_sketch(self, work: Work, scan_time: float) -> tuple[float, LSHPlan | None]:
        """The least time for some work, and the new sketch that it takes, if any."""
        return self._planner.choose(
            work, self._alpha, exact_ns=scan_time, current_ns=self.join_time(work)
        )

    def prepare(self, work: Work, scan_time: float, run: Run) -> None:
        """Sketch all items, if that pays for this work. Each sketch spends half of what is left
        of `delta`."""
        _, plan = self.best_sketch(work, scan_time)
        if plan:
            self.joiner = None  # frees the old sketches first
            self._alpha /= 2
            radius = float(self.radii[0])
            self.joiner = Joiner(self.scan.source.rows, radius, self.ids, plan, self._rng, run)
            self.block = len(self.ids)

    def positions(self, ids: NDArray[np.integer]) -> Entries:
        """Where these items are in `ids`."""
        if not len(self._positions):
            self._positions = np.empty(self.scan.source.n, np.int32)
            self._positions[self.ids] = np.arange(len(self.ids), dtype=np.int32)
        return self._positions[ids].view(np.uint32)

    def record_witness(self, removed: Indices, by: Indices, run: Run) -> None:
        """Note the witnesses that a join found, by position, if they are wanted."""
        items, distances = self.scan.witnesses
        for at in range(0, len(removed) if len(items) else 0, 2**18):
            pairs = self.ids[removed[at : at + 2**18]], self.ids[by[at : at + 2**18]]
            items[pairs[0]], distances[pairs[0]] = pairs[1], self.scan.source.measure(pairs, run)


def _ones(ids: Indices) -> Masks:
    return np.ones(len(ids), np.uint32)


class LSHIndex:
    """A `Index`. Its members are laid out for the certain scan only when that is asked of them."""

    def __init__(self, scanner: LSHScanner) -> None:
        self.scanner, self.size = scanner, 0
        self._ids = np.empty(len(scanner.ids), np.int32)
        self._strips, self._first = (
            scanner.scan.empty_index(),
            0,
        )  # they hold the members from `_first`

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        self._ids[self.size : self.size + len(ids)] = ids
        self.size += len(ids)

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        joined = self._laid_out(self.size, run).add_greedy(ids, pending, known, run)
        self.add(ids[(joined | known) != 0], joined, run)
        return joined

    def prefetch(self, ids: Indices, run: Run) -> None:
        """The rows are at hand already."""

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        scanner, joiner, count = self.scanner, self.scanner.joiner, self.size - start
        askers = int(np.count_nonzero(pending))
        work = Work(count + askers, askers, float(count) * askers)
        if count <= 0 or not askers:
            return pending
        missing = count if start < self._first else self.size - self._first - self._strips.size
        scan_time = scanner.scan_time(work._replace(askers=len(ids) + missing))
        if not (joiner and scanner.prefers_join(work, scan_time)):
            strips = self._laid_out(start, run)
            return strips.uncovered(ids, pending, start - self._first, run)
        asking = np.flatnonzero(pending)
        places, first = self._join(joiner, ids[asking], start, 1.0, run)
        removed, pending = first != places, pending.copy()
        scanner.record_witness(places[removed], first[removed], run)
        pending[asking[removed]] = 0
        return pending

    def glance(self, joiner: Joiner, ids: NDArray[np.integer], run: Run) -> NDArray[np.bool_]:
        """Most of the items that have a neighbour here, for a small part of the work."""
        places, first = self._join(joiner, ids, 0, _GLANCE, run)
        return np.asarray(first != places)

    def _join(
        self, joiner: Joiner, ids: NDArray[np.integer], start: int, share: float, run: Run
    ) -> tuple[Entries, NDArray[np.int32]]:
        """Each item's position, and that of its first neighbour or else its own."""
        if not start:
            self.free_strips()
        targets = self.scanner.positions(self._ids[start : self.size])
        places = self.scanner.positions(ids)
        entries = np.concatenate([2 * targets, 2 * np.sort(places) + 1])  # members come earlier
        work = Work(len(entries), len(ids), float(len(targets)) * len(ids))
        joiner.start[places] = 0
        joiner.join(entries, int(targets.max(initial=0)) + 1, 1, work, run, share)
        return places, joiner.lists[places, 0]

    def free_strips(self) -> None:
        """Make room for a large join. The members are laid out again if a scan needs them."""
        self._strips, self._first = self.scanner.scan.empty_index(), self.size

    def _laid_out(self, start: int, run: Run) -> InMemoryIndex:
        """Strips of at least the members from `start` on."""
        end = self._first + self._strips.size
        if start < self._first or start > end:
            self._strips, self._first, end = self.scanner.scan.empty_index(), start, start
        if end < self.size:
            more = self._ids[end : self.size].astype(np.int64)
            self._strips.add(more, _ones(more), run)
        return self._strips


class LSHRankIndex:
    """An `RankIndex`. It answers from the lists of earlier joins, and joins when all must wait."""

    def __init__(self, scanner: LSHScanner, maybe: Masks) -> None:
        self.scanner, self.maybe = scanner, maybe
        self._strips: InMemoryIndex | None = None
        self._slots = np.zeros(len(maybe), np.int32)  # by rank, a row of `_found`, or 0
        self._found = np.zeros((1, 1 + LIST), np.int64)  # a start, and the neighbours from there

    def next_neighbours(
        self, ranks: Indices, start: Indices, pending: Masks, state: Recursion[LSHIndex], run: Run
    ) -> Neighbours:
        scanner = self.scanner
        if scanner.joiner and state.lookahead < LIST // 2:
            answer = self._look_up(ranks, start)
            if (answer.reached == start).all() and not answer.hits.any():
                self._join(scanner.joiner, ranks, start, run)
                answer = self._look_up(ranks, start)
            return answer
        if self._strips is None:
            self._strips = scanner.scan.rank_index(
                scanner.ids[scanner.n_reference :].copy(), self.maybe, run
            )
        return self._strips.next_neighbours(ranks, start, pending, state, run)

    def _look_up(self, ranks: Indices, start: Indices) -> Neighbours:
        found = self._found[self._slots[ranks]]
        listed, lists = (self._slots[ranks] > 0) & (found[:, 0] <= start), found[:, 1:]
        useful = listed[:, None] & (start[:, None] <= lists) & (lists < ranks[:, None])
        reached = np.where(listed, np.maximum(np.minimum(lists[:, -1] + 1, ranks), start), start)
        return Neighbours(np.where(useful, lists, 0), useful * self.maybe[lists], reached)

    def _join(self, joiner: Joiner, ranks: Indices, start: Indices, run: Run) -> None:
        n_reference, low = self.scanner.n_reference, int(start.min())
        entries = 2 * np.arange(n_reference + low, n_reference + ranks.max() + 1, dtype=np.uint32)
        entries[ranks - low] += 1
        joiner.start[n_reference + ranks] = n_reference + start
        work = Work(len(entries), len(ranks), float((ranks - start).sum()))
        joiner.join(entries, len(joiner.ids), LIST, work, run)
        self._slots[ranks] = len(self._found) + np.arange(len(ranks))
        found = np.column_stack([start, joiner.lists[n_reference + ranks] - n_reference])
        self._found = np.concatenate([self._found, found])
