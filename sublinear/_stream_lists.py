"""Answers the oracle's scans from lists of first neighbours, which passes fill many at a time."""

from typing import Any

import numpy as np

from sublinear_kernels.oracle import Memo

from ._checks import Indices
from ._passes import LIST, Found, Question, merge_found, neighbours_in_chunk, ones, positions
from ._run import Run
from ._sets import distinct, without
from ._shelf import Masks
from ._stored import Job


class StreamTargets:
    """A request that the lists cannot answer waits, and a pass is made only when all wait.

    That pass also serves the listed neighbours that the waiting stacks may call later. So the
    number of passes follows the depth of the recursion, and not the number of its steps.
    """

    def __init__(self, scanner: Any, maybe: Masks) -> None:
        self.scanner, self.maybe = scanner, maybe
        n = len(scanner.order)
        ranks = np.empty(n, np.int32 if n < 2**31 else np.int64)
        for at in range(0, n, 2**16):
            ranks[scanner.order[at : at + 2**16]] = np.arange(at, min(at + 2**16, n))
        self._ranks_of_chunk = scanner.stored.by_row(ranks)
        self._forget()

    def _forget(self) -> None:
        # For ascending `ranks`: the neighbours from `begin` up to `frontier` that may be members.
        # The last row belongs to no rank. Unused entries are -1.
        self.ranks = np.array([len(self.maybe)])
        self.begin, self.frontier = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.lists = np.full((1, LIST), -1)

    def next_neighbours(
        self,
        end: Indices,
        start: Indices,
        busy: Indices,
        members: Any,
        prefix: int,
        memo: Memo,
        run: Run,
    ) -> tuple[Indices, Masks]:
        """How far each rank `end` gets from `start`, and whether a neighbour is there.

        `busy` are the ranks that are on a stack.
        """
        place, hit = self._look_up(end, start)
        if not hit.any() and (place == start).all():
            self._pass(end, start, self._likely(end, busy, memo), members, prefix, run)
            place, hit = self._look_up(end, start)
        return place, hit

    def _look_up(self, ranks: Indices, start: Indices) -> tuple[Indices, Masks]:
        slot = np.searchsorted(self.ranks, ranks)
        listed = (self.ranks[slot] == ranks) & (self.begin[slot] <= start)
        lists = self.lists[slot]
        useful = listed[:, None] & (lists >= start[:, None]) & (self.maybe[lists] != 0)
        hit = useful.any(axis=1)
        reached = np.where(listed, np.maximum(self.frontier[slot], start), start)
        first = lists[np.arange(len(slot)), useful.argmax(axis=1)]
        return np.where(hit, first, reached), hit.astype(np.uint32)

    def _likely(self, waiting: Indices, busy: Indices, memo: Memo) -> Indices:
        """The unlisted, unsettled ranks that the lists lead to from the stacks."""
        maybe, sure = memo
        seen = front = busy
        while len(front):
            slot = np.searchsorted(self.ranks, front)
            lists = self.lists[slot[self.ranks[slot] == front]]
            lists = lists[~((lists >= 0) & (sure[lists] != 0)).any(axis=1)]
            further = lists[(lists >= 0) & (maybe[lists] != 0)]
            front = without(further, seen)
            seen = distinct(seen, front)
        return without(seen, distinct(self.ranks, waiting))

    def _pass(
        self, waiting: Indices, start: Indices, likely: Indices, members: Any, prefix: int, run: Run
    ) -> None:
        scanner = self.scanner
        if len(self.ranks) > scanner.block:
            self._forget()
        ranks = np.concatenate([waiting, likely])[: scanner.room]
        start = np.concatenate([start, np.full(len(likely), prefix)])[: scanner.room]
        rows, places = scanner.fetch(scanner.order[ranks], run)
        # Where the prefix covers much, workers drop its neighbours, or these would fill the lists.
        covering = members.rows[: members.size * (members.size < 0.7 * prefix)]
        carry = 0 if scanner.stored.random_access else scanner.room
        asked = Question(scanner.bench, rows[places], start, ranks, covering, carry)
        found = scanner.sweep(
            Job(neighbours_in_chunk, merge_found, asked, self._ranks_of_chunk), run
        )
        unscanned = scanner.order[np.concatenate([waiting, likely])[scanner.room :]]
        scanner.keep(
            scanner.order[found.carried], found.rows, unscanned[: scanner.room - len(found.rows)]
        )
        self._record(ranks, start, found)
        neighbours = distinct(found.rank)
        for at in range(0, len(neighbours), scanner.room):  # while their rows are at hand
            some = neighbours[at : at + scanner.room]
            self.maybe[some] &= members.clear(scanner.order[some], ones(len(some)), 0, run)

    def _record(self, ranks: Indices, start: Indices, found: Found) -> None:
        lists = np.full((len(ranks), LIST), -1)
        lists[found.asker, positions(found.asker)] = found.rank
        frontier = np.where(lists[:, -1] >= 0, lists[:, -1] + 1, ranks)
        merged, first = np.unique(np.concatenate([ranks, self.ranks]), return_index=True)
        self.ranks, self.begin, self.frontier, self.lists = (
            merged,
            np.concatenate([start, self.begin])[first],
            np.concatenate([frontier, self.frontier])[first],
            np.concatenate([lists, self.lists])[first],
        )
