"""What a pass does with one chunk of stored rows, by the same kernels as in memory.

The functions named `*_in_chunk` are the `work` of a `Job`. They may run on another machine.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.index import InMemoryIndex, InMemoryScanner
from sublinear._scan.layouts import Layout
from sublinear._storage.conversion import RowTemplate
from sublinear._support.arrays import Floats, Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained, distinct
from sublinear_kernels.distance.spaces import Bits, Dense

from .query_tables import QueryTables

LIST_LENGTH = 8  # the most neighbours that one pass finds for a query point


class IndexFactory(NamedTuple):
    """Makes in-memory indexes of rows that have been read from storage."""

    template: RowTemplate
    layout: Layout
    radii: Floats

    def scanner(self, rows: Rows) -> InMemoryScanner:
        """A scanner whose items are these rows."""
        return InMemoryScanner(self.template.source(rows), self.layout, self.radii)

    def index_of(self, rows: Rows, radius_masks: Masks, run: Run) -> InMemoryIndex:
        """An index of all these rows, for `uncovered_rows`."""
        index = self.scanner(rows).empty_index()
        index.add(np.arange(len(rows)), radius_masks, run)
        return index


def uncovered_rows(
    members: InMemoryIndex, rows: Rows, ids: Indices, pending: Masks, *, start: int = 0, run: Run
) -> Masks:
    """The `pending` radii at which `rows[ids]` have no neighbour in `members` from `start` on."""
    return members.with_query_rows(rows).uncovered(ids, pending, start, run)


def uncovered_in_chunk(
    space: Dense | Bits,
    chunk_start: int,
    run: Run,
    shared: tuple[IndexFactory, Rows, Masks],
    query_points: tuple[Indices, Masks],
) -> list[Masks]:
    """The radii at which each of the chunk's query points has no neighbour among some members."""
    factory, member_rows, radius_masks = shared
    ids, pending = query_points
    members = factory.index_of(member_rows, radius_masks, run)
    return [uncovered_rows(members, space.query_rows, ids - chunk_start, pending, run=run)]


class NeighbourRequest(NamedTuple):
    """Query points that each want their first neighbours, from rank `start` up to their own."""

    factory: IndexFactory
    rows: Rows
    tables: QueryTables | None  # of the rows, if they have keys
    start: Indices
    ranks: Indices
    pending: Masks
    member_rows: Rows  # a vertex that one of these covers is left out of the lists
    member_masks: Masks
    max_fetched: int  # how many of the neighbours' rows to send back with the lists


class NeighbourLists(NamedTuple):
    """Up to `LIST_LENGTH` neighbours of each query point, and the rows of the earliest of them.

    The first three arrays have one entry for each pair, sorted by query point and then by rank.
    """

    query_points: Indices  # positions in the request
    ranks: Indices  # of the neighbours
    hits: Masks  # the radii at which the two are adjacent
    fetched_ranks: Indices  # ascending
    fetched_rows: Rows
    max_fetched: int


def neighbours_in_chunk(
    space: Dense | Bits,
    chunk_start: int,
    run: Run,
    request: NeighbourRequest,
    chunk_ranks: NDArray[np.integer],
) -> NeighbourLists:
    """Each query point's first neighbours in one chunk.

    The rows that may be neighbours are indexed in rank order, so that a range of ranks is a range
    of positions.
    """
    chunk_rows = space.query_rows
    if request.tables:
        ids, searching = request.tables.near(space, chunk_ranks, request.start, request.ranks, run)
    else:
        in_range = (chunk_ranks >= request.start.min()) & (chunk_ranks < request.ranks.max())
        ids = np.flatnonzero(in_range)
        searching = np.arange(len(request.ranks))
    ids = ids[np.argsort(chunk_ranks[ids])]
    ranks = chunk_ranks[ids].astype(np.int64)
    radius_masks = np.full(len(ids), np.bitwise_or.reduce(request.pending))
    index = request.factory.scanner(chunk_rows).fixed_index(ids, radius_masks, run)
    members = request.factory.index_of(request.member_rows, request.member_masks, run)

    cursor, end, n_listed = np.zeros((3, len(request.ranks)), np.int64)
    cursor[searching] = np.searchsorted(ranks, request.start[searching])
    end[searching] = np.searchsorted(ranks, request.ranks[searching])
    searching = searching[cursor[searching] < end[searching]]
    entries = [np.empty((3, 0), np.int64)]  # the rows are query points, positions and hits
    while len(searching):
        positions, hits = index.with_query_rows(request.rows).first(
            ids=searching,
            start=cursor[searching],
            end=end[searching],
            pending=request.pending[searching],
            run=run,
            count=1 if index.layout.constant_time else LIST_LENGTH,
        )
        # Drop the neighbours that a member covers, from these lists and from later searches.
        found = distinct(positions[hits != 0])
        index.radius_masks[found] = uncovered_rows(
            members, chunk_rows, ids[found], index.radius_masks[found], run=run
        )
        uncovered_hits = hits & index.radius_masks[positions]
        is_listed = uncovered_hits != 0
        owners = searching[np.nonzero(is_listed)[0]]
        entries.append(np.array([owners, positions[is_listed], uncovered_hits[is_listed]]))
        n_listed[searching] += is_listed.sum(axis=1)
        cursor[searching] = positions[:, -1] + 1
        may_have_more = hits[:, -1] != 0
        searching = searching[may_have_more & (n_listed[searching] < LIST_LENGTH)]

    query_points, listed_positions, listed_hits = np.concatenate(entries, axis=1)
    fetched = distinct(listed_positions)[: request.max_fetched]
    return _trimmed(
        NeighbourLists(
            query_points=query_points,
            ranks=ranks[listed_positions],
            hits=listed_hits.astype(np.uint32),
            fetched_ranks=ranks[fetched],
            fetched_rows=chunk_rows[ids[fetched]],
            max_fetched=request.max_fetched,
        )
    )


def merge_lists(first: NeighbourLists, second: NeighbourLists) -> NeighbourLists:
    """Each query point's first neighbours in the union of two parts of the data."""
    return _trimmed(
        NeighbourLists(
            query_points=np.concatenate([first.query_points, second.query_points]),
            ranks=np.concatenate([first.ranks, second.ranks]),
            hits=np.concatenate([first.hits, second.hits]),
            fetched_ranks=np.concatenate([first.fetched_ranks, second.fetched_ranks]),
            fetched_rows=np.concatenate([first.fetched_rows, second.fetched_rows]),
            max_fetched=first.max_fetched,
        )
    )


def index_in_list(list_ids: Indices) -> Indices:
    """Each entry's position in its own list, given the ascending ids of the entries' lists."""
    return np.arange(len(list_ids)) - np.searchsorted(list_ids, list_ids)


def _trimmed(lists: NeighbourLists) -> NeighbourLists:
    """Sort the lists and cut each to `LIST_LENGTH`. Keep only rows of neighbours that remain."""
    entries = np.lexsort((lists.ranks, lists.query_points))
    entries = entries[index_in_list(lists.query_points[entries]) < LIST_LENGTH]
    fetched = np.flatnonzero(contained(lists.fetched_ranks, np.sort(lists.ranks[entries])))
    fetched = fetched[np.argsort(lists.fetched_ranks[fetched])[: lists.max_fetched]]
    return NeighbourLists(
        query_points=lists.query_points[entries],
        ranks=lists.ranks[entries],
        hits=lists.hits[entries],
        fetched_ranks=lists.fetched_ranks[fetched],
        fetched_rows=lists.fetched_rows[fetched],
        max_fetched=lists.max_fetched,
    )
