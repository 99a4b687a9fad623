"""Streams rows past hash tables of a few query points, and marks the pairs within a radius.

Each row has some 64-bit words, and a table's *bucket key* is a set of bits in one of them. A row
and its neighbour agree on the key of at least one table:

- For packed bits, the words are the row itself. With more disjoint keys than differing bits, one
  key has none of them.
- In up to three dimensions, the one word names the row's cell of a grid. A query point is entered
  under each cell that its ball overlaps.

Packed bits may first pass *filters*. Those have half as many keys, one of which differs in at most
one bit. Each is a blocked Bloom filter of the query points' keys and all those variants.

The tables fit in the cache, and the rows are read in storage order. Here the space's `query_rows`
are the streamed rows, and its `db_rows` are the query points.
"""

from typing import Any, NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import lowest_bit, popcount, stopped
from sublinear_kernels.compiler.jit import Array, generic, inline, lean_kernel
from sublinear_kernels.distance.embedding import FIBONACCI_MULTIPLIER, embed
from sublinear_kernels.distance.metrics import on_sphere
from sublinear_kernels.distance.spaces import Bits, Dense, distance

from .cells import Grid, two_cells
from .interface import Outcome

BLOCK_ROWS = 1024  # that probe one table after another
FILTER_BITS = 4  # a bucket has 2**FILTER_BITS bits in `ProbeTables.occupied`
_AXIS_MULTIPLIER = 0x2545F4914F6CDD1D


class Filters(NamedTuple):
    """The arrays have an entry or a row for each filter. A key sets two bits of one block."""

    key_words: Array
    key_masks: Array
    shift: int  # a block's number has `64 - shift` bits
    blocks: Array  # of uint64


class ProbeTables(NamedTuple):
    """Hash tables of query points. The arrays of two dimensions have a row for each table.

    A key's hash has `64 - shift` bits, and its bucket is `hash >> FILTER_BITS`.
    """

    filters: Filters
    grid: Any  # a `Grid`, or None for packed bits
    key_words: Array  # for each table, the word that holds its key
    key_masks: Array  # and the key's bits in that word
    max_differing: int  # the most bits in which that word differs between neighbours
    shift: int
    occupied: Array  # a bit for each hash, packed in uint64: whether any entry has it
    bucket_starts: Array  # the offset of each bucket's first entry, and then the number of entries
    words: Array  # by entry: the word that holds its key
    query_points: Array  # by entry


class Probe(NamedTuple):
    """What a search asks for, its results, and one thread's scratch space."""

    radius: float
    start: Array  # by query point: the lowest rank of a neighbour that it wants
    end: Array  # by query point: the rank at which its neighbours end
    ranks: Array  # by row; if it is empty, all rows count
    query_is_near: Array  # by query point: whether it has such a neighbour among the rows
    row_is_near: Array  # by row: whether it is such a neighbour
    point: Array  # an embedded row
    rows: Array  # (BLOCK_ROWS,): those that have passed the filters
    words: Array  # (BLOCK_ROWS,)
    hits: Array  # (3, BLOCK_ROWS): offsets in `rows`, and the range of entries that each must meet


@inline
def _append_cell(word: np.uint64, cell: int) -> np.uint64:
    """Extend the name of a cell by one axis. Cells that get the same name only cost time."""
    return word * np.uint64(_AXIS_MULTIPLIER) + np.uint64(cell)


@lean_kernel
def overlapped_cells(grid: Grid, points: Array, out: Array) -> None:
    """From `cell_coordinates`, name the `2**dims` cells that each ball overlaps. Some repeat."""
    for i in range(len(points)):
        for corner in range(out.shape[1]):
            word = np.uint64(0)
            for axis in range(points.shape[1]):
                home, adjacent = two_cells(grid, points[i, axis])
                word = _append_cell(word, adjacent if corner >> axis & 1 else home)
            out[i, corner] = word


