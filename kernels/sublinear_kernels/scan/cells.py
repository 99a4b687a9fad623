"""The cell index: exact search in up to three dimensions, by spatial hashing.

Cells are at least two radii wide, so the ball around a query point overlaps at most two cells along
each axis, and at most 8 in all. Each cell hashes to a bucket, which is a linked list of database
points with the latest stored first.

A search stops following a list once the list has left the request's range of positions. For that,
an index that answers ANY must be filled in ascending order of position, and one that answers FIRST
in descending order. FIRST finds only one neighbour here, and there are no other modes.

A witness that is no match is recorded with a distance of NaN. The greedy runs on one thread, so it
is faster for the caller to measure all those distances afterwards, on all threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import double_bits, prefetch, stopped
from sublinear_kernels.compiler.jit import Array, by_type, inline, lean_kernel
from sublinear_kernels.distance.embedding import difference_norm, embedded_radius
from sublinear_kernels.distance.spaces import Dense, Space, as_float64, distance

from .interface import Outcome, search, store
from .requests import ANY, Requests, has_witness, radii_covering, record_neighbour, record_witness

# A point's code is a row of float64: three coordinates, and from this column on the keys of the
# cells that its ball overlaps, its own cell first. A key is the sum of one term for each axis.
FIRST_KEY = 3
_UNUSED = -(2**45)  # a term with these bits set makes the whole key negative
_REQUESTS_AHEAD = 8  # buckets are prefetched this many requests before they are needed
_LINK_MASK = 2**32 - 1
_MAX_REACH = 2**62  # from here on, all integers are in one cell


class Grid(NamedTuple):
    """The size of the cells, and bounds that decide most pairs without their exact distance.

    Take the `difference_norm` between two embedded points, in units of cells. Up to `inner[k]`
    the pair is certainly within radius k, and beyond `outer[k]` it certainly is not.
    """

    cells_per_unit: float
    max_radius: float  # the largest radius, embedded
    reach: int  # the most by which integer coordinates of neighbours differ, up to `_MAX_REACH`
    inner: Array
    outer: Array


class CellIndex(NamedTuple):
    """Database points in a hashed grid. A link is a position plus one, so that 0 ends a list."""

    ids: Array
    radius_masks: Array
    grid: Grid
    buckets: Array  # a power of two of int64: the first link, and above it the `_cell_bit`s
    entries: Array  # by position: the link to the next entry, and then the embedded point
    links: Array  # one thread's scratch: the lists that the current request has to follow


def make_grid(metric: int, radii: Array, rounding_error: float) -> Grid:
    """The grid for ascending radii, where embedded distances are off by up to `rounding_error`."""
    max_radius = embedded_radius(metric, float(radii[-1]) + rounding_error, slack=1.0)
    cells_per_unit = 1 / max(2.001 * max_radius, 1e-150)
    inner = np.empty(len(radii))
    outer = np.empty(len(radii))
    for k, radius in enumerate(radii.tolist()):
        inside = embedded_radius(metric, radius - rounding_error, slack=-1.0) * cells_per_unit
        outside = embedded_radius(metric, radius + rounding_error, slack=1.0) * cells_per_unit
        # Where squares or margins could underflow, leave the decision to the exact distance.
        inner[k] = difference_norm(metric, inside, 0.0, 0.0) if inside > 1e-100 else -1.0
        outer[k] = difference_norm(metric, max(outside, 1e-100), 0.0, 0.0)
    reach = min(math.floor(float(radii[-1]) * (1 + 1e-11)), _MAX_REACH)
    return Grid(cells_per_unit, max_radius, reach, inner, outer)


def cell_coordinates(space: Space, ids: Array, embedded: Array) -> Array:
    """The coordinates that decide the cells of `ids`: 64-bit integers, or else the `embedded`."""
    if isinstance(space, Dense) and space.query_rows.dtype in (np.int64, np.uint64):
        return space.query_rows.take(ids, axis=0)
    return embedded


@inline
def _cell_of(x: float, cells_per_unit: float) -> int:
    """The number of the cell that holds a coordinate.

    Far from the origin, a cell is twice as wide, and at least 16 consecutive floats. So rounding
    never makes a ball overlap three cells.
    """
    scaled = x * cells_per_unit + 0.5
    if abs(scaled) < 2.0**38:
        return math.floor(scaled)
    bits = double_bits(scaled)
    exponent = (bits >> 52 & 0x7FF) - 1023
    return bits >> max(53 - exponent, 4)


def two_cells(grid: Grid, x: Any) -> tuple[int, int]:
    """Along one axis, a point's cell and the other one that its ball overlaps, or else the same.

    64-bit integers have cells of their own, which are exact however large they are.
    """
    raise NotImplementedError


@by_type(two_cells)
def _two_cells(grid, x):  # type: ignore[no-untyped-def]
    shift = np.uint64(2**63 if x == types.int64 else 0)  # makes signed integers non-negative

    def of_integer(grid, x):  # type: ignore[no-untyped-def]
        if grid.reach == _MAX_REACH:
            return 0, 0
        width = np.uint64(max(2 * grid.reach, 1))
        home = np.int64((np.uint64(x) + shift) // width)
        offset = np.int64((np.uint64(x) + shift) % width)
        return home, home + (grid.reach > 0) * (1 if offset >= grid.reach else -1)

    def of_float(grid, x):  # type: ignore[no-untyped-def]
        home = _cell_of(as_float64(x), grid.cells_per_unit)
        below = _cell_of(as_float64(x) - grid.max_radius, grid.cells_per_unit)
        above = _cell_of(as_float64(x) + grid.max_radius, grid.cells_per_unit)
        return home, below if below != home else above

    return of_integer if x in (types.int64, types.uint64) else of_float


@inline
def _hash(cell: int, multiplier: int) -> int:
    """Hash a cell's number to 37 bits, so that a sum of three is exact in float64."""
    mixed = (cell + (cell >> 29)) * multiplier
    return ((mixed ^ (mixed >> 31)) * 0x5851F42D4C957F2D >> 27) & (2**37 - 1)


