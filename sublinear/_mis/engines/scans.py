"""The engine for any graph whose edges are found by evaluating pairs: the adjacency matrix model.

`grow` builds the greedy prefix against an index of its members. `run_stacks` is the paper's
Algorithm 2: the kernel `advance` does the recursion, and the scans of lines 2 and 3 happen here,
for all stacks in one batch. Within the prefix only members can remove a vertex, so a call tests its
vertex against those first, and starts the loop of line 2 at the end of the prefix.
"""

from typing import Generic, Self, TypeVar

import numpy as np

from sublinear._scan.protocols import Costs, Index, Outlook, RankIndex, Recursion, Scanner, Scans
from sublinear._support.arrays import Indices, Masks, distinct
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import FIRST_FREE, N_CALLS, N_USED, NEW_FRAME, Frames, advance

from .engine import PLAIN, Engine, EngineOptions, Enough

_FIRST_BATCH = 8192  # vertices; in memory, a batch is at most this much longer than the prefix
_MAX_ROUNDS = 500  # of scans, if the oracle may give up; a random order takes some tens
_DEEP_STACK = 32  # frames; in a random order, stacks seldom have half as many
_MAX_LOOKAHEAD = 64  # neighbours that one scan finds for a vertex

ScannerType = TypeVar("ScannerType", bound=Scanner)


