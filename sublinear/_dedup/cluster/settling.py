"""Settles every row: by one join where hashing pays, and what is left by meetings."""

import contextlib

import numpy as np
from numpy.typing import NDArray

from sublinear._dedup.engines import Task
from sublinear._input.stored.stack import Stack
from sublinear._scan.protocols import Witnesses
from sublinear._scan.tuning import has_cells
from sublinear._stored.passes import positions
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import Memo
from sublinear_kernels.mis.short_lists import settle_by_lists

from .blocks import Board, Future, Span
from .meetings import Meetings
from .tables import LIST, best_option, near_pairs


def settle_on_cluster(
    stack: Stack, task: Task, memory: int | None, run: Run
) -> tuple[Witnesses, bool]:
    """As `settle`. `memory` is that of one task."""
    with contextlib.ExitStack() as context:
        for side in stack.sides:
            context.enter_context(side.blaming())
        board = context.enter_context(Board(stack.X.blank.left.nbytes, memory))
        (ledger := _Ledger(board, stack, task, run)).settle()
    (items, distances), given = ledger.witnesses, stack.given
    ids = np.concatenate([np.arange(given), given + task.order])
    witnesses, gone = Witnesses.blank(len(ids)), np.flatnonzero(items >= 0)
    witnesses.items[ids[gone]] = ids[items[gone]]
    witnesses.distances[ids[gone]] = distances[gone]
    return witnesses, ledger.certain


class _Ledger:
    """What the client knows, by position. Half of `delta` is the join's, and half the meetings'."""

    def __init__(self, board: Board, stack: Stack, task: Task, run: Run) -> None:
        self._board, self._stack, self._run = board, stack, run
        self._task, self._given = task._replace(delta=task.delta / 2), stack.given
        self._form = stack.X.form
        self._meetings = Meetings(board, self._form, task.radius, task.delta / 4, task.rng)
        self.witnesses, self.certain = Witnesses.blank(stack.given + stack.X.n), True

    def settle(self) -> None:
        board, task, given, form = self._board, self._task, self._given, self._form
        chunks = [board.chunks(side, self._run) for side in self._stack.sides]
        indexed = has_cells(form.source(form.blank.left), task.radius)
        every = [chunk for some in chunks for chunk in some]
        option = None if indexed else best_option(board, every, given, form, task, self._run)
        wanted = 1 if indexed else 2 * board.threads + 2 * (option is None)
        order = task.order if (task.order[:-1] > task.order[1:]).any() else None
        blocks = board.in_place(chunks[-1], given) if option and order is None else None
        blocks = blocks or board.blocks(chunks[-1], order, given, wanted)
        others = board.blocks(chunks[0], None, 0, -(-wanted // len(blocks))) if given else []
        del chunks, every  # so that the workers may drop them
        if option:
            pairs = near_pairs(board, others + blocks, given, form, option, task)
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
        (items, distances), given = self.witnesses, self._given
        unknown = len(items)  # a position that is never settled
        memo = Memo(
            np.ones(unknown - given + 1, np.uint32), np.zeros(unknown - given + 1, np.uint32)
        )
        lists, start = np.empty((unknown, LIST), np.int32), np.empty(unknown, np.int32)
        for (low, high, _), future in zip(blocks, futures, strict=True):
            rows, neighbours, gaps, full, queries = future.result()
            self._run.count(queries)
            own = np.arange(low, high, dtype=np.uint32)
            lists[low:high] = own[:, None]
            lists[full] = unknown
            lists[rows, positions(rows)] = neighbours
            settle_by_lists(own, given, lists, start, memo, np.empty(len(own), np.uint8))
            found = (memo.maybe[rows - given] == 0) & (start[rows] == neighbours)
            items[rows[found]], distances[rows[found]] = neighbours[found], gaps[found]
        return np.concatenate([np.zeros(given, bool), (memo.maybe != memo.sure)[:-1]])

    def _finish(self, blocks: list[Span], open_: NDArray[np.bool_]) -> None:
        """An open row's witness is its first neighbour among the known members, or another open
        row. So the greedy on just those rows settles it."""
        if not open_.any():
            return
        board, (items, distances), given = self._board, self.witnesses, self._given
        members = (items < 0) & ~open_
        members[np.flatnonzero(open_)[-1] if self._task.within else given :] = False
        self._note(
            self._meetings.against(board.thinned(blocks, members), board.packed(blocks, open_))
        )
        open_ &= (items < 0) | (items >= given)
        if self._task.within and open_.any():
            open_[items[open_ & (items >= 0)]] = True
            items[open_], distances[open_] = -1, 0
            rest = board.packed(blocks, open_)
            self._note(self._meetings.within(rest, [None] * len(rest)))
            items[members], distances[members] = -1, 0  # they stay even if the join has failed
