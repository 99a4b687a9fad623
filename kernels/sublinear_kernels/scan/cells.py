"""The shelf for up to three dimensions: a hash grid whose cells are at least two radii wide.

Each bucket chains its items, latest stored first. A shelf that answers CLEAR is filled from the
front, and one that answers FIRST from the back, so that each can leave a chain early. FIRST
finds only one neighbour here, and NEAREST is not served.

A witness is recorded with a distance of NaN. The greedy runs on one thread, so it is faster for the
caller to measure them all afterwards, on all threads.
"""

import math
from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import double_bits, prefetch, stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.distance.embedding import embedded_radius, step_size
from sublinear_kernels.distance.spaces import Space, distance

from .interface import Outcome, search, store
from .requests import ANY, Requests, covering, record, record_witness

KEYS = 3  # a probe is a point, then from this column on the keys of its cells, its own first
_AHEAD = 8  # requests
_UNUSED = -(2**45)  # outweighs the other shares of a key
_LINK = 2**32 - 1


class Grid(NamedTuple):
    """As `step_size` gives them: up to `inner[k]` is within radius k, beyond `outer` not."""

    per_unit: float  # cells
    reach: float  # the largest radius, embedded
    inner: Array
    outer: Array


class CellIndex(NamedTuple):
    """Items in a grid. Links are a place plus one, so that 0 ends a chain."""

    ids: Array
    radius_masks: Array
    grid: Grid
    heads: Array  # a power of two of them: a link, and above it a bit for each cell in the chain
    entries: Array  # for each place, the link to the next, and the embedded point
    links: Array  # one thread's scratch, one for each key


def make_grid(metric: int, radii: Array, rounding_error: float) -> Grid:
    """The grid for ascending radii, where embedded distances are off by up to `rounding_error`."""
    max_radius = embedded_radius(metric, float(radii[-1]) + rounding_error, 1.0)
    per_unit = 1 / max(2.001 * max_radius, 1e-150)
    inner = np.empty(len(radii))
    outer = np.empty(len(radii))
    for k, radius in enumerate(radii.tolist()):
        inside = embedded_radius(metric, radius - rounding_error, -1.0) * per_unit
        outside = embedded_radius(metric, radius + rounding_error, 1.0) * per_unit
        inner[k] = step_size(metric, inside, 0.0, 0.0) if inside > 1e-100 else -1.0
        outer[k] = step_size(metric, outside, 0.0, 0.0) + 1e-300
    return Grid(per_unit, max_radius, inner, outer)


@inline
def _cell(x: float, per_unit: float) -> int:
    """Far out, cells widen with the spacing of float64, so that a ball never meets three."""
    scaled = x * per_unit + 0.5
    return math.floor(scaled) if abs(scaled) < 2.0**38 else double_bits(scaled) >> 15


@inline
def _two_cells(grid: Grid, x: float) -> tuple[int, int]:
    """The own cell, and the other one that the ball meets, if there is one."""
    own, below = _cell(x, grid.per_unit), _cell(x - grid.reach, grid.per_unit)
    above = _cell(x + grid.reach, grid.per_unit)
    return own, below if below != own else above


@inline
def _hash(cell: int, factor: int) -> int:
    """One axis's share of a key, below `2**37`."""
    mixed = (cell + (cell >> 29)) * factor
    return (mixed ^ (mixed >> 31)) * 0x5851F42D4C957F2D >> 27 & 2**37 - 1


@inline
def _shares(grid: Grid, x: float, factor: int) -> tuple[float, float]:
    own, other = _two_cells(grid, x)
    return np.float64(_hash(own, factor)), np.float64(
        _hash(other, factor) | _UNUSED * (other == own)
    )


@inline
def _first_shares(grid: Grid, x: float) -> tuple[float, float]:
    own, other = _two_cells(grid, x)
    key = _hash(own >> 8, 0x2545F4914F6CDD1D) + (own & 255)
    beside = _hash(other >> 8, 0x2545F4914F6CDD1D) + (other & 255)
    return np.float64(key), np.float64(beside | _UNUSED * (other == own))


@inline
def _mark(key: int) -> int:
    """A cell's bit in its bucket's head, or none for a negative key. It tells most empty cells."""
    return (key >= 0) << (32 + (key >> 32 & 31))


