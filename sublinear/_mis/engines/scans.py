"""The greedy prefix and the oracle, written once against the scan primitive."""

from collections.abc import Callable
from typing import Generic, Self

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.protocols import Members, RankIndex, Recursion, Scanner
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct
from sublinear_kernels.mis.oracle import CALLS, FREE, FRESH, USED, Frames, advance

from .engine import PLAIN, Costs, DedupOptions, Engine

_PATIENCE = 500  # rounds; a random order takes some tens
_DEEP = 32  # frames; in a random order, stacks seldom have half as many


class ScanEngine(Engine, Generic[Members]):
    """An engine on any scanner: in memory or streamed."""

    def __init__(
        self, scanner: Scanner[Members], order: Indices, options: DedupOptions = PLAIN
    ) -> None:
        super().__init__(order, len(scanner.radii), options)
        self.scanner = scanner
        self.streamed, self.expensive_metric = scanner.streamed, scanner.interpreted
        self.max_members, self.growth_factor = scanner.max_members, 16.0 if self.streamed else 2.0
        self.in_queries = not scanner.spatial
        self._members: Members | None = None  # the shelf of the prefix's members
        self._rank_index: list[RankIndex[Members]] = []  # in a list, which narrowed copies share

    def narrow(self, live: int) -> Self:
        other = super().narrow(live)
        if live != self.live:
            other._members = None
        return other

    def costs(self, members: int, uncovered_fraction: float, more: float) -> Costs:
        rest = self.n - self.prefix
        if not self.within:
            price = (
                1.0
                if self.scanner.spatial
                else 16 + len(self.reference_ids) * (0.5 + uncovered_fraction / 2)
            )
            return Costs(price, 1.5 * price, 0.0)
        if self.scanner.spatial:
            crowd = rest / (members + more + 1)  # each is a round, and a walk over the others
            setup = 0.0 if self._rank_index else 0.25 * self.n
            return Costs(1.0, 1 + uncovered_fraction * (20 + crowd**2), setup + 3000 * (10 + crowd))
        prefix = 16 + (members + len(self.reference_ids)) * (0.35 + 0.65 * uncovered_fraction)
        later = (0.35 + 0.15 * uncovered_fraction**4) * uncovered_fraction * more
        return Costs(prefix + later, prefix + 0.55 * uncovered_fraction * rest, 0.0)

    @property
    def passes(self) -> int:
        return self.scanner.passes

    def prefix_for(self, questions: int) -> int:
        return self.scanner.prefix_for(questions)

    def grow(self, end: int, run: Run) -> None:
        members = self._member_index(run)
        self._members = None  # an interruption leaves the shelf ahead of the prefix
        while self.prefix < end:
            step = self.scanner.block
            if self.within and not self.streamed:
                step = min(step, self.prefix + 8192)
            block = slice(self.prefix, min(end, self.prefix + step))
            self._settle(members, block.start + self._meet(members, block, 0, run), run)
            self.prefix = block.stop
        self._members = members

    def _settle(self, members: Members, ranks: Indices, run: Run) -> None:
        """Run the greedy MIS on the next candidates, which have met all the members so far.

        Halving asks exactly the pairs of the one-by-one greedy, but nearly all in large batches.
        """
        maybe, sure = self.memo
        if not self.within:
            sure[ranks] = maybe[ranks]
            return
        members.prefetch(self.order[ranks], run)
        if len(ranks) > self.scanner.grain and not (self.streamed or self.unknown(ranks).any()):
            members.add(self.order[ranks], sure[ranks] & np.uint32(self.live), run)
        elif len(ranks) > self.scanner.grain:
            start, later = members.size, ranks[len(ranks) // 2 :]
            self._settle(members, ranks[: len(ranks) // 2], run)
            self._settle(members, later[self._meet(members, later, start, run)], run)
        elif len(ranks):
            unknown, known = self.unknown(ranks), sure[ranks] & np.uint32(self.live)
            joined = members.add_greedy(self.order[ranks], unknown, known, run)
            maybe[ranks] &= joined | ~unknown
            sure[ranks] |= joined

    def remainder(self, members: Indices, run: Run) -> "ScanEngine[Members]":
        """An engine on the later vertices that have no neighbour among the first `members`."""
        index, later = self.scanner.empty_index(), self.order[members[-1] + 1 :]
        index.add(self.order[members], np.ones(len(members), np.uint32), run)
        active = index.uncovered(later, np.ones(len(later), np.uint32), 0, run) != 0
        return ScanEngine(self.scanner, later[active])

    def _meet(self, members: Members, ranks: Indices | slice, start: int, run: Run) -> Indices:
        """Rule out the ranks that have a neighbour among the members from `start` on.

        Returns the positions in `ranks` of those that remain.
        """
        if start < members.size:
            unknown = self.unknown(ranks)
            left = members.uncovered(self.order[ranks], unknown, start, run)
            self.memo.maybe[ranks] &= left | ~unknown
        return np.flatnonzero(self.memo.maybe[ranks] & np.uint32(self.live) != 0)

    def _member_index(self, run: Run) -> Members:
        if self._members is None:
            radius_masks = self.memo.sure[: self.prefix * self.within] & np.uint32(self.live)
            ranks, index = np.flatnonzero(radius_masks), self.scanner.empty_index()
            if len(self.reference_ids):
                index.add(
                    self.reference_ids, np.full(len(self.reference_ids), self.live, np.uint32), run
                )
            index.add(self.order[ranks], radius_masks[ranks], run)
            self._members = index
        return self._members

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        for at in range(0, len(ranks), self.scanner.block):
            part = slice(at, at + self.scanner.block)
            unknown = self.unknown(ranks[part]) & asked[part]
            stacks = Stacks(ranks[part][unknown != 0], unknown[unknown != 0])
            if not self.run_stacks(stacks, run, remember=True, enough=enough):
                return

    def run_stacks(
        self,
        stacks: "Stacks",
        run: Run,
        *,
        remember: bool,
        enough: Callable[[], bool] | None = None,
    ) -> bool:
        """Alternate `advance` and scans. Returns whether all the stacks finished."""
        patience = _PATIENCE
        members, busy = self._member_index(run), np.zeros(self.n, bool)
        tops, wanted = np.arange(stacks.count), np.empty(stacks.count, np.int64)
        busy[stacks.frames.vertex[tops]] = remember
        while len(tops):
            frames = stacks.with_room()
            running, count, fresh = advance(frames, tops, self.memo, busy, remember, wanted)
            tops, some = tops[:running], wanted[:count]
            ranks, pending = frames.vertex[some], frames.pending[some]
            if fresh:
                frames.pending[some] = members.uncovered(self.order[ranks], pending, 0, run)
                frames.cursor[some] = self.prefix if self.within else ranks
                if enough and patience == _PATIENCE and self._looks_sorted(frames.pending[some]):
                    return False
            elif count:
                patience -= 1
                due = enough and patience % 8 == 0
                if due and 50 * stacks.deeper_than(_DEEP, tops) > stacks.count:
                    return False
                if enough and (patience < 0 or (16 * running < stacks.count and enough())):
                    return False
                start = frames.cursor[some]
                place, hit = self._next_neighbours(ranks, start, pending, members, busy, run)
                frames.cursor[some], frames.hit[some] = place, hit
                stacks.steps += int((place - start).sum() + np.count_nonzero(hit))
        return True

    def _looks_sorted(self, pending: Masks) -> bool:
        """Whether the prefix covers far fewer of these draws than it did of its own last vertices.

        Where an index makes the exact answer cheap, such an order is not worth a try.
        """
        if not (self.scanner.spatial and self.within):
            return False
        expected = len(pending) * (1 - self.uncovered_fraction(self.live))
        covered = int(np.count_nonzero(pending == 0))
        return 8 * covered + 30 < expected

    def _next_neighbours(
        self,
        ranks: Indices,
        start: Indices,
        pending: Masks,
        members: Members,
        busy: NDArray[np.bool_],
        run: Run,
    ) -> tuple[Indices, Masks]:
        """For each rank, how far its loop got, and the radii at which a neighbour is there."""
        if not self._rank_index:
            self._rank_index.append(self.scanner.rank_index(self.order, self.memo.maybe, run))
        state = Recursion(members, self.prefix, self.memo.sure, busy, self._lookahead())
        places, hits, reached = self._rank_index[0].next_neighbours(
            ranks, start, pending, state, run
        )
        if hits.shape[1] > 1:  # most neighbours are covered by the prefix, and need no frame each
            found = distinct(places[hits != 0])
            self._meet(members, found, 0, run)
            hits &= self.memo.maybe[places]
        chosen = np.arange(len(ranks)), (hits != 0).argmax(axis=1)
        return np.where(hits[chosen] != 0, places[chosen], reached), hits[chosen]

    def _lookahead(self) -> int:
        """How many neighbours to find at once, so that it is rare for two to be uncovered."""
        if self.expensive_metric or self.scanner.spatial or self.prefix < 64:
            return 1
        densest = 1 << self.live.bit_length() - 1
        return int(min(max(0.5 / self.uncovered_fraction(densest), 1), 64))


class Stacks:
    """One stack for each root. Frame `k` is root `k`'s, and holds its answer in the end."""

    def __init__(self, roots: Indices, asked: Masks) -> None:
        self.count = count = len(roots)
        self.steps = 0  # rounds of Algorithm 2's loop
        cursor, caller = np.full(count, FRESH), np.full(count, -1)
        counters = np.array([-1, count, count])
        masks = asked.copy(), asked.copy()
        self.frames = Frames(roots.copy(), *masks, cursor, np.zeros_like(asked), caller, counters)

    @property
    def calls(self) -> int:
        """The frames that have been pushed, roots included."""
        return int(self.frames.counters[CALLS])

    def deeper_than(self, depth: int, tops: Indices) -> int:
        """How many of the stacks with these tops have more than so many frames."""
        while depth and len(tops):
            below, depth = self.frames.caller[tops], depth - 1
            tops = below[below >= 0]
        return len(tops)

    def with_room(self) -> Frames:
        """The pool, enlarged if need be so that each stack can push a frame."""
        size, counters = len(self.frames.vertex), self.frames.counters
        if size - counters[USED] < self.count:
            larger = Frames._make([*(np.concatenate([a, a]) for a in self.frames[:-1]), counters])
            larger.caller[size:] = np.arange(size + 1, 2 * size + 1)
            larger.caller[-1], counters[FREE] = counters[FREE], size
            self.frames = larger
        return self.frames
