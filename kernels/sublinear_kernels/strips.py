"""The general shelf: all askers sweep over the targets together, strip by strip.

A strip is read from memory once and stays in the first-level cache while every active asker
passes over it. An asker leaves right after the strip that answers it, so its query count does
not depend on who else was in the sweep, or on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np

from .codes import Sieve, aim
from .intrinsics import bits_float, lowest_bit, popcount, stopped
from .jit import inline, lean_kernel
from .requests import NEAREST, Requests, covering, current_radius, keep_nearest, record
from .scan import Outcome, search, store
from .sieve import DOT8, ERROR, NONE, STRIP, sift
from .spaces import Array, announce, distance, flush, lockstep, roughly

_NEVER = 2**62


class Strips(NamedTuple):
    """Items, with their codes in strips. The last three arrays are one thread's scratch."""

    ids: Array
    tags: Array
    sieve: Sieve
    sifter: int  # the address of `sieve.sifter()`
    codes: Array  # (strips, words and side values, 32)
    aims: Array  # (requests, 2)
    active: Array  # (requests + 1,)
    passed: Array  # (requests + 1,)


@store.of(Strips)
def _store(shelf: Strips, place: int, probe: Array) -> None:
    strip, lane = shelf.codes[place // STRIP], place % STRIP
    unsign = 0x80808080 if shelf.sieve.kind == DOT8 else 0
    for k in range(len(probe)):
        strip[k, lane] = probe[k] ^ (unsign if k < shelf.sieve.words else 0)


@inline
def _take_aim(shelf: Strips, metric: int, radius: float, probes: Array, a: int) -> None:
    if shelf.sieve.kind != NONE:
        error = bits_float(probes[a, shelf.sieve.words + ERROR])
        shelf.aims[a, 0], shelf.aims[a, 1] = aim(shelf.sieve, metric, radius, error)


@inline
def _sift(shelf: Strips, strip: int, probes: Array, first: int, count: int) -> int:
    """Sift the askers from `active[first]` on, and list the results from `passed[first]` on."""
    sieve, scratch = shelf.sieve, (shelf.aims, shelf.active[first:], shelf.passed[first:])
    return sift(shelf.sifter, sieve.kind, sieve.words, count, shelf.codes[strip], probes, *scratch)


@inline
def _is_self(requests: Requests, a: int, item: int) -> bool:
    return requests.mode == NEAREST and requests.ids[a] == item


@inline
def _ask_together(shelf: Strips, space: Any, requests: Requests, count: int, place: int) -> None:
    """Have a Python function evaluate, in one call, the pairs that `_recheck` is about to read."""
    asked = 0
    for k in range(count):
        a = shelf.active[k]
        if shelf.tags[place] & requests.pending[a] and not _is_self(requests, a, shelf.ids[place]):
            announce(space, asked, requests.ids[a])
            asked += 1
    if asked:
        flush(space, asked, shelf.ids[place])


@inline
def _gap(space: Any, requests: Requests, radius: float, i: int, j: int) -> float:
    """The distance, or a number that the request cannot tell from it."""
    low, high = roughly(space, i, j)
    if low > radius:
        return low
    if high <= radius and requests.mode != NEAREST:
        if covering(requests.radii, low) == covering(requests.radii, high):
            return high
    return distance(space, i, j)


@inline
def _recheck(
    shelf: Strips,
    space: Any,
    requests: Requests,
    probes: Array,
    at: int,
    passed: int,
    stop: Array,
) -> tuple[int, bool]:
    """Measure the lanes that passed. Returns how many, and whether the request is answered."""
    a = passed >> STRIP
    lanes = passed & (-1 << max(requests.start[a] - at, 0))
    lanes &= ~(-1 << min(requests.end[a] - at, STRIP))
    radius, measured = current_radius(requests, a), 0
    while lanes and not stopped(stop):
        place = at + lowest_bit(lanes)
        lanes &= lanes - 1
        mask = shelf.tags[place] & requests.pending[a]
        if not mask:
            continue
        gap = 0.0
        if not _is_self(requests, a, shelf.ids[place]):
            gap = _gap(space, requests, radius, requests.ids[a], shelf.ids[place])
            measured += 1
        if gap > radius:
            continue
        if requests.mode == NEAREST:
            if keep_nearest(requests, a, place, gap):
                return measured, True
        else:
            mask &= covering(requests.radii, gap)
            if mask and record(requests, a, place, mask):
                return measured, True
        before, radius = radius, current_radius(requests, a)
        if radius < before and shelf.sieve.kind != NONE:
            _take_aim(shelf, space.metric, radius, probes, a)
            if popcount(np.uint64(lanes)) > 2:  # most of them would not pass any more
                spare = len(shelf.active) - 1
                shelf.active[spare] = a
                lanes &= _sift(shelf, at // STRIP, probes, spare, 1) * shelf.passed[spare]
    return measured, False


@search.of(Strips)
def _sweep(
    shelf: Strips,
    space: Any,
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
                _take_aim(shelf, space.metric, current_radius(requests, first), probes, first)
                horizon = min(horizon, requests.end[first])
                active[count] = first
                count += 1
            first += 1
        if count == 0:
            continue
        if spent + count * stride > allowance:
            return spent, False
        if lockstep(space):
            _ask_together(shelf, space, requests, count, at)
        found = count
        if kind != NONE:
            found, spent = _sift(shelf, at // STRIP, probes, 0, count), spent + count * STRIP
        for k in range(found):
            passed = shelf.passed[k] if kind != NONE else active[k] << STRIP | ~(-1 << stride)
            measured, answered = _recheck(shelf, space, requests, probes, at, passed, stop)
            spent += measured if kind == NONE else 0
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


@lean_kernel
def count_passing(shelf: Strips, metric: int, radius: float, probes: Array) -> int:
    """How many pairs of a probe and a target the sieve lets through. All strips must be full."""
    for a in range(len(probes)):
        shelf.active[a] = a
        _take_aim(shelf, metric, radius, probes, a)
    total = 0
    for strip in range(len(shelf.codes)):
        for k in range(_sift(shelf, strip, probes, 0, len(probes))):
            total += popcount(np.uint64(shelf.passed[k] & ~(-1 << STRIP)))
    return total
