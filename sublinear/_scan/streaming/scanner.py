"""The scanners that search in passes, over stored rows or rows in memory, and their indexes."""

from dataclasses import dataclass

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.batches import exact_scanner
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout, Layout
from sublinear._scan.protocols import (
    Costs,
    Index,
    NeighbourCache,
    Neighbours,
    Outlook,
    RankIndex,
    Recursion,
    Scanner,
    Scans,
    TooManyMembers,
    Traits,
    flat_costs,
)
from sublinear._scan.tuning import choose_quantizer
from sublinear._storage.chunks import Job
from sublinear._storage.stored import StoredRows
from sublinear._support.arrays import Floats, Indices, Masks, Rows, contained, distinct, without
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense
from sublinear_kernels.structures.witnesses import Witnesses

from .passes import (
    LIST_LENGTH,
    IndexFactory,
    InMemoryReader,
    NeighbourRequest,
    StreamingReader,
    index_in_list,
    uncovered_in_chunk,
)
from .query_tables import COLLISION_COST, BucketKeys, QueryTables, keys_for

REFERENCE_ID = -1  # an engine's placeholder for each stored reference row
MIN_ROWS_FOR_PASSES = 2**21  # in memory; with fewer, an index of all rows is about as cheap

_DENSE = 0.7  # a prefix with a smaller fraction of members covers many of the later vertices
_MAX_PASSES_IN_MEMORY = 16  # so many cost about as much as an index of all rows
_MAX_SPATIAL_DEGREE = 4  # at a higher mean degree, the recursion takes too many passes
_FEW_REQUESTS = 32  # a flat index answers fewer than this faster than a pass does


