"""Settles every row: by one join where hashing pays, and what is left by meetings."""

import contextlib

import numpy as np
from numpy.typing import NDArray

from sublinear._dedup.engines import Task
from sublinear._scan.protocols import Witnesses
from sublinear._scan.streaming.passes import index_in_list
from sublinear._scan.tuning import has_cells
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import Memo
from sublinear_kernels.mis.truncated_lists import greedy_on_truncated_lists

from .blocks import Future, Span, TaskSubmitter
from .blockwise import BlockJoin
from .lsh_join import LIST, best_option, near_pairs


def find_witnesses_on_dask(
    stack: ConcatenatedRows, task: Task, memory: int | None, run: Run
) -> tuple[Witnesses, bool]:
    """As `find_witnesses`. `memory` is that of one task."""
    with contextlib.ExitStack() as context:
        for side in stack.sides:
            context.enter_context(side.blaming())
        submitter = context.enter_context(TaskSubmitter(stack.X.blank.query_rows.nbytes, memory))
        (ledger := _Driver(submitter, stack, task, run)).find_witnesses()
    (items, distances), n_reference = ledger.witnesses, stack.n_reference
    ids = task.order_with_reference(n_reference)
    witnesses, gone = Witnesses.blank(len(ids)), np.flatnonzero(items >= 0)
    witnesses.items[ids[gone]] = ids[items[gone]]
    witnesses.distances[ids[gone]] = distances[gone]
    return witnesses, ledger.certain


class _Driver:
    """What the client knows, by position. Half of `delta` is the join's, and half the meetings'."""

    def __init__(
        self, submitter: TaskSubmitter, stack: ConcatenatedRows, task: Task, run: Run
    ) -> None:
        self._submitter, self._stack, self._run = submitter, stack, run
        self._task, self._n_reference = task._replace(delta=task.delta / 2), stack.n_reference
        self._form = stack.X.form
        self._meetings = BlockJoin(
            submitter, self._form, task.radius, task.delta / 4, task.rng, task.force_hashing
        )
        self.witnesses, self.certain = Witnesses.blank(stack.n_reference + stack.X.n), True

    def find_witnesses(self) -> None:
        submitter, task, n_reference, form = (
            self._submitter,
            self._task,
            self._n_reference,
            self._form,
        )
        chunks = [submitter.chunks(side, self._run) for side in self._stack.sides]
        spatial = has_cells(form.source(form.blank.query_rows), task.radius)
        every = [chunk for some in chunks for chunk in some]
        option = (
            None if spatial else best_option(submitter, every, n_reference, form, task, self._run)
        )
        wanted = 1 if spatial else 2 * submitter.threads + 2 * (option is None)
        order = task.order if (task.order[:-1] > task.order[1:]).any() else None
        blocks = submitter.in_place(chunks[-1], n_reference) if option and order is None else None
        blocks = blocks or submitter.blocks(chunks[-1], order, n_reference, wanted)
        others = (
            submitter.blocks(chunks[0], None, 0, -(-wanted // len(blocks))) if n_reference else []
        )
        del chunks, every  # so that the workers may drop them
        if option:
            pairs = near_pairs(submitter, others + blocks, n_reference, form, option, task)
            self.certain = task.delta == 0
            self._finish(others + blocks, self._by_lists(blocks, pairs))
            return
        ours = [span.future for span in blocks]
        removed = self._meetings.against([span.future for span in others], ours)
        removed = self._meetings.within(ours, removed) if task.within else removed
        del blocks, others, ours
        self._note(removed)

    def _note(self, removed: list[Future]) -> None:
        items, distances = self.witnesses
        for future in removed:
            pairs = future.result()
            items[pairs.rows], distances[pairs.rows] = pairs.neighbours, pairs.distances
            self.certain &= pairs.certain
            self._run.count(pairs.queries)

    def _by_lists(self, blocks: list[Span], futures: list[Future]) -> NDArray[np.bool_]:
        """Run the greedy on the near pairs. Returns the positions that they leave open."""
        (items, distances), n_reference = self.witnesses, self._n_reference
        unknown = len(items)  # a position that is never settled
        memo = Memo(
            np.ones(unknown - n_reference + 1, np.uint32),
            np.zeros(unknown - n_reference + 1, np.uint32),
        )
        lists, start = np.empty((unknown, LIST), np.int32), np.empty(unknown, np.int32)
        for (low, high, _), future in zip(blocks, futures, strict=True):
            rows, neighbours, gaps, full, queries = future.result()
            self._run.count(queries)
            own = np.arange(low, high, dtype=np.uint32)
            lists[low:high] = own[:, None]
            lists[full] = unknown
            lists[rows, index_in_list(rows)] = neighbours
            greedy_on_truncated_lists(
                own, n_reference, lists, start, memo, np.empty(len(own), np.uint8)
            )
            found = (memo.maybe[rows - n_reference] == 0) & (start[rows] == neighbours)
            items[rows[found]], distances[rows[found]] = neighbours[found], gaps[found]
        return np.concatenate([np.zeros(n_reference, bool), (memo.maybe != memo.sure)[:-1]])

    def _finish(self, blocks: list[Span], open_: NDArray[np.bool_]) -> None:
        """An open row's witness is its first neighbour among the known members, or another open
        row. So the greedy on just those rows settles it."""
        if not open_.any():
            return
        submitter, (items, distances), n_reference = (
            self._submitter,
            self.witnesses,
            self._n_reference,
        )
        members = (items < 0) & ~open_
        members[np.flatnonzero(open_)[-1] if self._task.within else n_reference :] = False
        self._note(
            self._meetings.against(
                submitter.thinned(blocks, members), submitter.packed(blocks, open_)
            )
        )
        open_ &= (items < 0) | (items >= n_reference)
        if self._task.within and open_.any():
            open_[items[open_ & (items >= 0)]] = True
            items[open_], distances[open_] = -1, 0
            rest = submitter.packed(blocks, open_)
            self._note(self._meetings.within(rest, [None] * len(rest)))
            items[members], distances[members] = -1, 0  # they stay even if the join has failed