@inline
def _filter_bits(filters: Filters, word: np.uint64, mask: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The block of a word's key, and its bits there."""
    u64 = np.uint64
    hashed = ((word & mask) >> u64(lowest_bit(np.int64(mask)) & 63)) * u64(FIBONACCI_MULTIPLIER)
    bits = u64(1) << (hashed >> u64(26) & u64(63)) | u64(1) << (hashed >> u64(32) & u64(63))
    return hashed >> u64(filters.shift), bits


@lean_kernel
def fill_filters(filters: Filters, query_rows: Array) -> None:
    """Enter each query point's key in each filter, and each key that differs in one bit."""
    for k, mask in enumerate(filters.key_masks):
        for word in query_rows[:, filters.key_words[k]]:
            for flip in range(65):
                flipped = np.uint64(flip < 64) << np.uint64(flip & 63)
                if flip == 64 or flipped & mask:
                    block, bits = _filter_bits(filters, word ^ flipped, mask)
                    filters.blocks[k, block] |= bits


@generic
def _select_rows(space: Dense, filters: Filters, start: int, out: Array) -> tuple[int, int]:
    """List the rows from `start` on that pass the filters, until `out` is full or the rows end.

    Returns how many it listed, and the next row. In few dimensions, all rows pass.
    """
    n_rows = min(len(out), len(space.query_rows) - start)
    for k in range(n_rows):
        out[k] = start + k
    return n_rows, start + n_rows


@_select_rows.of(Bits)
def _filter_rows(space: Bits, filters: Filters, start: int, out: Array) -> tuple[int, int]:
    u64 = np.uint64
    n_rows = 0
    while n_rows + 64 <= len(out) and start < len(space.query_rows):
        group = space.query_rows[start : start + 64]
        passed = u64(0) if len(filters.blocks) else ~u64(0) >> u64(64 - len(group))
        for f in range(len(filters.blocks)):
            blocks = filters.blocks[f]
            mask = filters.key_masks[f]
            column = u64(filters.key_words[f])
            for k in range(len(group)):  # without a branch or a store, so that the loads overlap
                block, bits = _filter_bits(filters, group[k, column], mask)
                passed |= u64(blocks[block] & bits == bits) << u64(k)
        while passed:
            out[u64(n_rows)] = start + lowest_bit(np.int64(passed))
            passed &= passed - u64(1)
            n_rows += 1
        start += len(group)
    return n_rows, start


@generic
def _load_words(space: Bits, tables: ProbeTables, table: int, probe: Probe, out: Array) -> None:
    """For each of the probe's `rows`, get the word that holds a table's key."""
    for k in range(len(out)):
        out[k] = space.query_rows[probe.rows[k], np.uint64(tables.key_words[table])]


@_load_words.of(Dense)
def _load_cells(space: Dense, tables: ProbeTables, table: int, probe: Probe, out: Array) -> None:
    start = np.int64(probe.rows[0])  # they are consecutive
    rows = space.query_rows[start:]
    grid = tables.grid
    point = probe.point
    if on_sphere(space.metric):
        for k in range(len(out)):
            embed(space, start + k, point)
            out[k] = 0
            for axis in range(3):
                out[k] = _append_cell(out[k], two_cells(grid, point[axis])[0])
        return
    for k in range(len(out)):  # other rows are their own embeddings
        out[k] = two_cells(grid, rows[k, 0])[0]
    for axis in range(1, len(point)):
        for k in range(len(out)):
            out[k] = _append_cell(out[k], two_cells(grid, rows[k, np.uint64(axis)])[0])


@inline
def _hash(tables: ProbeTables, word: np.uint64, mask: np.uint64) -> np.uint64:
    key = (word & mask) >> np.uint64(lowest_bit(np.int64(mask)) & 63)
    return key * np.uint64(FIBONACCI_MULTIPLIER) >> np.uint64(tables.shift)


@lean_kernel
def hash_entries(tables: ProbeTables, out: Array) -> None:
    """Compute the hash of each of `tables.words`."""
    for table in range(len(out)):
        for entry in range(out.shape[1]):
            out[table, entry] = _hash(tables, tables.words[table, entry], tables.key_masks[table])


@inline
def _mark_if_near(space: Dense | Bits, probe: Probe, row: int, q: int) -> None:
    if not len(probe.ranks) or probe.start[q] <= probe.ranks[row] < probe.end[q]:
        are_marked = probe.query_is_near[q] and probe.row_is_near[row]
        if not are_marked and distance(space, row, q) <= probe.radius:
            probe.query_is_near[q] = True
            probe.row_is_near[row] = True


@inline
def _find_buckets(tables: ProbeTables, table: int, words: Array, hits: Array) -> int:
    """List the words whose hash is in a table, each with its bucket. Returns how many there are."""
    u64 = np.uint64
    mask = tables.key_masks[table]
    occupied = tables.occupied[table]
    bucket_starts = tables.bucket_starts[table]
    n_hits = u64(0)
    for start in range(0, len(words), 64):
        # Hits are gathered in a register: a store at `n_hits` would hold up the next word's load.
        group = words[start : start + 64]
        found = u64(0)
        for k in range(len(group)):
            hash_value = _hash(tables, group[k], mask)
            found |= (occupied[hash_value >> u64(6)] >> (hash_value & u64(63)) & u64(1)) << u64(k)
        while found:
            hits[0, n_hits] = start + lowest_bit(np.int64(found))
            found &= found - u64(1)
            n_hits += u64(1)
    for hit in range(n_hits):
        bucket = _hash(tables, words[hits[0, hit]], mask) >> u64(FILTER_BITS)
        hits[1, hit] = bucket_starts[bucket]
        hits[2, hit] = bucket_starts[bucket + u64(1)]
    return np.int64(n_hits)  # type: ignore[return-value]


@inline
def _meet_next_entries(
    space: Dense | Bits, tables: ProbeTables, table: int, probe: Probe, n_hits: int
) -> tuple[int, int]:
    """Compare each hit with the next entry of its bucket.

    A loop over each bucket in turn would mispredict its end, and so wait for each cache miss.
    Returns how many hits have entries left, and how many had the same key as their entry.
    """
    hits = probe.hits
    entry_words = tables.words[table]
    mask = tables.key_masks[table]
    n_left = np.uint64(0)
    n_same_key = 0
    for start in range(0, n_hits, 64):
        has_more = np.uint64(0)
        for k in range(min(64, n_hits - start)):
            hit = np.uint64(start + k)
            row = hits[0, hit]
            entry = hits[1, hit]
            difference = probe.words[row] ^ entry_words[entry]
            n_same_key += difference & mask == 0
            if popcount(difference) <= tables.max_differing:
                q = tables.query_points[table, entry]
                _mark_if_near(space, probe, np.int64(probe.rows[row]), q)
            has_more |= np.uint64(entry + 1 < hits[2, hit]) << np.uint64(k)
        while has_more:
            hit = np.uint64(start + lowest_bit(np.int64(has_more)))
            hits[0, n_left] = hits[0, hit]
            hits[1, n_left] = hits[1, hit] + 1
            hits[2, n_left] = hits[2, hit]
            has_more &= has_more - np.uint64(1)
            n_left += np.uint64(1)
    return np.int64(n_left), n_same_key  # type: ignore[return-value]


@lean_kernel
def mark_neighbours(
    space: Dense | Bits, tables: ProbeTables, probe: Probe, max_evals: int, stop: Array
) -> Outcome:
    """Fill in `query_is_near` and `row_is_near`. Each pair that shares a key is a query."""
    n_evals = 0
    start = np.int64(0)
    while start < len(space.query_rows):
        n_rows, start = _select_rows(space, tables.filters, start, probe.rows)
        words = probe.words[:n_rows]
        for table in range(len(tables.key_masks)):
            _load_words(space, tables, table, probe, words)
            n_hits = _find_buckets(tables, table, words, probe.hits)
            while n_hits:
                if n_evals + n_hits > max_evals or stopped(stop):
                    return n_evals, False
                n_hits, n_new = _meet_next_entries(space, tables, table, probe, n_hits)
                n_evals += n_new
    return n_evals, True
