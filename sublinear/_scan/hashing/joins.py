"""An LSH similarity join: finds the earliest neighbours of many items at once.

Hash tables are built, searched and dropped a few at a time, so memory does not grow with their
number. `sublinear_kernels.hashing` defines positions, entries and the layout of sketches.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.protocols import NO_PARENTS
from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import FIBONACCI_MULTIPLIER
from sublinear_kernels.distance.spaces import RowSpace, Unmeasured
from sublinear_kernels.hashing import buckets, sorting
from sublinear_kernels.hashing.candidates import Join
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .bitmaps import BitmapSearch
from .families import Entries, Sketches, sketches_shape
from .parameters import Round
from .planning import BitmapPlan, LSHPlan, TablePlan, Work, bucket_bits

LIST_SIZE = 8  # the most neighbours that a join finds for a query point

_BATCH_ENTRIES = 2**16
_BATCH_QUERY_POINTS = 2**17  # whose selected bits are held at once
_TABLES_AT_ONCE = 4  # that are sorted in parallel; each takes 4 bytes an entry
_MIN_TASK_NS = 500_000  # the least work that is worth a task on another thread
_MAX_TASKS = 256  # for one table


class _HashTable(NamedTuple):
    entries: Entries  # sorted by bucket
    bucket_ends: NDArray[np.uint32]


@dataclass(eq=False)
class Joiner:
    """Holds the sketches of the items `ids`, and names the items by their positions in `ids`.

    After a join, row `v` of `lists` has the earliest neighbours of query point `v` among the
    positions from its `start` up to `v`. A row with too few neighbours is padded with `v`.
    """

    space: RowSpace | Unmeasured
    radius: float
    ids: Indices
    plan: LSHPlan
    sketches: Sketches
    rng: np.random.Generator
    list_size: int = LIST_SIZE
    shard: tuple[int, int] = 0, 1  # of the tables, which a cluster divides: `(number, n_shards)`
    bitmaps: BitmapSearch | None = None  # for a `BitmapPlan`

    def __post_init__(self) -> None:
        self.lists = np.empty((len(self.ids), self.list_size), np.int32)
        self._seed = int(self.rng.integers(2**63))  # fixes the bucket keys of all tables
        self._state = Join(
            ids=self.ids,
            sketches=self.sketches,
            radius=self.radius,
            sketch_limit=0,  # each search sets its own, and its own `db_end`
            db_end=0,
            start=np.zeros(len(self.ids), np.int32),
            lists=self.lists,
            n_neighbours=1,
            parents=NO_PARENTS,
            witnesses=NO_WITNESSES,
        )

    @classmethod
    def of_items(
        cls,
        space: RowSpace,
        radius: float,
        ids: Indices,
        plan: LSHPlan,
        rng: np.random.Generator,
        run: Run,
    ) -> Self:
        """Sketch the items, with newly drawn hash functions."""
        sketches = run.zeros(sketches_shape(plan.words, len(ids)), np.uint64)
        if isinstance(plan, BitmapPlan):
            bitmaps = BitmapSearch(plan.family, plan.words, rng)
            return cls(space, radius, ids, plan, sketches, rng, bitmaps=bitmaps)
        plan.family.sketch(ids, sketches, rng, run)
        return cls(space, radius, ids, plan, sketches, rng)

    def join(
        self,
        entries: Entries,
        start: NDArray[np.integer] | int,
        db_end: int,
        n_neighbours: int,
        work: Work,
        run: Run,
        table_fraction: float = 1.0,
        witnesses: Witnesses = NO_WITNESSES,
    ) -> None:
        """List `n_neighbours` for each query point among the ascending `entries`.

        Its neighbours lie from its `start` up to `db_end`. With a `table_fraction` below 1, a join
        through hash tables is partial, and has no guarantee of recall. Matches are recorded in
        `witnesses`, and position 0 stands for them in the lists.
        """
        query_positions = entries[entries & 1 != 0] >> 1
        self._state.start[query_positions] = start
        for first in range(0, len(query_positions), _BATCH_ENTRIES):
            batch = query_positions[first : first + _BATCH_ENTRIES]
            self.lists[batch] = batch[:, None]
        state = self._state._replace(db_end=db_end, n_neighbours=n_neighbours, witnesses=witnesses)
        self._join(state, entries, work, table_fraction, run)
        if witnesses.n_reference:
            self.lists[query_positions[witnesses.are_matched(self.ids[query_positions])]] = 0

    def union(self, ends: Indices, parents: Indices, work: Work, run: Run) -> None:
        """Merge each position `v` with its neighbours before `ends[v]`, which is at most `v`.

        `parents` is a union-find structure on the items.
        """
        self.lists[:, 0] = ends
        entries = 2 * np.arange(len(ends), dtype=np.uint32) + (ends > 0)
        state = self._state._replace(db_end=int(ends.max()), parents=parents)
        self._join(state, entries, work, 1.0, run)

    def _join(self, join: Join, entries: Entries, work: Work, fraction: float, run: Run) -> None:
        if isinstance(self.plan, BitmapPlan):
            return self._search_bitmaps(self.plan, join, entries, run)
        self._search_tables(self.plan, join, entries, work, fraction, run)
        inner = self.plan.family.inner
        if self.plan.inner and inner and fraction == 1:
            inner_entries = entries[inner.mask[self.ids[entries >> 1]]]
            if len(inner_entries):
                inner_work = work.among(len(inner_entries) / len(entries))
                self._search_tables(self.plan.inner, join, inner_entries, inner_work, 1.0, run)

    def _search_bitmaps(self, plan: BitmapPlan, join: Join, entries: Entries, run: Run) -> None:
        """Add to the lists the neighbours that pass the filter for each query point."""
        assert self.bitmaps and not isinstance(self.space, Unmeasured)
        positions = (entries[entries & 1 != 0] >> 1).astype(np.int64)
        groups = [positions]
        if plan.family.inner:
            is_inner = plan.family.inner.mask[self.ids[positions]]
            groups = [positions[~is_inner], positions[is_inner]]
        for group, tests in zip(groups, plan.filters, strict=True):
            join = join._replace(sketch_limit=tests.sketch_limit)
            for first in range(0, len(group), _BATCH_QUERY_POINTS):
                batch = group[first : first + _BATCH_QUERY_POINTS]
                self.bitmaps.search(self.space, join, tests, batch, entries, run)

    def _search_tables(
        self, plan: TablePlan, join: Join, entries: Entries, work: Work, fraction: float, run: Run
    ) -> None:
        """Add to the lists the neighbours that a `fraction` of one plan's tables find."""
        join_ns, params = plan.best_for(work)
        value_bits = plan.family.bound.value_bits
        rounds = params.draw_rounds(plan.words, value_bits, self._seed) if params.key_bits else []
        shard, n_shards = self.shard
        rounds = rounds[len(rounds) * shard // n_shards : len(rounds) * (shard + 1) // n_shards]
        join = join._replace(sketch_limit=plan.feasible.sketch_limit)
        common = buckets.Tables(plan.feasible.prefix_limit, *self._key_masks(rounds))
        # Both the number of tasks and their size grow with the work in a table.
        table_ns = join_ns / params.n_tables
        n_tasks = int(min(max(table_ns / _MIN_TASK_NS, 1) ** 0.7, _MAX_TASKS))
        if n_tasks > 1:
            n_tasks += n_tasks % 2
        tables: Iterable[_HashTable] = [_HashTable(entries, np.array([len(entries)], np.uint32))]
        if rounds:
            rounds = rounds[: math.ceil(fraction * len(rounds))]
            n_bits = bucket_bits(params, len(entries))
            tables = self._build_tables(entries, rounds, n_bits, run, parallel=n_tasks > 1)

        def search(number: int, table: _HashTable, offsets: tuple[int, int]) -> None:
            n_evals = buckets.search_buckets(
                space=self.space,
                join=join,
                tables=common,
                table=number,
                entries=table.entries,
                bucket_ends=table.bucket_ends,
                cursor=offsets[0],
                end=offsets[1],
                tile=buckets.blank_tile(),
                stop=run.stop,
            )
            run.count(n_evals)

        # Each query point is in one range of a table, so no two threads write to one list. The
        # ranges do not depend on the number of threads, and so neither does the count of queries.
        ranges = list(pairwise(len(entries) * k // n_tasks for k in range(n_tasks + 1)))[::-1]
        for number, table in enumerate(tables):
            empty = None if number else (0, 0)
            run.map(partial(search, number, table), ranges, long=n_tasks > 1, empty=empty)

    def _key_masks(self, rounds: list[Round]) -> tuple[NDArray[np.uint64], Indices]:
        """The `key_masks` and `first_table` of `Tables`. No rounds give one empty key."""
        table_words = np.array([word for word, keys in rounds for _ in keys] or [0])
        masks = np.zeros((SEGMENT_WORDS, len(table_words)), np.uint64)
        if rounds:
            all_keys = np.concatenate([keys for _, keys in rounds])
            masks[table_words % SEGMENT_WORDS, np.arange(len(table_words))] = _bit_masks(all_keys)
        segment_starts = SEGMENT_WORDS * np.arange(len(self.sketches) + 1)
        return masks, np.searchsorted(table_words, segment_starts)

    def _build_tables(
        self, entries: Entries, rounds: list[Round], n_bits: int, run: Run, *, parallel: bool
    ) -> Iterator[_HashTable]:
        """Yield a hash table of `2**n_bits` buckets for each key of each round."""
        permuted = np.empty(len(entries), np.uint64)  # the current round's word of each entry

        def permute(word: int, lookup: NDArray[np.uint64], part: slice) -> None:
            sorting.permute_word(self.sketches, word, lookup, entries[part], permuted[part])

        def build(key_bits: int, key_number: int) -> _HashTable:
            # The bucket is the top `n_bits` of a product. That product hashes a longer key, and
            # only shifts any other key to the top.
            low_bit = key_number * key_bits
            factor = FIBONACCI_MULTIPLIER if key_bits > n_bits else 1 << (64 - key_bits - low_bit)
            table = _HashTable(np.empty_like(entries), np.zeros(2**n_bits, np.uint32))
            sorting.sort_entries(
                words=permuted,
                entries=entries,
                mask=np.uint64((2**key_bits - 1) << low_bit),
                factor=np.uint64(factor),
                shift=np.uint64(64 - n_bits),
                bucket_ends=table.bucket_ends,
                out=table.entries,
            )
            return table

        for word, keys in rounds:
            n_keys, key_bits = keys.shape
            lookup = _permutation_lookup(keys.ravel())
            run.split(partial(permute, word, lookup), len(entries), _BATCH_ENTRIES)
            for key_numbers in np.array_split(range(n_keys), -(-n_keys // _TABLES_AT_ONCE)):
                yield from run.map(partial(build, key_bits), key_numbers.tolist(), long=parallel)


def _bit_masks(bit_numbers: Indices) -> NDArray[np.uint64]:
    """For each row of distinct bit numbers, the word in which those bits are set."""
    return np.asarray((np.uint64(1) << bit_numbers.astype(np.uint64)).sum(axis=1))


def _permutation_lookup(source_bits: Indices) -> NDArray[np.uint64]:
    """The look-up table with which `permute_word` moves bit `source_bits[k]` to bit `k`."""
    moved = np.zeros(64, np.uint64)  # by input bit, the output bit that it sets
    moved[source_bits] = _bit_masks(np.arange(len(source_bits))[:, None])
    lookup = np.zeros((8, 1), np.uint64)
    for bit in range(8):  # each step doubles the values of a byte that are covered
        lookup = np.hstack([lookup, lookup | moved[bit::8, None]])
    return lookup.ravel()
