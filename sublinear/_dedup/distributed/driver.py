"""The client's side of deduplication on Dask.

If LSH pays, one distributed join decides nearly all rows, and partition joins decide the rest.
Otherwise partition joins decide all rows.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sublinear._dedup.engines import Task
from sublinear._scan.streaming.passes import index_in_list
from sublinear._scan.tuning import has_cells
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.permutations import ranks_by_item
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import Memo
from sublinear_kernels.mis.truncated_lists import greedy_on_truncated_lists
from sublinear_kernels.structures.witnesses import Witnesses

from .lsh_join import MAX_CANDIDATES, NearPairs, plan_join, submit_join
from .partitions import Future, PartitionJoin, Removed, Span, TaskSubmitter, combine

_JOIN_FRACTION = 0.9  # of delta


def find_witnesses_on_dask(
    stored: ConcatenatedRows, task: Task, memory: int | None, run: Run
) -> tuple[Witnesses, bool]:
    """As `find_witnesses_in_memory`. `memory` is the budget of one Dask task."""
    n_reference = stored.n_reference
    with TaskSubmitter(stored.X.template, memory, run) as submitter:
        driver = _Driver(submitter, task, n_reference, task.witnesses(stored.n, n_reference))
        driver.find_witnesses(stored)
    ids = driver.items_by_position()
    removed = np.flatnonzero(driver.witnesses.items >= 0)
    witnesses = Witnesses.empty(len(ids))
    witnesses.items[ids[removed]] = ids[driver.witnesses.items[removed]]
    witnesses.distances[ids[removed]] = driver.witnesses.distances[removed]
    return witnesses, driver.certain


@dataclass
class _Driver:
    """Submits the joins, and collects the `witnesses`, in which all rows are named by position."""

    submitter: TaskSubmitter
    task: Task
    n_reference: int
    witnesses: Witnesses
    certain: bool = True

    def items_by_position(self) -> Indices:
        return np.append(np.arange(self.n_reference), self.n_reference + self.task.order[:])

    def find_witnesses(self, stored: ConcatenatedRows) -> None:
        submitter = self.submitter
        task = self.task
        template = submitter.template
        reference = submitter.read_chunks(stored.against, 0) if stored.against else []
        chunks = submitter.read_chunks(stored.X, self.n_reference)
        plan = None
        n_partitions = 1  # a cell index takes about linear time, so more would only add joins
        if not has_cells(template.source(template.zero_row.query_rows), task.radius):
            join_task = task._replace(delta=_JOIN_FRACTION * task.delta)
            plan = plan_join(submitter, reference + chunks, join_task)
            n_partitions = 2 * submitter.n_threads + (0 if plan else 2)

        ids = self.items_by_position()
        is_shuffled = (ids[:-1] > ids[1:]).any()
        positions = ranks_by_item(ids, len(ids), submitter.run) if is_shuffled else None
        unmoved = submitter.chunks_as_partitions(chunks) if plan and not is_shuffled else None
        partitions = unmoved or submitter.shuffle_into_partitions(chunks, n_partitions, positions)
        if reference:
            n_partitions = -(-n_partitions // len(partitions))
            reference = submitter.shuffle_into_partitions(reference, n_partitions)
        del chunks, unmoved, ids, positions  # so that the workers and the client may drop them

        if plan:
            near_pairs = submit_join(submitter, reference + partitions, plan, task)
            self.certain = task.delta == 0
            undecided = self._greedy_on_near_pairs(partitions, near_pairs)
            self._decide_rest(reference + partitions, undecided)
            return
        partition_join = PartitionJoin(submitter, task, self.witnesses.n_reference)
        futures = [partition.future for partition in partitions]
        removed = partition_join.against([partition.future for partition in reference], futures)
        if task.within:
            removed = partition_join.within(futures, removed)
        del partitions, reference, futures
        self._collect(removed)

    def _collect(self, futures: list[Future]) -> None:
        """Wait for the results of partition joins, and record their witnesses."""
        for future in futures:
            self._record(future.result())

    def _record(self, removed: Removed) -> None:
        """Record witnesses, except where the row has a better match."""
        witnesses, distances, n_matchable, _ = self.witnesses
        matched = removed.positions[self.witnesses.are_matched(removed.positions)]
        if len(matched):
            known = Removed(matched, witnesses[matched], distances[matched])
            removed = combine(n_matchable, known, removed)
        witnesses[removed.positions] = removed.witnesses
        distances[removed.positions] = removed.distances
        self.certain &= removed.certain
        self.submitter.run.count(removed.queries)

    def _record_matches(self, pairs: NearPairs) -> Indices:
        """Record the nearest listed matches. Returns the rows that may have a nearer one."""
        n_matchable = self.witnesses.n_reference
        is_match = pairs.neighbours < n_matchable
        matches = pairs.rows[is_match], pairs.neighbours[is_match], pairs.distances[is_match]
        self._record(combine(n_matchable, Removed(*matches)))
        cut_short = pairs.truncated[pairs.last_candidates < n_matchable]
        return cut_short[self.witnesses.distances[cut_short] > 0]

    def _greedy_on_near_pairs(
        self, partitions: list[Span], futures: list[Future]
    ) -> NDArray[np.bool_]:
        """Run the greedy on each partition's `NearPairs`. Returns which positions are undecided."""
        witnesses, distances, *_ = self.witnesses
        n_reference = self.n_reference
        n_total = len(witnesses)
        # A truncated list is padded with an extra position that is never decided. A row that finds
        # no member before that padding stays undecided too.
        sentinel = n_total
        n_ranks = n_total - n_reference + 1
        memo = Memo(maybe=np.ones(n_ranks, np.uint32), sure=np.zeros(n_ranks, np.uint32))
        lists = np.empty((n_total, MAX_CANDIDATES), np.int32)
        undecided = np.zeros(n_total, bool)
        for (start, end, _), future in zip(partitions, futures, strict=True):
            pairs = future.result()
            self.submitter.run.count(pairs.queries)
            positions = np.arange(start, end, dtype=np.uint32)
            lists[start:end] = positions[:, None]
            lists[pairs.truncated] = sentinel
            lists[pairs.rows, index_in_list(pairs.rows)] = pairs.neighbours
            outcomes = np.empty(len(positions), np.int32)
            greedy_on_truncated_lists(positions, n_reference, lists, memo, outcomes)
            is_witness = outcomes[pairs.rows - start] == pairs.neighbours
            witnesses[pairs.rows[is_witness]] = pairs.neighbours[is_witness]
            distances[pairs.rows[is_witness]] = pairs.distances[is_witness]
            undecided[self._record_matches(pairs)] = True
        undecided[n_reference:] |= (memo.maybe != memo.sure)[:-1]
        return undecided

    def _decide_rest(self, partitions: list[Span], undecided: NDArray[np.bool_]) -> None:
        """Decide by partition joins the rows that the distributed join left undecided.

        The witness of such a row is its first neighbour among the known members, or else another
        undecided row. So it is enough to find those first neighbours, and then to run the greedy on
        them and the undecided rows. A row whose match may not be the nearest counts as undecided.
        """
        if not undecided.any():
            return
        submitter = self.submitter
        task = self.task._replace(delta=(1 - _JOIN_FRACTION) * self.task.delta)
        partition_join = PartitionJoin(submitter, task, self.witnesses.n_reference)
        witnesses = self.witnesses.items
        members = (witnesses < 0) & ~undecided
        members_end = np.flatnonzero(undecided)[-1] if task.within else self.n_reference
        members[members_end:] = False
        removed = partition_join.against(
            submitter.select(partitions, members), submitter.select_and_merge(partitions, undecided)
        )
        self._collect(removed)
        # A witness among the reference rows is final, since those rows come first. Under a recall,
        # any witness is, as searching again would be one more chance to miss it.
        is_final = (witnesses >= 0) & ((witnesses < self.n_reference) | task.per_pair)
        undecided &= ~is_final
        if task.within and undecided.any():
            first_neighbours = witnesses[undecided & (witnesses >= 0)]
            undecided[first_neighbours] = True
            witnesses[undecided] = -1
            rest = submitter.select_and_merge(partitions, undecided)
            self._collect(partition_join.within(rest, removed=[None] * len(rest)))
            # Other rows rely on the known members, so these stay even if the join missed a pair.
            witnesses[members] = -1
