"""Deduplicates on a Dask cluster. The rows stay on the workers, and only removals come back.

The order is cut into blocks. Each block meets the blocks of `against`, then the kept rows of each
earlier block in turn, and at last itself. So the first row that removes another is its earliest
one, as in the one-by-one loop. A meeting is a deduplication in memory with a seed of its own,
which Dask may repeat on any worker.
"""

import contextlib
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from sublinear._input.duplicates import Corpus
from sublinear._input.items.metrics import Metric
from sublinear._input.items.source import Source
from sublinear._input.networks.nodes import Nodes
from sublinear._input.stored.cluster import Opaque, current_client, sent
from sublinear._input.stored.sliced import Sliced
from sublinear._input.stored.stack import Stack
from sublinear._scan.protocols import Witnesses
from sublinear._support.arrays import Floats, Indices, Rows, frozen
from sublinear._support.run import UNLIMITED, Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .engines import Task, settle

_FEWEST_ROWS = 1024  # for which a block is cut in two, just to share the work
_THREAD_MEMORY = 2**32  # bytes, for workers that have no limit


class Block(NamedTuple):
    """Rows, and their ascending positions among those of `against` and then the order."""

    positions: Indices
    rows: Rows

    def without(self, removed: "Removed") -> "Block":
        """The rows that are left."""
        if not len(removed.positions):
            return self
        left = np.ones(len(self.rows), bool)
        left[np.searchsorted(self.positions, removed.positions)] = False
        return Block(self.positions[left], self.rows[left])


class Removed(NamedTuple):
    """The rows of one block that are gone so far, and their witnesses, by position."""

    positions: Indices = np.empty(0, np.int64)
    witnesses: Indices = np.empty(0, np.int64)
    distances: Floats = np.empty(0)
    queries: int = 0
    certain: bool = True


class Meeting(NamedTuple):
    """What all meetings share."""

    blank: Dense | Bits
    metric: Metric
    radius: float
    delta: float  # of each
    seed: int


def settle_on_cluster(
    stack: Stack, task: Task, memory: int | None, run: Run
) -> tuple[Witnesses, bool]:
    """As `settle`. `memory` is that of one meeting; by default, half of a worker thread's."""
    client, given = current_client(), stack.given
    witnesses, certain = Witnesses.blank(given + stack.X.n), True

    def items(positions: Indices) -> Indices:
        return np.where(
            positions < given, positions, task.order[(positions - given).clip(0)] + given
        )

    with contextlib.ExitStack() as cleanup:
        for side in stack.sides:
            cleanup.enter_context(side.blaming())
        futures = _Wavefront(client, stack, task, memory, run).futures()
        cleanup.callback(client.cancel, futures)
        for future in futures:
            removed = future.result()
            gone, certain = items(removed.positions), certain and removed.certain
            witnesses.items[gone] = items(removed.witnesses)
            witnesses.distances[gone] = removed.distances
            run.count(removed.queries)
    return witnesses, certain


