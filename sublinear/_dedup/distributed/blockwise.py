"""Deduplicates partitions by *partition joins*, as in a block nested-loop join.

A partition join is one task that deduplicates a partition against earlier rows with the engine in
memory. It chooses between exact search and LSH by itself, and has its own seed.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from sublinear._dedup.engines import Task, find_witnesses_in_memory
from sublinear._input.duplicates import Corpus
from sublinear._storage.conversion import RowTemplate
from sublinear._storage.dask_client import Opaque
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run

from .partitions import Future, Partition, TaskOptions, TaskSubmitter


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
