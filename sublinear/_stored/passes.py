"""What a pass does on one chunk of stored rows, by the same kernels as in memory."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._input.items.metrics import Metric
from sublinear._input.items.source import Source
from sublinear._scan.layouts import Layout
from sublinear._scan.shelf import MemoryScanner, MemoryShelf
from sublinear._support.arrays import Floats, Indices, Masks, Rows, frozen
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained, distinct
from sublinear_kernels.distance.spaces import Bits, Dense

LIST = 8  # the neighbours that one pass finds for a vertex


class ShelfMaker(NamedTuple):
    """Makes in-memory shelves of loose rows."""

    blank: Dense | Bits  # a space that has the right type
    metric: Metric
    layout: Layout
    radii: Floats

    def scanner(self, rows: Rows) -> MemoryScanner:
        """A scanner whose items are these rows."""
        space = self.blank._replace(left=frozen(rows), right=frozen(rows))
        return MemoryScanner(Source.of_rows(space, self.metric), self.layout, self.radii)

    def members(self, rows: Rows, run: Run) -> MemoryShelf:
        """A shelf of all these rows, for `clear`."""
        shelf = self.scanner(rows).members()
        shelf.extend(np.arange(len(rows)), ones(len(rows)), run)
        return shelf


def ones(count: int) -> Masks:
    """Masks of the one radius that a stream serves."""
    return np.ones(count, np.uint32)


def uncovered(
    members: MemoryShelf, rows: Rows, ids: Indices, start: int, run: Run
) -> NDArray[np.bool_]:
    """Which of the rows `ids` have no neighbour among the members from `start` on."""
    return members.asked_by(rows).clear(ids, ones(len(ids)), start, run) != 0


def clear_chunk(
    space: Dense | Bits, start: int, run: Run, shared: tuple[ShelfMaker, Rows], ids: Indices
) -> list[Indices]:
    """Those of `ids` that have no neighbour among some members."""
    maker, members = shared
    return [ids[uncovered(maker.members(members, run), space.left, ids - start, 0, run)]]


class NeighbourRequest(NamedTuple):
    """Vertices that want their first neighbours from rank `start` up to their own."""

    maker: ShelfMaker
    rows: Rows
    start: Indices
    ranks: Indices
    members: Rows  # a neighbour of one of these is of no interest
    carry: int  # how many of the neighbours' rows may come back


class NeighbourLists(NamedTuple):
    """Up to `LIST` neighbours for each asker, sorted by asker and rank, and some of their rows."""

    asker: Indices
    rank: Indices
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
    shelf = asked.maker.scanner(space.left).targets(ids, ones(len(ids)), run)
    members = asked.maker.members(asked.members, run)
    cursor, end = np.searchsorted(ranks, asked.start), np.searchsorted(ranks, asked.ranks)
    counts, askers = np.zeros(len(end), np.int64), np.flatnonzero(cursor < end)
    pairs = [np.empty((2, 0), np.int64)]
    while len(askers):
        asking = shelf.asked_by(asked.rows)
        places, hits = asking.first(askers, cursor[askers], end[askers], 1, run, LIST)
        found = distinct(places[hits != 0])
        shelf.tags[found] = uncovered(members, space.left, ids[found], 0, run)
        useful = (hits & shelf.tags[places]) != 0
        pairs.append(np.array([askers[np.nonzero(useful)[0]], places[useful]]))
        counts[askers] += useful.sum(axis=1)
        cursor[askers] = places[:, -1] + 1
        askers = askers[(hits[:, -1] != 0) & (counts[askers] < LIST)]
    asker, place = np.concatenate(pairs, axis=1)
    carried = distinct(place)[: asked.carry]
    return _trimmed(
        NeighbourLists(asker, ranks[place], ranks[carried], space.left[ids[carried]], asked.carry)
    )


def merge_lists(one: NeighbourLists, other: NeighbourLists) -> NeighbourLists:
    """The first neighbours in both."""
    asker, rank, carried, rows = map(np.concatenate, zip(one[:4], other[:4], strict=True))
    return _trimmed(NeighbourLists(asker, rank, carried, rows, one.carry))


def positions(asker: Indices) -> Indices:
    """For sorted askers, each entry's position in its asker's list."""
    return np.arange(len(asker)) - np.searchsorted(asker, asker)


def _trimmed(found: NeighbourLists) -> NeighbourLists:
    order = np.lexsort((found.rank, found.asker))
    order = order[positions(found.asker[order]) < LIST]
    keep = np.flatnonzero(contained(found.carried, np.sort(found.rank[order])))
    keep = keep[np.argsort(found.carried[keep])[: found.carry]]
    rows = found.carried[keep], found.rows[keep]
    return NeighbourLists(found.asker[order], found.rank[order], *rows, found.carry)