class _Wavefront:
    """Submits the tasks one by one, so that no graph is large."""

    def __init__(self, client: Any, stack: Stack, task: Task, memory: int | None, run: Run) -> None:
        self._client, self._stack, self._task, self._run = client, stack, task, run
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        each = [(it["memory_limit"] or _THREAD_MEMORY) // it["nthreads"] for it in workers]
        self._memory = memory or min(each, default=_THREAD_MEMORY) // 2
        busy = 2 * max(sum(it["nthreads"] for it in workers), 2) + 2  # blocks
        self._edges = self._cut(stack.X.n, busy)
        blocks = len(self._edges) - 1
        self._given_edges = self._cut(stack.given, -(-busy // blocks))
        meetings = blocks * (len(self._given_edges) - 1) + task.within * (blocks**2 // 2 + 1)
        terms = task.radius, task.delta / max(meetings, 1), int(task.rng.integers(2**63))
        self._meeting, self._numbers = (
            Opaque(Meeting(stack.X.blank, stack.X.metric, *terms)),
            count(),
        )

    def _cut(self, n: int, wanted: int) -> list[int]:
        """The edges of the blocks. A meeting holds two, a copy of both, and their codes."""
        most = max(self._memory // (6 * (self._stack.X.blank.left.nbytes + 100)), _FEWEST_ROWS)
        blocks = max(-(-n // most), min(wanted, n // _FEWEST_ROWS))
        return [n * k // max(blocks, 1) for k in range(blocks + 1)]

    def _submit(self, priority: int, function: Any, *args: Any) -> Any:
        return self._client.submit(function, *args, priority=priority, pure=False)

    def _meet(self, priority: int, earlier: Any, block: Any, removed: Any, within: bool) -> Any:
        number = next(self._numbers)
        return self._submit(priority, _meet, self._meeting, number, earlier, block, removed, within)

    def futures(self) -> list[Any]:
        """The removals from each block. Meetings with more waiting behind them go first."""
        stack, order = self._stack, self._task.order
        shuffled = order if (order[:-1] > order[1:]).any() else None
        blocks = self._blocks(stack.X, shuffled, self._edges, stack.given)
        given = self._blocks(stack.against, None, self._given_edges, 0) if stack.against else []
        removed = [
            self._submit(
                0, _first, block, *(self._meet(-j, it, block, None, False) for it in given)
            )
            for j, block in enumerate(blocks)
        ]
        kept = None
        for i in range(len(blocks) if self._task.within else 0):
            removed[i] = self._meet(-2 * i, kept, blocks[i], removed[i], True)
            for j in range(i + 1, len(blocks) if i else 0):
                removed[j] = self._meet(-2 * i - 1, kept, blocks[j], removed[j], False)
            if i + 1 < len(blocks):
                kept = self._submit(1, Block.without, blocks[i], removed[i])
        return removed

    def _blocks(self, side: Sliced, order: Indices | None, edges: list[int], first: int) -> Any:
        """Each chunk gives a piece to each block that has rows of it."""
        starts, ends, chunks = zip(*side.lazy_rows(self._run), strict=True)
        ranks: Any = [Opaque(start) for start in starts]
        spans = list(zip(starts, ends, strict=True))
        if order is not None:
            rank_of = np.empty(side.n, np.int32 if side.n < 2**31 else np.int64)
            rank_of[order] = np.arange(side.n, dtype=rank_of.dtype)
            ranks = self._client.compute(sent([rank_of[slice(*span)] for span in spans]))
        pieces: list[list[Any]] = [[] for _ in pairwise(edges)]
        for chunk, its, span in zip(self._client.compute(list(chunks)), ranks, spans, strict=True):
            some = np.arange(*span) if order is None else rank_of[slice(*span)]
            for j in np.flatnonzero(np.bincount(np.searchsorted(edges, some, "right") - 1)):
                pieces[j].append(self._submit(1, _piece, chunk, its, *edges[j : j + 2]))
        return [self._submit(1, _joined, first, *some) for some in pieces]


def _piece(rows: Rows, ranks: Opaque, start: int, end: int) -> Block:
    """The rows that have these ranks. A number stands for the ranks that count up from it."""
    if isinstance(low := ranks.value, int):
        start, end = max(start, low), min(end, low + len(rows))
        return Block(np.arange(start, end), rows[start - low : end - low])
    chosen = (start <= ranks.value) & (ranks.value < end)
    return Block(ranks.value[chosen], rows[chosen])


def _joined(first: int, *pieces: Block) -> Block:
    low, size = min(int(it.positions.min()) for it in pieces), sum(len(it.rows) for it in pieces)
    rows = np.empty((size, pieces[0].rows.shape[1]), pieces[0].rows.dtype)
    for piece in pieces:
        rows[piece.positions - low] = piece.rows
    return Block(first + low + np.arange(size), rows)


def _meet(
    shared: Opaque,
    number: int,
    earlier: Block | None,
    block: Block,
    removed: Removed | None,
    within: bool,
) -> Removed:
    """Clean what is left of a block against earlier rows, and perhaps within itself."""
    (blank, metric, radius, delta, seed), removed = shared.value, removed or Removed()
    block, given = block.without(removed), len(earlier.rows) if earlier else 0
    if not (n := len(block.rows)) or not (given or within):
        return removed
    if earlier:
        block = Block(*map(np.concatenate, zip(earlier, block, strict=True)))
    source = Source.of_rows(
        blank._replace(left=frozen(block.rows), right=frozen(block.rows)), metric
    )
    task = Task(radius, np.arange(n), within, delta, np.random.default_rng([seed, number]))
    run = Run.inside(None, UNLIMITED)
    (items, distances), certain = settle(Corpus(source, given, Nodes(n)), task, run)
    gone = np.flatnonzero(items >= 0)
    found = block.positions[gone], block.positions[items[gone]], distances[gone]
    return _first(None, removed, Removed(*found, run.queries, certain))


def _first(after: Block | None, *found: Removed) -> Removed:
    """For each row, the first of its removals. It waits for a block, so that each is checked."""
    *arrays, queries, certain = zip(Removed(), *found, strict=True)
    positions, witnesses, distances = map(np.concatenate, arrays)
    positions, first = np.unique(positions, return_index=True)
    return Removed(positions, witnesses[first], distances[first], sum(queries), all(certain))