@inline
def _key_terms(grid: Grid, x: float, multiplier: int) -> tuple[float, float]:
    """One axis's terms in the keys of its `two_cells`. The second is negative if not needed."""
    home, adjacent = two_cells(grid, x)
    home_term = np.float64(_hash(home, multiplier))
    adjacent_term = _hash(adjacent, multiplier) | _UNUSED * (adjacent == home)  # branch-free
    return home_term, np.float64(adjacent_term)


@inline
def _first_axis_key_terms(grid: Grid, x: float) -> tuple[float, float]:
    """Like `_key_terms`, but each run of 256 cells gets consecutive terms.

    A key's low bits pick its bucket, so the buckets of both cells are usually in one cache line.
    """
    home, adjacent = two_cells(grid, x)
    home_term = _hash(home >> 8, 0x2545F4914F6CDD1D) + (home & 255)
    adjacent_term = _hash(adjacent >> 8, 0x2545F4914F6CDD1D) + (adjacent & 255)
    return np.float64(home_term), np.float64(adjacent_term | _UNUSED * (adjacent == home))


@inline
def _cell_bit(key: int) -> int:
    """A cell's bit in the upper half of its bucket, or 0 for a negative key.

    That half is a Bloom filter of the cells in the bucket, which rules out most empty cells.
    """
    return (key >= 0) << (32 + (key >> 32 & 31))


@lean_kernel
def fill_keys(grid: Grid, coordinates: Array, codes: Array) -> None:
    """Compute the 2, 4 or 8 keys of each code from `cell_coordinates`. Unneeded keys are < 0."""
    for row in range(len(codes)):
        code = codes[row]
        x, x_adjacent = _first_axis_key_terms(grid, coordinates[row, 0])
        y = 0.0
        y_adjacent = 0.0
        z = 0.0
        if len(code) > FIRST_KEY + 2:
            y, y_adjacent = _key_terms(grid, coordinates[row, 1], 0x1E3779B97F4A7C15)
        if len(code) > FIRST_KEY + 4:
            z, z_adjacent = _key_terms(grid, coordinates[row, 2], 0x3C6EF372FE94F82B)
            code[7] = x + y + z_adjacent
            code[8] = x_adjacent + y + z_adjacent
            code[9] = x + y_adjacent + z_adjacent
            code[10] = x_adjacent + y_adjacent + z_adjacent
        if len(code) > FIRST_KEY + 2:
            code[5] = x + y_adjacent + z
            code[6] = x_adjacent + y_adjacent + z
        code[3] = x + y + z
        code[4] = x_adjacent + y + z


