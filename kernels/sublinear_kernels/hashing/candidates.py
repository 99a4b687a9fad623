"""The last two tests of a candidate pair in any join: on whole sketches, and on the distance."""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import popcount
from sublinear_kernels.compiler.jit import Array, inline
from sublinear_kernels.distance.spaces import Space, distance, distance_bounds
from sublinear_kernels.structures.union_find import connected, union
from sublinear_kernels.structures.witnesses import Witnesses, match_distance, offer_witness

from .tiles import SEGMENT_WORDS

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


class Join(NamedTuple):
    """The state that is common to all tasks of a join."""

    ids: Array  # the item at each position
    sketches: Array
    radius: float
    sketch_limit: int  # the most bits in which the sketches of a pair may differ
    db_end: int  # database points lie before this position
    start: Array  # by position: the first position at which a neighbour is wanted
    lists: Array  # by position: the earliest neighbours so far, ascending, padded with the position
    n_neighbours: int  # to find for each query point
    # By item. If not empty, neighbours are merged in this union-find structure instead of listed.
    # A list then has one element, the position before which neighbours are wanted.
    parents: Array
    # Their reference rows are offered as matches instead of listed. The list of a query point with
    # a match then only says before which position a better one may lie.
    witnesses: Witnesses


@inline
def differing_bits(segment: Array, v: int, u: int) -> Words:
    """The bits of a segment in which the sketches at positions `v` and `u` differ."""
    a = segment[np.uint64(v)]
    b = segment[np.uint64(u)]
    zero = np.uint64(0)
    if len(a) == SEGMENT_WORDS:
        return a[0] ^ b[0], a[1] ^ b[1], a[2] ^ b[2], a[3] ^ b[3]
    return a[0] ^ b[0], zero, zero, zero


@inline
def sketches_are_close(join: Join, v: int, u: int) -> bool:
    """Whether a pair passes the filter on whole sketches."""
    n_differing = 0
    for segment in range(len(join.sketches)):
        diff = differing_bits(join.sketches[segment], v, u)
        n_differing += popcount(diff[0]) + popcount(diff[1]) + popcount(diff[2]) + popcount(diff[3])
    return n_differing <= join.sketch_limit


@inline
def bisect_left(values: Array, low: int, high: int, value: int) -> int:
    """The first index in ascending `values[low:high]` that holds at least `value`, or `high`."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def insert_if_neighbour(space: Space, join: Join, v: int, u: int) -> None:
    """Insert `u` in the list of the query point `v`, if it is a new and early enough neighbour."""
    neighbours = join.lists[v]
    slot = join.n_neighbours - 1
    is_wanted = join.start[v] <= u < neighbours[slot]
    if not is_wanted or neighbours[bisect_left(neighbours, 0, slot, u)] == u:
        return
    query_id = join.ids[v]
    db_id = join.ids[u]
    if len(join.parents) and connected(join.parents, query_id, db_id):
        return
    lower, upper = distance_bounds(space, query_id, db_id)
    if db_id < join.witnesses.n_reference:
        best = match_distance(join.witnesses, query_id)
        dist = lower if lower > min(best, join.radius) else distance(space, query_id, db_id)
        if dist <= join.radius:
            end = offer_witness(join.witnesses, query_id, db_id, u, dist)
            for k in range(join.n_neighbours):
                neighbours[k] = min(neighbours[k], end)
    elif upper <= join.radius or (
        not lower > join.radius and distance(space, query_id, db_id) <= join.radius
    ):
        if len(join.parents):
            union(join.parents, query_id, db_id)
            return
        while slot and neighbours[slot - 1] > u:
            neighbours[slot] = neighbours[slot - 1]
            slot -= 1
        neighbours[slot] = u
