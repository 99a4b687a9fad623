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


class BucketKeys(NamedTuple):
    """The keys of one input at one radius. The fields are those of `probing.ProbeTables`."""

    radius: float
    key_words: Indices
    key_masks: Words
    max_differing: int
    grid: Grid | None = None
    dims: int = 0  # of the grid
    collision_rate: float = 0.0  # the estimated fraction of unrelated pairs that share a key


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
    """Deal the bits of a row to `floor(n_bits) + 1` keys, so that each key lies in one word."""
    n_tables = math.floor(n_bits) + 1
    rows = space.query_rows
    sample = np.unique(rows[:: max(len(rows) // _SAMPLE_SIZE, 1)], axis=0)
    varying = np.bitwise_or.reduce(sample ^ sample[:1], axis=0)  # leaves out the padding
    n_varying = np.bitwise_count(varying)
    n_keys = np.zeros(len(varying), np.int64)  # by word
    for _ in range(n_tables):
        n_keys[np.argmax(n_varying / (n_keys + 1))] += 1
    all_bits = np.uint64(1) << np.arange(64, dtype=np.uint64)
    key_masks = np.array(
        [
            bits.sum()
            for word in np.flatnonzero(n_keys)
            for bits in np.array_split(all_bits[varying[word] & all_bits != 0], n_keys[word])
        ],
        np.uint64,
    )
    key_words = np.repeat(np.arange(len(n_keys)), n_keys)
    sizes = [
        np.unique(column, return_counts=True)[1] for column in (sample[:, key_words] & key_masks).T
    ]
    n_collisions = sum(int(size @ (size - 1)) for size in sizes)
    rate = (n_collisions + 1) / len(sample) ** 2
    if rate * COLLISION_COST >= 1:
        return None
    return BucketKeys(radius, key_words, key_masks, n_tables - 1, collision_rate=rate)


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
        ranks: NDArray[np.integer],
        start: Indices,
        end: Indices,
        run: Run,
    ) -> tuple[Indices, Indices]:
        """The rows of `space` and the query points that are in a pair within the radius.

        A pair counts only if the row's rank is from the query point's `start` up to its `end`.
        """
        probe = probing.Probe(
            radius=self._radius,
            start=frozen(start),
            end=frozen(end),
            ranks=frozen(ranks),
            query_is_near=np.zeros(len(start), bool),
            row_is_near=np.zeros(len(ranks), bool),
            point=np.empty(self._dims),
            words=np.empty(probing.BLOCK_ROWS, np.uint64),
            hits=np.empty((3, probing.BLOCK_ROWS), np.uint32),
        )
        space = space._replace(db_rows=frozen(self._rows))
        n_evals, finished = probing.mark_neighbours(
            space, self._tables, probe, run.queries_left, run.stop
        )
        run.charge(n_evals, finished)
        return np.flatnonzero(probe.row_is_near), np.flatnonzero(probe.query_is_near)


def _tables(keys: BucketKeys, words: Rows, query_points: Indices) -> probing.ProbeTables:
    """Enter each of the `query_points` in each table, under its row of `words`."""
    bucket_bits = max(len(query_points).bit_length() + 1, 12)
    hash_bits = bucket_bits + probing.FILTER_BITS
    shape = len(keys.key_words), len(query_points)
    tables = probing.ProbeTables(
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
