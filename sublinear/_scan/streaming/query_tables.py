"""Hash tables of the query points of one pass, for the inputs whose neighbours share a key.

They select the few rows of a chunk that are worth indexing. `scan/probing.py` defines the keys.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._scan.tuning import has_cells
from sublinear._support.arrays import Indices, Rows, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import metrics
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.spaces import Bits, Dense
from sublinear_kernels.scan import probing
from sublinear_kernels.scan.cells import Grid, cell_coordinates, make_grid

Words = NDArray[np.uint64]

COLLISION_COST = 50  # of a pair that shares a key, in pairs of a flat index
_MAX_TABLES = 32
_SAMPLE_SIZE = 512
_NONE = np.empty(0, np.int64)
_NO_RANKS = np.empty(0, np.int32)
_FILTER_BITS_PER_ENTRY = 12  # at least; the filters gain 2.6 times
_MAX_FILTER_LOAD = 1 / 8  # the most entries of all filters, as a fraction of one's possible keys


class BucketKeys(NamedTuple):
    """The keys of one input at one radius. The fields are those of `probing.ProbeTables`."""

    radius: float
    key_words: Indices
    key_masks: Words
    max_differing: int
    grid: Grid | None = None
    dims: int = 0  # of the grid
    collision_rate: float = 0.0  # the estimated fraction of unrelated pairs that share a key
    filter_words: Indices = _NONE
    filter_masks: Words = _NONE.view(np.uint64)


def keys_for(source: Source, radius: float) -> BucketKeys | None:
    """The keys of an input, or None if it has none that tell most rows apart.

    The source may hold only a sample of the rows.
    """
    formula = source.metric.formula
    if has_cells(source, radius):
        grid = make_grid(formula, np.array([radius]), rounding_error=0.0)  # only its cells are used
        return BucketKeys(
            radius, np.zeros(1, np.int64), ~np.zeros(1, np.uint64), 0, grid, source.dims
        )
    if isinstance(source.space, Bits) and formula in (metrics.BIT_HAMMING, metrics.HAMMING):
        n_bits = radius if formula == metrics.BIT_HAMMING else radius * source.n_columns + 1e-6
        return _bit_keys(source.space, radius, n_bits) if n_bits < _MAX_TABLES else None
    return None


def _bit_keys(space: Bits, radius: float, n_bits: float) -> BucketKeys | None:
    """The keys of `floor(n_bits) + 1` tables, and of half as many filters."""
    n_tables = math.floor(n_bits) + 1
    rows = space.query_rows
    sample = np.unique(rows[:: max(len(rows) // _SAMPLE_SIZE, 1)], axis=0)
    varying = np.bitwise_or.reduce(sample ^ sample[:1], axis=0)  # leaves out the padding
    key_words, key_masks = _deal_bits(varying, n_tables)
    sizes = [
        np.unique(column, return_counts=True)[1] for column in (sample[:, key_words] & key_masks).T
    ]
    n_collisions = sum(int(size @ (size - 1)) for size in sizes)
    rate = (n_collisions + 1) / len(sample) ** 2
    if rate * COLLISION_COST >= 1:
        return None
    keys = BucketKeys(radius, key_words, key_masks, n_tables - 1, collision_rate=rate)
    filter_words, filter_masks = _deal_bits(varying, (n_tables + 1) // 2)
    return keys._replace(filter_words=filter_words, filter_masks=filter_masks)


def _deal_bits(varying: Words, n_keys: int) -> tuple[Indices, Words]:
    """Deal these bits of a row to disjoint keys. Returns each key's word, and its bits there."""
    n_varying = np.bitwise_count(varying)
    n_in_word = np.zeros(len(varying), np.int64)
    for _ in range(n_keys):
        n_in_word[np.argmax(n_varying / (n_in_word + 1))] += 1
    all_bits = np.uint64(1) << np.arange(64, dtype=np.uint64)
    masks = [
        bits.sum()
        for word in np.flatnonzero(n_in_word)
        for bits in np.array_split(all_bits[varying[word] & all_bits != 0], n_in_word[word])
    ]
    return np.repeat(np.arange(len(n_in_word)), n_in_word), np.array(masks, np.uint64)


