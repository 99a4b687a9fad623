"""The general shelf: all askers sweep over the targets together, strip by strip.

A strip is read from memory once and stays in the first-level cache while every active asker
passes over it. An asker leaves right after the strip that answers it, so its query count does
not depend on who else was in the sweep, or on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import lowest_bit, popcount, stopped
from sublinear_kernels.compiler.jit import Array, inline
from sublinear_kernels.distance.spaces import (
    Space,
    distance,
    distance_bounds,
    enqueue_pair,
    evaluate_pairs,
    is_callback,
)

from .codes import Quantizer, aim
from .interface import Outcome, search, store
from .prefilter import BLOCK_SIZE, DOT7, DOT8, NONE, apply_prefilter
from .requests import NEAREST, Requests, covering, keep_nearest, record, record_witness, widest

_NEVER = 2**62


class FlatIndex(NamedTuple):
    """Items, with their codes in strips. The last four arrays are one thread's scratch."""

    ids: Array
    radius_masks: Array
    quantizer: Quantizer
    prefilter_address: int  # the address of `quantizer.prefilter_function(kind)`
    codes: Array  # (strips, words and side values, 32)
    aims: Array  # (requests, 2)
    active: Array  # (requests,)
    passed: Array  # (requests,)
    spare: Array  # (2,); the second counts the pairs that were measured


@store.of(FlatIndex)
def _store(index: FlatIndex, place: int, probe: Array) -> None:
    strip, lane = index.codes[place // BLOCK_SIZE], place % BLOCK_SIZE
    flip, keep = 0x80808080 * (index.quantizer.kind == DOT8), -1  # so that the bytes are unsigned
    if index.quantizer.kind == DOT7:
        flip, keep = 0x40404040, 0x7F7F7F7F
    for k in range(len(probe)):
        strip[k, lane] = (probe[k] ^ flip) & keep if k < index.quantizer.words else probe[k]


@inline
def _gap(space: Space, i: int, j: int, radii: Array, radius: float, exactly: bool) -> float:
    """The distance, or a number that lies on the same side of `radius` and all `radii`."""
    low, high = distance_bounds(space, i, j)
    if low > radius:
        return low
    if high <= radius and not exactly and covering(radii, low) == covering(radii, high):
        return high
    return distance(space, i, j)


@inline
def _recheck(
    index: FlatIndex,
    space: Space,
    requests: Requests,
    query_codes: Array,
    at: int,
    passed: int,
    stop: Array,
) -> tuple[int, bool]:
    """Measure the lanes that passed. Returns how many, and whether the request is answered."""
    a, quantizer, radii, nearest = (
        passed >> BLOCK_SIZE,
        index.quantizer,
        requests.radii,
        requests.mode == NEAREST,
    )
    exactly = nearest or len(requests.witnesses) > 0
    lanes = passed & (-1 << max(requests.start[a] - at, 0))
    lanes &= ~(-1 << min(requests.end[a] - at, BLOCK_SIZE))
    radius, measured = widest(radii, requests.pending[a], requests.radius[a]), 0
    while lanes and not stopped(stop):
        place = at + lowest_bit(lanes)
        lanes &= lanes - 1
        mask = index.radius_masks[place] & requests.pending[a]
        if not mask:
            continue
        gap = 0.0
        if not (nearest and requests.ids[a] == index.ids[place]):
            gap = _gap(space, requests.ids[a], index.ids[place], radii, radius, exactly)
            measured += 1
        if gap > radius:
            continue
        mask &= covering(radii, gap)
        if nearest:
            if keep_nearest(requests, a, place, gap):
                return measured, True
        elif mask and record(requests, a, place, mask):
            record_witness(requests, a, index.ids[place], gap)
            return measured, True
        before, radius = radius, widest(radii, requests.pending[a], requests.radius[a])
        if radius < before and quantizer.kind != NONE:
            aim(quantizer, space.metric, radius, query_codes, index.aims, a)
            if popcount(np.uint64(lanes)) > 2:  # most of them would not pass any more
                index.spare[0] = a
                arrays = index.codes, query_codes, index.aims, index.spare, index.spare
                lanes &= (
                    apply_prefilter(index.prefilter_address, quantizer, at, 1, arrays)
                    * index.spare[0]
                )
    return measured, False


@search.of(FlatIndex)
def _sweep(
    index: FlatIndex,
    space: Space,
    requests: Requests,
    query_codes: Array,
    first: int,
    last: int,
    max_evals: int,
    stop: Array,
) -> Outcome:
    kind, active = index.quantizer.kind, index.active
    stride = 1 if is_callback(space) else BLOCK_SIZE
    count = n_evals = at = 0
    horizon = _NEVER  # no active request ends before this place
    while count or first < last:
        if count == 0:
            at = requests.start[first] // stride * stride
        while first < last and requests.start[first] < at + stride:
            if requests.pending[first] and requests.start[first] < requests.end[first]:
                if kind != NONE:
                    radius = widest(requests.radii, requests.pending[first], requests.radius[first])
                    aim(index.quantizer, space.metric, radius, query_codes, index.aims, first)
                horizon = min(horizon, requests.end[first])
                active[count] = first
                count += 1
            first += 1
        if count == 0:
            continue
        if n_evals + count * stride > max_evals:
            return n_evals, False
        if is_callback(space):  # have Python evaluate, in one call, the pairs that `_recheck` reads
            asked = 0
            for k in range(count):
                item, pending = requests.ids[active[k]], requests.pending[active[k]]
                if index.radius_masks[at] & pending and item != index.ids[at]:
                    enqueue_pair(space, asked, item)
                    asked += 1
            evaluate_pairs(space, asked, index.ids[at])
        found = count
        if kind != NONE:
            arrays = index.codes, query_codes, index.aims, active, index.passed
            found, n_evals = (
                apply_prefilter(index.prefilter_address, index.quantizer, at, count, arrays),
                n_evals + count * BLOCK_SIZE,
            )
        for k in range(found):
            passed = index.passed[k] if kind != NONE else active[k] << BLOCK_SIZE | ~(-1 << stride)
            measured, answered = _recheck(index, space, requests, query_codes, at, passed, stop)
            n_evals += measured if kind == NONE else 0
            index.spare[1] += measured
            horizon = 0 if answered else horizon
        if stopped(stop):
            return n_evals, False
        at += stride
        if at >= horizon:
            kept, horizon = 0, _NEVER
            for k in range(count):
                end = requests.end[active[k]]
                active[kept] = active[k]
                kept += end > at
                horizon = min(horizon, end if end > at else _NEVER)
            count = kept
    return n_evals, True
