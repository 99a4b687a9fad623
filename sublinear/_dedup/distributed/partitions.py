"""Arranges the rows on the workers in partitions, and deduplicates those in pairs.

A *chunk* is a range of rows as the input stores them. A *partition* holds rows by ascending
position.

A partition join is one task that deduplicates a partition against earlier rows with the engine in
memory. It chooses between exact search and LSH by itself, and has its own seed.
"""

import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._dedup.engines import Task, find_witnesses_in_memory
from sublinear._input.duplicates import Corpus
from sublinear._storage.chunks import RowTemplate
from sublinear._storage.dask_reader import Opaque, current_client, delayed_rows, to_delayed
from sublinear._storage.stored import StoredRows
from sublinear._support.arrays import Floats, Indices, Rows
from sublinear._support.permutations import ranks_by_item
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
    """The future of a chunk or a partition, with the range of rows or positions that it holds."""

    start: int
    end: int
    future: Future


class TaskOptions(NamedTuple):
    """What a worker needs to plan or run a deduplication, besides the rows."""

    template: RowTemplate
    task: Task  # with a generator of its own, and no order
    route: Route

    @classmethod
    def send(cls, template: RowTemplate, task: Task, run: Run) -> Opaque:
        """The argument for one task."""
        rng = np.random.default_rng(task.rng.integers(2**63))
        return Opaque(cls(template, task._replace(order=task.order[:0].copy(), rng=rng), run.route))


