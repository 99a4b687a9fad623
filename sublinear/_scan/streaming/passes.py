"""Passes over rows: what each does with a chunk, and the readers that make them.

The functions named `*_in_chunk` are the `work` of a `Job`. They may run on another machine.

An eighth of the memory budget may hold cached rows, and an eighth the members of the prefix.
The rest is for their codes and temporary copies, and for the chunks that are being worked on.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._scan.index import InMemoryIndex, InMemoryScanner
from sublinear._scan.layouts import Layout
from sublinear._scan.protocols import Scans
from sublinear._storage.chunks import Job, RowTemplate
from sublinear._storage.stored import StoredRows
from sublinear._support.arrays import Floats, Indices, Masks, Rows, contained, distinct, without
from sublinear._support.permutations import Order, OrderLike, ranks_by_item
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .query_tables import QueryTables

LIST_LENGTH = 8  # the most neighbours that one pass finds for a query point
_ROOM_PER_QUERY_POINT = 16  # rows; with less, those near the query points would seldom fit
_MAX_CHUNK_ROWS = 2**22  # of rows in memory
MAX_PASSES = 32  # of one scanner, before an estimate gives up; a random order seldom takes half


class IndexFactory(NamedTuple):
    """Makes in-memory indexes of rows that have been read from storage."""

    template: RowTemplate
    layout: Layout
    radii: Floats

    def scanner(self, rows: Rows) -> InMemoryScanner:
        """A scanner whose items are these rows."""
        return InMemoryScanner(self.template.source(rows), self.layout, self.radii)

    def index_of(self, rows: Rows, radius_masks: Masks, run: Run) -> InMemoryIndex:
        """An index of all these rows, for other rows to search."""
        index = self.scanner(rows).empty_index()
        index.add(np.arange(len(rows)), radius_masks, run)
        return index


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
    return [members.with_query_rows(space.query_rows).uncovered(ids - chunk_start, pending, 0, run)]


class NeighbourRequest(NamedTuple):
    """The scans of one pass, with the `rows` of their query points."""

    factory: IndexFactory
    rows: Rows
    tables: QueryTables | None  # of the rows, if they have keys
    scans: Scans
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
    query_ranks, start, pending = request.scans
    if request.tables:
        ids, searching = request.tables.near(space, run, chunk_ranks, start, query_ranks)
    else:
        in_range = (chunk_ranks >= start.min()) & (chunk_ranks < query_ranks.max())
        ids = np.flatnonzero(in_range)
        searching = np.arange(len(query_ranks))
    ids = ids[np.argsort(chunk_ranks[ids])]
    ranks = chunk_ranks[ids].astype(np.int64)
    radius_masks = np.full(len(ids), np.bitwise_or.reduce(pending))
    index = request.factory.scanner(chunk_rows).fixed_index(ids, radius_masks, run)
    members = request.factory.index_of(request.member_rows, request.member_masks, run)
    members = members.with_query_rows(chunk_rows)

    cursor, end, n_listed = np.zeros((3, len(query_ranks)), np.int64)
    cursor[searching] = np.searchsorted(ranks, start[searching])
    end[searching] = np.searchsorted(ranks, query_ranks[searching])
    searching = searching[cursor[searching] < end[searching]]
    entries = [np.empty((3, 0), np.int64)]  # the rows are query points, positions and hits
    while len(searching):
        positions, hits = index.with_query_rows(request.rows).first(
            ids=searching,
            start=cursor[searching],
            end=end[searching],
            pending=pending[searching],
            run=run,
            count=1 if index.layout.constant_time else LIST_LENGTH,
        )
        # Drop the neighbours that a member covers, from these lists and from later searches.
        found = distinct(positions[hits != 0])
        index.radius_masks[found] = members.uncovered(ids[found], index.radius_masks[found], 0, run)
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
    lists = NeighbourLists(
        query_points=query_points,
        ranks=ranks[listed_positions],
        hits=listed_hits.astype(np.uint32),
        fetched_ranks=ranks[fetched],
        fetched_rows=chunk_rows[ids[fetched]],
    )
    return _trimmed(lists, request.max_fetched)


def near_in_chunk(
    space: Dense | Bits, chunk_start: int, run: Run, tables: QueryTables, max_rows: float
) -> list[Any]:
    """The ids and rows that are near any query point, or None if they exceed `max_rows`."""
    ids, _ = tables.near(space, run)
    return [(chunk_start + ids, space.query_rows[ids]) if len(ids) <= max_rows else None]


def _neighbours_among(
    near: list[Any], request: NeighbourRequest, order: Order, run: Run
) -> NeighbourLists:
    """Answer a request from each chunk's `near_in_chunk`. Only those rows need their ranks."""
    ids, rows = map(np.concatenate, zip(*near, strict=True))
    space = request.factory.template.space(rows)
    return neighbours_in_chunk(space, 0, run, request, order.ranks_of(ids, run))


