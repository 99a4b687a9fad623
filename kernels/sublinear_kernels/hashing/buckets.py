"""Searches the buckets of one hash table for each query point's earliest neighbours.

The entries have been sorted by bucket, and an *offset* is an index into that sorted array. The sort
is stable, so the candidates of a query point are the entries before it in its bucket.

A pair must pass three tests of rising cost: on the sketch prefixes, on the whole sketches, and on
the exact distance. A pair that collides in several tables is accepted only in the first of them.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import lowest_bit, prefetch, stopped
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel
from sublinear_kernels.compiler.vectors import LANES
from sublinear_kernels.distance.spaces import Space

from .candidates import (
    Join,
    Words,
    bisect_left,
    differing_bits,
    insert_if_neighbour,
    sketches_are_close,
)
from .tiles import SEGMENT_WORDS, match_prefixes

_VERIFY_BATCH = 32  # pairs that are queued before any is verified, so that their prefetches overlap
_MAX_MATCHES = 24  # that one call of `match_prefixes` lists

# A tile with this many matches is probably in a dense cluster. From then on its pairs are verified
# at once, so that each query point can stop as soon as its list is full.
_DENSE_MATCHES = 48


class Tables(NamedTuple):
    """What all tables of a join have in common.

    Each table's key consists of bits of one word of the sketch. Tables are numbered by that word.
    """

    prefix_limit: int  # the most bits in which the sketch prefixes of a pair may differ
    key_masks: Array  # (SEGMENT_WORDS, tables): the bits of each key within its segment
    first_table: Array  # by segment: the first table whose key lies in it; then the table count


class Tile(NamedTuple):
    """One thread's scratch space for `LANES` query points, one in each SIMD lane."""

    prefixes: Array  # (SEGMENT_WORDS, LANES): their sketch prefixes
    positions: Array
    starts: Array  # by lane: the offset of the first candidate
    ends: Array  # by lane: the offset after the last candidate, or 0 if the lane is idle
    spans: Array  # (LANES, 2): ranges of offsets that cover the candidates of all lanes
    matches: Array  # the output of `match_prefixes`
    pairs: Array  # the queue of (query point, database point) that await verification


def blank_tile() -> Tile:
    """Allocate the scratch space of one thread."""
    return Tile(
        prefixes=np.zeros((SEGMENT_WORDS, LANES), np.uint64),
        positions=np.empty(LANES, np.int64),
        starts=np.empty(LANES, np.int32),
        ends=np.empty(LANES, np.int32),
        spans=np.empty((LANES, 2), np.int64),
        matches=np.empty(_MAX_MATCHES, np.int64),
        pairs=np.empty((_VERIFY_BATCH + _MAX_MATCHES * LANES, 2), np.int64),
    )


@inline
def _collides(key_masks: Array, first_table: int, end_table: int, diff: Words) -> bool:
    """Whether a pair that differs in the bits `diff` agrees on the key of any of these tables."""
    collides = False
    for table in range(np.uint64(first_table), np.uint64(max(first_table, end_table))):
        in_key = diff[0] & key_masks[0, table] | diff[1] & key_masks[1, table]
        in_key = in_key | diff[2] & key_masks[2, table] | diff[3] & key_masks[3, table]
        collides |= in_key == 0  # branch-free, so that the loop can be vectorised
    return collides


@inline
def _first_collides_in(sketches: Array, tables: Tables, table: int, v: int, u: int) -> bool:
    """Whether a pair collides in this table, and in no earlier one."""
    first_table = tables.first_table
    for segment in range(len(sketches)):
        diff = differing_bits(sketches[segment], v, u)
        end_table = min(first_table[segment + 1], table)
        if _collides(tables.key_masks, first_table[segment], end_table, diff):
            return False
        if table < first_table[segment + 1]:
            # Long keys are hashed to fewer bits, so one bucket may hold different keys.
            return _collides(tables.key_masks, table, table + 1, diff)
    return False


@helper
def _verify(space: Space, join: Join, tables: Tables, table: int, pairs: Array) -> None:
    """Insert each pair's database point in the list of its query point, if it is a neighbour."""
    for k in range(len(pairs)):
        v = pairs[k, 0]
        u = pairs[k, 1]
        if sketches_are_close(join, v, u) and _first_collides_in(
            join.sketches, tables, table, v, u
        ):
            insert_if_neighbour(space, join, v, u)


@inline
def _enqueue_matches(
    sketches: Array,
    tables: Tables,
    table: int,
    entries: Array,
    tile: Tile,
    n_matches: int,
    n_queued: int,
) -> int:
    """Queue the matched pairs, and prefetch their sketches. Returns the queue's new length.

    A pair is skipped if its sketch prefixes alone show that it collided in an earlier table.
    """
    n_earlier = min(table, tables.first_table[1])  # earlier tables whose keys lie in the prefix
    for k in range(n_matches):
        offset = tile.matches[k] >> LANES
        lanes = tile.matches[k] & ((1 << LANES) - 1)
        u = np.int64(entries[np.uint64(offset)] >> 1)
        while lanes:
            lane = np.uint64(lowest_bit(lanes))
            lanes = lanes & (lanes - 1)
            v = tile.positions[lane]
            if offset >= tile.starts[lane] and not _collides(
                tables.key_masks, 0, n_earlier, differing_bits(sketches[0], v, u)
            ):
                for segment in range(1, len(sketches)):
                    prefetch(sketches, (segment * sketches.shape[1] + u) * SEGMENT_WORDS)
                    prefetch(sketches, (segment * sketches.shape[1] + v) * SEGMENT_WORDS)
                tile.pairs[n_queued, 0] = v
                tile.pairs[n_queued, 1] = u
                n_queued += 1
    return n_queued