class TaskSubmitter(AbstractContextManager["TaskSubmitter"]):
    """A context manager that submits tasks one by one, so that no task graph is large.

    `memory` is the budget of one task. By default it is half the memory of a worker thread.
    """

    def __init__(self, row_bytes: int, memory: int | None) -> None:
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
        max_rows = self.memory // (6 * (row_bytes + 100))
        self._max_rows = min(max(max_rows, _MIN_PARTITION_ROWS), _MAX_PARTITION_ROWS)

    def __exit__(self, *error: object) -> None:
        """Release the futures, since a traceback would keep them, and their tasks, alive.

        Cancelling futures that depend on each other would trip an assertion in Dask's scheduler.
        """
        for future in list(self._futures):
            future.release()

    def submit(self, function: Any, *args: Any, priority: int = 0) -> Future:
        """Submit one task."""
        future = self._client.submit(function, *args, priority=priority, pure=False)
        self._futures.add(future)
        return future

    def _compute(self, lazy: Sequence[Any]) -> list[Future]:
        futures = []
        for start in range(0, len(lazy), _CHUNKS_PER_GRAPH):
            futures += self._client.compute(list(lazy[start : start + _CHUNKS_PER_GRAPH]))
        self._futures.update(futures)
        return futures

    def _partition_edges(self, n_rows: int, n_partitions: int) -> list[int]:
        """The edges of so many equal partitions: fewer if they are tiny, more if memory demands."""
        n_partitions = max(
            -(-n_rows // self._max_rows), min(n_partitions, n_rows // _MIN_PARTITION_ROWS)
        )
        return [n_rows * k // max(n_partitions, 1) for k in range(n_partitions + 1)]

    def read_chunks(self, reader: StoredRows, run: Run) -> list[Span]:
        """Read and validate an input's chunks on the workers."""
        starts, ends, lazy = zip(*delayed_rows(reader, run), strict=True)
        return list(map(Span, starts, ends, self._compute(lazy)))

    def shuffle_into_partitions(
        self, chunks: list[Span], order: Indices | None, first_pos: int, n_partitions: int, run: Run
    ) -> list[Span]:
        """Rearrange chunks into partitions of an order, whose positions begin at `first_pos`.

        An `order` of None is the order in which the rows are stored.
        """
        n_rows = chunks[-1].end
        edges = self._partition_edges(n_rows, n_partitions)
        sent_ranks: Any = [Opaque(chunk.start) for chunk in chunks]
        if order is not None:
            rank_of = ranks_by_item(order, n_rows, run)
            sent_ranks = self._compute(to_delayed([rank_of[start:end] for start, end, _ in chunks]))
        pieces: list[list[Future]] = [[] for _ in pairwise(edges)]  # by partition
        for (start, end, chunk), chunk_ranks in zip(chunks, sent_ranks, strict=True):
            ranks = np.arange(start, end) if order is None else rank_of[start:end]
            rows_per_partition = np.bincount(np.searchsorted(edges, ranks, "right") - 1)
            for j in np.flatnonzero(rows_per_partition):
                piece = self.submit(_piece, chunk, chunk_ranks, edges[j], edges[j + 1], first_pos)
                pieces[j].append(piece)
        return [
            Span(first_pos + start, first_pos + end, self.submit(_merge, *partition_pieces))
            for (start, end), partition_pieces in zip(pairwise(edges), pieces, strict=True)
        ]

    def chunks_as_partitions(self, chunks: list[Span], first_pos: int) -> list[Span] | None:
        """Make each chunk a partition, so that no row moves. None if too large or too many."""
        largest = max(end - start for start, end, _ in chunks)
        balanced = self.n_threads * largest <= chunks[-1].end  # so all threads can be kept busy
        if not (balanced and largest <= self._max_rows and len(chunks) <= 16 * self.n_threads):
            return None
        return [
            Span(
                first_pos + start,
                first_pos + end,
                self.submit(_piece, chunk, Opaque(start), start, end, first_pos),
            )
            for start, end, chunk in chunks
        ]

    def select(
        self, partitions: list[Span], mask: NDArray[np.bool_], first_pos: int = 0
    ) -> list[Future]:
        """The selected rows of each partition that has any. `mask[0]` stands for `first_pos`."""
        selected = []
        for start, end, partition in partitions:
            partition_mask = mask[max(start - first_pos, 0) : max(end - first_pos, 0)]
            if partition_mask.any():
                n_skipped = max(first_pos - start, 0)
                packed_mask = Opaque(np.packbits(partition_mask))
                selected.append(self.submit(_select, partition, n_skipped, packed_mask))
        return selected

    def select_and_merge(self, partitions: list[Span], mask: NDArray[np.bool_]) -> list[Future]:
        """The rows at the positions in `mask`, in as few partitions as memory allows."""
        positions = np.flatnonzero(mask)
        edges = self._partition_edges(len(positions), n_partitions=1)
        ranges = [positions[[start, end - 1]].tolist() for start, end in pairwise(edges)]
        return [
            self.submit(_merge, *self.select(partitions, mask[first : last + 1], first))
            for first, last in ranges
        ]


def _piece(chunk: Rows, ranks: Opaque, start: int, end: int, first_pos: int) -> Partition:
    """The rows of a chunk whose ranks are from `start` up to `end`, not yet sorted by position.

    `ranks` holds the rank of each row, or only that of the first row if they are consecutive.
    """
    if isinstance(ranks.value, int):
        first_rank = ranks.value
        start = max(start, first_rank)
        end = min(end, first_rank + len(chunk))
        rows = chunk[start - first_rank : end - first_rank]
        return Partition(first_pos + np.arange(start, end), rows)
    in_range = (start <= ranks.value) & (ranks.value < end)
    return Partition(first_pos + ranks.value[in_range].astype(np.int64), chunk[in_range])


def _select(partition: Partition, n_skipped: int, packed_mask: Opaque) -> Partition:
    """The rows in a mask that starts after the partition's first `n_skipped` rows."""
    return partition.subset(n_skipped + np.flatnonzero(np.unpackbits(packed_mask.value)))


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
    template: RowTemplate
    task: Task
    n_matchable: int  # the positions below this are rows of `against`, whose nearest is wanted
    run: Run

    def _submit(self, *inputs: Future, n_joins: int, within: bool, priority: int = 0) -> Future:
        """Submit `_join_partitions` on the `inputs`, as one of `n_joins` that divide `delta`."""
        delta = self.task.delta / 2 / (1 if self.task.per_pair else n_joins)
        options = TaskOptions.send(
            self.template, self.task._replace(within=within, delta=delta), self.run
        )
        return self.submitter.submit(
            _join_partitions, options, self.n_matchable, *inputs, priority=priority
        )

    def against(self, reference: list[Future], partitions: list[Future]) -> list[Future]:
        """Remove the rows with a neighbour in the `reference` partitions, whose rows all stay."""
        n_each = len(reference)
        results = [
            self._submit(earlier, partition, n_joins=n_each * len(partitions), within=False)
            for partition, earlier in product(partitions, reference)
        ]
        return [
            self.submitter.submit(
                _combine_after, partition, self.n_matchable, *results[n_each * j : n_each * (j + 1)]
            )
            for j, partition in enumerate(partitions)
        ]

    def within(self, partitions: list[Future], removed: list[Future]) -> list[Future]:
        """Run the greedy on the rows that are not yet `removed`, as a wavefront.

        Each partition is joined with the kept rows of each earlier partition in turn. The last of
        these joins also deduplicates the partition within itself. Earlier partitions have priority.
        """
        n_joins = len(partitions) ** 2 // 2 + 1  # an upper bound
        removed = list(removed)
        kept = None  # the kept rows of partition `i - 1`
        for i, partition in enumerate(partitions):
            removed[i] = self._submit(
                kept, partition, removed[i], n_joins=n_joins, within=True, priority=-2 * i
            )
            later_partitions = range(i + 1, len(partitions)) if i else ()
            for j in later_partitions:
                removed[j] = self._submit(
                    kept,
                    partitions[j],
                    removed[j],
                    n_joins=n_joins,
                    within=False,
                    priority=-2 * i - 1,
                )
            if i + 1 < len(partitions):
                kept = self.submitter.submit(_without, partition, removed[i])
        return removed


def _join_partitions(
    options: Opaque,
    n_matchable: int,
    earlier: Partition | None,
    partition: Partition,
    removed: Removed | None = None,
) -> Removed:
    """Deduplicate a partition's rows that are not yet `removed`. Returns all its removed rows."""
    template, task, route = options.value
    removed = removed or Removed()
    partition = _without(partition, removed)
    n_rows = len(partition.rows)
    n_reference = len(earlier.rows) if earlier else 0
    if not n_rows or not (n_reference or task.within):
        return removed
    if earlier:
        partition = Partition(
            np.concatenate([earlier.positions, partition.positions]),
            np.concatenate([earlier.rows, partition.rows]),
        )
    corpus = Corpus(template.source(partition.rows), n_reference, n_rows)
    nearest = bool(n_reference and partition.positions[n_reference - 1] < n_matchable)
    task = task._replace(order=np.arange(n_rows), nearest=nearest)
    run = Run.nested(route=route)
    witnesses, certain = find_witnesses_in_memory(corpus, task, run)
    rows = np.flatnonzero(witnesses.items >= 0)
    newly_removed = Removed(
        positions=partition.positions[rows],
        witnesses=partition.positions[witnesses.items[rows]],
        distances=witnesses.distances[rows],
        queries=run.queries,
        certain=certain,
    )
    return combine(n_matchable, removed, newly_removed)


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
    distinct_positions, first = np.unique(positions[best_first], return_index=True)
    return Removed(
        positions=distinct_positions,
        witnesses=witnesses[best_first[first]],
        distances=distances[best_first[first]],
        queries=sum(queries),
        certain=all(certain),
    )
