"""What a pass does on one chunk of stored rows, by the same kernels as in memory."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.index import InMemoryIndex, InMemoryScanner
from sublinear._scan.layouts import Layout
from sublinear._storage.conversion import RowForm
from sublinear._support.arrays import Floats, Indices, Masks, Rows
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained, distinct
from sublinear_kernels.distance.spaces import Bits, Dense

LIST = 8  # the neighbours that one pass finds for a vertex


class IndexFactory(NamedTuple):
    """Makes in-memory shelves of loose rows."""

    form: RowForm
    layout: Layout
    radii: Floats

    def scanner(self, rows: Rows) -> InMemoryScanner:
        """A scanner whose items are these rows."""
        return InMemoryScanner(self.form.source(rows), self.layout, self.radii)

    def index_of(self, rows: Rows, radius_masks: Masks, run: Run) -> InMemoryIndex:
        """A shelf of all these rows, for `clear`."""
        index = self.scanner(rows).empty_index()
        index.add(np.arange(len(rows)), radius_masks, run)
        return index


def uncovered_rows(
    members: InMemoryIndex, rows: Rows, ids: Indices, pending: Masks, start: int, run: Run
) -> Masks:
    """The `pending` radii at which rows `ids` have no neighbour in the members from `start` on."""
    return members.with_query_rows(rows).uncovered(ids, pending, start, run)


def clear_chunk(
    space: Dense | Bits,
    start: int,
    run: Run,
    shared: tuple[IndexFactory, Rows, Masks],
    asked: tuple[Indices, Masks],
) -> list[Masks]:
    """The radii at which each asker has no neighbour among some members."""
    (maker, members, radius_masks), (ids, pending) = shared, asked
    return [
        uncovered_rows(
            maker.index_of(members, radius_masks, run),
            space.query_rows,
            ids - start,
            pending,
            0,
            run,
        )
    ]


class NeighbourRequest(NamedTuple):
    """Vertices that want their first neighbours from rank `start` up to their own."""

    maker: IndexFactory
    rows: Rows
    start: Indices
    ranks: Indices
    pending: Masks
    members: tuple[Rows, Masks]  # a neighbour of one of these is of no interest
    carry: int  # how many of the neighbours' rows may come back


class NeighbourLists(NamedTuple):
    """Up to `LIST` neighbours for each asker, sorted by asker and rank, and some of their rows."""

    asker: Indices
    rank: Indices
    hits: Masks  # the radii at which the two are adjacent
    carried: Indices  # ascending ranks
    rows: Rows
    carry: int


def neighbours_in_chunk(
    space: Dense | Bits, start: int, run: Run, asked: NeighbourRequest, ranks: NDArray[np.integer]
) -> NeighbourLists:
    """Scan a chunk in the order of its ranks, so that each asker sees only those below its own."""
    ids = np.flatnonzero((ranks >= asked.start.min()) & (ranks < asked.ranks.max()))
    ids = ids[np.argsort(ranks[ids])]
    ranks = ranks[ids].astype(np.int64)
    radius_masks = np.full(len(ids), np.bitwise_or.reduce(asked.pending))
    index = asked.maker.scanner(space.query_rows).fixed_index(ids, radius_masks, run)
    members = asked.maker.index_of(*asked.members, run)
    cursor, end = np.searchsorted(ranks, asked.start), np.searchsorted(ranks, asked.ranks)
    counts, askers = np.zeros(len(end), np.int64), np.flatnonzero(cursor < end)
    pairs = [np.empty((3, 0), np.int64)]
    while len(askers):
        asking = index.with_query_rows(asked.rows)
        places, hits = asking.first(
            askers, cursor[askers], end[askers], asked.pending[askers], run, LIST
        )
        found = distinct(places[hits != 0])
        index.radius_masks[found] = uncovered_rows(
            members, space.query_rows, ids[found], index.radius_masks[found], 0, run
        )
        open_hits = hits & index.radius_masks[places]
        useful = open_hits != 0
        pairs.append(np.array([askers[np.nonzero(useful)[0]], places[useful], open_hits[useful]]))
        counts[askers] += useful.sum(axis=1)
        cursor[askers] = places[:, -1] + 1
        askers = askers[(hits[:, -1] != 0) & (counts[askers] < LIST)]
    asker, place, radii = np.concatenate(pairs, axis=1)
    carried = distinct(place)[: asked.carry]
    lists = asker, ranks[place], radii.astype(np.uint32)
    return _trimmed(
        NeighbourLists(*lists, ranks[carried], space.query_rows[ids[carried]], asked.carry)
    )


def merge_lists(one: NeighbourLists, other: NeighbourLists) -> NeighbourLists:
    """The first neighbours in both."""
    pairs: Any = zip(one[:5], other[:5], strict=True)
    return _trimmed(NeighbourLists._make([*map(np.concatenate, pairs), one.carry]))


def index_in_list(asker: Indices) -> Indices:
    """For sorted askers, each entry's position in its asker's list."""
    return np.arange(len(asker)) - np.searchsorted(asker, asker)


def _trimmed(found: NeighbourLists) -> NeighbourLists:
    order = np.lexsort((found.rank, found.asker))
    order = order[index_in_list(found.asker[order]) < LIST]
    keep = np.flatnonzero(contained(found.carried, np.sort(found.rank[order])))
    keep = keep[np.argsort(found.carried[keep])[: found.carry]]
    rows = found.carried[keep], found.rows[keep]
    lists = found.asker[order], found.rank[order], found.hits[order]
    return NeighbourLists(*lists, *rows, found.carry)