def merge_lists(first: NeighbourLists, second: NeighbourLists, max_fetched: int) -> NeighbourLists:
    """Each query point's first neighbours in the union of two parts of the data."""
    pairs: Any = zip(first, second, strict=True)
    return _trimmed(NeighbourLists._make(map(np.concatenate, pairs)), max_fetched)


def index_in_list(list_ids: Indices) -> Indices:
    """Each entry's position in its own list, given the ascending ids of the entries' lists."""
    return np.arange(len(list_ids)) - np.searchsorted(list_ids, list_ids)


def _trimmed(lists: NeighbourLists, max_fetched: int) -> NeighbourLists:
    """Sort the lists and cut each to `LIST_LENGTH`. Keep only rows of neighbours that remain."""
    entries = np.lexsort((lists.ranks, lists.query_points))
    entries = entries[index_in_list(lists.query_points[entries]) < LIST_LENGTH]
    fetched = np.flatnonzero(contained(lists.fetched_ranks, np.sort(lists.ranks[entries])))
    fetched = fetched[np.argsort(lists.fetched_ranks[fetched])[:max_fetched]]
    return NeighbourLists(
        query_points=lists.query_points[entries],
        ranks=lists.ranks[entries],
        hits=lists.hits[entries],
        fetched_ranks=lists.fetched_ranks[fetched],
        fetched_rows=lists.fetched_rows[fetched],
    )


class TooManyPasses(Exception):
    """The reader has no `passes_left`."""