class StreamingIndex(Index):
    """An `Index` that keeps its members' rows in memory, and reads query rows from storage."""

    def __init__(self, reader: StreamingReader, factory: IndexFactory) -> None:
        self.reader = reader
        self.factory = factory
        self._rows = reader.stored.template.empty(min(reader.max_rows, reader.stored.n))
        self._index = factory.scanner(self._rows).empty_index()
        self.size = 0
        self._clear_cache()

    def _clear_cache(self) -> None:
        # Ascending items, and for each the radii at which it is known to have no neighbour here.
        # It holds until the next member is added, and under a tight budget saves 3 passes in 4.
        self._uncovered_ids = np.empty(0, np.int64)
        self._uncovered_masks = np.empty(0, np.uint32)

    @property
    def n_in_memory(self) -> int:
        """The number of members whose rows are in memory: all but stored reference rows."""
        return self._index.size

    def contents(self, start: int = 0) -> tuple[Rows, Masks]:
        """The rows and the radius masks of the members in memory, from `start` on."""
        members = slice(start, self.n_in_memory)
        return self._rows[members], self._index.radius_masks[members]

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        start = self.n_in_memory
        end = start + len(ids)
        if end > len(self._rows):
            raise TooManyMembers(
                f"memory of {self.reader.memory} bytes cannot hold the more than {start} members "
                "that this call must keep; raise memory"
            )
        rows, positions = self.reader.fetch(ids, run)
        self._rows[start:end] = rows[positions]
        self._clear_cache()
        self._index.add(np.arange(start, end), radius_masks, run)
        self.size += len(ids)

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        rows, positions = self.reader.fetch(ids, run)
        index = self.factory.scanner(rows[positions]).empty_index()
        joined = index.add_greedy(np.arange(len(ids)), pending, known, run)
        radius_masks = joined | known
        self.add(ids[radius_masks != 0], radius_masks[radius_masks != 0], run)
        return joined

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """If the query rows fit in memory, fetch them. Otherwise take the members on a pass."""
        uncovered = np.zeros_like(pending)
        is_cached = contained(ids, self._uncovered_ids)
        cache_positions = np.searchsorted(self._uncovered_ids, ids[is_cached])
        uncovered[is_cached] = self._uncovered_masks[cache_positions]

        to_search = np.flatnonzero(pending & ~uncovered)
        needs_pass = len(to_search) > self.reader.max_rows
        if needs_pass:
            to_search = to_search[np.argsort(ids[to_search])]
        query_ids = ids[to_search]
        asked = (pending & ~uncovered)[to_search]
        if needs_pass:
            answers = self._uncovered_by_pass(query_ids, asked, start, run)
        else:
            rows, positions = self.reader.fetch(query_ids, run)
            answers = self._index.with_query_rows(rows).uncovered(positions, asked, start, run)
        uncovered[to_search] |= answers

        if start == 0 and len(self._uncovered_ids) < self.reader.search_batch:
            new = to_search[answers != 0]
            # The new entries come first, so that they replace older ones of the same items.
            self._uncovered_ids, first = np.unique(
                np.append(ids[new], self._uncovered_ids), return_index=True
            )
            self._uncovered_masks = np.append(uncovered[new], self._uncovered_masks)[first]
        return pending & uncovered

    def _uncovered_by_pass(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """`uncovered` for ascending `ids`, in one pass that skips the chunks without any."""

        def for_chunk(chunk_start: int, chunk_end: int) -> tuple[Indices, Masks] | None:
            low, high = np.searchsorted(ids, [chunk_start, chunk_end])
            return (ids[low:high], pending[low:high]) if low < high else None

        shared = self.factory, *self.contents(start)
        job = Job(uncovered_in_chunk, list.__add__, shared, for_chunk)
        return np.concatenate(self.reader.run_pass(job, run))

    def prefetch(self, ids: Indices, run: Run) -> None:
        """Fetch in one read the rows of items that are about to be searched in small batches."""
        if len(ids) <= self.reader.max_rows:
            self.reader.fetch(ids, run)


class StoredReference:
    """Searches the reference rows at one radius, by a pass for each batch of query rows.

    The reference rows are never held in memory. The first pass also validates them.
    """

    def __init__(self, stored: StoredRows, reader: StreamingReader) -> None:
        self.stored = stored
        self.reader = reader
        self._known_uncovered = np.zeros(reader.stored.n, bool)
        self._validated = False

    def uncovered(self, ids: Indices, pending: Masks, factory: IndexFactory, run: Run) -> Masks:
        """`pending`, with 0 for the items that have a neighbour among the reference rows."""
        reader = self.reader
        query_ids = ids[(pending != 0) & ~self._known_uncovered[ids]]
        for start in range(0, len(query_ids), reader.max_rows):
            batch = query_ids[start : start + reader.max_rows]
            rows, positions = reader.fetch(batch, run)
            job = Job(
                work=_no_neighbour_in_chunk,
                merge=np.bitwise_and,
                shared=(factory, rows[positions]),
                for_chunk=lambda chunk_start, chunk_end: True,  # no chunk is skipped
            )
            reader.count_pass(run)
            self._known_uncovered[batch] = self.stored.run_pass(
                job, check=not self._validated, memory=reader.memory, run=run
            )
            self._validated = True
        return np.where(self._known_uncovered[ids], pending, np.uint32(0))


class IndexWithReference(StreamingIndex):
    """An index whose first positions are the stored reference rows. The prefix's members follow."""

    def __init__(self, reference: StoredReference, factory: IndexFactory) -> None:
        super().__init__(reference.reader, factory)
        self._reference = reference
        self.size = reference.stored.n

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        super().add(ids[ids != REFERENCE_ID], radius_masks[ids != REFERENCE_ID], run)

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """`start` is 0 or lies beyond the reference rows: they are searched whole or not at all."""
        start_in_memory = max(start - self._reference.stored.n, 0)
        if start_in_memory < self.n_in_memory:
            pending = super().uncovered(ids, pending, start_in_memory, run)
        return pending if start else self._reference.uncovered(ids, pending, self.factory, run)


def _no_neighbour_in_chunk(
    space: Dense | Bits, chunk_start: int, run: Run, shared: tuple[IndexFactory, Rows], _: bool
) -> Masks:
    """1 for each query row that has no neighbour in this chunk of reference rows, and else 0."""
    factory, query_rows = shared
    chunk_rows = space.query_rows
    index = factory.index_of(chunk_rows, np.ones(len(chunk_rows), np.uint32), run)
    pending = np.ones(len(query_rows), np.uint32)
    return index.with_query_rows(query_rows).uncovered(np.arange(len(query_rows)), pending, 0, run)


@dataclass
class StreamingRankIndex:
    """A `RankIndex` that indexes no rows. It makes a pass only when its lists advance no request.

    That pass also makes lists for the vertices that the waiting stacks may call later. So the
    number of passes follows the depth of the recursion, and not the number of its steps.
    """

    reader: StreamingReader | InMemoryReader
    factory: IndexFactory
    keys: BucketKeys | None
    maybe: Masks

    def __post_init__(self) -> None:
        self._cache = NeighbourCache(self.maybe, LIST_LENGTH)

    def next_neighbours(self, scans: Scans, state: Recursion, run: Run) -> Neighbours:
        """Gives only the first of each, since the engine would fetch the rows of any more."""
        if not (answer := self._cache.look_up(scans)).advances(scans.start):
            radius_mask = np.bitwise_or.reduce(scans.pending)
            upcoming = self._upcoming(scans.ranks, state.on_stacks(), state.sure, radius_mask)
            wanted = Scans(
                ranks=np.concatenate([scans.ranks, upcoming]),
                start=np.concatenate([scans.start, np.full(len(upcoming), state.prefix)]),
                pending=np.concatenate([scans.pending, self.maybe[upcoming] & radius_mask]),
            )
            self._fill_lists(wanted, state, run)
            answer = self._cache.look_up(scans)
        cursor, hits = answer.first()
        return Neighbours(ranks=cursor[:, None], hits=hits[:, None], reached=cursor)

    def _upcoming(
        self, waiting: Indices, on_stacks: Indices, sure: Masks, radius_mask: np.uint32
    ) -> Indices:
        """The undecided ranks, other than `waiting`, that the stacks may call and that lack a list.

        This is a breadth-first search through the lists. It does not go on from a vertex at the
        radii where a listed neighbour surely is a member, since the vertex is removed there.
        """
        cache = self._cache
        seen = on_stacks
        frontier = on_stacks
        while len(frontier):
            slots = np.searchsorted(cache.ranks, frontier)
            slots = slots[cache.ranks[slots] == frontier]
            lists = cache.lists[slots]
            hits = cache.hits[slots] & radius_mask
            removed = np.bitwise_or.reduce(hits & sure[lists], axis=1, keepdims=True)
            may_be_called = (hits & ~removed & self.maybe[lists]) != 0
            frontier = without(lists[may_be_called], seen)
            seen = distinct(seen, frontier)
        undecided = seen[(self.maybe[seen] & ~sure[seen] & radius_mask) != 0]
        slots = np.searchsorted(cache.ranks, undecided)
        lacks_list = cache.ranks[slots] != undecided
        lacks_radii = (self.maybe[undecided] & radius_mask & ~cache.asked[slots]) != 0
        return without(undecided[lacks_list | lacks_radii], np.sort(waiting))

    def _fill_lists(self, wanted: Scans, state: Recursion, run: Run) -> None:
        """List, in a pass, the neighbours of as many `wanted` ranks as the row cache can hold."""
        reader = self.reader
        members = state.members
        max_rows = reader.max_rows
        if len(self._cache.ranks) > reader.search_batch:
            self._cache = NeighbourCache(self.maybe, LIST_LENGTH)
        scans = Scans._make(field[:max_rows] for field in wanted)
        rows, positions = reader.fetch(reader.order[scans.ranks], run)
        rows = rows[positions]

        # In a dense graph, vertices that the prefix covers would fill the lists. On stored rows,
        # the members then go along on the pass, to drop those in each chunk. That gains 1.6 times.
        radius_mask = np.bitwise_or.reduce(scans.pending)
        largest_radius_bit = np.uint32(1 << (int(radius_mask).bit_length() - 1))
        n_members = np.count_nonzero(state.sure[: state.prefix] & largest_radius_bit)
        member_rows = rows[:0]
        member_masks = scans.pending[:0]
        if isinstance(members, StreamingIndex) and n_members < _DENSE * state.prefix:
            member_rows, member_masks = members.contents()
        request = NeighbourRequest(
            factory=self.factory,
            rows=rows,
            tables=QueryTables(self.keys, self.factory.template.space(rows)) if self.keys else None,
            scans=scans,
            member_rows=member_rows,
            member_masks=member_masks,
            max_fetched=reader.max_fetched,
        )
        found = reader.find_neighbours(request, wanted.ranks[max_rows:], run)
        lists = np.zeros((len(rows), LIST_LENGTH), np.int64)
        hits = np.zeros(lists.shape, np.uint32)
        entries = found.query_points, index_in_list(found.query_points)
        lists[entries] = found.ranks
        hits[entries] = found.hits
        self._cache.store(scans, lists, hits)

        # Test the neighbours against the prefix's members now, while their rows are in the cache.
        neighbours = distinct(found.ranks)
        for offset in range(0, len(neighbours), max_rows):
            batch = neighbours[offset : offset + max_rows]
            asked = self.maybe[batch] & radius_mask
            uncovered = members.uncovered(reader.order[batch], asked, start=0, run=run)
            self.maybe[batch] &= uncovered | ~radius_mask


class StreamingScanner(Scanner):
    """Makes the streaming indexes of one input. Each pass serves all of its radii."""

    traits = Traits(streamed=True, in_passes=True)

    def __init__(self, reader: StreamingReader, radii: Floats, run: Run) -> None:
        self._reference = StoredReference(reader.reference, reader) if reader.reference else None
        reader.passes_left = reader.passes_per_scanner
        self.reader = reader
        sample = reader.sample()
        quantizer = choose_quantizer(sample, np.arange(sample.n), radii[-1], run, n=reader.stored.n)
        self.factory = IndexFactory(reader.stored.template, FlatLayout(quantizer), radii)
        self._keys = keys_for(sample, float(radii[-1]))
        self.radii = radii
        self.search_batch = reader.search_batch
        self.max_members = reader.max_rows

    @property
    def greedy_batch(self) -> int:
        return min(256, self.reader.max_rows)

    def costs(self, outlook: Outlook) -> Costs:
        return flat_costs(outlook)._replace(growth=16.0)  # each step takes passes

    def prefix_for(self, n_calls: int) -> int:
        return self.reader.first_prefix

    def empty_index(self) -> StreamingIndex:
        if self._reference:
            return IndexWithReference(self._reference, self.factory)
        return StreamingIndex(self.reader, self.factory)

    def rank_index(self, order: OrderLike, maybe: Masks, run: Run) -> StreamingRankIndex:
        return StreamingRankIndex(self.reader, self.factory, self._keys, maybe)


class PassScanner(InMemoryScanner):
    """Answers the oracle's scans of many rows in memory by passes, as if the rows were stored.

    An estimate asks about a few thousand vertices. If those fit in hash tables, then a few passes
    over the rows cost far less than an index of them all.
    """

    def __init__(
        self, source: Source, layout: Layout, radii: Floats, witnesses: Witnesses, keys: BucketKeys
    ) -> None:
        super().__init__(source, layout, radii, witnesses)
        self.keys = keys
        self.traits = self.traits._replace(in_passes=True)

    def costs(self, outlook: Outlook) -> Costs:
        if self.traits.constant_time:
            return super().costs(outlook)
        return flat_costs(outlook, self.keys.collision_rate * COLLISION_COST)

    def rank_index(self, order: OrderLike, maybe: Masks, run: Run) -> "_PassesThenIndex":
        return _PassesThenIndex(self, order, maybe)


class _PassesThenIndex:
    """A `RankIndex` that makes passes, until those have cost as much as indexing all the rows."""

    def __init__(self, scanner: PassScanner, order: OrderLike, maybe: Masks) -> None:
        self._scanner = scanner
        self._maybe = maybe
        self._reader = InMemoryReader(scanner.source, order)
        factory = IndexFactory(self._reader.template, scanner.layout, scanner.radii)
        self._lists = StreamingRankIndex(self._reader, factory, scanner.keys, maybe)
        self._index: RankIndex | None = None

    def next_neighbours(self, scans: Scans, state: Recursion, run: Run) -> Neighbours:
        if not self._index_is_faster(len(scans.ranks), state, run):
            return self._lists.next_neighbours(scans, state, run)
        if self._index is None:
            order = self._reader.order
            self._index = InMemoryScanner.rank_index(self._scanner, order, self._maybe, run)
        return self._index.next_neighbours(scans, state, run)

    def _index_is_faster(self, n_requests: int, state: Recursion, run: Run) -> bool:
        """A heuristic, from the passes so far and the mean degree that the prefix suggests."""
        n = len(self._maybe)
        n_removed = state.prefix - np.count_nonzero(state.sure[: state.prefix])
        degree = 2 * n * n_removed / max(state.prefix, 1) ** 2
        index_is_due = self._index is not None or self._reader.passes >= _MAX_PASSES_IN_MEMORY
        if self._scanner.traits.constant_time:
            # A pass that runs out of queries yields nothing, and a cell index needs very few.
            return bool(index_is_due or degree > _MAX_SPATIAL_DEGREE or run.queries_left < n // 16)
        selects_many_rows = 32 * n_requests * degree > n
        return bool(selects_many_rows or (index_is_due and n_requests < _FEW_REQUESTS))


def scanner_for(
    source: Source, layout: Layout, radii: Floats, witnesses: Witnesses, n_ranks: int
) -> InMemoryScanner:
    """The scanner for an order of `n_ranks` of the source's items."""
    is_large = n_ranks >= max(MIN_ROWS_FOR_PASSES, source.n // 4)
    if is_large and isinstance(source.space, Dense | Bits):
        if keys := keys_for(source, float(radii[-1])):
            return PassScanner(source, layout, radii, witnesses, keys)
    return exact_scanner(source, layout, radii, witnesses)
