"""Searches the buckets of one table for each asker's earliest neighbours.

Items are named by position. An *entry* is twice a position, plus 1 if that item asks. Sorting is
stable, so an asker looks only at the entries before it in its bucket. A pair must pass three
tests, each dearer than the last: the heads of the sketches, the whole sketches, and the distance.
It counts only in the first table that it shares.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import lowest_bit, popcount, prefetch, stopped
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel
from sublinear_kernels.compiler.vectors import LANES
from sublinear_kernels.distance.spaces import Space, distance, distance_bounds

from .tiles import HEAD, list_near

_BATCH = 32  # pairs, whose sketches are fetched from memory together
_CROWD = 48  # near heads, beyond which a tile's askers are checked for having enough


class Join(NamedTuple):
    """What all tables of a join share. They are in the order of their words."""

    ids: Array  # the item at each position
    sketches: Array
    radius: float
    head_limit: int  # the bits in which a neighbour's head may differ
    limit: int  # and its whole sketch
    keys: Array  # (HEAD, tables) the bits of each table's key, within its plane of the sketch
    tables_before: Array  # by plane
    bound: int  # targets lie before this position
    start: Array  # by position: the first one that is of interest
    lists: Array  # by position: the earliest neighbours so far, ascending, and then itself
    wanted: int  # how many of those


class Tile(NamedTuple):
    """One thread's scratch, for `LANES` askers."""

    heads: Array  # (HEAD, LANES)
    askers: Array  # their positions
    starts: Array  # each looks at the places from here
    ends: Array  # up to here
    spans: Array  # (LANES, 2) the runs of places that any of them looks at
    near: Array  # what `list_near` found
    pairs: Array  # (asker, target), whose heads are near


def blank_tile() -> Tile:
    """The scratch of one thread."""
    heads, (starts, ends) = np.zeros((HEAD, LANES), np.uint64), np.empty((2, LANES), np.int32)
    shapes = LANES, (LANES, 2), _CROWD // 2, (_BATCH + _CROWD // 2 * LANES, 2)
    askers, spans, near, pairs = (np.empty(shape, np.int64) for shape in shapes)
    return Tile(heads, askers, starts, ends, spans, near, pairs)


Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inline
def _differ(plane: Array, v: int, u: int) -> Words:
    a, b, zero = plane[np.uint64(v)], plane[np.uint64(u)], np.uint64(0)
    if len(a) == HEAD:
        return a[0] ^ b[0], a[1] ^ b[1], a[2] ^ b[2], a[3] ^ b[3]
    return a[0] ^ b[0], zero, zero, zero


@inline
def _shared(keys: Array, first: int, end: int, differ: Words) -> bool:
    """Whether the key of any of these tables has no bit that differs."""
    any_clean = False
    for table in range(np.uint64(first), np.uint64(max(first, end))):
        low = differ[0] & keys[0, table] | differ[1] & keys[1, table]
        any_clean |= low | differ[2] & keys[2, table] | differ[3] & keys[3, table] == 0
    return any_clean


@inline
def _is_new(join: Join, table: int, v: int, u: int) -> bool:
    """Whether two sketches are near, and this table is the first that they share."""
    total, before = 0, join.tables_before
    for plane in range(len(join.sketches)):
        differ = _differ(join.sketches[plane], v, u)
        total += (
            popcount(differ[0]) + popcount(differ[1]) + popcount(differ[2]) + popcount(differ[3])
        )
    if total > join.limit:
        return False
    for plane in range(len(join.sketches)):
        differ = _differ(join.sketches[plane], v, u)
        if _shared(join.keys, before[plane], min(before[plane + 1], table), differ):
            return False
        if table < before[plane + 1]:
            return _shared(join.keys, table, table + 1, differ)
    return False


@helper
def _measure(space: Space, join: Join, table: int, pairs: Array) -> None:
    """Put each target on the list of its asker, if it is a neighbour."""
    for at in range(len(pairs)):
        v, u = pairs[at, 0], pairs[at, 1]
        found, last = join.lists[v], join.wanted - 1
        if _is_new(join, table, v, u) and join.start[v] <= u < found[last]:
            i, j = join.ids[v], join.ids[u]
            low, high = distance_bounds(space, i, j)
            if high <= join.radius or (
                not low > join.radius and distance(space, i, j) <= join.radius
            ):
                while last and found[last - 1] > u:
                    found[last] = found[last - 1]
                    last -= 1
                found[last] = u


