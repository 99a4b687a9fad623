"""Rows on the workers, in blocks. A row's position is its place in `against` and then the order."""

import weakref
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sublinear._storage.chunked_reader import ChunkedReader
from sublinear._storage.dask_client import Opaque, current_client, sent
from sublinear._support.arrays import Indices, Rows
from sublinear._support.run import Run

Future = Any

_FEWEST_ROWS, _MOST_ROWS = 2**10, 2**24  # of a block
_AT_ONCE = 512  # chunks in one graph
_THREAD_MEMORY = 2**32  # bytes, for workers that have no limit


class Block(NamedTuple):
    """Rows, by ascending position."""

    positions: Indices
    rows: Rows

    def among(self, chosen: Any) -> "Block":
        """Some of the rows."""
        return Block(self.positions[chosen], self.rows[chosen])


class Span(NamedTuple):
    """A future of the rows from `start` up to `end`."""

    start: int
    end: int
    future: Future


class TaskSubmitter:
    """A context manager that submits tasks one by one, so that no graph is large.

    `memory` is that of one task: by default, half of a worker thread's share.
    """

    def __init__(self, row_bytes: int, memory: int | None) -> None:
        self._client, self._futures = current_client(), weakref.WeakSet[Future]()
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        each = [(it["memory_limit"] or _THREAD_MEMORY) // it["nthreads"] for it in workers]
        self.threads = max(sum(it["nthreads"] for it in workers), 1)
        self.memory = memory or min(each, default=_THREAD_MEMORY) // 2
        most = self.memory // (6 * (row_bytes + 100))  # two blocks, a copy of both, and codes
        self._most_rows = min(max(most, _FEWEST_ROWS), _MOST_ROWS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """A traceback would keep the futures, and with them the tasks."""
        for future in list(self._futures):
            future.release()

    def submit(self, function: Any, *args: Any, priority: int = 0) -> Future:
        """One task."""
        self._futures.add(it := self._client.submit(function, *args, priority=priority, pure=False))
        return it

    def _computed(self, lazy: Sequence[Any]) -> list[Future]:
        parts = [list(lazy[at : at + _AT_ONCE]) for at in range(0, len(lazy), _AT_ONCE)]
        self._futures.update(futures := [it for part in parts for it in self._client.compute(part)])
        return futures

    def cut(self, n: int, wanted: int) -> list[int]:
        """The edges of as many blocks as are wanted, or as memory demands."""
        blocks = max(-(-n // self._most_rows), min(wanted, n // _FEWEST_ROWS))
        return [n * k // max(blocks, 1) for k in range(blocks + 1)]

    def chunks(self, side: ChunkedReader, run: Run) -> list[Span]:
        """An input's checked rows, as they are stored."""
        starts, ends, lazy = zip(*side.lazy_rows(run), strict=True)
        return list(map(Span, starts, ends, self._computed(lazy)))

    def blocks(
        self, chunks: list[Span], order: Indices | None, first: int, wanted: int
    ) -> list[Span]:
        """Shuffle chunks into blocks of an order, whose positions begin at `first`."""
        edges = self.cut(n := chunks[-1].end, wanted)
        ranks: Any = [Opaque(chunk.start) for chunk in chunks]
        if order is not None:
            rank_of = np.empty(n, np.int32 if n < 2**31 else np.int64)
            rank_of[order] = np.arange(n, dtype=rank_of.dtype)
            ranks = self._computed(sent([rank_of[start:end] for start, end, _ in chunks]))
        pieces: list[list[Future]] = [[] for _ in pairwise(edges)]
        for (start, end, chunk), its in zip(chunks, ranks, strict=True):
            some = np.arange(start, end) if order is None else rank_of[start:end]
            for j in np.flatnonzero(np.bincount(np.searchsorted(edges, some, "right") - 1)):
                pieces[j].append(self.submit(_piece, chunk, its, *edges[j : j + 2], first))
        return [
            Span(first + start, first + end, self.submit(_joined, *some))
            for (start, end), some in zip(pairwise(edges), pieces, strict=True)
        ]

    def in_place(self, chunks: list[Span], first: int) -> list[Span] | None:
        """Each chunk as a block, so that no row moves; or None if the chunks do not suit."""
        largest = max(end - start for start, end, _ in chunks)
        even = self.threads * largest <= chunks[-1].end  # enough to keep all threads busy
        if not (even and largest <= self._most_rows and len(chunks) <= 16 * self.threads):
            return None
        return [
            Span(
                first + start,
                first + end,
                self.submit(_piece, it, Opaque(start), start, end, first),
            )
            for start, end, it in chunks
        ]

    def thinned(
        self, blocks: list[Span], chosen: NDArray[np.bool_], first: int = 0
    ) -> list[Future]:
        """What each block has of the positions that are chosen, counted from `first`, if any."""
        spans = [
            (max(first - start, 0), max(start - first, 0), max(end - first, 0))
            for start, end, _ in blocks
        ]
        return [
            self.submit(_chosen, block.future, skipped, Opaque(np.packbits(chosen[low:high])))
            for block, (skipped, low, high) in zip(blocks, spans, strict=True)
            if chosen[low:high].any()
        ]

    def packed(self, blocks: list[Span], chosen: NDArray[np.bool_]) -> list[Future]:
        """The same, in as few blocks as memory allows."""
        positions = np.flatnonzero(chosen)
        ends = [
            positions[[low, high - 1]].tolist()
            for low, high in pairwise(self.cut(len(positions), 1))
        ]
        return [
            self.submit(_joined, *self.thinned(blocks, chosen[first : last + 1], first))
            for first, last in ends
        ]


def _piece(rows: Rows, ranks: Opaque, start: int, end: int, first: int) -> Block:
    """The rows that have these ranks. A number stands for the ranks that count up from it."""
    if isinstance(low := ranks.value, int):
        start, end = max(start, low), min(end, low + len(rows))
        return Block(first + np.arange(start, end), rows[start - low : end - low])
    chosen = (start <= ranks.value) & (ranks.value < end)
    return Block(first + ranks.value[chosen].astype(np.int64), rows[chosen])


def _chosen(block: Block, first: int, bits: Opaque) -> Block:
    return block.among(first + np.flatnonzero(np.unpackbits(bits.value)))


def _joined(*pieces: Block) -> Block:
    """One block of the rows of all."""
    if len(pieces) == 1 and (np.diff(pieces[0].positions) > 0).all():
        return pieces[0]
    positions = np.sort(np.concatenate([piece.positions for piece in pieces]), kind="stable")
    rows = np.empty((len(positions), pieces[0].rows.shape[1]), pieces[0].rows.dtype)
    for piece in pieces:
        rows[np.searchsorted(positions, piece.positions)] = piece.rows
    return Block(positions, rows)
