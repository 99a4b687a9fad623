"""The flat index: exhaustive search for any input, by filter and refine.

The search sweeps over the code blocks in order, with all requests together. A block is read from
memory once, and stays in the L1 cache while the prefilter compares it with every active query
point. The pairs that pass are then measured exactly.

A request becomes active at the block where its range starts. It leaves right after the block that
answers it or ends its range. So the pairs that it evaluates depend neither on the other requests
nor on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import lowest_bit, popcount, stopped
from sublinear_kernels.compiler.jit import Array, inline
from sublinear_kernels.distance.metrics import empty_distance
from sublinear_kernels.distance.spaces import (
    Space,
    distance,
    distance_bounds,
    enqueue_pair,
    evaluate_pairs,
    is_callback,
    is_isolated,
)
from sublinear_kernels.structures.union_find import connected

from .codes import Quantizer, set_threshold
from .interface import Outcome, search, store
from .prefilter import BLOCK_SIZE, DOT7, DOT8, NONE, apply_prefilter
from .requests import (
    NEAREST,
    UNION,
    Requests,
    has_witness,
    radii_covering,
    record_pair,
    search_radius,
)

_NO_END = 2**62  # beyond every position

# The entries of `FlatIndex.scratch`.
_RETEST = 0  # the input and the output of the prefilter when it tests one request again
N_MEASURED = 1  # counts the pairs that were measured exactly


class FlatIndex(NamedTuple):
    """Database points with their code blocks. The last four arrays belong to one thread."""

    ids: Array
    radius_masks: Array
    quantizer: Quantizer
    prefilter_address: int  # of the C function `prefilter_function(quantizer.kind)`
    codes: Array  # (n_blocks, code width, BLOCK_SIZE)
    thresholds: Array  # (n_requests, 2), from `set_threshold`
    active: Array  # (n_requests,): the requests that are in the sweep
    passed: Array  # (n_requests,): the output of `apply_prefilter`
    scratch: Array  # (2,)


@store.of(FlatIndex)
def _store(index: FlatIndex, pos: int, code: Array) -> None:
    """Write a code into its lane of a block. For dot products, make its signed bytes unsigned."""
    block = index.codes[pos // BLOCK_SIZE]
    lane = pos % BLOCK_SIZE
    flip = 0x80808080 if index.quantizer.kind == DOT8 else 0  # adds 128 to each byte
    keep = -1
    if index.quantizer.kind == DOT7:  # adds 64 to each byte
        flip = 0x40404040
        keep = 0x7F7F7F7F
    for k in range(len(code)):
        block[k, lane] = (code[k] ^ flip) & keep if k < index.quantizer.words else code[k]


@inline
def _distance_or_bound(
    space: Space, i: int, j: int, radii: Array, radius: float, need_exact: bool
) -> float:
    """The distance, or a cheaper bound that shows at which radii the pair is adjacent.

    With `need_exact`, a bound is returned only for a pair that is beyond `radius`.
    """
    lower, upper = distance_bounds(space, i, j)
    if lower > radius:
        return lower
    if (
        upper <= radius
        and not need_exact
        and radii_covering(radii, lower) == radii_covering(radii, upper)
    ):
        return upper
    return distance(space, i, j)


@inline
def _refine(
    index: FlatIndex,
    space: Space,
    requests: Requests,
    query_codes: Array,
    block_start: int,
    passed: int,
    stop: Array,
) -> tuple[int, bool]:
    """Measure the pairs of one request and one block that passed the prefilter, in order.

    `passed` is `q << BLOCK_SIZE | lanes`, with a bit in `lanes` for each such database point.
    Returns the number of pairs measured, and whether the request's range may have shrunk.
    """
    q = passed >> BLOCK_SIZE
    quantizer = index.quantizer
    radii = requests.radii
    nearest = requests.mode == NEAREST
    merges = requests.mode == UNION
    witnessed = len(requests.witnesses.items) > 0
    need_exact = nearest or witnessed
    original_end = requests.end[q]
    is_empty = nearest and is_isolated(space, requests.ids[q], 0.0)
    # Keep the lanes within the request's range. The second mask also clears the bits of `q`.
    lanes = passed & (-1 << max(requests.start[q] - block_start, 0))
    lanes &= ~(-1 << min(requests.end[q] - block_start, BLOCK_SIZE))
    radius = search_radius(radii, requests.pending[q], requests.radius[q])
    n_measured = 0
    while lanes and not stopped(stop):
        pos = block_start + lowest_bit(lanes)
        lanes &= lanes - 1
        mask = index.radius_masks[pos] & requests.pending[q]
        if not mask:
            continue
        dist = 0.0
        if merges and connected(requests.parents, requests.ids[q], index.ids[pos]):
            n_measured += 1  # or the count would depend on the timing of other threads
            continue
        if not (nearest and requests.ids[q] == index.ids[pos]):
            dist = empty_distance(space.metric)
            if not is_empty:
                dist = _distance_or_bound(
                    space, requests.ids[q], index.ids[pos], radii, radius, need_exact
                )
            n_measured += 1
        if dist > radius and not has_witness(requests, q):  # else it uses up some allowance
            continue
        if record_pair(requests, q, pos, index.ids[pos], mask, dist):
            return n_measured, True
        previous_radius = radius
        radius = search_radius(radii, requests.pending[q], requests.radius[q])
        if radius < previous_radius and quantizer.kind != NONE:
            set_threshold(quantizer, space.metric, radius, query_codes, index.thresholds, q)
            if popcount(np.uint64(lanes)) > 2:  # most would fail the new threshold, so test again
                index.scratch[_RETEST] = q
                arrays = index.codes, query_codes, index.thresholds, index.scratch, index.scratch
                n_passed = apply_prefilter(
                    index.prefilter_address, quantizer, block_start, 1, arrays
                )
                lanes &= n_passed * index.scratch[_RETEST]  # no lane remains if `n_passed` is 0
    return n_measured, requests.end[q] < original_end


@inline
def _needs_search(space: Space, requests: Requests, q: int) -> bool:
    """An empty row has no neighbour at most radii, but under NEAREST it may find itself."""
    if not requests.pending[q] or requests.start[q] >= requests.end[q]:
        return False
    radius = search_radius(requests.radii, requests.pending[q], requests.radius[q])
    return requests.mode == NEAREST or not is_isolated(space, requests.ids[q], radius)


@search.of(FlatIndex)
def _search(
    index: FlatIndex,
    space: Space,
    requests: Requests,
    query_codes: Array,
    first: int,
    last: int,
    max_evals: int,
    stop: Array,
) -> Outcome:
    """With a prefilter, all pairs of a block count as evaluated. Without, only those measured."""
    kind = index.quantizer.kind
    active = index.active
    stride = 1 if is_callback(space) else BLOCK_SIZE  # a callback takes one database point a call
    n_active = 0
    n_evals = 0
    pos = 0
    batch = range(first, last)
    earliest_end = _NO_END  # no active request ends before this position
    while n_active or first < last:
        # Activate the requests that start in this block. `first` is the next one in line.
        if n_active == 0:
            pos = requests.start[first] // stride * stride
        while first < last and requests.start[first] < pos + stride:
            if _needs_search(space, requests, first):
                if kind != NONE:
                    radius = search_radius(
                        requests.radii, requests.pending[first], requests.radius[first]
                    )
                    set_threshold(
                        index.quantizer, space.metric, radius, query_codes, index.thresholds, first
                    )
                earliest_end = min(earliest_end, requests.end[first])
                active[n_active] = first
                n_active += 1
            first += 1
        if n_active == 0:
            continue
        if n_evals + n_active * stride > max_evals:
            return n_evals, False

        if is_callback(space):  # have Python evaluate, in one call, the pairs that `_refine` reads
            n_enqueued = 0
            for k in range(n_active):
                query_id = requests.ids[active[k]]
                pending = requests.pending[active[k]]
                if index.radius_masks[pos] & pending and query_id != index.ids[pos]:
                    enqueue_pair(space, n_enqueued, query_id)
                    n_enqueued += 1
            evaluate_pairs(space, n_enqueued, index.ids[pos])

        # Filter, and refine.
        n_passed = n_active
        if kind != NONE:
            arrays = index.codes, query_codes, index.thresholds, active, index.passed
            n_passed = apply_prefilter(
                index.prefilter_address, index.quantizer, pos, n_active, arrays
            )
            n_evals += n_active * BLOCK_SIZE
        for k in range(n_passed):
            if kind != NONE:
                passed = index.passed[k]
            else:  # all lanes pass
                passed = active[k] << BLOCK_SIZE | ~(-1 << stride)
            n_measured, shrunk = _refine(index, space, requests, query_codes, pos, passed, stop)
            n_evals += n_measured if kind == NONE else 0
            index.scratch[N_MEASURED] += n_measured
            earliest_end = 0 if shrunk else earliest_end
        if stopped(stop):
            return n_evals, False

        # Drop the requests that have ended, which includes those that were answered.
        pos += stride
        if pos >= earliest_end:
            n_kept = 0
            earliest_end = _NO_END
            for k in range(n_active):
                end = requests.end[active[k]]
                active[n_kept] = active[k]
                n_kept += end > pos  # branch-free
                earliest_end = min(earliest_end, end if end > pos else _NO_END)
            n_active = n_kept
    for q in batch:
        if has_witness(requests, q):
            requests.pending[q] = 0
    return n_evals, True
