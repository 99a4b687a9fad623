"""The general shelf: all askers sweep over the targets together, strip by strip.

A strip is read from memory once and stays in the first-level cache while every active asker
passes over it. An asker leaves right after the strip that answers it, so its query count does
not depend on who else was in the sweep, or on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import lowest_bit, popcount, stopped
from sublinear_kernels.compiler.jit import Array, inline
from sublinear_kernels.distance.spaces import Space, announce, distance, flush, lockstep, roughly

from .codes import Sieve, aim
from .primitive import Outcome, search, store
from .requests import NEAREST, Requests, covering, keep_nearest, record, testify, widest
from .sieve import DOT7, DOT8, NONE, STRIP, sift

_NEVER = 2**62


class Strips(NamedTuple):
    """Items, with their codes in strips. The last four arrays are one thread's scratch."""

    ids: Array
    tags: Array
    sieve: Sieve
    sifter: int  # the address of `sieve.sifter(kind)`
    codes: Array  # (strips, words and side values, 32)
    aims: Array  # (requests, 2)
    active: Array  # (requests,)
    passed: Array  # (requests,)
    spare: Array  # (2,); the second counts the pairs that were measured


@store.of(Strips)
def _store(shelf: Strips, place: int, probe: Array) -> None:
    strip, lane = shelf.codes[place // STRIP], place % STRIP
    flip, keep = 0x80808080 * (shelf.sieve.kind == DOT8), -1  # so that the bytes are unsigned
    if shelf.sieve.kind == DOT7:
        flip, keep = 0x40404040, 0x7F7F7F7F
    for k in range(len(probe)):
        strip[k, lane] = (probe[k] ^ flip) & keep if k < shelf.sieve.words else probe[k]


@inline
def _gap(space: Space, i: int, j: int, radii: Array, radius: float, exactly: bool) -> float:
    """The distance, or a number that lies on the same side of `radius` and all `radii`."""
    low, high = roughly(space, i, j)
    if low > radius:
        return low
    if high <= radius and not exactly and covering(radii, low) == covering(radii, high):
        return high
    return distance(space, i, j)


@inline
def _recheck(
    shelf: Strips,
    space: Space,
    requests: Requests,
    probes: Array,
    at: int,
    passed: int,
    stop: Array,
) -> tuple[int, bool]:
    """Measure the lanes that passed. Returns how many, and whether the request is answered."""
    a, sieve, radii, nearest = (
        passed >> STRIP,
        shelf.sieve,
        requests.radii,
        requests.mode == NEAREST,
    )
    exactly = nearest or len(requests.witnesses) > 0
    lanes = passed & (-1 << max(requests.start[a] - at, 0))
    lanes &= ~(-1 << min(requests.end[a] - at, STRIP))
    radius, measured = widest(radii, requests.pending[a], requests.radius[a]), 0
    while lanes and not stopped(stop):
        place = at + lowest_bit(lanes)
        lanes &= lanes - 1
        mask = shelf.tags[place] & requests.pending[a]
        if not mask:
            continue
        gap = 0.0
        if not (nearest and requests.ids[a] == shelf.ids[place]):
            gap = _gap(space, requests.ids[a], shelf.ids[place], radii, radius, exactly)
            measured += 1
        if gap > radius:
            continue
        mask &= covering(radii, gap)
        if nearest:
            if keep_nearest(requests, a, place, gap):
                return measured, True
        elif mask and record(requests, a, place, mask):
            testify(requests, a, shelf.ids[place], gap)
            return measured, True
        before, radius = radius, widest(radii, requests.pending[a], requests.radius[a])
        if radius < before and sieve.kind != NONE:
            aim(sieve, space.metric, radius, probes, shelf.aims, a)
            if popcount(np.uint64(lanes)) > 2:  # most of them would not pass any more
                shelf.spare[0] = a
                arrays = shelf.codes, probes, shelf.aims, shelf.spare, shelf.spare
                lanes &= sift(shelf.sifter, sieve, at, 1, arrays) * shelf.spare[0]
    return measured, False


@search.of(Strips)
def _sweep(
    shelf: Strips,
    space: Space,
    requests: Requests,
    probes: Array,
    first: int,
    last: int,
    allowance: int,
    stop: Array,
) -> Outcome:
    kind, active = shelf.sieve.kind, shelf.active
    stride = 1 if lockstep(space) else STRIP
    count = spent = at = 0
    horizon = _NEVER  # no active request ends before this place
    while count or first < last:
        if count == 0:
            at = requests.start[first] // stride * stride
        while first < last and requests.start[first] < at + stride:
            if requests.pending[first] and requests.start[first] < requests.end[first]:
                if kind != NONE:
                    radius = widest(requests.radii, requests.pending[first], requests.radius[first])
                    aim(shelf.sieve, space.metric, radius, probes, shelf.aims, first)
                horizon = min(horizon, requests.end[first])
                active[count] = first
                count += 1
            first += 1
        if count == 0:
            continue
        if spent + count * stride > allowance:
            return spent, False
        if lockstep(space):  # have Python evaluate, in one call, the pairs that `_recheck` reads
            asked = 0
            for k in range(count):
                item, pending = requests.ids[active[k]], requests.pending[active[k]]
                if shelf.tags[at] & pending and item != shelf.ids[at]:
                    announce(space, asked, item)
                    asked += 1
            flush(space, asked, shelf.ids[at])
        found = count
        if kind != NONE:
            arrays = shelf.codes, probes, shelf.aims, active, shelf.passed
            found, spent = sift(shelf.sifter, shelf.sieve, at, count, arrays), spent + count * STRIP
        for k in range(found):
            passed = shelf.passed[k] if kind != NONE else active[k] << STRIP | ~(-1 << stride)
            measured, answered = _recheck(shelf, space, requests, probes, at, passed, stop)
            spent += measured if kind == NONE else 0
            shelf.spare[1] += measured
            horizon = 0 if answered else horizon
        if stopped(stop):
            return spent, False
        at += stride
        if at >= horizon:
            kept, horizon = 0, _NEVER
            for k in range(count):
                end = requests.end[active[k]]
                active[kept] = active[k]
                kept += end > at
                horizon = min(horizon, end if end > at else _NEVER)
            count = kept
    return spent, True
