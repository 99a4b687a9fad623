"""Finds the earliest neighbours of many items at once, a table at a time."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import RowSpace
from sublinear_kernels.hashing import buckets, sorting
from sublinear_kernels.hashing.tiles import HEAD

from .cost_model import LSHPlan, Work, bucket_bits
from .families import shape_of

LIST = 8  # neighbours

Entries = NDArray[np.uint32]

_SORTS = 4  # tables that are sorted at once; each takes 4 bytes an entry
_THREAD_WORTH = 500_000  # nanoseconds


class Joiner:
    """Sketches of the items `ids`, which are named by their positions there.

    After a join, each asker's row of `lists` has its earliest neighbours from its `start` on, and
    is filled up with the asker itself.
    """

    def __init__(
        self,
        space: RowSpace,
        radius: float,
        ids: Indices,
        option: LSHPlan,
        rng: np.random.Generator,
        run: Run,
    ) -> None:
        self.space, self.radius, self.ids, self.option = space, radius, ids, option
        self.sketches = run.zeros(shape_of(option.words, len(ids)), np.uint64)
        option.family.sketch(ids, self.sketches, rng, run)
        self._seed = int(rng.integers(2**63))  # it fixes the keys of every scheme
        self.start = np.zeros(len(ids), np.int32)
        self.lists = np.empty((len(ids), LIST), np.int32)
        self._compiled = False

    def join(
        self, entries: Entries, bound: int, wanted: int, work: Work, run: Run, share: float = 1.0
    ) -> None:
        """Find `wanted` neighbours for the askers among ascending `entries`, before `bound`.

        With only a `share` of the tables, it may miss any.
        """
        time, scheme = self.option.best_for(work)
        for at in range(0, len(entries), 2**16):
            askers = entries[at : at + 2**16]
            askers = askers[askers & 1 != 0] >> 1
            self.lists[askers] = askers[:, None]
        rounds = scheme.shuffles(self.option.words, self._seed) if scheme.key_bits else []
        shared = self.ids, self.sketches, self.radius, *self.option.menu[:2], *self._keys(rounds)
        join = buckets.Join(*shared, bound, self.start, self.lists, wanted)
        parts = int(min(max(time / scheme.tables / _THREAD_WORTH, 1) ** 0.7, 256))
        tables = [(entries, np.array([len(entries)], np.uint32))] if not rounds else []
        rounds = rounds[: math.ceil(share * len(rounds))]
        sorted_tables = self._tables(
            entries, rounds, bucket_bits(scheme, len(entries)), parts > 1, run
        )
        for table, bucketed in enumerate(chain(tables, sorted_tables)):
            self._search(join, table, bucketed, parts, run)

    def _keys(self, rounds: list[tuple[int, Indices]]) -> tuple[NDArray[np.uint64], Indices]:
        """The `keys` and `tables_before` of a `Join`. With no rounds, one key has no bits."""
        words = np.array([word for word, keys in rounds for _ in keys] or [0])
        masks = np.zeros((HEAD, len(words)), np.uint64)
        if rounds:
            every = np.concatenate([keys for _, keys in rounds])
            masks[words % HEAD, np.arange(len(words))] = _masks(every)
        return masks, np.searchsorted(words, HEAD * np.arange(len(self.sketches) + 1))

    def _tables(
        self, entries: Entries, rounds: list[tuple[int, Indices]], bits: int, long: bool, run: Run
    ) -> Iterator[tuple[Entries, Entries]]:
        """For each key, the entries in `2**bits` buckets, and where each bucket ends."""
        words = np.empty(len(entries) if rounds else 0, np.uint64)

        def shuffle(word: int, parts: NDArray[np.uint64], some: slice) -> None:
            sorting.shuffle_word(self.sketches, word, parts, entries[some], words[some])

        def sort(length: int, number: int) -> tuple[Entries, Entries]:
            """A key that is longer than `bits` is hashed; any other is only shifted."""
            low, out, ends = number * length, np.empty_like(entries), np.zeros(2**bits, np.uint32)
            factor = 0x9E3779B97F4A7C15 if length > bits else 1 << 64 - length - low
            key = tuple(map(np.uint64, (2**length - 1 << low, factor, 64 - bits)))
            sorting.sort_entries(words, entries, key, ends, out)
            return out, ends

        for word, keys in rounds:
            run.split(partial(shuffle, word, _parts(keys.ravel())), len(entries), 2**16)
            for wave in np.array_split(range(len(keys)), -(-len(keys) // _SORTS)):
                yield from run.map(partial(sort, keys.shape[1]), wave.tolist(), long=long)

    def _search(
        self,
        join: buckets.Join,
        table: int,
        bucketed: tuple[Entries, Entries],
        parts: int,
        run: Run,
    ) -> None:
        """An asker is in one part, so threads share nothing, and the queries never vary."""

        def search(part: tuple[int, int]) -> None:
            tile = buckets.blank_tile()
            run.count(
                buckets.search_buckets(self.space, join, table, bucketed, *part, tile, run.stop)
            )

        if not self._compiled:  # on this thread, which Ctrl-C can reach
            search((0, 0))
            self._compiled = True
        parts += parts % 2 * (parts > 1)
        cuts = [len(bucketed[0]) * k // parts for k in range(parts, -1, -1)]
        run.map(search, zip(cuts[1:], cuts, strict=False), long=parts > 1)


def _masks(keys: Indices) -> NDArray[np.uint64]:
    return np.asarray((np.uint64(1) << keys.astype(np.uint64)).sum(axis=1))


def _parts(bits: Indices) -> NDArray[np.uint64]:
    """What each byte of a word adds to the word in which `bits[k]` has moved to bit `k`."""
    adds = np.zeros(64, np.uint64)
    adds[bits] = _masks(np.arange(len(bits))[:, None])
    parts = np.zeros((8, 1), np.uint64)
    for bit in range(8):
        parts = np.hstack([parts, parts | adds[bit::8, None]])
    return parts.ravel()