@inline
def _queue(join: Join, table: int, entries: Array, tile: Tile, found: int, queued: int) -> int:
    """Add the pairs that `list_near` found, unless their heads show that they have met before."""
    sketches, known = join.sketches, min(table, join.tables_before[1])
    for at in range(found):
        place, lanes = tile.near[at] >> LANES, tile.near[at] & (1 << LANES) - 1
        u = np.int64(entries[np.uint64(place)] >> 1)
        while lanes:
            k, lanes = np.uint64(lowest_bit(lanes)), lanes & lanes - 1
            v = tile.askers[k]
            if place >= tile.starts[k] and not _shared(
                join.keys, 0, known, _differ(sketches[0], v, u)
            ):
                for plane in range(1, len(sketches)):
                    prefetch(sketches, (plane * sketches.shape[1] + u) * HEAD)
                    prefetch(sketches, (plane * sketches.shape[1] + v) * HEAD)
                tile.pairs[queued, 0], tile.pairs[queued, 1] = v, u
                queued += 1
    return queued


@inline
def _release(join: Join, entries: Array, tile: Tile, at: int) -> int:
    """Let the askers go whose lists are full before this place. Returns the others' last end."""
    furthest = 0
    for k in range(LANES):
        if tile.starts[k] <= at < tile.ends[k]:
            if entries[at] >> 1 >= join.lists[tile.askers[k], join.wanted - 1]:
                tile.ends[k] = 0
        furthest = max(furthest, tile.ends[k])
    return furthest


@inline
def _first_from(values: Array, low: int, high: int, least: int) -> int:
    """Among ascending `values[low:high]`, the place of the first that is at least `least`."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] < least else (low, middle)
    return low


@inline
def _fill(
    join: Join, entries: Array, ends: Array, first: int, last: int, bucket: int, tile: Tile
) -> tuple[int, int, int]:
    """Put the next askers in a tile. Returns the place and the bucket reached, and its spans."""
    plane, u = join.sketches[0], np.uint64
    count = spans = start = end = usable = 0  # the bucket at hand, and the end of its targets
    while first < last and count < LANES:
        entry, at, first = np.int64(entries[u(first)]), first, first + 1
        if not entry & 1:
            continue
        if at >= end:
            while ends[u(bucket)] <= at:
                bucket += 1
            start, end = np.int64(ends[u(bucket - 1)]) if bucket else 0, np.int64(ends[u(bucket)])  # type: ignore[assignment]
            usable = end
            if np.int64(entries[u(end - 1)]) >= 2 * join.bound:
                usable = _first_from(entries, start, end, 2 * join.bound)
        head, lane, until = plane[u(entry >> 1)], u(count), min(at, usable)
        tile.askers[lane], tile.starts[lane], tile.ends[lane] = entry >> 1, start, until
        tile.heads[0, lane] = head[0]
        if len(head) == HEAD:
            tile.heads[1, lane], tile.heads[2, lane], tile.heads[3, lane] = (
                head[1],
                head[2],
                head[3],
            )
        if not spans or start > tile.spans[u(spans - 1), 1] + 2:
            tile.spans[u(spans), 0] = start
            spans += 1
        tile.spans[u(spans - 1), 1], count = until, count + 1
    for k in range(count, LANES):
        tile.ends[k] = 0
    return first, bucket, spans


@lean_kernel
def search_buckets(
    space: Space,
    join: Join,
    table: int,
    bucketed: tuple[Array, Array],
    first: int,
    last: int,
    tile: Tile,
    stop: Array,
) -> int:
    """Serve the askers among the sorted entries from `first` up to `last`. Returns the queries."""
    (entries, ends), plane, limit = bucketed, join.sketches[0], join.head_limit
    bucket, queries, queued = _first_from(ends, 0, len(ends), first + 1), 0, 0
    while first < last:
        (first, bucket, spans), met = _fill(join, entries, ends, first, last, bucket, tile), 0
        for span in range(spans):
            at, end = tile.spans[span, 0], tile.spans[span, 1]
            while at < end and not stopped(stop):
                reached, found = list_near(
                    tile.heads, tile.ends, plane, entries, (at, end), limit, tile.near
                )
                queries, at, met = queries + LANES * (reached - at), reached, met + found
                queued = _queue(join, table, entries, tile, found, queued)
                if queued >= _BATCH or met >= _CROWD:
                    _measure(space, join, table, tile.pairs[:queued])
                    queued = 0
                if met >= _CROWD:
                    end = min(end, _release(join, entries, tile, at))
    _measure(space, join, table, tile.pairs[:queued])
    return queries