class InMemoryReader:
    """Makes passes as `StreamingReader` does, over rows that are converted and need no cache."""

    max_fetched = 0
    max_rows = 2**18  # the most query points of one pass
    search_batch = 2**20  # the most vertices to hold lists for

    def __init__(self, source: Source, order: OrderLike) -> None:
        assert isinstance(source.space, Dense | Bits)
        self.order = Order(order)  # which may leave some rows out
        self.template = RowTemplate(source.space, source.metric)
        self.passes = 0
        self._rows = source.space.query_rows

    def fetch(self, ids: Indices, run: Run) -> tuple[Rows, Indices]:
        return self._rows, ids

    def find_neighbours(self, request: NeighbourRequest, due: Indices, run: Run) -> NeighbourLists:
        self.passes += 1
        n_rows = len(self._rows)
        queries_per_row = run.queries_left / n_rows
        # The chunks do not depend on the number of threads, so neither does the count of queries.
        step = min(-(-n_rows // 4), _MAX_CHUNK_ROWS)

        def search_chunk(start: int) -> Any:
            assert request.tables
            space = self.template.space(self._rows[start : start + step])
            chunk_run = Run.nested(run.stop, queries_per_row * len(space.query_rows))
            near = None  # stays if the chunk's part of the budget runs out
            with chunk_run.capped(math.inf):
                (near,) = near_in_chunk(space, start, chunk_run, request.tables, math.inf)
            run.count(chunk_run.queries)
            return near

        near = run.map(search_chunk, range(0, n_rows, step), long=True)
        run.charge(0, finished=all(near))
        return _neighbours_among(near, request, self.order, run)


class StreamingReader:
    """Makes and counts the passes over stored rows, and caches rows, for engines at any radii.

    Making it takes one pass, which validates every row and caches the rows of the first prefix.
    """

    def __init__(
        self,
        stored: StoredRows,
        order: OrderLike,
        memory: int,
        run: Run,
        reference: StoredRows | None = None,
    ) -> None:
        self.order = Order(order)
        self._rank_of: Any = None  # the inverse of the order, once a pass needs most ranks
        self.stored = stored
        self.reference = reference  # the rows of `against`
        self.memory = memory
        self.max_rows = memory // (8 * stored.row_bytes)  # in the cache, and among the members
        if self.max_rows < 16:
            raise ValueError(
                f"memory must hold at least 128 rows of X, which {memory} bytes do not"
            )
        self.max_fetched = 0 if stored.random_access else self.max_rows  # saves a pass for them
        self.search_batch = max(memory // 64, self.max_rows)  # vertices, without their rows
        self.first_prefix = min(int(12 * math.sqrt(stored.n)), self.max_rows // 2, stored.n)
        self.passes_per_scanner = math.inf  # a caller may lower it to `MAX_PASSES`
        self.passes_left = math.inf
        run.passes += 1
        self._cached_ids = np.sort(order[: self.first_prefix])
        self._cached_rows = stored.take(self._cached_ids, check=True, memory=memory, run=run)

    def sample(self) -> Source:
        """The rows that are in the cache."""
        return self.stored.template.source(self._cached_rows)

    def count_pass(self, run: Run) -> None:
        """Count a pass that is about to be made, or raise `TooManyPasses`."""
        if self.passes_left < 1:
            raise TooManyPasses
        self.passes_left -= 1
        run.passes += 1

    def run_pass(self, job: Job, run: Run) -> Any:
        """Make one pass, and return the job's merged result."""
        self.count_pass(run)
        return self.stored.run_pass(job, check=False, memory=self.memory, run=run)

    def find_neighbours(self, request: NeighbourRequest, due: Indices, run: Run) -> NeighbourLists:
        """Answer a request by a pass. The ranks `due` next keep their cached rows if they fit."""
        found = self._among_near_rows(request, run) or self._in_each_chunk(request, run)
        needed = self.order[due[: self.max_rows - len(found.fetched_rows)]]
        self._cache_rows(self.order[found.fetched_ranks], found.fetched_rows, needed)
        return found

    def _among_near_rows(self, request: NeighbourRequest, run: Run) -> NeighbourLists | None:
        """As in memory. None if the rows near the query points are too many to hold."""
        max_near = self.max_rows // 4
        may_fit = self._rank_of is None and _ROOM_PER_QUERY_POINT * len(request.rows) <= max_near
        if not (request.tables and may_fit):
            return None

        def share(start: int, end: int) -> float:
            return max_near * (end - start) / self.stored.n + _ROOM_PER_QUERY_POINT

        near = self.run_pass(Job(near_in_chunk, list.__add__, request.tables, share), run)
        return _neighbours_among(near, request, self.order, run) if all(near) else None

    def _in_each_chunk(self, request: NeighbourRequest, run: Run) -> NeighbourLists:
        if self._rank_of is None:
            self._rank_of = ranks_by_item(self.order[:], self.stored.n, run)
        merge = partial(merge_lists, max_fetched=request.max_fetched)
        job = Job(neighbours_in_chunk, merge, request, lambda a, b: self._rank_of[a:b])
        found: NeighbourLists = self.run_pass(job, run)
        return found

    def fetch(self, ids: Indices, run: Run) -> tuple[Rows, Indices]:
        """Some rows that include those of up to `max_rows` items, and the items' positions."""
        missing = without(ids, self._cached_ids)
        if len(missing):
            if not self.stored.random_access:
                self.count_pass(run)
            rows = self.stored.take(missing, check=False, memory=self.memory, run=run)
            self._cache_rows(missing, rows, needed=ids)
        return self._cached_rows, np.searchsorted(self._cached_ids, ids)

    def _cache_rows(self, ids: Indices, rows: Rows, needed: Indices) -> None:
        """Keep rows for `fetch`. If there is no space, evict all older rows but the `needed`."""
        stays = ~contained(self._cached_ids, np.sort(ids))
        if np.count_nonzero(stays) + len(ids) > self.max_rows:
            stays &= contained(self._cached_ids, np.sort(needed))
        # Evict before the merged array is allocated, to lower the peak of memory.
        self._cached_rows = self._cached_rows[stays]
        self._cached_ids = self._cached_ids[stays]
        merged_ids = distinct(self._cached_ids, ids)
        merged_rows = np.empty((len(merged_ids), rows.shape[1]), rows.dtype)
        merged_rows[np.searchsorted(merged_ids, self._cached_ids)] = self._cached_rows
        merged_rows[np.searchsorted(merged_ids, ids)] = rows
        self._cached_ids = merged_ids
        self._cached_rows = merged_rows
