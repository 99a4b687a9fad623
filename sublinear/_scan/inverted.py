"""Sets up the inverted index of sparse rows, and estimates from a sample what a search costs."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices, Masks, Zeros, aligned, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import metrics
from sublinear_kernels.distance.spaces import Space, SparseRows
from sublinear_kernels.scan import inverted
from sublinear_kernels.scan.prefix_filter import (
    LIST,
    N_LEVELS,
    SIZE,
    assign_lists,
    count_columns,
    select_tokens,
)

from .index import InMemoryScanner
from .layouts import Layout, Storage

# The least similarity is lowered by this much, which covers all rounding in sums of 10**9 weights.
_MARGIN = 1e-6
_MIN_SIMILARITY = 1e-3  # below this, nearly every column would be a token
_MAX_VALUE_RATIO = 1e100  # of the largest value to the smallest; sums of squares then stay finite
_BATCH_ENTRIES = 2**18  # of the rows that one thread takes at once
_MAX_COUNTING_THREADS = 4  # each of them hashes all the columns
_MAX_SIGNATURE_WORDS = 2**10

# Times on one core, fitted to whole calls on text. The work on a single thread counts twice.
_ENTRY_NS = 15.0  # to rank one entry of a row
_TOKEN_NS = 300.0  # for one token in a whole greedy, which stores it and looks it up a few times
_POSTING_NS = 15.0  # to read and test one

_MAX_TRIAL_ROWS = 2048
_MAX_TRIAL_POSTINGS = 2**17


class InvertedTimes(NamedTuple):
    """The modelled times of a greedy MIS of all rows, on one core."""

    linear_ns: float  # to choose, store and look up all the tokens
    pair_ns: float  # for each pair of a vertex and an earlier member, on average

    def nanoseconds(self, n_pairs: float) -> float:
        return self.linear_ns + self.pair_ns * n_pairs


class PrefixFilter:
    """Counts the columns of all of a source's rows. Any of those rows can then be given tokens."""

    def __init__(self, space: SparseRows, similarity: float, unit: float, run: Run) -> None:
        self.space = space
        self.similarity = similarity
        self.unit = unit
        self.counts, self.n_shared_columns = column_counts(space.indices, space.width, run)

    @classmethod
    def of(cls, source: Source, radius: float, run: Run) -> "PrefixFilter | None":
        """None unless the rows are sparse, and neighbours must have columns in common."""
        space = source.space
        if not isinstance(space, SparseRows) or not len(space.data) or source.n >= 2**30:
            return None
        similarity = _least_similarity(space.metric, radius) - _MARGIN
        if similarity < _MIN_SIMILARITY:
            return None
        if space.metric == metrics.JACCARD:
            return cls(space, similarity, 1.0, run)
        batches = np.array_split(space.data, len(space.data) // _BATCH_ENTRIES + 1)
        smallest = min(float(np.abs(batch).min()) for batch in batches)
        largest = max(float(space.data.max()), -float(space.data.min()))
        if smallest < 1e-300 or largest / smallest > _MAX_VALUE_RATIO:
            return None
        return cls(space, similarity, 1 / smallest, run)

    def layout(self, pair_ns: float, constant_time: bool, run: Run) -> "InvertedLayout":
        """The layout for all the rows. It frees the counts, so no more tokens can be made."""
        rows = self.row_tokens(np.arange(len(self.space.indptr) - 1), run)
        del self.counts
        n_slots = 3 * min(len(rows.tokens), self.n_shared_columns)
        return InvertedLayout(rows, n_slots, pair_ns, constant_time)

    def row_tokens(self, ids: Indices, run: Run) -> inverted.RowTokens:
        """The tokens of the ascending items `ids`. The other items get none."""
        n_items = len(self.space.indptr) - 1
        sizes = np.diff(self.space.indptr)
        indptr = np.zeros(n_items + 1, np.int64)
        signatures = aligned((n_items, self._signature_words(sizes)), np.uint64)

        def tokens_of(batch: Indices) -> NDArray[np.uint32]:
            tokens = np.empty((sizes[batch].sum() + len(batch) + 1, 3), np.uint32)
            n_selected = select_tokens(
                space=self.space,
                counts=self.counts,
                similarity=self.similarity,
                unit=self.unit,
                ids=frozen(batch),
                n_tokens=indptr[1:],
                signatures=signatures,
                levels=np.empty(len(tokens), np.uint8),
                rests=np.empty(N_LEVELS),
                tokens=tokens,
            )
            return tokens[:n_selected].copy()

        batches = row_batches(ids, sizes)
        tokens = np.concatenate(run.map(tokens_of, batches, long=len(batches) > 1, empty=ids[:0]))
        max_difference = (1 - self.similarity) / (1 + self.similarity) * (1 + _MARGIN)
        return inverted.RowTokens(indptr.cumsum(), tokens, signatures, max_difference)

    def _signature_words(self, sizes: Indices) -> int:
        """Enough for nine rows in ten to tell neighbours from unrelated rows of the same size."""
        if self.space.metric not in (metrics.JACCARD, metrics.WEIGHTED_JACCARD):
            return 0
        size = np.quantile(sizes[:: len(sizes) // 4096 + 1], 0.9)
        n_differing = 2 * size * (1 - self.similarity) / (1 + self.similarity)
        return min(4 * math.ceil((4 * n_differing + 1) / 256), _MAX_SIGNATURE_WORDS)


def row_batches(ids: Indices, sizes: Indices) -> list[Indices]:
    """Split `ids` into batches for one thread each. Row `i` has `sizes[i]` entries."""
    return np.split(ids, np.flatnonzero(np.diff(sizes[ids].cumsum() // _BATCH_ENTRIES)) + 1)


def column_counts(columns: Indices, width: int, run: Run) -> tuple[NDArray[np.uint16], int]:
    """A hash table of how often each column occurs, and how many of its counts exceed 1."""
    # A collision only makes a column look commoner.
    counts = np.zeros(min(3 * len(columns) // 2, 4 * width, 2**31) + 1, np.uint16)
    n_threads = min(run.workers, _MAX_COUNTING_THREADS, len(columns) // _BATCH_ENTRIES + 1)
    edges = [len(counts) * k // n_threads for k in range(n_threads + 1)]

    def count(slots: tuple[int, int]) -> int:
        return count_columns(columns, len(counts), *slots, counts, np.empty(4096, np.uint32))

    return counts, sum(run.map(count, pairwise(edges), long=n_threads > 1))


def _least_similarity(formula: int, radius: float) -> float:
    """That of two neighbours, squared if it is a cosine. It is 0 for any other kind of metric."""
    if formula in (metrics.JACCARD, metrics.WEIGHTED_JACCARD):
        return 1 - radius
    if formula == metrics.COSINE:
        return max(1 - radius, 0) ** 2
    return math.cos(min(radius, math.pi / 2)) ** 2 if formula == metrics.ANGULAR else 0.0


class InvertedLayout(Layout):
    """Posting lists with room for all the `rows`, whose tokens this hashes into `n_slots`."""

    fill_order = 1

    def __init__(
        self,
        rows: inverted.RowTokens,
        n_slots: int,
        pair_ns: float = 0.0,
        constant_time: bool = True,
    ) -> None:
        self.pair_ns = pair_ns
        self.constant_time = constant_time
        # Smaller batches give the threads more to do, but each list is then looked up more often.
        self.greedy_batch = 2**17 if constant_time else 2**14
        self.batch = 8192 if constant_time else 2048
        table = np.zeros(min(max(n_slots, 1), 2**31), np.int32)
        list_starts = np.zeros(min(len(rows.tokens) // 2, len(table)) + 1, np.int64)
        n_lists = assign_lists(rows.indptr, rows.tokens, table, list_starts)
        n_tokens = int(rows.indptr[-1])
        self.rows = rows._replace(tokens=rows.tokens[:n_tokens])
        self.max_visits = int(np.diff(rows.indptr).max()) ** 2
        self._list_starts = list_starts[: n_lists + 1]
        shifts = range(inverted.BLOCK_BITS, n_tokens.bit_length(), inverted.BLOCK_BITS)
        self._tree_levels = np.cumsum([0, *((n_tokens >> shift) + 1 for shift in shifts)])

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        return np.empty((len(ids), 0), np.uint32)

    def storage(self, capacity: int, zeros: Zeros) -> Storage:
        ranges = np.column_stack([self._list_starts, self._list_starts])
        tree = np.zeros((self._tree_levels[-1], 3), np.uint32)
        tree[:, SIZE] = 2**32 - 1
        return ranges, np.empty_like(self.rows.tokens), tree

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, n_requests: int
    ) -> inverted.InvertedIndex:
        ranges, postings, tree = storage
        return inverted.InvertedIndex(
            ids=ids,
            radius_masks=radius_masks,
            rows=self.rows,
            ranges=ranges,
            postings=postings,
            tree=tree,
            tree_levels=self._tree_levels[:-1],
            measured_for=np.zeros(len(ids) if n_requests else 0, np.uint32),
            candidates=np.empty(inverted.MAX_CANDIDATES, np.int64),
            counters=np.zeros(2, np.int64),
        )

    def nanoseconds(self, n_requests: int, n_pairs: float) -> float:
        tokens_per_row = len(self.rows.tokens) / len(self.rows.signatures)
        return (20 + _TOKEN_NS / 3 * tokens_per_row) * n_requests + self.pair_ns * n_pairs


def estimate_costs(
    prefix_filter: PrefixFilter, source: Source, radius: float, distance_ns: float, run: Run
) -> InvertedTimes:
    """The times of an inverted index of all rows, from the greedy MIS of a sample.

    The trial ends early once it has read many postings, or used 1% of the remaining budget.
    """
    n_sampled = min(max(source.n // 8, 64), source.n, _MAX_TRIAL_ROWS)
    sample = np.random.default_rng(0).choice(source.n, n_sampled, replace=False)
    rows = prefix_filter.row_tokens(np.sort(sample), run)
    n_tokens = len(rows.tokens) * source.n / n_sampled
    # Give each hash a slot of its own, since collisions would not grow with the number of pairs.
    hashes, slots = np.unique(rows.tokens[:, LIST], return_inverse=True)
    n_slots = 1 << len(hashes).bit_length()
    rows.tokens[:, LIST] = slots * (2**32 // n_slots)
    scanner = InMemoryScanner(source, InvertedLayout(rows, n_slots), np.array([radius]))
    index = scanner.empty_index()
    trial = Run.nested(run.stop, run.queries_left // 100)
    pair_ns = math.inf
    with trial.capped(math.inf):  # leaves the block quietly when the budget runs out
        start = 0
        while start < n_sampled and trial.queries < _MAX_TRIAL_POSTINGS:
            batch = sample[start : 2 * start + 16]
            index.add_sample(batch, trial)
            start += len(batch)
        # Repeat it on the members alone, since the work to find a duplicate does not grow.
        members = index.ids[: index.size]
        queries_before = trial.queries
        index = scanner.empty_index()
        index.kernel_indexes = []
        index.add_sample(members, trial)
        n_compatible, n_measured = np.sum([each.counters for each in index.kernel_indexes], 0)
        # Reads that find nothing compatible are at the ends of lists, and do not grow either.
        n_read = min(trial.queries - queries_before, n_compatible << inverted.BLOCK_BITS)
        pair_ns = (_POSTING_NS * n_read + distance_ns * n_measured) / (len(members) ** 2 / 2)
    run.count(trial.queries)
    return InvertedTimes(_ENTRY_NS * len(prefix_filter.space.data) + _TOKEN_NS * n_tokens, pair_ns)
