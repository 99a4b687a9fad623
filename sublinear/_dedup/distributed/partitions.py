"""Arranges the rows on the workers in partitions, and deduplicates those in pairs.

A *chunk* is a range of rows as the input stores them. A *partition* holds rows by ascending
position.

A partition join is one task that deduplicates a partition against earlier rows with the engine in
memory. It chooses between exact search and LSH by itself, and has its own seed.
"""

import weakref
from contextlib import AbstractContextManager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._dedup.engines import Task, find_witnesses_in_memory
from sublinear._input.duplicates import Corpus
from sublinear._storage.chunks import RowTemplate
from sublinear._storage.dask_reader import Opaque, current_client, delayed_rows, to_delayed
from sublinear._storage.stored import StoredRows
from sublinear._support.arrays import Floats, Indices, Rows
from sublinear._support.run import Route, Run

Future = Any

_MIN_PARTITION_ROWS = 2**10
_MAX_PARTITION_ROWS = 2**24
_CHUNKS_PER_GRAPH = 512
_DEFAULT_THREAD_MEMORY = 2**32  # bytes, for workers that have no limit


class Partition(NamedTuple):
    """Rows, by ascending position."""

    positions: Indices
    rows: Rows

    def subset(self, selection: Any) -> "Partition":
        """The rows that a mask or ascending indices select."""
        return Partition(self.positions[selection], self.rows[selection])


class Span(NamedTuple):
    """The future of a chunk or a partition, with the range of items or positions that it holds."""

    start: int
    end: int
    future: Future