class ScanEngine(Engine, Generic[ScannerType]):
    """An engine on any scanner: in memory or streamed."""

    def __init__(
        self, scanner: ScannerType, order: OrderLike, options: EngineOptions = PLAIN
    ) -> None:
        self.traits = scanner.traits
        super().__init__(order, len(scanner.radii), options)
        self.scanner = scanner
        self.max_members = scanner.max_members
        self._members: Index | None = None  # see `_member_index`
        # Made on first use. It is in a list so that the copies from `narrow` share it.
        self._rank_index: list[RankIndex] = []

    def narrow(self, radius_mask: int) -> Self:
        narrowed = super().narrow(radius_mask)
        if radius_mask != self.radius_mask:
            narrowed._members = None
        return narrowed

    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        return self.scanner.costs(self._outlook(n_members, uncovered_fraction, n_later_members))

    def _outlook(
        self, n_members: int, uncovered_fraction: float, n_later_members: float
    ) -> Outlook:
        return Outlook(
            n=self.n,
            prefix=self.prefix,
            n_reference=len(self.reference_ids),
            within=self.within,
            is_indexed=bool(self._rank_index),
            n_members=n_members,
            uncovered_fraction=uncovered_fraction,
            n_later_members=n_later_members,
        )

    def prefix_for(self, n_calls: int) -> int:
        return self.scanner.prefix_for(n_calls)

    def _member_index(self, run: Run) -> Index:
        """The index of the reference rows and, if `within`, of the prefix's members."""
        if self._members is None:
            n_ranks = self.prefix if self.within else 0
            radius_masks = self.memo.sure[:n_ranks] & np.uint32(self.radius_mask)
            ranks = np.flatnonzero(radius_masks)
            index = self.scanner.empty_index()
            if len(self.reference_ids):
                all_radii = np.full(len(self.reference_ids), self.radius_mask, np.uint32)
                index.add(self.reference_ids, all_radii, run)
            index.add(self.order[ranks], radius_masks[ranks], run)
            self._members = index
        return self._members

    def grow(self, end: int, run: Run) -> None:
        self.memo.reserve(n_dense=end)
        members = self._member_index(run)
        self._members = None  # after an interruption, it would hold members beyond the prefix
        while self.prefix < end:
            batch_size = self.scanner.search_batch
            if self.within and not self.traits.streamed:
                batch_size = min(batch_size, self.prefix + _FIRST_BATCH)
            batch = slice(self.prefix, min(end, self.prefix + batch_size))
            uncovered = batch.start + self._drop_covered(members, batch, start=0, run=run)
            self._greedy_batch(members, uncovered, run)
            self.prefix = batch.stop
        self._members = members

    def _greedy_batch(self, members: Index, ranks: Indices, run: Run) -> None:
        """Run the greedy MIS on the next `ranks`, which were tested against all members so far.

        It decides the first half, drops what the new members cover of the second, and decides the
        second. That evaluates the same pairs as the sequential greedy, but mostly in large batches.
        """
        maybe, sure = self.memo.by_slot  # in which these ranks are their own slots
        if not self.within:
            sure[ranks] = maybe[ranks]
            return
        members.prefetch(self.order[ranks], run)
        is_large = len(ranks) > self.scanner.greedy_batch
        if is_large and not (self.traits.streamed or self.unknown(ranks).any()):  # all in the memo
            members.add(self.order[ranks], sure[ranks] & np.uint32(self.radius_mask), run)
        elif is_large:
            first_half = ranks[: len(ranks) // 2]
            second_half = ranks[len(ranks) // 2 :]
            n_old_members = members.size
            self._greedy_batch(members, first_half, run)
            uncovered = second_half[self._drop_covered(members, second_half, n_old_members, run)]
            self._greedy_batch(members, uncovered, run)
        elif len(ranks):
            unknown = self.unknown(ranks)
            known = sure[ranks] & np.uint32(self.radius_mask)
            joined = members.add_greedy(self.order[ranks], unknown, known, run)
            maybe[ranks] &= joined | ~unknown
            sure[ranks] |= joined

    def _drop_covered(
        self, members: Index, ranks: Indices | slice, start: int, run: Run
    ) -> Indices:
        """Remove, in the memo, the ranks that are covered by a member from position `start` on.

        Returns the positions in `ranks` of those that may still be members at some radius.
        """
        if start < members.size:
            unknown = self.unknown(ranks)
            uncovered = members.uncovered(self.order[ranks], unknown, start, run)
            self.memo.maybe[ranks] &= uncovered | ~unknown
        return np.flatnonzero(self.memo.maybe[ranks] & np.uint32(self.radius_mask) != 0)

    def search_again(self, ids: Indices, run: Run) -> None:
        """Search the members once more for the witnesses of some removed items.

        Where a few rows in the plane are crowded, this gains 1.9 times over a new index.
        """
        self._member_index(run).uncovered(ids, np.ones(len(ids), np.uint32), start=0, run=run)

    def remainder(self, member_ranks: Indices, run: Run) -> "ScanEngine[ScannerType]":
        """Lines 16 and 17 of Algorithm 4: an engine on the later vertices that stay uncovered."""
        index = self.scanner.empty_index()
        index.add(self.order[member_ranks], np.ones(len(member_ranks), np.uint32), run)
        later = self.order[int(member_ranks[-1]) + 1 :]
        is_active = index.uncovered(later, np.ones(len(later), np.uint32), start=0, run=run) != 0
        return ScanEngine(self.scanner, later[is_active])

    def resolve(self, ranks: Indices, asked: Masks, run: Run, enough: Enough | None = None) -> None:
        for start in range(0, len(ranks), self.scanner.search_batch):
            batch = slice(start, start + self.scanner.search_batch)
            unknown = self.unknown(ranks[batch]) & asked[batch]
            stacks = Stacks(roots=ranks[batch][unknown != 0], asked=unknown[unknown != 0])
            if not self.run_stacks(stacks, run, memoise=True, enough=enough):
                return

    def run_stacks(
        self, stacks: "Stacks", run: Run, *, memoise: bool, enough: Enough | None = None
    ) -> bool:
        """Algorithm 2: alternate `advance` and scans. Returns whether all the stacks finished."""
        rounds_left = _MAX_ROUNDS
        members = self._member_index(run)
        tops = np.arange(stacks.n_stacks)
        to_scan = np.empty(stacks.n_stacks, np.int64)
        memo = self.memo
        memo.start_stacks(stacks.frames.vertex[tops] if memoise else tops[:0])
        while len(tops):
            frames = stacks.reserve_frames()
            memo.reserve(n_new=len(tops))
            n_running, n_to_scan, are_new = advance(
                frames, tops, memo.by_slot, memo.slots, memo.busy, memoise, to_scan
            )
            tops = tops[:n_running]
            batch = to_scan[:n_to_scan]
            ranks = frames.vertex[batch]
            pending = frames.pending[batch]
            if are_new:  # test them against the prefix's members
                pending = members.uncovered(self.order[ranks], pending, start=0, run=run)
                frames.pending[batch] = pending
                frames.cursor[batch] = self.prefix if self.within else ranks
                if enough and rounds_left == _MAX_ROUNDS and self._looks_sorted(pending):
                    return False
            elif n_to_scan:  # lines 2 and 3
                rounds_left -= 1
                if enough and _should_stop(stacks, tops, rounds_left, enough):
                    return False
                start = frames.cursor[batch]
                cursor, adjacent = self._next_neighbours(Scans(ranks, start, pending), members, run)
                frames.cursor[batch] = cursor
                frames.adjacent[batch] = adjacent
                stacks.n_iterations += int((cursor - start).sum() + np.count_nonzero(adjacent))
        return True

    def _looks_sorted(self, uncovered: Masks) -> bool:
        """Whether the prefix covers far fewer of the sampled ranks than of its own last vertices.

        Such an order is far from random, and the oracle would be slow. This is only checked with
        `constant_time`, where the exact answer is cheap. On a chain, it gains 1.4 times.
        """
        if not (self.traits.constant_time and self.within):
            return False
        n_expected = len(uncovered) * (1 - self.uncovered_fraction(self.radius_mask))
        n_covered = int(np.count_nonzero(uncovered == 0))
        return 8 * n_covered + 30 < n_expected

    def _next_neighbours(self, scans: Scans, members: Index, run: Run) -> tuple[Indices, Masks]:
        """The `Neighbours.first` of each scan."""
        if not self._rank_index:
            self._rank_index.append(self.scanner.rank_index(self.order, self.memo.maybe, run))
        state = Recursion(
            members=members,
            prefix=self.prefix,
            sure=self.memo.sure,
            on_stacks=self.memo.busy_ranks,
            lookahead=self._lookahead(),
        )
        found = self._rank_index[0].next_neighbours(scans, state, run)
        neighbours, adjacent, _ = found
        if adjacent.shape[1] > 1:  # the prefix covers most neighbours, which then need no frame
            self._drop_covered(members, distinct(neighbours[adjacent != 0]), start=0, run=run)
            adjacent &= self.memo.maybe[neighbours]
        return found.first()

    def _lookahead(self) -> int:
        """How many neighbours to find in one scan, so that two of them are seldom uncovered.

        In a dense graph, finding several gains 1.8 times.
        """
        if self.traits.interpreted or self.traits.constant_time or self.prefix < 64:
            return 1
        largest_radius_bit = 1 << (self.radius_mask.bit_length() - 1)
        n_neighbours = 0.5 / self.uncovered_fraction(largest_radius_bit)
        return int(min(max(n_neighbours, 1), _MAX_LOOKAHEAD))


def _should_stop(stacks: "Stacks", tops: Indices, rounds_left: int, enough: Enough) -> bool:
    """Whether to leave the running stacks, which have these top frames, unfinished.

    The oracle gives up if over 2% of the stacks are deep, which is checked every eighth round, or
    if the rounds have run out. Once under a sixteenth of the stacks remain, `enough` decides,
    which on stored rows gains over 3 times.
    """
    if rounds_left % 8 == 0 and 50 * stacks.count_deeper_than(_DEEP_STACK, tops) > stacks.n_stacks:
        return True
    return rounds_left < 0 or (16 * len(tops) < stacks.n_stacks and enough())


class Stacks:
    """One call stack for each root. Frame `k` is root `k`'s, and its `pending` is the answer."""

    def __init__(self, roots: Indices, asked: Masks) -> None:
        self.n_stacks = len(roots)
        self.n_iterations = 0  # of the loop in Algorithm 2, each of which is a query in the paper
        self.frames = Frames(
            vertex=roots.copy(),
            asked=asked.copy(),
            pending=asked.copy(),
            cursor=np.full(self.n_stacks, NEW_FRAME),
            adjacent=np.zeros_like(asked),
            caller=np.full(self.n_stacks, -1),
            counters=np.array([-1, self.n_stacks, self.n_stacks]),  # FIRST_FREE, N_USED, N_CALLS
        )

    @property
    def n_calls(self) -> int:
        """The number of frames that have been pushed, roots included."""
        return int(self.frames.counters[N_CALLS])

    def count_deeper_than(self, depth: int, tops: Indices) -> int:
        """How many of the stacks with these top frames have more than `depth` frames."""
        while depth and len(tops):
            callers = self.frames.caller[tops]
            tops = callers[callers >= 0]
            depth -= 1
        return len(tops)

    def reserve_frames(self) -> Frames:
        """The pool of frames, doubled if need be so that each stack can push one."""
        capacity = len(self.frames.vertex)
        counters = self.frames.counters
        if capacity - counters[N_USED] < self.n_stacks:
            doubled = [np.concatenate([field, field]) for field in self.frames[:-1]]
            larger = Frames._make([*doubled, counters])
            # Chain the new frames, and put them in front of the free list.
            larger.caller[capacity:] = np.arange(capacity + 1, 2 * capacity + 1)
            larger.caller[-1] = counters[FIRST_FREE]
            counters[FIRST_FREE] = capacity
            self.frames = larger
        return self.frames
