"""Answers the oracle's scans from lists of first neighbours, which passes fill many at a time."""

import numpy as np

from sublinear._scan.protocols import Neighbours, Recursion
from sublinear._storage.protocol import Job
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct, without

from .index import StreamingIndex
from .passes import (
    LIST,
    IndexFactory,
    NeighbourLists,
    NeighbourRequest,
    index_in_list,
    merge_lists,
    neighbours_in_chunk,
)
from .reader import StreamingReader


class StreamingRankIndex:
    """An `RankIndex`. A request that the lists cannot answer waits, until all wait.

    The pass then also serves the listed neighbours that the waiting stacks may call later. So the
    number of passes follows the depth of the recursion, and not the number of its steps.
    """

    def __init__(self, reader: StreamingReader, maker: IndexFactory, maybe: Masks) -> None:
        self.reader, self.maker, self.maybe = reader, maker, maybe
        self._forget()

    def _forget(self) -> None:
        # For ascending `ranks`: the neighbours from `begin` up to `frontier` that may be members at
        # the radii `asked`. The last row belongs to no rank. Unused entries are -1, with no `hits`.
        self.ranks, self.asked = np.array([len(self.maybe)]), np.zeros(1, np.uint32)
        self.begin, self.frontier = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.lists, self.hits = np.full((1, LIST), -1), np.zeros((1, LIST), np.uint32)

    def next_neighbours(
        self,
        ranks: Indices,
        start: Indices,
        pending: Masks,
        state: Recursion[StreamingIndex],
        run: Run,
    ) -> Neighbours:
        place, hit = self._look_up(ranks, start, pending)
        if not hit.any() and (place == start).all():
            radii = np.bitwise_or.reduce(pending)
            likely = self._likely(ranks, np.flatnonzero(state.busy), state.sure, radii)
            self._pass(
                np.concatenate([ranks, likely]),
                np.concatenate([start, np.full(len(likely), state.prefix)]),
                np.concatenate([pending, self.maybe[likely] & radii]),
                state,
                run,
            )
            place, hit = self._look_up(ranks, start, pending)
        return Neighbours(place[:, None], hit[:, None], place)

    def _look_up(self, ranks: Indices, start: Indices, pending: Masks) -> tuple[Indices, Masks]:
        slot = np.searchsorted(self.ranks, ranks)
        listed = (self.ranks[slot] == ranks) & (self.begin[slot] <= start)
        listed &= pending & ~self.asked[slot] == 0
        lists = self.lists[slot]
        hits = self.hits[slot] & self.maybe[lists] & pending[:, None]
        hits[~listed[:, None] | (lists < start[:, None])] = 0
        first = np.arange(len(slot)), (hits != 0).argmax(axis=1)
        reached = np.where(listed, np.maximum(self.frontier[slot], start), start)
        return np.where(hits[first] != 0, lists[first], reached), hits[first]

    def _likely(self, waiting: Indices, busy: Indices, sure: Masks, radii: np.uint32) -> Indices:
        """The unlisted, unsettled ranks that the lists lead to from the stacks."""
        seen = front = busy
        while len(front):
            slot = np.searchsorted(self.ranks, front)
            slot = slot[self.ranks[slot] == front]
            lists, hits = self.lists[slot], self.hits[slot] & radii
            beaten = np.bitwise_or.reduce(hits & sure[lists], axis=1, keepdims=True)
            front = without(lists[hits & ~beaten & self.maybe[lists] != 0], seen)
            seen = distinct(seen, front)
        unsettled = seen[self.maybe[seen] & ~sure[seen] & radii != 0]
        slot = np.searchsorted(self.ranks, unsettled)
        lacking = self.maybe[unsettled] & radii & ~self.asked[slot] != 0
        return without(unsettled[(self.ranks[slot] != unsettled) | lacking], np.sort(waiting))

    def _pass(
        self,
        wanted: Indices,
        start: Indices,
        pending: Masks,
        state: Recursion[StreamingIndex],
        run: Run,
    ) -> None:
        """List the neighbours of as many of the `wanted` ranks as there is room for."""
        reader, members = self.reader, state.members
        if len(self.ranks) > reader.block:
            self._forget()
        ranks, start, pending = (
            wanted[: reader.max_rows],
            start[: reader.max_rows],
            pending[: reader.max_rows],
        )
        rows, places = reader.fetch(reader.order[ranks], run)
        # Where the prefix covers much, workers drop its neighbours, or these would fill the lists.
        radii = np.bitwise_or.reduce(pending)
        densest = np.uint32(1 << int(radii).bit_length() - 1)
        dense = np.count_nonzero(state.sure[: state.prefix] & densest) < 0.7 * state.prefix
        covering = members.contents(0, members.held if dense else 0)
        carry = 0 if reader.stored.random_access else reader.max_rows
        asked = NeighbourRequest(self.maker, rows[places], start, ranks, pending, covering, carry)
        job = Job(neighbours_in_chunk, merge_lists, asked, reader.ranks_of_chunk)
        found = reader.run_pass(job, run)
        unscanned = reader.order[wanted[reader.max_rows :]]
        reader.keep(
            reader.order[found.carried], found.rows, unscanned[: reader.max_rows - len(found.rows)]
        )
        self._record(ranks, start, pending, found)
        neighbours = distinct(found.rank)
        for at in range(0, len(neighbours), reader.max_rows):  # while their rows are at hand
            some = neighbours[at : at + reader.max_rows]
            left = members.uncovered(reader.order[some], self.maybe[some] & radii, 0, run)
            self.maybe[some] &= left | ~radii

    def _record(self, ranks: Indices, start: Indices, asked: Masks, found: NeighbourLists) -> None:
        lists, hits = np.full((len(ranks), LIST), -1), np.zeros((len(ranks), LIST), np.uint32)
        where = found.asker, index_in_list(found.asker)
        lists[where], hits[where] = found.rank, found.hits
        frontier = np.where(lists[:, -1] >= 0, lists[:, -1] + 1, ranks)
        self.ranks, first = np.unique(np.concatenate([ranks, self.ranks]), return_index=True)
        old = [self.asked, self.begin, self.frontier, self.lists, self.hits]
        self.asked, self.begin, self.frontier, self.lists, self.hits = (
            np.concatenate([new, known])[first]
            for new, known in zip([asked, start, frontier, lists, hits], old, strict=True)
        )