class TaskSubmitter(AbstractContextManager["TaskSubmitter"]):
    """A context manager that submits tasks one by one, so that no task graph is large.

    `memory` is the budget of one task. By default it is half the memory of a worker thread.
    """

    def __init__(self, template: RowTemplate, memory: int | None, run: Run) -> None:
        self.template = template
        self.run = run
        self._client = current_client()
        self._futures = weakref.WeakSet[Future]()
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        thread_memories = [
            (worker["memory_limit"] or _DEFAULT_THREAD_MEMORY) // worker["nthreads"]
            for worker in workers
        ]
        self.n_threads = max(sum(worker["nthreads"] for worker in workers), 1)
        self.memory = memory or min(thread_memories, default=_DEFAULT_THREAD_MEMORY) // 2
        # A partition join holds two partitions, a copy of both, and their codes.
        max_rows = self.memory // (6 * (template.row_bytes + 100))
        self._max_rows = min(max(max_rows, _MIN_PARTITION_ROWS), _MAX_PARTITION_ROWS)

    def __exit__(self, *error: object) -> None:
        """Release the futures, since a traceback would keep them, and their tasks, alive.

        Cancelling futures that depend on each other would trip an assertion in Dask's scheduler.
        """
        for future in list(self._futures):
            future.release()

    def submit(self, function: Any, *args: Any, priority: int = 0) -> Future:
        """Submit one task. Dask searches `args` for futures, so bind other data by `partial`."""
        future = self._client.submit(function, *args, priority=priority, pure=False)
        self._futures.add(future)
        return future

    def submit_seeded(self, function: Any, task: Task, *args: Any, priority: int = 0) -> Future:
        """Submit `function(template, task, route, *args)`, with a new generator and no order."""
        rng = np.random.default_rng(task.rng.integers(2**63))
        task = task._replace(order=np.empty(0, np.int64), rng=rng)
        bound = partial(function, self.template, task, self.run.route)
        return self.submit(bound, *args, priority=priority)

    def _compute(self, lazy: list[Any]) -> list[Future]:
        futures = []
        for start in range(0, len(lazy), _CHUNKS_PER_GRAPH):
            futures += self._client.compute(lazy[start : start + _CHUNKS_PER_GRAPH])
        self._futures.update(futures)
        return futures

    def _partition_edges(self, start: int, end: int, n_partitions: int) -> list[int]:
        """The edges of so many equal partitions: fewer if they are tiny, more if memory demands."""
        n = end - start
        n_partitions = max(-(-n // self._max_rows), min(n_partitions, n // _MIN_PARTITION_ROWS))
        return [start + n * k // n_partitions for k in range(n_partitions + 1)]

    def read_chunks(self, reader: StoredRows, first_item: int) -> list[Span]:
        """Read and validate an input's chunks on the workers."""
        chunks = delayed_rows(reader, self.run)
        futures = self._compute([rows for _, _, rows in chunks])
        return [
            Span(first_item + start, first_item + end, future)
            for (start, end, _), future in zip(chunks, futures, strict=True)
        ]

    def shuffle_into_partitions(
        self, chunks: list[Span], n_partitions: int, positions: Indices | None = None
    ) -> list[Span]:
        """Rearrange an input's chunks, given each item's position. By default it is the item."""
        edges = self._partition_edges(chunks[0].start, chunks[-1].end, n_partitions)
        sent: Any = [Opaque(chunk.start) for chunk in chunks]
        if positions is not None:
            sent = self._compute(to_delayed([positions[start:end] for start, end, _ in chunks]))
        pieces: list[list[Future]] = [[] for _ in pairwise(edges)]  # by partition
        for (start, end, chunk), sent_positions in zip(chunks, sent, strict=True):
            own = np.arange(start, end) if positions is None else positions[start:end]
            for j in np.flatnonzero(np.bincount(np.searchsorted(edges, own, "right") - 1)):
                pieces[j].append(self.submit(_piece, chunk, sent_positions, *edges[j : j + 2]))
        return [
            Span(start, end, self.submit(_merge, *partition_pieces))
            for (start, end), partition_pieces in zip(pairwise(edges), pieces, strict=True)
        ]

    def chunks_as_partitions(self, chunks: list[Span]) -> list[Span] | None:
        """Make each chunk a partition, so that no row moves. None if too large or too many."""
        sizes = [end - start for start, end, _ in chunks]
        balanced = self.n_threads * max(sizes) <= sum(sizes)  # so all threads can be kept busy
        if not (balanced and max(sizes) <= self._max_rows and len(chunks) <= 16 * self.n_threads):
            return None
        return [
            Span(start, end, self.submit(_piece, chunk, Opaque(start), start, end))
            for start, end, chunk in chunks
        ]

    def select(
        self, partitions: list[Span], mask: NDArray[np.bool_], first: int = 0
    ) -> list[Future]:
        """The rows in `mask` from position `first` on, of each partition that has any."""
        selected = []
        for start, end, partition in partitions:
            n_skipped = max(first - start, 0)
            if (own_mask := mask[start + n_skipped : end]).any():
                select = partial(_select, n_skipped, np.packbits(own_mask))
                selected.append(self.submit(select, partition))
        return selected

    def select_and_merge(self, partitions: list[Span], mask: NDArray[np.bool_]) -> list[Future]:
        """The rows in `mask`, which has some, in as few partitions as memory allows."""
        positions = np.flatnonzero(mask)
        edges = self._partition_edges(0, len(positions), n_partitions=1)
        ranges = [positions[[start, end - 1]].tolist() for start, end in pairwise(edges)]
        return [
            self.submit(_merge, *self.select(partitions, mask[: last + 1], first))
            for first, last in ranges
        ]


def _piece(chunk: Rows, positions: Opaque, start: int, end: int) -> Partition:
    """The rows of a chunk whose positions are from `start` up to `end`, not yet sorted.

    `positions` holds that of each row, or only that of the first row if they are consecutive.
    """
    if isinstance(first := positions.value, int):
        start = max(start, first)
        end = min(end, first + len(chunk))
        return Partition(np.arange(start, end), chunk[start - first : end - first])
    in_range = (start <= positions.value) & (positions.value < end)
    return Partition(positions.value[in_range].astype(np.int64), chunk[in_range])


def _select(n_skipped: int, packed_mask: NDArray[np.uint8], partition: Partition) -> Partition:
    """The rows in a mask that starts after the partition's first `n_skipped` rows."""
    return partition.subset(n_skipped + np.flatnonzero(np.unpackbits(packed_mask)))


def _merge(*pieces: Partition) -> Partition:
    """One partition of the rows of all pieces, sorted by position."""
    if len(pieces) == 1 and (np.diff(pieces[0].positions) > 0).all():
        return pieces[0]
    positions = np.sort(np.concatenate([piece.positions for piece in pieces]), kind="stable")
    rows = np.empty((len(positions), pieces[0].rows.shape[1]), pieces[0].rows.dtype)
    for piece in pieces:
        rows[np.searchsorted(positions, piece.positions)] = piece.rows
    return Partition(positions, rows)


class Removed(NamedTuple):
    """The removed rows of a partition and their witnesses, both as positions."""

    positions: Indices = np.empty(0, np.int64)
    witnesses: Indices = np.empty(0, np.int64)
    distances: Floats = np.empty(0)
    queries: int = 0  # the pairs evaluated to find them
    certain: bool = True  # whether they are right with probability 1


class PartitionJoin(NamedTuple):
    """Submits partition joins. `against` and `within` return a future `Removed` for each partition.

    Each of the two is called at most once, and gets half of the task's `delta`. Its joins divide
    that half. Under a recall they need not, since each pair is compared in only one of them.
    """

    submitter: TaskSubmitter
    task: Task
    n_matchable: int  # the positions below this are rows of `against`, whose nearest is wanted

    def _submit(self, *inputs: Future, n_joins: int, within: bool, priority: int = 0) -> Future:
        """Submit `_join_partitions` on the `inputs`, as one of `n_joins` that divide `delta`."""
        delta = self.task.delta / 2 / (1 if self.task.per_pair else n_joins)
        task = self.task._replace(within=within, delta=delta)
        return self.submitter.submit_seeded(
            _join_partitions, task, self.n_matchable, *inputs, priority=priority
        )

    def against(self, reference: list[Future], partitions: list[Future]) -> list[Future]:
        """Remove the rows with a neighbour in the `reference` partitions, whose rows all stay."""
        join = partial(self._submit, n_joins=len(reference) * len(partitions), within=False)
        joins = [[join(earlier, partition) for earlier in reference] for partition in partitions]
        return [
            self.submitter.submit(_combine_after, partition, self.n_matchable, *results)
            for partition, results in zip(partitions, joins, strict=True)
        ]

    def within(self, partitions: list[Future], removed: list[Future]) -> list[Future]:
        """Run the greedy on the rows that are not yet `removed`, as a wavefront.

        Each partition is joined with the kept rows of each earlier partition in turn. The last of
        these joins also deduplicates the partition within itself. Earlier partitions have priority.
        """
        join = partial(self._submit, n_joins=len(partitions) ** 2 // 2 + 1)  # an upper bound
        removed = list(removed)
        kept = None  # the kept rows of partition `i - 1`
        for i, partition in enumerate(partitions):
            priority = -2 * i
            removed[i] = join(kept, partition, removed[i], within=True, priority=priority)
            for j in range(i + 1, len(partitions)) if i else ():
                later = partitions[j]
                removed[j] = join(kept, later, removed[j], within=False, priority=priority - 1)
            if i + 1 < len(partitions):
                kept = self.submitter.submit(_without, partition, removed[i])
        return removed


def _join_partitions(
    template: RowTemplate,
    task: Task,
    route: Route,
    n_matchable: int,
    earlier: Partition | None,
    partition: Partition,
    removed: Removed | None = None,
) -> Removed:
    """Deduplicate a partition's rows that are not yet `removed`. Returns all its removed rows."""
    removed = removed or Removed()
    partition = _without(partition, removed)
    n_rows = len(partition.rows)
    n_reference = len(earlier.rows) if earlier else 0
    if not n_rows or not (n_reference or task.within):
        return removed
    if earlier:
        partition = Partition(*map(np.concatenate, zip(earlier, partition, strict=True)))
    corpus = Corpus(template.source(partition.rows), n_reference, n_rows)
    nearest = bool(n_reference and partition.positions[n_reference - 1] < n_matchable)
    task = task._replace(order=np.arange(n_rows), nearest=nearest)
    run = Run.nested(route=route)
    witnesses, certain = find_witnesses_in_memory(corpus, task, run)
    rows = np.flatnonzero(witnesses.items >= 0)
    positions = partition.positions
    found = positions[rows], positions[witnesses.items[rows]], witnesses.distances[rows]
    return combine(n_matchable, removed, Removed(*found, run.queries, certain))


def _without(partition: Partition, removed: Removed) -> Partition:
    if not len(removed.positions):
        return partition
    kept = np.ones(len(partition.rows), bool)
    kept[np.searchsorted(partition.positions, removed.positions)] = False
    return partition.subset(kept)


def _combine_after(partition: Partition, n_matchable: int, *results: Removed) -> Removed:
    """`combine`, as a task that needs the partition, so that even unjoined rows are validated."""
    return combine(n_matchable, *results)


def combine(n_matchable: int, *results: Removed) -> Removed:
    """The union of any number of results. A row gets its nearest match, or its earliest witness."""
    *arrays, queries, certain = zip(Removed(), *results, strict=True)
    positions, witnesses, distances = map(np.concatenate, arrays)
    best_first = np.lexsort((witnesses, np.where(witnesses < n_matchable, distances, np.inf)))
    positions, first = np.unique(positions[best_first], return_index=True)
    best = best_first[first]
    return Removed(positions, witnesses[best], distances[best], sum(queries), all(certain))
