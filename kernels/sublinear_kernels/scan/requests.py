"""A batch of search requests, and how each mode of search records a neighbour.

One search serves up to 32 radii. A radius mask is a set of them: bit k stands for `radii[k]`, and
`radii` ascends. A request's `pending` mask holds the radii at which it still seeks a neighbour, and
a database point's mask holds those at which it counts as one.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import highest_bit
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.union_find import union
from sublinear_kernels.structures.witnesses import Witnesses, match_distance, offer_witness

# The modes of search.
FIRST = 0  # list the earliest neighbours in `positions`, and the radius mask of each in `hits`
ANY = 1  # remove from `pending` each radius at which there is any neighbour
NEAREST = 2  # keep the k nearest in a max-heap of `distances`, with their `positions`
UNION = 3  # merge the query point's set in `parents` with those of all its neighbours


class Requests(NamedTuple):
    """Request `q` seeks neighbours of item `ids[q]` at the positions `start[q] <= pos < end[q]`.

    The search writes its results into these arrays. If it answers a request early, `end[q]`
    becomes the position of the database point that answered it.
    """

    # These belong to the whole batch.
    mode: int
    radii: Array
    db_offset: Array  # by position; if not empty, NEAREST adds `query_offset - db_offset`
    witnesses: Witnesses  # if not empty, ANY records them
    parents: Array  # by item; for UNION, a union-find structure

    # These have an entry for each request.
    ids: Array
    start: Array  # ascending
    end: Array
    radius: Array  # no neighbour is farther; NEAREST and witnesses shrink it
    query_offset: Array
    pending: Array

    # These have a row for each request.
    positions: Array
    hits: Array
    distances: Array


@inline
def radii_covering(radii: Array, dist: float) -> int:
    """The mask of the radii that are at least `dist`. All bits beyond the last radius are set."""
    k = 0
    while k < len(radii) and radii[k] < dist:
        k += 1
    return -1 << k


@inline
def search_radius(radii: Array, pending: int, radius: float) -> float:
    """How far a request has to look: its largest pending radius, but at most `radius`."""
    return min(radius, radii[highest_bit(pending)])


@inline
def record_neighbour(requests: Requests, q: int, pos: int, mask: int) -> bool:
    """For FIRST and ANY, record a neighbour at the pending radii in `mask`.

    Returns whether that answers the request.
    """
    if requests.mode == ANY:
        requests.pending[q] &= ~mask
        if requests.pending[q]:
            return False
    else:
        slot = 0
        last_slot = requests.hits.shape[1] - 1
        while slot < last_slot and requests.hits[q, slot]:
            slot += 1
        is_full = slot == last_slot
        while slot and requests.positions[q, slot - 1] > pos:  # the list stays ascending
            requests.positions[q, slot] = requests.positions[q, slot - 1]
            requests.hits[q, slot] = requests.hits[q, slot - 1]
            slot -= 1
        requests.positions[q, slot] = pos
        requests.hits[q, slot] = mask
        if not is_full:
            return False
        pos = requests.positions[q, last_slot]
    requests.end[q] = pos
    return True


@inline
def push_nearest(requests: Requests, q: int, pos: int, dist: float) -> bool:
    """For NEAREST, let a database point replace the farthest in the heap, if it is nearer.

    Returns whether that answers the request, as it does once all distances in the heap are zero.
    """
    distances = requests.distances[q]
    positions = requests.positions[q]
    if len(requests.db_offset):
        # The caller ensures that this term is not negative, so pruning by distance stays valid.
        dist += requests.query_offset[q] - requests.db_offset[pos]
    if dist < distances[0] and dist <= requests.radius[q]:
        parent = 0
        child = 1
        while child < len(distances):
            right_is_farther = (
                child + 1 < len(distances) and distances[child + 1] > distances[child]
            )
            child += right_is_farther  # branch-free
            if distances[child] <= dist:
                break
            distances[parent] = distances[child]
            positions[parent] = positions[child]
            parent = child
            child = 2 * child + 1
        distances[parent] = dist
        positions[parent] = pos
        requests.radius[q] = min(requests.radius[q], distances[0])
    if distances[0] == 0:
        requests.end[q] = pos
    return distances[0] == 0


@inline
def record_witness(requests: Requests, q: int, pos: int, candidate: int, dist: float) -> None:
    """For ANY, offer the item at `pos` as a witness, and narrow the request to better ones."""
    item = requests.ids[q]
    end = offer_witness(requests.witnesses, item, candidate, pos, dist)
    requests.end[q] = min(requests.end[q], end)
    is_reference = candidate < requests.witnesses.n_reference
    requests.radius[q] = match_distance(requests.witnesses, item) if is_reference else 0.0


@inline
def has_witness(requests: Requests, q: int) -> bool:
    """Whether `record_witness` was called. At its end, a search then clears `pending`."""
    return len(requests.witnesses.items) > 0 and requests.radius[q] < np.inf


@inline
def record_pair(requests: Requests, q: int, pos: int, item: int, mask: int, dist: float) -> bool:
    """Record the `item` at `pos` as the mode asks. Returns whether that answers the request.

    `mask` has the pending radii at which the item counts as a neighbour.
    """
    if requests.mode == NEAREST:
        return push_nearest(requests, q, pos, dist)
    if requests.mode == UNION:
        union(requests.parents, requests.ids[q], item)
        return False
    if len(requests.witnesses.items):
        record_witness(requests, q, pos, item, dist)
        return bool(requests.end[q] <= pos)
    mask &= radii_covering(requests.radii, dist)
    return mask != 0 and record_neighbour(requests, q, pos, mask)


class MeasuredPairs(NamedTuple):
    """Pairs of a request and a position, with their distances. Except for NEAREST, they ascend."""

    requests: Array
    positions: Array
    distances: Array


@lean_kernel
def record_pairs(requests: Requests, ids: Array, radius_masks: Array, pairs: MeasuredPairs) -> None:
    """Record each pair that a scan would have reached. `ids` and `radius_masks` are by position."""
    for k in range(len(pairs.requests)):
        q = pairs.requests[k]
        pos = pairs.positions[k]
        dist = pairs.distances[k]
        mask = radius_masks[pos] & requests.pending[q]
        if not (mask and requests.start[q] <= pos < requests.end[q]):
            continue
        if dist <= search_radius(requests.radii, requests.pending[q], requests.radius[q]):
            is_answered = record_pair(requests, q, pos, ids[pos], mask, dist)
            if is_answered and has_witness(requests, q):
                requests.pending[q] = 0