class QueryTables:
    """The tables of the query points `space.query_rows`."""

    def __init__(self, keys: BucketKeys, space: Dense | Bits) -> None:
        # `near` measures each pair with its sides swapped, which may round differently. The margin
        # covers that, and is harmless because the rows that pass are measured again.
        self._radius = keys.radius * (1 + 1e-9)
        self._rows = space.query_rows
        self._dims = keys.dims
        query_points = np.arange(len(self._rows))
        words = self._rows
        if keys.grid:
            points = np.empty((len(words), keys.dims))
            embed_all(space, frozen(query_points), keys.dims, points)
            cells = np.empty((len(points), 2**keys.dims), np.uint64)
            probing.overlapped_cells(
                keys.grid, cell_coordinates(space, query_points, points), cells
            )
            cells.sort(axis=1)
            is_new = np.diff(cells, prepend=cells[:, :1] - np.uint64(1)) != 0
            query_points, _ = np.nonzero(is_new)
            words = cells[is_new][:, None]
        self._tables = _tables(keys, words, query_points)

    def near(
        self,
        space: Dense | Bits,
        run: Run,
        ranks: NDArray[np.integer] = _NO_RANKS,
        start: Indices = _NONE,
        end: Indices = _NONE,
    ) -> tuple[Indices, Indices]:
        """The rows of `space` and the query points that are in a pair within the radius.

        With `ranks`, a row counts only if its own is in a query point's `range(start, end)`.
        """
        probe = probing.Probe(
            radius=self._radius,
            start=frozen(start),
            end=frozen(end),
            ranks=frozen(ranks),
            query_is_near=np.zeros(len(self._rows), bool),
            row_is_near=np.zeros(len(space.query_rows), bool),
            point=np.empty(self._dims),
            rows=np.empty(probing.BLOCK_ROWS, np.uint64),
            words=np.empty(probing.BLOCK_ROWS, np.uint64),
            hits=np.empty((3, probing.BLOCK_ROWS), np.uint32),
        )
        space = space._replace(db_rows=frozen(self._rows))
        n_evals, finished = probing.mark_neighbours(
            space, self._tables, probe, run.queries_left, run.stop
        )
        run.charge(n_evals, finished)
        return np.flatnonzero(probe.row_is_near), np.flatnonzero(probe.query_is_near)


def _filters(keys: BucketKeys, words: Rows) -> probing.Filters:
    """The filters of these query points, or none if they would pass many rows."""
    key_bits = np.bitwise_count(keys.filter_masks).astype(int)
    n_entries = len(words) * (1 + key_bits)
    is_selective = (n_entries * 0.5**key_bits).sum() < _MAX_FILTER_LOAD
    n_filters = len(key_bits) if is_selective and keys.max_differing else 0
    index_bits = (int(n_entries.max(initial=1)) * _FILTER_BITS_PER_ENTRY // 64 + 1).bit_length()
    filters = probing.Filters(
        key_words=keys.filter_words[:n_filters],
        key_masks=keys.filter_masks[:n_filters],
        shift=64 - index_bits,
        blocks=np.zeros((n_filters, 2**index_bits), np.uint64),
    )
    if n_filters:
        probing.fill_filters(filters, frozen(words))
    return filters


def _tables(keys: BucketKeys, words: Rows, query_points: Indices) -> probing.ProbeTables:
    """Enter each of the `query_points` in each table, under its row of `words`."""
    bucket_bits = max(len(query_points).bit_length() + 1, 12)
    hash_bits = bucket_bits + probing.FILTER_BITS
    shape = len(keys.key_words), len(query_points)
    tables = probing.ProbeTables(
        filters=_filters(keys, words),
        grid=keys.grid,
        key_words=keys.key_words,
        key_masks=keys.key_masks,
        max_differing=keys.max_differing,
        shift=64 - hash_bits,
        occupied=np.zeros((shape[0], 2**hash_bits // 64), np.uint64),
        bucket_starts=np.zeros((shape[0], 2**bucket_bits + 1), np.uint32),
        words=words[:, keys.key_words].T.copy(),
        query_points=np.empty(shape, np.int64),
    )
    all_hashes = np.empty(shape, np.int64)
    probing.hash_entries(tables, all_hashes)
    for table, hashes in enumerate(all_hashes):
        bits = np.uint64(1) << (hashes & 63).astype(np.uint64)
        np.bitwise_or.at(tables.occupied[table], hashes >> 6, bits)
        sizes = np.bincount(hashes >> probing.FILTER_BITS, minlength=2**bucket_bits)
        tables.bucket_starts[table, 1:] = sizes.cumsum()
        by_hash = np.argsort(hashes, kind="stable")
        tables.words[table] = tables.words[table, by_hash]
        tables.query_points[table] = query_points[by_hash]
    return tables
