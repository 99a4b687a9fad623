"""One table of a join: sort the items by some bits of their sketches, and search each bucket.

Items are named by position. An *entry* is twice a position, plus 1 if that item asks. An asker
wants its earliest neighbours, and sorting is stable, so it looks only at the entries before it.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import lowest_bit, popcount, stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.compiler.vectors import LANES
from sublinear_kernels.distance.spaces import Space, distance, roughly

from .tiles import HEAD, next_near


class Join(NamedTuple):
    """What all tables of a join share."""

    ids: Array  # the item at each position
    sketches: Array
    radius: float
    head_limit: int  # the bits in which a neighbour's head may differ
    limit: int  # and its whole sketch
    key_words: Array  # for each table, the word that holds its key
    key_masks: Array  # and the key's bits
    bound: int  # targets lie before this position
    start: Array  # by position: the first one that is of interest
    lists: Array  # by position: the earliest neighbours so far, ascending, and then itself
    wanted: int  # how many of those are wanted


@lean_kernel
def shuffle_word(sketches: Array, word: int, parts: Array, entries: Array, out: Array) -> None:
    """A word of each entry's sketch, with its bits moved: byte `b` adds `parts[256 * b + byte]`."""
    plane, column, u = sketches[word // HEAD], np.uint64(word % HEAD), np.uint64
    for at in range(len(entries)):
        bits, moved = plane[u(entries[at] >> 1), column], u(0)
        for byte in range(8):
            moved |= parts[u(256 * byte) + (bits >> u(8 * byte) & u(255))]
        out[at] = moved


@lean_kernel
def sort_entries(
    words: Array, entries: Array, key: tuple[np.uint64, ...], ends: Array, out: Array
) -> None:
    """A counting sort by `(word & mask) * factor >> shift`, the three of which are the `key`.

    `ends` starts as zeros, and gets the end of each bucket.
    """
    mask, factor, shift = key
    for at in range(len(words)):
        ends[(words[at] & mask) * factor >> shift] += 1
    total = 0
    for bucket in range(len(ends)):
        ends[bucket], total = total, total + ends[bucket]
    for at in range(len(words)):
        bucket = (words[at] & mask) * factor >> shift
        place = ends[bucket]
        out[place], ends[bucket] = entries[at], place + 1


@inline
def _consider(space: Space, join: Join, table: int, v: int, u: int, differ: Array) -> bool:
    """Put `u` on the list of `v` if it is a neighbour. Returns whether later ones are of use.

    A pair that shares several buckets is measured only in the first.
    """
    found, last, sketches = join.lists[v], join.wanted - 1, join.sketches
    if u >= found[last] or u < join.start[v]:
        return u < found[last]
    for k in range(last):
        if found[k] == u:
            return True
    total = 0
    for plane in range(len(sketches)):
        for w in range(sketches.shape[2]):
            differ[plane * HEAD + w] = word = sketches[plane, u, w] ^ sketches[plane, v, w]
            total += popcount(word)
    if total > join.limit or differ[join.key_words[table]] & join.key_masks[table]:
        return True
    for earlier in range(table):
        if not differ[join.key_words[earlier]] & join.key_masks[earlier]:
            return True
    i, j = join.ids[v], join.ids[u]
    low, high = roughly(space, i, j)
    if high <= join.radius or (not low > join.radius and distance(space, i, j) <= join.radius):
        while last and found[last - 1] > u:
            found[last] = found[last - 1]
            last -= 1
        found[last] = u
    return u < found[join.wanted - 1]


@inline
def _first_from(values: Array, low: int, high: int, least: int) -> int:
    """Among ascending `values[low:high]`, the place of the first that is at least `least`."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] < least else (low, middle)
    return low


class Tile(NamedTuple):
    """One thread's scratch, for `LANES` askers."""

    heads: Array  # (HEAD, LANES)
    askers: Array  # their positions
    starts: Array  # each looks at the places from here
    ends: Array  # up to here
    spans: Array  # (LANES, 2) the runs of places that any of them looks at
    differ: Array  # room for a sketch


@inline
def _serve(
    space: Space, join: Join, table: int, entries: Array, tile: Tile, spans: int, stop: Array
) -> int:
    """Compare a tile of askers with their targets. Returns how many targets that took."""
    ends, plane, steps = tile.ends, join.sketches[0], 0
    for span in range(spans):
        at, last = tile.spans[span, 0], tile.spans[span, 1]
        while at < last and not stopped(stop):
            found, lanes = next_near(tile.heads, ends, plane, entries, (at, last), join.head_limit)
            steps, at, finished = steps + found - at + (lanes != 0), found + 1, False
            while lanes:
                k, lanes = lowest_bit(lanes), lanes & lanes - 1
                u = np.int64(entries[found] >> 1)
                if found < tile.starts[k]:  # another bucket
                    continue
                if not _consider(space, join, table, tile.askers[k], u, tile.differ):
                    ends[k], finished = 0, True
            if finished:
                furthest = 0
                for k in range(LANES):
                    furthest = max(furthest, ends[k])
                last = min(last, furthest)
    return steps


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
    (entries, ends), plane, u = bucketed, join.sketches[0], np.uint64
    bucket, width = _first_from(ends, 0, len(ends), first + 1), plane.shape[1]
    start = end = usable = queries = 0  # the bucket at hand, and the end of its targets
    while first < last:
        count = spans = 0
        while first < last and count < LANES:
            entry, at, first = np.int64(entries[u(first)]), first, first + 1
            if not entry & 1:
                continue
            if at >= end:
                while ends[bucket] <= at:
                    bucket += 1
                start, end = int(ends[bucket - 1]) if bucket else 0, int(ends[bucket])
                usable = end
                if entries[end - 1] >> 1 >= join.bound:
                    usable = _first_from(entries, start, end, 2 * join.bound)
            head, lane, until = plane[u(entry >> 1)], u(count), min(at, usable)
            tile.askers[lane], tile.ends[lane], tile.heads[0, lane] = entry >> 1, until, head[0]
            tile.starts[lane] = start
            for w in range(1, HEAD if width == HEAD else 1):
                tile.heads[w, lane] = head[w]
            if not spans or start > tile.spans[u(spans - 1), 1] + 2:
                tile.spans[u(spans), 0] = start
                spans += 1
            tile.spans[u(spans - 1), 1], count = until, count + 1
        for k in range(count, LANES):
            tile.ends[k] = 0
        queries += LANES * _serve(space, join, table, entries, tile, spans, stop)
    return queries


@lean_kernel
def count_differences(sketches: Array, counts: Array) -> None:
    """Count the pairs of sketches by the number of bits in which they differ."""
    for v in range(sketches.shape[1]):
        for u in range(v):
            total = 0
            for plane in range(len(sketches)):
                total += popcount(sketches[plane, u, 0] ^ sketches[plane, v, 0])
                for w in range(1, HEAD if sketches.shape[2] == HEAD else 1):
                    total += popcount(sketches[plane, u, w] ^ sketches[plane, v, w])
            counts[total] += 1
