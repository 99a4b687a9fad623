"""The shelf for up to three dimensions: a hash grid whose cells are at least two radii wide.

Each bucket chains its items, latest stored first. A shelf that answers CLEAR is filled from the
front, and one that answers FIRST from the back, so that each can leave a chain early. FIRST
finds only one neighbour here, and NEAREST is not served.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .embedding import stretch
from .intrinsics import double_bits, prefetch, stopped
from .jit import inline, lean_kernel
from .metrics import CHEBYSHEV, MANHATTAN
from .requests import CLEAR, Requests, covering, record
from .scan import Outcome, search, store
from .spaces import Array, distance

_AHEAD = 6


class Grid(NamedTuple):
    """Lengths as `_length` gives them: up to `inner[k]` is within radius k, beyond `outer` not."""

    per_unit: float  # cells
    reach: float  # the largest radius, embedded
    inner: Array
    outer: Array


class Cells(NamedTuple):
    """Items in a grid. Links are a place plus one, so that 0 ends a chain."""

    ids: Array
    tags: Array
    grid: Grid
    heads: Array  # a power of two of them
    entries: Array  # (places, 4): the embedded point, and the link to the next


@inline
def _length(metric: int, x: float, y: float, z: float) -> float:
    if metric == MANHATTAN:
        return abs(x) + abs(y) + abs(z)
    if metric == CHEBYSHEV:
        return max(abs(x), abs(y), abs(z))
    return x * x + y * y + z * z


@lean_kernel
def lay_grid(metric: int, radii: Array, inner: Array, outer: Array) -> tuple[float, float]:
    """The fields of a `Grid` for these radii."""
    reach = stretch(metric, radii[-1], 1.0)
    per_unit = 1 / max(2.001 * reach, 1e-300)
    for k in range(len(radii)):
        inside = stretch(metric, radii[k], -1.0)
        inner[k] = _length(metric, inside * per_unit, 0.0, 0.0) if inside >= 0 else -1.0
        outer[k] = _length(metric, stretch(metric, radii[k], 1.0) * per_unit, 0.0, 0.0)
    return per_unit, reach


@inline
def _cell(x: float, per_unit: float) -> int:
    """Where cells are finer than float64, each value is a cell of its own."""
    scaled = x * per_unit + 0.5
    return math.floor(scaled) if abs(scaled) < 2.0**61 else double_bits(x) >> 1


@inline
def _bucket(shelf: Cells, x: int, y: int, z: int) -> int:
    mixed = (y + (y >> 29)) * 0x2545F4914F6CDD1D + (z + (z >> 29)) * 0x1E3779B97F4A7C15
    mixed = (mixed ^ (mixed >> 31) ^ (x >> 12)) * 0x5851F42D4C957F2D
    return ((mixed >> 32) + x) & (len(shelf.heads) - 1)  # neighbours in x share a cache line


@inline
def _home(shelf: Cells, point: Array) -> tuple[int, int, int]:
    per_unit = shelf.grid.per_unit
    return _cell(point[0], per_unit), _cell(point[1], per_unit), _cell(point[2], per_unit)


@inline
def _span(grid: Grid, x: float) -> range:
    return range(_cell(x - grid.reach, grid.per_unit), _cell(x + grid.reach, grid.per_unit) + 1)


@store.of(Cells)
def _store(shelf: Cells, place: int, probe: Array) -> None:
    x, y, z = _home(shelf, probe)
    bucket, entry = _bucket(shelf, x, y, z), shelf.entries[place]
    entry[0], entry[1], entry[2], entry[3] = probe[0], probe[1], probe[2], shelf.heads[bucket]
    shelf.heads[bucket] = place + 1


@inline
def _walk(
    shelf: Cells, space: Any, requests: Requests, point: Array, a: int, bucket: int, left: int
) -> int:
    """Try one chain. Returns what is `left` of the allowance, or -1 if that did not suffice."""
    grid, link = shelf.grid, np.int64(shelf.heads[bucket])
    while link and requests.pending[a]:
        place = link - 1
        early, late = place < requests.start[a], place >= requests.end[a]
        if early if requests.mode == CLEAR else late:
            break
        entry = shelf.entries[place]
        link = np.int64(entry[3])
        if early or late:
            continue
        if left <= 0:
            return -1
        left -= 1
        x, y, z = entry[0] - point[0], entry[1] - point[1], entry[2] - point[2]
        gap = _length(space.metric, x * grid.per_unit, y * grid.per_unit, z * grid.per_unit)
        if gap > grid.outer[-1]:
            continue
        mask = shelf.tags[place] & requests.pending[a] & covering(grid.outer, gap)
        if mask & ~covering(grid.inner, gap):
            mask &= covering(requests.radii, distance(space, requests.ids[a], shelf.ids[place]))
        if mask:
            record(requests, a, place, mask)
    return left


@search.of(Cells)
def _search(
    shelf: Cells,
    space: Any,
    requests: Requests,
    probes: Array,
    first: int,
    last: int,
    allowance: int,
    stop: Array,
) -> Outcome:
    left = allowance
    for a in range(first, last):
        if stopped(stop):
            return allowance - left, False
        x, y, z = _home(shelf, probes[min(a + _AHEAD, len(probes) - 1)])
        prefetch(shelf.heads, _bucket(shelf, x, y, z))
        point = probes[a]
        x, y, z = _home(shelf, point)
        left = _walk(shelf, space, requests, point, a, _bucket(shelf, x, y, z), left)
        if requests.pending[a]:
            for k in _span(shelf.grid, point[2]):
                for j in _span(shelf.grid, point[1]):
                    for i in _span(shelf.grid, point[0]):
                        if i != x or j != y or k != z:
                            bucket = _bucket(shelf, i, j, k)
                            left = _walk(shelf, space, requests, point, a, bucket, left)
        if left < 0:
            return allowance, False
    return allowance - left, True