@lean_kernel
def locate(grid: Grid, query_codes: Array) -> None:
    """Fill in each point's keys: 2, 4 or 8 of them, negative for a cell that is not needed.

    A key's low bits pick a bucket, so that neighbours in x share a cache line.
    """
    for a in range(len(query_codes)):
        probe = query_codes[a]
        x, x2 = _first_shares(grid, probe[0])
        y = y2 = z = z2 = 0.0
        if len(probe) > KEYS + 2:
            y, y2 = _shares(grid, probe[1], 0x1E3779B97F4A7C15)
        if len(probe) > KEYS + 4:
            z, z2 = _shares(grid, probe[2], 0x3C6EF372FE94F82B)
            probe[7], probe[8] = x + y + z2, x2 + y + z2
            probe[9], probe[10] = x + y2 + z2, x2 + y2 + z2
        if len(probe) > KEYS + 2:
            probe[5], probe[6] = x + y2 + z, x2 + y2 + z
        probe[3], probe[4] = x + y + z, x2 + y + z


@store.of(CellIndex)
def _store(index: CellIndex, place: int, probe: Array) -> None:
    key, entry = np.int64(probe[KEYS]), index.entries[place]
    bucket = key & (len(index.heads) - 1)
    head = index.heads[bucket]
    entry[0] = head & _LINK
    for k in range(3):
        if k + 1 < len(entry):
            entry[k + 1] = probe[k]
    index.heads[bucket] = head & ~_LINK | _mark(key) | place + 1


@inline
def _walk(
    index: CellIndex, space: Space, requests: Requests, point: Array, a: int, link: int, left: int
) -> int:
    """Try one chain. Returns what is `left` of the allowance, or -1 if that did not suffice."""
    grid = index.grid
    while link and requests.pending[a]:
        place = link - 1
        early, late = place < requests.start[a], place >= requests.end[a]
        if early if requests.mode == ANY else late:
            break
        entry = index.entries[place]
        link = np.int64(entry[0])  # type: ignore[assignment]
        if early or late:
            continue
        if left <= 0:
            return -1
        left -= 1
        x = entry[1] - point[0]
        y = entry[2] - point[1] if len(entry) > 2 else 0.0
        z = entry[3] - point[2] if len(entry) > 3 else 0.0
        gap = step_size(space.metric, x * grid.per_unit, y * grid.per_unit, z * grid.per_unit)
        if gap > grid.outer[-1]:
            continue
        mask = index.radius_masks[place] & requests.pending[a] & covering(grid.outer, gap)
        if mask & ~covering(grid.inner, gap):
            mask &= covering(requests.radii, distance(space, requests.ids[a], index.ids[place]))
        if mask and len(requests.witnesses):  # an earlier one may yet turn up
            requests.end[a] = place
        elif mask:
            record(requests, a, place, mask)
    return left


@search.of(CellIndex)
def _search(
    index: CellIndex,
    space: Space,
    requests: Requests,
    query_codes: Array,
    first: int,
    last: int,
    max_evals: int,
    stop: Array,
) -> Outcome:
    left, links, last_bucket = max_evals, index.links, len(index.heads) - 1
    for a in range(first, last):
        if stopped(stop):
            return max_evals - left, False
        probe, soon, count = query_codes[a], query_codes[min(a + _AHEAD, len(query_codes) - 1)], 0
        for k in range(KEYS, KEYS + 8):  # without a branch on the data, so that loads overlap
            if k < len(probe):
                prefetch(index.heads, np.int64(soon[k]) & last_bucket)
                key = np.int64(probe[k])
                head = index.heads[key & last_bucket]
                links[count] = link = head & _LINK
                used = (head & _mark(key) != 0) & (
                    link > requests.start[a] * (requests.mode == ANY)
                )
                prefetch(index.entries, index.entries.shape[1] * (link - 1) * used)
                count += used
        end = requests.end[a]
        for k in range(count):
            left = _walk(index, space, requests, probe, a, links[k], left)
        if left < 0:
            return max_evals, False
        if len(requests.witnesses) and requests.end[a] < end:
            requests.pending[a] = 0
            record_witness(requests, a, index.ids[requests.end[a]], np.nan)
    return max_evals - left, True