@inline
def _stop_full_lanes(join: Join, entries: Array, tile: Tile, offset: int) -> int:
    """Stop the lanes whose lists no entry from `offset` on can enter.

    Returns the largest end among the other lanes.
    """
    max_end = 0
    for lane in range(LANES):
        if tile.starts[lane] <= offset < tile.ends[lane]:
            if entries[offset] >> 1 >= join.lists[tile.positions[lane], join.n_neighbours - 1]:
                tile.ends[lane] = 0
        max_end = max(max_end, tile.ends[lane])
    return max_end


@inline
def _fill_tile(
    join: Join, entries: Array, bucket_ends: Array, cursor: int, end: int, bucket: int, tile: Tile
) -> tuple[int, int, int]:
    """Load the next query points of `entries[cursor:end]` into a tile.

    Returns the new cursor, the bucket reached, and the number of the tile's spans.
    """
    prefixes = join.sketches[0]
    u64 = np.uint64
    n_lanes = 0
    n_spans = 0
    bucket_start = 0
    bucket_end = 0
    bucket_db_end = 0  # the offset after the bucket's last database point
    while cursor < end and n_lanes < LANES:
        entry = np.int64(entries[u64(cursor)])
        offset = cursor
        cursor += 1
        if not entry & 1:
            continue
        if offset >= bucket_end:
            while bucket_ends[u64(bucket)] <= offset:
                bucket += 1
            bucket_start = np.int64(bucket_ends[u64(bucket - 1)]) if bucket else 0  # type: ignore[assignment]
            bucket_end = np.int64(bucket_ends[u64(bucket)])  # type: ignore[assignment]
            bucket_db_end = bucket_end
            if np.int64(entries[u64(bucket_end - 1)]) >= 2 * join.db_end:
                bucket_db_end = bisect_left(entries, bucket_start, bucket_end, 2 * join.db_end)
        prefix = prefixes[u64(entry >> 1)]
        lane = u64(n_lanes)
        lane_end = min(offset, bucket_db_end)
        if len(join.parents) and lane_end - bucket_start > _DENSE_MATCHES:
            # Leave out the query point's own component, which may fill the bucket.
            wanted_end = 2 * np.int64(join.lists[u64(entry >> 1), 0])
            if np.int64(entries[u64(lane_end - 1)]) >= wanted_end:
                lane_end = bisect_left(entries, bucket_start, lane_end, wanted_end)
        tile.positions[lane] = entry >> 1
        tile.starts[lane] = bucket_start
        tile.ends[lane] = lane_end
        tile.prefixes[0, lane] = prefix[0]
        if len(prefix) == SEGMENT_WORDS:
            tile.prefixes[1, lane] = prefix[1]
            tile.prefixes[2, lane] = prefix[2]
            tile.prefixes[3, lane] = prefix[3]
        # The last span is extended, unless more than two entries lie between it and this bucket.
        if not n_spans or bucket_start > tile.spans[u64(n_spans - 1), 1] + 2:
            tile.spans[u64(n_spans), 0] = bucket_start
            n_spans += 1
            tile.spans[u64(n_spans - 1), 1] = lane_end
        tile.spans[u64(n_spans - 1), 1] = max(tile.spans[u64(n_spans - 1), 1], lane_end)
        n_lanes += 1
    for idle_lane in range(n_lanes, LANES):
        tile.ends[idle_lane] = 0
    return cursor, bucket, n_spans


@lean_kernel
def search_buckets(
    space: Space,
    join: Join,
    tables: Tables,
    table: int,
    entries: Array,
    bucket_ends: Array,
    cursor: int,
    end: int,
    tile: Tile,
    stop: Array,
) -> int:
    """Update the lists of the query points in `entries[cursor:end]` from their buckets.

    Returns the pairs evaluated: `LANES` for each database point that a tile is compared with.
    """
    prefixes = join.sketches[0]
    limit = tables.prefix_limit
    bucket = bisect_left(bucket_ends, 0, len(bucket_ends), cursor + 1)
    n_evals = 0
    n_queued = 0
    while cursor < end:
        cursor, bucket, n_spans = _fill_tile(join, entries, bucket_ends, cursor, end, bucket, tile)
        tile_matches = 0
        for span in range(n_spans):
            offset = tile.spans[span, 0]
            span_end = tile.spans[span, 1]
            while offset < span_end and not stopped(stop):
                offsets = (offset, span_end)
                reached, n_matches = match_prefixes(
                    tile.prefixes, tile.ends, prefixes, entries, offsets, limit, tile.matches
                )
                n_evals += LANES * (reached - offset)
                offset = reached
                tile_matches += n_matches
                n_queued = _enqueue_matches(
                    join.sketches, tables, table, entries, tile, n_matches, n_queued
                )
                if n_queued >= _VERIFY_BATCH or tile_matches >= _DENSE_MATCHES:
                    _verify(space, join, tables, table, tile.pairs[:n_queued])
                    n_queued = 0
                if tile_matches >= _DENSE_MATCHES:
                    span_end = min(span_end, _stop_full_lanes(join, entries, tile, offset))
    _verify(space, join, tables, table, tile.pairs[:n_queued])
    return n_evals