@store.of(CellIndex)
def _store(index: CellIndex, pos: int, code: Array) -> None:
    """Put the point at the front of the list of its own cell."""
    key = np.int64(code[FIRST_KEY])
    entry = index.entries[pos]
    slot = key & (len(index.buckets) - 1)
    bucket = index.buckets[slot]
    entry[0] = bucket & _LINK_MASK
    for k in range(3):
        if k + 1 < len(entry):
            entry[k + 1] = code[k]
    index.buckets[slot] = (bucket & ~_LINK_MASK) | _cell_bit(key) | (pos + 1)


@inline
def _search_list(
    index: CellIndex,
    space: Space,
    requests: Requests,
    point: Array,
    q: int,
    link: int,
    evals_left: int,
    max_norm: float,
) -> tuple[int, float]:
    """Follow one list for request `q`. Returns the new `evals_left`, or -1, and `max_norm`.

    Beyond that `difference_norm`, a point is certainly farther than the match so far.
    """
    grid = index.grid
    while link and requests.pending[q] and requests.end[q]:
        pos = link - 1
        before_start = pos < requests.start[q]
        after_end = pos >= requests.end[q]
        if before_start if requests.mode == ANY else after_end:  # so is the rest of the list
            break
        entry = index.entries[pos]
        link = np.int64(entry[0])  # type: ignore[assignment]
        if before_start or after_end:
            continue
        if evals_left <= 0:
            return -1, max_norm
        evals_left -= 1
        dx = entry[1] - point[0]
        dy = entry[2] - point[1] if len(entry) > 2 else 0.0
        dz = entry[3] - point[2] if len(entry) > 3 else 0.0
        scale = grid.cells_per_unit
        dist = difference_norm(space.metric, dx * scale, dy * scale, dz * scale)
        if dist > grid.outer[-1]:
            continue
        mask = index.radius_masks[pos] & requests.pending[q] & radii_covering(grid.outer, dist)
        if mask & ~radii_covering(grid.inner, dist):  # too close to a radius to tell
            mask &= radii_covering(requests.radii, distance(space, requests.ids[q], index.ids[pos]))
        if mask and len(requests.witnesses.items):  # a better witness may follow
            exact = np.nan
            if index.ids[pos] < requests.witnesses.n_reference:
                is_farther = dist > max_norm
                exact = np.inf if is_farther else distance(space, requests.ids[q], index.ids[pos])
                # The errors of two norms within the radius add up to less than this margin.
                max_norm = min(max_norm, dist + 3 * (grid.outer[0] - grid.inner[0]))
            record_witness(requests, q, pos, index.ids[pos], exact)
        elif mask:
            record_neighbour(requests, q, pos, mask)
    return evals_left, max_norm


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
    evals_left = max_evals
    links = index.links
    slot_mask = len(index.buckets) - 1
    for q in range(first, last):
        if stopped(stop):
            return max_evals - evals_left, False
        code = query_codes[q]
        upcoming_code = query_codes[min(q + _REQUESTS_AHEAD, len(query_codes) - 1)]
        # Collect the lists to follow. No branch depends on the data, so the cache misses overlap.
        n_lists = 0
        for k in range(FIRST_KEY, FIRST_KEY + 8):
            if k < len(code):
                prefetch(index.buckets, np.int64(upcoming_code[k]) & slot_mask)
                key = np.int64(code[k])
                bucket = index.buckets[key & slot_mask]
                link = bucket & _LINK_MASK
                links[n_lists] = link
                may_hold_cell = bucket & _cell_bit(key) != 0
                # For ANY the list descends, so its first entry must not lie before the range.
                may_be_in_range = link > requests.start[q] * (requests.mode == ANY)
                needed = may_hold_cell & may_be_in_range
                prefetch(index.entries, index.entries.shape[1] * (link - 1) * needed)
                n_lists += needed
        max_norm = np.inf
        for k in range(n_lists):
            evals_left, max_norm = _search_list(
                index, space, requests, code, q, links[k], evals_left, max_norm
            )
        if evals_left < 0:
            return max_evals, False
        if has_witness(requests, q):
            requests.pending[q] = 0
    return max_evals - evals_left, True
