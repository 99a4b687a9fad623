"""Answers the oracle's scans from lists of each vertex's first neighbours, which passes make."""

from typing import Any

import numpy as np

from sublinear._scan.protocols import Neighbours, Recursion
from sublinear._storage.protocol import Job
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct, without

from .index import StreamingIndex
from .passes import (
    LIST_LENGTH,
    IndexFactory,
    NeighbourLists,
    NeighbourRequest,
    index_in_list,
    merge_lists,
    neighbours_in_chunk,
)
from .query_tables import BucketKeys, QueryTables
from .reader import PassReader

_DENSE = 0.7  # a prefix with a smaller fraction of members covers many of the later vertices


class StreamingRankIndex:
    """A `RankIndex` that indexes no rows. It makes a pass only when its lists advance no request.

    That pass also makes lists for the vertices that the waiting stacks may call later. So the
    number of passes follows the depth of the recursion, and not the number of its steps.
    """

    def __init__(
        self, reader: PassReader, factory: IndexFactory, keys: BucketKeys | None, maybe: Masks
    ) -> None:
        self.reader = reader
        self.factory = factory
        self.keys = keys
        self.maybe = maybe
        self._clear_lists()

    def _clear_lists(self) -> None:
        # Slot k is for the vertex `ranks[k]`, and `ranks` ascends. `lists[k]` holds that vertex's
        # neighbours from rank `start[k]` up to `end[k]` that may be members at the radii in
        # `asked[k]`, and `hits[k]` the radii at which each is adjacent. Unused entries are -1, with
        # no hits. The last slot is a sentinel, so that a binary search always finds a slot.
        self.ranks = np.array([len(self.maybe)])
        self.asked = np.zeros(1, np.uint32)
        self.start = np.zeros(1, np.int64)
        self.end = np.zeros(1, np.int64)
        self.lists = np.full((1, LIST_LENGTH), -1)
        self.hits = np.zeros((1, LIST_LENGTH), np.uint32)

    def next_neighbours(
        self,
        ranks: Indices,
        start: Indices,
        pending: Masks,
        state: Recursion[Any],
        run: Run,
    ) -> Neighbours:
        cursor, hits = self._look_up(ranks, start, pending)
        if not hits.any() and (cursor == start).all():
            radius_mask = np.bitwise_or.reduce(pending)
            upcoming = self._upcoming(ranks, np.flatnonzero(state.busy), state.sure, radius_mask)
            self._fill_lists(
                wanted=np.concatenate([ranks, upcoming]),
                start=np.concatenate([start, np.full(len(upcoming), state.prefix)]),
                pending=np.concatenate([pending, self.maybe[upcoming] & radius_mask]),
                state=state,
                run=run,
            )
            cursor, hits = self._look_up(ranks, start, pending)
        return Neighbours(ranks=cursor[:, None], hits=hits[:, None], reached=cursor)

    def _look_up(self, ranks: Indices, start: Indices, pending: Masks) -> tuple[Indices, Masks]:
        """Each rank's next listed neighbour from `start` on, and the radii at which it is adjacent.

        Without such a neighbour, they are the rank up to which none can exist, and no radii.
        """
        slots = np.searchsorted(self.ranks, ranks)
        has_list = (self.ranks[slots] == ranks) & (self.start[slots] <= start)
        has_list &= (pending & ~self.asked[slots]) == 0
        lists = self.lists[slots]
        hits = self.hits[slots] & self.maybe[lists] & pending[:, None]
        hits[~has_list[:, None] | (lists < start[:, None])] = 0
        first = np.arange(len(slots)), (hits != 0).argmax(axis=1)
        reached = np.where(has_list, np.maximum(self.end[slots], start), start)
        return np.where(hits[first] != 0, lists[first], reached), hits[first]

    def _upcoming(
        self, waiting: Indices, on_stacks: Indices, sure: Masks, radius_mask: np.uint32
    ) -> Indices:
        """The undecided ranks, other than `waiting`, that the stacks may call and that lack a list.

        This is a breadth-first search through the lists. It does not go on from a vertex at the
        radii where a listed neighbour surely is a member, since the vertex is removed there.
        """
        seen = on_stacks
        frontier = on_stacks
        while len(frontier):
            slots = np.searchsorted(self.ranks, frontier)
            slots = slots[self.ranks[slots] == frontier]
            lists = self.lists[slots]
            hits = self.hits[slots] & radius_mask
            removed = np.bitwise_or.reduce(hits & sure[lists], axis=1, keepdims=True)
            may_be_called = (hits & ~removed & self.maybe[lists]) != 0
            frontier = without(lists[may_be_called], seen)
            seen = distinct(seen, frontier)
        undecided = seen[(self.maybe[seen] & ~sure[seen] & radius_mask) != 0]
        slots = np.searchsorted(self.ranks, undecided)
        lacks_list = self.ranks[slots] != undecided
        lacks_radii = (self.maybe[undecided] & radius_mask & ~self.asked[slots]) != 0
        return without(undecided[lacks_list | lacks_radii], np.sort(waiting))

    def _fill_lists(
        self,
        wanted: Indices,
        start: Indices,
        pending: Masks,
        state: Recursion[Any],
        run: Run,
    ) -> None:
        """List, in a pass, the neighbours of as many `wanted` ranks as the row cache can hold."""
        reader = self.reader
        members = state.members
        max_rows = reader.max_rows
        if len(self.ranks) > reader.search_batch:
            self._clear_lists()
        ranks = wanted[:max_rows]
        start = start[:max_rows]
        pending = pending[:max_rows]
        rows, positions = reader.fetch(reader.order[ranks], run)
        rows = rows[positions]

        # In a dense graph, vertices that the prefix covers would fill the lists. On stored rows,
        # the members then go along on the pass, so that those vertices are dropped in each chunk.
        radius_mask = np.bitwise_or.reduce(pending)
        largest_radius_bit = np.uint32(1 << (int(radius_mask).bit_length() - 1))
        n_members = np.count_nonzero(state.sure[: state.prefix] & largest_radius_bit)
        member_rows = rows[:0]
        member_masks = pending[:0]
        if isinstance(members, StreamingIndex) and n_members < _DENSE * state.prefix:
            member_rows, member_masks = members.contents(0, members.n_in_memory)
        request = NeighbourRequest(
            factory=self.factory,
            rows=rows,
            tables=QueryTables(self.keys, self.factory.template.space(rows)) if self.keys else None,
            start=start,
            ranks=ranks,
            pending=pending,
            member_rows=member_rows,
            member_masks=member_masks,
            max_fetched=0 if reader.random_access else max_rows,  # saves a pass to fetch them
        )
        job = Job(neighbours_in_chunk, merge_lists, request, for_chunk=reader.ranks_of_chunk(run))
        found = reader.run_pass(job, run)
        postponed_ids = reader.order[wanted[max_rows:]]
        reader.cache_rows(
            reader.order[found.fetched_ranks],
            found.fetched_rows,
            needed=postponed_ids[: max_rows - len(found.fetched_rows)],
        )
        self._store_lists(ranks, start, pending, found)

        # Test the neighbours against the prefix's members now, while their rows are in the cache.
        neighbours = distinct(found.ranks)
        for offset in range(0, len(neighbours), max_rows):
            batch = neighbours[offset : offset + max_rows]
            asked = self.maybe[batch] & radius_mask
            uncovered = members.uncovered(reader.order[batch], asked, start=0, run=run)
            self.maybe[batch] &= uncovered | ~radius_mask

    def _store_lists(
        self, ranks: Indices, start: Indices, asked: Masks, found: NeighbourLists
    ) -> None:
        """Add the lists from one pass. They replace any older lists of the same ranks."""
        lists = np.full((len(ranks), LIST_LENGTH), -1)
        hits = np.zeros((len(ranks), LIST_LENGTH), np.uint32)
        columns = index_in_list(found.query_points)
        lists[found.query_points, columns] = found.ranks
        hits[found.query_points, columns] = found.hits
        is_full = lists[:, -1] >= 0
        end = np.where(is_full, lists[:, -1] + 1, ranks)
        self.ranks, first = np.unique(np.concatenate([ranks, self.ranks]), return_index=True)
        self.asked = np.concatenate([asked, self.asked])[first]
        self.start = np.concatenate([start, self.start])[first]
        self.end = np.concatenate([end, self.end])[first]
        self.lists = np.concatenate([lists, self.lists])[first]
        self.hits = np.concatenate([hits, self.hits])[first]
