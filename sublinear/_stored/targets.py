"""Answers the oracle's scans from lists of first neighbours, which passes fill many at a time."""

import numpy as np

from sublinear._input.stored.protocol import Job
from sublinear._scan.protocols import Neighbours, Recursion
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct, without

from .members import StreamMembers
from .passes import (
    LIST,
    NeighbourLists,
    NeighbourRequest,
    merge_lists,
    neighbours_in_chunk,
    ones,
    positions,
)
from .reader import Reader


class StreamTargets:
    """An `OrderShelf`. A request that the lists cannot answer waits, until all wait.

    The pass then also serves the listed neighbours that the waiting stacks may call later. So the
    number of passes follows the depth of the recursion, and not the number of its steps.
    """

    def __init__(self, reader: Reader, maybe: Masks) -> None:
        self.reader, self.maybe = reader, maybe
        n = len(reader.order)
        ranks = np.empty(n, np.int32 if n < 2**31 else np.int64)
        for at in range(0, n, 2**16):
            ranks[reader.order[at : at + 2**16]] = np.arange(at, min(at + 2**16, n))
        self._ranks_of_chunk = reader.stored.by_row(ranks)
        self._forget()

    def _forget(self) -> None:
        # For ascending `ranks`: the neighbours from `begin` up to `frontier` that may be members.
        # The last row belongs to no rank. Unused entries are -1.
        self.ranks = np.array([len(self.maybe)])
        self.begin, self.frontier = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.lists = np.full((1, LIST), -1)

    def next_neighbours(
        self,
        ranks: Indices,
        start: Indices,
        pending: Masks,
        state: Recursion[StreamMembers],
        run: Run,
    ) -> Neighbours:
        place, hit = self._look_up(ranks, start)
        if not hit.any() and (place == start).all():
            likely = self._likely(ranks, np.flatnonzero(state.busy), state.sure)
            self._pass(ranks, start, likely, state.members, state.prefix, run)
            place, hit = self._look_up(ranks, start)
        return Neighbours(place[:, None], hit[:, None], place)

    def _look_up(self, ranks: Indices, start: Indices) -> tuple[Indices, Masks]:
        slot = np.searchsorted(self.ranks, ranks)
        listed = (self.ranks[slot] == ranks) & (self.begin[slot] <= start)
        lists = self.lists[slot]
        useful = listed[:, None] & (lists >= start[:, None]) & (self.maybe[lists] != 0)
        hit = useful.any(axis=1)
        reached = np.where(listed, np.maximum(self.frontier[slot], start), start)
        first = lists[np.arange(len(slot)), useful.argmax(axis=1)]
        return np.where(hit, first, reached), hit.astype(np.uint32)

    def _likely(self, waiting: Indices, busy: Indices, sure: Masks) -> Indices:
        """The unlisted, unsettled ranks that the lists lead to from the stacks."""
        seen = front = busy
        while len(front):
            slot = np.searchsorted(self.ranks, front)
            lists = self.lists[slot[self.ranks[slot] == front]]
            lists = lists[~((lists >= 0) & (sure[lists] != 0)).any(axis=1)]
            further = lists[(lists >= 0) & (self.maybe[lists] != 0)]
            front = without(further, seen)
            seen = distinct(seen, front)
        return without(seen, distinct(self.ranks, waiting))

    def _pass(
        self,
        waiting: Indices,
        start: Indices,
        likely: Indices,
        members: StreamMembers,
        prefix: int,
        run: Run,
    ) -> None:
        reader = self.reader
        if len(self.ranks) > reader.block:
            self._forget()
        ranks = np.concatenate([waiting, likely])[: reader.room]
        start = np.concatenate([start, np.full(len(likely), prefix)])[: reader.room]
        rows, places = reader.fetch(reader.order[ranks], run)
        # Where the prefix covers much, workers drop its neighbours, or these would fill the lists.
        covering = members.rows[: members.size * (members.size < 0.7 * prefix)]
        carry = 0 if reader.stored.random_access else reader.room
        asked = NeighbourRequest(reader.maker, rows[places], start, ranks, covering, carry)
        found = reader.sweep(
            Job(neighbours_in_chunk, merge_lists, asked, self._ranks_of_chunk), run
        )
        unscanned = reader.order[np.concatenate([waiting, likely])[reader.room :]]
        reader.keep(
            reader.order[found.carried], found.rows, unscanned[: reader.room - len(found.rows)]
        )
        self._record(ranks, start, found)
        neighbours = distinct(found.rank)
        for at in range(0, len(neighbours), reader.room):  # while their rows are at hand
            some = neighbours[at : at + reader.room]
            self.maybe[some] &= members.clear(reader.order[some], ones(len(some)), 0, run)

    def _record(self, ranks: Indices, start: Indices, found: NeighbourLists) -> None:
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
